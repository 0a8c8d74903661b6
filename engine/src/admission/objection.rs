//! Says why a reservation does not fit, with the numbers, and what would.

use std::time::Duration;

use bytesize::ByteSize;

use super::{Booking, Resources, booking::greatest};
use crate::{Format, ingest::StreamOptions};

/// If elements of this size would be admitted, a refusal says to declare the sizes.
const USUAL_BYTES: usize = 8032;

/// Three figures, rounded down, so that a rate which is said to fit does.
pub fn shown_rate(rate: u64) -> String {
    let (unit, name) = [(1_000_000_000, "GB/s"), (1_000_000, "MB/s"), (1000, "kB/s")]
        .into_iter()
        .find(|&(unit, _)| rate >= unit)
        .unwrap_or((1, "B/s"));
    let step = 10u64.pow(rate.max(1).ilog10().saturating_sub(2));
    format!("{} {name}", (rate / step * step) as f64 / unit as f64)
}

/// Rounded down, in the largest unit of which there are at least two.
pub(super) fn shown_time(time: Duration) -> String {
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "min"), (1000, "s")];
    let (unit, name) =
        units.into_iter().find(|&(unit, _)| time.as_millis() >= 2 * unit).unwrap_or((1, "ms"));
    format!("{} {name}", (time.as_millis() * 10 / unit) as f64 / 10.0)
}

impl Resources {
    fn with(&self, others: &[&StreamOptions], new: &StreamOptions) -> Booking {
        Booking::new(self, &[others, &[new]].concat())
    }

    /// The most that `new` could reserve of whichever rate `set` sets, as far as time goes.
    fn rate_max(
        &self,
        others: &[&StreamOptions],
        new: &StreamOptions,
        set: fn(&mut StreamOptions, u64),
    ) -> u64 {
        let fits = |kilobytes: u64| {
            let mut trial = new.clone();
            set(&mut trial, kilobytes * 1000);
            self.with(others, &trial).load <= 1.0
        };
        greatest(StreamOptions::RATE_MAX / 1000, fits) * 1000
    }

    /// What one more stream could reserve beside `admitted`, and leave them the failures that they insist on.
    pub(super) fn unreserved_rate(&self, admitted: &[&StreamOptions]) -> u64 {
        let new = StreamOptions::new("", Format::Raw);
        let most =
            |pool: &Self| pool.rate_max(admitted, &new, |trial, rate| trial.rate = Some(rate));
        let failures = self.failures_to_survive(admitted.iter().copied());
        most(self).min(failures.map_or(u64::MAX, |(count, _)| most(&self.without_fastest(count))))
    }

    /// The most devices whose loss one of the streams must survive, and its name.
    fn failures_to_survive<'a>(
        &self,
        streams: impl Iterator<Item = &'a StreamOptions>,
    ) -> Option<(usize, &'a str)> {
        let careful = streams.filter(|stream| stream.survives_failures);
        careful.map(|stream| (self.parity_of(stream.parity), stream.name.as_str())).max()
    }

    /// Why `new` cannot be admitted beside `others`, which have been, if it cannot.
    pub fn objection(&self, others: &[&StreamOptions], new: &StreamOptions) -> Option<String> {
        let why = self.shortage(others, new)?;
        let declared = |stream: &StreamOptions| StreamOptions {
            element_bytes: stream.element_bytes.clone().or(Some(USUAL_BYTES..=USUAL_BYTES)),
            ..stream.clone()
        };
        let others: Vec<_> = others.iter().copied().map(declared).collect();
        Some(match self.shortage(&Vec::from_iter(&others), &declared(new)) {
            Some(_) => why,
            None => format!("{why}. It may be enough to give each stream its `element_size`"),
        })
    }

    fn shortage(&self, others: &[&StreamOptions], new: &StreamOptions) -> Option<String> {
        if self.disks.is_empty() {
            return Some(format!(
                "{} cannot be admitted, because no device can be written",
                new.name
            ));
        }
        if let Some(parity) = new.parity.filter(|&parity| usize::from(parity) >= self.disks.len()) {
            return Some(format!(
                "{} needs more than {parity} devices for its parity, and {} can be written; lower it or add a device",
                new.name,
                self.disks.len()
            ));
        }
        let booking = self.with(others, new);
        // The stricter test goes first, so that the rate which a refusal offers would be admitted.
        self.would_not_survive(others, new)
            .or_else(|| self.lacks_time(&booking, others, new))
            .or_else(|| Self::flushes_too_soon(&booking, others, new))
            .or_else(|| self.lacks_space(&booking, others, new))
            .or_else(|| self.lacks_memory(&booking, new))
    }

    fn lacks_time(
        &self,
        booking: &Booking,
        others: &[&StreamOptions],
        new: &StreamOptions,
    ) -> Option<String> {
        let slowest = self
            .disks
            .iter()
            .min_by_key(|disk| disk.profile.slowest_write_rate())
            .filter(|_| booking.load > 1.0)?;
        let write_max = self.rate_max(others, new, |trial, rate| {
            (trial.rate, trial.read_rate) = (Some(rate), None)
        });
        let (key, wanted, most) =
            match new.rate.filter(|&rate| rate > write_max || new.read_rate.is_none()) {
                Some(rate) => ("rate", rate, write_max),
                None => (
                    "read_rate",
                    new.read_rate?,
                    self.rate_max(others, new, |trial, rate| trial.read_rate = Some(rate)),
                ),
            };
        let [wanted, most, zone] =
            [wanted, most, slowest.profile.slowest_write_rate()].map(shown_rate);
        Some(format!(
            "{} needs {wanted}, but the pool has {most} unreserved (the slowest zone of {} writes {zone}); lower its {key} or add a device",
            new.name, slowest.path,
        ))
    }

    fn would_not_survive(&self, others: &[&StreamOptions], new: &StreamOptions) -> Option<String> {
        let (failures, name) = self.failures_to_survive(others.iter().copied().chain([new]))?;
        if new.survives_failures && self.parity_of(new.parity) == 0 {
            return Some(format!(
                "{} cannot survive a failure without parity; give it some, or add a device",
                new.name
            ));
        }
        let fewer = self.without_fastest(failures);
        let why = fewer.lacks_time(&fewer.with(others, new), others, new)?;
        Some(format!("{name} must survive the loss of {failures} of the devices, and then {why}"))
    }

    fn flushes_too_soon(
        booking: &Booking,
        others: &[&StreamOptions],
        new: &StreamOptions,
    ) -> Option<String> {
        let reserved = others.iter().copied().chain([new]).filter(|stream| stream.rate.is_some());
        let (given, name) =
            reserved.filter_map(|stream| Some((stream.flush_after?, &stream.name))).min()?;
        (given < booking.flush_after_min).then(|| {
            let [given, deadline, least] = [given, booking.deadline, booking.flush_after_min.mul_f64(1.06)].map(shown_time);
            format!("with {}, a chunk may take {deadline} to be written, so {name} cannot keep a flush_after of {given}; raise it to {least}, or use smaller chunks", new.name)
        })
    }

    fn lacks_space(
        &self,
        booking: &Booking,
        others: &[&StreamOptions],
        new: &StreamOptions,
    ) -> Option<String> {
        let fits =
            |booking: &Booking| booking.retained_slots <= booking.retainable_slots(self.held_slots);
        if fits(booking) {
            return None;
        }
        let size = |slots: u64| ByteSize(slots.saturating_mul(self.chunk_bytes as u64));
        let own = u64::from(booking.grants.last()?.retained_slots);
        let left =
            booking.retainable_slots(self.held_slots).saturating_sub(booking.retained_slots - own);
        let Some(retention) = new.retention else {
            return Some(format!(
                "{} would make the fastest devices wrap before other streams' retention is up; lower its rate",
                new.name
            ));
        };
        let with_millis = |millis| {
            fits(&self.with(
                others,
                &StreamOptions { retention: Some(Duration::from_millis(millis)), ..new.clone() },
            ))
        };
        let most =
            shown_time(Duration::from_millis(greatest(retention.as_millis() as u64, with_millis)));
        Some(format!(
            "{} needs {} to retain {}, but the pool has {} that is neither reserved nor held, which is {most}; lower its retention or add a device",
            new.name,
            size(own),
            shown_time(retention),
            size(left),
        ))
    }

    fn lacks_memory(&self, booking: &Booking, new: &StreamOptions) -> Option<String> {
        // A stream that reserves nothing is in no later booking, so its parity adds nothing to the others' needs.
        let (has, needs) = (self.buffers.filter(|_| new.reserves())?, booking.buffers());
        (needs.capture > has.capture || needs.reading + self.reading_spare() > has.reading).then(|| {
            let size = |chunks: usize| ByteSize(chunks as u64 * self.chunk_bytes as u64);
            let advice = self.memory_advice((needs.total() + self.reading_spare()).max(has.total() + 1));
            format!(
                "with {}, reservations need {} of buffers to ride out a stall of {} and {} for reads, but there are {} and {}; {advice}",
                new.name,
                size(needs.capture),
                shown_time(booking.stall),
                size(needs.reading + self.reading_spare()),
                size(has.capture),
                size(has.reading),
            )
        })
    }
}
