//! Predicts when a device will be free, and measures how its real speed compares with its profile.

use std::time::Duration;

use super::Timing;
use crate::{admission::LOOKAHEAD, device::Action, layout::Profile, time::Tick};

/// The drift is an average over about this many seconds of work, or this many of the longest operations
/// if they take longer.
const MEMORY_SECONDS_MIN: f64 = 20.0;
const MEMORY_OPERATIONS: f64 = 32.0;
/// An operation that starts within this distance of the previous one's end needs no seek.
const STREAMING_BYTES: u64 = 1 << 20;

/// The seconds that an operation should take, according to the profile.
#[derive(Clone, Copy, Default)]
pub(super) struct Estimate(f64);

pub(in crate::store) struct Pace {
    /// When the oldest operation in flight got the device.
    started: Tick,
    /// The sum of the estimates of the operations in flight, and their number.
    backlog_seconds: f64,
    operations: usize,
    /// The offset at which the last transfer ended.
    head: u64,
    /// Decaying sums of what operations took, and of what they should have taken.
    measured_seconds: f64,
    estimated_seconds: f64,
    memory_seconds: f64,
}

impl Pace {
    pub(super) fn new(profile: &Profile, chunk_bytes: usize) -> Self {
        let longest_seconds = profile.worst_cost(Action::Write).seconds(chunk_bytes as f64);
        let memory_seconds = MEMORY_SECONDS_MIN.max(MEMORY_OPERATIONS * longest_seconds);
        Self {
            started: Tick::ZERO,
            backlog_seconds: 0.0,
            operations: 0,
            head: 0,
            measured_seconds: memory_seconds / 4.0,
            estimated_seconds: memory_seconds / 4.0,
            memory_seconds,
        }
    }

    /// Forgets the drift, because the device has a new profile. Operations in flight still count.
    pub(super) fn restart(&mut self, profile: &Profile, chunk_bytes: usize) {
        let Self { started, backlog_seconds, operations, head, .. } = *self;
        *self =
            Self { started, backlog_seconds, operations, head, ..Self::new(profile, chunk_bytes) };
    }

    /// How many times as long as its profile says the device has been taking.
    pub fn drift(&self) -> f64 {
        self.measured_seconds / self.estimated_seconds
    }

    /// Counts an operation that has been submitted.
    pub(super) fn begin(
        &mut self,
        profile: &Profile,
        action: Action,
        offset: u64,
        bytes: usize,
        now: Tick,
    ) -> Estimate {
        let mut cost = profile.cost_at(action, offset);
        if action == Action::Flush {
            cost.overhead_seconds = profile.flush_ns as f64 / 1e9;
        } else {
            let skipped = offset.wrapping_sub(self.head);
            self.head = offset + bytes as u64;
            if skipped < STREAMING_BYTES && self.operations > 0 {
                cost.overhead_seconds = 0.0;
            }
        }
        if self.operations == 0 {
            (self.started, self.backlog_seconds) = (now, 0.0);
        }
        self.operations += 1;
        self.backlog_seconds += cost.seconds(bytes as f64);
        Estimate(cost.seconds(bytes as f64))
    }

    /// Counts an operation that has finished. One stall can move the drift only a little.
    pub(super) fn end(&mut self, Estimate(estimate): Estimate, now: Tick) -> Timing {
        let took = now.since(std::mem::replace(&mut self.started, now)).as_secs_f64();
        let excess_seconds = took - 1.25 * estimate * self.drift();
        self.operations -= 1;
        self.backlog_seconds = (self.backlog_seconds - estimate).max(0.0);
        let kept = 1.0 - (estimate / self.memory_seconds).min(0.5);
        self.measured_seconds = self.measured_seconds * kept + took.min(self.memory_seconds / 20.0);
        self.estimated_seconds = self.estimated_seconds * kept + estimate;
        Timing { took: Duration::from_secs_f64(took), excess_seconds }
    }

    fn backlog(&self) -> Duration {
        Duration::from_secs_f64(self.backlog_seconds * self.drift())
    }

    /// When an operation that is submitted now would get the device.
    pub fn free_at(&self, now: Tick) -> Tick {
        if self.operations == 0 { now } else { now.max(self.started + self.backlog()) }
    }

    /// When every operation in flight should have finished, or `Tick::NEVER` if there is none.
    pub(super) fn due(&self) -> Tick {
        if self.operations == 0 { Tick::NEVER } else { self.started + self.backlog() }
    }

    /// When the device can be given more work, or `Tick::NEVER` if an operation has to finish first.
    pub fn room_at(&self) -> Tick {
        match self.operations {
            0 => Tick::ZERO,
            1 => self.started + self.backlog().saturating_sub(LOOKAHEAD),
            _ if self.backlog() < LOOKAHEAD => Tick::ZERO,
            _ => Tick::NEVER,
        }
    }

    /// The longest that an operation at `offset` should take.
    pub(super) fn worst(
        &self,
        profile: &Profile,
        action: Action,
        offset: u64,
        bytes: usize,
    ) -> Duration {
        let transfer_seconds = bytes as f64 / profile.cost_at(action, offset).rate;
        Duration::from_secs_f64(transfer_seconds * self.drift().max(1.0))
            + Duration::from_nanos(profile.overhead_ns_max)
    }

    #[cfg(any(test, feature = "simulation"))]
    pub(super) fn operations(&self) -> usize {
        self.operations
    }
}
