//! A host for tests: a clock that moves only when told, and files and a config in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Cursor, ErrorKind, Read, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use forebay_config::{Config, KeyedStreams, StreamTable};
use forebay_engine::Timestamp;

use crate::{AcceptStream, Clock, ConfigFile, Failure, FileSystem, NewFile, Result, lock};

#[derive(Default)]
pub struct FakeClock {
    elapsed: Mutex<Duration>,
}

impl FakeClock {
    /// 2030-01-01T00:00:00Z, far from both the machine's clock and the test frames' times.
    const START_SECONDS: i64 = 1_893_456_000;

    pub fn advance(&self, by: Duration) {
        *lock(&self.elapsed) += by;
    }
}

impl Clock for FakeClock {
    fn now(&self) -> Timestamp {
        Timestamp::from_unix_nanos(
            Self::START_SECONDS * 1_000_000_000 + self.monotonic().as_nanos() as i64,
        )
    }

    fn monotonic(&self) -> Duration {
        *lock(&self.elapsed)
    }
}

/// Files in memory, with a capacity that can be filled and an operation that can be made to fail.
#[derive(Clone, Default)]
pub struct MemoryFiles(Arc<Mutex<Volume>>);

#[derive(Default)]
struct Volume {
    files: BTreeMap<PathBuf, Vec<u8>>,
    folders: BTreeSet<PathBuf>,
    capacity_bytes: Option<usize>,
    /// How many more changes succeed before one fails.
    changes_before_fault: Option<usize>,
}

impl Volume {
    /// Counts an operation that changes or syncs something, and fails it if it is the chosen one.
    fn change(&mut self) -> io::Result<&mut Self> {
        let left = self.changes_before_fault.take();
        self.changes_before_fault = left.and_then(|left| left.checked_sub(1));
        if left == Some(0) { Err(io::Error::other("injected fault")) } else { Ok(self) }
    }

    fn file(&mut self, path: &Path) -> io::Result<&mut Vec<u8>> {
        self.files.get_mut(path).ok_or(ErrorKind::NotFound.into())
    }
}

impl MemoryFiles {
    pub fn set_capacity(&self, bytes: Option<usize>) {
        lock(&self.0).capacity_bytes = bytes;
    }

    /// Makes one operation fail, after this many creates, writes, syncs and renames have succeeded.
    pub fn fail_after(&self, changes: usize) {
        lock(&self.0).changes_before_fault = Some(changes);
    }

    /// Whether the fault of `fail_after` has yet to happen.
    pub fn is_fault_pending(&self) -> bool {
        lock(&self.0).changes_before_fault.is_some()
    }

    pub fn contents(&self, path: &str) -> Option<Vec<u8>> {
        lock(&self.0).files.get(Path::new(path)).cloned()
    }

    pub fn paths(&self) -> Vec<String> {
        lock(&self.0).files.keys().map(|path| path.display().to_string()).collect()
    }
}

impl FileSystem for MemoryFiles {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(Cursor::new(lock(&self.0).file(path)?.clone())))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn NewFile>> {
        let mut volume = lock(&self.0);
        if !path.parent().is_some_and(|folder| volume.folders.contains(folder)) {
            return Err(ErrorKind::NotFound.into());
        }
        volume.change()?.files.insert(path.into(), Vec::new());
        Ok(Box::new(MemoryFile { files: self.clone(), path: path.into() }))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(lock(&self.0).file(path)?.len() as u64)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut volume = lock(&self.0);
        let bytes = volume.change()?.files.remove(from).ok_or(ErrorKind::NotFound)?;
        volume.files.insert(to.into(), bytes);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        lock(&self.0).files.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        lock(&self.0).change()?.folders.extend(path.ancestors().map(Into::into));
        Ok(())
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let volume = lock(&self.0);
        let all = volume.folders.iter().chain(volume.files.keys());
        Ok(all.filter(|path| path.parent() == Some(folder)).cloned().collect())
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        lock(&self.0).change().map(drop)
    }
}

struct MemoryFile {
    files: MemoryFiles,
    path: PathBuf,
}

impl Write for MemoryFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut volume = lock(&self.files.0);
        let used: usize = volume.files.values().map(Vec::len).sum();
        let room = volume.capacity_bytes.map_or(usize::MAX, |all| all.saturating_sub(used));
        if room == 0 {
            return Err(ErrorKind::StorageFull.into());
        }
        let taken = &bytes[..bytes.len().min(room)];
        volume.change()?.file(&self.path)?.extend(taken);
        Ok(taken.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl NewFile for MemoryFile {
    fn sync(&mut self) -> io::Result<()> {
        lock(&self.files.0).change().map(drop)
    }
}

/// A config's text, which a test can edit or make read-only.
#[derive(Default)]
pub struct MemoryConfig {
    pub text: Mutex<String>,
    pub is_read_only: Mutex<bool>,
}

/// The config crate reads only files, so the text passes through a temporary one.
fn parse(text: &str) -> Result<Config> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Config::load_without_devices(file.path()).map_err(Failure::usage)
}

impl ConfigFile for MemoryConfig {
    fn load(&self) -> Result<Config> {
        parse(&lock(&self.text))
    }

    fn has_key(&self, stream: &str) -> Option<bool> {
        KeyedStreams::of_text(&lock(&self.text)).has(stream)
    }

    fn add_stream(&self, table: &StreamTable, accept: AcceptStream<'_>) -> Result<()> {
        let longer = format!("{}\n[[stream]]\n{table}", lock(&self.text));
        accept(self.load()?, parse(&longer)?)?;
        if *lock(&self.is_read_only) {
            return Err(Failure::new("the config is read-only"));
        }
        *lock(&self.text) = longer;
        Ok(())
    }
}
