//! Formats a device, and makes it a member.
//!
//! | Step | What a crash after it leaves |
//! |---|---|
//! | The device's ends are erased, it is labelled as the pool's newcomer, and it is profiled. | A device that the pool may take again without `force`. |
//! | A checkpoint sets its number aside, as that of a removed member. | The same. No other device ever gets that number. |
//! | It is given its layout and superblocks. | The same. Start-up sets it aside, since its number is no member's. |
//! | Two checkpoints enrol it. It takes no chunks meanwhile, and no copy of the journal from another. | That, or an empty member. |

use std::{fs, path::Path, sync::PoisonError};

use super::NewDevice;
use crate::{
    device::{self, Address, Arena, Blocking, Device, make_file},
    error::{Error, ErrorKind, Result, bail},
    layout::{DeviceId, Profile, Role, Superblock},
    pool::{Pool, create, members::Member},
    status::DeviceState,
    store::{OpenDevice, request},
};

/// Opens the device that is to join.
pub(super) type Open<'a> = &'a dyn Fn() -> Result<Device>;

impl Pool {
    /// Profiles and formats a device, and starts to use it. List it when the pool is next opened.
    ///
    /// If a crash cuts this short, the pool opens with the device listed or not, and the same call
    /// finishes the job. It does nothing if the device is already a working member in the same role.
    pub fn add_device(&self, new: &NewDevice) -> Result<()> {
        self.add(new, &|| device::open(&new.path))
    }

    /// Checks that a device can be added, and makes it safe to list: with `force`, another pool's device
    /// is erased, since it would keep this pool from opening. For the command. No stable interface.
    #[doc(hidden)]
    pub fn prepare_device(&self, new: &NewDevice) -> Result<()> {
        let _joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
        if self.has_joined(new)? || bytes_to_make(new)?.is_some() {
            return Ok(());
        }
        let mut io = self.blocking(device::open(&new.path)?)?;
        let like = self.check_newcomer(&mut io, new)?;
        if create::has_superblock(&mut io) { create::label(&mut io, &like) } else { Ok(()) }
    }

    #[cfg(feature = "simulation")]
    pub(in crate::pool) fn adopt_device(&self, device: Device, new: &NewDevice) -> Result<()> {
        let device = std::cell::Cell::new(Some(device));
        self.add(new, &|| Ok(device.take().expect("it is opened once")))
    }

    pub(super) fn add(&self, new: &NewDevice, open: Open<'_>) -> Result<()> {
        let _joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
        match self.has_joined(new)? {
            // A crash may have left its enrolment on only some of the devices.
            true => self.gateway.ask(request::Commit),
            false => self.enrol(new, open, None),
        }
    }

    /// Whether the device is a working member already. It is refused if it is a member of another kind.
    pub(super) fn has_joined(&self, new: &NewDevice) -> Result<bool> {
        let (role, path) = (new.role()?, new.path.display());
        let found = self.status()?.devices.into_iter().find(|device| {
            device.state != DeviceState::Missing
                && Address::is_same(device.path.as_ref(), &new.path)
        });
        let Some((id, state)) = found.and_then(|found| Some((found.number?, found.state))) else {
            return Ok(false);
        };
        if state == DeviceState::Failed {
            bail!(
                Busy,
                "{path} is in use as device {id}, which has failed; replace it with itself"
            );
        } else if self.gateway.ask(request::RoleOf(DeviceId(id)))? != Some(role) {
            bail!(Busy, "{path} is in use as device {id}, in another role; remove it first");
        }
        Ok(true)
    }

    /// Formats a device and enrols it. The checkpoint that does so also strikes off `replaces`, a member
    /// that is detached. The caller has the lock `joining`.
    pub(super) fn enrol(
        &self,
        new: &NewDevice,
        open: Open<'_>,
        replaces: Option<DeviceId>,
    ) -> Result<()> {
        let (role, made) = (new.role()?, bytes_to_make(new)?);
        if let Some(bytes) = made {
            _ = fs::remove_file(&new.path);
            make_file(&new.path, bytes)?;
        }
        let formatted = open().and_then(|device| self.format_newcomer(device, new));
        if formatted.is_err() && made.is_some() {
            _ = fs::remove_file(&new.path);
        }
        self.join(formatted?, role, replaces, &new.path)
    }

    /// Refuses a device that is too small or holds anything. Returns the superblock that it would have,
    /// but for its profile.
    fn check_newcomer(&self, io: &mut Blocking, new: &NewDevice) -> Result<Superblock> {
        let like = self.gateway.ask(request::NextMember)?;
        let like = like.for_another(&io.device.path, &Profile::unmeasured(io.device.bytes))?;
        let is_member =
            |id| !matches!(self.gateway.ask(request::RoleOf(id)), Ok(None | Some(Role::Removed)));
        if !new.force && !create::is_half_added(io, &like, is_member) {
            create::check_unwanted(io, Some((like.pool, &is_member)))?;
        }
        Ok(like)
    }

    fn format_newcomer(&self, device: Device, new: &NewDevice) -> Result<OpenDevice> {
        let mut io = self.blocking(device)?;
        let like = self.check_newcomer(&mut io, new)?;
        create::label(&mut io, &like)?;
        let profile = create::profile_between_ends(&mut io, &mut |_| true)?;
        let superblock = like.for_another(&io.device.path, &profile)?;
        let (_, mut own) = Arena::new(&OpenDevice::buffer_bytes(&superblock), None)
            .map_err(|cause| Error::io("cannot get memory for a device", cause))?;
        match self.gateway.ask(request::ReserveNumber) {
            // Every other device has failed, so only this one can get the pool going again.
            Err(error) if error.kind() == ErrorKind::Io => {}
            reserved => reserved?,
        }
        create::lay_out(&mut io, &superblock, &[])?;
        Ok(Member::new(io, superblock).into_device([own.remove(0), own.remove(0)], &self.arena))
    }

    fn join(
        &self,
        device: OpenDevice,
        role: Role,
        replaces: Option<DeviceId>,
        path: &Path,
    ) -> Result<()> {
        let id = device.superblock.device;
        let joined = self.gateway.ask(request::Join { device, role, replaces });
        self.forget_path(path);
        joined.and(self.gateway.ask(request::PutToWork(id)))
    }
}

/// The size of the file to make, if the device is one that does not exist. An empty file counts as none,
/// since a kill can leave one.
fn bytes_to_make(new: &NewDevice) -> Result<Option<u64>> {
    let is_file = matches!(Address::parse(&new.path)?, Address::Path(_));
    let found = new.path.symlink_metadata().ok();
    let is_absent = found.is_none_or(|found| found.is_file() && found.len() == 0);
    Ok(new.file_bytes.filter(|_| is_file && is_absent))
}
