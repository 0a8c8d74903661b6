//! The transfer plan: how wide stripes are, and what share of the chunks each device takes.

use super::{Disk, Resources};
use crate::parity::width_max;

/// The length of a profile's long write from which its rates can be compared with another's.
const TELLING_NS: u64 = 500_000_000;

/// One device's part.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    /// Of the chunks, and of its own time.
    pub chunks: f64,
    pub time: f64,
    /// The most of the chunks that it has time for, unless that is all that it could be given.
    pub quota: Option<f64>,
}

/// The most that can be spread over devices that take up to `amounts`, if a stripe of `width` has at
/// most one chunk on each. What a device could take beyond one in `width` is wasted.
pub(super) fn spread(amounts: impl Iterator<Item = f64>, width: usize) -> f64 {
    let mut amounts: Vec<_> = amounts.collect();
    amounts.sort_by(|a, b| b.total_cmp(a));
    let rest =
        |full: usize| amounts[full..].iter().sum::<f64>() * width as f64 / (width - full) as f64;
    (0..width.min(amounts.len())).map(rest).fold(f64::MAX, f64::min)
}

impl Resources {
    /// The parity that a stream gets from the devices there are.
    pub fn parity_of(&self, wanted: Option<u8>) -> usize {
        usize::from(wanted.unwrap_or(self.parity)).min(self.disks.len().saturating_sub(1))
    }

    /// How many devices a full stripe spans. A wide one spends less on parity, and a narrow one can
    /// favour large or fast devices; this is the width with the best product of rate and room.
    pub(super) fn width(&self, parity: usize) -> usize {
        // The middle zone is less noisy than the slowest, and a profile of moments says nothing.
        let is_known = self.disks.iter().all(|disk| disk.profile.sustained_ns >= TELLING_NS);
        let rate = |disk: &Disk| {
            let mut rates: Vec<_> = disk.profile.zones.iter().map(|zone| zone.write_rate).collect();
            rates.sort_unstable();
            if is_known {
                rates[rates.len() / 2].min(disk.profile.sustained_write_rate) as f64
            } else {
                1.0
            }
        };
        let merit = |width: usize| {
            let data = (width - parity) as f64 / width as f64;
            let slots = self.disks.iter().map(|disk| f64::from(disk.slots));
            data * spread(self.disks.iter().map(rate), width) * data * spread(slots, width)
        };
        let widths = parity + 1..=self.disks.len().min(parity + width_max(self.chunk_bytes));
        widths.max_by(|&a, &b| merit(a).total_cmp(&merit(b))).unwrap_or(1)
    }

    /// The pool without the `count` devices that it would miss most.
    pub(super) fn without_fastest(&self, count: usize) -> Self {
        let mut disks = self.disks.clone();
        disks.sort_by_key(|disk| disk.profile.slowest_write_rate());
        disks.truncate(disks.len().saturating_sub(count));
        Self { disks, ..self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_half_speed_disks_take_turns_as_one() {
        let disks = || [1.0, 1.0, 0.5, 1.0, 1.0, 0.5].into_iter();
        assert_eq!([1, 5, 6].map(|width| spread(disks(), width)), [5.0, 5.0, 3.0]);
    }
}
