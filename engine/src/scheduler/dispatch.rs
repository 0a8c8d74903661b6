//! Decides what each device does next.
//!
//! Reserved writes go by earliest deadline. Other work may keep them waiting, but only if it will
//! have finished within a period of the oldest one's arrival. Then they all go, in one slice, so a
//! disk seeks between reading and writing once a period and not once a chunk.

use std::time::Duration;

use super::{
    Source, Store,
    placement::{Haste, Placement},
};
use crate::{
    device::Action,
    time::{Now, Tick},
};

/// How many reserved chunks may queue on one device of a pool with parity.
const STRIPED_DEPTH: usize = 6;
/// Unreserved senders that fill a device let one read through in this many periods, which is about a
/// twentieth of its time. A search would otherwise never end.
const STARVATION_PERIODS: u32 = 10;

/// The reserved chunk that is due first.
#[derive(Clone, Copy)]
struct Urgent {
    source: usize,
    /// When it is within its stream's reservation, which may be still to come.
    eligible: Tick,
}

#[derive(Default)]
pub(super) struct Slice {
    /// Whether reserved writes have the devices until none is waiting.
    is_reserved: bool,
    /// Whether other work was held back in this round, for the sake of a deadline.
    held_back: bool,
    /// Whether a reserved write has waited its whole period.
    pub is_pressed: bool,
    /// When something that waits now can go, if nothing finishes before.
    pub wake_at: Option<Tick>,
    /// Counts spare writes, to serve their sources in turn.
    turns: u64,
}

impl Slice {
    pub fn wake(&mut self, at: Tick) {
        self.wake_at = Some(self.wake_at.map_or(at, |earlier| earlier.min(at)));
    }
}

impl Store {
    pub(super) fn dispatch(&mut self, now: Now) -> bool {
        let mut busy = false;
        loop {
            let urgent = self.urgent();
            let due = urgent.filter(|urgent| urgent.eligible <= now.tick);
            let start_by = urgent.map_or(Tick::NEVER, |urgent| urgent.eligible).min(now.tick)
                + self.reservations.period();
            let slice = &mut self.slice;
            (slice.wake_at, slice.held_back) =
                (urgent.map(|urgent| urgent.eligible).filter(|&at| at > now.tick), false);
            slice.is_pressed = due.is_some() && now.tick >= start_by;
            slice.is_reserved = due.is_some() && (slice.is_reserved || slice.is_pressed);

            let dispatched = self.commit_frame(start_by, due.is_some(), now)
                || self.reserved_read(urgent.map_or(Tick::NEVER, |urgent| urgent.eligible), now)
                || (self.slice.is_reserved && self.reserved_write(due, start_by, now))
                || self.spare_work(start_by, due.is_some(), now)
                || self.reserved_write(due, start_by, now);
            if !dispatched {
                return busy;
            }
            busy = true;
        }
    }

    fn eligible(&self, source: &Source) -> Option<Tick> {
        let arrived = source.queue.front()?.arrived;
        Some(self.reservations.grant(source.stream)?.writes?.eligible(arrived))
    }

    fn urgent(&self) -> Option<Urgent> {
        let urgent = |(at, source)| Some(Urgent { source: at, eligible: self.eligible(source)? });
        self.sources.iter().enumerate().filter_map(urgent).min_by_key(|urgent| urgent.eligible)
    }

    fn reserved_write(&mut self, due: Option<Urgent>, start_by: Tick, now: Now) -> bool {
        let Some(Urgent { source, eligible }) = due else { return false };
        self.slice.is_reserved |= self.slice.held_back;
        let (is_slice, is_pressed) = (self.slice.is_reserved, self.slice.is_pressed);
        // A stripe needs each of its devices. If it waited for the slowest, the rest would stand idle.
        let depth = if self.reservations.booking.has_parity { STRIPED_DEPTH } else { 2 };
        let placement = self.place_next_of(
            source,
            Haste {
                is_reserved: true,
                is_live: !self.sources[source].kind.can_wait(),
                is_pressed,
                ..Haste::default()
            },
            |drive| {
                let has_room = drive.pace.room_at() <= now.tick || drive.transfers() < depth;
                let is_writing = drive.wrote_last && drive.writes > 0;
                has_room
                    && (is_slice
                        || is_writing
                        || (drive.reads == 0 && drive.waiting_reads.is_empty()))
            },
        );
        match placement {
            Placement::At(drive, slot) => {
                let (stream, sealed) =
                    (self.sources[source].stream, &self.sources[source].queue[0]);
                let meter =
                    self.reservations.meter(stream, Action::Write).expect("the stream is reserved");
                meter.charge(
                    sealed.arrived,
                    sealed.extent.payload_bytes as usize,
                    sealed.extent.chunk_bytes(),
                );
                self.spend_credit(drive);
                self.write(source, drive, slot, eligible + self.reservations.deadline(), now);
            }
            Placement::Nowhere => self.forfeit(source),
            Placement::Later => {
                if !is_pressed {
                    self.slice.wake(start_by);
                }
                return false;
            }
        }
        true
    }

    /// Whether the device may start spare work that takes up to `time`, now.
    pub(super) fn has_spare(
        &mut self,
        at: usize,
        time: Duration,
        finish_by: Tick,
        is_due: bool,
        now: Now,
    ) -> bool {
        let drive = &self.drives[at];
        let (room_at, is_idle) = (drive.pace.room_at(), drive.transfers() == 0);
        if room_at > now.tick {
            self.slice.wake(room_at);
            return false;
        }
        // Work that is longer than a period can only ever go when nothing reserved is waiting.
        let fits = drive.pace.free_at(now.tick) + time <= finish_by || (is_idle && !is_due);
        let may = fits && (is_idle || !self.slice.is_reserved);
        self.slice.held_back |= !may;
        may
    }

    /// Senders that cannot wait go first. Readers and senders that can wait take turns.
    fn spare_work(&mut self, finish_by: Tick, is_due: bool, now: Now) -> bool {
        // A stream that is a little over its reservation catches up here, or its lag would grow for ever.
        let lag_max = self.reservations.period() / 8;
        let is_spare = |source: &Source| {
            let first = source.queue.front();
            first.is_some_and(|first| {
                self.eligible(source).is_none_or(|at| at > now.tick.min(first.arrived + lag_max))
            })
        };
        let spare = self.sources.iter().enumerate().filter(|(_, source)| is_spare(source));
        if let Some((at, source)) =
            spare.min_by_key(|(_, source)| (source.kind.can_wait(), source.last_turn))
        {
            let can_wait = source.kind.can_wait();
            let patience = self.reservations.booking.period * STARVATION_PERIODS;
            let is_starved = |&at: &usize| now.tick.since(self.reads_waiting_since(at)) > patience;
            if let Some(at) = (0..self.drives.len()).find(is_starved).filter(|_| !can_wait) {
                return self.spare_read(at, finish_by, is_due, now);
            }
            let dispatched = self.spare_write(at, finish_by, is_due, now);
            if dispatched || !can_wait {
                return dispatched;
            }
        }
        let has_spare = |store: &mut Self, at: usize| {
            store.has_spare(
                at,
                store.drives[at].write_time(store.chunk_bytes),
                finish_by,
                is_due,
                now,
            )
        };
        self.spare_repair(has_spare, now)
            || (0..self.drives.len()).any(|at| self.spare_read(at, finish_by, is_due, now))
    }

    /// Starts a read, or whatever else the device has to do before one.
    fn spare_read(&mut self, at: usize, finish_by: Tick, is_due: bool, now: Now) -> bool {
        let Some((work, time)) = self.next_spare(at, now) else { return false };
        if !self.has_spare(at, time, finish_by, is_due, now) {
            return false;
        }
        self.drives[at].served_at = now.tick;
        self.start_spare(at, work, now)
    }

    fn spare_write(&mut self, source: usize, finish_by: Tick, is_due: bool, now: Now) -> bool {
        let (can_wait, queue) = (self.sources[source].kind.can_wait(), &self.sources[source].queue);
        let (bytes, is_behind) = (queue[0].extent.chunk_bytes(), !can_wait && queue.len() > 1);
        let placement = self.place_next_of(
            source,
            Haste { is_live: !can_wait, is_pressed: is_behind, ..Haste::default() },
            |drive| {
                let gives_way = can_wait && drive.wrote_last && drive.has_other_work();
                !gives_way && (!is_behind || drive.pace.room_at() <= now.tick)
            },
        );
        match placement {
            Placement::At(at, slot) => {
                let drive = &self.drives[at];
                let offset = drive.superblock.slot_offset(self.catalog.ring().slot(slot).index);
                let time =
                    drive.pace.worst(&drive.superblock.profile, Action::Write, offset, bytes);
                if !self.has_spare(at, time, finish_by, is_due, now) {
                    return false;
                }
                self.slice.turns += 1;
                self.sources[source].last_turn = self.slice.turns;
                self.write(source, at, slot, Tick::NEVER, now);
            }
            Placement::Nowhere => self.forfeit(source),
            Placement::Later => return false,
        }
        true
    }
}
