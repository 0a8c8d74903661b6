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
            // This outranks any half-added device that release 0.1.0 has left with the same number.
            generation: 1,
            ..store.devices.settings().clone()
        })
    }
}

/// Enters [`NextMember`]'s number in the roll as that of a removed member, so that a device which is
/// formatted with it and never joins is taken for no other. Answers when that is durable.
pub(crate) struct ReserveNumber;

impl Request for ReserveNumber {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        store.catalog.members_mut().reserve_id();
        commit_both_copies(store, reply);
    }
}

fn commit_both_copies(store: &mut Store, reply: Reply<()>) {
    let second = store.checkpointer.want_both_copies().next();
    store.after(None, Some(second), Then::Reply(reply));
}

/// Enrols a device that has been formatted with a reserved number. Answers when that is durable. Until
/// [`PutToWork`] it counts as leaving, so that nothing depends on a device which a crash may leave out.
pub(crate) struct Join {
    pub device: OpenDevice,
    pub role: Role,
    /// A member that the same checkpoint strikes off the roll.
    pub replaces: Option<DeviceId>,
}

impl Request for Join {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        let Self { device, role, replaces } = self;
        let log = Log::new(device.superblock.journal_sizes(), 0..0, store.journal.first_position());
        let id = device.superblock.device;
        store.catalog.members_mut().take_reserved_id(id);
        store.catalog.add_member(Member { role, ..Member::default() }, &device.superblock);
        store.add_drive(device, log);
        let at = store.devices.find(id).expect("it has just been added");
        store.devices[at].duty_mut().is_leaving = true;
        replaces.into_iter().for_each(|old| store.catalog.members_mut()[old].role = Role::Removed);
        store.effects.replan = true;
        commit_both_copies(store, reply);
    }
}

/// Lets a member be written, once it has joined or when its removal has been given up.
pub(crate) struct PutToWork(pub DeviceId);

impl Immediate for PutToWork {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let is_member = store.catalog.members()[self.0].role != Role::Removed;
        if let Some(at) = store.devices.find(self.0).filter(|_| is_member) {
            store.devices[at].duty_mut().is_leaving = false;
            store.devices.call_up_spares(&mut store.catalog, &mut store.effects);
            (store.effects.rebuild, store.effects.replan) = (true, true);
        }
        Ok(())
    }
}

/// Asks for the role of a number, unless no device has had it.
pub(crate) struct RoleOf(pub DeviceId);

impl Immediate for RoleOf {
    type Answer = Option<Role>;

    fn answer(self, Store { catalog, .. }: &mut Store, _: Now) -> Result<Option<Role>> {
        Ok((self.0.index() < catalog.members().len()).then(|| catalog.members()[self.0].role))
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
    let duty = devices[at].duty();
    if !devices[at].is_online() || duty.is_spare || duty.is_journal {
        return Ok(());
    }
    let (path, mut resources) = (devices[at].path(), devices.resources(catalog));
    // Fewer drives take more buffers. A pool that has too few already is not held to them.
    let reading = store.read_buffers.capacity();
    resources.buffers = Some(reservations.reservable_buffers("", &store.sources, reading));
    resources.buffers = resources.buffers.filter(|_| reservations.check_fit(&resources).is_ok());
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

/// Stops writing a member that is to be removed. Answers false if another caller is removing or adding it.
/// This is the first step of a removal. The others are a rebuild, [`Detach`] and [`Expel`].
pub(crate) struct BeginLeaving(pub DeviceId);

impl Immediate for BeginLeaving {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        let Some(at) = store.devices.find(self.0) else { return Ok(true) };
        if store.devices[at].duty().is_leaving {
            return Ok(false);
        }
        check_can_do_without(store, at)?;
        store.devices[at].duty_mut().is_leaving = true;
        store.effects.replan = true;
        Ok(true)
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
        // Stripes whose parity waited for this member can now be given new parity.
        store.effects.rebuild = true;
        commit_both_copies(store, reply);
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
