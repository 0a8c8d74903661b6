//! A coarse picture of each device's ring, for drawing.

use serde::Serialize;

use super::Store;
use crate::{
    catalog::Guard,
    layout::{Slot, SlotIndex},
};

const CELLS_MAX: u32 = 360;
/// Of a cell's slots this many are looked at, so that a large pool costs the reactor no more.
const SAMPLES_MAX: u32 = 16;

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

impl Store {
    pub fn pictures(&self) -> Vec<RingPicture> {
        let ring = self.catalog.ring();
        let picture = |drive: &super::Drive| {
            let (device, slots) = (drive.superblock.device, u64::from(drive.superblock.map.slots));
            let count = slots.min(CELLS_MAX.into());
            let state = |index: u64| match &ring
                [ring.id(Slot { device, index: SlotIndex(index as u32) })]
            {
                record if record.extent.is_empty() => Cell::Free,
                record if record.guard == Guard::Held => Cell::Held,
                record if record.guard == Guard::Retained => Cell::Retained,
                _ => Cell::Used,
            };
            let cell = |at: u64| {
                let own = (at * slots / count..(at + 1) * slots / count)
                    .step_by(slots.div_ceil(count * u64::from(SAMPLES_MAX)) as usize);
                own.map(state).fold(Cell::Free, Cell::max)
            };
            let head = ring.victims(drive.member()).next().filter(|_| drive.takes_chunks());
            RingPicture {
                path: drive.path.to_string(),
                cells: (0..count).map(cell).collect(),
                head: head.map(|id| (u64::from(ring.slot(id).index.0) * count / slots) as u32),
            }
        };
        self.drives.iter().filter(|drive| !drive.is_gone()).map(picture).collect()
    }
}
