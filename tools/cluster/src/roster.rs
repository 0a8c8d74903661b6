//! The roster: the cluster's members, and which of them are registered now.

use std::{
    collections::BTreeMap,
    fs, io,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use forebay_engine::Timestamp;
use forebay_service::{Failure, Result, machine_time};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Cluster, Lack,
    etcd::{Change, Entry, Fault},
    keys::{self, MEMBERS, NODES, REPORTS, key},
    peers::Call,
    registration::{Registration, best_clock, is_live},
};

/// How long a trigger waits for a node to report its streams' clocks.
const CLOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// If etcd takes longer than this to list the members, the cached members are asked for their clocks
/// meanwhile, so that `now` does not slip.
const ROSTER_TIMEOUT: Duration = Duration::from_millis(50);
pub const ABSENT: &str = "it has stopped, or cannot reach etcd";

pub struct Roster {
    pub members: BTreeMap<String, Registration>,
    /// The members that have a lease. While etcd is down, all members count as present.
    pub present: Vec<Registration>,
    pub revision: i64,
    /// Why etcd could not be asked, if this roster came from the cache.
    pub outage: Option<String>,
}

/// A member in the cache file. The file says whose it is, because two configs may share its name and a
/// config may be pointed at another cluster.
#[derive(Serialize, Deserialize)]
struct Cached {
    #[serde(flatten)]
    registration: Registration,
    /// The cluster's prefix at each etcd address. Release 0.1.0 wrote none.
    #[serde(default)]
    cluster: Vec<String>,
}

pub fn registrations<'a>(
    entries: &'a [Entry],
    folder: &'a str,
) -> impl Iterator<Item = Registration> + 'a {
    entries.iter().filter(move |entry| entry.key.starts_with(folder)).filter_map(Entry::json)
}

impl Roster {
    pub fn is_present(&self, node: &str) -> bool {
        self.present.iter().any(|registration| registration.node == node)
    }

    pub fn absent(&self) -> impl Iterator<Item = &Registration> {
        self.members.values().filter(|registration| !self.is_present(&registration.node))
    }

    /// What every answer with this roster lacks: the absent members, and etcd if it is down.
    pub fn lacking(&self) -> Vec<Lack> {
        let outage = self.outage.iter().map(|why| Lack {
            node: None,
            reason: format!("{why}. The nodes that were last known were asked directly"),
        });
        outage
            .chain(self.absent().map(|registration| Lack::of(&registration.node, ABSENT)))
            .collect()
    }
}

impl Cluster {
    pub fn roster(&self) -> Result<Roster> {
        let (entries, revision) = match self.etcd.list(MEMBERS, NODES) {
            Ok(listed) => listed,
            Err(fault) => return self.last_roster(fault),
        };
        let present: Vec<_> = registrations(&entries, NODES).collect();
        let members =
            registrations(&entries, MEMBERS).chain(present.iter().map(Registration::stable_part));
        let members: BTreeMap<_, _> =
            members.map(|registration| (registration.node.clone(), registration)).collect();
        if members.is_empty() {
            return Err(Failure::new(format_args!(
                "no node has joined the cluster at {}; start `forebay serve` with a `node` in [cluster]",
                self.config.prefix
            )));
        }
        // The cache is optional, so that a user who cannot write beside the config can still use the
        // cluster.
        let _ = self.remember(members.values());
        Ok(Roster { members, present, revision, outage: None })
    }

    /// The cached roster, for use after etcd has failed. Returns the fault if there is no cache, or if
    /// etcd refused this client for any reason but lack of room.
    pub(crate) fn last_roster(&self, fault: Fault) -> Result<Roster> {
        let present = self.remembered();
        if present.is_empty() || (fault.is_refusal && !fault.is_full) {
            return Err(fault.into());
        }
        let members = present
            .iter()
            .map(|registration| (registration.node.clone(), registration.clone()))
            .collect();
        Ok(Roster { members, present, revision: 0, outage: Some(fault.to_string()) })
    }

    fn remembered(&self) -> Vec<Registration> {
        let json = fs::read(&self.members_path).unwrap_or_default();
        let cached: Vec<Cached> = serde_json::from_slice(&json).unwrap_or_default();
        let own = self.addresses();
        let is_own = |member: &Cached| {
            member.cluster.is_empty() || member.cluster.iter().any(|address| own.contains(address))
        };
        cached.into_iter().filter(is_own).map(|member| member.registration).collect()
    }

    fn addresses(&self) -> Vec<String> {
        self.config
            .etcd
            .iter()
            .map(|url| format!("{}{}", url.authority(), self.config.prefix))
            .collect()
    }

    /// Caches the members in a file beside the config, for use when etcd is down.
    pub fn remember<'a>(&self, members: impl Iterator<Item = &'a Registration>) -> io::Result<()> {
        let cached = |member: &Registration| Cached {
            registration: member.clone(),
            cluster: self.addresses(),
        };
        let json = serde_json::to_vec(&members.map(cached).collect::<Vec<_>>())?;
        if fs::read(&self.members_path).is_ok_and(|old| old == json) {
            return Ok(());
        }
        let folder = forebay_config::Config::folder(&self.members_path);
        let readable = std::os::unix::fs::PermissionsExt::from_mode(0o644);
        let draft = tempfile::Builder::new().permissions(readable).tempfile_in(folder)?;
        fs::write(&draft, json)?;
        draft.persist(&self.members_path).map(drop).map_err(Into::into)
    }

    /// Sends the call to every present node. Returns the answers, and the nodes that gave none.
    pub(crate) fn gather<T: DeserializeOwned>(
        &self,
        roster: &Roster,
        call: &Call,
    ) -> (Vec<(Registration, T)>, Vec<Lack>) {
        let (mut answers, mut lacking) = (Vec::new(), roster.lacking());
        for (registration, answer) in
            roster.present.iter().zip(self.peers.ask_all(&roster.present, call))
        {
            match answer {
                Ok(answer) => answers.push((registration.clone(), answer)),
                Err(error) => lacking.push(Lack::of(&registration.node, error)),
            }
        }
        (answers, lacking)
    }

    /// Fetches the roster, and the time that `now` means for these streams. A node that calls this
    /// passes its own fresh registration as `own`.
    pub fn roster_and_now(
        &self,
        streams: &[String],
        own: Option<&Registration>,
    ) -> Result<(Roster, Timestamp)> {
        let (asked, (listing, listed)) = (machine_time(), mpsc::channel::<()>());
        let (roster, early) = thread::scope(|scope| {
            let early = scope.spawn(move || {
                let is_slow = listed.recv_timeout(ROSTER_TIMEOUT) == Err(RecvTimeoutError::Timeout);
                is_slow.then(|| self.clock(&self.remembered(), streams, own)).flatten()
            });
            let roster = self.roster();
            drop(listing);
            (roster, early.join().expect("a panic ends the process"))
        });
        let roster = roster?;
        let clock = early.or_else(|| self.clock(&roster.present, streams, own));
        let after =
            |clock: Timestamp| Timestamp::from_unix_nanos(clock.unix_nanos().saturating_add(1));
        Ok((roster, clock.map_or(asked, after)))
    }

    fn clock(
        &self,
        nodes: &[Registration],
        streams: &[String],
        own: Option<&Registration>,
    ) -> Option<Timestamp> {
        best_clock(own, streams).filter(|&clock| is_live(clock)).or_else(|| {
            let fresh =
                self.peers.ask_all::<Registration>(nodes, &Call::get("card").within(CLOCK_TIMEOUT));
            let registrations =
                fresh.iter().zip(nodes).map(|(fresh, old)| fresh.as_ref().unwrap_or(old));
            best_clock(registrations.chain(own), streams)
        })
    }

    /// Removes a stopped node from the cluster, so that answers no longer list it as lacking.
    pub fn remove_node(&self, node: &str) -> Result<()> {
        let (member, presence) = (key(MEMBERS, node), key(NODES, node));
        if self.etcd.get([&member])?[0].is_none() {
            return Err(Failure::not_found(format_args!(
                "there is no node named {node:?}; `forebay status --cluster` lists them"
            )));
        } else if self.etcd.change(&[(&presence, 0)], [Change::Delete(member)])?.is_none() {
            return Err(Failure::refused(format_args!("{node} is running; stop it first")));
        }
        let is_own = |entry: &Entry| keys::of_report(&entry.key).is_some_and(|(_, by)| by == node);
        let reports = self.etcd.list_keys(REPORTS)?.into_iter().filter(is_own);
        self.etcd.change_in_turn(reports.map(|entry| Change::Delete(entry.key)).collect())?;
        Ok(())
    }
}
