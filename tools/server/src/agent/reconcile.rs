//! Brings one hold on this node into line with its spec in etcd, and writes the node's report.

use std::{thread, time::Duration};

use forebay_cluster::{
    HoldSpec, REPORT_BYTES_MAX, Refusal, Report,
    etcd::{Change, Entry, Fault},
    keys::{self, HOLDS, key},
};
use forebay_engine::{ErrorKind, HoldStatus};
use forebay_service::{Failure, HoldTerms, Result, lock, machine_time};

use super::Agent;

const RETRY: Duration = Duration::from_millis(500);

/// Converts etcd's fault to a failure. A refusal gets the kind `Refused`, so that it is not retried.
pub(super) fn classify<T>(result: Result<T, Fault>) -> Result<T> {
    result.map_err(|fault| if fault.is_refusal { Failure::refused(fault) } else { fault.into() })
}

fn spec_in(name: &str, report: &Report) -> Option<HoldSpec> {
    HoldSpec::from_json(name, report.spec.clone()).ok()
}

impl Agent {
    /// A worker's loop: takes hold names from the queue, and queues a name again if etcd was
    /// unreachable.
    pub(super) fn work(&self) {
        loop {
            self.queue.take(|name, written| {
                // The watch has delivered a new hold's spec, so etcd need not be read again.
                let result = match written.filter(|_| !lock(&self.reported).contains_key(name)) {
                    Some(hold) => self.apply_and_report(name, hold, None),
                    None => self.reconcile(name),
                };
                match result {
                    Err(failure) if failure.kind() == Some(ErrorKind::Refused) => {
                        tracing::error!("hold {name}: {failure}")
                    }
                    Err(_) => {
                        thread::sleep(RETRY);
                        self.queue.add(name, None);
                    }
                    Ok(()) => {}
                }
            });
        }
    }

    fn reconcile(&self, name: &str) -> Result<()> {
        let (hold_key, report_key) = (key(HOLDS, name), keys::report(name, &self.node));
        let [hold, own] = classify(self.cluster.etcd().get([&hold_key, &report_key]))?;
        let mut report = own.map(|own| own.json::<Report>().unwrap_or_default());
        if let Some(other) = report.as_mut().filter(|report| report.pool != self.pool_id) {
            (other.revision, other.holds, other.ended) = (0, Vec::new(), false);
        }
        if let Some(old) =
            report.take_if(|report| hold.as_ref().is_none_or(|hold| hold.created != report.created))
        {
            if !self.was_given_since(name, &old) {
                self.release_reported(name, &old)?;
            }
            classify(self.cluster.etcd().change(&[], [Change::Delete(report_key)]))?;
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
            _ => self.apply_and_report(name, hold, report),
        }
    }

    fn apply_and_report(&self, name: &str, mut hold: Entry, earlier: Option<Report>) -> Result<()> {
        let mut report = match HoldSpec::read(name, &hold.value) {
            Ok(mut spec) => {
                if spec.is_unsettled() {
                    let Some(revision) = self.settle(&mut spec, &hold, earlier.as_ref())? else {
                        return Ok(());
                    };
                    hold.revision = revision;
                }
                self.apply(&spec)?
            }
            Err(why) => Report { refused: vec![Refusal::new(None, why)], ..Report::default() },
        };
        // Holds made for an earlier revision of the spec stay in the report, so that they are released
        // with the rest.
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
            (hold.created, hold.revision, self.pool_id.clone());
        self.report(name, &report)?;
        if !report.is_holding() {
            // This node may be the last to finish with the hold, and must then delete its key.
            self.queue.add(name, None);
        }
        Ok(())
    }

    /// Settles the spec and writes it back to etcd. Returns the key's new revision, or `None` if
    /// another node settled it first, in which case the watch delivers that node's version.
    fn settle(
        &self,
        spec: &mut HoldSpec,
        hold: &Entry,
        earlier: Option<&Report>,
    ) -> Result<Option<i64>> {
        let first = earlier.and_then(|earlier| spec_in(spec.name(), earlier));
        first.inspect(|first| _ = spec.adopt_if_retry(first));
        if spec.is_unsettled() {
            let own = self.registration(&self.service.status()?)?;
            spec.settle(&self.cluster, Some(&own))?;
        }
        classify(self.cluster.etcd().change(
            &[(&hold.key, hold.revision)],
            [Change::put(hold.key.clone(), &spec.to_json())],
        ))
    }

    /// Writes this node's report, retrying until etcd takes it. Without a report, the node would not
    /// release the hold when the hold's key is deleted. An etcd with a low limit gets a shorter report.
    fn report(&self, name: &str, report: &Report) -> Result<()> {
        let mut bytes_max = REPORT_BYTES_MAX;
        loop {
            let short = report.abridged(bytes_max);
            match self.cluster.etcd().put(&keys::report(name, &self.node), &short) {
                Err(fault) if fault.is_too_large && short.json_bytes() <= bytes_max => {
                    bytes_max = short.json_bytes() * 3 / 4
                }
                Err(fault) if !fault.is_refusal => thread::sleep(RETRY),
                written => {
                    lock(&self.reported).insert(name.into(), report.is_holding());
                    return classify(written);
                }
            }
        }
    }

    /// The names of the local holds that the report describes. Terms are compared, because a name may
    /// have been reused for another hold. A blank or abridged report has the terms only in its spec.
    fn reported_holds(&self, name: &str, report: &Report) -> Result<Vec<String>> {
        let mut known: Vec<_> =
            report.holds.iter().filter(|_| !report.ended).map(HoldTerms::of_hold).collect();
        let has_unlisted = report.revision == 0 || (report.unlisted_holds > 0 && !report.ended);
        if let Some(spec) = spec_in(name, report).filter(|_| has_unlisted) {
            let trigger = self.trigger(&spec, &self.service.status()?, &mut Vec::new());
            known.extend(
                trigger
                    .parts()
                    .iter()
                    .map(|part| HoldTerms::of_selection(part).with_now(machine_time())),
            );
        }
        let mut holds = self.service.find_holds(name)?;
        holds.retain(|hold| known.iter().any(|terms| terms.describes(hold)));
        Ok(holds.into_iter().map(|hold| hold.name).collect())
    }

    fn release_reported(&self, name: &str, report: &Report) -> Result<()> {
        for hold in self.reported_holds(name, report)? {
            self.service.release_exactly(&hold)?;
            tracing::info!("released {hold} for the cluster");
        }
        Ok(())
    }

    /// Reports a hold that has ended on this node. The last node to finish with a hold also deletes its
    /// key, so that old triggers do not pile up in etcd.
    fn check_ended(&self, name: &str, hold: &Entry, mut report: Report) -> Result<()> {
        if report.is_holding() && self.reported_holds(name, &report)?.is_empty() {
            report.ended = true;
            self.report(name, &report)?;
        }
        lock(&self.reported).insert(name.into(), report.is_holding());
        if report.is_holding() {
            return Ok(());
        }
        let reports = classify(self.cluster.reports(name))?;
        let is_done = |node: &String| {
            reports
                .get(node)
                .is_some_and(|report| report.revision == hold.revision && !report.is_holding())
        };
        if reports.values().any(|report| report.ended)
            && self.cluster.roster()?.members.keys().all(is_done)
        {
            classify(
                self.cluster
                    .etcd()
                    .change(&[(&hold.key, hold.revision)], [Change::Delete(hold.key.clone())]),
            )?;
        }
        Ok(())
    }
}
