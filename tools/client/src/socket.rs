//! Where a pool's server listens: a Unix socket beside the config file, and named after it.
//!
//! The socket of `a.toml` is `a.sock`. If another pool's server has that name, as that of `a.conf` may,
//! it is `a.toml.sock`. A name proves nothing, so every connection checks which pool the server has.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::{
        fd::AsRawFd,
        unix::{
            fs::{FileTypeExt, MetadataExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, mpsc},
    thread,
    time::Duration,
};

use crate::{Connection, Doing, Failure, Result, identity};

/// The kernel limits a socket's address to 108 bytes. A longer path is reached through `/proc`.
const PATH_BYTES_MAX: usize = 100;
/// How long a starting server waits for another to say which pool it has.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Socket {
    /// The names that the socket may have, in order of preference.
    paths: [PathBuf; 2],
    devices: Vec<PathBuf>,
    /// The name that this process listens on, and that file's inode.
    bound: Arc<OnceLock<(PathBuf, u64)>>,
}

/// Who listens on a pool's socket.
pub enum Listener<'a> {
    /// The pool's own server, at this path.
    Own(&'a Path, Connection),
    /// Only the server of another pool, at this path.
    Other(&'a Path),
    Nobody,
}

impl Socket {
    /// The socket of the pool that has these devices, and that this config describes.
    pub fn beside(config_path: &Path, devices: &[PathBuf]) -> Self {
        let real = config_path.canonicalize().unwrap_or_else(|_| config_path.into());
        let mut long = real.clone().into_os_string();
        long.push(".sock");
        let paths = [real.with_extension("sock"), long.into()];
        Self { paths, devices: devices.into(), bound: Arc::default() }
    }

    /// Looks for the pool's server under each of the socket's names.
    pub fn find(&self) -> Result<Listener<'_>> {
        let mut found = Listener::Nobody;
        for path in &self.paths {
            let open = || Connection::open(|| dial(path));
            let Some(server) = open()? else { continue };
            if identity::has_pool(&server, &self.devices, open)? {
                return Ok(Listener::Own(path, server));
            }
            found = Listener::Other(path);
        }
        Ok(found)
    }

    /// Connects to the pool's server, or returns `None` if none is running.
    pub fn connect(&self) -> Result<Option<Connection>> {
        Ok(match self.find()? {
            Listener::Own(_, server) => Some(server),
            _ => None,
        })
    }

    /// Fails if the pool has a server. One that is stopped cannot say so, and is left for the devices'
    /// locks to find.
    pub fn require_no_server(&self) -> Result<()> {
        let (socket, (sender, result)) = (self.clone(), mpsc::channel());
        thread::spawn(move || {
            sender.send(socket.find().and_then(|found| match found {
                Listener::Own(path, _) => Err(Failure::new(format_args!(
                    "the pool is in use by the server at {}",
                    path.display()
                ))),
                _ => Ok(()),
            }))
        });
        result.recv_timeout(PROBE_TIMEOUT).unwrap_or(Ok(()))
    }

    /// Listens for commands, under the first name that no other server has. A socket that nobody
    /// listens on was left by a crash, and is replaced.
    pub fn listen(&self) -> Result<UnixListener> {
        for path in &self.paths {
            let kind = path.symlink_metadata().map(|found| found.file_type());
            if kind.is_ok_and(|kind| kind.is_socket() || kind.is_symlink()) && dial(path)?.is_none()
            {
                let _ = fs::remove_file(path);
            }
            let listener = match with_short_path(path, |path| UnixListener::bind(path)) {
                Err(cause) if cause.kind() == ErrorKind::AddrInUse => continue,
                bound => bound.doing(format_args!("cannot listen on {}", path.display()))?,
            };
            self.bound.get_or_init(|| (path.clone(), inode(path).unwrap_or_default()));
            return Ok(listener);
        }
        Err(Failure::new(format_args!(
            "cannot listen on {} or {}, which are in use; give the config another name",
            self.paths[0].display(),
            self.paths[1].display()
        )))
    }

    /// Removes the socket file that `listen` made, so that new commands no longer find the server.
    pub fn remove(&self) {
        if let Some((path, _)) = self.bound.get().filter(|(path, own)| inode(path) == Some(*own)) {
            let _ = fs::remove_file(path);
        }
    }
}

fn inode(path: &Path) -> Option<u64> {
    path.symlink_metadata().ok().map(|found| found.ino())
}

/// Connects to whatever listens at `path`, if anything does.
fn dial(path: &Path) -> Result<Option<UnixStream>> {
    match with_short_path(path, |path| UnixStream::connect(path)) {
        Err(cause)
            if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            Ok(None)
        }
        // The second name may be too long for an address even by itself.
        Err(_) if inode(path).is_none() => Ok(None),
        connected => {
            connected.map(Some).doing(format_args!("cannot reach the server at {}", path.display()))
        }
    }
}

fn with_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match path.parent().zip(path.file_name()) {
        Some((folder, name)) if path.as_os_str().len() > PATH_BYTES_MAX => {
            let folder = File::open(folder)?;
            act(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
        }
        _ => act(path),
    }
}
