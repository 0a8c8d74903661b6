//! Gathers every node's status into one status for the cluster.

use std::collections::{BTreeMap, HashMap};

use forebay_engine::{DeviceStatus, HoldStatus, Status, StreamStatus};
use forebay_service::Result;
use serde::Serialize;

use crate::{
    Cluster, Lack,
    etcd::Fault,
    holds::assemble,
    keys::{self, HOLDS, REPORTS},
    peers::Call,
    registration::{Capacity, Registration},
    report::{Refusal, Report},
    roster::Roster,
};

#[derive(Default, Serialize)]
pub struct ClusterStatus {
    pub nodes: Vec<Node>,
    pub streams: Vec<On<StreamStatus>>,
    pub devices: Vec<On<DeviceStatus>>,
    /// Every hold on every node, whether it was made locally or through the cluster.
    pub holds: Vec<On<HoldStatus>>,
    pub cluster_holds: Vec<HoldSummary>,
    pub lacking: Vec<Lack>,
}

/// An item, and the node that it is on.
#[derive(Serialize)]
pub struct On<T> {
    pub node: String,
    #[serde(flatten)]
    pub item: T,
}

#[derive(Serialize)]
pub struct Node {
    pub name: String,
    pub url: String,
    /// The node's capacity, or `None` if the node did not answer.
    #[serde(flatten)]
    pub room: Option<Capacity>,
    pub answered: bool,
}

/// A hold that is in etcd, and which nodes have applied it.
#[derive(Serialize)]
pub struct HoldSummary {
    pub name: String,
    pub holding: Vec<String>,
    /// The nodes that have yet to report.
    pub awaited: Vec<String>,
    pub refused: Vec<On<Refusal>>,
}

fn on<T>(node: &str, items: Vec<T>) -> impl Iterator<Item = On<T>> {
    items.into_iter().map(move |item| On { node: node.into(), item })
}

impl Cluster {
    pub fn status(&self) -> Result<ClusterStatus> {
        let roster = self.roster()?;
        let (answers, lacking) =
            self.gather::<(Registration, Status)>(&roster, &Call::get("status"));
        let (mut all, mut rooms) =
            (ClusterStatus { lacking, ..Default::default() }, HashMap::new());
        for (_, (Registration { node, room, .. }, status)) in answers {
            all.streams.extend(on(&node, status.streams));
            all.devices.extend(on(&node, status.devices));
            all.holds.extend(on(&node, status.holds));
            rooms.insert(node, room);
        }
        all.nodes.extend(roster.members.iter().map(|(name, registration)| Node {
            name: name.clone(),
            url: registration.url.clone(),
            answered: rooms.contains_key(name),
            room: rooms.remove(name).flatten(),
        }));
        match roster.outage.is_none().then(|| self.standing(&roster)).transpose() {
            Ok(holds) => all.cluster_holds = holds.unwrap_or_default(),
            Err(fault) => all.lacking.push(Lack { node: None, reason: fault.to_string() }),
        }
        Ok(all)
    }

    fn standing(&self, roster: &Roster) -> Result<Vec<HoldSummary>, Fault> {
        let (holds, entries) =
            (self.etcd.list(HOLDS, HOLDS)?.0, self.etcd.list(REPORTS, REPORTS)?.0);
        let mut reports = HashMap::<_, BTreeMap<String, Report>>::new();
        for ((hold, node), report) in
            entries.iter().filter_map(|entry| keys::of_report(&entry.key).zip(entry.json()))
        {
            reports.entry(hold).or_default().insert(node.into(), report);
        }
        let standing = holds.iter().map(|hold| {
            let held = assemble(
                hold,
                reports.remove(&hold.key[HOLDS.len()..]).unwrap_or_default(),
                roster,
            );
            let holding = held.nodes.iter().filter(|each| each.report.is_holding());
            HoldSummary {
                holding: holding.map(|each| each.node.clone()).collect(),
                awaited: held.lacking.into_iter().filter_map(|lack| lack.node).collect(),
                refused: held
                    .nodes
                    .iter()
                    .flat_map(|each| on(&each.node, each.report.refused.clone()))
                    .collect(),
                name: held.name,
            }
        });
        Ok(standing.collect())
    }
}
