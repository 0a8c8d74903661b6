//! Leases: which slots may be written before the next checkpoint.
//!
//! Start-up reads the chunk header of every slot that the slot table marks as leased, and trusts the table
//! about all other slots. That keeps start-up short, and it means that a slot may be written only while its
//! lease is durable. Each checkpoint leases the next few victims of every device.

use super::{Ring, SlotId};
use crate::layout::{ChunkSeq, DeviceId};

/// The state of a slot's lease. The slot table marks the slot as leased in every state but `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lease {
    None,
    /// The lease is in the checkpoint that is being written, and is not yet durable.
    Asked,
    /// The lease is durable, and the slot is among the device's next victims.
    Granted,
    /// The lease is durable, but the slot has been written and so is no longer among the next victims.
    Used,
    /// A `Used` slot that is among the next victims again in the checkpoint that is being written. It must
    /// not be taken ahead of earlier victims that are still waiting for their leases.
    Renewed,
    /// The lease is durable, but the slot must not be written before another checkpoint is. For example,
    /// a hold has kept the slot, and the hold's release is not yet durable.
    Revoked,
}

impl Ring {
    /// How many of each device's next victims a checkpoint leases.
    pub fn lease_slots(&self) -> usize {
        self.lease_slots
    }

    /// The next slot to write on a device, if one is leased and has no write in flight.
    pub fn victim(&self, device: DeviceId) -> Option<SlotId> {
        let next = self
            .victims(device)
            .next()
            .filter(|&id| matches!(self[id].lease, Lease::Granted | Lease::Used | Lease::Renewed));
        // Releasing a hold or removing a stream puts unleased slots first. Until the next checkpoint leases
        // them, use the best slot that does have a lease.
        let leased = self.devices[device.index()].leased.iter().copied();
        let granted = leased.filter(|&id| self[id].lease == Lease::Granted);
        let next =
            next.or_else(|| granted.min_by_key(|&id| (!self[id].extent.is_empty(), self[id].seq)));
        next.filter(|&id| !self[id].writing)
    }

    /// Keeps a slot from being written until its device's slot table is up to date.
    pub(in crate::catalog) fn revoke(&mut self, id: SlotId) {
        let record = self.edit(id);
        if record.lease != Lease::None {
            record.lease = Lease::Revoked;
        }
    }

    /// Revokes every lease of a device that has missed checkpoints, and rewrites its whole slot table.
    pub fn distrust(&mut self, device: DeviceId) {
        self.slots(device).for_each(|id| self.revoke(id));
    }

    /// Chooses a device's leases for the checkpoint that is beginning: its next victims, or none if the
    /// pool is `closing`. Other leases end, except on chunks that are not yet durable, which start-up
    /// must still check.
    pub fn renew_leases(&mut self, device: DeviceId, durable_before: ChunkSeq, closing: bool) {
        let mut leased = std::mem::take(&mut self.devices[device.index()].leased);
        let before = leased.len();
        leased.extend(self.victims(device).take(if closing { 0 } else { self.lease_slots }));
        let (old, wanted) = leased.split_at_mut(before);
        wanted.sort_unstable();
        let mut kept = 0;
        for at in 0..old.len() {
            let id = old[at];
            if wanted.binary_search(&id).is_ok() {
                continue;
            }
            if self[id].writing || (self[id].seq >= durable_before && !self[id].extent.is_empty()) {
                // The slot is no longer among the next victims, so it must not be taken ahead of them.
                let lease = &mut self.records[id.index()].lease;
                *lease = if *lease == Lease::Granted { Lease::Used } else { *lease };
                old[kept] = id;
                kept += 1;
            } else {
                self.edit(id).lease = Lease::None;
            }
        }
        leased.drain(kept..before);
        for &id in &leased[kept..] {
            match self[id].lease {
                Lease::None | Lease::Revoked => self.edit(id).lease = Lease::Asked,
                Lease::Used => self.records[id.index()].lease = Lease::Renewed,
                Lease::Asked | Lease::Granted | Lease::Renewed => {}
            }
        }
        self.devices[device.index()].leased = leased;
    }

    /// Makes a device's new leases usable. Call it when the device's checkpoint is durable.
    pub fn grant_leases(&mut self, device: DeviceId) {
        for id in &self.devices[device.index()].leased {
            let lease = &mut self.records[id.index()].lease;
            if matches!(lease, Lease::Asked | Lease::Renewed) {
                *lease = Lease::Granted;
            }
        }
    }
}
