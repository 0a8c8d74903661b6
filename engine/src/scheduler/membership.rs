//! Devices that join, leave, rest, or stand by as spares, while the pool runs.

use super::{Drive, Reply, Store, lending::Whereabouts};
use crate::{
    admission::{Booking, Resources},
    device::Device,
    error::{Result, bail, error},
    journal::Log,
    layout::{DeviceId, Member, Role, Superblock},
    notice::Notice,
};

impl Store {
    pub(super) fn drive_of(&self, member: DeviceId) -> Option<usize> {
        self.drives.binary_search_by_key(&member, Drive::member).ok()
    }

    /// The members that the pool should have and has no device for.
    pub fn absent(&self) -> impl Iterator<Item = DeviceId> + '_ {
        let members = self.catalog.members().iter();
        members
            .filter(|&(number, member)| {
                member.role != Role::Removed && self.drive_of(number).is_none()
            })
            .map(|(number, _)| number)
    }

    /// Whether a member is missing or has failed, and may yet come back.
    pub fn lacks_device(&self) -> bool {
        self.absent().next().is_some()
            || self.drives.iter().any(|drive| !drive.is_online() && !drive.is_leaving)
    }

    /// Puts a spare to work for each active member that is not there or has failed.
    pub(super) fn call_up_spares(&mut self) {
        for number in self.catalog.members().ids() {
            let member = self.catalog.members()[number];
            let is_down = self
                .drive_of(number)
                .is_none_or(|at| !self.drives[at].is_online() && !self.drives[at].is_leaving);
            let spare = self.drives.iter_mut().find(|drive| drive.is_spare && drive.is_online());
            if let Some(spare) =
                spare.filter(|_| member.role == Role::Active && !member.is_covered && is_down)
            {
                (spare.is_spare, self.catalog.members_mut()[spare.member()].role) =
                    (false, Role::Active);
                self.catalog.members_mut()[number].is_covered = true;
                self.notices.post(Notice::SpareCalled { path: spare.path.clone() });
                self.checkpointer.want_both_copies();
            }
        }
    }

    /// A superblock with all that a new member shares with the rest, and the number that it will have.
    pub fn next_member(&self) -> Result<Superblock> {
        let number = self.catalog.members().len();
        if number >= Superblock::MEMBERS_MAX {
            bail!(Refused, "a pool has at most {} devices in its life", Superblock::MEMBERS_MAX);
        }
        Ok(Superblock {
            device: DeviceId(number as u16),
            members: number as u16 + 1,
            generation: 0,
            ..self.drives[0].superblock.clone()
        })
    }

    pub fn join(&mut self, mut drive: Drive, role: Role, reply: Reply<()>) {
        (drive.is_spare, drive.is_journal) = (role == Role::Spare, role == Role::Journal);
        drive.log = Log::new(self.journal.sizes, 0..0, self.journal.first_position());
        self.catalog.add_member(Member { role, ..Member::default() }, &drive.superblock);
        self.drives.push(drive);
        self.call_up_spares();
        self.needs_rebuild = true;
        self.rebook();
        self.commit((), reply);
    }

    /// Refuses to do without a member if the reservations, the holds or the parity need it.
    fn check_can_spare(&self, at: usize) -> Result<()> {
        let (drive, mut resources) = (&self.drives[at], self.resources());
        if !drive.takes_chunks() {
            return Ok(());
        }
        resources.disks.retain(|disk| *disk.path != *drive.path);
        let (path, left) = (&drive.path, resources.disks.len());
        let parity = self
            .catalog
            .streams()
            .iter()
            .map(|stream| stream.record.parity)
            .fold(resources.parity, u8::max);
        if left <= parity.into() {
            bail!(
                Refused,
                "the pool needs {} devices to write with {parity} parity, and would have {left} without {path}; add one first",
                parity + 1
            );
        }
        self.reservations
            .check_fit(&resources)
            .map_err(|why| error!(Refused, "the others cannot do without {path}: {why}"))?;
        let room = Booking::new(&Resources { held_slots: 0, ..resources }, &[]).keepable_slots;
        if self.catalog.ring().held_slots() > room {
            bail!(
                Refused,
                "holds keep {} slots, and without {path} there is room for {room}; release some, or add a device",
                self.catalog.ring().held_slots()
            );
        }
        Ok(())
    }

    pub fn set_resting(&mut self, member: DeviceId, is_resting: bool) -> Result<()> {
        let at =
            self.drive_of(member).ok_or_else(|| error!(Refused, "device {member} is missing"))?;
        if is_resting {
            self.check_can_spare(at)?;
        }
        self.drives[at].is_resting = is_resting;
        self.rebook();
        Ok(())
    }

    /// Stops or resumes writing a member that is to be removed. A rebuild then moves off it what matters.
    pub fn set_leaving(&mut self, member: DeviceId, is_leaving: bool) -> Result<()> {
        if let Some(at) = self.drive_of(member) {
            if is_leaving {
                self.check_can_spare(at)?;
            }
            self.drives[at].is_leaving = is_leaving;
            self.rebook();
        }
        Ok(())
    }

    /// Hands over a member's device, since closing it may wait, and says whether it can still be
    /// written. `None` says to ask again, when what it is doing has finished.
    pub fn let_go(&mut self, member: DeviceId) -> Option<Option<(Device, bool)>> {
        let mut handed = None;
        if let Some(at) = self.drive_of(member) {
            let drive = &mut self.drives[at];
            if !drive.is_idle() || !drive.step.is_idle() {
                self.flush_now(at);
                return None;
            }
            if let Whereabouts::Here(mut device) =
                std::mem::replace(&mut drive.device, Whereabouts::Gone)
            {
                device.queue.unwatch();
                handed = Some((device, drive.is_online()));
            }
            drive.failure.get_or_insert_with(|| "it has been removed".into());
            drive.waiting_reads.clear();
            drive.borrowers.clear();
        }
        self.rebook();
        Some(handed)
    }

    pub fn expel(&mut self, member: DeviceId, reply: Reply<()>) {
        self.catalog.members_mut()[member].role = Role::Removed;
        self.commit((), reply);
    }

    fn flush_now(&mut self, at: usize) {
        self.drives[at]
            .unflushed
            .iter_mut()
            .for_each(|(_, flush_by)| *flush_by = crate::time::Tick::ZERO);
    }
}
