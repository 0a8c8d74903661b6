//! Releases holds whose lifetimes have ended.
//!
//! Invariant: no hold expires before `next`, so a poll needs only one comparison.

use std::time::Duration;

use crate::{
    catalog::Catalog,
    notice::{Notice, Notices},
    store::{Effects, Urgency},
    time::{Now, Tick, Timestamp},
};

/// The machine's clock can be stepped, so a distant expiry is looked at again this often.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);

pub(in crate::store) struct HoldExpiry {
    next: Timestamp,
    notices: Notices,
}

impl HoldExpiry {
    pub fn new(notices: Notices) -> Self {
        Self { next: Timestamp::MIN, notices }
    }

    /// Hears that a hold has been made or renewed.
    pub(super) fn expect(&mut self, expires: Timestamp) {
        self.next = self.next.min(expires);
    }

    /// Returns whether it has had to look at the holds.
    pub fn release_expired(
        &mut self,
        catalog: &mut Catalog,
        effects: &mut Effects,
        now: Timestamp,
    ) -> bool {
        if now < self.next {
            return false;
        }
        while let Some((_, name)) = catalog.holds().next_expiry().filter(|&(at, _)| at <= now) {
            let hold = name.clone();
            catalog.release_hold(&hold);
            effects.want_checkpoint(Urgency::BothCopies);
            self.notices.post(Notice::HoldExpired { hold });
        }
        self.next = catalog.holds().next_expiry().map_or(Timestamp::MAX, |(at, _)| at);
        true
    }

    /// When the reactor should wake to look again.
    pub fn due(&self, now: Now) -> Tick {
        let left =
            |at: Timestamp| Duration::from_nanos(at.0.saturating_sub(now.utc.0).max(0) as u64);
        self.next.known().map_or(Tick::NEVER, |at| now.tick + left(at).min(CHECK_INTERVAL))
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, catalog: &Catalog) {
        let first = catalog.holds().next_expiry();
        assert!(first.is_none_or(|(at, _)| self.next <= at), "a hold would outlive its lifetime");
    }
}
