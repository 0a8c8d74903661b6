//! One device as the store sees it: what it has been asked to do, and what is not yet durable on it.

use std::{collections::VecDeque, io, sync::Arc, time::Duration};

use super::{
    checkpoint::Step,
    failure::Vigil,
    health::Health,
    lending::{Borrower, Whereabouts},
    pace::{Estimate, Pace},
    reads::{Reading, Waiting},
};
use crate::{
    catalog::SlotId,
    device::{Action, Buf, Completion, Device, Geometry, Op, QUEUE_DEPTH, Witness},
    journal::Log,
    layout::{ChunkSeq, DeviceId, Extent, Superblock},
    poller::Wait,
    time::{Now, Tick},
};

/// The buffer through which a device's checkpoints go.
const META_BYTES: usize = 256 << 10;

pub(super) struct Write {
    pub slot: SlotId,
    pub seq: ChunkSeq,
    pub extent: Extent,
    pub flush_by: Tick,
    pub arrived: Tick,
    pub more_follows: bool,
    /// `Tick::NEVER` for spare work.
    pub deadline: Tick,
}

pub(super) enum Flight {
    Write(Write),
    Read(Reading),
    Examination,
    Metadata,
    Frame,
    Flush,
    Repair,
    /// A read of a failed device, to see whether it is back.
    Probe,
    /// Nobody waits for it any more.
    Abandoned(Home),
}

/// Where an operation's buffer belongs.
pub(super) enum Home {
    Supply,
    Lender,
    Drive,
    Journal,
    Nowhere,
}

pub(super) struct Landed {
    pub flight: Flight,
    pub buf: Option<Buf>,
    pub result: io::Result<()>,
    /// How long it had the device, and by how many seconds that was too long.
    pub took: (Duration, f64),
}

pub(crate) struct Drive {
    pub(super) path: Arc<str>,
    pub(super) driver: String,
    pub(super) geometry: Option<Geometry>,
    pub(super) window_bytes: usize,
    pub(super) handicaps: Vec<String>,
    pub(super) device: Whereabouts,
    pub(super) superblock: Superblock,
    /// Why it is no longer written.
    pub(super) failure: Option<String>,
    pub(super) witness: Option<Witness>,
    pub(super) vigil: Vigil,
    /// Each of these is a reason to take no chunks, though it is online.
    pub(super) is_spare: bool,
    pub(super) is_journal: bool,
    pub(super) is_resting: bool,
    pub(super) is_leaving: bool,
    /// The share of reserved chunks that its time allows, if that limits it, and how far it is within it.
    pub(super) quota: Option<f64>,
    pub(super) credit: f64,
    /// By how many chunks it is over its share of those that are likely to be read.
    pub(super) heat: f64,
    pub(super) pace: Pace,
    pub(super) health: Health,
    /// An operation's tag is its place here.
    flights: [Option<(Flight, Estimate, Action)>; QUEUE_DEPTH],
    in_flight: usize,
    abandoned: usize,
    pub(super) writes: usize,
    pub(super) reads: usize,
    /// Whether its last chunk transfer was a write.
    pub(super) wrote_last: bool,
    pub(super) waiting_reads: VecDeque<Waiting>,
    /// When it last started spare work other than a write.
    pub(super) served_at: Tick,
    pub(super) borrowers: VecDeque<Borrower>,
    /// The oldest chunk whose write has finished and that no flush covers, and when one must.
    pub(super) unflushed: Option<(ChunkSeq, Tick)>,
    /// While a flush is under way, the oldest chunk that it covers, if it covers any.
    pub(super) flushing: Option<Option<ChunkSeq>>,
    pub(super) step: Step,
    pub(super) meta: Option<Buf>,
    /// Its copy of the journal, the buffer for that, and when the journal's reservation next allows a commit.
    pub(super) log: Log,
    pub(super) frame: Option<Buf>,
    pub(super) commit_clock: Tick,
    /// Which copies of the state and of the superblock are the older, and so the next to be written.
    pub(super) state_copy: usize,
    pub(super) superblock_copy: usize,
    /// How many copies of the superblock are out of date.
    pub(super) stale_superblocks: u8,
    /// How many copies of the state may lack its present base.
    pub(super) stale_bases: u8,
    /// Whether the move that the slot map has begun is on the disk, so that recovery will look for it.
    pub(super) may_move_slots: bool,
    pub(super) writes_since_lease: usize,
    pub(super) written_bytes: u64,
    pub(super) read_bytes: u64,
}

impl Drive {
    /// The buffers that it needs, for its checkpoints and for its journal.
    pub fn buffer_bytes(superblock: &Superblock) -> [usize; 2] {
        [META_BYTES, superblock.journal_sizes().block_bytes_max]
    }

    /// `copies` are those of the state and of the superblock to write next.
    pub fn new(
        device: Device,
        superblock: Superblock,
        copies: [usize; 2],
        [meta, frame]: [Buf; 2],
        failure: Option<String>,
    ) -> Self {
        Self {
            path: device.path.as_str().into(),
            driver: device.driver.clone(),
            geometry: device.geometry,
            window_bytes: device.queue.window_bytes(),
            handicaps: device.handicaps.clone(),
            witness: device.witness.clone(),
            vigil: Vigil::default(),
            is_spare: false,
            is_journal: false,
            is_resting: false,
            is_leaving: false,
            quota: None,
            credit: 0.0,
            heat: 0.0,
            abandoned: 0,
            device: Whereabouts::Here(device),
            pace: Pace::new(&superblock.profile, superblock.chunk_bytes()),
            health: Health::new(),
            failure,
            flights: [const { None }; QUEUE_DEPTH],
            in_flight: 0,
            writes: 0,
            reads: 0,
            wrote_last: false,
            waiting_reads: VecDeque::new(),
            served_at: Tick::ZERO,
            borrowers: VecDeque::new(),
            unflushed: None,
            flushing: None,
            step: Step::Idle,
            meta: Some(meta),
            log: Log::new(superblock.journal_sizes(), 0..0, 0),
            frame: Some(frame),
            commit_clock: Tick::ZERO,
            state_copy: copies[0],
            superblock_copy: copies[1],
            // The first checkpoint then also looks for slots to move.
            stale_superblocks: 1,
            stale_bases: 2,
            may_move_slots: false,
            writes_since_lease: 0,
            written_bytes: 0,
            read_bytes: 0,
            superblock,
        }
    }

    /// Its number in the pool, and so in the catalog.
    pub(super) fn member(&self) -> DeviceId {
        self.superblock.device
    }

    pub(super) fn is_online(&self) -> bool {
        self.failure.is_none()
    }

    pub(super) fn is_here(&self) -> bool {
        matches!(self.device, Whereabouts::Here(_))
    }

    pub(super) fn takes_chunks(&self) -> bool {
        self.is_online()
            && !self.is_spare
            && !self.is_journal
            && !self.is_resting
            && !self.is_leaving
    }

    pub(super) fn is_gone(&self) -> bool {
        matches!(self.device, Whereabouts::Gone)
    }

    /// One that has failed is still tried, unless it has hung.
    pub(super) fn can_be_read(&self) -> bool {
        !self.is_gone() && self.abandoned == 0
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight == self.abandoned
            && self.unflushed.is_none()
            && (self.is_here() || self.is_gone())
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub(super) fn transfers(&self) -> usize {
        self.writes + self.reads
    }

    /// The most that a write should take, wherever it goes.
    pub(super) fn write_time(&self, bytes: usize) -> Duration {
        let profile = &self.superblock.profile;
        self.pace.worst(profile, Action::Write, profile.used_bytes, bytes)
    }

    pub(super) fn has_other_work(&self) -> bool {
        !self.waiting_reads.is_empty() || !self.borrowers.is_empty()
    }

    /// Notes that the slot map or the profile has changed.
    pub(super) fn reshape(&mut self) {
        self.stale_superblocks = 2;
    }

    pub(super) fn submit(&mut self, mut op: Op, flight: Flight, now: Tick) {
        let Whereabouts::Here(device) = &mut self.device else {
            unreachable!("a lent device is given no work")
        };
        let tag = self
            .flights
            .iter()
            .position(Option::is_none)
            .expect("the limits fit the queue's depth");
        match flight {
            Flight::Write(_) => (self.writes, self.wrote_last) = (self.writes + 1, true),
            Flight::Read(_) | Flight::Examination => {
                (self.reads, self.wrote_last) = (self.reads + 1, false)
            }
            _ => {}
        }
        self.in_flight += 1;
        let estimate =
            self.pace.begin(&self.superblock.profile, op.action, op.offset, op.range.len(), now);
        (self.flights[tag], op.tag) = (Some((flight, estimate, op.action)), tag as u64);
        device.queue.submit(op, now);
    }

    pub(super) fn complete(&mut self, now: Tick) -> Option<Landed> {
        let (Whereabouts::Here(device), 1..) = (&mut self.device, self.in_flight) else {
            return None;
        };
        let Completion { op, result } = device.queue.complete(now)?;
        let (flight, estimate, _) =
            self.flights[op.tag as usize].take().expect("a tag comes back once");
        self.in_flight -= 1;
        let bytes = if result.is_ok() { op.range.len() as u64 } else { 0 };
        match flight {
            Flight::Write(_) => {
                (self.writes, self.written_bytes) = (self.writes - 1, self.written_bytes + bytes)
            }
            Flight::Read(_) => {
                (self.reads, self.read_bytes) = (self.reads - 1, self.read_bytes + bytes)
            }
            Flight::Frame => self.written_bytes += bytes,
            Flight::Examination => self.reads -= 1,
            Flight::Abandoned(_) => self.abandoned -= 1,
            _ => {}
        }
        Some(Landed { flight, buf: op.buf, result, took: self.pace.end(estimate, now) })
    }

    /// Stops waiting for one of the operations under way, and returns what it was.
    pub(super) fn abandon(&mut self) -> Option<Flight> {
        (self.writes, self.reads) = (0, 0);
        let (flight, _, action) = self
            .flights
            .iter_mut()
            .flatten()
            .find(|(flight, ..)| !matches!(flight, Flight::Abandoned(_)))?;
        let home = match flight {
            _ if *action == Action::Flush => Home::Nowhere,
            Flight::Write(_) => Home::Supply,
            Flight::Metadata | Flight::Probe => Home::Drive,
            Flight::Frame => Home::Journal,
            _ => Home::Lender,
        };
        self.abandoned += 1;
        Some(std::mem::replace(flight, Flight::Abandoned(home)))
    }

    /// The oldest chunk that has been written here and that a power cut could still take.
    pub(super) fn oldest_unflushed(&self) -> Option<ChunkSeq> {
        self.unflushed.map(|(seq, _)| seq).into_iter().chain(self.flushing.flatten()).min()
    }

    /// The same, counting chunks whose writes are still under way.
    pub(super) fn oldest_volatile(&self) -> Option<ChunkSeq> {
        let writing = self.flights.iter().filter_map(|flight| match flight {
            Some((Flight::Write(write), ..)) => Some(write.seq),
            _ => None,
        });
        writing.chain(self.oldest_unflushed()).min()
    }

    pub(super) fn wait(&mut self, now: Now, wait: &mut Wait) {
        let Whereabouts::Here(device) = &mut self.device else { return };
        device.queue.wait(now, wait);
        wait.until(self.vigil_due());
        if let (Some((_, flush_by)), None) = (self.unflushed, self.flushing) {
            wait.until(flush_by);
        }
    }
}
