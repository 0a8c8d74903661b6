//! Keeps the pool's running streams in step with the config: at start, on a reload, and when the
//! cluster places a stream here.
//!
//! A change is first accepted, which checks everything and binds new sockets, and only then applied.

mod reduced;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError, RwLock},
    time::Duration,
};

use forebay_config::{Config, StreamTable};
pub use forebay_engine::lineup::Unbound;
use forebay_engine::{
    Plan, PoolOptions, StreamOptions, Writer,
    lineup::{Lineup, Prepared},
};

use crate::{Failure, Result, Service, lock};

/// How often the listeners' interfaces are looked at, and lacking sockets are tried again.
const LISTEN_INTERVAL: Duration = Duration::from_millis(250);

/// The config that is in force, and the streams that were started from it.
pub(crate) struct LiveConfig {
    /// Locked only to copy or replace the pointer, so that requests never wait for a reload.
    in_force: Mutex<Arc<Config>>,
    /// Locked for the whole of a change, so that changes happen one at a time.
    lineup: Mutex<Lineup>,
    /// Shared while a writer is being admitted, and held alone while a change is committed.
    admission: RwLock<()>,
    /// The config that the server was started with, while a reduced one is in force because it does not fit.
    withheld: Mutex<Option<Arc<Config>>>,
}

impl LiveConfig {
    pub fn new(config: Config) -> Self {
        let in_force = Mutex::new(config.into());
        Self {
            in_force,
            lineup: Mutex::default(),
            admission: RwLock::default(),
            withheld: Mutex::default(),
        }
    }
}

/// A config that has passed every check, with the sockets that it needs.
struct Accepted {
    config: Config,
    prepared: Prepared,
}

/// What came of putting a config in force.
struct Applied {
    lines: Vec<String>,
    /// An error if the devices failed meanwhile.
    durable: forebay_engine::Result<()>,
}

impl Applied {
    fn into_lines(self) -> Result<Vec<String>> {
        let in_force = |error| Failure::from(error).and("The config is in force all the same");
        self.durable.map(|()| self.lines).map_err(in_force)
    }
}

impl Service {
    /// The config that is in force. The file may have been edited since.
    pub fn config(&self) -> Arc<Config> {
        lock(&self.config.in_force).clone()
    }

    /// Tells streams that have come in a request where the config file has them listen, which no request says.
    pub(crate) fn expect_listeners(&self, streams: &mut [StreamOptions]) {
        let config = self.host.config_file.load().map_or_else(|_| self.config(), Arc::new);
        let names = config.pool.streams.iter().map(|stream| &stream.name);
        let listens: HashMap<_, _> = names.zip(&config.listens).collect();
        for stream in streams {
            if let Some(listen) = listens.get(&stream.name) {
                stream.expect_listener(listen.as_ref());
            }
        }
    }

    /// Admits the config's streams and starts their listeners, all of them or none.
    pub fn start_streams(&self, unbound: Unbound) -> Result<()> {
        let mut lineup = lock(&self.config.lineup);
        let whole = self.config();
        let reduced = self.reduced(&whole, unbound)?;
        let withheld = reduced.is_some().then(|| whole.clone());
        let accepted =
            self.accept(&lineup, reduced.unwrap_or_else(|| Config::clone(&whole)), unbound)?;
        let applied = self.apply(&mut lineup, accepted)?;
        *lock(&self.config.withheld) = withheld;
        Ok(applied.durable?)
    }

    /// Reads the config file again and applies all of it, or changes nothing. Returns a line for each
    /// stream that changed, and for each that cannot listen.
    pub fn reload(&self) -> Result<Vec<String>> {
        let mut lineup = lock(&self.config.lineup);
        let config = self.host.config_file.load()?;
        require_no_restart(&self.config(), &config)?;
        self.require_own_pool(&config)?;
        let accepted = self.accept(&lineup, config, Unbound::Refuse)?;
        self.apply(&mut lineup, accepted)?.into_lines()
    }

    /// Writes a stream's table into the config file and starts the stream, or does neither. After a
    /// crash in between, the stream starts with the server.
    pub fn add_stream(&self, name: &str, table: &StreamTable) -> Result<()> {
        let mut lineup = lock(&self.config.lineup);
        let (mut is_table_sound, mut accepted) = (false, None);
        let written = self.host.config_file.add_stream(table, &mut |before, after| {
            is_table_sound = true;
            let config = self.config_with(name, &before, after)?;
            accepted = Some(self.accept(&lineup, config, Unbound::Refuse)?);
            Ok(())
        });
        written.map_err(|why| if is_table_sound { Failure::refused(why) } else { why })?;
        let accepted = accepted.expect("a table is written only once it has been accepted");
        let applied = self.apply(&mut lineup, accepted).map_err(|failure| {
            failure.and(format_args!("{name} is in the config file now, so remove it or reload"))
        });
        applied?.into_lines().map(drop)
    }

    /// The config in force with one more stream, given the file's config without it and with it.
    fn config_with(&self, name: &str, before: &Config, after: Config) -> Result<Config> {
        self.require_own_pool(before)?;
        let mut config = Config::clone(&self.config());
        if (&before.pool.streams, &before.listens) != (&config.pool.streams, &config.listens) {
            return Err(Failure::new("its config has streams that it has not been told to reload"));
        }
        // A reload only logs a bad key of a stream that does not listen, and whoever places a stream
        // does not see this node's log.
        if let Some(stream) = after.stream(name) {
            self.check_encryption(stream)?;
            Lineup::check_key(&self.pool, stream)?;
        }
        (config.pool.streams, config.listens, config.bands) =
            (after.pool.streams, after.listens, after.bands);
        Ok(config)
    }

    /// Makes every check of a config and binds its new sockets. Nothing else changes.
    fn accept(&self, lineup: &Lineup, config: Config, unbound: Unbound) -> Result<Accepted> {
        require_admitted(&self.pool.plan(&config.pool)?)?;
        let wanted: Vec<_> =
            config.pool.streams.iter().cloned().zip(config.listens.iter().cloned()).collect();
        let mut listeners = wanted.iter().filter(|(_, listen)| listen.is_some());
        listeners.try_for_each(|(stream, _)| self.check_encryption(stream))?;
        Ok(Accepted { prepared: lineup.prepare(&self.pool, &wanted, unbound)?, config })
    }

    /// The only way to change the config in force. After an error nothing has changed.
    fn apply(&self, lineup: &mut Lineup, accepted: Accepted) -> Result<Applied> {
        let committed = {
            let _alone = self.config.admission.write().unwrap_or_else(PoisonError::into_inner);
            let committed = lineup.commit(&self.pool, accepted.prepared)?;
            *lock(&self.config.in_force) = accepted.config.into();
            *lock(&self.config.withheld) = None;
            committed
        };
        let mut lines = committed.lines;
        lines.iter().for_each(|line| tracing::info!("{line}"));
        let tended = lineup.tend(&self.pool).map(|revived| lines.extend(revived));
        lines.extend(lineup.outages());
        Ok(Applied { lines, durable: committed.durable.and(tended) })
    }

    /// Opens a writer, once any change of the config that is being committed is in force.
    pub(crate) fn open_writer(&self, stream: &StreamOptions) -> Result<Writer> {
        let _shared = self.config.admission.read().unwrap_or_else(PoisonError::into_inner);
        Ok(self.pool.writer(stream)?)
    }

    /// Shows which listeners cannot receive and gives them new sockets when it can, until the pool
    /// closes or `wait` returns false. `wait` is given the pause between rounds.
    pub fn keep_listening(&self, wait: impl Fn(Duration) -> bool) {
        while wait(LISTEN_INTERVAL) {
            let mut lineup = lock(&self.config.lineup);
            // A refusal changes nothing, and only means that the whole config still does not fit.
            let _ = self.restore_reservations(&mut lineup);
            if lineup.tend(&self.pool).is_err() {
                return;
            }
        }
    }

    /// Fails if the config would turn encryption on or off for a stream that already exists.
    fn check_encryption(&self, stream: &StreamOptions) -> Result<()> {
        let is_encrypted = self.pool.stream(&stream.name)?.map(|stored| stored.encrypted);
        let why = match (is_encrypted, &stream.key_file) {
            (Some(true), None) => "encrypted, but has no `key_file`; put that back",
            (Some(false), Some(_)) => "unencrypted, but has a `key_file`; take that out",
            _ => return Ok(()),
        };
        Err(Failure::usage(format_args!(
            "{} is stored {why}, use another name, or remove the stream first",
            stream.name
        )))
    }
}

/// Fails if a table has changed that is read only when the server starts.
fn require_no_restart(old: &Config, new: &Config) -> Result<()> {
    let fixed = |options: &PoolOptions| {
        (options.memory_bytes, options.cores.clone(), options.spin, options.journal_rate)
    };
    let tables = [
        ("pool", fixed(&new.pool) == fixed(&old.pool)),
        ("http", new.http == old.http),
        ("vsi", new.vsi == old.vsi),
        ("cluster", new.cluster == old.cluster),
    ];
    tables.iter().find(|(_, is_same)| !is_same).map_or(Ok(()), |(table, _)| {
        Err(Failure::usage(format_args!("the [{table}] table has changed, which takes a restart")))
    })
}

/// Fails with the reasons, unless every stream is admitted.
pub fn require_admitted(plan: &Plan) -> Result<()> {
    let refusals: Vec<_> = plan
        .streams
        .iter()
        .filter(|stream| !stream.admitted)
        .map(|stream| stream.reason.as_str())
        .collect();
    if refusals.is_empty() { Ok(()) } else { Err(Failure::usage(refusals.join("\nand "))) }
}
