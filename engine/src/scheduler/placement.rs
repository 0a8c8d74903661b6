//! Chooses the slot for the next chunk, and retires slots that should no longer be written.

use std::cmp::Reverse;

use super::{Drive, Store};
use crate::{
    catalog::{Guard, SlotId},
    layout::ChunkSeq,
};

/// One write expires at most this many stripes beyond its own victim's, to keep the ring in order.
const SWEEP_MAX: usize = 4;
/// A device that has fewer slots is not given a checkpoint every half lap.
const LAP_SLOTS_MIN: u32 = 64;

/// Orders slots for reuse: free ones first, on the emptiest device, and then the oldest chunks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Free(Reverse<u64>),
    Oldest(ChunkSeq),
}

/// What counts against a device before its turn does. It is used only if none is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Drawback {
    None,
    /// The chunk is likely to be read, and it has had more than its share of those.
    Hot,
    /// It has had all the chunks that its time allows, or has stalled and the chunk can wait.
    Busy,
    /// It has a chunk of the same stripe.
    Mate,
    Stalled,
}

/// How much of a hurry a chunk is in.
#[derive(Clone, Copy, Default)]
pub(super) struct Haste {
    pub is_reserved: bool,
    /// Whether its sender would drop data if it were held up for long.
    pub is_live: bool,
    /// Whether it cannot wait even for the device whose turn it is.
    pub is_pressed: bool,
    pub is_hot: bool,
}

pub(super) enum Placement {
    At(usize, SlotId),
    Later,
    Nowhere,
}

impl Store {
    fn rank(&self, at: usize, haste: Haste) -> Option<(Drawback, Turn, usize, SlotId)> {
        let (ring, drive) = (self.catalog.ring(), &self.drives[at]);
        let next = ring.victims(drive.member()).next().filter(|_| drive.takes_chunks())?;
        let free = (u64::from(ring.free_slots(drive.member())) << 32)
            / u64::from(ring.slots_in_use(drive.member()));
        let turn = if ring[next].extent.is_empty() {
            Turn::Free(Reverse(free))
        } else {
            Turn::Oldest(ring[next].seq)
        };
        let is_stalled = drive.vigil.stalled_since.is_some();
        let drawback = match () {
            () if is_stalled && haste.is_live => Drawback::Stalled,
            () if self.stripe_peers.contains(drive.member()) => Drawback::Mate,
            () if is_stalled || (haste.is_reserved && drive.credit < 0.0) => Drawback::Busy,
            () if haste.is_hot && drive.heat >= 1.0 => Drawback::Hot,
            () => Drawback::None,
        };
        Some((drawback, turn, at, next))
    }

    fn is_condemned(&self, at: usize, slot: SlotId) -> bool {
        let superblock = &self.drives[at].superblock;
        superblock.map.is_condemned(self.catalog.ring().slot(slot).index, &superblock.profile)
    }

    /// Whether a slot's chunk can go now, as its whole stripe must.
    fn can_expire(&self, slot: SlotId) -> bool {
        self.catalog.ring().stripe(slot).all(|id| !self.catalog.ring()[id].writing)
    }

    pub(super) fn place_next_of(
        &mut self,
        source: usize,
        haste: Haste,
        is_ready: impl Fn(&Drive) -> bool,
    ) -> Placement {
        self.stripe_peers =
            self.catalog.stripes().peer_devices(&self.sources[source].queue[0].extent);
        self.place(Haste { is_hot: self.sources[source].queue[0].is_hot, ..haste }, is_ready)
    }

    /// Waits for the device whose turn it is, so that the ring expires in order. Only a chunk that is
    /// pressed takes another that `is_ready`. Devices in `mates` come last.
    pub(super) fn place(&mut self, haste: Haste, is_ready: impl Fn(&Drive) -> bool) -> Placement {
        let (least, first) = loop {
            match (0..self.drives.len()).filter_map(|at| self.rank(at, haste)).min() {
                None => return Placement::Nowhere,
                Some((_, _, at, slot)) if self.is_condemned(at, slot) && self.can_expire(slot) => {
                    self.retire(at, slot)
                }
                Some((drawback, _, at, _)) => break (drawback, at),
            }
        };
        let leased = |at: usize| {
            let slot = self.catalog.ring().victim(self.drives[at].member());
            slot.filter(|&slot| self.checkpointer.has_begun_run() && !self.is_condemned(at, slot))
        };
        let ready = |at: usize| {
            let drive = &self.drives[at];
            let has_room =
                drive.is_here() && drive.writes < self.supply.writes_max && is_ready(drive);
            has_room.then(|| leased(at))?.filter(|&slot| self.can_expire(slot))
        };
        // Wide stripes need their slow devices later, so those are not given more than their share now.
        let most = if self.reservations.booking.has_parity {
            least.max(Drawback::Hot)
        } else {
            least.max(Drawback::Busy)
        };
        let others = (0..self.drives.len())
            .filter_map(|at| self.rank(at, haste))
            .filter(|rank| haste.is_pressed && rank.0 <= most);
        let other = || {
            others
                .filter_map(|rank| Some((rank, ready(rank.2)?)))
                .min()
                .map(|(rank, slot)| (rank.2, slot))
        };
        if let Some((at, slot)) = ready(first).map(|slot| (first, slot)).or_else(other) {
            return Placement::At(at, slot);
        }
        if self.drives[first].writes == 0 && leased(first).is_none() {
            if self.checkpointer.is_idle() {
                self.checkpointer.want();
            } else if haste.is_live {
                self.hurry_checkpoint();
            }
        }
        Placement::Later
    }

    /// Empties a slot for a chunk that is about to be written, and returns that chunk's number.
    pub(super) fn take_slot(&mut self, at: usize, slot: SlotId) -> ChunkSeq {
        if !self.catalog.ring()[slot].extent.is_empty() {
            self.sweep(slot);
            self.catalog.vacate(slot);
        }
        let drive = &mut self.drives[at];
        if drive.may_move_slots
            && drive.superblock.map.advance(self.catalog.ring().slot(slot).index)
        {
            drive.reshape();
        }
        drive.writes_since_lease += 1;
        self.catalog.totals_mut().journal_age += u32::from(self.journal.is_aging());
        // In a small ring, a chunk could otherwise come and go with no checkpoint to say that it had been.
        let lap = self.catalog.ring().slots_in_use(drive.member()).max(LAP_SLOTS_MIN) as usize;
        if drive.writes_since_lease == self.catalog.ring().lease_slots().min(lap).div_ceil(2) {
            self.checkpointer.want();
        }
        self.catalog.totals_mut().seq = self.catalog.totals().seq.next();
        self.catalog.totals().seq
    }

    /// Expires what is older than `victim` and would otherwise outlive it: chunks on devices that are
    /// no longer written, and stripes that happen to have no chunk on the victim's device.
    fn sweep(&mut self, victim: SlotId) {
        let seq = self.catalog.ring()[victim].seq;
        // A chunk that was moved has a later number than its age, and goes when the next one does.
        let is_moved = |store: &Self, id: SlotId| {
            let ring = store.catalog.ring();
            ring.stripe(id).all(|other| ring[other].seq > seq)
                && ring[id].guard == Guard::None
                && store.can_expire(id)
        };
        let is_data = self.catalog.ring()[victim].extent.row().is_none();
        while let Some(moved) =
            self.catalog.streams().previous(victim).filter(|&id| is_data && is_moved(self, id))
        {
            self.catalog.vacate(moved);
        }
        for _ in 0..SWEEP_MAX {
            let ring = self.catalog.ring();
            let is_stranded = |id: SlotId| {
                self.drive_of(ring.slot(id).device).is_none_or(|at| !self.drives[at].is_online())
            };
            let is_striped = |id: SlotId| {
                ring.stripe(id).nth(1).is_some() && ring.stripe(victim).nth(1).is_some()
            };
            let is_overdue = |&id: &SlotId| {
                ring[id].seq < seq && (is_stranded(id) || is_striped(id)) && self.can_expire(id)
            };
            let Some(oldest) =
                ring.oldest_on_each_device().filter(is_overdue).min_by_key(|&id| ring[id].seq)
            else {
                return;
            };
            self.catalog.vacate(oldest);
        }
    }

    /// Charges a reserved chunk to its device, if that device's time limits its share.
    pub(super) fn spend_credit(&mut self, at: usize) {
        for (other, drive) in self.drives.iter_mut().enumerate() {
            if let Some(quota) = drive.quota {
                drive.credit =
                    (drive.credit + quota - f64::from(u8::from(other == at))).clamp(-4.0, 1.0);
            }
        }
    }

    /// Counts a chunk that is likely to be read against its device, and everyone's fair share of it for them.
    pub(super) fn warm(&mut self, at: usize) {
        let slots = |drive: &Drive| {
            f64::from(
                self.catalog.ring().slots_in_use(drive.member()) * u32::from(drive.takes_chunks()),
            )
        };
        let all: f64 = self.drives.iter().map(slots).sum();
        for (other, drive) in self.drives.iter_mut().enumerate() {
            drive.heat = (drive.heat + f64::from(u8::from(other == at)) - slots(drive) / all)
                .clamp(-2.0, 2.0);
        }
    }

    /// Takes a slot out of use, and expires its chunk if it has one.
    pub(super) fn retire(&mut self, at: usize, slot: SlotId) {
        self.catalog.retire(slot);
        self.drives[at].superblock.map.retire(self.catalog.ring().slot(slot).index);
        self.drives[at].reshape();
        self.checkpointer.want_both_copies();
    }

    /// Retires the free slots that the profile leaves out. The others go when the ring reaches them.
    pub(super) fn retire_free_slots(&mut self, at: usize) {
        for slot in self.catalog.ring().slots(self.drives[at].member()) {
            if self.catalog.ring()[slot].is_free() && self.is_condemned(at, slot) {
                self.retire(at, slot);
            }
        }
    }
}
