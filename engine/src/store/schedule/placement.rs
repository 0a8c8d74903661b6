//! Chooses the slot for the next chunk.
//!
//! Free slots are used first, on the emptiest drive, and after them the slot with the oldest chunk. A chunk
//! waits for the drive whose turn it is, so that the ring expires in order, unless it is pressed for time.
//!
//! Invariants:
//! - A chunk is placed only in a slot whose lease is durable, and whose old stripe has no write in flight.
//! - A chunk shares a drive with a stripe peer only if every other drive is unwritable or stalled.

use std::cmp::Reverse;

use super::expiry::can_expire;
use crate::{
    catalog::{Catalog, DeviceSet, Ring, SlotId},
    layout::{ChunkSeq, DeviceId, Extent},
    store::devices::{Devices, Drive, DriveIndex, PerDrive},
};

/// Orders slots for reuse.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    /// With the free share of the drive's slots, as a fraction of 2^32.
    Free(Reverse<u64>),
    Oldest(ChunkSeq),
}

/// A reason to pass a drive over, whatever its turn. The mildest comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Drawback {
    None,
    /// The chunk is likely to be read, and the drive has had more than its share of such chunks.
    Hot,
    /// The drive has had all the chunks that its time allows, or it has stalled and the chunk can wait.
    Busy,
    /// The drive has another chunk of the same stripe.
    StripePeer,
    /// The drive has stalled, and the chunk cannot wait.
    Stalled,
}

/// A drive's next slot. The least candidate is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    drawback: Drawback,
    turn: Turn,
    drive: DriveIndex,
    slot: SlotId,
}

/// What a chunk's placement must allow for.
#[derive(Clone, Copy, Default)]
pub(super) struct Priority {
    /// Whether it is written on its stream's reserved time.
    pub is_reserved: bool,
    /// Whether its sender would drop data if it were held up for long.
    pub is_live: bool,
    /// Whether it cannot wait even for the drive whose turn it is.
    pub is_pressed: bool,
    /// Whether it has values that queries often ask for.
    pub is_hot: bool,
}

/// What placement must know of the rest of the store.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    /// Whether leases count yet: they do not before the first checkpoint since the pool was opened.
    pub has_begun_run: bool,
    /// Whether any reserved stream has parity.
    pub has_parity: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Choice {
    At(DriveIndex, SlotId),
    /// The slot whose turn it is should no longer be written. Retire it, and choose again.
    Retire(DriveIndex, SlotId),
    /// The drive whose turn it is has nothing to do, but a checkpoint must lease its next slot.
    NeedsLease,
    Later,
    /// No drive has a slot that can be reused.
    Nowhere,
}

#[derive(Default)]
struct Share {
    /// The share of reserved chunks that the drive's time allows, if that is what limits it.
    quota: Option<f64>,
    /// By how many chunks the drive is within its quota.
    credit: f64,
    /// By how many chunks the drive is over its share of those that are likely to be read.
    heat: f64,
}

pub(in crate::store) struct Placer {
    shares: PerDrive<Share>,
    /// The devices that have a chunk of the stripe that is being placed.
    stripe_peers: DeviceSet,
}

impl Placer {
    pub fn new() -> Self {
        Self { shares: PerDrive::new(), stripe_peers: DeviceSet::default() }
    }

    pub fn add_drive(&mut self) {
        self.shares.push(Share::default());
    }

    /// Takes a quota for each drive that takes chunks, in order.
    pub fn set_quotas(&mut self, devices: &Devices, quotas: impl Iterator<Item = Option<f64>>) {
        for (at, quota) in devices.indexes().filter(|&at| devices[at].takes_chunks()).zip(quotas) {
            let share = &mut self.shares[at];
            (share.quota, share.credit) = (quota, quota.map_or(0.0, |_| share.credit));
        }
    }

    /// Has the next choice avoid the devices of a new chunk's stripe.
    pub(super) fn avoid_stripe(&mut self, catalog: &Catalog, extent: &Extent) {
        self.stripe_peers = catalog.stripes().peer_devices(extent);
    }

    /// Has the next choice avoid `devices`, and for a parity chunk also the devices of its data.
    pub(super) fn avoid_for_repair(
        &mut self,
        catalog: &Catalog,
        extent: &Extent,
        devices: &[DeviceId],
    ) {
        match extent.row() {
            Some(_) => self.avoid_stripe(catalog, extent),
            None => self.stripe_peers = DeviceSet::default(),
        }
        devices.iter().for_each(|&device| self.stripe_peers.insert(device));
    }

    fn candidate(
        &self,
        ring: &Ring,
        at: DriveIndex,
        drive: &Drive,
        priority: Priority,
    ) -> Option<Candidate> {
        let (id, share) = (drive.id(), &self.shares[at]);
        let slot = ring.victims(id).next().filter(|_| drive.takes_chunks())?;
        let turn = if ring[slot].extent.is_empty() {
            let free = (u64::from(ring.free_slots(id)) << 32) / u64::from(ring.slots_in_use(id));
            Turn::Free(Reverse(free))
        } else {
            Turn::Oldest(ring[slot].seq)
        };
        let drawback = match () {
            () if drive.is_stalled() && priority.is_live => Drawback::Stalled,
            () if self.stripe_peers.contains(id) => Drawback::StripePeer,
            () if drive.is_stalled() || (priority.is_reserved && share.credit < 0.0) => {
                Drawback::Busy
            }
            () if priority.is_hot && share.heat >= 1.0 => Drawback::Hot,
            () => Drawback::None,
        };
        Some(Candidate { drawback, turn, drive: at, slot })
    }

    /// `is_ready` says whether a drive can be given a write now.
    pub(super) fn choose(
        &self,
        catalog: &Catalog,
        devices: &Devices,
        priority: Priority,
        conditions: Conditions,
        is_ready: impl Fn(DriveIndex) -> bool,
    ) -> Choice {
        let candidate = |at| self.candidate(catalog.ring(), at, &devices[at], priority);
        let Some(best) = devices.indexes().filter_map(candidate).min() else {
            return Choice::Nowhere;
        };
        if devices[best.drive].is_condemned(catalog, best.slot) && can_expire(catalog, best.slot) {
            return Choice::Retire(best.drive, best.slot);
        }
        let leased = |at: DriveIndex| {
            let slot = catalog.ring().victim(devices[at].id());
            slot.filter(|&slot| {
                conditions.has_begun_run && !devices[at].is_condemned(catalog, slot)
            })
        };
        let ready =
            |at| is_ready(at).then(|| leased(at))?.filter(|&slot| can_expire(catalog, slot));
        if let Some(slot) = ready(best.drive) {
            return Choice::At(best.drive, slot);
        }
        // Wide stripes will need their slow drives later, so those are not given more than their share now.
        let worst =
            best.drawback.max(if conditions.has_parity { Drawback::Hot } else { Drawback::Busy });
        let others = devices.indexes().filter(|_| priority.is_pressed).filter_map(candidate);
        let others = others.filter(|other| other.drawback <= worst);
        match others.filter_map(|other| Some((other, ready(other.drive)?))).min() {
            Some((other, slot)) => Choice::At(other.drive, slot),
            None if devices[best.drive].queue().writes() == 0 && leased(best.drive).is_none() => {
                Choice::NeedsLease
            }
            None => Choice::Later,
        }
    }

    /// Charges a reserved chunk to the drive that has it, and credits each drive with its quota.
    pub(super) fn count_reserved(&mut self, chosen: DriveIndex) {
        for at in self.shares.indexes() {
            let (share, spent) = (&mut self.shares[at], f64::from(u8::from(at == chosen)));
            if let Some(quota) = share.quota {
                share.credit = (share.credit + quota - spent).clamp(-4.0, 1.0);
            }
        }
    }

    /// Counts a chunk that is likely to be read against the drive that has it. Each drive's fair share of
    /// such chunks is its share of the slots.
    pub(super) fn count_hot(&mut self, chosen: DriveIndex, catalog: &Catalog, devices: &Devices) {
        let slots = |drive: &Drive| {
            f64::from(if drive.takes_chunks() {
                catalog.ring().slots_in_use(drive.id())
            } else {
                0
            })
        };
        let all: f64 = devices.iter().map(slots).sum();
        for at in self.shares.indexes() {
            let (share, had) = (&mut self.shares[at], f64::from(u8::from(at == chosen)));
            share.heat = (share.heat + had - slots(&devices[at]) / all).clamp(-2.0, 2.0);
        }
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, catalog: &Catalog, devices: &Devices) {
        assert_eq!(self.shares.len(), devices.len(), "the placer has missed a drive");
        for drive in devices.iter() {
            for operation in drive.queue().operations() {
                let crate::store::devices::Operation::Write(write) = operation else { continue };
                let record = &catalog.ring()[write.slot];
                assert!(
                    record.writing && record.seq == write.seq,
                    "a slot of {} was reused while it was being written",
                    drive.path()
                );
            }
        }
    }
}
