//! Divides the devices' time between reserved writes and spare work.
//!
//! Spare work may keep reserved writes waiting, but only if it will have finished within a period of the
//! oldest one's arrival. Then they all go, in one *slice*, so that a disk seeks between reading and
//! writing once a period and not once a chunk.

use std::time::Duration;

use crate::{store::devices::Drive, time::Tick};

#[derive(Default)]
pub(in crate::store) struct TimeSlice {
    /// Whether a reserved write is waiting and is within its reservation.
    is_due: bool,
    /// When the first such write must start, and so when spare work must have finished.
    start_by: Tick,
    /// Whether that time has come.
    is_pressed: bool,
    /// Whether reserved writes have the devices until none is due.
    is_reserved: bool,
    /// Whether spare work has been held back in this round, for the sake of a deadline.
    has_held_back: bool,
    /// When something that waits now can go, if nothing finishes before then.
    wake_at: Option<Tick>,
    /// Counts the writes on spare time, so that their sources are served in turn.
    turns: u64,
}

impl TimeSlice {
    /// Begins a round of dispatch. `eligible` is when the first reserved write is within its reservation.
    pub(super) fn begin_round(&mut self, eligible: Option<Tick>, period: Duration, now: Tick) {
        self.is_due = eligible.is_some_and(|at| at <= now);
        self.start_by = eligible.map_or(now, |at| at.min(now)) + period;
        self.is_pressed = self.is_due && now >= self.start_by;
        self.is_reserved = self.is_due && (self.is_reserved || self.is_pressed);
        (self.has_held_back, self.wake_at) = (false, eligible.filter(|&at| at > now));
    }

    /// Whether a reserved write has waited for its whole period.
    pub fn is_pressed(&self) -> bool {
        self.is_pressed
    }

    pub(super) fn is_reserved(&self) -> bool {
        self.is_reserved
    }

    /// Gives reserved writes the devices if spare work has been held back for them in this round.
    pub(super) fn reserve_if_held_back(&mut self) {
        self.is_reserved |= self.has_held_back;
    }

    /// Whether a drive may now start spare work that takes up to `time`.
    pub(super) fn allows_spare(&mut self, drive: &Drive, time: Duration, now: Tick) -> bool {
        let (pace, is_idle) = (drive.queue().pace(), drive.queue().transfers() == 0);
        if pace.room_at() > now {
            self.wake(pace.room_at());
            return false;
        }
        // Work that is longer than a period can only ever go when no reserved write is waiting.
        let fits = pace.free_at(now) + time <= self.start_by || (is_idle && !self.is_due);
        let is_allowed = fits && (is_idle || !self.is_reserved);
        self.has_held_back |= !is_allowed;
        is_allowed
    }

    pub(super) fn next_turn(&mut self) -> u64 {
        self.turns += 1;
        self.turns
    }

    /// Has the reactor wake by `at`.
    pub fn wake(&mut self, at: Tick) {
        self.wake_at = Some(self.wake_at.map_or(at, |earlier| earlier.min(at)));
    }

    /// Has the reactor wake when the waiting reserved write becomes pressed.
    pub(super) fn wake_when_pressed(&mut self) {
        if !self.is_pressed {
            self.wake(self.start_by);
        }
    }

    pub fn wake_at(&self) -> Tick {
        self.wake_at.unwrap_or(Tick::NEVER)
    }
}
