//! Chooses the devices that have the journal, writes them its frames, and acknowledges what they all have.

use std::{cmp::Reverse, collections::hash_map::Entry, io, time::Duration};

use super::Journal;
use crate::{
    admission::journal_share,
    device::{Action, Buf, Op, whole_pages},
    error::Error,
    layout::{Bounds, CommitBlock, StreamId},
    scheduler::{Drive, Store, drive::Flight},
    time::{Now, Tick},
};

impl Store {
    /// The journal has one copy more than the pool has parity. A device that takes over is first given
    /// all that is in the journal, so what was acknowledged gets its redundancy back.
    pub(in crate::scheduler) fn choose_copies(&mut self) {
        let (drives, copies) = (&self.drives, &mut self.journal.copies);
        let rank = |drive: &Drive| {
            let is_stalled = drive.vigil.stalled_since.is_some();
            let is_unwilling = [
                drive.is_leaving,
                is_stalled,
                !drive.is_journal,
                drive.is_spare || drive.is_resting,
            ];
            (
                is_unwilling,
                Reverse(drive.log.durable()),
                drive.superblock.profile.overhead_ns_max.max(1).ilog10(),
            )
        };
        copies.clear();
        copies.extend((0..drives.len()).filter(|&at| drives[at].is_online()));
        copies.sort_unstable_by_key(|&at| (rank(&drives[at]), at));
        copies.truncate(usize::from(drives[0].superblock.parity) + 1);

        let booking = &self.reservations.booking;
        let chunks =
            (booking.ring_slots - booking.keepable_slots) as usize / (2 * copies.len().max(1));
        let bytes = chunks.max(2) * self.chunk_bytes / 4 * 3;
        self.journal.limit = bytes.min(self.journal.sizes.area_bytes) as u64;
    }

    /// Why nothing more can be committed, if that is so.
    pub(in crate::scheduler) fn journal_failure(&self) -> Option<Error> {
        let Journal { copies, backlog, setback, .. } = &self.journal;
        let is_full = || copies.iter().any(|&at| self.drives[at].log.room(backlog).is_none());
        let setback = setback.as_ref().filter(|_| is_full()).map(|(error, _)| error.clone());
        copies.is_empty().then(|| self.why_unwritable()).or(setback)
    }

    /// Why a stream's last elements will not become durable, if it has such.
    pub(in crate::scheduler) fn why_unsettled(&self, stream: StreamId) -> Option<Error> {
        self.journal.first_unsettled(stream).and_then(|_| self.journal_failure())
    }

    /// Has a copy that lacks anything catch up, even if nothing else is being written.
    pub(in crate::scheduler) fn replicate(&mut self) {
        let Journal { copies, backlog, .. } = &self.journal;
        if copies.iter().any(|&at| self.drives[at].log.durable() < backlog.end) {
            self.begin_run();
        }
    }

    /// Whether each copy has every record before `position`, or never will.
    pub fn is_replicated(&mut self, position: u64) -> bool {
        self.replicate();
        self.journal.copies.iter().all(|&at| self.drives[at].log.durable() >= position)
            || self.journal_failure().is_some()
    }

    pub fn journal_end(&self) -> u64 {
        self.journal.backlog.end
    }

    /// Starts one frame. It goes at once within the journal's reservation, and otherwise first of the spare work.
    pub(in crate::scheduler) fn commit_frame(
        &mut self,
        finish_by: Tick,
        is_due: bool,
        now: Now,
    ) -> bool {
        if self.journal.backlog.len() == 0 || !self.checkpointer.has_begun_run() {
            return false;
        }
        for copy in 0..self.journal.copies.len() {
            let Journal { copies, backlog, gathering, owed, sizes, .. } = &self.journal;
            let (at, owed_at) = (copies[copy], owed.1);
            let Drive { log, superblock, pace, .. } = &self.drives[at];
            let drive = &self.drives[at];
            let is_ready =
                drive.is_here() && drive.frame.is_some() && log.wants_frame(gathering.released);
            if !is_ready || log.room(backlog).is_none() {
                continue;
            }
            let bytes =
                whole_pages(log.lacks(gathering.released) as usize).min(sizes.block_bytes_max);
            let flush = Duration::from_nanos(
                superblock.profile.flush_ns + superblock.profile.overhead_ns_max,
            );
            let time =
                pace.worst(&superblock.profile, Action::Write, superblock.journal_offset(), bytes)
                    + flush;
            let share = self
                .reservations
                .journal_rate()
                .map(|rate| journal_share(rate, &superblock.profile));
            let reserved_at = share.map_or(Tick::NEVER, |_| drive.commit_clock);
            if let Some(share) = share.filter(|_| reserved_at <= now.tick) {
                self.drives[at].commit_clock = now.tick + time.div_f64(share);
            } else if !(drive.is_journal
                || owed_at <= now.tick
                || self.has_spare(at, time, finish_by, is_due, now))
            {
                self.slice.wake(reserved_at.min(owed_at));
                continue;
            }
            self.write_frame(at, now);
            return true;
        }
        false
    }

    fn write_frame(&mut self, at: usize, now: Now) {
        let (drive, Journal { backlog, gathering, run, durable, .. }) =
            (&mut self.drives[at], &self.journal);
        let bounds =
            Bounds { start: backlog.start, durable: *durable, ..self.catalog.totals().journal };
        let like = CommitBlock {
            device: drive.superblock.device,
            page: 0,
            run: *run,
            bounds,
            position: 0,
        };
        let mut buf = drive.frame.take().expect("it is ready");
        let place = drive.log.frame(like, self.pool, backlog, gathering.released, &mut buf);
        let (offset, bytes) =
            (drive.superblock.journal_offset() + place.start, place.end - place.start);
        self.journal.written_bytes += bytes;
        drive.submit(Op::write(offset, buf, 0..bytes as usize, 0), Flight::Frame, now.tick);
    }

    pub(in crate::scheduler) fn wrote_frame(
        &mut self,
        at: usize,
        buf: Buf,
        result: io::Result<()>,
        now: Now,
    ) {
        self.drives[at].frame = Some(buf);
        match result {
            Ok(()) => self.drives[at].log.wrote(),
            Err(cause) => {
                self.fail(at, cause, now);
                self.settle();
            }
        }
    }

    /// Acknowledges what every copy has, and releases the next commit.
    pub(super) fn settle_commits(&mut self, now: Now) -> bool {
        let (failure, journal) = (self.journal_failure(), &mut self.journal);
        let copied = journal.copies.iter().map(|&at| self.drives[at].log.durable()).min();
        journal.durable = journal.durable.max(copied.unwrap_or(0)).max(journal.backlog.start);
        if journal.durable >= journal.owed.0 {
            journal.owed.1 = Tick::NEVER;
        }
        let (durable, mut busy, mut has_source) = (journal.durable, false, false);
        while let Some(mut settled) = journal.unsettled.pop_front_if(|first| first.end <= durable) {
            if let Entry::Occupied(mut elements) = journal.unsettled_elements.entry(settled.stream)
            {
                elements.get_mut().start = settled.end_element;
                if elements.get().is_empty() {
                    elements.remove();
                }
            }
            if self.sources.iter().any(|source| source.stream == settled.stream) {
                has_source = true;
            } else if let Some(record) = self.catalog.streams_mut().record_mut(settled.stream) {
                record.acknowledged = record.acknowledged.max(settled.end_element);
            }
            settled.audience.tell(Ok(()));
            busy = true;
        }
        if let Some(error) = failure {
            journal.unsettled.iter_mut().for_each(|each| each.audience.tell(Err(error.clone())));
        }
        busy |= journal.gathering.advance(durable, journal.backlog.end, now.tick);
        if has_source {
            self.settle();
        }
        busy
    }
}
