//! Holds that are sent straight to this node, because the node or the requester cannot reach etcd.

use forebay_cluster::{
    HoldSpec, Report,
    etcd::Change,
    keys::{self, HOLDS, key},
};
use forebay_service::{Result, lock, machine_time};

use super::{Agent, reconcile::classify};

impl Agent {
    /// Applies a spec from a peer. Unless the spec is in etcd already, it waits in the outbox until
    /// etcd can be reached.
    pub fn hold_directly(&self, mut spec: HoldSpec, is_in_etcd: bool) -> Result<Report> {
        let name = spec.name().to_owned();
        let first = lock(&self.outbox).get(&name).cloned();
        first.inspect(|(first, _)| _ = spec.adopt_if_retry(first));
        let report = self.apply(&spec)?;
        if report.is_holding() && !is_in_etcd {
            lock(&self.outbox).insert(name, (spec, machine_time()));
        }
        Ok(report)
    }

    /// Whether a direct hold with this name may have arrived after the release that wrote the report
    /// `left`. In doubt the answer is yes, which keeps the data.
    pub(super) fn was_given_since(&self, name: &str, left: &Report) -> bool {
        lock(&self.outbox).get(name).is_some_and(|&(_, given)| left.at.is_none_or(|at| given > at))
    }

    /// Writes a hold from the outbox to etcd, so that nodes which missed the direct request apply it
    /// too.
    pub(super) fn deliver(&self, name: &str) -> Result<()> {
        let Some((spec, _)) = lock(&self.outbox).get(name).cloned() else { return Ok(()) };
        let (hold, own) = (key(HOLDS, name), keys::report(name, &self.node));
        if !self.service.find_holds(name)?.is_empty() {
            let put = Change::put(hold.clone(), &spec.to_json());
            classify(self.cluster.etcd().change(&[(&hold, 0), (&own, 0)], [put]))?;
        }
        lock(&self.outbox).remove(name);
        Ok(())
    }
}
