//! Makes one hold on this node agree with etcd, and says so there.

use std::{thread, time::Duration};

use forebay_engine::{ErrorKind, HoldStatus};

use super::{Agent, lock};
use crate::{
    cluster::{
        etcd::{Change, Entry, Fault},
        keys::{self, HOLDS, key},
        order::Order,
        refusal,
        report::{Refusal, Report},
    },
    failure::Result,
    part::Part,
    trigger::{self, machine_time},
};

const RETRY: Duration = Duration::from_millis(500);

/// Marks what etcd refused, since that is not worth another try.
pub(super) fn marked<T>(result: Result<T, Fault>) -> Result<T> {
    result.map_err(|fault| if fault.is_refusal { refusal(fault) } else { fault.into() })
}

fn order_in(name: &str, report: &Report) -> Option<Order> {
    Order::parse(name, report.order.clone()).ok()
}

impl Agent {
    pub(super) fn work(&self) {
        loop {
            self.lanes.take(|name, written| {
                // A new hold need not wait for another word from etcd.
                let result = match written.filter(|_| !lock(&self.reported).contains_key(name)) {
                    Some(hold) => self.obey(name, hold, None),
                    None => self.reconcile(name),
                };
                match result {
                    Err(failure) if failure.kind == Some(ErrorKind::Refused) => {
                        tracing::error!("hold {name}: {failure}")
                    }
                    Err(_) => {
                        thread::sleep(RETRY);
                        self.lanes.add(name, None);
                    }
                    Ok(()) => {}
                }
            });
        }
    }

    fn reconcile(&self, name: &str) -> Result<()> {
        let (hold_key, report_key) = (key(HOLDS, name), keys::report(name, &self.node));
        let [hold, own] = marked(self.cluster.etcd.get([&hold_key, &report_key]))?;
        let mut report = own.map(|own| own.json::<Report>().unwrap_or_default());
        if let Some(other) = report.as_mut().filter(|report| report.pool != self.pool) {
            (other.revision, other.holds, other.ended) = (0, Vec::new(), false);
        }
        if let Some(old) =
            report.take_if(|report| hold.as_ref().is_none_or(|hold| hold.created != report.created))
        {
            if !self.was_given_since(name, &old) {
                self.release_reported(name, &old)?;
            }
            marked(self.cluster.etcd.change(&[], [Change::Delete(report_key)]))?;
        }
        if report.is_none() {
            lock(&self.reported).remove(name);
        }
        let Some(hold) = hold else { return self.deliver(name) };
        lock(&self.outbox).remove(name);
        match report {
            Some(report) if report.revision == hold.revision => {
                self.check_ended(name, &hold, report)
            }
            _ => self.obey(name, hold, report),
        }
    }

    fn obey(&self, name: &str, mut hold: Entry, earlier: Option<Report>) -> Result<()> {
        let mut report = match Order::read(name, &hold.value) {
            Ok(mut order) => {
                if order.is_unsettled() {
                    let Some(revision) = self.settle(&mut order, &hold, earlier.as_ref())? else {
                        return Ok(());
                    };
                    hold.revision = revision;
                }
                self.apply(&order)?
            }
            Err(why) => Report { refused: vec![Refusal::new(None, why)], ..Report::default() },
        };
        // What an earlier value of the key made is still this hold's, and ends with it.
        match earlier.filter(Report::is_holding) {
            Some(earlier) if report.ended && !report.refused.is_empty() => {
                self.release_reported(name, &earlier)?
            }
            Some(earlier) => {
                let is_other =
                    |old: &HoldStatus| report.holds.iter().all(|new| new.name != old.name);
                let kept: Vec<_> = earlier.holds.into_iter().filter(is_other).collect();
                report.ended &= kept.is_empty();
                report.holds.extend(kept);
            }
            None => {}
        }
        (report.created, report.revision, report.pool) =
            (hold.created, hold.revision, self.pool.clone());
        self.report(name, &report)?;
        if !report.is_holding() {
            // It may be the last to finish with it.
            self.lanes.add(name, None);
        }
        Ok(())
    }

    /// Returns the key's new revision, unless another node was first. The watch then brings its word.
    fn settle(
        &self,
        order: &mut Order,
        hold: &Entry,
        earlier: Option<&Report>,
    ) -> Result<Option<i64>> {
        let first = earlier.and_then(|earlier| order_in(&order.request.name, earlier));
        first.inspect(|first| _ = order.repeat(first));
        if order.is_unsettled() {
            let own = self.card(&self.server.pool.status()?)?;
            order.settle(&self.cluster, Some(&own))?;
        }
        marked(
            self.cluster.etcd.change(
                &[(&hold.key, hold.revision)],
                [Change::put(hold.key.clone(), &order.json())],
            ),
        )
    }

    /// It tries until etcd has it, since a hold with no report would outlive its key.
    fn report(&self, name: &str, report: &Report) -> Result<()> {
        loop {
            match self.cluster.etcd.put(&keys::report(name, &self.node), report) {
                Err(fault) if !fault.is_refusal => thread::sleep(RETRY),
                written => {
                    lock(&self.reported).insert(name.into(), report.is_holding());
                    return marked(written);
                }
            }
        }
    }

    /// The holds here that the report stands for. Others may have taken their names.
    fn reported_holds(&self, name: &str, report: &Report) -> Result<Vec<String>> {
        let mut known: Vec<_> =
            report.holds.iter().filter(|_| !report.ended).map(Part::of).collect();
        if let Some(order) = order_in(name, report).filter(|_| report.revision == 0) {
            let trigger = self.trigger(&order, &self.server.pool.status()?, &mut Vec::new());
            known.extend(trigger.parts.iter().map(|part| Part::selected(part, machine_time())));
        }
        let mut holds = trigger::find(&self.server.pool, name)?;
        holds.retain(|hold| known.iter().any(|part| part.is_kept_by(hold)));
        Ok(holds.into_iter().map(|hold| hold.name).collect())
    }

    fn release_reported(&self, name: &str, report: &Report) -> Result<()> {
        for hold in self.reported_holds(name, report)? {
            self.server.pool.release(&hold)?;
            tracing::info!("released {hold} for the cluster");
        }
        Ok(())
    }

    /// The last node to finish with a hold deletes its key, so that triggers do not pile up in etcd.
    fn check_ended(&self, name: &str, hold: &Entry, mut report: Report) -> Result<()> {
        if report.is_holding() && self.reported_holds(name, &report)?.is_empty() {
            report.ended = true;
            self.report(name, &report)?;
        }
        lock(&self.reported).insert(name.into(), report.is_holding());
        if report.is_holding() {
            return Ok(());
        }
        let reports = marked(self.cluster.reports(name))?;
        let is_done = |node: &String| {
            reports
                .get(node)
                .is_some_and(|report| report.revision == hold.revision && !report.is_holding())
        };
        if reports.values().any(|report| report.ended)
            && self.cluster.roster()?.members.keys().all(is_done)
        {
            marked(
                self.cluster
                    .etcd
                    .change(&[(&hold.key, hold.revision)], [Change::Delete(hold.key.clone())]),
            )?;
        }
        Ok(())
    }
}
