//! Finds the slots of a working device that have turned slow, and notices when the whole device has.
//!
//! A slow write makes its slot a suspect. The slot is then *examined*: read in segments, on spare time,
//! in several passes. The segments that are slow in every pass make a slow region. A piece of a slow region
//! is *reviewed* in the same way, but only until a segment is slow.

use std::{collections::VecDeque, ops::Range, time::Duration};

use crate::{device::PAGE_BYTES, notice::Notice, time::Tick};

const SUSPECTS_MAX: usize = 16;
const SEGMENTS: u32 = 16;
const PASSES: u8 = 3;
/// The pause between passes, in chunk times. It lets the segments leave the device's cache.
const PASS_PAUSE: u32 = 10;
/// The pause after a slot has turned out to be healthy, in chunk times.
const FALSE_ALARM_PAUSE: u32 = 1000;
/// A device on which this many slots turn slow while the pool is open is wearing out.
const SLOW_SLOTS_WORRYING: u32 = 3;
/// A smaller drift than this is an error of measurement.
const DRIFT_NOISE: f64 = 1.03;

struct Suspect {
    /// The slot's bytes on the device.
    place: Range<u64>,
    /// A bit for each segment that has been slow in every pass so far.
    slow: u32,
    /// A bit for each segment that this pass has yet to read.
    unread: u32,
    passes: u8,
    /// Whether `place` is a piece of a slow region, and not a slot.
    is_review: bool,
}

/// What an examination has found.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Slow(Range<u64>),
    /// These bytes were under review, and all read at the usual speed.
    Recovered(Range<u64>),
}

impl Suspect {
    fn segment(&self, number: u32) -> Range<u64> {
        let pages = (self.place.end - self.place.start) / PAGE_BYTES as u64;
        let edge = |number: u32| {
            self.place.start + pages * u64::from(number) / u64::from(SEGMENTS) * PAGE_BYTES as u64
        };
        edge(number)..edge(number + 1)
    }
}

pub(super) struct Health {
    /// The first is being examined.
    suspects: VecDeque<Suspect>,
    is_reading: bool,
    paused_until: Tick,
    slow_slots: u32,
    is_drifting: bool,
}

impl Health {
    pub fn new() -> Self {
        Self {
            suspects: VecDeque::with_capacity(SUSPECTS_MAX),
            is_reading: false,
            paused_until: Tick::ZERO,
            slow_slots: 0,
            is_drifting: false,
        }
    }

    pub fn is_degrading(&self) -> bool {
        self.is_drifting || self.slow_slots >= SLOW_SLOTS_WORRYING
    }

    pub fn is_idle(&self) -> bool {
        self.suspects.is_empty()
    }

    /// Queues a slot for examination. If the queue is full, the oldest suspect that is still waiting goes.
    pub fn suspect(&mut self, place: Range<u64>) {
        self.queue(place, false);
    }

    /// Queues a slot's worth of a slow region, to see whether it is still slow.
    pub fn review(&mut self, piece: Range<u64>) {
        self.queue(piece, true);
    }

    fn queue(&mut self, place: Range<u64>, is_review: bool) {
        if self.suspects.len() == SUSPECTS_MAX {
            self.suspects.remove(1);
        }
        let all = (1 << SEGMENTS) - 1;
        self.suspects.push_back(Suspect { place, slow: all, unread: all, passes: 0, is_review });
    }

    /// Returns true when the device begins to count as slow, which is when its drift has eaten half of the
    /// time that admission left spare. It counts as slow until the drift eats less than a quarter.
    pub fn note_drift(&mut self, drift: f64, load: f64) -> bool {
        let eaten = if self.is_drifting { 0.25 } else { 0.5 };
        let is_drifting = drift > DRIFT_NOISE && load * drift > load + eaten * (1.0 - load);
        !std::mem::replace(&mut self.is_drifting, is_drifting) && is_drifting
    }

    /// The next segment to read, and the earliest time to read it.
    pub fn next_segment(&self) -> Option<(Range<u64>, Tick)> {
        let first = self.suspects.front().filter(|_| !self.is_reading)?;
        Some((first.segment(first.unread.trailing_zeros()), self.paused_until))
    }

    pub fn begin_read(&mut self) {
        self.is_reading = true;
    }

    /// Takes the verdict on the segment that was read. Returns what the examination has found, if
    /// this ends it and it has found a change.
    pub fn end_read(
        &mut self,
        is_slow: impl FnOnce(Range<u64>) -> bool,
        chunk_time: Duration,
        now: Tick,
    ) -> Option<Verdict> {
        let suspect = self.suspects.front_mut().expect("a segment of it was being read");
        let number = suspect.unread.trailing_zeros();
        self.is_reading = false;
        suspect.unread &= !(1 << number);
        if !is_slow(suspect.segment(number)) {
            suspect.slow &= !(1 << number);
        } else if suspect.is_review {
            self.suspects.pop_front();
            return None;
        }
        if suspect.unread != 0 {
            return None;
        }
        if let Some(reviewed) = self.suspects.pop_front_if(|first| first.is_review) {
            return Some(Verdict::Recovered(reviewed.place));
        }
        let suspect = &mut self.suspects[0];
        (suspect.unread, suspect.passes) = (suspect.slow, suspect.passes + 1);
        let pause = if suspect.slow == 0 { FALSE_ALARM_PAUSE } else { PASS_PAUSE };
        self.paused_until = now + chunk_time * pause;
        let done = self.suspects.pop_front_if(|first| first.slow == 0 || first.passes == PASSES)?;
        let last = done.slow.checked_ilog2()?;
        Some(Verdict::Slow(done.segment(done.slow.trailing_zeros()).start..done.segment(last).end))
    }

    pub fn count_slow_slot(&mut self) {
        self.slow_slots += 1;
    }

    pub fn count_recovery(&mut self) {
        self.slow_slots = self.slow_slots.saturating_sub(1);
    }

    /// What `status` says about the device's health.
    pub fn warnings(&self, drift: f64, load: f64) -> impl Iterator<Item = String> {
        let drifting = self.is_drifting.then(|| Notice::slow_device(drift, load));
        let found = Some(self.slow_slots).filter(|&found| found >= SLOW_SLOTS_WORRYING);
        drifting.into_iter().chain(found.map(|found| {
            format!("{found} of its slots have turned slow since the pool was opened; replace it")
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Examines a slot of 1 MiB. Returns how many reads that took, and what it found.
    fn examine(mut is_slow: impl FnMut(Range<u64>) -> bool) -> (usize, Option<Verdict>) {
        let (mut health, mut reads, mut found) = (Health::new(), 0, None);
        health.suspect(1 << 20..2 << 20);
        while health.next_segment().is_some() {
            health.begin_read();
            assert_eq!(health.next_segment(), None);
            found = health.end_read(&mut is_slow, Duration::from_millis(10), Tick::ZERO);
            reads += 1;
        }
        (reads, found)
    }

    #[test]
    fn segments_that_are_slow_in_every_pass_make_a_slow_region() {
        let region = (1 << 20) + (128 << 10)..(1 << 20) + (256 << 10);
        assert_eq!(
            examine(|segment| region.contains(&segment.start)),
            (16 + 2 + 2, Some(Verdict::Slow(region.clone())))
        );
    }

    #[test]
    fn a_segment_that_is_slow_once_is_a_false_alarm() {
        let mut is_first = true;
        assert_eq!(examine(|_| std::mem::take(&mut is_first)), (16 + 1, None));
    }

    #[test]
    fn a_device_is_reported_slow_once_when_it_has_eaten_half_of_its_spare_time() {
        let mut health = Health::new();
        let reports =
            [1.4, 1.6, 1.7, 1.3, 1.2, 1.4, 1.6].map(|drift| health.note_drift(drift, 0.5));
        assert_eq!(reports, [false, true, false, false, false, false, true]);
    }
}
