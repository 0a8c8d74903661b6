//! Keeps holds from taking all of any one device, which reservations and stripes count on.
//!
//! Two streams that take turns can each lie on a device of its own, so a limit on the pool is not enough.

use bytesize::ByteSize;

use super::{Catalog, Guard, SlotId};
use crate::{
    error::{Result, bail},
    name::Name,
};

impl Catalog {
    /// Besides its share of the retention, half as much is spared of each device as of the pool, so that
    /// holds that lie evenly seldom meet this. It is at least what a checkpoint of the journal may need.
    fn held_slots_max_on(&self, device: usize) -> u32 {
        let slots = self.ring.slots_in_use(device);
        self.retained_share.filter(|_| slots > 0).map_or(u32::MAX, |share| {
            let spared = (slots / 20).max(1 + self.journal_chunks);
            slots.saturating_sub((f64::from(slots) * share) as u32 + spared)
        })
    }

    fn is_full(&self, device: usize) -> bool {
        self.ring.devices[device].held >= self.held_slots_max_on(device)
    }

    /// Whether holds would still have room after they had grown by `slots`, on any device.
    pub(super) fn has_room_to_hold(&self, slots: u32) -> bool {
        self.ring.held_slots() + slots < self.held_slots_max
            && !self.ring.device_numbers().any(|device| self.is_full(device))
    }

    /// Whether holds may grow by a chunk that has just been stored.
    pub(super) fn has_room_on_device(&self, id: SlotId) -> bool {
        let device = usize::from(self.ring.slot(id).device);
        // Its parity may go to any device.
        let has_parity =
            self.stream(self.ring[id].extent.stream).is_some_and(|stream| stream.record.parity > 0);
        let mut needed = self.ring.device_numbers().filter(|&other| has_parity || other == device);
        !needed.any(|device| self.is_full(device))
    }

    /// Refuses to hold these chunks if that would leave too little of a device.
    pub(super) fn check_spread(&self, name: &Name, chunks: &[SlotId]) -> Result<()> {
        if self.retained_share.is_none() {
            return Ok(());
        }
        let unheld = chunks.iter().filter(|&&id| self.ring[id].guard != Guard::Held);
        let mut slots: Vec<_> = unheld.flat_map(|&id| self.ring.stripe(id)).collect();
        slots.sort_unstable();
        slots.dedup();
        slots.retain(|&id| !self.ring.is_ghost(id));
        for same in slots.chunk_by(|&a, &b| self.ring.slot(a).device == self.ring.slot(b).device) {
            let (device, new) = (usize::from(self.ring.slot(same[0]).device), same.len() as u32);
            let (held, most) = (self.ring.devices[device].held, self.held_slots_max_on(device));
            if held + new > most {
                let [new, most, held] =
                    [new, most, held].map(|slots| ByteSize(u64::from(slots) * self.chunk_bytes));
                bail!(
                    Refused,
                    "hold {name} needs {new} of device {device}, but holds may keep only \
                     {most} of it and have {held} already; narrow it or release another"
                );
            }
        }
        Ok(())
    }
}
