//! How many slots holds may keep, in the whole pool and on each device.
//!
//! Reservations and stripes need room on every device, and a limit on the pool does not ensure that: two
//! streams that write in turn can each end up on a device of their own, so a hold on one fills that device.

use bytesize::ByteSize;

use crate::{
    catalog::{Guard, Ring, SlotId},
    error::{Result, bail},
    layout::{DeviceId, Superblock},
    name::Name,
};

/// The limits that admission sets. They change with the reservations and the devices.
#[derive(Clone, Copy)]
pub(crate) struct HoldLimits {
    /// The most slots that all holds together may keep.
    pub slots_max: u32,
    /// The slots that retention has reserved for shared chunks. Such chunks are pinned, so they count as held.
    pub retained_shared_slots: u32,
    /// The fraction of each device that retention takes, if reservations or parity need room on every
    /// device. `None` puts no limit on a single device.
    pub retained_share: Option<f64>,
}

impl HoldLimits {
    /// A limit on the whole pool only.
    pub(in crate::catalog) fn of_pool(slots_max: u32) -> Self {
        Self { slots_max, retained_shared_slots: 0, retained_share: None }
    }
}

/// The limits, and the sizes of the pool that are needed to apply them.
pub(super) struct Budget {
    pub limits: HoldLimits,
    chunk_bytes: u64,
    /// How many chunks a full journal drains to.
    journal_chunks: u32,
    /// The most slots that one of those chunks takes, with its parity.
    journal_copies: u32,
}

impl Budget {
    pub fn new(like: &Superblock) -> Self {
        Self {
            limits: HoldLimits::of_pool(u32::MAX),
            chunk_bytes: like.chunk_bytes() as u64,
            journal_chunks: like.journal_chunks(),
            journal_copies: u32::from(like.parity) + 1,
        }
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.chunk_bytes
    }

    /// How many slots it takes to drain this many bytes of pieces from the journal.
    pub fn slots_to_drain(&self, bytes: u64) -> u32 {
        bytes.div_ceil(self.chunk_bytes) as u32 * self.journal_copies
    }

    /// The most slots that holds may keep on one device.
    ///
    /// Besides retention's share, a twentieth of the device is left, and at least enough for one drain. That
    /// is half the margin of the whole pool, so holds that are spread evenly seldom meet this limit.
    fn slots_max_on(&self, ring: &Ring, device: DeviceId) -> u32 {
        let slots = ring.slots_in_use(device);
        self.limits.retained_share.filter(|_| slots > 0).map_or(u32::MAX, |share| {
            let margin = (slots / 20).max(1 + self.journal_chunks);
            slots.saturating_sub((f64::from(slots) * share) as u32 + margin)
        })
    }

    fn is_full(&self, ring: &Ring, device: DeviceId) -> bool {
        ring.held_slots_on(device) >= self.slots_max_on(ring, device)
    }

    /// Whether holds could grow by `slots` and still be under the pool's limit, and no device is full.
    pub fn has_room(&self, ring: &Ring, slots: u32) -> bool {
        ring.held_slots() + slots < self.limits.slots_max
            && !ring.devices().any(|device| self.is_full(ring, device))
    }

    /// Whether holds may grow by a newly stored chunk. Parity may go to any device, so if the chunk's stream
    /// `has_parity`, every device needs room.
    pub fn has_room_for_chunk(
        &self,
        ring: &Ring,
        id: SlotId,
        has_parity: impl FnOnce() -> bool,
    ) -> bool {
        let has_room_on_devices = || {
            let (own, has_parity) = (ring.slot(id).device, has_parity());
            let mut needed = ring.devices().filter(|&device| has_parity || device == own);
            !needed.any(|device| self.is_full(ring, device))
        };
        ring.held_slots() < self.limits.slots_max
            && (self.limits.retained_share.is_none() || has_room_on_devices())
    }

    /// Refuses hold `name` if its `new` slots, added to the `held` ones, would exceed the pool's limit.
    pub fn check_pool(&self, name: &Name, new: u32, held: u32) -> Result<()> {
        if new > 0 && held.saturating_add(new) > self.limits.slots_max {
            let [new, most, held] = [new, self.limits.slots_max, held].map(|n| self.size(n));
            bail!(
                Refused,
                "hold {name} needs {new}, but holds may keep only {most} of this pool and have {held} already; \
                 narrow it or release another"
            );
        }
        Ok(())
    }

    /// Refuses hold `name` if keeping the stripes of these chunks would exceed the limit of any device.
    pub fn check_devices(&self, ring: &Ring, name: &Name, chunks: &[SlotId]) -> Result<()> {
        if self.limits.retained_share.is_none() {
            return Ok(());
        }
        let unheld = chunks.iter().filter(|&&id| ring[id].guard != Guard::Held);
        let mut slots: Vec<_> = unheld.flat_map(|&id| ring.stripe(id)).collect();
        slots.sort_unstable();
        slots.dedup();
        slots.retain(|&id| !ring.is_absent(id));
        for same in slots.chunk_by(|&a, &b| ring.slot(a).device == ring.slot(b).device) {
            let (device, new) = (ring.slot(same[0]).device, same.len() as u32);
            let (held, most) = (ring.held_slots_on(device), self.slots_max_on(ring, device));
            if held + new > most {
                let [new, most, held] = [new, most, held].map(|slots| self.size(slots));
                bail!(
                    Refused,
                    "hold {name} needs {new} of device {device}, but holds may keep only \
                     {most} of it and have {held} already; narrow it or release another"
                );
            }
        }
        Ok(())
    }

    fn size(&self, slots: u32) -> ByteSize {
        ByteSize(u64::from(slots) * self.chunk_bytes)
    }
}

/// How many more slots would be held if these chunks were, counting whole stripes. The chunks must be of
/// one stream, and in order or in reverse order.
pub(super) fn unheld_slots(ring: &Ring, chunks: &[SlotId]) -> u32 {
    let stripes = chunks.chunk_by(|&a, &b| ring.stripe(a).any(|peer| peer == b)).map(|run| run[0]);
    let unheld = stripes.filter(|&id| ring[id].guard != Guard::Held);
    unheld.map(|id| ring.stripe(id).count() as u32).sum()
}
