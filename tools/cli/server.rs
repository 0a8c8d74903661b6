//! Keeps a running pool's streams as its config has them.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use forebay_config::{Config, StreamTable};
use forebay_engine::{Endpoint, Error, ErrorKind, Pool, PoolOptions, Status, StreamOptions};

use crate::{
    failure::{Failure, Result},
    plan,
    site::Site,
};

type Stream = (StreamOptions, Option<Endpoint>);

pub struct Server {
    pub pool: Pool,
    config_path: PathBuf,
    /// As it was last applied.
    config: Mutex<Arc<Config>>,
    running: Mutex<Vec<Stream>>,
    /// Held from reading the config until that has been applied.
    changing: Mutex<()>,
}

impl Server {
    pub fn start(site: &Site) -> Result<Self> {
        let server = Self {
            pool: Pool::open(&site.config.pool)?,
            config_path: site.path.clone(),
            config: Mutex::new(site.config.clone().into()),
            running: Mutex::default(),
            changing: Mutex::default(),
        };
        server.apply(&site.config)?;
        Ok(server)
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn adopt(&self, config: Config) {
        *self.config.lock().unwrap_or_else(PoisonError::into_inner) = config.into();
    }

    /// Reads the config again, and returns what changed.
    pub fn reload(&self) -> Result<Vec<String>> {
        let _turn = self.changing.lock().unwrap_or_else(PoisonError::into_inner);
        let config = Config::load(&self.config_path).map_err(Failure::usage)?;
        let fixed = |options: &PoolOptions| {
            (options.memory_bytes, options.cores.clone(), options.spin, options.journal_rate)
        };
        let old = self.config();
        let tables = [
            ("pool", fixed(&config.pool) == fixed(&old.pool)),
            ("http", config.http == old.http),
            ("vsi", config.vsi == old.vsi),
            ("cluster", config.cluster == old.cluster),
        ];
        if let Some((table, _)) = tables.iter().find(|(_, is_same)| !is_same) {
            return Err(Failure::usage(format_args!(
                "the [{table}] table has changed, which takes a restart"
            )));
        }
        let changes = self.apply(&config)?;
        self.adopt(config);
        Ok(changes)
    }

    /// Starts a stream and writes its table into the config, or does neither.
    pub fn add_stream(&self, name: &str, table: &StreamTable) -> Result<()> {
        let _turn = self.changing.lock().unwrap_or_else(PoisonError::into_inner);
        let (mut config, mut is_begun) = (Config::clone(&self.config()), false);
        let is_new = self.pool.status()?.streams.iter().all(|stream| stream.name != name);
        let added = forebay_config::add_stream(&self.config_path, table, |before, after| {
            if (&before.pool.streams, &before.listens) != (&config.pool.streams, &config.listens) {
                return Err("its config has streams that it has not been told to reload".into());
            }
            (config.pool.streams, config.listens, config.bands) =
                (after.pool.streams, after.listens, after.bands);
            is_begun = true;
            let applied = self.require_key(&config, name).and_then(|()| self.apply(&config));
            applied.map(drop).map_err(|failure| failure.to_string())
        });
        let why = match added {
            Ok(Ok(())) => {
                self.adopt(config);
                return Ok(());
            }
            Err(mistake) if !is_begun => return Err(Failure::usage(mistake)),
            Err(unwritten) => unwritten.to_string(),
            Ok(Err(why)) => why,
        };
        if is_begun && self.config().stream(name).is_none() {
            self.running().retain(|(stream, _)| stream.name != name);
            let _ = self.pool.dismiss(name);
            let _ = self.pool.set_key(name, None);
        }
        if is_new {
            let _ = self.pool.remove_stream(name);
        }
        Err(Error::new(ErrorKind::Refused, why).into())
    }

    /// Whoever places a stream would not see the warning that `set_keys` logs.
    fn require_key(&self, config: &Config, name: &str) -> Result<()> {
        let Some(stream) = config.stream(name) else { return Ok(()) };
        check_encryption(stream, &self.pool.status()?)?;
        Ok(self.pool.set_key(name, stream.key_file.as_deref())?)
    }

    fn running(&self) -> MutexGuard<'_, Vec<Stream>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Nothing changes unless the plan admits every stream. Those that are the same run on untouched.
    fn apply(&self, config: &Config) -> Result<Vec<String>> {
        let mut running = self.running();
        plan::check(&self.pool.plan(&config.pool)?)?;
        let wanted: Vec<Stream> =
            config.pool.streams.iter().cloned().zip(config.listens.iter().cloned()).collect();
        let status = self.pool.status()?;
        // A listener would be stopped for such a change, and then refused when it came to start again.
        let mut listeners = wanted.iter().filter(|(_, listen)| listen.is_some());
        listeners.try_for_each(|(stream, _)| check_encryption(stream, &status))?;
        self.set_keys(config)?;
        let is_listening = |name: &str| {
            status.streams.iter().any(|stream| stream.name == name && stream.listen.is_some())
        };
        let is_kept = |stream: &Stream| {
            wanted.contains(stream) && (stream.1.is_none() || is_listening(&stream.0.name))
        };
        let mut changes = Vec::new();
        let mut log = |change: String| {
            tracing::info!("{change}");
            changes.push(change);
        };
        while let Some(at) = running.iter().position(|stream| !is_kept(stream)) {
            let (stream, _) = running.remove(at);
            self.pool.dismiss(&stream.name)?;
            log(format!("{}: dismissed; its data stays until it expires", stream.name));
        }
        for new in &wanted {
            if !running.contains(new) {
                log(self.admit(new)?);
                running.push(new.clone());
            }
        }
        Ok(changes)
    }

    /// Reads every key file afresh. Only a stream that listens cannot do without its key.
    fn set_keys(&self, config: &Config) -> Result<()> {
        for (stream, listen) in config.pool.streams.iter().zip(&config.listens) {
            match self.pool.set_key(&stream.name, stream.key_file.as_deref()) {
                Err(error) if listen.is_none() => tracing::warn!("{error}"),
                set => set?,
            }
        }
        let old = self.config();
        let mut gone = old.pool.streams.iter().filter(|old| config.stream(&old.name).is_none());
        Ok(gone.try_for_each(|stream| self.pool.set_key(&stream.name, None))?)
    }

    fn admit(&self, (stream, listen): &Stream) -> Result<String> {
        self.pool.admit(stream)?;
        let listening =
            listen.as_ref().map(|endpoint| self.pool.listen(stream, endpoint)).transpose();
        let endpoint = listening.inspect_err(|_| drop(self.pool.dismiss(&stream.name)))?;
        let terms = stream
            .rate
            .map_or("on spare time".into(), |rate| format!("with {} reserved", plan::rate(rate)));
        Ok(match endpoint {
            Some(endpoint) => {
                format!("{}: listening for {} on {endpoint}, {terms}", stream.name, stream.format)
            }
            None => format!("{}: admitted {terms}", stream.name),
        })
    }
}

fn check_encryption(stream: &StreamOptions, status: &Status) -> Result<()> {
    let stored = status.streams.iter().find(|stored| stored.name == stream.name);
    let why = match (stored.map(|stored| stored.encrypted), &stream.key_file) {
        (Some(true), None) => "encrypted, but has no `key_file`; put that back",
        (Some(false), Some(_)) => "unencrypted, but has a `key_file`; take that out",
        _ => return Ok(()),
    };
    Err(Failure::usage(format_args!(
        "{} is stored {why}, use another name, or remove the stream first",
        stream.name
    )))
}
