//! Counts the faults that really happened and the checks that had something to check.

use std::{collections::BTreeMap, fmt};

/// Each must happen in a run of the usual length, or the run has shown less than it claims.
const EXPECTED: &[&str] = &[
    "fault: corrupt write",
    "fault: lost write",
    "fault: misdirected write",
    "fault: torn write",
    "fault: bad write of a chunk",
    "fault: bad write of the journal",
    "fault: bad write of a state",
    "fault: bad write of a slot table",
    "fault: short stall",
    "fault: long stall",
    "fault: disk seen to fail",
    "fault: disk taken back while running",
    "fault: disk missing at start-up",
    "fault: disk back at start-up",
    "fault: crash",
    "fault: crash during start-up",
    "fault: unflushed write at a power cut",
    "1: element taken within its reservation",
    "1: the same while another stream dropped",
    "1: the same with a disk dead",
    "1: retained element read after the ring wrapped",
    "2: synced element read after a crash",
    "2: appended element read after a crash",
    "2: element older than flush_after read after a crash",
    "2: unacknowledged element gone after a crash",
    "2: hold found after a crash",
    "3: element read with 1 disk harmed",
    "3: element read with more disks harmed",
    "4: element compared",
    "4: encrypted element compared",
    "4: element compared through a query",
    "4: lost element named",
    "4: expired element named",
    "4: dropped element named",
    "4: count of gaps checked",
    "5: hold refused with the numbers",
    "5: hold cut",
    "5: held element read after the ring wrapped",
    "5: element taken with the holds' room full",
    "work: chunk repaired",
    "work: hold by query",
    "work: stream removed",
    "device: added",
    "device: removed",
    "device: replaced",
    "device: removed while away",
    "device: removed by force",
    "device: refused for the pool's needs",
    "device: refused for a loss",
    "device: rested",
    "device: no chunk written while resting",
    "device: crash while adding",
    "device: crash while removing",
    "device: addition given up after a crash",
    "device: change finished after a crash",
    "device: held element read after a removal with disks away",
];
const TIMES_MIN: u64 = 3;

#[derive(Default, PartialEq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, what: &'static str, times: u64) {
        if times > 0 {
            *self.0.entry(what).or_default() += times;
        }
    }

    pub fn note(&mut self, what: &'static str, has_happened: bool) {
        self.add(what, has_happened.into());
    }

    pub fn join(&mut self, other: Self) {
        other.0.into_iter().for_each(|(what, times)| self.add(what, times));
    }

    pub fn assert_thorough(&self) {
        let is_rare = |what: &&&str| self.0.get(**what) < Some(&TIMES_MIN);
        let rare: Vec<_> = EXPECTED.iter().filter(is_rare).collect();
        assert!(rare.is_empty(), "these hardly ever happened: {rare:#?}");
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(what, times)| writeln!(f, "{times:>12}  {what}"))
    }
}
