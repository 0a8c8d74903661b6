//! Decides which reservations a pool can keep. Pure functions, derived in `docs/admission.md`.

mod booking;
mod meter;
mod objection;
mod plan;
mod sharing;

use std::time::Duration;

pub(crate) use booking::{Booking, Grant, index_buffers, journal_share};
pub(crate) use meter::Meter;
pub use objection::shown_rate;
pub use plan::{DevicePlan, Plan, StreamPlan};

use crate::{
    ingest::StreamOptions,
    layout::{Profile, Superblock},
};

/// A device is given its next operation when it has about this much work left, so that it never idles.
pub(crate) const LOOKAHEAD: Duration = Duration::from_millis(20);

/// A device whose work is overdue by this, and by its profile's worst stall, is passed over.
pub(crate) const OVERDUE: Duration = Duration::from_millis(500);

/// A device that can be written, as admission sees it.
#[derive(Clone)]
pub(crate) struct Disk {
    pub path: String,
    pub slots: u32,
    pub profile: Profile,
}

impl Disk {
    pub fn of(path: &str, superblock: &Superblock) -> Self {
        let Superblock { map, profile, .. } = superblock;
        Self { path: path.into(), slots: map.usable(profile), profile: profile.clone() }
    }
}

/// What there is to share out.
#[derive(Clone)]
pub(crate) struct Resources {
    pub disks: Vec<Disk>,
    pub chunk_bytes: usize,
    /// What a stream gets unless it asks for something else.
    pub parity: u8,
    pub held_slots: u32,
    /// The most that a flush puts in the journal, and whether every copy of that has a device to itself.
    pub flush_bytes_max: usize,
    pub has_journal_devices: bool,
    /// The most data chunks that a checkpoint of the journal writes.
    pub journal_chunks: u32,
    /// `None` if there will be as many as are needed.
    pub buffers: Option<Buffers>,
}

impl Resources {
    /// With nothing held, and the journal among the chunks.
    pub fn new(like: &Superblock, disks: Vec<Disk>) -> Self {
        Self {
            disks,
            chunk_bytes: like.chunk_bytes(),
            parity: like.parity,
            held_slots: 0,
            flush_bytes_max: like.journal_sizes().flush_bytes_max,
            journal_chunks: like.journal_chunks(),
            has_journal_devices: false,
            buffers: None,
        }
    }

    /// The read buffers that no reservation may take: enough to make a stripe's parity afresh.
    pub fn reading_spare(&self) -> usize {
        usize::from(self.parity).max(1) + 1
    }

    /// Divides `chunks`. What the reservations do not need goes a quarter to readers.
    pub fn divide(&self, chunks: usize, reserved: Buffers) -> Buffers {
        let reading = reserved.reading
            + (chunks.saturating_sub(reserved.total()) / 4).max(self.reading_spare());
        Buffers { capture: chunks.saturating_sub(reading), reading: reading.min(chunks) }
    }

    /// How many of these streams run on spare time, counting one with an index twice.
    pub fn unreserved(streams: &[StreamOptions]) -> usize {
        let spare = streams.iter().filter(|stream| !stream.reserves());
        spare.map(|stream| if stream.index.is_empty() { 1 } else { 2 }).sum()
    }

    /// The fewest buffers with which the pool runs, given its reservations and its other streams.
    pub fn least_buffers(&self, reserved: Buffers, unreserved_streams: usize) -> usize {
        // A listener is promised three and its parity, and readers take a quarter.
        let each = (4 * (3 + usize::from(self.parity))).div_ceil(3);
        (reserved.total() + each * unreserved_streams).max(each + 2) + self.reading_spare()
    }
}

/// Counts of chunk buffers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Buffers {
    pub capture: usize,
    pub reading: usize,
}

impl Buffers {
    pub fn total(self) -> usize {
        self.capture + self.reading
    }
}
