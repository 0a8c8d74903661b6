//! Watches etcd for changes to holds and members, and queues the holds that are affected.
//!
//! After a broken watch every key is listed again, so missed or compacted events do no harm.

use std::{
    collections::{BTreeMap, HashSet},
    convert::Infallible,
    thread,
    time::{Duration, Instant},
};

use forebay_cluster::{
    Registration,
    etcd::{Entry, Fault},
    keys::{self, HOLDS, MEMBERS, REPORTS},
};
use forebay_service::{Result, lock};

use super::Agent;

const RETRY: Duration = Duration::from_millis(500);
/// How often to look for holds that have ended on this node.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

impl Agent {
    pub(super) fn watch_holds(&self) {
        let mut refusal = None;
        loop {
            self.presence.await_registration();
            let Err(fault) = self.follow();
            // The lease thread logs outages, so only refusals are logged here.
            let why = Some(fault.to_string()).filter(|_| fault.is_refusal);
            if let Some(why) = why.as_ref().filter(|_| why != refusal) {
                tracing::error!("the cluster's holds cannot be followed: {why}");
            }
            refusal = why;
            thread::sleep(RETRY);
        }
    }

    fn follow(&self) -> Result<Infallible, Fault> {
        let (etcd, mut members) = (&self.cluster.etcd(), BTreeMap::new());
        let (entries, revision) = etcd.list(HOLDS, MEMBERS)?;
        self.note_members(&entries, &mut members);
        self.check_membership(&members);
        let (reports, direct) =
            (etcd.list_keys(REPORTS)?, lock(&self.outbox).keys().cloned().collect::<Vec<_>>());
        let own = reports
            .iter()
            .filter_map(|entry| keys::of_report(&entry.key))
            .filter(|&(_, node)| node == self.node);
        let own: Vec<_> = own.map(|(hold, _)| hold).collect();
        *lock(&self.reported) = own.iter().map(|&hold| (hold.into(), false)).collect();
        let holds = entries.iter().filter_map(|entry| entry.key.strip_prefix(HOLDS));
        holds
            .chain(own)
            .chain(direct.iter().map(String::as_str))
            .for_each(|name| self.queue.add(name, None));

        let (mut watch, mut swept) = (etcd.watch(HOLDS, MEMBERS, revision)?, Instant::now());
        loop {
            let entries = watch.next(SWEEP_INTERVAL)?;
            for entry in &entries {
                if let Some(name) = entry.key.strip_prefix(HOLDS) {
                    self.queue.add(name, (!entry.is_deleted()).then(|| entry.clone()));
                }
            }
            self.note_members(&entries, &mut members);
            if entries.iter().any(|entry| entry.is_deleted() && entry.key.starts_with(MEMBERS)) {
                self.check_membership(&members);
                // The removed member may have been the last node that a hold was waiting for.
                lock(&self.reported).keys().for_each(|name| self.queue.add(name, None));
            }
            if swept.elapsed() >= SWEEP_INTERVAL {
                self.sweep();
                swept = Instant::now();
            }
        }
    }

    fn note_members(
        &self,
        entries: &[Entry],
        members: &mut BTreeMap<String, Option<Registration>>,
    ) {
        let mut changes = entries.iter().filter(|entry| entry.key.starts_with(MEMBERS)).peekable();
        if changes.peek().is_some() {
            members.extend(changes.map(|entry| (entry.key.clone(), entry.json())));
            if let Err(cause) = self.cluster.remember(members.values().flatten()) {
                tracing::warn!(
                    "the members cannot be noted beside the config, for when etcd is down: {cause}"
                );
            }
        }
    }

    /// Registers again if this node's member key has been deleted. Renewing the lease would not notice
    /// that.
    fn check_membership(&self, members: &BTreeMap<String, Option<Registration>>) {
        if members.get(&keys::key(MEMBERS, &self.node)).is_none_or(Option::is_none) {
            self.refresh_registration();
        }
    }

    /// Queues the holds in the outbox, and the reported holds that the pool no longer has.
    fn sweep(&self) {
        lock(&self.outbox).keys().for_each(|name| self.queue.add(name, None));
        let holding = lock(&self.reported)
            .iter()
            .filter(|&(_, &is_holding)| is_holding)
            .map(|(name, _)| name.clone())
            .collect::<Vec<_>>();
        let Some(Ok(status)) = (!holding.is_empty()).then(|| self.service.status()) else {
            return;
        };
        let triggers = status
            .holds
            .iter()
            .filter_map(|hold| hold.name.strip_suffix(&hold.stream)?.strip_suffix('/'));
        let alive: HashSet<_> =
            triggers.chain(status.holds.iter().map(|hold| hold.name.as_str())).collect();
        holding
            .iter()
            .filter(|name| !alive.contains(name.as_str()))
            .for_each(|name| self.queue.add(name, None));
    }
}
