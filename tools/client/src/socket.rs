//! Where a pool's server listens: a Unix socket beside the config file, and named after it.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::{
        fd::AsRawFd,
        unix::net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
};

use crate::{Connection, Doing, Result};

/// The kernel limits a socket's address to 108 bytes. A longer path is reached through `/proc`.
const PATH_BYTES_MAX: usize = 100;

pub struct Socket {
    path: PathBuf,
}

impl Socket {
    /// The socket of the pool that this config describes: `forebay.sock` for `forebay.toml`.
    pub fn beside(config_path: &Path) -> Self {
        let real = config_path.canonicalize().unwrap_or_else(|_| config_path.into());
        Self { path: real.with_extension("sock") }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Connects to the server, or returns `None` if none is running.
    pub fn connect(&self) -> Result<Option<Connection>> {
        match self.with_short_path(|path| UnixStream::connect(path)) {
            Err(cause)
                if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                Ok(None)
            }
            connected => connected
                .map(|socket| Some(Connection::new(socket)))
                .doing(format_args!("cannot reach the server at {}", self.path.display())),
        }
    }

    /// Listens for commands. The caller must have the pool open: the pool's lock then proves that a
    /// socket file already there was left by a crash, and it is replaced.
    pub fn listen(&self) -> Result<UnixListener> {
        self.remove();
        let listener = self.with_short_path(|path| UnixListener::bind(path));
        listener.doing(format_args!("cannot listen on {}", self.path.display()))
    }

    /// Removes the socket file, so that new commands no longer find the server.
    pub fn remove(&self) {
        let _ = fs::remove_file(&self.path);
    }

    fn with_short_path<T>(&self, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        match self.path.parent().zip(self.path.file_name()) {
            Some((folder, name)) if self.path.as_os_str().len() > PATH_BYTES_MAX => {
                let folder = File::open(folder)?;
                act(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
            }
            _ => act(&self.path),
        }
    }
}
