//! A coarse picture of a device's ring, for the live page.

use serde::Serialize;

use crate::{
    catalog::{Catalog, Guard},
    layout::{Slot, SlotIndex},
    store::devices::Drive,
};

const CELLS_MAX: u64 = 360;
/// Only this many of a cell's slots are looked at, so that a large pool costs the reactor no more.
const SAMPLES_MAX: u64 = 16;

/// A cell shows the last of these that any of its sampled slots is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Cell {
    Free,
    Used,
    Retained,
    Held,
}

/// One device's slots, in order, in equal cells. No stable interface.
#[derive(Clone, Debug, Serialize)]
pub struct RingPicture {
    path: String,
    cells: Vec<Cell>,
    /// The cell that is written next.
    head: Option<u32>,
}

impl RingPicture {
    pub(super) fn of(drive: &Drive, catalog: &Catalog) -> Self {
        let (ring, device) = (catalog.ring(), drive.id());
        let slots = u64::from(drive.superblock().map.slots);
        let cells = slots.min(CELLS_MAX);
        let state =
            |index: u64| match &ring[ring.id(Slot { device, index: SlotIndex(index as u32) })] {
                record if record.extent.is_empty() => Cell::Free,
                record if record.guard == Guard::Held => Cell::Held,
                record if record.guard == Guard::Retained => Cell::Retained,
                _ => Cell::Used,
            };
        let cell = |at: u64| {
            let own = at * slots / cells..(at + 1) * slots / cells;
            let sampled = own.step_by(slots.div_ceil(cells * SAMPLES_MAX) as usize);
            sampled.map(state).fold(Cell::Free, Cell::max)
        };
        let head = ring.victims(device).next().filter(|_| drive.takes_chunks());
        Self {
            path: drive.path().to_string(),
            cells: (0..cells).map(cell).collect(),
            head: head.map(|slot| (u64::from(ring.slot(slot).index.0) * cells / slots) as u32),
        }
    }
}
