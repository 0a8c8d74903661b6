//! Reads parts of slots into readers' own buffers.
//!
//! Invariants:
//! - A read waits only at the drive that has its slot, and never at one that has hung or been removed.
//! - A slot is not read while it is being written, and a read whose chunk has left the slot says so.

use std::{collections::VecDeque, ops::Range};

use crate::{
    catalog::{Catalog, SlotId},
    device::{Op, ReadBuffer},
    layout::{ChunkSeq, StreamId},
    store::{
        Reply, Store,
        devices::{ChunkRead, Devices, Drive, DriveIndex, Fetched, Operation, Outcome, PerDrive},
        request::Request,
    },
    time::{Now, Tick},
};

/// The most reads that one drive is given at once.
pub(super) const READS_MAX: usize = 8;

/// Reads part of a slot. There is no answer if the drive hangs with the buffer.
pub(crate) struct ReadSlot {
    pub slot: SlotId,
    /// The chunk that should be there, or `None` to read whatever is.
    pub seq: Option<ChunkSeq>,
    /// Whole pages of the slot. They go to the same place in the buffer.
    pub range: Range<usize>,
    pub buffer: ReadBuffer,
}

impl Request for ReadSlot {
    type Answer = Fetched;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<Fetched>) {
        store.reads.push(self, reply, &store.catalog, &store.devices, now.tick);
    }
}

pub(super) struct WaitingRead {
    pub read: ReadSlot,
    /// The stream whose read reservation, if it has one, covers the read.
    pub stream: Option<StreamId>,
    pub arrived: Tick,
    reply: Reply<Fetched>,
}

/// A read's place in its drive's queue. It is valid until that queue changes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ReadIndex(usize);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<WaitingRead>,
    /// When the drive last started spare work other than a write.
    served_at: Tick,
}

pub(in crate::store) struct ReadQueues {
    drives: PerDrive<Queue>,
}

fn has_moved(catalog: &Catalog, slot: SlotId, seq: Option<ChunkSeq>) -> bool {
    let record = &catalog.ring()[slot];
    record.is_retired || seq.is_some_and(|seq| record.seq != seq || record.extent.is_empty())
}

/// Answers a read that the drive has finished.
pub(in crate::store) fn end_read(
    ChunkRead { slot, seq, claim, reply }: ChunkRead,
    mut buffer: ReadBuffer,
    is_read: bool,
    catalog: &Catalog,
) {
    let outcome = match is_read {
        _ if has_moved(catalog, slot, seq) => Outcome::Moved,
        true => Outcome::Read,
        false => Outcome::Unreadable,
    };
    buffer.claim = claim;
    reply.send(Ok(Fetched { buffer, outcome }));
}

impl ReadQueues {
    pub fn new() -> Self {
        Self { drives: PerDrive::new() }
    }

    pub fn add_drive(&mut self) {
        self.drives.push(Queue::default());
    }

    /// Queues a read, or answers it at once if its drive cannot be read.
    pub fn push(
        &mut self,
        read: ReadSlot,
        reply: Reply<Fetched>,
        catalog: &Catalog,
        devices: &Devices,
        now: Tick,
    ) {
        let at = devices.find(catalog.ring().slot(read.slot).device);
        let Some(at) = at.filter(|&at| devices[at].can_be_read()) else {
            let ReadSlot { slot, seq, mut buffer, .. } = read;
            let claim = buffer.claim.take();
            return end_read(ChunkRead { slot, seq, claim, reply }, buffer, false, catalog);
        };
        let stream = read.seq.map(|_| catalog.ring()[read.slot].extent.stream);
        self.drives[at].waiting.push_back(WaitingRead { read, stream, arrived: now, reply });
    }

    /// Drops the reads that wait for a drive. Their readers take the chunks for unreadable.
    pub fn cancel(&mut self, at: DriveIndex) {
        self.drives[at].waiting.clear();
    }

    pub(super) fn has_waiting(&self, at: DriveIndex) -> bool {
        !self.drives[at].waiting.is_empty()
    }

    /// A drive's reads that could start now, oldest first.
    pub(super) fn startable<'a>(
        &'a self,
        at: DriveIndex,
        drive: &Drive,
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = (ReadIndex, &'a WaitingRead)> + use<'a> {
        let has_room = drive.queue().is_here() && drive.queue().reads() < READS_MAX;
        let waiting = (0..).map(ReadIndex).zip(&self.drives[at].waiting);
        waiting.filter(move |(_, waiting)| has_room && !catalog.ring()[waiting.read.slot].writing)
    }

    /// Since when a drive has had a read to start and has started none, or `Tick::NEVER`.
    pub(super) fn starved_since(&self, at: DriveIndex, drive: &Drive, catalog: &Catalog) -> Tick {
        let first = self.startable(at, drive, catalog).next();
        first.map_or(Tick::NEVER, |(_, waiting)| waiting.arrived.max(self.drives[at].served_at))
    }

    pub(super) fn set_served(&mut self, at: DriveIndex, now: Tick) {
        self.drives[at].served_at = now;
    }

    /// Submits a read that is `startable`, or answers it at once if its chunk has gone.
    pub(super) fn start(
        &mut self,
        at: DriveIndex,
        ReadIndex(place): ReadIndex,
        drive: &mut Drive,
        catalog: &Catalog,
        now: Tick,
    ) {
        let waiting = self.drives[at].waiting.remove(place).expect("it is startable");
        let WaitingRead { read: ReadSlot { slot, seq, range, mut buffer }, reply, .. } = waiting;
        let read = ChunkRead { slot, seq, claim: buffer.claim.take(), reply };
        if has_moved(catalog, slot, seq) {
            return end_read(read, buffer, false, catalog);
        }
        let offset = drive.slot_offset(catalog, slot) + range.start as u64;
        drive.submit(Op::read(offset, buffer.into_buf(), range, 0), Operation::Read(read), now);
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, catalog: &Catalog, devices: &Devices) {
        assert_eq!(self.drives.len(), devices.len(), "the read queues have missed a drive");
        for (Queue { waiting, .. }, drive) in self.drives.iter().zip(devices.iter()) {
            let is_own =
                |each: &WaitingRead| catalog.ring().slot(each.read.slot).device == drive.id();
            let path = drive.path();
            assert!(waiting.iter().all(is_own), "a read waits at {path} for another's slot");
            assert!(waiting.is_empty() || drive.can_be_read(), "a read waits at {path} for ever");
        }
    }
}
