//! Reads `forebay.toml`. Every error names the file, the line and the key, and suggests a fix.
//!
//! The file's keys are stable. This crate is only for the command and libforebay, and is not.

mod band;
mod cluster;
mod edit;
mod http;
mod key_watch;
mod stream;
mod table;
mod text;
pub mod units;
mod vsi;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

pub use band::{Band, megahertz};
pub use cluster::{Cluster, Url};
pub use edit::{StreamTable, add_stream, change_devices, stream_value};
use forebay_engine::{Endpoint, PoolOptions, StreamOptions, hardware::Address};
pub use http::Http;
pub use key_watch::{KeyWatch, KeyedStreams, objection_to_clear};
use table::{Mistake, Table};
pub use text::decode;
pub use vsi::Vsi;

/// What is wrong with a config, as a sentence.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

#[derive(Clone, Debug)]
pub struct Config {
    /// Its `streams` are the config's, and its devices have whole paths.
    pub pool: PoolOptions,
    /// Where each of those streams listens, if it does.
    pub listens: Vec<Option<Endpoint>>,
    /// By the stream's name.
    pub bands: BTreeMap<String, Band>,
    pub cluster: Option<Cluster>,
    pub dump_directory: Option<PathBuf>,
    pub http: Option<Http>,
    layouts: Vec<forebay_engine::Format>,
    pub vsi: Option<Vsi>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::read(path, true)
    }

    /// For planning a pool that does not exist, or for a machine that only asks a cluster.
    pub fn load_without_devices(path: &Path) -> Result<Self, Error> {
        Self::read(path, false)
    }

    #[cfg(feature = "fuzzing")]
    #[doc(hidden)]
    pub fn of_text(text: &str) -> Result<Self, Error> {
        Self::parse(text, "/".as_ref(), false).map_err(|mistake| mistake.locate("".as_ref(), text))
    }

    /// Where a config's relative paths start.
    pub fn folder(path: &Path) -> PathBuf {
        let whole = if path.is_symlink() { path.canonicalize() } else { std::path::absolute(path) };
        whole.unwrap_or_else(|_| path.into()).parent().map(Path::to_owned).unwrap_or_default()
    }

    fn read(path: &Path, needs_devices: bool) -> Result<Self, Error> {
        let text = text::read(path)?;
        Self::parse(&text, &Self::folder(path), needs_devices)
            .map_err(|mistake| mistake.locate(path, &text))
    }

    fn parse(text: &str, folder: &Path, needs_devices: bool) -> Result<Self, Mistake> {
        let document = table::parse(text)?;
        let top = Table::top(
            &document,
            &[&["pool", "stream", "dump", "http", "vsi", "cluster"], stream::TOP_KEYS].concat(),
        )?;
        let pool = top.table("pool", &["devices", "memory", "cores", "spin", "journal_rate"])?;
        let options = pool
            .as_ref()
            .map_or(Ok(PoolOptions::new(Vec::new())), |pool| pool_options(pool, folder))?;
        if needs_devices && options.devices.is_empty() {
            let no_table = || top.lacks("pool", "add a [pool] table with its `devices`");
            return Err(pool.map_or_else(no_table, |pool| {
                pool.lacks("devices", "list them, as in devices = [\"disk0.img\"]")
            }));
        }
        let cluster = Cluster::read(&top, folder)?;
        let mut config = Self {
            pool: options,
            layouts: stream::layouts(&top)?,
            listens: Vec::new(),
            bands: BTreeMap::new(),
            dump_directory: dump_directory(&top, folder)?,
            http: Http::read(&top, folder, cluster.as_ref().and_then(|all| all.token.as_ref()))?,
            cluster,
            vsi: Vsi::read(&top, folder)?,
        };
        let is_locked_out = |cluster: &Cluster| cluster.node.is_some() && cluster.token.is_none();
        if config.cluster.as_ref().is_some_and(is_locked_out)
            && config.http.as_ref().is_some_and(Http::has_tokens)
        {
            return Err(top.wrong(
                "cluster",
                "[http] needs tokens, so nodes need a `token` to show each other; add one",
            ));
        }
        for table in top.tables("stream", stream::KEYS)? {
            let (stream, listen) = (
                stream::options(&top, &table, folder)?,
                table.parsed("listen", str::parse::<Endpoint>)?,
            );
            if config.stream(&stream.name).is_some() {
                return Err(table.wrong(
                    "name",
                    format!("another stream is named {:?}; rename one", stream.name),
                ));
            }
            if let Some(listen) = listen.as_ref().filter(|at| {
                at.address().is_some_and(|address| address.port() != 0)
                    && config.listens.contains(&listen)
            }) {
                return Err(table.wrong(
                    "listen",
                    format!("another stream listens on {listen}; change the port"),
                ));
            }
            let is_fit = listen.iter().try_for_each(|listen| listen.check(stream.format));
            is_fit.map_err(|error| table.wrong("listen", error))?;
            config.bands.extend(Band::read(&table)?.map(|band| (stream.name.clone(), band)));
            config.pool.streams.push(stream);
            config.listens.push(listen);
        }
        Ok(config)
    }

    pub fn stream(&self, name: &str) -> Option<&StreamOptions> {
        self.pool.streams.iter().find(|stream| stream.name == name)
    }

    /// The text that `forebay init` writes. Relative paths are read from the config's folder.
    pub fn template(devices: &[String]) -> String {
        include_str!("template.toml").replace("[]", &edit::list(devices))
    }
}

fn dump_directory(top: &Table<'_>, folder: &Path) -> Result<Option<PathBuf>, Mistake> {
    let Some(table) = top.table("dump", &["directory"])? else { return Ok(None) };
    let directory = table.value("directory", table::string)?;
    directory
        .map(|path| Some(folder.join(path)))
        .ok_or_else(|| table.lacks("directory", "add directory = \"dumps\""))
}

fn pool_options(table: &Table<'_>, folder: &Path) -> Result<PoolOptions, Mistake> {
    let paths = table.list("devices", table::string)?.unwrap_or_default();
    let devices = paths.iter().map(|path| Ok(Address::parse(path.as_ref())?.within(folder)));
    let devices = devices.collect::<forebay_engine::Result<Vec<_>>>();
    let devices = devices.map_err(|error| table.wrong("devices", error.to_string()))?;
    if let Some(at) = (0..devices.len()).find(|&at| devices[..at].contains(&devices[at])) {
        return Err(table.wrong("devices", format!("{:?} is listed twice; remove one", paths[at])));
    }
    let mut options = PoolOptions::new(devices);
    options.memory_bytes = table.parsed("memory", units::bytes)?.map(|bytes| bytes.max(1));
    options.journal_rate = table.parsed("journal_rate", units::rate)?;
    options.check().map_err(|error| table.wrong("journal_rate", error.to_string()))?;
    options.cores = table.list("cores", table::integer)?.unwrap_or_default();
    options.spin = table.value("spin", table::boolean)?.unwrap_or(options.spin);
    Ok(options)
}
