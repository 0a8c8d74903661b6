//! One device's queue: where the device is, and which operations it has in flight.
//!
//! Invariants:
//! - An operation's tag is its place in `in_flight`, from its submission until its completion.
//! - The counts equal what `in_flight` holds. An abandoned operation counts as neither a read nor a write.
//! - A device that is lent has nothing in flight, and a removed one has only abandoned operations.

use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded};

use super::{
    BufferOwner, Completed, Operation,
    pace::{Estimate, Pace},
};
use crate::{
    device::{Action, Completion, Device, Op, QUEUE_DEPTH},
    layout::{ChunkSeq, Profile},
    poller::Wait,
    time::{Now, Tick},
};

enum Location {
    Here(Device),
    /// The profiler has the device, and sends it back through this channel.
    Lent(Receiver<Device>),
    /// The device has left the pool.
    Removed,
}

struct InFlight {
    operation: Operation,
    estimate: Estimate,
    action: Action,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Counts {
    all: usize,
    /// Transfers of chunks. Metadata, commit blocks and repairs count only in `all`.
    writes: usize,
    reads: usize,
    abandoned: usize,
}

impl Counts {
    fn of_kind(&mut self, operation: &Operation) -> Option<&mut usize> {
        match operation {
            Operation::Write(_) => Some(&mut self.writes),
            Operation::Read(_) | Operation::Examination => Some(&mut self.reads),
            Operation::Abandoned(_) => Some(&mut self.abandoned),
            _ => None,
        }
    }

    fn add(&mut self, operation: &Operation) {
        self.all += 1;
        self.of_kind(operation).into_iter().for_each(|count| *count += 1);
    }

    fn remove(&mut self, operation: &Operation) {
        self.all -= 1;
        self.of_kind(operation).into_iter().for_each(|count| *count -= 1);
    }
}

pub(in crate::store) struct DriveQueue {
    location: Location,
    in_flight: [Option<InFlight>; QUEUE_DEPTH],
    counts: Counts,
    pace: Pace,
    wrote_last: bool,
}

impl DriveQueue {
    pub(super) fn new(device: Device, profile: &Profile, chunk_bytes: usize) -> Self {
        Self {
            location: Location::Here(device),
            in_flight: [const { None }; QUEUE_DEPTH],
            counts: Counts::default(),
            pace: Pace::new(profile, chunk_bytes),
            wrote_last: false,
        }
    }

    /// Whether the device can be given operations: it is neither lent nor removed.
    pub fn is_here(&self) -> bool {
        matches!(self.location, Location::Here(_))
    }

    pub fn is_removed(&self) -> bool {
        matches!(self.location, Location::Removed)
    }

    /// Whether the store waits for nothing from the device: for no completion, and not for its return.
    pub fn is_idle(&self) -> bool {
        self.counts.all == self.counts.abandoned && !matches!(self.location, Location::Lent(_))
    }

    /// Whether nothing at all is in flight, abandoned operations included.
    pub fn is_empty(&self) -> bool {
        self.counts.all == 0
    }

    pub fn has_hung(&self) -> bool {
        self.counts.abandoned > 0
    }

    /// The chunk writes in flight.
    pub fn writes(&self) -> usize {
        self.counts.writes
    }

    /// The chunk reads in flight.
    pub fn reads(&self) -> usize {
        self.counts.reads
    }

    pub fn transfers(&self) -> usize {
        self.counts.writes + self.counts.reads
    }

    /// Whether the last chunk transfer to be submitted was a write.
    pub fn wrote_last(&self) -> bool {
        self.wrote_last
    }

    pub fn pace(&self) -> &Pace {
        &self.pace
    }

    pub(super) fn restart_pace(&mut self, profile: &Profile, chunk_bytes: usize) {
        self.pace.restart(profile, chunk_bytes);
    }

    /// The oldest chunk whose write is in flight.
    pub fn oldest_write(&self) -> Option<ChunkSeq> {
        let writes = self.in_flight.iter().flatten().filter_map(|each| match &each.operation {
            Operation::Write(write) => Some(write.seq),
            _ => None,
        });
        writes.min()
    }

    pub(super) fn submit(
        &mut self,
        mut op: Op,
        operation: Operation,
        profile: &Profile,
        now: Tick,
    ) {
        let Location::Here(device) = &mut self.location else {
            unreachable!("a device that is lent or removed is given no work")
        };
        let tag = self.in_flight.iter().position(Option::is_none);
        let tag = tag.expect("the limits on reads and writes fit the queue's depth");
        match operation {
            Operation::Write(_) => self.wrote_last = true,
            Operation::Read(_) | Operation::Examination => self.wrote_last = false,
            _ => {}
        }
        self.counts.add(&operation);
        let estimate = self.pace.begin(profile, op.action, op.offset, op.range.len(), now);
        self.in_flight[tag] = Some(InFlight { operation, estimate, action: op.action });
        op.tag = tag as u64;
        device.queue.submit(op, now);
    }

    /// Starts what has been submitted. Returns one finished operation, with the bytes that it moved.
    pub(super) fn complete(&mut self, now: Tick) -> Option<(Completed, u64)> {
        let (Location::Here(device), 1..) = (&mut self.location, self.counts.all) else {
            return None;
        };
        let Completion { op, result } = device.queue.complete(now)?;
        let InFlight { operation, estimate, .. } =
            self.in_flight[op.tag as usize].take().expect("a tag comes back once");
        self.counts.remove(&operation);
        let moved_bytes = if result.is_ok() { op.range.len() as u64 } else { 0 };
        let timing = self.pace.end(estimate, now);
        Some((Completed { operation, buf: op.buf, result, timing }, moved_bytes))
    }

    /// Stops waiting for one operation of a hung device, and returns it. Call this until it returns `None`.
    pub(super) fn abandon_next(&mut self) -> Option<Operation> {
        let is_awaited = |each: &&mut InFlight| !matches!(each.operation, Operation::Abandoned(_));
        let InFlight { operation, action, .. } =
            self.in_flight.iter_mut().flatten().find(is_awaited)?;
        let abandoned = Operation::Abandoned(match operation {
            _ if *action == Action::Flush => BufferOwner::Nobody,
            Operation::Write(_) => BufferOwner::Capture,
            Operation::Metadata | Operation::Probe => BufferOwner::Drive,
            Operation::CommitBlock => BufferOwner::Journal,
            _ => BufferOwner::Readers,
        });
        self.counts.remove(operation);
        self.counts.add(&abandoned);
        Some(std::mem::replace(operation, abandoned))
    }

    /// Hands the device out, with the channel through which it must come back.
    pub(super) fn lend(&mut self) -> (Device, Sender<Device>) {
        let (home, back) = bounded(1);
        self.wrote_last = false;
        (self.take(Location::Lent(back)).expect("only a device that is here is lent"), home)
    }

    /// Takes a lent device back if it has been returned. Fails if the borrower has dropped it.
    pub(super) fn take_back(&mut self) -> Result<bool, TryRecvError> {
        let Location::Lent(back) = &self.location else { return Ok(false) };
        match back.try_recv() {
            Ok(device) => self.location = Location::Here(device),
            Err(TryRecvError::Empty) => return Ok(false),
            Err(lost) => return Err(lost),
        }
        Ok(true)
    }

    /// Hands the device out for good. Returns `None` if it has been removed before.
    pub(super) fn remove(&mut self) -> Option<Device> {
        self.take(Location::Removed)
    }

    fn take(&mut self, then: Location) -> Option<Device> {
        let Location::Here(mut device) = std::mem::replace(&mut self.location, then) else {
            return None;
        };
        device.queue.unwatch();
        Some(device)
    }

    pub(super) fn wait(&mut self, now: Now, wait: &mut Wait) {
        if let Location::Here(device) = &mut self.location {
            device.queue.wait(now, wait);
        }
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.in_flight.iter().flatten().map(|each| &each.operation)
    }

    #[cfg(any(test, feature = "simulation"))]
    pub(super) fn check_invariants(&self) {
        let mut counted = Counts::default();
        self.operations().for_each(|operation| counted.add(operation));
        assert_eq!(self.counts, counted, "a queue's counts differ from what it has in flight");
        assert_eq!(self.pace.operations(), counted.all, "a queue's pace has missed an operation");
        match self.location {
            Location::Here(_) => {}
            Location::Lent(_) => assert!(self.is_empty(), "a lent device has work in flight"),
            Location::Removed => assert!(self.is_idle(), "the store waits for a removed device"),
        }
    }
}
