//! What the service needs from the machine apart from the pool: a clock, files and the config.

mod system;

use std::{
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use forebay_config::{Config, StreamTable};
use forebay_engine::Timestamp;

use crate::Result;

pub use system::machine_time;

/// Everything outside the pool that triggers, dumps and reloads depend on. [`Host::system`] is the
/// real machine.
#[derive(Clone)]
pub struct Host {
    pub clock: Arc<dyn Clock>,
    pub files: Arc<dyn FileSystem>,
    pub config_file: Arc<dyn ConfigFile>,
}

pub trait Clock: Send + Sync {
    /// The wall-clock time, which can jump. It dates dumps and recognises retries.
    fn now(&self) -> Timestamp;

    /// The time since an arbitrary start, which never goes back. It measures waits.
    fn monotonic(&self) -> Duration;
}

/// The file operations that dumps use. Each behaves as its counterpart in `std::fs`.
pub trait FileSystem: Send + Sync {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Read>>;

    /// Creates a file, or truncates one that exists.
    fn create(&self, path: &Path) -> io::Result<Box<dyn NewFile>>;

    /// The size of a file in bytes.
    fn size(&self, path: &Path) -> io::Result<u64>;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Creates a folder and any missing parents.
    fn create_folder(&self, path: &Path) -> io::Result<()>;

    /// The full paths of a folder's entries, in any order.
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;

    /// Makes a folder's entries durable, after a file in it has been created or renamed.
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
}

/// A file that is being written.
pub trait NewFile: Write {
    /// Makes everything written so far durable.
    fn sync(&mut self) -> io::Result<()>;
}

/// Decides whether a stream may be added, given the config without it and the config with it.
pub type AcceptStream<'a> = &'a mut dyn FnMut(Config, Config) -> Result<()>;

/// The file that the config is stored in.
pub trait ConfigFile: Send + Sync {
    /// Reads and checks the config as it is now.
    fn load(&self) -> Result<Config>;

    /// Whether the file as it is now gives a stream a key, whatever else is wrong with it. `None` if that
    /// cannot be told. This is cheap enough to ask before every append.
    fn has_key(&self, stream: &str) -> Option<bool>;

    /// Appends a `[[stream]]` table if `accept` agrees. Fails without calling `accept` if the table
    /// or the config has a mistake, and after calling it if the file cannot be rewritten.
    fn add_stream(&self, table: &StreamTable, accept: AcceptStream<'_>) -> Result<()>;
}
