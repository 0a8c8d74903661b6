//! Polices a reservation: says from when each operation is within it.

use std::time::Duration;

use crate::time::Tick;

/// How much more disk time than planned a stream may take, so that rounding never leaves it behind.
const TOLERANCE: f64 = 1.0002;

/// A virtual clock. Each reserved operation moves it on by the time that its reservation would
/// take to earn it, and the next is within the reservation once real time has caught up.
///
/// It counts disk time and not payload. So a flood of tiny operations is over the reservation, and a mix
/// of full and nearly empty chunks is charged no more than their average.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Meter {
    /// The reservation's time that an operation's overhead stands for, and each of its bytes.
    pub seconds_each: f64,
    pub seconds_per_byte: f64,
    /// How far ahead of real time one large element may put the clock without holding up those after it.
    pub lead: Duration,
    pub clock: Tick,
}

impl Meter {
    pub fn eligible(&self, arrived: Tick) -> Tick {
        Tick(self.clock.0.saturating_sub(self.lead.as_nanos() as u64)).max(arrived)
    }

    /// Charges an operation that transfers `bytes`.
    pub fn charge(&mut self, arrived: Tick, bytes: usize) {
        let seconds = (self.seconds_each + self.seconds_per_byte * bytes as f64) / TOLERANCE;
        self.clock = self.clock.max(arrived) + Duration::from_secs_f64(seconds);
    }
}
