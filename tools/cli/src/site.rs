//! A pool as a command finds it: its config, and either its running server or its devices.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use forebay_client::{Listener, Socket};
use forebay_cluster::Cluster;
use forebay_config::Config;
use forebay_engine::ErrorKind;
use forebay_service::{Answer, Failure, Host, Request, Result, Service};

use crate::output::{Data, Terminal};

pub const CONFIG_NAME: &str = "forebay.toml";

pub struct Site {
    path: PathBuf,
    config: Config,
    socket: Socket,
}

impl Site {
    /// `path` is the config file, or the folder that has it.
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_with(path, Config::load)
    }

    /// Accepts a config that names no devices, as on a machine that only plans or asks a cluster.
    pub fn load_without_devices(path: &Path) -> Result<Self> {
        Self::load_with(path, Config::load_without_devices)
    }

    fn load_with(
        path: &Path,
        read: fn(&Path) -> Result<Config, forebay_config::Error>,
    ) -> Result<Self> {
        let path = if path.is_dir() { path.join(CONFIG_NAME) } else { path.to_owned() };
        let config = read(&path).map_err(Failure::usage)?;
        Ok(Self { socket: Socket::beside(&path, &config.pool.devices), path, config })
    }

    /// The config file's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The folder that the config's relative paths start from.
    pub fn folder(&self) -> PathBuf {
        Config::folder(&self.path)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// The cluster that the config names.
    pub fn cluster(&self) -> Result<Cluster> {
        Cluster::of(&self.config, &self.path)
    }

    /// Makes a request that has no input or output, and that a signal may simply kill.
    pub fn ask<T: TryFrom<Answer, Error = Failure>>(&self, request: Request) -> Result<T> {
        self.ask_with(request, &mut Terminal::new(Data::None))
    }

    /// Sends the request to the pool's server. If the pool has none, opens it and answers the request in
    /// this process, even if another pool's server is on the socket.
    pub fn ask_with<T: TryFrom<Answer, Error = Failure>>(
        &self,
        request: Request,
        terminal: &mut Terminal,
    ) -> Result<T> {
        let answer = self.answer(request, terminal);
        let finished = terminal.finish();
        answer.and_then(|answer| finished.and(answer.try_into()))
    }

    fn answer(&self, request: Request, terminal: &mut Terminal) -> Result<Answer> {
        match self.socket.find()? {
            Listener::Own(_, server) => return server.ask(&request, terminal),
            Listener::Other(socket) => {
                let (socket, config) = (socket.display(), self.path.display());
                let why = format!("the server at {socket} has none of the devices in {config}");
                if matches!(request, Request::Reload) {
                    return Err(Failure::usage(format_args!(
                        "{why}; another pool takes a restart"
                    )));
                }
                tracing::warn!("{why}, so this command opens them itself");
            }
            Listener::Nobody => {}
        }
        let mut config = self.config.clone();
        if !request.moves_data() {
            config.pool.memory_bytes = Some(0);
        }
        let service = match Service::open(config, Host::system(&self.path)) {
            // The pool may be locked by a server that was still starting.
            Err(busy) if busy.kind() == Some(ErrorKind::Busy) => {
                let advice = "Commands can share a pool through `forebay serve`";
                let server = self.socket.connect()?.ok_or_else(|| busy.and(advice))?;
                return server.ask(&request, terminal);
            }
            opened => opened?,
        };
        let answer = service.answer_alone(request, terminal)?;
        service.close().map(|()| answer)
    }

    /// Fails if writing to `output` would overwrite one of the pool's devices, its config or a key.
    pub fn refuse_own_file(&self, output: &Path) -> Result<()> {
        let identity = |path: &Path| fs::metadata(path).ok().map(|m| (m.dev(), m.ino()));
        let output_identity = identity(output);
        let keys = self.config.pool.streams.iter().flat_map(|stream| &stream.key_file);
        let mut own = self.config.pool.devices.iter().chain([&self.path]).chain(keys);
        match output_identity.is_some() && own.any(|path| identity(path) == output_identity) {
            true => Err(Failure::usage(format_args!(
                "{} is a device of this pool, or its config or a key; name another file",
                output.display()
            ))),
            false => Ok(()),
        }
    }
}
