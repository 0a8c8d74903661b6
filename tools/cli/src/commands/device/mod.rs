//! `forebay device`: adds, removes, replaces and rests devices, and keeps the config's list of them in step.

mod change;

use std::path::{Path, PathBuf};

pub use change::settle_before_serving;
use change::{Changes, Old, is_listed, present};
use forebay_config::units;
use forebay_engine::{DeviceState, NewDevice, Repaired, hardware::Address};
use forebay_service::{Exit, Failure, Request, Result};

use super::init::whole_name;
use crate::{
    output::{Terminal, report_repairs, say},
    site::Site,
};

/// A device is given by its path, or by its number in `status`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Format a device and start to use it
    Add {
        #[command(flatten)]
        new: Newcomer,
        /// Keep it idle until another fails
        #[arg(long)]
        spare: bool,
        /// Use it for the journal alone
        #[arg(long, conflicts_with = "spare")]
        journal: bool,
    },
    /// Take a device out of the pool, after rebuilding held data and anything that would go with it
    Remove {
        device: PathBuf,
        /// Give up held data that cannot be read or rebuilt now
        #[arg(long)]
        force: bool,
    },
    /// Add one device and remove another, which may have had the same path
    Replace {
        old: PathBuf,
        #[command(flatten)]
        new: Newcomer,
        /// Give up held data that cannot be read or rebuilt now, as `remove --force` does
        #[arg(long)]
        accept_loss: bool,
    },
    /// Give a device no writes, so that a heavy read has all of its time
    Rest { device: PathBuf },
    /// Write to a resting device again
    Wake { device: PathBuf },
}

#[derive(clap::Args)]
pub struct Newcomer {
    /// A block device, a file or an NVMe URI
    #[arg(value_name = "NEW")]
    path: PathBuf,
    /// Make it as a file of this size, if it does not exist
    #[arg(long, value_parser = units::bytes)]
    size: Option<u64>,
    /// Destroy whatever the new device holds
    #[arg(long)]
    force: bool,
}

pub fn run(site: &Site, command: Command) -> Result<Exit> {
    let repaired = match command {
        Command::Add { new, spare, journal } => {
            let mut new = new_device(&new)?;
            (new.spare, new.journal) = (spare, journal);
            add(Changes::settle(site)?, &new)?
        }
        Command::Remove { device, force } => remove(Changes::settle(site)?, &device, force)?,
        Command::Replace { old, new, accept_loss } => {
            let mut new = new_device(&new)?;
            new.file_bytes = new.file_bytes.or_else(|| like_the_others(site, &new.path));
            replace(Changes::settle(site)?, &old, new, accept_loss)?
        }
        Command::Rest { device } => return rest(site, &device, true),
        Command::Wake { device } => return rest(site, &device, false),
    };
    Ok(report_repairs(&repaired))
}

fn ask(site: &Site, request: Request) -> Result<Repaired> {
    site.ask_with(request, &mut Terminal::interruptible()?)
}

fn add(changes: Changes, new: &NewDevice) -> Result<Repaired> {
    let was_member = present(changes.status(), &new.path).is_some();
    let change = changes.plan(Some(&new.path), None);
    let repaired = changes.make(change, Some(new), Request::AddDevice(new.clone()))?;
    let role = match (new.spare, new.journal) {
        (true, _) => " as a spare",
        (_, true) => " for the journal",
        _ => "",
    };
    match was_member {
        true => say(format_args!("{} has already been added{role}", new.path.display())),
        false => say(format_args!("added {}{role}", new.path.display())),
    }
    Ok(repaired)
}

fn removal(device: PathBuf, is_forced: bool) -> Request {
    if is_forced { Request::ForceRemoveDevice(device) } else { Request::RemoveDevice(device) }
}

fn remove(changes: Changes, device: &Path, is_forced: bool) -> Result<Repaired> {
    let name = resolve(changes.site(), device)?;
    let Some(old) = Old::find(changes.status(), &name) else {
        changes.forget(device, &name, removal(name.clone(), is_forced))?;
        say(format_args!("{} is not in the pool or its config now", name.display()));
        return Ok(Repaired::default());
    };
    // The pool refuses a path that may be another member's.
    let request = removal(if old.has_path() { old.name() } else { name.clone() }, is_forced);
    let change = changes.plan(None, Some(old));
    let repaired = changes.make(change, None, request)?;
    say(format_args!("removed {}{}", name.display(), if_lost(&repaired)));
    Ok(repaired)
}

fn replace(changes: Changes, old: &Path, mut new: NewDevice, is_forced: bool) -> Result<Repaired> {
    let (name, status) = (resolve(changes.site(), old)?, changes.status());
    let (found, member) = (Old::find(status, &name), present(status, &new.path));
    let resumed =
        changes.earlier(old, &name).filter(|earlier| earlier.has_added(status, &new.path));
    let old = resumed.map_or(found, |earlier| earlier.old_if_member(status));
    let (request, is_done) = match (&old, member) {
        (Some(old), _) if resumed.is_some() => (removal(old.name(), is_forced), false),
        // The old device has gone and the new one is there. Adding that again finishes the rebuild.
        (None, Some(member)) if !is_listed(changes.site(), &name) || resumed.is_some() => {
            new.journal = member.state == DeviceState::Journal;
            (Request::AddDevice(new.clone()), true)
        }
        _ if is_forced => (Request::ForceReplaceDevice(name.clone(), new.clone()), false),
        _ => (Request::ReplaceDevice(name.clone(), new.clone()), false),
    };
    let change = resumed.cloned().unwrap_or_else(|| changes.plan(Some(&new.path), old));
    let repaired = changes.make(change, Some(&new), request)?;
    let (old, new) = (name.display(), new.path.display());
    match is_done {
        true => say(format_args!("{old} has already been replaced with {new}")),
        false => say(format_args!("replaced {old} with {new}{}", if_lost(&repaired))),
    }
    Ok(repaired)
}

fn if_lost(repaired: &Repaired) -> &'static str {
    if repaired.lost.is_empty() { "" } else { ", but not all data could be saved" }
}

fn new_device(args: &Newcomer) -> Result<NewDevice> {
    let mut new = NewDevice::new(whole_name(&args.path)?.into());
    (new.file_bytes, new.force) = (args.size, args.force);
    Ok(new)
}

/// The size for a new file beside the pool's other files.
fn like_the_others(site: &Site, new: &Path) -> Option<u64> {
    let beside = site.config().pool.devices.iter().filter(|path| path.parent() == new.parent());
    beside
        .filter_map(|path| path.metadata().ok())
        .filter(|file| file.is_file())
        .map(|file| file.len())
        .max()
}

/// The name that the pool knows for the user's name of a device: a number, or a whole path.
fn resolve(site: &Site, device: &Path) -> Result<PathBuf> {
    if change::number(device).is_some() {
        return Ok(device.into());
    }
    // The name may be relative to the current folder or to the config's folder.
    let candidates = [PathBuf::from(whole_name(device)?), site.folder().join(device)];
    let listed = candidates.iter().find_map(|path| {
        site.config().pool.devices.iter().find(|other| Address::is_same(other, path))
    });
    Ok(listed.unwrap_or(&candidates[0]).clone())
}

fn rest(site: &Site, device: &Path, is_resting: bool) -> Result<Exit> {
    if site.socket().connect()?.is_none() {
        return Err(Failure::new("a device rests only while a server runs, and none does"));
    }
    site.ask::<()>(Request::RestDevice(resolve(site, device)?, is_resting))?;
    say(format_args!(
        "{} {}",
        device.display(),
        if is_resting {
            "is given no writes until `forebay device wake`"
        } else {
            "is written again"
        }
    ));
    Ok(Exit::Done)
}
