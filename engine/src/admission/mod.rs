//! Decides which reservations a pool can keep. Pure functions, derived in `docs/admission.md`.

mod booking;
mod buffers;
mod meter;
mod objection;
mod plan;
mod sharing;
mod train;

use std::time::Duration;

pub(crate) use booking::{Booking, Grant, journal_share};
pub(crate) use buffers::{BUFFERS_MAX, Buffers, index_buffers, source_buffers};
pub(crate) use meter::Meter;
pub use objection::shown_rate;
pub use plan::{DevicePlan, Plan, StreamPlan};

use crate::layout::{Profile, Superblock};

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
    /// The largest element that the journal takes.
    pub append_bytes_max: usize,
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
            append_bytes_max: like.journal_sizes().element_bytes_max,
            flush_bytes_max: like.journal_sizes().flush_bytes_max,
            journal_chunks: like.journal_chunks(),
            has_journal_devices: false,
            buffers: None,
        }
    }
}
