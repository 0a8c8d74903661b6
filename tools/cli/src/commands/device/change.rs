//! Keeps the config's list of devices in step with the pool, wherever a command is killed.
//!
//! The config lists every member at all times: a device is listed before it joins, and struck off after
//! it has left. A listed path that is no member only earns a warning. Before it changes either, a command
//! writes down what it means to do, in a record beside the config. The next `device` command or `serve`
//! compares any record that is left with the pool, and corrects the list.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use forebay_config::change_devices;
use forebay_engine::{
    DeviceState, DeviceStatus, ErrorKind, NewDevice, Repaired, Status, hardware::Address,
};
use forebay_service::{Failure, Request, Result};
use serde::{Deserialize, Serialize};

use super::ask;
use crate::site::Site;

/// A member that is to leave.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Old {
    number: u16,
    /// Empty if it is missing, and it is not known which of the config's paths it had.
    path: PathBuf,
}

impl Old {
    /// The member that a number or a whole path means.
    pub fn find(status: &Status, name: &Path) -> Option<Self> {
        let found = status.devices.iter().find(|device| match number(name) {
            Some(number) => device.number == Some(number),
            None => Address::is_same(device.path.as_ref(), name),
        })?;
        let is_guess = found.state == DeviceState::Missing
            && status.devices.iter().any(|device| device.number.is_none());
        let path = if is_guess { PathBuf::new() } else { found.path.clone().into() };
        Some(Self { number: found.number?, path })
    }

    pub fn has_path(&self) -> bool {
        !self.path.as_os_str().is_empty()
    }

    /// Its number, which the pool still knows once the member has left.
    pub fn name(&self) -> PathBuf {
        self.number.to_string().into()
    }
}

/// What one command means to do.
#[derive(Clone, Serialize, Deserialize)]
pub struct Change {
    pool: String,
    new: Option<PathBuf>,
    /// Whether the config lacked the new device before the command.
    lists_new: bool,
    /// No member had this number or a higher one before the command.
    unused_number: u16,
    old: Option<Old>,
}

impl Change {
    /// Whether this change has made a member of the device at `path`.
    pub fn has_added(&self, status: &Status, path: &Path) -> bool {
        self.new.as_ref().is_some_and(|new| Address::is_same(new, path))
            && present(status, path).is_some_and(|new| new.number >= Some(self.unused_number))
    }

    pub fn old_if_member(&self, status: &Status) -> Option<Old> {
        let is_member = |old: &Old| status.devices.iter().any(|it| it.number == Some(old.number));
        self.old.clone().filter(is_member)
    }

    /// Strikes off the config's list what the change has left there and the pool lacks. `is_over` says
    /// that no server can still be making the change. Returns whether its record has served its purpose.
    fn settle(&self, site: &Site, status: &Status, is_over: bool) -> Result<bool> {
        if self.pool != status.pool {
            return Ok(true);
        }
        let is_old_member = self.old_if_member(status).is_some();
        let is_new = |path| self.new.as_ref().is_some_and(|new| Address::is_same(new, path));
        if let Some(Old { path, .. }) = self.old.as_ref().filter(|_| !is_old_member)
            && !is_new(path)
            && present(status, path).is_none()
        {
            unlist(site, path)?;
        }
        let Some(new) = &self.new else { return Ok(is_over || !is_old_member) };
        // A newcomer that has joined may be missing now.
        let has_joined = self.has_added(status, new)
            || status.devices.iter().any(|device| {
                device.state == DeviceState::Missing && device.number >= Some(self.unused_number)
            });
        if is_over && self.lists_new && !has_joined && present(status, new).is_none() {
            unlist(site, new)?;
        }
        Ok(if has_joined { !is_old_member } else { is_over })
    }
}

/// A change's file, which is locked for as long as its command runs.
struct Record {
    path: PathBuf,
    change: Change,
    _lock: File,
}

impl Record {
    fn prefix(site: &Site) -> String {
        format!("{}.change-", site.path().file_name().unwrap_or_default().to_string_lossy())
    }

    fn write(site: &Site, change: Change) -> io::Result<Self> {
        let path = site.folder().join(format!("{}{:08x}", Self::prefix(site), fastrand::u32(..)));
        let mut file = File::create_new(&path)?;
        let mut write = || {
            file.lock()?;
            file.write_all(&serde_json::to_vec(&change)?)?;
            file.sync_all()?;
            File::open(site.folder())?.sync_all()
        };
        write().inspect_err(|_| _ = fs::remove_file(&path))?;
        Ok(Self { path, change, _lock: file })
    }

    /// The records of commands that have ended. One that is cut short was never acted on, and is deleted.
    fn abandoned(site: &Site) -> Vec<Self> {
        let (entries, prefix) = (fs::read_dir(site.folder()).into_iter(), Self::prefix(site));
        let entries = entries.flatten().flatten();
        let ours = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
        let read = |path: PathBuf| {
            let file = File::open(&path).ok().filter(|file| file.try_lock().is_ok())?;
            let change = serde_json::from_slice(&fs::read(&path).ok()?);
            let change = change.inspect_err(|_| _ = fs::remove_file(&path)).ok()?;
            Some(Self { path, change, _lock: file })
        };
        ours.filter_map(|entry| read(entry.path())).collect()
    }

    fn repeats(&self, Self { change, .. }: &Self) -> bool {
        (&self.change.new, &self.change.old) == (&change.new, &change.old)
    }

    fn delete(&self) {
        _ = fs::remove_file(&self.path);
    }
}

/// A pool whose config has been corrected for the changes that earlier commands left unfinished.
pub struct Changes {
    site: Site,
    status: Status,
    /// Each with whether it has served its purpose.
    earlier: Vec<(Record, bool)>,
}

impl Changes {
    pub fn settle(site: &Site) -> Result<Self> {
        let (records, is_over) = (Record::abandoned(site), site.socket().connect()?.is_none());
        let (mut status, mut earlier) = (site.ask::<Status>(Request::Status)?, Vec::new());
        for record in records {
            let is_settled = record.change.settle(site, &status, is_over)?;
            earlier.push((record, is_settled));
        }
        let (before, site) = (&site.config().pool.devices, Site::load(site.path())?);
        if site.config().pool.devices != *before {
            status = site.ask(Request::Status)?;
        }
        Ok(Self { site, status, earlier })
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub fn status(&self) -> &Status {
        &self.status
    }

    /// An earlier change that was to take out the device which the user has typed, and which resolves to
    /// `name`. A path that has left the config no longer resolves against the config's folder.
    pub fn earlier(&self, typed: &Path, name: &Path) -> Option<&Change> {
        let is_named = |old: &Old| match number(name) {
            Some(number) => old.number == number,
            None => [name, &self.site.folder().join(typed)]
                .into_iter()
                .any(|name| Address::is_same(&old.path, name)),
        };
        let changes = self.earlier.iter().map(|(record, _)| &record.change);
        changes
            .filter(|change| change.pool == self.status.pool)
            .find(|change| change.old.as_ref().is_some_and(is_named))
    }

    pub fn plan(&self, new: Option<&Path>, old: Option<Old>) -> Change {
        let numbers = self.status.devices.iter().filter_map(|device| device.number);
        Change {
            pool: self.status.pool.clone(),
            new: new.map(Path::to_owned),
            lists_new: new.is_some_and(|new| !is_listed(&self.site, new)),
            unused_number: numbers.max().map_or(0, |last| last + 1),
            old,
        }
    }

    /// Has the pool carry out `request`, and makes the config agree with the outcome.
    pub fn make(
        self,
        change: Change,
        new: Option<&NewDevice>,
        request: Request,
    ) -> Result<Repaired> {
        let site = &self.site;
        let unlisted = new.filter(|new| !is_listed(site, &new.path));
        let is_struck_off = |old: &PathBuf| {
            is_listed(site, old) && new.is_none_or(|new| !Address::is_same(&new.path, old))
        };
        let struck_off = change.old.clone().map(|old| old.path).filter(is_struck_off);
        let unlists = struck_off.is_some();
        let record = match Record::write(site, change) {
            Ok(record) => Some(record),
            Err(_) if unlisted.is_none() && !unlists => None,
            Err(cause) => {
                let config = site.path().display();
                return Err(Failure::new(format_args!(
                    "cannot write beside {config}, so nothing was changed: {cause}"
                )));
            }
        };
        let ready = self.get_ready(unlisted, unlists);
        let has_asked = ready.is_ok();
        let repaired = ready.and_then(|()| ask(site, request)).inspect_err(|failure| {
            // Unless the pool itself has answered, a server may still be at work on the request.
            let is_over =
                !has_asked || failure.kind().is_some_and(|kind| kind != ErrorKind::Closed);
            // If this fails too, the record stays for the next command.
            _ = self.settle_failure(record.as_ref(), is_over);
        })?;
        let advice =
            "The pool has been changed; run the command again to bring the config up to date";
        struck_off
            .map_or(Ok(()), |old| unlist(site, &old))
            .map_err(|failure| failure.and(advice))?;
        for (earlier, is_settled) in &self.earlier {
            if *is_settled || record.as_ref().is_some_and(|own| own.repeats(earlier)) {
                earlier.delete();
            }
        }
        record.iter().for_each(Record::delete);
        Ok(repaired)
    }

    /// Finds out whether the config can be rewritten, and lists a new device once that is harmless.
    fn get_ready(&self, unlisted: Option<&NewDevice>, unlists: bool) -> Result<()> {
        let site = &self.site;
        if unlists || unlisted.is_some() {
            let unchanged = |error| Failure::new(error).and("Nothing was changed");
            change_devices(site.path(), |_| {}).map_err(unchanged)?;
        }
        let Some(new) = unlisted else { return Ok(()) };
        // A server of protocol 0 lacks this request, and checks the device only when it is added.
        if site.socket().connect()?.is_none_or(|server| server.protocol() > 0) {
            site.ask::<()>(Request::PrepareDevice(new.clone()))?;
        }
        let name = new.path.strip_prefix(site.folder()).unwrap_or(&new.path).display().to_string();
        let list = |devices: &mut Vec<String>| {
            if !devices.iter().any(|other| means(site, other, &new.path)) {
                devices.push(name);
            }
        };
        change_devices(site.path(), list).map_err(Failure::new)
    }

    /// Finds out how far a failed change has got, and settles it and any earlier attempt at it.
    fn settle_failure(&self, own: Option<&Record>, is_over: bool) -> Result<()> {
        let Some(own) = own else { return Ok(()) };
        let site = &Site::load(self.site.path())?;
        let is_over = is_over || site.socket().connect()?.is_none();
        let status = site.ask(Request::Status)?;
        let earlier = self.earlier.iter().map(|(record, _)| record);
        for record in earlier.filter(|earlier| own.repeats(earlier)).chain([own]) {
            if record.change.settle(site, &status, is_over)? {
                record.delete();
            }
        }
        Ok(())
    }

    /// Removes a device that is no member: one that has left already, or that never joined.
    pub fn forget(self, typed: &Path, name: &Path, request: Request) -> Result<()> {
        let is_unaccounted = self.status.devices.iter().any(|device| device.path.is_empty());
        let is_known =
            self.earlier(typed, name).is_some() || (is_listed(&self.site, name) && !is_unaccounted);
        match ask(&self.site, request) {
            Err(failure) if is_known && failure.kind() == Some(ErrorKind::NotFound) => {}
            answer => drop(answer?),
        }
        unlist(&self.site, name)?;
        let is_about = |change: &Change| change.new.as_ref().is_some_and(|new| new == name);
        let over = self.earlier.iter().filter(|(record, is_settled)| {
            *is_settled || (is_about(&record.change) && record.change.old.is_none())
        });
        over.for_each(|(record, _)| record.delete());
        Ok(())
    }
}

/// Corrects the config for any change that was cut short. The pool opens even if this fails.
pub fn settle_before_serving(site: Site) -> Result<Site> {
    let has_listed = |change: &Change| {
        let old = change.old.iter().map(|old| &old.path);
        change.new.iter().chain(old).any(|path| is_listed(&site, path))
    };
    if !Record::abandoned(&site).iter().any(|record| has_listed(&record.change)) {
        return Ok(site);
    }
    match Changes::settle(&site) {
        Ok(Changes { site, earlier, .. }) => {
            // The record of a removal stays, so that a repeat of the command can say that it is done.
            let adds =
                earlier.iter().filter(|(it, is_settled)| *is_settled && it.change.old.is_none());
            adds.for_each(|(record, _)| record.delete());
            Ok(site)
        }
        Err(failure) => {
            tracing::warn!("an unfinished `device` command has not been settled: {failure}");
            Site::load(site.path())
        }
    }
}

pub fn number(name: &Path) -> Option<u16> {
    name.to_str()?.parse().ok()
}

/// The member that the pool has open at a path.
pub fn present<'a>(status: &'a Status, path: &Path) -> Option<&'a DeviceStatus> {
    let mut open = status.devices.iter().filter(|device| device.state != DeviceState::Missing);
    open.find(|device| Address::is_same(device.path.as_ref(), path))
}

pub fn is_listed(site: &Site, path: &Path) -> bool {
    site.config().pool.devices.iter().any(|other| Address::is_same(other, path))
}

/// Whether an entry of the config, as it is written, is `path`.
fn means(site: &Site, entry: &str, path: &Path) -> bool {
    Address::parse(entry.as_ref())
        .is_ok_and(|entry| Address::is_same(&entry.within(&site.folder()), path))
}

fn unlist(site: &Site, path: &Path) -> Result<()> {
    if !is_listed(site, path) {
        return Ok(());
    }
    change_devices(site.path(), |devices| devices.retain(|entry| !means(site, entry, path)))
        .map_err(Failure::new)
}
