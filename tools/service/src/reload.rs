//! Keeps the pool's running streams in step with the config: at start, on a reload, and when the
//! cluster places a stream here.

#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex};

use forebay_config::{Config, StreamTable};
use forebay_engine::{Endpoint, Plan, PoolOptions, Status, StreamOptions, shown_rate};

use crate::{Failure, Result, Service, lock};

/// A stream's options, and where it listens if it does.
type Stream = (StreamOptions, Option<Endpoint>);

/// The config that is in force, and the streams that were started from it.
pub(crate) struct LiveConfig {
    /// Locked only to copy or replace the pointer, so that requests never wait for a reload.
    in_force: Mutex<Arc<Config>>,
    /// Locked for the whole of a change, so that changes happen one at a time.
    running: Mutex<Vec<Stream>>,
}

impl LiveConfig {
    pub fn new(config: Config) -> Self {
        Self { in_force: Mutex::new(config.into()), running: Mutex::default() }
    }

    /// The only way to change the config. `change` edits a copy and applies it to the running
    /// streams. The copy comes into force if `change` succeeds.
    fn change<T>(
        &self,
        change: impl FnOnce(&mut Config, &mut Vec<Stream>) -> Result<T>,
    ) -> Result<T> {
        let mut running = lock(&self.running);
        let mut config = Config::clone(&lock(&self.in_force));
        let result = change(&mut config, &mut running)?;
        *lock(&self.in_force) = config.into();
        Ok(result)
    }
}

impl Service {
    /// The config that is in force. The file may have been edited since.
    pub fn config(&self) -> Arc<Config> {
        lock(&self.config.in_force).clone()
    }

    /// Admits the config's streams and starts their listeners.
    pub fn start_streams(&self) -> Result<()> {
        self.config.change(|config, running| self.apply(config, running).map(drop))
    }

    /// Reads the config file again and applies it. Returns a line for each stream that changed.
    pub fn reload(&self) -> Result<Vec<String>> {
        self.config.change(|config, running| {
            let old = std::mem::replace(config, self.host.config_file.load()?);
            require_no_restart(&old, config)?;
            self.apply(config, running)
        })
    }

    /// Starts a stream and writes its table into the config file, or does neither.
    pub fn add_stream(&self, name: &str, table: &StreamTable) -> Result<()> {
        self.config.change(|config, running| {
            let is_new = self.status()?.streams.iter().all(|stream| stream.name != name);
            let (mut is_table_sound, mut has_begun) = (false, false);
            let added = self.host.config_file.add_stream(table, &mut |before, after| {
                is_table_sound = true;
                if (&before.pool.streams, &before.listens)
                    != (&config.pool.streams, &config.listens)
                {
                    return Err(Failure::new(
                        "its config has streams that it has not been told to reload",
                    ));
                }
                (config.pool.streams, config.listens, config.bands) =
                    (after.pool.streams, after.listens, after.bands);
                has_begun = true;
                self.require_key(config, name)?;
                self.apply(config, running).map(drop)
            });
            let why = match added {
                Err(why) if is_table_sound => why,
                added_or_mistake => return added_or_mistake,
            };
            if has_begun && self.config().stream(name).is_none() {
                running.retain(|(stream, _)| stream.name != name);
                let _ = self.pool.dismiss(name);
                let _ = self.pool.set_key(name, None);
            }
            if is_new {
                let _ = self.pool.remove_stream(name);
            }
            Err(Failure::refused(why))
        })
    }

    /// Fails if a placed stream's key cannot be loaded. `set_keys` may only log that, and the user who
    /// places the stream does not see this node's log.
    fn require_key(&self, config: &Config, name: &str) -> Result<()> {
        let Some(stream) = config.stream(name) else { return Ok(()) };
        check_encryption(stream, &self.pool.status()?)?;
        Ok(self.pool.set_key(name, stream.key_file.as_deref())?)
    }

    /// Dismisses and admits streams until `running` matches `config`, and returns a line for each.
    /// Nothing changes unless the plan admits every stream. Unchanged streams keep running.
    fn apply(&self, config: &Config, running: &mut Vec<Stream>) -> Result<Vec<String>> {
        require_admitted(&self.pool.plan(&config.pool)?)?;
        let wanted: Vec<Stream> =
            config.pool.streams.iter().cloned().zip(config.listens.iter().cloned()).collect();
        let status = self.pool.status()?;
        // Checked first, because the old listener would be stopped and the new one then refused.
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

    /// Reads every key file again. An unreadable key is an error for a stream that listens, and a
    /// warning for any other.
    fn set_keys(&self, config: &Config) -> Result<()> {
        for (stream, listen) in config.pool.streams.iter().zip(&config.listens) {
            match self.pool.set_key(&stream.name, stream.key_file.as_deref()) {
                Err(error) if listen.is_none() => tracing::warn!("{error}"),
                set => set?,
            }
        }
        let old = self.config();
        let mut removed = old.pool.streams.iter().filter(|old| config.stream(&old.name).is_none());
        Ok(removed.try_for_each(|stream| self.pool.set_key(&stream.name, None))?)
    }

    fn admit(&self, (stream, listen): &Stream) -> Result<String> {
        self.pool.admit(stream)?;
        let listening =
            listen.as_ref().map(|endpoint| self.pool.listen(stream, endpoint)).transpose();
        let endpoint = listening.inspect_err(|_| drop(self.pool.dismiss(&stream.name)))?;
        let terms = stream
            .rate
            .map_or("on spare time".into(), |rate| format!("with {} reserved", shown_rate(rate)));
        Ok(match endpoint {
            Some(endpoint) => {
                format!("{}: listening for {} on {endpoint}, {terms}", stream.name, stream.format)
            }
            None => format!("{}: admitted {terms}", stream.name),
        })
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

/// Fails if the config would turn encryption on or off for a stream that already exists.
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
