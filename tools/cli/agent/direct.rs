//! Holds that come straight to a node, because it or whoever asked cannot reach etcd.

use super::{Agent, lock, reconcile::marked};
use crate::{
    cluster::{
        etcd::Change,
        keys::{self, HOLDS, key},
        order::Order,
        report::Report,
    },
    failure::Result,
    trigger::{self, machine_time},
};

impl Agent {
    pub fn hold_directly(&self, mut order: Order, is_in_etcd: bool) -> Result<Report> {
        let name = order.request.name.clone();
        let first = lock(&self.outbox).get(&name).cloned();
        first.inspect(|(first, _)| _ = order.repeat(first));
        let report = self.apply(&order)?;
        if report.is_holding() && !is_in_etcd {
            lock(&self.outbox).insert(name, (order, machine_time()));
        }
        Ok(report)
    }

    /// Whether a hold of this name may have come after the release that left this report. If in doubt, data is kept.
    pub(super) fn was_given_since(&self, name: &str, left: &Report) -> bool {
        lock(&self.outbox).get(name).is_some_and(|&(_, given)| left.at.is_none_or(|at| given > at))
    }

    /// Tells etcd of such a hold, for the nodes that could not be reached either.
    pub(super) fn deliver(&self, name: &str) -> Result<()> {
        let Some((order, _)) = lock(&self.outbox).get(name).cloned() else { return Ok(()) };
        let (hold, own) = (key(HOLDS, name), keys::report(name, &self.node));
        if !trigger::find(&self.server.pool, name)?.is_empty() {
            let put = Change::put(hold.clone(), &order.json());
            marked(self.cluster.etcd.change(&[(&hold, 0), (&own, 0)], [put]))?;
        }
        lock(&self.outbox).remove(name);
        Ok(())
    }
}
