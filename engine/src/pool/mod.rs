//! The library's interface: a running pool, and what can be asked of it.

mod append;
mod create;
mod devices;
mod file;
mod gateway;
mod gzip;
pub mod lineup;
mod members;
mod memory;
mod pieces;
mod planning;
mod profiling;
mod reader;
mod rebuild;
mod reconstruct;
mod recover;
mod replay;
mod returning;
mod scavenge;
mod search;
#[cfg(feature = "simulation")]
#[allow(missing_docs)]
pub mod simulation;
mod start;
mod states;
pub mod upkeep;
mod writer;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

pub use append::Pending;
pub use create::NewPool;
pub use devices::NewDevice;
pub use file::StreamFile;
use gateway::Gateway;
pub use profiling::DeviceProfile;
pub use reader::{Item, Reader};
pub use rebuild::Repaired;
pub use scavenge::Scavenged;
pub use search::Explanation;
pub use writer::{Recorded, Writer};

use crate::{
    device::{self, Arena},
    error::{Result, bail},
    frame::Format,
    ingest::{Binding, Endpoint, Listener, Packer, StreamOptions},
    name::Name,
    notice::Notices,
    query::Selection,
    status::{DeviceStatus, HoldStatus, Pages, ReactorStatus, Status, StreamStatus},
    store::{SourceKind, request},
    time::Clock,
};

/// How to run a pool.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolOptions {
    /// Files, block devices, or with the feature `spdk` NVMe URIs, in any order.
    pub devices: Vec<PathBuf>,
    /// The size of the buffers. `None` is what reservations need and 256 MiB more,
    /// and `Some(0)` is the least that works.
    pub memory_bytes: Option<u64>,
    /// One reactor is pinned to each. With none, one reactor takes the process's last core.
    pub cores: Vec<usize>,
    /// Whether idle reactors spin, which answers sooner and costs the whole core.
    pub spin: bool,
    /// Bytes a second that are reserved for the journal, counting 32 more for each append. Without them it
    /// goes first of all that runs on spare time. [`Pool::plan`] tells whether they fit.
    pub journal_rate: Option<u64>,
    /// The streams to make room for. Those that fit, as [`Pool::plan`] tells, have their reservations
    /// from the start. Others can still be admitted, as far as the buffers go. Their keys are loaded, as by
    /// [`Pool::set_key`]. The pool opens without them too.
    pub streams: Vec<StreamOptions>,
}

impl PoolOptions {
    /// These devices, with every other option at its default.
    pub fn new(devices: Vec<PathBuf>) -> Self {
        Self {
            devices,
            memory_bytes: None,
            cores: Vec::new(),
            spin: false,
            journal_rate: None,
            streams: Vec::new(),
        }
    }

    /// Says what is wrong with these options, if anything is.
    pub fn check(&self) -> Result<()> {
        if self.journal_rate.is_some_and(|rate| !(1..=StreamOptions::RATE_MAX).contains(&rate)) {
            bail!(
                Invalid,
                "journal_rate is from 1 B/s to 10 TB/s; correct it, or leave it out to reserve nothing"
            );
        }
        self.streams.iter().try_for_each(StreamOptions::check)
    }

    /// The streams, after the journal if that has a reservation.
    fn admittees(&self) -> Vec<StreamOptions> {
        self.journal_rate
            .map(StreamOptions::of_journal)
            .into_iter()
            .chain(self.streams.iter().cloned())
            .collect()
    }
}

/// A pool that this process has open. Share it between threads by reference.
///
/// Dropping it closes it, as [`Pool::close`] does.
pub struct Pool {
    gateway: Arc<Gateway>,
    arena: Arena,
    /// The paths that led to no member, each with the reason.
    unopened: Mutex<Vec<(String, String)>>,
    /// Devices join one at a time, since each takes the next number.
    joining: Mutex<()>,
    notices: Notices,
}

impl Pool {
    /// Formats devices as a new pool. Nothing is written unless all of them can be used.
    /// Each is first profiled for a few seconds.
    pub fn create(new: &NewPool) -> Result<()> {
        create::create(new)
    }

    /// Locks the devices, recovers from any crash, and starts the reactors.
    ///
    /// A pool opens with devices missing. What they had and parity cannot give back is then reported as
    /// lost, until they return.
    pub fn open(options: &PoolOptions) -> Result<Self> {
        let open = |path: &PathBuf| (path.display().to_string(), device::open(path));
        start::start(options.devices.iter().map(open), options, Clock::Real, start::LEASE_SLOTS)
    }

    /// Reserves the stream's rates and retention in place of any that it had, or says why they do not
    /// fit. [`Pool::listen`] and [`Pool::writer`] do this for a stream that reserves anything.
    pub fn admit(&self, stream: &StreamOptions) -> Result<()> {
        stream.check()?;
        self.gateway.ask(request::Admit(stream.clone()))
    }

    /// Loads the key with which a stream is read and appended to, or with `None` forgets it. The stream
    /// need not exist yet. [`Pool::listen`] and [`Pool::writer`] load their [`StreamOptions::key_file`] themselves.
    ///
    /// After an error a stream keeps any key that fits it. With no such key it is neither read nor written,
    /// and no append makes it in the clear. Sources and readers that are open keep the key that they have.
    pub fn set_key(&self, stream: &str, key_file: Option<&Path>) -> Result<()> {
        let mut options = StreamOptions::new(stream, Format::Raw);
        options.key_file = key_file.map(Path::to_owned);
        // An append may make the stream, whose name must leave room for the key's check.
        options.check()?;
        let (name, file) = (Name::of_stream(stream)?, self.gateway.read_key(stream, key_file));
        self.gateway.ask(request::SetKey { name, file })
    }

    /// Ends a stream's reservation and closes its listener, and leaves its data to expire.
    pub fn dismiss(&self, name: &str) -> Result<()> {
        let name = Name::of_stream(name)?.to_string();
        self.gateway.ask(request::Dismiss(name))
    }

    /// Captures what is sent to `endpoint` until the pool closes or the stream is removed. Returns
    /// the endpoint with the port that it got.
    pub fn listen(&self, stream: &StreamOptions, endpoint: &Endpoint) -> Result<Endpoint> {
        endpoint.check(stream.format)?;
        let mut binding = Binding::new(endpoint.clone());
        let (intake, endpoint) = (binding.open(&[])?, binding.endpoint().clone());
        let reactor = self.gateway.next_reactor();
        let links = self.gateway.attach(
            stream,
            SourceKind::Listener(endpoint.clone()),
            reactor.bell.clone(),
        )?;
        let (packer, name) = (Packer::new(links, stream), Name::new(&stream.name)?);
        reactor.add(Listener::new(Some(intake), packer, (name, stream), self.notices.clone()).0);
        Ok(endpoint)
    }

    /// Starts appending to a stream, which is made if it is new. A stream has one source at a time.
    pub fn writer(&self, stream: &StreamOptions) -> Result<Writer> {
        Writer::open(self.gateway.clone(), stream)
    }

    /// Starts reading everything in the selection that the pool has now, memory included.
    pub fn reader(&self, selection: &Selection) -> Result<Reader> {
        Reader::open(self.gateway.clone(), selection, false)
    }

    /// Like [`Pool::reader`], but goes on with new elements until the stream passes the selection's end.
    pub fn follow(&self, selection: &Selection) -> Result<Reader> {
        Reader::open(self.gateway.clone(), selection, true)
    }

    /// Keeps what the selection matches, now or later, for `lifetime` or until it is released.
    ///
    /// The hold is in force at once. This returns when it, and the data it covers so far, are durable.
    /// Asking again with the same name and window sets the lifetime afresh, and resumes a hold
    /// that was cut.
    ///
    /// With a query it protects the candidates, searches them, and keeps the chunks that match. What
    /// arrives later is all kept until [`Pool::tidy`] has searched it.
    pub fn hold(
        &self,
        name: &str,
        selection: &Selection,
        lifetime: Option<Duration>,
    ) -> Result<HoldStatus> {
        let hold =
            request::MakeHold { name: Name::new(name)?, selection: selection.clone(), lifetime };
        match selection.query {
            Some(_) => self.gateway.hold_by_query(hold),
            None => self.gateway.ask(hold),
        }
    }

    /// Describes the hold of this name and those named `name/…`, in the order they were made. It does not
    /// visit every stream and hold, as [`Pool::status`] does.
    pub fn holds(&self, name: &str) -> Result<Vec<HoldStatus>> {
        self.gateway.ask(request::StatusOfHolds(name.into()))
    }

    /// Describes one stream, if there is one of this name, likewise.
    pub fn stream(&self, name: &str) -> Result<Option<StreamStatus>> {
        self.gateway.ask(request::StatusOfStream(name.into()))
    }

    /// Ends a hold. What only it kept is then the oldest in the ring, and the first to go.
    pub fn release(&self, name: &str) -> Result<()> {
        self.gateway.ask(request::ReleaseHold(name.into()))
    }

    /// Deletes a stream that no hold keeps and no writer has, with its listener and its reservation.
    pub fn remove_stream(&self, name: &str) -> Result<()> {
        self.gateway.ask(request::RemoveStream(name.into()))
    }

    /// Reads every slot's header, takes in the chunks that the catalog lacks, and writes it afresh.
    /// `progress` is told how many slots have been read and of how many, and returns false to give up.
    pub fn scavenge(&self, progress: impl FnMut(u64, u64) -> bool) -> Result<Scavenged> {
        scavenge::scavenge(&self.gateway, progress)
    }

    /// Describes the pool as it is now.
    pub fn status(&self) -> Result<Status> {
        let (mut status, absent) = self.gateway.ask(request::PoolStatus)?;
        // Which path was which member is a guess, if more than one has gone.
        let unopened = self.unopened.lock().unwrap_or_else(PoisonError::into_inner).clone();
        status.devices.extend((0..absent.len().max(unopened.len())).map(|at| {
            let (path, why) = unopened
                .get(at)
                .cloned()
                .unwrap_or((String::new(), "this member of the pool is not listed".into()));
            DeviceStatus::missing(path, absent.get(at).map(|number| number.0), why)
        }));
        status.memory_bytes = self.arena.bytes() as u64;
        status.hugepages = match self.arena.pages() {
            forebay_sys::Pages::Reserved | forebay_sys::Pages::Reserved1GiB => Pages::Reserved,
            forebay_sys::Pages::Transparent => Pages::Transparent,
            forebay_sys::Pages::Small => Pages::None,
        };
        status.reactors.extend(self.gateway.driver.reactors.iter().map(|reactor| ReactorStatus {
            core: reactor.core,
            busy_seconds: Duration::from_nanos(reactor.busy_nanos.load(Relaxed)).as_secs_f64(),
        }));
        Ok(status)
    }

    /// Stops every source, makes all that they took durable, and unlocks the devices.
    /// Readers and writers that are still open fail from then on.
    pub fn close(&self) -> Result<()> {
        let result = self.gateway.ask(request::Close);
        self.gateway.driver.stop();
        self.notices.drain();
        result
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // A simulation that has panicked has no reactor left to answer.
        if !(std::thread::panicking() && matches!(self.gateway.driver.clock, Clock::Simulated(_))) {
            let _ = self.close();
        }
    }
}
