//! Says when each of a device's slow regions is read again, so that none is left out for good by mistake.
//!
//! A slot also reads slowly while the machine, or something else that shares the disk, is busy. So the regions
//! are reviewed in rounds, a slot's worth at a time. Rounds become rare while nothing new turns slow, because
//! reading a region that is truly slow costs the device time.

use std::{ops::Range, time::Duration};

use crate::{device::PAGE_BYTES, layout::SlotMap, time::Tick};

/// The pause before a round doubles with each round, between these bounds.
const ROUND_PAUSE_MIN: Duration = Duration::from_secs(60);
const ROUND_PAUSE_MAX: Duration = Duration::from_secs(24 * 3600);
const PIECE_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Review {
    /// When the next piece is due. `None` until the device is first written.
    due: Option<Tick>,
    round_pause: Duration,
    /// The present round has dealt with the bytes before this offset.
    offset: u64,
}

impl Review {
    pub fn new() -> Self {
        Self { due: None, round_pause: ROUND_PAUSE_MIN, offset: 0 }
    }

    /// Has the next round begin soon, because a region has just turned slow.
    pub fn restart(&mut self, now: Tick) {
        *self = Self { due: Some(now + ROUND_PAUSE_MIN), ..Self::new() };
    }

    /// The bytes to review now, if any are due. They are as long as a slot, and start in a slow region.
    pub fn next_piece(
        &mut self,
        slow: &[Range<u64>],
        map: &SlotMap,
        now: Tick,
    ) -> Option<Range<u64>> {
        if slow.is_empty() || now < *self.due.get_or_insert(now + self.round_pause) {
            return None;
        }
        let from = self.offset.max(map.area.start);
        let mut starts =
            slow.iter().filter(|region| region.end > from).map(|region| region.start.max(from));
        let Some(start) = starts.find(|&start| start < map.area.end) else {
            self.round_pause = ROUND_PAUSE_MAX.min(2 * self.round_pause);
            (self.due, self.offset) = (Some(now + self.round_pause), 0);
            return None;
        };
        let (page, bytes) = (PAGE_BYTES as u64, u64::from(map.chunk_bytes));
        let start = (start / page * page).min(map.area.end - bytes);
        (self.due, self.offset) = (Some(now + PIECE_PAUSE), start + bytes);
        Some(start..start + bytes)
    }
}
