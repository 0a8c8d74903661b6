//! `forebay device`: adds, removes, replaces and rests devices, and keeps the config's list of them in step.

use std::path::{Path, PathBuf};

use forebay_config::{change_devices, units};
use forebay_engine::{DeviceStatus, NewDevice, Repaired, Status, hardware::Address};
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
    Remove { device: PathBuf },
    /// Add one device and remove another, which may have had the same path
    Replace {
        old: PathBuf,
        #[command(flatten)]
        new: Newcomer,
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
    /// Destroy whatever it holds
    #[arg(long)]
    force: bool,
}

pub fn run(site: &Site, command: Command) -> Result<Exit> {
    let terminal = &mut Terminal::interruptible()?;
    let repaired = match command {
        Command::Add { new, spare, journal } => {
            let mut new = new_device(&new)?;
            (new.spare, new.journal) = (spare, journal);
            let repaired = add_to_config_and_join(site, &new.path, || {
                site.ask_with(Request::AddDevice(new.clone()), terminal)
            })?;
            let role = match (spare, journal) {
                (true, _) => " as a spare",
                (_, true) => " for the journal",
                _ => "",
            };
            say(format_args!("added {}{role}", new.path.display()));
            repaired
        }
        Command::Remove { device } => {
            let (device, path) = resolve(site, &device)?;
            let repaired = site.ask_with(Request::RemoveDevice(device.clone()), terminal)?;
            remove_from_config(site, &path)?;
            say(format_args!("removed {}", device.display()));
            repaired
        }
        Command::Replace { old, new } => {
            let ((old, path), mut new) = (resolve(site, &old)?, new_device(&new)?);
            new.file_bytes = new.file_bytes.or_else(|| like_the_others(site, &new.path));
            let request = Request::ReplaceDevice(old.clone(), new.clone());
            let repaired =
                add_to_config_and_join(site, &new.path, || site.ask_with(request, terminal))?;
            if path != new.path {
                remove_from_config(site, &path)?;
            }
            say(format_args!("replaced {} with {}", old.display(), new.path.display()));
            repaired
        }
        Command::Rest { device } => return rest(site, &device, true),
        Command::Wake { device } => return rest(site, &device, false),
    };
    Ok(report_repairs(&repaired))
}

fn devices(site: &Site) -> Result<Vec<DeviceStatus>> {
    Ok(site.ask::<Status>(Request::Status)?.devices)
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

/// Resolves the user's name for a device. Returns the name that the pool knows, and the device's path
/// in the config, which is empty if the config lacks it.
fn resolve(site: &Site, device: &Path) -> Result<(PathBuf, PathBuf)> {
    let Some(number) = device.to_str().and_then(|text| text.parse::<u16>().ok()) else {
        // The name may be relative to the current folder or to the config's folder.
        let candidates = [PathBuf::from(whole_name(device)?), site.folder().join(device)];
        let listed = candidates.iter().find_map(|path| {
            site.config().pool.devices.iter().find(|other| Address::is_same(other, path))
        });
        let path = listed.unwrap_or(&candidates[0]).clone();
        return Ok((path.clone(), path));
    };
    let found = devices(site)?.into_iter().find(|other| other.number == Some(number));
    Ok((device.into(), found.map(|found| found.path).unwrap_or_default().into()))
}

/// Adds the device to the config and then to the pool. In this order, a crash cannot leave a member
/// that the config lacks.
fn add_to_config_and_join(
    site: &Site,
    path: &Path,
    join: impl FnOnce() -> Result<Repaired>,
) -> Result<Repaired> {
    if site.config().pool.devices.iter().any(|other| Address::is_same(other, path)) {
        return join();
    }
    let name = path.strip_prefix(site.folder()).unwrap_or(path).display().to_string();
    change_devices(site.path(), |devices| devices.push(name)).map_err(Failure::new)?;
    join().or_else(|failure| {
        let has_joined = match devices(&Site::load(site.path())?) {
            Ok(devices) => devices.iter().any(|device| {
                Address::is_same(Path::new(&device.path), path) && !device.driver.is_empty()
            }),
            // The new device keeps the pool from opening, as a device in use does. Open the pool with
            // the old config instead: if the device has joined, it shows as a member with no path.
            Err(_) => devices(site)?.iter().any(|device| device.path.is_empty()),
        };
        if !has_joined {
            remove_from_config(site, path)?;
        }
        Err(failure)
    })
}

fn remove_from_config(site: &Site, path: &Path) -> Result<()> {
    change_devices(site.path(), |devices| {
        devices.retain(|name| {
            !Address::parse(name.as_ref())
                .is_ok_and(|name| Address::is_same(&name.within(&site.folder()), path))
        })
    })
    .map_err(Failure::new)
}

fn rest(site: &Site, device: &Path, is_resting: bool) -> Result<Exit> {
    if site.socket().connect()?.is_none() {
        return Err(Failure::new("a device rests only while a server runs, and none does"));
    }
    site.ask::<()>(Request::RestDevice(resolve(site, device)?.0, is_resting))?;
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
