//! Adds, removes and rests the devices of an open pool.

use std::{
    path::{Path, PathBuf},
    sync::PoisonError,
};

use super::{Pool, Repaired, create, members::Member, reader::PAUSE};
use crate::{
    device::{self, Address, Arena, Blocking, Device, make_file},
    error::{Error, Result, bail, error},
    layout::{DeviceId, Features, Profile, Role},
    status::DeviceState,
    store::{
        OpenDevice, Wanted,
        request::{self, Detached},
    },
};

/// A device to be added to a pool.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct NewDevice {
    /// A file, a block device or an NVMe URI.
    pub path: PathBuf,
    /// If it does not exist, it is made as a file of this size.
    pub file_bytes: Option<u64>,
    /// Whether it takes no chunks until another device fails.
    pub spare: bool,
    /// Whether it is for the journal alone, and never takes chunks.
    pub journal: bool,
    /// Whether to destroy what it holds. A mounted device is refused even so.
    pub force: bool,
}

impl NewDevice {
    /// This device, with every other option at its default.
    pub fn new(path: PathBuf) -> Self {
        Self { path, file_bytes: None, spare: false, journal: false, force: false }
    }
}

impl Pool {
    /// Profiles and formats a device, and starts to use it. List it when the pool is next opened.
    pub fn add_device(&self, new: &NewDevice) -> Result<()> {
        let is_file = matches!(Address::parse(&new.path)?, Address::Path(_));
        let made = new.file_bytes.filter(|_| is_file && new.path.symlink_metadata().is_err());
        made.map_or(Ok(()), |bytes| make_file(&new.path, bytes))?;
        let added = device::open(&new.path).and_then(|device| self.adopt_device(device, new));
        added.inspect_err(|_| made.into_iter().for_each(|_| drop(std::fs::remove_file(&new.path))))
    }

    pub(super) fn adopt_device(&self, device: Device, new: &NewDevice) -> Result<()> {
        let _joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
        let role = match (new.spare, new.journal) {
            (true, true) => {
                bail!(Invalid, "a device is a spare or the journal's own, and not both")
            }
            (true, false) => Role::Spare,
            (false, true) => Role::Journal,
            (false, false) => Role::Active,
        };
        let like = self.gateway.ask(request::NextMember)?;
        let mut io = Blocking::new(device, &self.gateway.driver.clock)?;
        let (path, unmeasured) = (io.device.path.clone(), Profile::unmeasured(io.device.bytes));
        like.for_another(&path, &unmeasured)?;
        if !new.force {
            create::check_unwanted(&mut io, Some(like.pool))?;
        }
        let superblock =
            like.for_another(&path, &create::first_profile(&mut io, &mut |_| true)?)?;
        create::lay_out(&mut io, &superblock, &[])?;
        let (_, mut own) = Arena::new(&OpenDevice::buffer_bytes(&superblock), None)
            .map_err(|cause| Error::io("cannot get memory for a device", cause))?;
        let (member, buffers) = (Member::new(io, superblock), [own.remove(0), own.remove(0)]);
        self.gateway
            .ask(request::Join { device: member.into_device(buffers, &self.arena), role })?;
        self.unopened
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .retain(|(other, _)| !Address::is_same(other.as_ref(), &new.path));
        Ok(())
    }

    /// The member that `name` means: its path, or its number as `status` has it.
    pub(super) fn member(&self, name: &Path) -> Result<(DeviceId, DeviceState)> {
        let devices = self.status()?.devices;
        let number = name.to_str().and_then(|text| text.parse().ok());
        let found = devices
            .iter()
            .find(|device| Address::is_same(device.path.as_ref(), name))
            .or(devices.iter().find(|device| number.is_some() && device.number == number));
        let found = found.ok_or_else(|| {
            error!(
                NotFound,
                "{} is not a device of this pool; `forebay status` lists them",
                name.display()
            )
        })?;
        let number = found.number.ok_or_else(|| {
            error!(
                Invalid,
                "it is not known which member {} was; give its number from `forebay status`",
                name.display()
            )
        })?;
        Ok((DeviceId(number), found.state))
    }

    /// Takes a device out of the pool, by its path or its number, whether it is there or not.
    ///
    /// Held data is rebuilt on the others first, and so is anything that would go with it. The rest
    /// is left with less parity until it expires. `progress` is as for [`Pool::rebuild`].
    pub fn remove_device(
        &self,
        device: &Path,
        progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Repaired> {
        let (member, _) = self.member(device)?;
        self.gateway.ask(request::SetLeaving { device: member, is_leaving: true })?;
        let moved = self
            .gateway
            .ask(request::SyncAll)
            .and_then(|()| self.await_journal())
            .and_then(|()| self.gateway.walk(Wanted::Needy, progress));
        let repaired = moved.inspect_err(|_| {
            drop(self.gateway.ask(request::SetLeaving { device: member, is_leaving: false }))
        })?;
        self.expel(member, device).map(|()| repaired)
    }

    /// Waits until the devices that are staying have all that the journal has now.
    fn await_journal(&self) -> Result<()> {
        let end = self.gateway.ask(request::JournalEnd)?;
        while !self.gateway.ask(request::Replicate { end })? {
            self.gateway.driver.sleep(PAUSE);
        }
        Ok(())
    }

    /// Adds `new`, and removes `old` as [`Pool::remove_device`] does. They may have the same path if
    /// the old one has failed or gone.
    pub fn replace_device(
        &self,
        old: &Path,
        new: &NewDevice,
        progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Repaired> {
        let (member, state) = self.member(old)?;
        let role = self.gateway.ask(request::RoleOf(member))?;
        let new = &NewDevice { journal: new.journal || role == Role::Journal, ..new.clone() };
        if !Address::is_same(old, &new.path) {
            self.add_device(new)?;
            return self
                .remove_device(Path::new(&member.to_string()), progress)
                .inspect(|_| self.forget_path(old));
        }
        if !matches!(state, DeviceState::Failed | DeviceState::Missing) {
            bail!(Invalid, "{} is working, so it cannot be its own replacement", old.display());
        }
        self.gateway.ask(request::SetLeaving { device: member, is_leaving: true })?;
        self.detach(member)?;
        self.add_device(new).inspect_err(|_| {
            drop(self.gateway.ask(request::SetLeaving { device: member, is_leaving: false }))
        })?;
        self.expel(member, old)?;
        self.gateway.walk(Wanted::Needy, progress)
    }

    /// Closes a member's device, and returns it if it can still be written.
    fn detach(&self, member: DeviceId) -> Result<Option<Device>> {
        loop {
            match self.gateway.ask(request::Detach(member))? {
                Detached::NotYet => self.gateway.driver.sleep(PAUSE),
                Detached::Done { device, is_writable } => return Ok(device.filter(|_| is_writable)),
            }
        }
    }

    fn expel(&self, member: DeviceId, path: &Path) -> Result<()> {
        let handed = self.detach(member)?;
        self.gateway.ask(request::Expel(member))?;
        self.forget_path(path);
        // Without its superblocks it is blank to `init`, and cannot be listed by mistake.
        let Some(device) = handed else { return Ok(()) };
        let mut io = Blocking::new(device, &self.gateway.driver.clock)?;
        create::erase_ends(&mut io).and_then(|()| io.flush()).map_err(|cause| {
            Error::io(
                format_args!("{} has left the pool, but cannot be erased", io.device.path),
                cause,
            )
        })
    }

    fn forget_path(&self, path: &Path) {
        self.unopened
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .retain(|(other, _)| !Address::is_same(other.as_ref(), path));
    }

    /// Gives a device no writes, so that reads have all of its time, or ends that. It is refused
    /// unless the others can keep every reservation, and it lasts only while the pool is open.
    pub fn rest_device(&self, device: &Path, is_resting: bool) -> Result<()> {
        let (member, _) = self.member(device)?;
        self.gateway.ask(request::SetResting { device: member, is_resting })
    }

    /// Marks every device for on-disk features, so that releases which lack them refuse the pool. Nothing that
    /// needs the features may be written until this has succeeded. It costs no I/O once it has.
    #[cfg_attr(not(feature = "simulation"), expect(dead_code, reason = "no feature needs a mark"))]
    pub(crate) fn mark(&self, features: Features) -> Result<()> {
        // A device that is being added was formatted with the features that the pool had then.
        let _joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
        self.gateway.ask(request::MarkFeatures(features))
    }
}
