//! Remembers how close a stream's reserved writes have come to their deadlines.

use crate::time::Tick;

const BUCKET_NANOS: u64 = 30_000_000_000;

#[derive(Clone, Copy)]
struct Bucket {
    /// The time, in units of `BUCKET_NANOS`.
    number: u64,
    least_seconds: f64,
}

/// The least time that any write had left, over the last 30 to 60 seconds.
#[derive(Default)]
pub(super) struct Slack([Option<Bucket>; 2]);

impl Slack {
    /// Counts a write that has finished. A write on spare time has no deadline, and does not count.
    pub fn note(&mut self, deadline: Tick, now: Tick) {
        if deadline == Tick::NEVER {
            return;
        }
        let (number, seconds) =
            (now.0 / BUCKET_NANOS, (deadline.0 as i64 - now.0 as i64) as f64 / 1e9);
        let bucket = &mut self.0[number as usize % 2];
        let current = bucket.filter(|bucket| bucket.number == number);
        let least_seconds = current.map_or(seconds, |bucket| bucket.least_seconds.min(seconds));
        *bucket = Some(Bucket { number, least_seconds });
    }

    /// Negative if a write was late.
    pub fn least_seconds(&self, now: Tick) -> Option<f64> {
        let buckets = self.0.iter().flatten();
        let recent = buckets.filter(|bucket| bucket.number + 1 >= now.0 / BUCKET_NANOS);
        recent.map(|bucket| bucket.least_seconds).reduce(f64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_write_shows_for_at_least_half_a_minute_and_is_forgotten_after_a_minute() {
        let (mut slack, second) = (Slack::default(), |seconds: u64| Tick(seconds * 1_000_000_000));
        slack.note(Tick::NEVER, second(1));
        assert_eq!(slack.least_seconds(second(1)), None);
        slack.note(second(27), second(29));
        slack.note(second(36), second(31));
        assert_eq!(slack.least_seconds(second(59)), Some(-2.0));
        assert_eq!(slack.least_seconds(second(60)), Some(5.0));
        assert_eq!(slack.least_seconds(second(90)), None);
    }
}
