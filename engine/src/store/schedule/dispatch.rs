//! Starts the next operation. In order of precedence, that is:
//!
//! 1. a commit block of the journal;
//! 2. a reserved read that became eligible before the first reserved write;
//! 3. a reserved write, if reserved writes have the slice;
//! 4. spare work that will finish in time: unreserved writes, repairs, the profiler, examinations and reads;
//! 5. a reserved write.

use std::time::Duration;

use super::{
    Placer, ReadQueues, Reservations, TimeSlice,
    placement::Priority,
    reads::{READS_MAX, ReadIndex, WaitingRead},
    writes::Placement,
};
use crate::{
    admission::journal_share,
    catalog::Catalog,
    device::{Action, ReadBufferPool},
    store::{
        Effects,
        devices::{Devices, DriveIndex},
        durability::Checkpointer,
        journal::Journal,
        repair::Repairer,
        sources::{Source, SourceIndex, Sources},
    },
    time::Tick,
};

/// How many reserved chunks may be in flight on one drive. With parity there are more, because a stripe
/// needs each of its drives, and the rest would stand idle while it waited for the slowest.
const DEPTH: usize = 2;
const STRIPED_DEPTH: usize = 6;
/// Unreserved senders that fill a drive let one read through in this many periods, which takes about a
/// twentieth of its time. A search would otherwise never end.
const STARVATION_PERIODS: u32 = 10;

/// The reserved chunk that is due first.
#[derive(Clone, Copy)]
struct Urgent {
    source: SourceIndex,
    /// When it is within its stream's reservation. That time may be still to come.
    eligible: Tick,
}

/// Spare work other than a write.
enum SpareWork {
    Lend,
    Examine(std::ops::Range<u64>),
    Read(ReadIndex),
}

/// Borrows the parts that have work for the devices, for one decision. It has no state of its own.
pub(in crate::store) struct Dispatcher<'a> {
    pub catalog: &'a mut Catalog,
    pub devices: &'a mut Devices,
    pub sources: &'a mut Sources,
    pub reservations: &'a mut Reservations,
    pub slice: &'a mut TimeSlice,
    pub placer: &'a mut Placer,
    pub reads: &'a mut ReadQueues,
    pub read_buffers: &'a ReadBufferPool,
    pub journal: &'a mut Journal,
    pub repairer: &'a mut Repairer,
    pub checkpointer: &'a mut Checkpointer,
    pub effects: &'a mut Effects,
    /// A pool that is closing examines no slots.
    pub is_closing: bool,
    pub now: Tick,
}

impl Dispatcher<'_> {
    /// Starts one operation, and returns false if none can start now.
    pub fn dispatch_one(mut self) -> bool {
        let urgent = self.urgent();
        let eligible = urgent.map(|urgent| urgent.eligible);
        self.slice.begin_round(eligible, self.reservations.period(), self.now);
        let due = urgent.filter(|urgent| urgent.eligible <= self.now);
        self.commit_block()
            || self.reserved_read(eligible.unwrap_or(Tick::NEVER))
            || (self.slice.is_reserved() && self.reserved_write(due))
            || self.spare_work()
            || self.reserved_write(due)
    }

    /// When a source's next chunk is within its reservation. `None` if it has no chunk or no reservation.
    fn eligible(&self, source: &Source) -> Option<Tick> {
        let arrived = source.queue().front()?.arrived;
        Some(self.reservations.grant(source.stream())?.writes?.eligible(arrived))
    }

    fn urgent(&self) -> Option<Urgent> {
        let urgent = |at| Some(Urgent { source: at, eligible: self.eligible(&self.sources[at])? });
        self.sources.indexes().filter_map(urgent).min_by_key(|urgent| urgent.eligible)
    }

    pub(super) fn allows_spare(&mut self, at: DriveIndex, time: Duration) -> bool {
        self.slice.allows_spare(&self.devices[at], time, self.now)
    }

    /// A block goes at once on the journal's own drive, within the journal's reservation, or when a reserved
    /// stream needs it. Otherwise it is the first of the spare work.
    fn commit_block(&mut self) -> bool {
        if !self.checkpointer.has_begun_run() {
            return false;
        }
        for copy in 0..self.journal.copies_to_write() {
            let block = self.journal.ready_block(copy);
            let Some(block) = block.filter(|block| self.devices[block.drive].queue().is_here())
            else {
                continue;
            };
            let (at, drive) = (block.drive, &self.devices[block.drive]);
            let (profile, offset) =
                (&drive.superblock().profile, drive.superblock().journal_offset());
            let flush = Duration::from_nanos(profile.flush_ns + profile.overhead_ns_max);
            let time = drive.worst_time(Action::Write, offset, block.bytes) + flush;
            let share = self.reservations.journal_rate().map(|rate| journal_share(rate, profile));
            let reserved_at = share.map_or(Tick::NEVER, |_| block.reserved_at);
            let is_entitled = drive.duty().is_journal || block.owed_at <= self.now;
            if let Some(share) = share.filter(|_| reserved_at <= self.now) {
                self.journal.charge_reservation(at, self.now + time.div_f64(share));
            } else if !is_entitled && !self.allows_spare(at, time) {
                self.slice.wake(reserved_at.min(block.owed_at));
                continue;
            }
            self.journal.write_block(at, &mut self.devices[at], self.catalog, self.now);
            return true;
        }
        false
    }

    /// Starts a read that is within its reservation, and has been since `before`.
    fn reserved_read(&mut self, before: Tick) -> bool {
        for at in self.devices.indexes() {
            let (drive, reservations) = (&self.devices[at], &*self.reservations);
            let meter_of = |waiting: &WaitingRead| reservations.grant(waiting.stream?)?.reads;
            let reserved =
                self.reads.startable(at, drive, self.catalog).filter_map(|(place, waiting)| {
                    Some((meter_of(waiting)?.eligible(waiting.arrived), place, waiting))
                });
            let Some((eligible, place, waiting)) = reserved.min_by_key(|&(eligible, ..)| eligible)
            else {
                continue;
            };
            let has_room =
                drive.queue().pace().room_at() <= self.now || drive.queue().transfers() < DEPTH;
            if eligible > self.now {
                self.slice.wake(eligible);
            } else if eligible <= before && has_room {
                let grant = waiting.stream.and_then(|stream| self.reservations.grant_mut(stream));
                let meter = grant.and_then(|grant| grant.reads.as_mut());
                let bytes = waiting.read.range.len();
                meter.expect("the read is reserved").charge(waiting.arrived, bytes);
                self.reads.start(at, place, &mut self.devices[at], self.catalog, self.now);
                return true;
            }
        }
        false
    }

    fn reserved_write(&mut self, due: Option<Urgent>) -> bool {
        let Some(Urgent { source, eligible }) = due else { return false };
        self.slice.reserve_if_held_back();
        let booking = self.reservations.booking();
        let depth = if booking.has_parity { STRIPED_DEPTH } else { DEPTH };
        let deadline = eligible + booking.deadline;
        let priority = Priority {
            is_reserved: true,
            is_live: !self.sources[source].kind().can_wait(),
            is_pressed: self.slice.is_pressed(),
            ..Priority::default()
        };
        let placement = self.place_next_of(source, priority, |this, at| {
            let queue = this.devices[at].queue();
            let has_room = queue.pace().room_at() <= this.now || queue.transfers() < depth;
            let is_writing = queue.wrote_last() && queue.writes() > 0;
            let has_reads = queue.reads() > 0 || this.reads.has_waiting(at);
            has_room && (this.slice.is_reserved() || is_writing || !has_reads)
        });
        match placement {
            Placement::At(at, slot) => {
                let sealed = &self.sources[source].queue()[0];
                let grant = self.reservations.grant_mut(sealed.extent.stream);
                let meter = grant.and_then(|grant| grant.writes.as_mut()).expect("it is reserved");
                meter.charge(sealed.arrived, sealed.extent.chunk_bytes());
                self.placer.count_reserved(at);
                self.write_chunk(source, at, slot, deadline);
            }
            Placement::Nowhere => self.forfeit_chunk(source),
            Placement::Later => {
                self.slice.wake_when_pressed();
                return false;
            }
        }
        true
    }

    /// Senders that cannot wait go first. Readers take turns with the senders that can.
    fn spare_work(&mut self) -> bool {
        if let Some(source) = self.next_spare_source() {
            let can_wait = self.sources[source].kind().can_wait();
            if !can_wait && let Some(at) = self.starved_drive() {
                return self.spare_read(at);
            }
            let has_started = self.spare_write(source);
            if has_started || !can_wait {
                return has_started;
            }
        }
        self.spare_repair() || self.devices.indexes().any(|at| self.spare_read(at))
    }

    /// The source whose turn it is, among those with a chunk that no reservation covers.
    fn next_spare_source(&self) -> Option<SourceIndex> {
        // A stream that is a little over its reservation catches up here, or its lag would grow for ever.
        let lag_max = self.reservations.period() / 8;
        let has_spare_chunk = |source: &Source| {
            source.queue().front().is_some_and(|first| {
                self.eligible(source).is_none_or(|at| at > self.now.min(first.arrived + lag_max))
            })
        };
        let spare = self.sources.indexes().filter(|&at| has_spare_chunk(&self.sources[at]));
        spare.min_by_key(|&at| (self.sources[at].kind().can_wait(), self.sources[at].last_turn()))
    }

    fn starved_drive(&self) -> Option<DriveIndex> {
        let patience = self.reservations.booking().period * STARVATION_PERIODS;
        self.devices.indexes().find(|&at| {
            self.now.since(self.reads.starved_since(at, &self.devices[at], self.catalog)) > patience
        })
    }

    fn spare_write(&mut self, source: SourceIndex) -> bool {
        let (can_wait, queue) =
            (self.sources[source].kind().can_wait(), self.sources[source].queue());
        let (bytes, is_behind) = (queue[0].extent.chunk_bytes(), !can_wait && queue.len() > 1);
        let priority =
            Priority { is_live: !can_wait, is_pressed: is_behind, ..Priority::default() };
        let placement = self.place_next_of(source, priority, |this, at| {
            let drive = &this.devices[at];
            let has_other_work = this.reads.has_waiting(at) || drive.has_borrower();
            let gives_way = can_wait && drive.queue().wrote_last() && has_other_work;
            !gives_way && (!is_behind || drive.queue().pace().room_at() <= this.now)
        });
        match placement {
            Placement::At(at, slot) => {
                let drive = &self.devices[at];
                let time =
                    drive.worst_time(Action::Write, drive.slot_offset(self.catalog, slot), bytes);
                if !self.allows_spare(at, time) {
                    return false;
                }
                self.sources[source].set_last_turn(self.slice.next_turn());
                self.write_chunk(source, at, slot, Tick::NEVER);
            }
            Placement::Nowhere => self.forfeit_chunk(source),
            Placement::Later => return false,
        }
        true
    }

    /// Starts a read on spare time, or whatever else the drive has to do before one.
    fn spare_read(&mut self, at: DriveIndex) -> bool {
        let Some((work, time)) = self.next_spare_work(at) else { return false };
        if !self.allows_spare(at, time) {
            return false;
        }
        self.reads.set_served(at, self.now);
        let drive = &mut self.devices[at];
        match work {
            SpareWork::Lend => drive.lend(self.catalog),
            SpareWork::Read(place) => self.reads.start(at, place, drive, self.catalog, self.now),
            SpareWork::Examine(segment) => {
                let Some(buffer) = self.read_buffers.take(true) else { return false };
                drive.begin_examination(segment, buffer, self.now);
            }
        }
        true
    }

    /// What a drive would do with spare time, and the longest that it would take.
    fn next_spare_work(&mut self, at: DriveIndex) -> Option<(SpareWork, Duration)> {
        let drive = Some(&self.devices[at]).filter(|drive| drive.queue().is_here())?;
        if drive.has_borrower() {
            let is_free = drive.queue().is_empty() && !self.checkpointer.is_writing(at);
            return is_free
                .then(|| (SpareWork::Lend, self.reservations.longest_turn(self.sources)));
        }
        match drive.next_examination().filter(|_| !self.is_closing) {
            Some((_, from)) if from > self.now => self.slice.wake(from),
            Some((segment, _))
                if drive.queue().reads() < READS_MAX && self.read_buffers.has_spare() =>
            {
                let bytes = (segment.end - segment.start) as usize;
                let time = drive.worst_time(Action::Read, segment.start, bytes);
                return Some((SpareWork::Examine(segment), time));
            }
            _ => {}
        }
        let (place, WaitingRead { read, .. }) =
            self.reads.startable(at, drive, self.catalog).next()?;
        // A slot that has been retired meanwhile has no offset, and its read is answered without I/O.
        let bytes = drive.superblock().map.place(self.catalog.ring().slot(read.slot).index);
        let offset = bytes.map_or(0, |bytes| bytes.start);
        Some((SpareWork::Read(place), drive.worst_time(Action::Read, offset, read.range.len())))
    }
}
