//! Lends a whole device to the profiler, for one short turn at a time.

use std::ops::Range;

use crossbeam::channel::Sender;

use crate::{
    catalog::Catalog,
    device::Device,
    layout::{Slot, SlotIndex, Superblock},
    store::Reply,
};

/// A profiler that waits for a turn.
pub(super) struct Borrower {
    /// The part of the device in which it would like to write, and how much.
    pub near: Range<u64>,
    pub bytes: u64,
    pub reply: Reply<Lent>,
}

/// A device that the profiler has for one turn.
pub(crate) struct Lent {
    pub device: Device,
    /// Bytes of free slots, which the profiler may overwrite.
    pub free: Option<Range<u64>>,
    /// The device goes back through this channel.
    pub home: Sender<Device>,
}

/// The first stretch of free slots within `near`, cut to at most `bytes`.
pub(super) fn free_stretch(
    catalog: &Catalog,
    Superblock { map, device, .. }: &Superblock,
    near: Range<u64>,
    bytes: u64,
) -> Option<Range<u64>> {
    let (ring, chunk_bytes) = (catalog.ring(), u64::from(map.chunk_bytes));
    let is_free = |&index: &SlotIndex| ring[ring.id(Slot { device: *device, index })].is_free();
    let overlapping = near.start.saturating_sub(chunk_bytes - 1)..near.end + chunk_bytes - 1;
    let stretches = map.upward(overlapping).filter_map(|mut slots| {
        let first = map.place(slots.find(is_free)?)?;
        let start = first.start.max(near.start);
        let wanted = (start + bytes).saturating_sub(first.end).div_ceil(chunk_bytes);
        let more = slots.take(wanted as usize).take_while(is_free).count() as u64;
        Some(start..(first.end + more * chunk_bytes).min(start + bytes))
    });
    stretches
        .filter(|free| !free.is_empty() && ring.free_slots(*device) > 0)
        .min_by_key(|free| free.start)
}
