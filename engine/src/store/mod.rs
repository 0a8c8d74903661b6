//! The store: the one poller that owns the catalog, the devices' queues and the capture buffers.
//!
//! It takes sealed chunks from the sources, gives each a slot, decides what every device does next, and
//! says when something is durable. Other threads reach it only through [`request`].
//!
//! `Store` itself is a thin owner of parts. Each part has private fields and states its invariants, and a
//! simulation checks them after every step. From the bottom up:
//!
//! | Part | Owns |
//! |---|---|
//! | `devices` | Each device's queue, superblock, duty and health. |
//! | `sources` | The links to the ingest stages, their queues of chunks, and the supply of buffers. |
//! | `durability` | Checkpoints, the watermarks of what is flushed, and the barriers that wait for them. |
//! | `journal` | Group commit and draining. |
//! | `repair` | The chunk that a rebuild is writing, and the walk that finds the next. |
//! | `schedule` | Reservations, dispatch, placement and waiting reads. |
//! | `control` | Keys, the state's room and the expiry of holds, with the requests on streams and holds. |
//!
//! A part borrows only parts above it in this table. What it needs from the others it returns as
//! [`Effects`]. `steps` has the steps of a poll that take several parts in turn.

mod control;
mod devices;
mod durability;
mod effects;
mod journal;
mod repair;
pub(crate) mod request;
mod schedule;
mod sources;
mod steps;
#[cfg(test)]
mod testing;

use std::sync::Arc;

pub use control::RingPicture;
use control::{HoldExpiry, Keyring, StateRoom};
use devices::{Devices, Drive};
pub(crate) use devices::{DriveIndex, Fetched, Lent, Outcome};
use durability::{Barriers, Checkpointer, Watermarks};
use effects::{Effects, Urgency};
use journal::Journal;
use repair::Repairer;
pub(crate) use repair::{Stripe, StripeChunk, WalkCursor, Wanted};
pub(crate) use request::{Answer, Handle};
use request::{Inbox, Reply};
use schedule::{Dispatcher, Placer, ReadQueues, Reservations, TimeSlice};
pub(crate) use sources::SourceKind;
use sources::Sources;

use crate::{
    catalog::Catalog,
    device::{Buf, Device, ReadBufferPool},
    error::Error,
    ingest::StreamOptions,
    journal::{Log, Merged},
    layout::Superblock,
    notice::Notices,
    poller::{Doorbell, Poller, Progress, Wait},
    time::{Now, Tick},
};

/// How many requests one poll serves, so that a flood of them cannot hold up capture.
const REQUESTS_MAX: usize = 16;
/// The size of the buffer through which a device's checkpoints go.
const METADATA_BYTES: usize = 256 << 10;

/// A member's device, as start-up or `add_device` has left it.
pub(crate) struct OpenDevice {
    pub device: Device,
    pub superblock: Superblock,
    /// The older copies of the state and of the superblock, which are the next to be written.
    pub state_copy: usize,
    pub superblock_copy: usize,
    /// Why it must not be written.
    pub failure: Option<String>,
    /// Of the sizes that `buffer_bytes` gives.
    pub buffers: [Buf; 2],
}

impl OpenDevice {
    /// The sizes of a device's own buffers: one for its checkpoints, and one for its journal.
    pub fn buffer_bytes(superblock: &Superblock) -> [usize; 2] {
        [METADATA_BYTES, superblock.journal_sizes().block_bytes_max]
    }
}

/// What a store is made from.
pub(crate) struct Recovered {
    pub catalog: Catalog,
    /// At least one, in the order of their numbers in the pool.
    pub devices: Vec<OpenDevice>,
    pub journal: Merged,
    pub capture_buffers: Vec<Buf>,
    pub read_buffers: ReadBufferPool,
    /// The reservations to start with. One that does not fit is left out, so that its stream's data can
    /// still be read, and is refused when the stream comes to run.
    pub reservations: Vec<StreamOptions>,
    /// Wakes the reactor that will run the store.
    pub bell: Arc<Doorbell>,
    pub notices: Notices,
}

pub(crate) struct Store {
    catalog: Catalog,
    devices: Devices,
    sources: Sources,
    checkpointer: Checkpointer,
    watermarks: Watermarks,
    barriers: Barriers,
    journal: Journal,
    repairer: Repairer,
    reservations: Reservations,
    slice: TimeSlice,
    placer: Placer,
    reads: ReadQueues,
    read_buffers: ReadBufferPool,
    keyring: Keyring,
    state_room: StateRoom,
    hold_expiry: HoldExpiry,
    /// Empty between the steps of a poll.
    effects: Effects,
    inbox: Inbox,
    /// Until the journal has been replayed, the catalog is not whole and nothing is written.
    is_loading: bool,
    /// Whom to tell when the store has closed, once it has been asked to.
    closing: Option<Reply<()>>,
}

impl Store {
    pub fn new(recovered: Recovered) -> (Self, Handle) {
        let Recovered { mut catalog, devices: open, journal: found, notices, bell, .. } = recovered;
        let settings = open[0].superblock.clone();
        let (sizes, state_bytes) = (settings.journal_sizes(), settings.state_bytes as usize);
        let mut find_log = |device: &OpenDevice| {
            let member = &mut catalog.members_mut()[device.superblock.device];
            let log = found.log(device.superblock.device, member.journal_page, sizes);
            member.journal_page = log.next_tail;
            log
        };
        let logs: Vec<_> = open.iter().map(&mut find_log).collect();
        let windows: Vec<_> = open.iter().map(|open| open.device.queue.window_bytes()).collect();
        let (handle, inbox) = Handle::new(bell.clone());
        let buffers = (recovered.capture_buffers, recovered.read_buffers.clone());
        let mut store = Self {
            devices: Devices::new(notices.clone()),
            sources: Sources::new(&settings, buffers, &windows, bell, notices.clone()),
            checkpointer: Checkpointer::new(state_bytes),
            watermarks: Watermarks::new(),
            barriers: Barriers::default(),
            journal: Journal::new(sizes, found, &mut catalog),
            repairer: Repairer::new(),
            reservations: Reservations::none(&settings),
            slice: TimeSlice::default(),
            placer: Placer::new(),
            reads: ReadQueues::new(),
            read_buffers: recovered.read_buffers,
            keyring: Keyring::default(),
            state_room: StateRoom::new(state_bytes),
            hold_expiry: HoldExpiry::new(notices),
            effects: Effects::default(),
            inbox,
            is_loading: true,
            closing: None,
            catalog,
        };
        open.into_iter().zip(logs).for_each(|(device, log)| store.add_drive(device, log));
        store.admit_at_start(&recovered.reservations);
        (store, handle)
    }

    /// Gives every part its entry for a member's device.
    fn add_drive(&mut self, open: OpenDevice, log: Log) {
        let OpenDevice { device, superblock, state_copy, superblock_copy, failure, buffers } = open;
        let ([metadata_buffer, journal_buffer], role) =
            (buffers, self.catalog.members()[superblock.device].role);
        let notices = self.devices.notices();
        self.devices.add(Drive::new(
            device,
            superblock,
            superblock_copy,
            role,
            failure,
            metadata_buffer,
            notices,
        ));
        self.checkpointer.add_drive(state_copy);
        self.watermarks.add_drive();
        self.journal.add_drive(log, journal_buffer);
        self.placer.add_drive();
        self.reads.add_drive();
    }

    /// Does what the parts have asked for.
    fn apply_effects(&mut self, now: Now) {
        if self.effects == Effects::default() {
            return;
        }
        let Effects { replan, settle, rebuild, begin_run, checkpoint } =
            std::mem::take(&mut self.effects);
        if rebuild {
            self.repairer.want_rebuild();
        }
        if let Some(urgency) = checkpoint {
            self.checkpointer.want_with(urgency, now.tick);
        }
        if begin_run {
            self.checkpointer.begin_run();
        }
        if replan {
            self.replan();
        }
        if settle {
            self.settle();
        }
    }

    fn serve_requests(&mut self, now: Now) -> bool {
        let mut served = 0;
        while served < REQUESTS_MAX
            && let Ok(request) = self.inbox.try_recv()
        {
            // Dropping a request tells its caller that the pool has closed.
            if self.closing.is_none() {
                request.open(self, now);
                self.apply_effects(now);
            }
            served += 1;
        }
        served > 0
    }

    fn expire_holds(&mut self, now: Now) -> bool {
        let busy = self.hold_expiry.release_expired(&mut self.catalog, &mut self.effects, now.utc);
        self.apply_effects(now);
        busy
    }

    /// Starts every operation that can start now.
    fn dispatch(&mut self, now: Now) -> bool {
        let mut busy = false;
        loop {
            let dispatcher = Dispatcher {
                catalog: &mut self.catalog,
                devices: &mut self.devices,
                sources: &mut self.sources,
                reservations: &mut self.reservations,
                slice: &mut self.slice,
                placer: &mut self.placer,
                reads: &mut self.reads,
                read_buffers: &self.read_buffers,
                journal: &mut self.journal,
                repairer: &mut self.repairer,
                checkpointer: &mut self.checkpointer,
                effects: &mut self.effects,
                is_closing: self.closing.is_some(),
                now: now.tick,
            };
            let has_started = dispatcher.dispatch_one();
            self.apply_effects(now);
            if !has_started {
                return busy;
            }
            busy = true;
        }
    }

    /// Stops every source but the journal's drain, which ends by itself.
    fn begin_close(&mut self, reply: Reply<()>) {
        let others =
            self.sources.iter().filter(|source| !matches!(source.kind(), SourceKind::Journal));
        others.for_each(|source| source.stop(Error::closed()));
        if self.checkpointer.due() != Tick::NEVER {
            self.checkpointer.want();
        }
        self.closing = Some(reply);
    }

    /// Closes the store if it has been asked to and has nothing left to do. `busy` is how the poll has gone.
    fn try_close(&mut self, busy: bool) -> Progress {
        let is_quiet = self.closing.is_some()
            && self.sources.is_empty()
            && self.barriers.is_empty()
            && !self.repairer.is_busy()
            && self.journal.is_quiet(&self.devices)
            && (self.checkpointer.is_idle() || self.is_loading)
            && self.devices.indexes().all(|at| self.is_drive_idle(at));
        if is_quiet
            && !self.is_loading
            && self.journal.durable() > self.catalog.totals().journal.durable
        {
            // With this checkpoint, the next start-up can tell damage to the last commit from a power cut.
            self.checkpointer.want();
            return Progress::Busy;
        }
        let Some(reply) = self.closing.take_if(|_| is_quiet && !busy) else {
            return Progress::busy_if(busy);
        };
        // The devices are unlocked before the caller hears, so that they can be opened again at once.
        self.devices.close();
        reply.send(self.checkpointer.outcome());
        Progress::Done
    }

    /// Whether the store waits for nothing from a drive, and has nothing to flush on it.
    fn is_drive_idle(&self, at: DriveIndex) -> bool {
        self.devices[at].queue().is_idle() && self.watermarks.flush_by(at).is_none()
    }
}

impl Poller for Store {
    fn poll(&mut self, now: Now) -> Progress {
        let mut busy = self.collect_chunks(now);
        busy |= self.serve_requests(now);
        busy |= self.expire_holds(now);
        busy |= self.devices.take_back_lent();
        busy |= self.tend_journal(now);
        busy |= self.dispatch(now);
        busy |= self.complete_operations(now);
        busy |= self.watch_drives(now);
        busy |= self.retire_source(now);
        busy |= self.pass_barrier(now);
        busy |= self.checkpoint(now);
        busy |= self.flush(now);
        busy |= self.sources.top_up();
        self.try_close(busy)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        for at in self.devices.indexes() {
            self.devices[at].wait(now, wait);
            if self.can_flush(at) {
                wait.until(self.watermarks.flush_by(at).unwrap_or(Tick::NEVER));
            }
        }
        wait.until(self.slice.wake_at());
        wait.until(self.checkpointer.due());
        wait.until(self.journal.due());
        wait.until(self.hold_expiry.due(now));
    }

    #[cfg(any(test, feature = "simulation"))]
    fn check_invariants(&self) {
        let Self { catalog, devices, checkpointer, .. } = self;
        assert_eq!(self.effects, Effects::default(), "a step has left its effects unapplied");
        devices.check_invariants(catalog);
        self.sources.check_invariants(catalog, devices);
        checkpointer.check_invariants(devices);
        self.watermarks.check_invariants(catalog, devices);
        self.barriers.check_invariants(checkpointer);
        self.journal.check_invariants(devices, checkpointer);
        self.repairer.check_invariants(devices);
        self.reservations.check_invariants();
        self.placer.check_invariants(catalog, devices);
        self.reads.check_invariants(catalog, devices);
        self.hold_expiry.check_invariants(catalog);
        self.state_room.check_invariants();
        if !self.is_loading {
            catalog.check_invariants();
        }
    }
}
