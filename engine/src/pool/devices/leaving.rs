//! Removes and replaces members, without giving up held data that might still be read.
//!
//! | Step | What a crash or a refusal after it leaves |
//! |---|---|
//! | The member is given no more writes, and the held stripes that it has a part in are read. | A member, as it was. |
//! | The journal is copied to the others, and what would go with the member is moved. | The same, with fewer chunks. |
//! | A checkpoint strikes it off the roll. | A device that start-up sets aside. |
//! | Its ends are erased, unless it has something that could not be moved. | A blank device. |

use std::{path::Path, sync::PoisonError};

use super::{Named, NewDevice, cost::Cost, joining::Open};
use crate::{
    device::{self, Address, Device},
    error::{Error, ErrorKind, Result, bail},
    layout::{DeviceId, Role},
    pool::{Pool, Repaired, create, reader::PAUSE},
    status::DeviceState,
    store::{
        Wanted,
        request::{self, Detached},
    },
};

pub(super) type Progress<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

/// What to do if a member cannot leave without a loss of held data.
#[derive(Clone, Copy)]
pub(super) enum OnLoss {
    /// Names the command that would accept the loss.
    Refuse(&'static str),
    Accept,
}

impl OnLoss {
    pub const REFUSE_REMOVAL: Self = Self::Refuse("device remove --force");
    pub const REFUSE_REPLACEMENT: Self = Self::Refuse("device replace --accept-loss");

    fn judge(self, cost: &Cost, member: &Named) -> Result<()> {
        let (Self::Refuse(command), true) = (self, cost.has_promised_data()) else { return Ok(()) };
        bail!(
            Refused,
            "{} stays in the pool, since held or acknowledged data would be lost with it. If it or \
             another device is away or reads badly, bring that back and try again. \
             `{command}` would give up:{cost}",
            member.name()
        )
    }
}

impl Named {
    fn name(&self) -> String {
        match self.path.as_os_str().is_empty() {
            true => format!("device {}", self.id),
            false => self.path.display().to_string(),
        }
    }
}

impl Pool {
    /// Takes a device out of the pool, by its path or its number, whether it is there or not.
    ///
    /// Held data is rebuilt on the others first, and so is anything that would go with it. The rest
    /// is left with less parity until it expires. `progress` is as for [`Pool::rebuild`].
    ///
    /// It is refused, with the cost, if held data or the journal's records would be lost: because they
    /// cannot be read now, or because a device that is away may have them or need this one's parity.
    /// It does nothing if the member of that number has already been removed.
    pub fn remove_device(
        &self,
        device: &Path,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Repaired> {
        self.remove(device, OnLoss::REFUSE_REMOVAL, &mut progress)
    }

    /// Like [`Pool::remove_device`], but gives up held data that cannot be saved, and names it in
    /// [`Repaired::lost`]. The device is then not erased.
    pub fn force_remove_device(
        &self,
        device: &Path,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Repaired> {
        self.remove(device, OnLoss::Accept, &mut progress)
    }

    /// Adds `new`, and removes `old` as [`Pool::remove_device`] does. They may have the same path if
    /// the old one has failed or gone. Whether held data would be lost is checked before `new` is touched.
    /// If `new` has joined and the removal then fails, [`Pool::remove_device`] finishes the job.
    pub fn replace_device(
        &self,
        old: &Path,
        new: &NewDevice,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Repaired> {
        let open = || device::open(&new.path);
        self.replace(old, new, &open, OnLoss::REFUSE_REPLACEMENT, &mut progress)
    }

    /// Like [`Pool::replace_device`], but removes `old` as [`Pool::force_remove_device`] does.
    pub fn force_replace_device(
        &self,
        old: &Path,
        new: &NewDevice,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Repaired> {
        self.replace(old, new, &|| device::open(&new.path), OnLoss::Accept, &mut progress)
    }

    fn remove(&self, name: &Path, on_loss: OnLoss, progress: Progress<'_>) -> Result<Repaired> {
        let member = match self.member(name) {
            Ok(Some(member)) => Some(member),
            // The device may be on its way in, for a caller who has since been killed.
            _ => {
                let _joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
                self.member(name)?
            }
        };
        let Some(member) = member else {
            self.forget_path(name);
            // A crash may have left the removal on only some of the devices.
            return self.gateway.ask(request::Commit).map(|()| Repaired::default());
        };
        self.while_leaving(member.id, progress, |progress| {
            let first = self.gateway.cost_of_leaving(member.id, progress)?;
            on_loss.judge(&first, &member)?;
            self.evacuate_and_expel(&member, &first, on_loss, progress)
        })
    }

    pub(super) fn replace(
        &self,
        old: &Path,
        new: &NewDevice,
        open: Open<'_>,
        on_loss: OnLoss,
        progress: Progress<'_>,
    ) -> Result<Repaired> {
        let Some(member) = self.member(old)? else {
            bail!(NotFound, "{} has left the pool; there is nothing to replace", old.display());
        };
        let is_journal = self.gateway.ask(request::RoleOf(member.id))? == Some(Role::Journal);
        let new = &NewDevice { journal: new.journal || is_journal, ..new.clone() };
        if Address::is_same(&member.path, &new.path) {
            return self.replace_in_place(&member, new, open, on_loss, progress);
        } else if self.has_joined(new)? {
            bail!(Busy, "{} is in use, as a member; remove the old device", new.path.display());
        }
        let first = self.gateway.cost_of_leaving(member.id, progress)?;
        on_loss.judge(&first, &member)?;
        self.add(new, open)?;
        let removed = self.while_leaving(member.id, progress, |progress| {
            self.evacuate_and_expel(&member, &first, on_loss, progress)
        });
        removed.map_err(|error| {
            Error::new(error.kind(), format!("{} has been added, but {error}", new.path.display()))
        })
    }

    /// The old device must be closed before the new one is formatted, since they may be the same. So
    /// whatever only the old one has is moved first, and the rest is rebuilt when the new one has joined.
    fn replace_in_place(
        &self,
        member: &Named,
        new: &NewDevice,
        open: Open<'_>,
        on_loss: OnLoss,
        progress: Progress<'_>,
    ) -> Result<Repaired> {
        if !matches!(member.state, DeviceState::Failed | DeviceState::Missing) {
            bail!(Invalid, "{} is working, so it cannot be its own replacement", member.name());
        }
        let mut cost = Cost::default();
        let moved = self.while_leaving(member.id, progress, |progress| {
            let first = self.gateway.cost_of_leaving(member.id, progress)?;
            on_loss.judge(&first, member)?;
            cost = self.gateway.cost_of_absence(member.id)?;
            let moved = self.copy_journal().and_then(|()| match first.needs_member {
                true => self.gateway.walk(Wanted::Needy, &mut *progress),
                false => Ok(Repaired::default()),
            });
            // The others may have no room, or may all have failed. The cost then says what that means.
            let moved = match moved {
                Err(error) if error.kind() != ErrorKind::Closed => Repaired::default(),
                moved => moved?,
            };
            self.gateway.add_what_is_left(member.id, &mut cost, progress)?;
            on_loss.judge(&cost, member)?;
            let _joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
            if open().is_err_and(|error| error.kind() == ErrorKind::Busy) {
                self.detach(member.id)?;
            }
            self.enrol(new, open, Some(member.id))?;
            self.detach(member.id).map(|_| moved)
        })?;
        let mut repaired = self.gateway.walk(Wanted::Needy, progress)?;
        repaired.written += moved.written;
        cost.name_in(&mut repaired, &member.name());
        Ok(repaired)
    }

    /// Runs `work` while a member is given no writes, and gives it writes again if that fails. It first
    /// waits for any other removal of the member, and does nothing if that succeeds.
    fn while_leaving(
        &self,
        member: DeviceId,
        progress: Progress<'_>,
        work: impl FnOnce(Progress<'_>) -> Result<Repaired>,
    ) -> Result<Repaired> {
        loop {
            if self.gateway.ask(request::RoleOf(member))? == Some(Role::Removed) {
                return Ok(Repaired::default());
            } else if self.gateway.ask(request::BeginLeaving(member))? {
                break;
            } else if !progress(0, 1) {
                bail!(Closed, "interrupted while another command was removing device {member}");
            }
            self.gateway.driver.sleep(PAUSE);
        }
        work(progress).inspect_err(|_| _ = self.gateway.ask(request::PutToWork(member)))
    }

    /// Makes everything durable, and waits until the devices that are staying have all of the journal.
    fn copy_journal(&self) -> Result<()> {
        let Self { gateway, .. } = self;
        gateway.ask(request::SyncAll)?;
        // The records before a hole cannot be copied, so they are drained. That would void what a device
        // that is away has of the hole.
        if gateway.ask(request::HasJournalHole)? && !gateway.ask(request::LacksMember)? {
            gateway.tell(request::Drain)?;
            while gateway.ask(request::IsDraining)? {
                gateway.driver.sleep(PAUSE);
            }
        }
        gateway.await_journal()?;
        Ok(())
    }

    /// `first` is the cost that reading the held stripes has shown.
    fn evacuate_and_expel(
        &self,
        member: &Named,
        first: &Cost,
        on_loss: OnLoss,
        progress: Progress<'_>,
    ) -> Result<Repaired> {
        // Writing may void what a missing member has of the journal, and so hide that from a later check.
        let mut cost = self.gateway.cost_of_absence(member.id)?;
        self.copy_journal()?;
        let mut repaired = self.gateway.walk(Wanted::Needy, &mut *progress)?;
        self.gateway.add_what_is_left(member.id, &mut cost, progress)?;
        on_loss.judge(&cost, member)?;
        let joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
        let device = self.detach(member.id)?;
        self.gateway.ask(request::Expel(member.id))?;
        drop(joining);
        self.forget_path(&member.path);
        cost.name_in(&mut repaired, &member.name());
        match device {
            Some(device) if first.has_unread || cost.has_unread || !cost.is_nothing() => {
                tracing::warn!(
                    "{} is not erased, since it has data that was not moved",
                    device.path
                )
            }
            Some(device) => self.erase(device),
            None => {}
        }
        Ok(repaired)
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

    /// Without its superblocks a device is blank to `init`. The removal stands even if this fails.
    fn erase(&self, device: Device) {
        let path = device.path.clone();
        let erased = self.blocking(device).and_then(|mut io| {
            let erased = create::erase_ends(&mut io).and_then(|()| io.flush());
            erased.map_err(|cause| Error::io("a write failed", cause))
        });
        if let Err(error) = erased {
            tracing::warn!("{path} has left the pool, but cannot be erased: {error}");
        }
    }
}
