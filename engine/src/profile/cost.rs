//! The one cost formula: `overhead + bytes / bandwidth(position, direction)`.

use std::ops::RangeInclusive;

use crate::{
    device::Action,
    layout::{Profile, Zone},
};

/// The chunk sizes that are picked when none is given. A small device may get less.
const CHUNK_BYTES: RangeInclusive<u64> = 4 << 20..=128 << 20;
const CHUNK_BYTES_MIN: u64 = 64 << 10;
/// The slots that a device is to have, and before it is given more than the least efficient chunk.
const SLOTS_WANTED: [u64; 2] = [32, 256];
/// A chunk's transfer should take at least this many times its worst overhead.
const TRANSFER_TO_OVERHEAD: f64 = 16.0;
/// A device with less overhead than this hides it by queueing, and a chunk need only last as long.
const SEEK_SECONDS_MIN: f64 = 0.001;

/// A busy machine delays any operation by about this much now and then.
const SLOW_SECONDS_MIN: f64 = 0.02;

/// What operations of one direction cost at one place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cost {
    pub overhead_seconds: f64,
    pub rate: f64,
}

impl Cost {
    pub fn seconds(self, bytes: f64) -> f64 {
        self.overhead_seconds + bytes / self.rate
    }
}

impl Profile {
    /// Stands in for a device's profile where only its size matters.
    pub(crate) fn unmeasured(device_bytes: u64) -> Self {
        Self {
            device_bytes,
            used_bytes: device_bytes,
            zones: vec![Zone { offset: 0, write_rate: 1, read_rate: 1 }],
            overhead_ns: 0,
            overhead_ns_max: 0,
            flush_ns: 0,
            sustained_write_rate: u64::MAX,
            sustained_ns: 0,
            mixed_permille: 1000,
            stall_ns_max: 0,
            stalled_ppm: 0,
            scanned: false,
            slow: Vec::new(),
        }
    }

    /// The least rate measured over `offsets`, counting the zones on either side.
    fn slowest(&self, action: Action, offsets: RangeInclusive<u64>) -> u64 {
        let first =
            self.zones.partition_point(|zone| zone.offset <= *offsets.start()).saturating_sub(1);
        let last = self
            .zones
            .partition_point(|zone| zone.offset < *offsets.end())
            .clamp(first, self.zones.len() - 1);
        let rate = |zone: &Zone| match action {
            Action::Read => zone.read_rate,
            Action::Write | Action::Flush => zone.write_rate.min(self.sustained_write_rate),
        };
        self.zones[first..=last].iter().map(rate).min().expect("a profile has a zone")
    }

    /// Bytes a second of writes in the slowest zone that is in use, or once the cache is spent.
    pub fn slowest_write_rate(&self) -> u64 {
        self.slowest(Action::Write, 0..=self.used_bytes)
    }

    /// What an operation at `offset` is likely to cost, coming from elsewhere on the device.
    pub(crate) fn cost_at(&self, action: Action, offset: u64) -> Cost {
        Cost {
            overhead_seconds: self.overhead_ns as f64 / 1e9,
            rate: self.slowest(action, offset..=offset) as f64,
        }
    }

    /// Whether a read that took this long was held up by more than its positioning.
    pub(crate) fn is_slow(&self, offset: u64, bytes: u64, seconds: f64) -> bool {
        let transfer = bytes as f64 / self.cost_at(Action::Read, offset).rate;
        seconds > 2.0 * transfer + (1.5 * self.overhead_ns_max as f64 / 1e9).max(SLOW_SECONDS_MIN)
    }

    /// The most that it can cost anywhere that is in use, with reads and writes mixed.
    pub(crate) fn worst_cost(&self, action: Action) -> Cost {
        let rate = self.slowest(action, 0..=self.used_bytes) as f64
            * f64::from(self.mixed_permille)
            / 1000.0;
        Cost { overhead_seconds: self.overhead_ns_max as f64 / 1e9, rate }
    }
}

/// The least power of two at which positioning wastes little of any device's time.
pub(crate) fn chunk_bytes_for<'a>(profiles: impl Iterator<Item = &'a Profile> + Clone) -> u64 {
    let efficient = profiles.clone().map(|profile| {
        let Cost { overhead_seconds, rate } = profile.worst_cost(Action::Write);
        let seeks = profile.overhead_ns as f64 / 1e9 >= SEEK_SECONDS_MIN;
        (rate * if seeks { TRANSFER_TO_OVERHEAD * overhead_seconds } else { SEEK_SECONDS_MIN })
            as u64
    });
    let efficient = efficient
        .max()
        .unwrap_or(0)
        .clamp(*CHUNK_BYTES.start(), *CHUNK_BYTES.end())
        .next_power_of_two();
    let smallest = profiles.map(|profile| profile.device_bytes).min().unwrap_or(0);
    let [small, large] = SLOTS_WANTED.map(|slots| smallest / slots);
    let most = small.min(*CHUNK_BYTES.start()).max(large).max(CHUNK_BYTES_MIN);
    efficient.min(1 << most.ilog2())
}
