//! The service itself: its state, its lifecycle, and the requests that only look at the pool.
//!
//! The other requests are grouped by subject in `append`, `read`, `hold`, `dump` and `reload`.

use std::{sync::Mutex, time::Duration};

use forebay_client::{names_pool, open_files, wire::FileId};
use forebay_config::Config;
use forebay_engine::{DeviceProfile, Plan, Pool, PoolOptions, Status, StreamStatus, upkeep};
use serde::Serialize;

use crate::{Failure, Host, Result, reload::LiveConfig};

/// An open pool, its config and its host. Any number of threads may use it at once.
pub struct Service {
    pub(crate) pool: Pool,
    pub(crate) host: Host,
    pub(crate) config: LiveConfig,
    /// Held while a request claims a dump's folder, so that two requests cannot both find it free.
    pub(crate) dump_claim: Mutex<()>,
    /// Held while an oversized element is appended, because a stream takes one writer at a time.
    pub(crate) oversized_append: Mutex<()>,
}

impl Service {
    /// Opens the config's pool. Nothing is captured until [`Service::start_streams`].
    pub fn open(config: Config, host: Host) -> Result<Self> {
        Ok(Self::new(Pool::open(&config.pool)?, config, host))
    }

    /// Wraps a pool that is already open, such as one on simulated disks.
    pub fn new(pool: Pool, config: Config, host: Host) -> Self {
        Self {
            pool,
            host,
            config: LiveConfig::new(config),
            dump_claim: Mutex::default(),
            oversized_append: Mutex::default(),
        }
    }

    /// Stops capture, makes everything durable and unlocks the devices. Later requests fail.
    pub fn close(&self) -> Result<()> {
        Ok(self.pool.close()?)
    }

    pub fn status(&self) -> Result<Status> {
        Ok(self.pool.status()?)
    }

    /// The status of one stream, if it exists. This is cheaper than [`Service::status`].
    pub fn stream(&self, name: &str) -> Result<Option<StreamStatus>> {
        Ok(self.pool.stream(name)?)
    }

    /// What admission would promise the streams in `options`, in place of the running ones.
    pub fn plan(&self, options: &PoolOptions) -> Result<Plan> {
        Ok(self.pool.plan(options)?)
    }

    /// The performance profile that is stored on each device.
    pub fn profiles(&self) -> Result<Vec<DeviceProfile>> {
        Ok(self.pool.profiles()?)
    }

    /// The files and disks that this process has open, by which a command recognises its pool.
    pub fn open_files(&self) -> Result<Option<Vec<FileId>>> {
        Ok(open_files(self.profiles()?.iter().map(|member| member.path.as_ref())))
    }

    /// Fails if the config file has been given the devices of another pool, whose streams are then not
    /// this pool's to run.
    pub(crate) fn require_own_pool(&self, config: &Config) -> Result<()> {
        let devices = &config.pool.devices;
        let members = || {
            let opened = self.status()?.devices.into_iter().filter(|each| !each.driver.is_empty());
            Ok(opened.map(|each| each.path.into()).collect())
        };
        // A pool that was opened by other means, as on simulated disks, may have a config with none.
        match devices.is_empty() || names_pool(devices, self.open_files()?.as_deref(), members)? {
            true => Ok(()),
            false => Err(Failure::usage(
                "the config names none of the server's devices; another pool takes a restart",
            )),
        }
    }

    /// What each device's ring contains, for the web page to draw.
    pub fn ring_pictures(&self) -> Result<impl Serialize + Send + use<>> {
        Ok(self.pool.pictures()?)
    }

    /// Deletes a stream and its data. It is refused while a hold or a writer has the stream.
    pub fn remove_stream(&self, name: &str) -> Result<()> {
        Ok(self.pool.remove_stream(name)?)
    }

    /// Narrows holds by query and consolidates indexes, until the pool closes or `wait` returns false.
    /// `wait` is given the pause between rounds.
    pub fn keep_tidy(&self, wait: impl Fn(Duration) -> bool) {
        upkeep::keep_tidy(&self.pool, wait);
    }

    /// Takes in each missing device when it appears, until the pool closes or `wait` returns false.
    pub fn keep_complete(&self, wait: impl Fn(Duration) -> bool) {
        upkeep::keep_complete(&self.pool, wait);
    }

    /// Rebuilds held data after device faults, until the pool closes or `wait` returns false.
    pub fn keep_rebuilt(&self, wait: impl Fn(Duration) -> bool) {
        upkeep::keep_rebuilt(&self.pool, wait);
    }
}
