//! The store: the one owner of the catalog, the devices' queues and the free buffers.
//!
//! It takes sealed chunks from the sources' ports, gives each a slot, and decides what every device
//! does next. Other threads reach it only by sending a closure, which runs between two polls.

mod barrier;
mod checkpoint;
mod dispatch;
mod drive;
mod failure;
mod health;
mod holds;
mod indexes;
mod journal;
mod keys;
mod lending;
mod lookup;
mod membership;
mod overview;
mod pace;
mod placement;
mod reads;
mod repair;
mod report;
mod reservations;
mod room;
mod searches;
mod source;
mod streams;
mod supply;
mod writes;

use std::sync::Arc;

use crossbeam::channel::{Receiver, Sender};

use barrier::Barrier;
use checkpoint::Checkpointer;
use dispatch::Slice;
pub(crate) use drive::Drive;
use drive::{Flight, Home, Landed};
pub(crate) use journal::{Append, Credit, Journal, Mover};
use keys::Keyring;
pub(crate) use lending::{Borrower, Lent, Subject};
pub(crate) use lookup::{Opened, Tail};
pub use overview::RingPicture;
pub(crate) use reads::{Fetched, Outcome, Read};
use repair::Repairing;
pub(crate) use repair::{Part, Repair, Stripe, Wanted};
use reservations::Reservations;
pub(crate) use searches::Unsearched;
use source::Source;
pub(crate) use source::SourceKind;
use supply::Supply;

use crate::{
    admission::Resources,
    catalog::{Catalog, DeviceSet},
    device::{Buf, Lender},
    error::{Error, Result},
    journal::Merged,
    layout::{Bounds, PoolId, Role},
    notice::Notices,
    poller::{Doorbell, Poller, Progress, Wait},
    time::{Now, Tick, Timestamp},
};

/// Requests taken in one poll, so that a flood of them cannot hold up capture.
const REQUESTS_MAX: usize = 16;

pub(crate) type Request = Box<dyn FnOnce(&mut Store, Now) + Send>;

/// The way back to a caller who waits. Dropping it tells them that the pool has closed.
pub(crate) struct Reply<T>(pub Sender<Result<T>>);

impl<T> Reply<T> {
    pub fn send(self, result: Result<T>) {
        let _ = self.0.try_send(result);
    }
}

/// What a store is made of.
pub(crate) struct Parts {
    pub catalog: Catalog,
    /// At least one, in the order of their numbers in the pool.
    pub drives: Vec<Drive>,
    pub journal: Merged,
    pub buffers: Vec<Buf>,
    pub lender: Lender,
    pub requests: Receiver<Request>,
    pub bell: Arc<Doorbell>,
    pub notices: Notices,
}

pub(crate) struct Store {
    pub catalog: Catalog,
    pool: PoolId,
    chunk_bytes: usize,
    drives: Vec<Drive>,
    sources: Vec<Source>,
    keys: Keyring,
    reservations: Reservations,
    slice: Slice,
    /// The devices that have a chunk of the stripe that is being placed.
    stripe_peers: DeviceSet,
    repairing: Option<Repairing>,
    /// Whether anything has happened since the last rebuild that may call for one.
    pub needs_rebuild: bool,
    supply: Supply,
    lender: Lender,
    journal: Journal,
    checkpointer: Checkpointer,
    /// What the state could grow by when it was last measured, less what has been claimed since.
    state_room: usize,
    /// Until the journal has been replayed, the catalog is not whole and nothing is written.
    is_loading: bool,
    barriers: Vec<Barrier>,
    /// No hold expires before this.
    next_expiry: Timestamp,
    requests: Receiver<Request>,
    bell: Arc<Doorbell>,
    notices: Notices,
    closing: Option<Reply<()>>,
}

impl Store {
    pub fn new(parts: Parts) -> Self {
        let Parts { mut catalog, mut drives, journal, buffers, lender, requests, bell, notices } =
            parts;
        for drive in &mut drives {
            let member = &mut catalog.members_mut()[drive.member()];
            (drive.is_spare, drive.is_journal) =
                (member.role == Role::Spare, member.role == Role::Journal);
            drive.log = journal.log(
                drive.superblock.device,
                member.journal_page,
                drive.superblock.journal_sizes(),
            );
            member.journal_page = drive.log.next_tail;
        }
        let (superblock, Merged { backlog, durable, whole_from, latest_run, .. }) =
            (&drives[0].superblock, journal);
        catalog.totals_mut().seq = catalog.totals().seq.max(latest_run).next_run();
        catalog.totals_mut().journal =
            Bounds { start: backlog.start, durable, run_start: backlog.end };
        let chunk_bytes = superblock.chunk_bytes();
        let resources = Resources::new(superblock, reservations::disks(&drives));
        Self {
            pool: superblock.pool,
            chunk_bytes,
            reservations: Reservations::none(&resources),
            slice: Slice::default(),
            stripe_peers: DeviceSet::default(),
            repairing: None,
            needs_rebuild: true,
            journal: Journal::new(
                superblock.journal_sizes(),
                backlog,
                durable,
                whole_from,
                catalog.totals().seq,
            ),
            is_loading: true,
            checkpointer: Checkpointer::new(superblock.state_bytes as usize),
            state_room: 0,
            supply: Supply::new(buffers, &drives, chunk_bytes),
            catalog,
            drives,
            sources: Vec::new(),
            keys: Keyring::new(),
            lender,
            barriers: Vec::new(),
            next_expiry: Timestamp::MIN,
            requests,
            bell,
            notices,
            closing: None,
        }
    }

    /// Stops every source, and replies once all that they took is durable.
    pub fn close(&mut self, reply: Reply<()>) {
        let others =
            self.sources.iter().filter(|source| !matches!(source.kind, SourceKind::Journal));
        others.for_each(|source| source.stop(Error::closed()));
        if self.checkpointer.due() != Tick::NEVER {
            self.checkpointer.want();
        }
        self.closing = Some(reply);
    }

    pub fn parity(&self) -> u8 {
        self.drives[0].superblock.parity
    }

    fn serve_requests(&mut self, now: Now) -> bool {
        let mut served = 0;
        while served < REQUESTS_MAX
            && let Ok(request) = self.requests.try_recv()
        {
            // Dropping a request answers it: the pool has closed.
            if self.closing.is_none() {
                request(self, now);
            }
            served += 1;
        }
        served > 0
    }

    /// Starts what has been submitted, and sees to what has finished.
    fn reap(&mut self, now: Now) -> bool {
        let mut busy = false;
        for at in 0..self.drives.len() {
            while let Some(Landed { flight, buf, result, took: (took, excess) }) =
                self.drives[at].complete(now.tick)
            {
                busy = true;
                let (flight, buf) = match (flight, buf) {
                    (Flight::Repair, buf) => {
                        self.repaired(at, buf, result, now);
                        continue;
                    }
                    other => other,
                };
                let buf = || buf.expect("a transfer has a buffer");
                match flight {
                    Flight::Probe => self.probed(at, buf(), result),
                    Flight::Abandoned(Home::Supply) => self.supply.take_stray(buf()),
                    Flight::Abandoned(Home::Lender) => drop(self.lender.lend(buf())),
                    Flight::Abandoned(Home::Drive) => self.drives[at].meta = Some(buf()),
                    Flight::Abandoned(Home::Journal) => self.drives[at].frame = Some(buf()),
                    Flight::Frame => self.wrote_frame(at, buf(), result, now),
                    Flight::Abandoned(Home::Nowhere) | Flight::Repair => {}
                    Flight::Write(write) => {
                        self.watch_write(at, self.catalog.ring().slot(write.slot).index, excess);
                        self.wrote(at, write, buf(), result, now);
                    }
                    Flight::Examination => self.examined(at, buf(), took, result, now),
                    Flight::Read(read) => self.fetched(read, buf(), result),
                    Flight::Metadata => self.wrote_metadata(at, buf(), result, now),
                    Flight::Flush => self.flushed(at, result, now),
                }
            }
        }
        busy
    }

    fn is_quiet(&self) -> bool {
        self.sources.is_empty()
            && self.barriers.is_empty()
            && self.repairing.is_none()
            && self.is_journal_quiet()
            && (self.checkpointer.is_idle() || self.is_loading)
            && self.drives.iter().all(Drive::is_idle)
    }
}

impl Poller for Store {
    fn poll(&mut self, now: Now) -> Progress {
        let mut busy = self.collect(now);
        busy |= self.serve_requests(now);
        busy |= self.expire_holds(now);
        busy |= self.take_back_devices();
        busy |= self.tend_journal(now);
        busy |= self.dispatch(now);
        busy |= self.reap(now);
        busy |= self.watch_devices(now);
        busy |= self.retire_sources();
        busy |= self.pass_barriers(now);
        busy |= self.checkpoint(now);
        busy |= self.dispatch_flushes(now);
        self.supply.repay(&self.sources, &self.lender);
        busy |= self.supply.top_up(&mut self.sources);
        if self.closing.is_some()
            && !self.is_loading
            && self.is_quiet()
            && self.journal.durable > self.catalog.totals().journal.durable
        {
            // With this the next start-up can tell damage to the last commit from a power cut.
            self.checkpointer.want();
            busy = true;
        }
        if !busy
            && self.is_quiet()
            && let Some(reply) = self.closing.take()
        {
            let result = self.checkpointer.outcome();
            // The devices are unlocked before the caller hears, so that they can be opened at once.
            self.drives.clear();
            reply.send(result);
            return Progress::Done;
        }
        Progress::busy_if(busy)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        self.drives.iter_mut().for_each(|drive| drive.wait(now, wait));
        wait.until(self.slice.wake_at.unwrap_or(Tick::NEVER));
        wait.until(self.checkpointer.due().min(self.journal_due()));
        wait.until(self.expiry_due(now));
    }
}
