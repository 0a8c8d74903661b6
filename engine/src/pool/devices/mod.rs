//! Adds, removes and rests the devices of an open pool.
//!
//! Each change takes effect in one checkpoint. Whatever comes before that checkpoint is harmless if the
//! change goes no further, and a repeated call starts again from there.

mod cost;
mod joining;
mod leaving;
#[cfg(feature = "simulation")]
mod simulated;

use std::{
    path::{Path, PathBuf},
    sync::PoisonError,
};

use super::Pool;
use crate::{
    device::{Address, Blocking, Device},
    error::{Result, bail, error},
    layout::{DeviceId, Features, Role},
    status::{DeviceState, DeviceStatus},
    store::request,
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

    fn role(&self) -> Result<Role> {
        Ok(match (self.spare, self.journal) {
            (true, true) => {
                bail!(Invalid, "a device is a spare or the journal's own, and not both")
            }
            (true, false) => Role::Spare,
            (false, true) => Role::Journal,
            (false, false) => Role::Active,
        })
    }
}

/// A member of the pool, as a caller has named it.
struct Named {
    id: DeviceId,
    state: DeviceState,
    /// Empty for a missing member whose path is not known.
    path: PathBuf,
}

impl Pool {
    /// The member that `name` means: its path, or its number as `status` has it. The answer is `None` for
    /// a device that has left: the number of a removed member, or a listed path that no member can have had.
    fn member(&self, name: &Path) -> Result<Option<Named>> {
        let devices = self.status()?.devices;
        let number: Option<u16> = name.to_str().and_then(|text| text.parse().ok());
        let found = devices
            .iter()
            .find(|device| Address::is_same(device.path.as_ref(), name))
            .or(devices.iter().find(|device| number.is_some() && device.number == number));
        let Some(found) = found else {
            return match number.map(|number| self.gateway.ask(request::RoleOf(DeviceId(number)))) {
                Some(Ok(Some(Role::Removed))) => Ok(None),
                _ => Err(error!(
                    NotFound,
                    "{} is not a device of this pool; `forebay status` lists them",
                    name.display()
                )),
            };
        };
        let is_missing = |device: &DeviceStatus| device.state == DeviceState::Missing;
        if !devices.iter().any(|device| is_missing(device) && device.number.is_some()) {
            let path = found.path.clone().into();
            return Ok(found.number.map(|id| Named { id: DeviceId(id), state: found.state, path }));
        }
        // With more unopened paths than missing members, `status` may pair them wrongly.
        let is_guess = is_missing(found) && devices.iter().any(|device| device.number.is_none());
        match found.number.filter(|_| !is_guess || found.number == number) {
            Some(id) => {
                let path = if is_guess { PathBuf::new() } else { found.path.clone().into() };
                Ok(Some(Named { id: DeviceId(id), state: found.state, path }))
            }
            None => bail!(
                Invalid,
                "it is not known which member {} was; give its number from `forebay status`",
                name.display()
            ),
        }
    }

    /// Readies a device for I/O on the caller's thread.
    fn blocking(&self, device: Device) -> Result<Blocking> {
        #[cfg(feature = "simulation")]
        let device = simulated::keep_pool_running(device, &self.gateway);
        Blocking::new(device, &self.gateway.driver.clock)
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
        let member = self.member(device)?;
        let member =
            member.ok_or_else(|| error!(NotFound, "{} has left the pool", device.display()))?;
        self.gateway.ask(request::SetResting { device: member.id, is_resting })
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
