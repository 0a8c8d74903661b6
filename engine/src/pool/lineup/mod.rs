//! The streams that a server runs, changed all together or not at all, and kept listening.
//!
//! [`Lineup::prepare`] checks a new set of streams and binds its new sockets, and changes nothing.
//! [`Lineup::commit`] then switches to it. A socket whose address stays is never closed: it runs on with its
//! listener, or goes to the new one with everything that waits in it.

mod commit;
mod prepare;
mod running;

pub use commit::Committed;
pub use prepare::{Prepared, Unbound};
use running::Running;

use super::Pool;
use crate::{
    error::Result,
    ingest::{Endpoint, StreamOptions},
    name::Name,
    store::request::CheckKey,
};

/// A stream's options, and where it listens if it does.
pub type Stream = (StreamOptions, Option<Endpoint>);

/// The streams that have been started on one pool.
#[derive(Default)]
pub struct Lineup {
    entries: Vec<Entry>,
}

struct Entry {
    stream: Stream,
    /// `None` if the stream does not listen.
    listener: Option<Running>,
}

impl Entry {
    fn name(&self) -> &str {
        &self.stream.0.name
    }

    /// Its listener, unless the store has stopped that, as it does when the stream is removed.
    fn live_listener(&self) -> Option<&Running> {
        self.listener.as_ref().filter(|listener| !listener.is_stopped())
    }
}

impl Lineup {
    /// Looks at every listener's interface, shows in the status which cannot receive, and opens again the
    /// sockets that are lacking. It logs each change, and returns a line for each listener that is up again.
    pub fn tend(&mut self, pool: &Pool) -> Result<Vec<String>> {
        let listeners = self.entries.iter_mut().filter_map(|entry| entry.listener.as_mut());
        let live = listeners.filter(|listener| !listener.is_stopped());
        live.filter_map(|listener| listener.tend(pool).transpose()).collect()
    }

    /// Fails if a stream's key file cannot be read, or does not suit what is stored. It loads nothing.
    pub fn check_key(pool: &Pool, stream: &StreamOptions) -> Result<()> {
        let file = pool.gateway.read_key(&stream.name, stream.key_file.as_deref());
        pool.gateway.ask(CheckKey { name: Name::new(&stream.name)?, file })
    }

    /// A line for each listener that cannot receive.
    pub fn outages(&self) -> Vec<String> {
        self.entries.iter().filter_map(|entry| entry.live_listener()?.outage_line()).collect()
    }
}
