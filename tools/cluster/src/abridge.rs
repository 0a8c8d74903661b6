//! Shortens a report until etcd takes it, without making it say that more is held than is.
//!
//! Gaps are merged and never dropped: a merged gap covers the times of all its parts, and counts their
//! elements. Holds and refusals that are left out are summed up in one last refusal, which even a
//! reader that knows nothing of abridging treats as a shortfall.

use forebay_engine::Gap;
use serde::Serialize;
use serde_json::Value;

use crate::report::{Refusal, Report};

/// The largest report. By default etcd takes requests of 1.5 MiB.
pub const REPORT_BYTES_MAX: usize = 1 << 20;
/// The most gaps that one hold or refusal lists.
const GAPS_MAX: usize = 32;
const REASON_BYTES_MAX: usize = 2000;

fn json_bytes(value: &impl Serialize) -> usize {
    serde_json::to_vec(value).expect("reports are plain data").len()
}

impl Report {
    /// The size of the report in etcd.
    pub fn json_bytes(&self) -> usize {
        json_bytes(self)
    }

    /// This report in at most `bytes_max`, or else as short as it can be, which is with one hold.
    pub fn abridged(&self, bytes_max: usize) -> Self {
        let mut report = self.clone();
        for refusal in &mut report.refused {
            if refusal.reason.len() > REASON_BYTES_MAX {
                refusal.reason.truncate(refusal.reason.floor_char_boundary(REASON_BYTES_MAX - 3));
                refusal.reason.push('…');
            }
        }
        for gaps_max in [GAPS_MAX, 1] {
            report.merge_gaps(gaps_max);
            if report.json_bytes() <= bytes_max {
                return report;
            }
        }
        if json_bytes(&report.spec) > bytes_max / 2 {
            report.narrow_spec();
        }
        let (mut listed, mut short) =
            (report.holds.len().max(report.refused.len()), report.clone());
        while short.json_bytes() > bytes_max && listed > 1 {
            listed /= 2;
            short = report.with_first(listed);
        }
        if short.json_bytes() > bytes_max && json_bytes(&short.spec) > REPORT_BYTES_MAX / 2 {
            short.spec = Value::Null;
        }
        short
    }

    fn merge_gaps(&mut self, gaps_max: usize) {
        let of_holds = self.holds.iter_mut().map(|hold| &mut hold.gaps);
        for gaps in of_holds.chain(self.refused.iter_mut().map(|refusal| &mut refusal.gaps)) {
            let merged = merged(gaps, gaps_max);
            self.gaps_merged |= merged.len() < gaps.len();
            *gaps = merged;
        }
    }

    /// Takes the other nodes' streams out of the spec. The rest is enough to find this node's holds.
    fn narrow_spec(&mut self) {
        if self.holds.is_empty() {
            self.spec = Value::Null;
        } else if let Some(streams) =
            self.spec.get_mut("streams").filter(|_| self.unlisted_holds == 0)
        {
            *streams = self.holds.iter().map(|hold| hold.stream.clone()).collect();
        }
    }

    /// This report with only its first `listed` holds and refusals, and a refusal that sums up the rest.
    fn with_first(&self, listed: usize) -> Self {
        let mut report = self.clone();
        let holds = report.holds.split_off(listed.min(self.holds.len()));
        let refused = report.refused.split_off(listed.min(self.refused.len()));
        report.unlisted_holds += holds.len() as u64;
        report.unlisted_bytes += holds.iter().map(|hold| hold.bytes).sum::<u64>();

        let partial = holds.iter().filter(|hold| hold.cut || !hold.gaps.is_empty()).count();
        let faults = refused.iter().filter(|refusal| !refusal.idle).count();
        let of_holds = holds.iter().flat_map(|hold| &hold.gaps);
        let gaps: Vec<_> =
            of_holds.chain(refused.iter().flat_map(|each| &each.gaps)).copied().collect();
        let reason = format!(
            "too long for etcd, the report leaves out {} holds, of which {partial} lack data, and {faults} refusals; see `forebay status` and the log on that node",
            report.unlisted_holds
        );
        let summary =
            Refusal { stream: None, reason, gaps: merged(&gaps, 1), idle: partial + faults == 0 };
        report.gaps_merged |= summary.gaps.len() < gaps.len();
        report.refused.push(summary);
        report.is_abridged = true;
        report
    }
}

/// At most `count_max` gaps, or one of each kind, that cover all of `gaps`. The first ones stay exact.
fn merged(gaps: &[Gap], count_max: usize) -> Vec<Gap> {
    if gaps.len() <= count_max {
        return gaps.into();
    }
    let (mut exact, mut by_kind) = (gaps.to_vec(), Vec::<Gap>::new());
    while exact.len() + by_kind.len() > count_max
        && let Some(gap) = exact.pop()
    {
        match by_kind.iter_mut().find(|wide| wide.kind == gap.kind) {
            None => by_kind.push(gap),
            // An end or a count that is unknown in one part is unknown in the whole.
            Some(wide) => {
                wide.first = wide.first.zip(gap.first).map(|(a, b)| a.min(b));
                wide.last = wide.last.zip(gap.last).map(|(a, b)| a.max(b));
                wide.elements = wide.elements.zip(gap.elements).map(|(a, b)| a.saturating_add(b));
            }
        }
    }
    by_kind.sort_by_key(|gap| gap.first);
    [exact, by_kind].concat()
}

#[cfg(test)]
mod tests {
    use forebay_engine::{GapKind, HoldStatus, Timestamp};
    use serde_json::{from_value, json};

    use super::*;

    fn gaps(random: &mut fastrand::Rng) -> Vec<Gap> {
        let count = *random.choice(&[0, 0, 0, 1, 32, 33, 200]).unwrap();
        let gap = |at: i64| {
            let mut known = |value: Value| if random.u8(..) == 0 { Value::Null } else { value };
            let time = |nanos| json!(Timestamp::from_unix_nanos(nanos));
            let (first, last, elements) =
                (known(time(10 * at)), known(time(10 * at + 5)), known(json!(7)));
            let kind = random.choice(["expired", "lost", "dropped"]);
            from_value(json!({ "kind": kind, "first": first, "last": last, "elements": elements }))
                .unwrap()
        };
        (0..count).map(gap).collect()
    }

    fn hold(stream: &str, query: &str, gaps: Vec<Gap>) -> HoldStatus {
        let name = format!("h/{stream}");
        let hold = json!({ "name": name, "stream": stream, "query": query, "bytes": 100, "cut": false, "gaps": gaps });
        from_value(hold).unwrap()
    }

    fn all_gaps(report: &Report) -> Vec<Gap> {
        let of_holds = report.holds.iter().flat_map(|hold| &hold.gaps);
        of_holds.chain(report.refused.iter().flat_map(|refusal| &refusal.gaps)).copied().collect()
    }

    fn covers(wide: &Gap, gap: &Gap) -> bool {
        let last = |gap: &Gap| gap.last.map_or(i64::MAX, Timestamp::unix_nanos);
        wide.kind == gap.kind && wide.first <= gap.first && last(wide) >= last(gap)
    }

    #[test]
    fn any_report_fits_and_still_tells_of_everything_that_is_absent() {
        for seed in 0..100 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let (query, has_gaps) = ("q".repeat(random.usize(..500)), random.bool());
            let mut report = Report::default();
            for number in 0..random.usize(..40) {
                let (stream, gaps) =
                    (format!("s{number}"), if has_gaps { gaps(random) } else { Vec::new() });
                match random.u8(..8) {
                    0 => report.refused.push(Refusal {
                        idle: gaps.is_empty() && random.bool(),
                        gaps,
                        ..Refusal::new(Some(&stream), "é".repeat(random.usize(..3000)))
                    }),
                    _ => report.holds.push(hold(&stream, &query, gaps)),
                }
            }
            let bytes_max = random.usize(5000..40_000);
            // A node abridges a report again when etcd refuses it, and when the hold ends.
            let short = report.abridged(2 * bytes_max).abridged(bytes_max);

            assert!(short.json_bytes() <= bytes_max, "seed {seed}");
            let summary = |report: &Report| {
                let holds = report.holds.len() as u64 + report.unlisted_holds;
                (report.is_whole(), report.is_holding(), holds, report.held_bytes())
            };
            assert_eq!(summary(&short), summary(&report), "seed {seed}");
            assert!(report.holds.iter().all(|hold| short.may_hold(&hold.stream)), "seed {seed}");
            let (before, after) = (all_gaps(&report), all_gaps(&short));
            assert!(
                before.iter().all(|gap| after.iter().any(|wide| covers(wide, gap))),
                "seed {seed}"
            );
            assert_eq!(short.gaps_merged, after.len() < before.len(), "seed {seed}");
            for kind in [GapKind::Expired, GapKind::Lost, GapKind::Dropped] {
                let count = |gaps: &[Gap]| -> Option<u64> {
                    gaps.iter().filter(|gap| gap.kind == kind).map(|gap| gap.elements).sum()
                };
                assert_eq!(count(&after), count(&before), "seed {seed}");
            }
        }
    }

    #[test]
    fn a_spec_of_very_many_streams_keeps_the_nodes_own() {
        let streams: Vec<_> = (0..7000).map(|number| format!("{number:0200}")).collect();
        let report = Report {
            holds: vec![hold(&streams[9], "", Vec::new())],
            spec: json!({ "streams": streams, "from": "now-1s" }),
            ..Report::default()
        };
        let short = report.abridged(REPORT_BYTES_MAX);
        assert_eq!(short.spec, json!({ "streams": [streams[9]], "from": "now-1s" }));
        assert!(short.is_whole() && !short.is_abridged);
    }
}
