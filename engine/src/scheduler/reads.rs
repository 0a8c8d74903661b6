//! Reads parts of slots into readers' own buffers, and picks a device's next piece of spare work.

use std::{io, ops::Range, time::Duration};

use crossbeam::channel::Sender;

use super::{Store, drive::Flight};
use crate::{
    catalog::SlotId,
    device::{Action, Buf, Claim, Loan, Op},
    layout::{ChunkSeq, StreamId},
    time::{Now, Tick},
};

/// The most reads that one device is given at once.
const READS_MAX: usize = 8;

pub(crate) struct Read {
    pub slot: SlotId,
    /// The chunk that should be there, or `None` for whatever is.
    pub seq: Option<ChunkSeq>,
    /// Whole pages of the slot, which go to the same place in the buffer.
    pub range: Range<usize>,
    pub loan: Loan,
    pub reply: Sender<Fetched>,
}

pub(super) struct Waiting {
    read: Read,
    /// The stream whose read reservation, if it has one, covers it.
    stream: Option<StreamId>,
    arrived: Tick,
}

/// A read whose buffer the device has.
pub(super) struct Reading {
    slot: SlotId,
    seq: Option<ChunkSeq>,
    claim: Option<Claim>,
    reply: Sender<Fetched>,
}

pub(crate) struct Fetched {
    pub loan: Loan,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The bytes are as the device gave them, and still to be checked.
    Read,
    /// The chunk has left its slot since it was looked up.
    Moved,
    Unreadable,
}

/// Spare work other than a write.
pub(super) enum Spare {
    Lend,
    Examine,
    /// By its place among those waiting.
    Read(usize),
}

impl Store {
    pub fn read(&mut self, read: Read, now: Now) {
        let at = self.drive_of(self.catalog.ring().slot(read.slot).device);
        let Some(at) = at.filter(|&at| self.drives[at].can_be_read()) else {
            let outcome = if self.has_moved(read.slot, read.seq) {
                Outcome::Moved
            } else {
                Outcome::Unreadable
            };
            return drop(read.reply.try_send(Fetched { loan: read.loan, outcome }));
        };
        let stream = read.seq.map(|_| self.catalog.ring()[read.slot].extent.stream);
        self.drives[at].waiting_reads.push_back(Waiting { read, stream, arrived: now.tick });
    }

    fn has_moved(&self, slot: SlotId, seq: Option<ChunkSeq>) -> bool {
        let record = &self.catalog.ring()[slot];
        record.is_retired || seq.is_some_and(|seq| record.seq != seq || record.extent.is_empty())
    }

    /// The device's reads that could start now, with their places.
    fn startable(&self, at: usize) -> impl Iterator<Item = (usize, &Waiting)> {
        let drive = &self.drives[at];
        let waiting = drive
            .waiting_reads
            .iter()
            .enumerate()
            .filter(move |_| drive.is_here() && drive.reads < READS_MAX);
        waiting.filter(|(_, waiting)| !self.catalog.ring()[waiting.read.slot].writing)
    }

    /// Since when the device has had a read to start, and has started none.
    pub(super) fn reads_waiting_since(&self, at: usize) -> Tick {
        let first = self.startable(at).next();
        first.map_or(Tick::NEVER, |(_, waiting)| waiting.arrived.max(self.drives[at].served_at))
    }

    /// Starts a read that is within its reservation, and has been since `before`.
    pub(super) fn reserved_read(&mut self, before: Tick, now: Now) -> bool {
        for at in 0..self.drives.len() {
            let eligible = |(place, waiting): (usize, &Waiting)| {
                Some((
                    self.reservations.grant(waiting.stream?)?.reads?.eligible(waiting.arrived),
                    place,
                ))
            };
            let Some((eligible, place)) = self.startable(at).filter_map(eligible).min() else {
                continue;
            };
            let drive = &self.drives[at];
            if eligible > now.tick {
                self.slice.wake(eligible);
            } else if eligible <= before
                && (drive.pace.room_at() <= now.tick || drive.transfers() < 2)
            {
                let Waiting { read, stream, arrived } = &drive.waiting_reads[place];
                let meter = stream.and_then(|stream| self.reservations.meter(stream, Action::Read));
                meter.expect("the read is reserved").charge(
                    *arrived,
                    read.range.len(),
                    read.range.len(),
                );
                return self.start_spare(at, Spare::Read(place), now);
            }
        }
        false
    }

    /// What the device would do with spare time, and the most that it would take.
    pub(super) fn next_spare(&mut self, at: usize, now: Now) -> Option<(Spare, Duration)> {
        let drive = Some(&self.drives[at]).filter(|drive| drive.is_here())?;
        let time = |offset, bytes| {
            drive.pace.worst(&drive.superblock.profile, Action::Read, offset, bytes)
        };
        if !drive.borrowers.is_empty() {
            let is_free = drive.in_flight() == 0 && drive.step.is_idle();
            return is_free.then(|| (Spare::Lend, self.turn_max()));
        }
        match drive.health.next_piece().filter(|_| self.closing.is_none()) {
            Some((_, from)) if from > now.tick => self.slice.wake(from),
            Some((piece, _)) if drive.reads < READS_MAX && self.lender.has_spare() => {
                return Some((
                    Spare::Examine,
                    time(piece.start, (piece.end - piece.start) as usize),
                ));
            }
            _ => {}
        }
        let (place, Waiting { read, .. }) = self.startable(at).next()?;
        let offset = drive
            .superblock
            .map
            .place(self.catalog.ring().slot(read.slot).index)
            .map_or(0, |bytes| bytes.start);
        Some((Spare::Read(place), time(offset, read.range.len())))
    }

    pub(super) fn start_spare(&mut self, at: usize, work: Spare, now: Now) -> bool {
        let waiting = match work {
            Spare::Lend => return self.lend(at),
            Spare::Examine => return self.examine(at, now),
            Spare::Read(place) => {
                self.drives[at].waiting_reads.remove(place).expect("it was just found")
            }
        };
        let Read { slot, seq, range, mut loan, reply } = waiting.read;
        if self.has_moved(slot, seq) {
            let _ = reply.try_send(Fetched { loan, outcome: Outcome::Moved });
            return true;
        }
        let (drive, claim) = (&mut self.drives[at], loan.claim.take());
        let offset =
            drive.superblock.slot_offset(self.catalog.ring().slot(slot).index) + range.start as u64;
        drive.submit(
            Op::read(offset, loan.into_buf(), range, 0),
            Flight::Read(Reading { slot, seq, claim, reply }),
            now.tick,
        );
        true
    }

    pub(super) fn fetched(&mut self, read: Reading, buf: Buf, result: io::Result<()>) {
        let outcome = match result {
            _ if self.has_moved(read.slot, read.seq) => Outcome::Moved,
            Ok(()) => Outcome::Read,
            Err(_) => Outcome::Unreadable,
        };
        let mut loan = self.lender.lend(buf);
        loan.claim = read.claim;
        let _ = read.reply.try_send(Fetched { loan, outcome });
    }
}
