//! Decides whether a server has the pool that a config names.
//!
//! It does if it has any one of the config's devices open. So the answer stays yes while devices are
//! added, removed or missing. The identity on the disks would not do, since a copy of a pool has it too.

use std::{
    fs::{self, File, TryLockError},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use forebay_engine::hardware::Address;
use rustix::fs::{AtFlags, CWD, FileType, StatxFlags, statx};
use serde::Deserialize;

use crate::{Connection, Result, wire::FileId};

/// How long one device's file system may take to answer before the next device is tried too.
const STAT_PATIENCE: Duration = Duration::from_millis(100);

/// The regular files and block devices that this process has open. It waits for no file system.
///
/// A block device may be open only inside io_uring, so the caller also names its pool's `members`.
pub fn open_files<'a>(members: impl Iterator<Item = &'a Path>) -> Option<Vec<FileId>> {
    let entries = fs::read_dir("/proc/self/fd").ok()?;
    let mut files: Vec<_> = entries.filter_map(|entry| file_id(&entry.ok()?.path())).collect();
    let disks = members.filter(|path| path.starts_with("/dev")).filter_map(file_id);
    files.extend(disks.filter(|id| id.inode.is_none()));
    files.sort_unstable();
    files.dedup();
    // An empty list tells nothing, since `statx` may be forbidden.
    Some(files).filter(|files| !files.is_empty())
}

fn file_id(path: &Path) -> Option<FileId> {
    let wanted = StatxFlags::TYPE | StatxFlags::INO;
    let found = statx(CWD, path, AtFlags::STATX_DONT_SYNC, wanted).ok()?;
    match FileType::from_raw_mode(found.stx_mode.into()) {
        FileType::BlockDevice => {
            Some(FileId { device: (found.stx_rdev_major, found.stx_rdev_minor), inode: None })
        }
        FileType::RegularFile => Some(FileId {
            device: (found.stx_dev_major, found.stx_dev_minor),
            inode: Some(found.stx_ino),
        }),
        _ => None,
    }
}

/// The part of the answer to `Status` that names the devices.
#[derive(Deserialize)]
enum Answer {
    Status { devices: Vec<Device> },
}

#[derive(Deserialize)]
struct Device {
    path: PathBuf,
    /// Empty for a path that the server could not open as a member.
    driver: String,
}

/// Whether `server` has one of `devices`. `reconnect` gives a second connection to the same server.
pub(crate) fn has_pool(
    server: &Connection,
    devices: &[PathBuf],
    reconnect: impl FnOnce() -> Result<Option<Connection>>,
) -> Result<bool> {
    names_pool(devices, server.open_files(), || {
        let Some(second) = reconnect()? else { return Ok(Vec::new()) };
        let Answer::Status { devices } = second.look_up(&"Status")?;
        let opened = devices.into_iter().filter(|device| !device.driver.is_empty());
        Ok(opened.map(|device| device.path).collect())
    })
}

/// Whether a config with these `devices` names the pool of a server. That server has the files in
/// `open`, if they are known, and `members` gives the names by which it opened its devices.
pub fn names_pool(
    devices: &[PathBuf],
    open: Option<&[FileId]>,
    members: impl FnOnce() -> Result<Vec<PathBuf>>,
) -> Result<bool> {
    let (knows_files, open) = (open.is_some(), open.unwrap_or_default().to_vec());
    if knows_files && any(devices, move |path| file_id(path).is_some_and(|id| open.contains(&id))) {
        return Ok(true);
    }
    // Only a name is left of an NVMe namespace, of a file that was deleted, and of a disk that has
    // come back under another number.
    let members = members()?;
    Ok(any(devices, move |path| {
        // A file that the server does not have open has only taken a member's name.
        let is_other_file = path.is_file() && (knows_files || is_unlocked(path));
        !is_other_file && members.iter().any(|member| Address::is_same(member, path))
    }))
}

/// Whether it is certain that no process has this file as a device.
fn is_unlocked(path: &Path) -> bool {
    File::open(path)
        .is_ok_and(|file| !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Whether `test` holds for any device. Each is tested on a thread, so that a hung file system under
/// one device does not hide the others.
fn any(devices: &[PathBuf], test: impl Fn(&Path) -> bool + Send + Sync + 'static) -> bool {
    let (test, (sender, results)) = (Arc::new(test), mpsc::channel());
    for device in devices {
        let (test, sender, device) = (test.clone(), sender.clone(), device.clone());
        thread::spawn(move || sender.send(test(&device)));
        if results.recv_timeout(STAT_PATIENCE) == Ok(true) {
            return true;
        }
    }
    drop(sender);
    results.iter().any(|holds| holds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_never_answers_does_not_hide_the_next() {
        let test = |path: &Path| {
            while path == Path::new("hung") {
                thread::park();
            }
            path == Path::new("member")
        };
        assert!(any(&["hung", "other", "member"].map(PathBuf::from), test));
        assert!(!any(&["other"].map(PathBuf::from), test));
    }

    #[test]
    fn an_open_file_is_known_under_any_name_and_its_successor_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let [name, moved] = ["disk", "moved"].map(|name| folder.path().join(name));
        let _open = File::create(&name).unwrap();
        fs::rename(&name, &moved).unwrap();
        fs::write(&name, "").unwrap();
        let is_open =
            |path| open_files(std::iter::empty()).unwrap().contains(&file_id(path).unwrap());
        assert_eq!((is_open(&moved), is_open(&name)), (true, false));
    }
}
