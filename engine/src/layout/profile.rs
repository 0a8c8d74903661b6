//! What a device was measured to do, as its superblock and `forebay profile --json` have it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::codec::fields;

/// The rates at one place on a device, in bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Zone {
    /// In bytes from the device's start.
    pub offset: u64,
    /// Of large writes, one after another.
    pub write_rate: u64,
    /// Of large reads, one after another.
    pub read_rate: u64,
}

fields!(Zone { offset, write_rate, read_rate });

/// What a device was measured to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Profile {
    /// The device's size.
    pub device_bytes: u64,
    /// No chunk is written beyond this, which leaves out the slow inner part of a disk.
    pub used_bytes: u64,
    /// In order of offset.
    pub zones: Vec<Zone>,
    /// What an operation at a random place costs before any bytes move.
    pub overhead_ns: u64,
    /// The same, from one end of the device to the other.
    pub overhead_ns_max: u64,
    /// What a flush costs beyond its writes.
    pub flush_ns: u64,
    /// Bytes a second late in a long run of writes, when any cache has been spent.
    pub sustained_write_rate: u64,
    /// How long that run was.
    pub sustained_ns: u64,
    /// The rate with reads and writes mixed, in thousandths of what the zones predict; at most 1000.
    pub mixed_permille: u32,
    /// The longest that the device did nothing while it had work.
    pub stall_ns_max: u64,
    /// The share of its time that went on stalls, in millionths.
    pub stalled_ppm: u32,
    /// Whether the whole surface was read in search of slow regions.
    pub scanned: bool,
    /// Regions where no chunk is written, such as remapped sectors. In order, and disjoint.
    pub slow: Vec<Range<u64>>,
}

fields!(Profile {
    device_bytes,
    used_bytes,
    zones,
    overhead_ns,
    overhead_ns_max,
    flush_ns,
    sustained_write_rate,
    sustained_ns,
    mixed_permille,
    stall_ns_max,
    stalled_ppm,
    scanned,
    slow,
});

impl Profile {
    pub(crate) const ZONES_MAX: usize = 65;
    pub(crate) const SLOW_MAX: usize = 64;

    pub(crate) fn is_sound(&self) -> bool {
        const HOUR_NS: u64 = 3_600_000_000_000;
        let rates = self.zones.iter().flat_map(|zone| [zone.write_rate, zone.read_rate]);
        (1..=Self::ZONES_MAX).contains(&self.zones.len())
            && self.zones.is_sorted_by_key(|zone| zone.offset)
            && rates.chain([self.sustained_write_rate]).all(|rate| rate > 0)
            && [self.overhead_ns, self.overhead_ns_max, self.flush_ns, self.stall_ns_max]
                .iter()
                .all(|&ns| ns < HOUR_NS)
            && (1..=1000).contains(&self.mixed_permille)
            && self.stalled_ppm < 1_000_000
            && self.slow.len() <= Self::SLOW_MAX
            && self.slow.iter().flat_map(|region| [region.start, region.end]).is_sorted()
    }

    /// Where no chunk may be, in order.
    pub(crate) fn avoided(&self) -> impl Iterator<Item = Range<u64>> + Clone + '_ {
        let slow = self.slow.iter().filter(|region| region.start < self.used_bytes).cloned();
        slow.chain(std::iter::once(self.used_bytes..u64::MAX))
    }

    /// Takes bytes out of the slow regions. Returns false, and changes nothing, if that needs too many regions.
    pub(crate) fn remove_slow(&mut self, bytes: Range<u64>) -> bool {
        let parts = self.slow.iter().flat_map(|region| {
            [region.start..region.end.min(bytes.start), region.start.max(bytes.end)..region.end]
        });
        let rest: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
        let fits = rest.len() <= Self::SLOW_MAX;
        if fits {
            self.slow = rest;
        }
        fits
    }

    /// When the list is full, the two nearest regions become one.
    pub(crate) fn add_slow(&mut self, region: Range<u64>) {
        self.slow.insert(self.slow.partition_point(|other| other.start < region.start), region);
        loop {
            let distance = |at: usize| self.slow[at + 1].start.saturating_sub(self.slow[at].end);
            let nearest = (0..self.slow.len() - 1).min_by_key(|&at| distance(at));
            let Some(at) =
                nearest.filter(|&at| distance(at) == 0 || self.slow.len() > Self::SLOW_MAX)
            else {
                return;
            };
            let later = self.slow.remove(at + 1);
            self.slow[at].end = self.slow[at].end.max(later.end);
        }
    }
}
