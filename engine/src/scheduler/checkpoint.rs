//! Writes the state and the changed pages of the slot table to every device, while capture goes on.
//!
//! A device keeps two copies of the state and they are written in turn, so one is always whole.
//! Of a copy that has the present base, only the amendment is written.

use std::{io, time::Duration};

use super::{Drive, Store, drive::Flight};
use crate::{
    catalog::Snapshot,
    device::{Buf, Op, PAGE_BYTES, whole_pages},
    error::{Error, Result},
    layout::{Slot, Superblock, TablePage},
    time::{Now, Tick},
};

/// How long news that nobody waits for, such as a drop, may stay only in memory.
const NEWS_DELAY: Duration = Duration::from_secs(10);

/// How far one device has got with the present checkpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Idle,
    Superblock,
    State { written_bytes: usize },
    Table { next_page: u32 },
    Written,
    Flushing,
}

impl Step {
    pub fn is_idle(self) -> bool {
        self == Self::Idle
    }

    pub fn needs_flush(self) -> bool {
        self == Self::Written
    }

    /// Returns whether the checkpoint needs a flush, which the caller then submits.
    pub fn start_flush(&mut self) -> bool {
        let is_needed = self.needs_flush();
        if is_needed {
            *self = Self::Flushing;
        }
        is_needed
    }
}

pub(super) struct Checkpointer {
    snapshot: Snapshot,
    /// How many more checkpoints are wanted at once, and when one is wanted in any case.
    wanted: u8,
    due: Tick,
    begun_at: Tick,
    /// How many have been begun and ended since the pool was opened.
    begun: u64,
    ended: u64,
    /// Whether any device has made a checkpoint of this run durable.
    has_begun_run: bool,
    /// Why the last one reached no device.
    failure: Option<Error>,
}

impl Checkpointer {
    pub fn new(state_bytes: usize) -> Self {
        Self {
            snapshot: Snapshot::new(state_bytes),
            wanted: 0,
            due: Tick::NEVER,
            begun_at: Tick::ZERO,
            begun: 0,
            ended: 0,
            has_begun_run: false,
            failure: None,
        }
    }

    /// The room for one copy of the state.
    pub fn state_bytes(&self) -> usize {
        self.snapshot.capacity()
    }

    /// Where a drive's next copy of the state begins to differ from the snapshot.
    fn state_step(&self, drive: &Drive) -> Step {
        let has_base = drive.stale_bases == 0;
        Step::State { written_bytes: if has_base { self.snapshot.amendment_offset() } else { 0 } }
    }

    /// Asks for a checkpoint of things as they are now, and returns a ticket for `has_ended`.
    pub fn want(&mut self) -> u64 {
        self.wanted = self.wanted.max(1);
        self.begun + 1
    }

    /// The same, for a change that must survive the loss of either copy of the state.
    pub fn want_both_copies(&mut self) -> u64 {
        self.wanted = 2;
        self.begun + 1
    }

    pub fn want_soon(&mut self, now: Now) {
        self.due = self.due.min(now.tick + NEWS_DELAY);
    }

    pub fn has_ended(&self, ticket: u64) -> bool {
        self.ended >= ticket
    }

    pub fn outcome(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Until this run's first checkpoint is durable, a crash must find the devices as recovery did:
    /// no chunk is written, and no doubtful chunk is declared durable.
    pub fn has_begun_run(&self) -> bool {
        self.has_begun_run
    }

    pub fn is_idle(&self) -> bool {
        self.wanted == 0 && self.begun == self.ended
    }

    pub fn due(&self) -> Tick {
        self.due
    }
}

impl Store {
    pub(super) fn checkpoint(&mut self, now: Now) -> bool {
        if self.is_loading {
            return false;
        }
        let checkpointer = &mut self.checkpointer;
        if self.catalog.take_changed() || now.tick >= checkpointer.due {
            checkpointer.due = Tick::NEVER;
            checkpointer.want();
        }
        if checkpointer.is_idle() {
            return false;
        }
        if checkpointer.begun == checkpointer.ended {
            // A storm of holds must not take the time that reserved writes now need. If none is under way,
            // it may be leases that they are waiting for.
            let next_at = checkpointer.begun_at + self.reservations.booking.deadline;
            let is_writing = self.drives.iter().any(|drive| drive.writes > 0);
            if self.slice.is_pressed && is_writing && now.tick < next_at {
                self.slice.wake(next_at);
                return false;
            }
            self.begin_checkpoint(now);
            return true;
        }
        if self.drives.iter().all(|drive| drive.step == Step::Idle) {
            self.end_checkpoint();
            return true;
        }
        (0..self.drives.len()).fold(false, |busy, at| self.write_metadata(at, now) | busy)
    }

    /// Nothing can be written before a run's first checkpoint, which a pool that is only read does without.
    pub(super) fn begin_run(&mut self) {
        if !self.checkpointer.has_begun_run && self.checkpointer.is_idle() {
            self.checkpointer.want();
        }
    }

    fn begin_checkpoint(&mut self, now: Now) {
        for at in 0..self.sources.len() {
            self.catch_up(self.sources[at].stream, now);
        }
        let Self { checkpointer, catalog, .. } = self;
        (checkpointer.wanted, checkpointer.due) = (checkpointer.wanted - 1, Tick::NEVER);
        (checkpointer.begun, checkpointer.begun_at) = (checkpointer.begun + 1, now.tick);
        catalog.totals_mut().generation += 1;
        catalog.totals_mut().journal.durable = self.journal.durable;
        catalog.totals_mut().is_leasing = !self.sources.is_empty() || self.repairing.is_some();
        for drive in self.drives.iter().filter(|drive| drive.is_online()) {
            catalog.members_mut()[drive.member()].generation = catalog.totals().generation;
        }
        if checkpointer.snapshot.take(catalog, self.pool) {
            self.drives.iter_mut().for_each(|drive| drive.stale_bases = 2);
        }
        let mut has_grown = false;
        for drive in self.drives.iter_mut().filter(|drive| drive.is_online()) {
            (drive.step, drive.writes_since_lease) = (checkpointer.state_step(drive), 0);
            if drive.stale_superblocks > 0 {
                let (Superblock { map, profile, device, .. }, ring) =
                    (&mut drive.superblock, catalog.ring_mut());
                let is_moving = map.moves().next().is_some();
                map.tidy(profile, |index| {
                    ring.enlist(ring.id(Slot { device: *device, index }));
                    has_grown = true;
                });
                drive.may_move_slots &= is_moving;
                if has_grown || (!is_moving && map.moves().next().is_some()) {
                    (drive.stale_superblocks, checkpointer.wanted) = (2, 1);
                }
                drive.step = Step::Superblock;
            }
            let totals = *catalog.totals();
            catalog.ring_mut().renew_leases(
                drive.member(),
                totals.durable_before,
                !totals.is_leasing,
            );
        }
        if has_grown {
            self.rebook();
        }
    }

    fn end_checkpoint(&mut self) {
        let failure = (self.online_slots() == 0).then(|| self.why_unwritable());
        let checkpointer = &mut self.checkpointer;
        checkpointer.ended += 1;
        checkpointer.has_begun_run |= failure.is_none();
        checkpointer.failure = failure;
        self.settle();
    }

    /// Submits the device's next piece of the checkpoint, if its last has finished.
    fn write_metadata(&mut self, at: usize, now: Now) -> bool {
        let drive = &mut self.drives[at];
        let is_writing = drive.is_here()
            && matches!(drive.step, Step::Superblock | Step::State { .. } | Step::Table { .. });
        let Some(mut buf) = drive.meta.take_if(|_| is_writing) else { return false };
        let (offset, bytes) = match drive.step {
            Step::Superblock => {
                drive.superblock.generation += 1;
                buf[..Superblock::BYTES].copy_from_slice(&drive.superblock.encode());
                let copy = drive.superblock_copy;
                (drive.superblock_copy, drive.stale_superblocks) =
                    (1 - copy, drive.stale_superblocks - 1);
                drive.step = self.checkpointer.state_step(drive);
                (Superblock::offsets(drive.superblock.device_bytes)[copy], Superblock::BYTES)
            }
            Step::State { written_bytes } => {
                let rest = &self.checkpointer.snapshot.bytes()[written_bytes..];
                let bytes = rest.len().min(buf.len());
                buf[..bytes].copy_from_slice(&rest[..bytes]);
                buf[bytes..whole_pages(bytes)].fill(0);
                drive.step = match bytes == rest.len() {
                    true => Step::Table { next_page: 0 },
                    false => Step::State { written_bytes: written_bytes + bytes },
                };
                (
                    drive.superblock.state_offsets()[drive.state_copy] + written_bytes as u64,
                    whole_pages(bytes),
                )
            }
            Step::Table { next_page } => {
                let expired_through = self.catalog.totals().expired_through;
                let (ring, most) = (self.catalog.ring_mut(), (buf.len() / PAGE_BYTES) as u32);
                let Some(pages) = ring.take_dirty_pages(drive.member(), next_page, most) else {
                    (drive.meta, drive.step) = (Some(buf), Step::Written);
                    return true;
                };
                for (number, page) in pages.clone().zip(buf.chunks_exact_mut(PAGE_BYTES)) {
                    let table_page =
                        TablePage { pool: self.pool, device: drive.superblock.device, number };
                    table_page.encode(expired_through, ring.page(drive.member(), number), page);
                }
                drive.step = Step::Table { next_page: pages.end };
                (drive.superblock.table_offset(pages.start), pages.len() * PAGE_BYTES)
            }
            Step::Idle | Step::Written | Step::Flushing => {
                unreachable!("it has something to write")
            }
        };
        drive.submit(Op::write(offset, buf, 0..bytes, 0), Flight::Metadata, now.tick);
        true
    }

    pub(super) fn wrote_metadata(&mut self, at: usize, buf: Buf, result: io::Result<()>, now: Now) {
        self.drives[at].meta = Some(buf);
        if let Err(cause) = result {
            self.fail(at, cause, now);
            self.settle();
        }
    }

    pub(super) fn flushed_metadata(&mut self, at: usize) {
        let drive = &mut self.drives[at];
        if drive.step == Step::Flushing {
            (drive.step, drive.state_copy) = (Step::Idle, 1 - drive.state_copy);
            drive.stale_bases = drive.stale_bases.saturating_sub(1);
            self.catalog.ring_mut().grant_leases(drive.member());
            drive.may_move_slots = true;
        }
    }
}
