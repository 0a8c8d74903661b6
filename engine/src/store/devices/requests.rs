//! Requests that add, remove, rest, mark and profile the devices of a running pool.

use std::{io, ops::Range, time::Duration};

use super::{Borrower, DriveIndex, Lent};
use crate::{
    admission::Booking,
    device::{Device, Witness},
    error::{Result, bail, error},
    journal::Log,
    layout::{DeviceId, Features, Member, Profile, Role, Superblock},
    store::{
        OpenDevice, Store,
        durability::Then,
        request::{Immediate, Reply, Request},
    },
    time::Now,
};

/// Asks for a superblock with the pool's settings and the number that the next member will have.
pub(crate) struct NextMember;

impl Immediate for NextMember {
    type Answer = Superblock;

    fn answer(self, store: &mut Store, _: Now) -> Result<Superblock> {
        let number = store.catalog.members().len();
        if number >= Superblock::MEMBERS_MAX {
            bail!(Refused, "a pool has at most {} devices in its life", Superblock::MEMBERS_MAX);
        }
        Ok(Superblock {
            device: DeviceId(number as u16),
            members: number as u16 + 1,
            generation: 0,
            ..store.devices.settings().clone()
        })
    }
}

/// Adds a device that has been formatted from [`NextMember`]'s answer. Answers when that is durable.
pub(crate) struct Join {
    pub device: OpenDevice,
    pub role: Role,
}

impl Request for Join {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        let Self { device, role } = self;
        let log = Log::new(device.superblock.journal_sizes(), 0..0, store.journal.first_position());
        store.catalog.add_member(Member { role, ..Member::default() }, &device.superblock);
        store.add_drive(device, log);
        store.devices.call_up_spares(&mut store.catalog, &mut store.effects);
        (store.effects.rebuild, store.effects.replan) = (true, true);
        store.commit(reply);
    }
}

pub(crate) struct RoleOf(pub DeviceId);

impl Immediate for RoleOf {
    type Answer = Role;

    fn answer(self, store: &mut Store, _: Now) -> Result<Role> {
        Ok(store.catalog.members()[self.0].role)
    }
}

/// Asks whether a member is absent or has failed, and may yet come back.
pub(crate) struct LacksMember;

impl Immediate for LacksMember {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        Ok(store.devices.lacks_member(&store.catalog))
    }
}

/// Refuses to stop writing a drive that the parity, the reservations or the holds need.
fn check_can_do_without(store: &Store, at: DriveIndex) -> Result<()> {
    let Store { catalog, devices, reservations, .. } = store;
    if !devices[at].takes_chunks() {
        return Ok(());
    }
    let (path, mut resources) = (devices[at].path(), devices.resources(catalog));
    resources.disks.retain(|disk| *disk.path != **path);
    let left = resources.disks.len();
    let parity =
        catalog.streams().iter().map(|stream| stream.record.parity).fold(resources.parity, u8::max);
    if left <= parity.into() {
        bail!(
            Refused,
            "the pool needs {} devices to write with {parity} parity, and would have {left} without {path}; add one first",
            parity + 1
        );
    }
    reservations
        .check_fit(&resources)
        .map_err(|why| error!(Refused, "the others cannot do without {path}: {why}"))?;
    let held = std::mem::take(&mut resources.held_slots);
    let room = Booking::new(&resources, &[]).keepable_slots;
    if held > room {
        bail!(
            Refused,
            "holds keep {held} slots, and without {path} there is room for {room}; release some, or add a device"
        );
    }
    Ok(())
}

/// Stops or resumes writing a drive, so that reads have all of its time.
pub(crate) struct SetResting {
    pub device: DeviceId,
    pub is_resting: bool,
}

impl Immediate for SetResting {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let Self { device, is_resting } = self;
        let at = store.devices.find(device);
        let at = at.ok_or_else(|| error!(Refused, "device {device} is missing"))?;
        if is_resting {
            check_can_do_without(store, at)?;
        }
        store.devices[at].duty_mut().is_resting = is_resting;
        store.effects.replan = true;
        Ok(())
    }
}

/// Stops or resumes writing a member that is to be removed. This is the first step of a removal. The
/// others are a rebuild, [`Detach`] and [`Expel`].
pub(crate) struct SetLeaving {
    pub device: DeviceId,
    pub is_leaving: bool,
}

impl Immediate for SetLeaving {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let Some(at) = store.devices.find(self.device) else { return Ok(()) };
        if self.is_leaving {
            check_can_do_without(store, at)?;
        }
        store.devices[at].duty_mut().is_leaving = self.is_leaving;
        store.effects.replan = true;
        Ok(())
    }
}

/// Takes a member's device from the store. The caller closes it, because closing may block.
pub(crate) struct Detach(pub DeviceId);

pub(crate) enum Detached {
    /// The drive has work to finish. Ask again.
    NotYet,
    /// There is no device if the member is absent, or was detached before.
    Done { device: Option<Device>, is_writable: bool },
}

impl Immediate for Detach {
    type Answer = Detached;

    fn answer(self, store: &mut Store, _: Now) -> Result<Detached> {
        let Some(at) = store.devices.find(self.0) else {
            store.effects.replan = true;
            return Ok(Detached::Done { device: None, is_writable: false });
        };
        if !store.is_drive_idle(at) || store.checkpointer.is_writing(at) {
            store.watermarks.hurry_flush(at);
            return Ok(Detached::NotYet);
        }
        let is_writable = store.devices[at].is_online();
        store.reads.cancel(at);
        store.effects.replan = true;
        Ok(Detached::Done { device: store.devices[at].remove(), is_writable })
    }
}

/// Strikes a detached member off the roll. Answers when that is durable.
pub(crate) struct Expel(pub DeviceId);

impl Request for Expel {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        store.catalog.members_mut()[self.0].role = Role::Removed;
        store.commit(reply);
    }
}

/// Asks for the drives that are files. A deleted file goes on taking writes, so a caller has to look.
pub(crate) struct Witnesses;

impl Immediate for Witnesses {
    type Answer = Vec<(DriveIndex, Witness)>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Self::Answer> {
        let online = store.devices.online();
        Ok(online.filter_map(|(at, drive)| Some((at, drive.witness()?.clone()))).collect())
    }
}

/// Fails a drive for good: it is never probed.
pub(crate) struct Condemn {
    pub drive: DriveIndex,
    pub why: &'static str,
}

impl Immediate for Condemn {
    type Answer = ();

    fn answer(self, store: &mut Store, now: Now) -> Result<()> {
        store.fail(self.drive, io::Error::other(self.why), now);
        store.devices[self.drive].watchdog_mut().never_retry();
        store.effects.settle = true;
        Ok(())
    }
}

/// Marks every member for on-disk features. Answers when both superblocks of each have the mark durably.
pub(crate) struct MarkFeatures(pub Features);

impl Request for MarkFeatures {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        let Self(features) = self;
        if store.devices.first_unmarked(features).is_none() {
            return reply.send(Ok(()));
        } else if store.devices.lacks_member(&store.catalog) {
            return reply.send(Err(error!(
                Refused,
                "the pool cannot take on a new on-disk feature while a device is missing or has failed; \
                 bring that device back, or remove it"
            )));
        }
        for at in store.devices.indexes() {
            store.devices[at].superblocks_mut().mark(features);
        }
        let second = store.checkpointer.want_both_copies().next();
        store.after(None, Some(second), Then::ConfirmMark(features, reply));
    }
}

/// A drive that is online, as the profiler sees it.
pub(crate) struct DriveProfile {
    pub drive: DriveIndex,
    pub path: String,
    /// The bytes of the device that hold its slots.
    pub area: Range<u64>,
    pub profile: Profile,
}

pub(crate) struct Profiles;

impl Immediate for Profiles {
    type Answer = Vec<DriveProfile>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Vec<DriveProfile>> {
        let profiles = store.devices.online().map(|(at, drive)| {
            let Superblock { map, profile, .. } = drive.superblock();
            let path = drive.path().to_string();
            DriveProfile { drive: at, path, area: map.area.clone(), profile: profile.clone() }
        });
        Ok(profiles.collect())
    }
}

/// Asks for how long the profiler may keep a device that it has borrowed.
pub(crate) struct LongestTurn;

impl Immediate for LongestTurn {
    type Answer = Duration;

    fn answer(self, store: &mut Store, _: Now) -> Result<Duration> {
        Ok(store.reservations.longest_turn(&store.sources))
    }
}

/// Borrows a whole device when it has spare time, with up to `bytes` of free slots within `near`.
pub(crate) struct BorrowDevice {
    pub drive: DriveIndex,
    pub near: Range<u64>,
    pub bytes: u64,
}

impl Request for BorrowDevice {
    type Answer = Lent;

    fn serve(self, store: &mut Store, _: Now, reply: Reply<Lent>) {
        let Self { drive, near, bytes } = self;
        store.devices[drive].add_borrower(Borrower { near, bytes, reply });
    }
}

/// Gives these profiles back, unless they would leave too little room for holds or time for reservations.
pub(crate) struct CheckProfiles(pub Vec<DriveProfile>);

impl Immediate for CheckProfiles {
    type Answer = Vec<DriveProfile>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Vec<DriveProfile>> {
        let before = store.devices.resources(&store.catalog);
        let mut after = before.clone();
        for DriveProfile { drive, path, profile, .. } in &self.0 {
            let room = store.devices[*drive].superblock().map.room(profile) as u32;
            if room < Superblock::SLOTS_MIN {
                bail!(
                    Invalid,
                    "that leaves {path} fewer than {} slots; use more of it",
                    Superblock::SLOTS_MIN
                );
            }
            let disks = after.disks.iter_mut().filter(|disk| disk.path == *path);
            disks.for_each(|disk| (disk.slots, disk.profile) = (room, profile.clone()));
        }
        let held = after.held_slots;
        if after.disks.iter().map(|disk| disk.slots).sum::<u32>() < held + 2 {
            bail!(
                Refused,
                "holds keep {held} slots, and that would leave no room beside them; release some, or use more"
            );
        }
        match store.reservations.check_fit(&after) {
            Err(why) if store.reservations.check_fit(&before).is_ok() => {
                bail!(Invalid, "with so little in use, {why}")
            }
            _ => Ok(self.0),
        }
    }
}

/// Gives drives new profiles. Answers when they are durable.
pub(crate) struct SetProfiles(pub Vec<DriveProfile>);

impl Request for SetProfiles {
    type Answer = ();

    fn serve(self, store: &mut Store, now: Now, reply: Reply<()>) {
        for DriveProfile { drive, profile, .. } in self.0 {
            store.devices[drive].reprofile(profile, &mut store.catalog, &mut store.effects);
            store.apply_effects(now);
        }
        store.commit(reply);
    }
}
