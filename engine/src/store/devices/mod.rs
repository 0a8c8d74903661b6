//! The pool's devices: each one's queue, duty and health, and which members are present.
//!
//! A *member* is an entry in the catalog's roll of devices. A *drive* is a member whose device is open.
//! A member with no drive is *absent*.
//!
//! Invariants:
//! - There is at least one drive. Each is a member, and no member has two.
//! - A drive is a spare exactly if the catalog says so, until it is removed.
//! - A drive that has hung or been removed is not online, and a drive that is not online is not stalled.
//! - Each drive's metadata buffer is either with the drive or in exactly one of its operations.

mod drive;
mod health;
mod index;
mod lending;
mod operation;
mod pace;
mod queue;
pub(super) mod requests;
pub(super) mod returning;
mod review;
mod superblocks;
#[cfg(test)]
mod tests;
mod watchdog;

use std::{
    io,
    ops::{Index, IndexMut},
};

pub(super) use drive::{Alarm, Drive};
pub(crate) use index::DriveIndex;
pub(super) use index::PerDrive;
use lending::Borrower;
pub(crate) use lending::Lent;
pub(super) use operation::{BufferOwner, ChunkRead, ChunkWrite, Completed, Operation, Timing};
pub(crate) use operation::{Fetched, Outcome};
use queue::DriveQueue;
use superblocks::SuperblockCopies;

use super::{Effects, Urgency};
use crate::{
    admission::{Disk, Resources},
    catalog::{Catalog, SlotId},
    error::{Error, Result, error},
    layout::{DeviceId, Features, Role, Superblock},
    notice::{Notice, Notices},
    time::Tick,
};

pub(super) struct Devices {
    drives: PerDrive<Drive>,
    /// Each member's drive, by `DeviceId`.
    by_id: Vec<Option<DriveIndex>>,
    notices: Notices,
}

impl Devices {
    pub fn new(notices: Notices) -> Self {
        Self { drives: PerDrive::new(), by_id: Vec::new(), notices }
    }

    pub fn notices(&self) -> Notices {
        self.notices.clone()
    }

    /// Adds the drive of a member that has none.
    pub fn add(&mut self, drive: Drive) {
        let id = drive.id().index();
        self.by_id.resize(self.by_id.len().max(id + 1), None);
        self.by_id[id] = Some(self.drives.push(drive));
    }

    /// Closes every device, which unlocks it.
    pub fn close(&mut self) {
        (self.drives, self.by_id) = (PerDrive::new(), Vec::new());
    }

    pub fn len(&self) -> usize {
        self.drives.len()
    }

    pub fn indexes(&self) -> impl Iterator<Item = DriveIndex> + Clone + use<> {
        self.drives.indexes()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Drive> + Clone {
        self.drives.iter()
    }

    pub fn online(&self) -> impl Iterator<Item = (DriveIndex, &Drive)> {
        self.indexes().zip(self.iter()).filter(|(_, drive)| drive.is_online())
    }

    /// The drives that take chunks.
    pub fn writable(&self) -> impl Iterator<Item = &Drive> + Clone {
        self.iter().filter(|drive| drive.takes_chunks())
    }

    pub fn find(&self, id: DeviceId) -> Option<DriveIndex> {
        *self.by_id.get(id.index())?
    }

    /// The drive that has a slot, unless that member is absent.
    pub fn drive_of(&self, catalog: &Catalog, slot: SlotId) -> Option<&Drive> {
        self.find(catalog.ring().slot(slot).device).map(|at| &self[at])
    }

    /// A superblock from which to read the settings that all members share, such as the pool's parity.
    pub fn settings(&self) -> &Superblock {
        self.iter().next().expect("a pool has a drive").superblock()
    }

    /// The members that have no drive.
    pub fn absent(&self, catalog: &Catalog) -> impl Iterator<Item = DeviceId> {
        let members = catalog.members().iter().filter(|(_, member)| member.role != Role::Removed);
        members.map(|(id, _)| id).filter(|&id| self.find(id).is_none())
    }

    /// Whether a member is absent or has failed, and may yet come back.
    pub fn lacks_member(&self, catalog: &Catalog) -> bool {
        self.absent(catalog).next().is_some()
            || self.iter().any(|drive| !drive.is_online() && !drive.duty().is_leaving)
    }

    /// Whether a read of a chunk may work. A drive that has failed a write may still give the chunk.
    pub fn can_read(&self, catalog: &Catalog, slot: SlotId) -> bool {
        catalog.ring().is_sound(slot)
            && self.drive_of(catalog, slot).is_some_and(Drive::can_be_read)
    }

    /// Whether any drive that is online has a slot in use.
    pub fn is_writable(&self, catalog: &Catalog) -> bool {
        self.online().any(|(_, drive)| catalog.ring().slots_in_use(drive.id()) > 0)
    }

    pub fn check_writable(&self, catalog: &Catalog) -> Result<()> {
        if self.is_writable(catalog) { Ok(()) } else { Err(self.why_unwritable()) }
    }

    /// The path of the first drive that has failed, and the cause.
    pub fn first_failure(&self) -> Option<(&str, &str)> {
        self.iter().find_map(|drive| Some((&**drive.path(), drive.failure()?)))
    }

    /// The error for a chunk that no drive can take.
    pub fn why_unwritable(&self) -> Error {
        match self.first_failure() {
            Some((path, why)) => {
                error!(Io, "the pool cannot be written, since {path} has failed: {why}")
            }
            None => error!(
                Refused,
                "holds keep every slot of the devices that are present; release some"
            ),
        }
    }

    /// The drives that take chunks, as admission sees them.
    pub fn disks(&self) -> Vec<Disk> {
        self.writable().map(|drive| Disk::of(drive.path(), drive.superblock())).collect()
    }

    /// What admission has to share out.
    pub fn resources(&self, catalog: &Catalog) -> Resources {
        let duties = self.online().map(|(_, drive)| drive.duty());
        let journal_drives = duties.filter(|duty| duty.is_journal && !duty.is_leaving).count();
        Resources {
            held_slots: catalog.ring().held_slots(),
            has_journal_devices: journal_drives > self.settings().parity.into(),
            ..Resources::new(self.settings(), self.disks())
        }
    }

    /// Stops writing a drive, and ends every other drive's rest. Returns false if it had failed before.
    pub fn fail(&mut self, at: DriveIndex, cause: io::Error, now: Tick) -> bool {
        let was_online = self[at].is_online();
        if was_online {
            self[at].fail(cause, now);
            self.drives.iter_mut().for_each(|drive| drive.duty_mut().is_resting = false);
        }
        was_online
    }

    /// If every drive has stalled, the cause is the machine, and giving up on them would lose everything.
    /// This then gives each its full time again, and returns true.
    pub fn forgive_common_stall(&mut self, now: Tick) -> bool {
        let is_common = self.online().all(|(_, drive)| drive.is_stalled());
        if is_common {
            self.drives.iter_mut().for_each(|drive| drive.watchdog_mut().forgive(now));
        }
        is_common
    }

    /// Treats the stalled drives for which `is_awaited` as hung, provided that `parity` can stand in for
    /// them and for every other member that is away.
    pub fn stop_waiting_for_stalled(
        &mut self,
        catalog: &Catalog,
        parity: usize,
        is_awaited: impl Fn(DriveIndex) -> bool,
    ) {
        let is_away = |drive: &&Drive| {
            drive.is_stalled() || (!drive.is_online() && !drive.queue().is_removed())
        };
        if self.iter().filter(is_away).count() + self.absent(catalog).count() <= parity {
            for at in self.indexes().filter(|&at| is_awaited(at)) {
                self[at].watchdog_mut().lose_patience();
            }
        }
    }

    /// Puts a spare to work for each active member that is absent or has failed.
    pub fn call_up_spares(&mut self, catalog: &mut Catalog, effects: &mut Effects) {
        for id in catalog.members().ids() {
            let (member, drive) = (catalog.members()[id], self.find(id).map(|at| &self[at]));
            let is_down = drive.is_none_or(|drive| !drive.is_online() && !drive.duty().is_leaving);
            if member.role != Role::Active || member.is_covered || !is_down {
                continue;
            }
            let is_ready = |drive: &&mut Drive| drive.duty().is_spare && drive.is_online();
            let Some(spare) = self.drives.iter_mut().find(is_ready) else { return };
            spare.duty_mut().is_spare = false;
            catalog.members_mut()[spare.id()].role = Role::Active;
            catalog.members_mut()[id].is_covered = true;
            self.notices.post(Notice::SpareCalled { path: spare.path().clone() });
            effects.want_checkpoint(Urgency::BothCopies);
        }
    }

    /// The first drive that is not durably marked for these features.
    pub fn first_unmarked(&self, features: Features) -> Option<&Drive> {
        let mut members = self.iter().filter(|drive| !drive.queue().is_removed());
        members.find(|drive| !drive.superblocks().is_marked(features))
    }

    /// Takes back the devices that the profiler has returned, and says whether there were any.
    pub fn take_back_lent(&mut self) -> bool {
        self.drives.iter_mut().fold(false, |busy, drive| drive.take_back() | busy)
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, catalog: &Catalog) {
        assert!(self.len() > 0, "a pool has no drive");
        for (at, drive) in self.indexes().zip(self.iter()) {
            assert_eq!(self.find(drive.id()), Some(at), "a member has two drives");
            drive.check_invariants();
            let role = catalog.members()[drive.id()].role;
            assert!(
                role == Role::Removed || drive.duty().is_spare == (role == Role::Spare),
                "{} and the catalog disagree on whether it is a spare",
                drive.path()
            );
        }
    }
}

impl Index<DriveIndex> for Devices {
    type Output = Drive;

    fn index(&self, at: DriveIndex) -> &Drive {
        &self.drives[at]
    }
}

impl IndexMut<DriveIndex> for Devices {
    fn index_mut(&mut self, at: DriveIndex) -> &mut Drive {
        &mut self.drives[at]
    }
}
