//! Notices when a device stalls or hangs, and says when to try a failed device again.
//!
//! A device *stalls* when its operations are overdue. Capture then goes round it. It has *hung* when the
//! stall has lasted for [`HANG`], and is then treated as failed.

use std::time::Duration;

use crate::{device::HANG, time::Tick};

/// The pause before a failed device is probed doubles with each failure, between these bounds.
const RETRY_MIN: Duration = Duration::from_secs(2);
const RETRY_MAX: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Watchdog {
    stalled_since: Option<Tick>,
    /// Whether the stall holds up a checkpoint that capture needs. The device then counts as hung at once.
    blocks_capture: bool,
    /// Zero for a device that is never probed: it was unfit when the pool opened, or has been condemned.
    failures: u32,
    retry_at: Tick,
}

impl Watchdog {
    pub fn is_stalled(&self) -> bool {
        self.stalled_since.is_some()
    }

    pub fn blocks_capture(&self) -> bool {
        self.blocks_capture
    }

    /// Returns whether a stall has begun or ended.
    pub fn set_stalled(&mut self, is_stalled: bool, now: Tick) -> bool {
        let has_changed = is_stalled != self.is_stalled();
        if has_changed {
            (self.stalled_since, self.blocks_capture) = (is_stalled.then_some(now), false);
        }
        has_changed
    }

    /// When the present stall, if there is one, counts as a hang.
    pub fn hangs_at(&self) -> Option<Tick> {
        self.stalled_since.map(|since| if self.blocks_capture { since } else { since + HANG })
    }

    /// Makes the present stall, if there is one, count as a hang now.
    pub fn lose_patience(&mut self) {
        self.blocks_capture = self.is_stalled();
    }

    /// Times the present stall, if there is one, from now.
    pub fn forgive(&mut self, now: Tick) {
        (self.stalled_since, self.blocks_capture) = (self.stalled_since.and(Some(now)), false);
    }

    pub fn count_failure(&mut self, now: Tick) {
        self.failures += 1;
        self.stalled_since = None;
        self.postpone_retry(now);
    }

    pub fn postpone_retry(&mut self, now: Tick) {
        let doublings = self.failures.clamp(1, 16) - 1;
        self.retry_at = now + RETRY_MAX.min(RETRY_MIN * (1 << doublings));
    }

    pub fn never_retry(&mut self) {
        self.failures = 0;
    }

    /// When a failed device should be probed.
    pub fn retry_at(&self) -> Tick {
        if self.failures > 0 { self.retry_at } else { Tick::NEVER }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second(seconds: u64) -> Tick {
        Tick::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn a_stall_becomes_a_hang_after_ten_seconds_or_at_once_if_capture_needs_the_device() {
        let mut watchdog = Watchdog::default();
        watchdog.lose_patience();
        assert_eq!(watchdog.hangs_at(), None);
        assert!(watchdog.set_stalled(true, second(5)));
        assert!(!watchdog.set_stalled(true, second(6)));
        assert_eq!(watchdog.hangs_at(), Some(second(15)));
        watchdog.lose_patience();
        assert_eq!(watchdog.hangs_at(), Some(second(5)));
        watchdog.forgive(second(7));
        assert_eq!(watchdog.hangs_at(), Some(second(17)));
    }

    #[test]
    fn the_pause_before_a_probe_doubles_from_two_seconds_to_ten_minutes() {
        let mut watchdog = Watchdog::default();
        assert_eq!(watchdog.retry_at(), Tick::NEVER);
        for pause in [2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600] {
            watchdog.count_failure(second(100));
            assert_eq!(watchdog.retry_at(), second(100 + pause));
        }
        watchdog.never_retry();
        assert_eq!(watchdog.retry_at(), Tick::NEVER);
    }
}
