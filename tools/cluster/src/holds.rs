//! Holds and releases on every node: one write to etcd, and then a wait for the nodes' reports.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use forebay_service::{Failure, HoldRequest, Result, machine_time};
use serde::Serialize;

use crate::{
    Cluster, Lack, REPORT_BYTES_MAX,
    etcd::{Change, Entry, Fault},
    keys::{self, HOLDS, NODES, REPORTS, key},
    peers::Call,
    report::Report,
    roster::{ABSENT, Roster},
    spec::HoldSpec,
};

/// How long to wait for a registered node's report. A hold by query takes as long as its search.
const TIMEOUT: Duration = Duration::from_secs(15);

/// How long to wait for a node that has lost its lease, when it is asked directly.
const ABSENT_TIMEOUT: Duration = Duration::from_secs(1);

/// A cluster's hold, as its nodes have reported it.
#[derive(Serialize)]
pub struct ClusterHold {
    pub name: String,
    pub bytes: u64,
    pub nodes: Vec<NodeReport>,
    pub lacking: Vec<Lack>,
}

#[derive(Serialize)]
pub struct NodeReport {
    pub node: String,
    #[serde(flatten)]
    pub report: Report,
}

impl ClusterHold {
    fn new(
        name: &str,
        reports: impl IntoIterator<Item = (String, Report)>,
        lacking: Vec<Lack>,
    ) -> Self {
        let nodes: Vec<_> =
            reports.into_iter().map(|(node, report)| NodeReport { node, report }).collect();
        let bytes = nodes.iter().map(|node| node.report.held_bytes()).sum();
        Self { name: name.into(), bytes, nodes, lacking }
    }

    pub fn is_whole(&self) -> bool {
        self.lacking.is_empty() && self.nodes.iter().all(|node| node.report.is_whole())
    }

    fn reports(&self) -> impl Iterator<Item = &Report> {
        self.nodes.iter().map(|node| &node.report)
    }

    /// The error to return if every node has answered and none has taken the hold.
    fn failure(&self, streams: &[String]) -> Option<Failure> {
        let is_taken = self
            .reports()
            .any(|report| (report.ended && report.refused.is_empty()) || !report.holds.is_empty());
        if is_taken || self.lacking.iter().any(|lack| lack.node.is_some()) {
            return None;
        }
        let reasons = self.nodes.iter().flat_map(|NodeReport { node, report }| {
            report.refused.iter().map(move |refusal| format!("\n{node}: {}", refusal.reason))
        });
        Some(match reasons.collect::<String>() {
            none if none.is_empty() && streams.is_empty() => {
                Failure::not_found("no node has a stream")
            }
            none if none.is_empty() => Failure::not_found(unknown(&streams.join(" or "))),
            reasons => Failure::refused(format_args!("no node took hold {}:{reasons}", self.name)),
        })
    }

    /// Adds to `lacking` each stream that the request named and that no node has.
    fn name_unknown(&mut self, streams: &[String]) {
        let held = self.reports().flat_map(|report| &report.holds).map(|hold| &hold.stream);
        let refused =
            self.reports().flat_map(|report| &report.refused).flat_map(|refusal| &refusal.stream);
        let known: BTreeSet<_> = held.chain(refused).cloned().collect();
        if self.lacking.is_empty()
            && !self.reports().any(|report| report.ended || report.is_abridged)
        {
            let others = streams.iter().filter(|stream| !known.contains(*stream));
            self.lacking.extend(others.map(|stream| Lack { node: None, reason: unknown(stream) }));
        }
    }
}

fn unknown(stream: &str) -> String {
    format!("no node has a stream named {stream}; `forebay status --cluster` lists them")
}

fn no_such_hold(name: &str) -> Failure {
    Failure::not_found(format_args!(
        "the cluster has no hold named {name:?}; `forebay status --cluster` lists them"
    ))
}

/// The reporting node's name, if `entry` is a report on the hold `name`.
fn reporter<'a>(entry: &'a Entry, name: &str) -> Option<&'a str> {
    keys::of_report(&entry.key).filter(|&(hold, _)| hold == name).map(|(_, node)| node)
}

/// A [`Lack`] for each member that is not done. `later` says what the member will do when it can.
fn awaited(roster: &Roster, is_done: impl Fn(&str) -> bool, later: &str) -> Vec<Lack> {
    let lack = |node: &String| {
        let why = if roster.is_present(node) { "it has not answered yet" } else { ABSENT };
        Lack::of(node, format_args!("{why}; it will {later} when it can"))
    };
    roster.members.keys().filter(|node| !is_done(node)).map(lack).collect()
}

/// Combines a hold's etcd entry with the reports on its current revision.
pub(crate) fn assemble(
    hold: &Entry,
    mut reports: BTreeMap<String, Report>,
    roster: &Roster,
) -> ClusterHold {
    reports.retain(|_, report| report.revision >= hold.revision);
    let lacking = awaited(roster, |node| reports.contains_key(node), "apply the hold");
    ClusterHold::new(&hold.key[HOLDS.len()..], reports, lacking)
}

impl Cluster {
    /// Every node's report on the hold, by node.
    pub fn reports(&self, name: &str) -> Result<BTreeMap<String, Report>, Fault> {
        let folder = keys::reports_of(name);
        let report = |entry: &Entry| Some((reporter(entry, name)?.into(), entry.json()?));
        Ok(self.etcd.list(&folder, &folder)?.0.iter().filter_map(report).collect())
    }

    /// Writes the hold's spec to etcd, and waits for the nodes' reports. If etcd is down, sends the
    /// spec straight to the nodes that were last known.
    pub fn hold(&self, request: HoldRequest) -> Result<ClusterHold> {
        let mut spec = HoldSpec::new(request)?;
        let mut roster = if spec.is_unsettled() { spec.settle(self, None) } else { self.roster() }?;
        let (name, streams) = (spec.name().to_owned(), spec.streams().to_vec());
        let written = match roster.outage.is_none().then(|| self.write(&mut spec)).transpose() {
            Ok(written) => written.transpose()?,
            Err(fault) => {
                roster = self.last_roster(fault)?;
                None
            }
        };
        let call =
            Call::post("hold").with(&(&name, spec.to_json(), written.is_some())).within(TIMEOUT);
        let mut held = match &written {
            Some(hold) => {
                let mut held = self.await_reports(hold, &mut roster);
                self.try_absent(&roster, call, &mut held.lacking);
                held
            }
            None => {
                let (reports, lacking) = self.gather::<Report>(&roster, &call);
                ClusterHold::new(
                    &name,
                    reports.into_iter().map(|(registration, report)| (registration.node, report)),
                    lacking,
                )
            }
        };
        if let Some(failure) = held.failure(&streams) {
            // No node took the hold, so its new key would only block the next try.
            if let Some(hold) = written.filter(|hold| hold.created == hold.revision) {
                let _ = self
                    .etcd
                    .change(&[(&hold.key, hold.revision)], [Change::Delete(hold.key.clone())]);
            }
            return Err(failure);
        } else if written.is_none() && held.nodes.is_empty() {
            let lacks = held.lacking.iter().map(|lack| format!("\n{lack}"));
            return Err(Failure::new(format_args!(
                "nothing is held:{}",
                lacks.collect::<String>()
            )));
        }
        held.name_unknown(&streams);
        Ok(held)
    }

    /// Sends the hold directly to members that have no lease. A node that has only lost etcd is still
    /// capturing, and would otherwise let the window expire.
    fn try_absent(&self, roster: &Roster, call: Call, lacking: &mut [Lack]) {
        let absent: Vec<_> = roster.absent().cloned().collect();
        let answers = self.peers.ask_all::<Report>(&absent, &call.within(ABSENT_TIMEOUT));
        for (registration, _) in absent
            .iter()
            .zip(answers)
            .filter(|(_, report)| report.as_ref().is_ok_and(Report::is_holding))
        {
            for lack in
                lacking.iter_mut().filter(|lack| lack.node.as_ref() == Some(&registration.node))
            {
                lack.reason = "it cannot reach etcd, and has taken the hold directly".into();
            }
        }
    }

    /// Writes the spec to etcd, and returns its entry without the value. A retry writes the key again,
    /// so that the nodes try again too. The inner error is a different hold with the same name.
    fn write(&self, spec: &mut HoldSpec) -> Result<Result<Entry>, Fault> {
        let (name, mut old) = (spec.name().to_owned(), None::<Entry>);
        let key = key(HOLDS, &name);
        loop {
            let guard = (key.as_str(), old.as_ref().map_or(0, |old| old.revision));
            if let Some(revision) =
                self.etcd.change(&[guard], [Change::put(key.clone(), &spec.to_json())])?
            {
                let created = old.map_or(revision, |old| old.created);
                return Ok(Ok(Entry { key, value: Vec::new(), created, revision }));
            }
            [old] = self.etcd.get([&key])?;
            let first = old.as_ref().and_then(|old| HoldSpec::read(&name, &old.value).ok());
            if let Some(first) = first.filter(|first| !spec.adopt_if_retry(first)) {
                return Ok(Err(Failure::refused(format_args!(
                    "the cluster has a hold {name} already, as {}; release it, or choose another name",
                    first.to_json()
                ))));
            }
        }
    }

    fn await_reports(&self, hold: &Entry, roster: &mut Roster) -> ClusterHold {
        let (name, mut reports) = (&hold.key[HOLDS.len()..], BTreeMap::new());
        let waiting = roster.present.iter().map(|registration| registration.node.clone()).collect();
        let outage = self.await_nodes(name, roster, waiting, |node, entry| {
            let report = entry.json::<Report>().filter(|report| report.revision >= hold.revision);
            // Keep each node's first report: if the hold ends at once, the report is soon rewritten and
            // deleted.
            report.map(|report| _ = reports.entry(node.to_owned()).or_insert(report)).is_some()
        });
        let mut held = assemble(hold, reports, roster);
        held.lacking.extend(outage);
        held
    }

    /// Waits until each node in `waiting` has lost its lease, or has changed its report in a way that
    /// `is_done` accepts. Returns a [`Lack`] if etcd fails meanwhile.
    fn await_nodes(
        &self,
        name: &str,
        roster: &mut Roster,
        mut waiting: BTreeSet<String>,
        mut is_done: impl FnMut(&str, &Entry) -> bool,
    ) -> Option<Lack> {
        let end = Instant::now() + TIMEOUT;
        let mut wait = || -> Result<(), Fault> {
            let mut watch = self.etcd.watch(NODES, REPORTS, roster.revision)?;
            while let Some(left) =
                end.checked_duration_since(Instant::now()).filter(|_| !waiting.is_empty())
            {
                for entry in watch.next(left)? {
                    if let Some(node) = reporter(&entry, name).filter(|node| is_done(node, &entry))
                    {
                        waiting.remove(node);
                    } else if let Some(node) =
                        entry.key.strip_prefix(NODES).filter(|_| entry.is_deleted())
                    {
                        waiting.remove(node);
                        roster.present.retain(|registration| registration.node != node);
                    }
                }
            }
            Ok(())
        };
        wait().err().map(|fault| Lack { node: None, reason: fault.to_string() })
    }

    /// Looks up a hold, as the nodes have reported it.
    pub fn held(&self, name: &str) -> Result<ClusterHold> {
        self.reported(name, &self.roster()?)?.ok_or_else(|| no_such_hold(name))
    }

    pub(crate) fn reported(
        &self,
        name: &str,
        roster: &Roster,
    ) -> Result<Option<ClusterHold>, Fault> {
        let [Some(hold)] = self.etcd.get([&key(HOLDS, name)])? else { return Ok(None) };
        Ok(Some(assemble(&hold, self.reports(name)?, roster)))
    }

    /// Releases a hold on every node, and returns the nodes that have yet to do so.
    pub fn release(&self, name: &str) -> Result<Vec<Lack>> {
        let mut roster = self.roster()?;
        // Ask the nodes directly too. They may have a hold that etcd lacks, made locally or during an
        // outage.
        let (had, mut lacking) = self.gather::<bool>(&roster, &Call::post("release").with(&name));
        let mut owing = match roster.outage.is_none().then(|| self.withdraw(name, &roster)) {
            Some(Ok(owing)) => owing,
            Some(Err(fault)) => {
                lacking.push(Lack { node: None, reason: fault.to_string() });
                BTreeSet::new()
            }
            None => BTreeSet::new(),
        };
        if owing.is_empty() && lacking.is_empty() && !had.iter().any(|&(_, had)| had) {
            return Err(no_such_hold(name));
        }
        lacking.retain(|lack| lack.node.as_ref().is_none_or(|node| !owing.contains(node)));
        let waiting: BTreeSet<_> =
            owing.iter().filter(|node| roster.is_present(node)).cloned().collect();
        if !waiting.is_empty() {
            lacking.extend(self.await_nodes(name, &mut roster, waiting, |node, entry| {
                entry.is_deleted() && owing.remove(node)
            }));
        }
        lacking.extend(awaited(&roster, |node| !owing.contains(node), "release the hold"));
        Ok(lacking)
    }

    /// Deletes the hold's key, and returns the nodes that have yet to release the hold.
    fn withdraw(&self, name: &str, roster: &Roster) -> Result<BTreeSet<String>, Fault> {
        let (key, reports) = (key(HOLDS, name), self.reports(name)?);
        let [Some(hold)] = self.etcd.get([&key])? else { return Ok(reports.into_keys().collect()) };
        // A node releases a hold only if it finds its own report, and may have crashed before writing
        // one. So a blank report is written for each node that has none.
        let blank = Report {
            created: hold.created,
            at: Some(machine_time()),
            spec: hold.json().unwrap_or_default(),
            ..Report::default()
        };
        let blank = blank.abridged(REPORT_BYTES_MAX);
        let silent = roster.members.keys().filter(|node| !reports.contains_key(*node));
        let blanks = silent.map(|node| Change::put(keys::report(name, node), &blank));
        self.etcd.change_in_turn(blanks.chain([Change::Delete(key)]).collect())?;
        Ok(roster.members.keys().cloned().collect())
    }
}
