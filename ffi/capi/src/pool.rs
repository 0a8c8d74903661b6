//! Opens and closes a pool, and does what needs no other handle: synced appends and holds.

use std::{path::Path, sync::Arc, time::Duration};

use forebay_config::{Config, KeyWatch, objection_to_clear};
use forebay_engine::{Format, Pool, Selection, StreamOptions};

use crate::{
    boundary::guard,
    pointers::{Data, Out, Shared, Surrendered, Text},
    status::{Failure, Result, Status},
    upkeep::Upkeep,
};

/// The header's `forebay_pool`.
pub(crate) struct OpenPool {
    pub engine: Arc<Pool>,
    config: Config,
    keys: KeyWatch,
    upkeep: Upkeep,
}

impl OpenPool {
    fn open(path: &Path) -> Result<Self> {
        let path = if path.is_dir() { path.join("forebay.toml") } else { path.to_owned() };
        let config = Config::load(&path).map_err(Failure::invalid)?;
        let engine = Arc::new(Pool::open(&config.pool)?);
        Ok(Self { upkeep: Upkeep::start(&engine)?, engine, config, keys: KeyWatch::new(&path) })
    }

    fn close(self) -> Result {
        // Closing is what cuts a long rebuild short, so it comes first.
        let closed = self.engine.close();
        drop(self.upkeep);
        Ok(closed?)
    }

    /// The config's stream of that name, if it has one, for a caller who is about to write it. Fails if
    /// `format` contradicts it, or if the file has given it a key since the pool was opened.
    pub fn configured(
        &self,
        name: &str,
        format: Option<&Format>,
    ) -> Result<Option<&StreamOptions>> {
        match (self.config.stream(name), format) {
            (Some(stream), Some(format)) if stream.format != *format => {
                let why = format!("{name} is {} in the config, not {format}", stream.format);
                Err(Failure::invalid(format!("{why}; open a writer with a format of NULL")))
            }
            (Some(stream), _) if stream.key_file.is_some() => Ok(Some(stream)),
            (stream, _) => {
                let is_encrypted = || self.engine.stream(name).map(|found| Some(found?.encrypted));
                objection_to_clear(name, self.keys.has_key(name), is_encrypted)?
                    .map_or(Ok(stream), |why| Err(Failure::new(Status::Refused, why)))
            }
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn forebay_open(config: Text, pool: Out<*mut OpenPool>) -> Status {
    guard(|| pool.hand_over("pool", || OpenPool::open(config.path("config")?)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn forebay_close(pool: Surrendered<OpenPool>) -> Status {
    guard(|| pool.take().map_or(Ok(()), OpenPool::close))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn forebay_append(
    pool: Shared<OpenPool>,
    stream: Text,
    data: Data,
    bytes: usize,
    offset: Out<u64>,
) -> Status {
    guard(|| {
        let (pool, stream) = (pool.get("pool")?, stream.get("stream")?);
        // SAFETY: `bytes` came with `data`.
        let element = unsafe { data.get(bytes) }?;
        // This would make a configured stream raw for good, if it came before its first writer.
        pool.configured(stream, Some(&Format::Raw))?;
        offset.set(pool.engine.append(stream, element)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn forebay_hold(
    pool: Shared<OpenPool>,
    name: Text,
    selection: Shared<Selection>,
    lifetime_ns: i64,
) -> Status {
    guard(|| {
        let (pool, name) = (pool.get("pool")?, name.get("name")?);
        let nanos = u64::try_from(lifetime_ns).map_err(|_| {
            Failure::invalid(format!(
                "`lifetime_ns` is {lifetime_ns}; give 0 to hold until release"
            ))
        })?;
        let lifetime = (nanos > 0).then(|| Duration::from_nanos(nanos));
        pool.engine.hold(name, selection.get("selection")?, lifetime)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn forebay_release(pool: Shared<OpenPool>, name: Text) -> Status {
    guard(|| Ok(pool.get("pool")?.engine.release(name.get("name")?)?))
}
