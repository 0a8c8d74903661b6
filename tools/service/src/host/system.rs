//! The real machine's clock, file system and config file.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use forebay_config::{Config, KeyWatch, StreamTable};
use forebay_engine::Timestamp;

use super::{AcceptStream, Clock, ConfigFile, FileSystem, Host, NewFile};
use crate::{Failure, Result};

impl Host {
    /// The real machine, with the config at `config_path`.
    pub fn system(config_path: &Path) -> Self {
        Self {
            clock: Arc::new(SystemClock { started: Instant::now() }),
            files: Arc::new(SystemFiles),
            config_file: Arc::new(SystemConfig {
                path: config_path.into(),
                keys: KeyWatch::new(config_path),
            }),
        }
    }
}

/// The machine's wall-clock time, for code that has no [`Host`].
pub fn machine_time() -> Timestamp {
    let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Timestamp::from_unix_nanos(since.as_nanos() as i64)
}

struct SystemClock {
    started: Instant,
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        machine_time()
    }

    fn monotonic(&self) -> Duration {
        self.started.elapsed()
    }
}

struct SystemFiles;

impl FileSystem for SystemFiles {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(File::open(path)?))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(File::create(path)?))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(path.metadata()?.len())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(fs::read_dir(folder)?.flatten().map(|entry| entry.path()).collect())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(folder)?.sync_all()
    }
}

impl NewFile for File {
    fn sync(&mut self) -> io::Result<()> {
        self.sync_all()
    }
}

struct SystemConfig {
    path: PathBuf,
    keys: KeyWatch,
}

impl ConfigFile for SystemConfig {
    fn load(&self) -> Result<Config> {
        Config::load(&self.path).map_err(Failure::usage)
    }

    fn has_key(&self, stream: &str) -> Option<bool> {
        self.keys.has_key(stream)
    }

    fn add_stream(&self, table: &StreamTable, accept: AcceptStream<'_>) -> Result<()> {
        forebay_config::add_stream(&self.path, table, accept).map_err(Failure::usage)?
    }
}
