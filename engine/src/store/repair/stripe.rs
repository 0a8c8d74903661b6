//! A stripe as rebuild and scrub see it: its chunks, and which of them can be relied on.

use crate::{layout::DeviceId, query::Place};

/// One chunk of a stripe.
#[derive(Clone, Copy)]
pub(crate) struct StripeChunk {
    pub place: Place,
    pub device: DeviceId,
    /// Whether it only stands in for data that start-up found on no device.
    pub is_absent: bool,
    /// Whether its device is online.
    pub is_present: bool,
    /// Whether its device is being removed.
    pub is_leaving: bool,
    /// Whether a read of it may work.
    pub is_readable: bool,
    /// Whether it is undamaged, on a device that is online and is staying.
    pub is_safe: bool,
}

/// A stripe, or a run of chunks that have no parity.
#[derive(Clone)]
pub(crate) struct Stripe {
    /// The data in the stream's order, and then the parity by row.
    pub chunks: Vec<StripeChunk>,
    /// The parity chunks that it should have, given the devices that can be written.
    pub parity: usize,
    /// The most data chunks that a new stripe may have, given the same.
    pub width: usize,
    pub is_held: bool,
    /// Whether elements are lost in or near it while a device is away. Its parity must then stay as it is,
    /// because it may give them back when that device returns.
    pub is_waiting: bool,
}

impl Stripe {
    pub fn data(&self) -> impl Iterator<Item = &StripeChunk> {
        self.chunks.iter().filter(|chunk| chunk.place.extent.row().is_none())
    }

    /// How many data chunks its parity was made from. Zero if it has no parity.
    pub fn coded_width(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.place.extent.width.into()).max().unwrap_or(0)
    }

    /// Whether it has a readable chunk on a device that is being removed.
    pub fn is_leaving(&self) -> bool {
        self.chunks.iter().any(|chunk| chunk.is_leaving && chunk.is_readable)
    }

    /// Whether its safe chunks are enough to give all of its data.
    pub fn is_recoverable(&self) -> bool {
        let (width, safe) = (self.coded_width(), self.chunks.iter().filter(|chunk| chunk.is_safe));
        let has_all_data = self.data().all(|chunk| chunk.is_safe) && self.data().count() >= width;
        has_all_data || (width > 0 && safe.count() >= width)
    }

    /// Whether it has all of its parity, and every chunk is safe on a device of its own.
    pub fn is_sound(&self) -> bool {
        let data = self.data().count();
        let is_apart = |(at, chunk): (usize, &StripeChunk)| {
            self.chunks[..at].iter().all(|other| other.device != chunk.device)
        };
        let is_protected = || {
            self.chunks.len() >= data + self.parity
                && self.coded_width() == data
                && self.chunks.iter().enumerate().all(is_apart)
        };
        self.chunks.iter().all(|chunk| chunk.is_safe) && (self.parity == 0 || is_protected())
    }
}
