//! Writes the catalog to every drive while capture goes on.
//!
//! On each drive a checkpoint writes a stale superblock, then the state, then the changed pages of the slot
//! table, and then flushes. A drive has two copies of the state, which are written in turn, so one is always
//! whole. A copy that already has the state's present base is given only the amendment.
//!
//! Invariants:
//! - At most one checkpoint is under way, and between checkpoints every drive is idle.
//! - A drive that is not online takes no part.
//! - No chunk and no commit block is written until two checkpoints since the pool was opened have reached a
//!   drive. Until the first, a crash must find the devices as recovery did. The second tells a run that may
//!   have written data from one that cannot have: see [`Lineage`](crate::layout::Lineage).

use std::time::Duration;

use crate::{
    catalog::{Catalog, Snapshot},
    device::{Buf, Op, PAGE_BYTES, whole_pages},
    error::Result,
    layout::{Slot, Superblock, TablePage},
    store::{
        Effects, Urgency,
        devices::{Devices, Drive, DriveIndex, Operation, PerDrive},
    },
    time::Tick,
};

/// How long a change that nobody waits for, such as a drop, may stay only in memory.
const SOON: Duration = Duration::from_secs(10);
/// A drive with fewer slots than this counts as having so many, or it would need a checkpoint all the time.
const LAP_SLOTS_MIN: u32 = 64;

/// How many checkpoints a run begins with.
const OPENING_CHECKPOINTS: u8 = 2;

/// Names a checkpoint by its number since the pool was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) struct Ticket(u64);

impl Ticket {
    /// The checkpoint after this one, which writes the other copy of the state.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// What the checkpointer would do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Next {
    Nothing,
    Begin,
    Write,
    End,
}

/// What a drive does next in the present checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Idle,
    Superblock,
    State { written_bytes: usize },
    Table { next_page: u32 },
    Flush,
    AwaitFlush,
}

struct Progress {
    step: Step,
    /// The older copy of the state, which is the next to be written.
    state_copy: usize,
    /// How many copies of the state may lack its present base.
    stale_bases: u8,
    chunks_since_checkpoint: usize,
}

impl Progress {
    /// The step that writes the state, from where the drive's next copy differs from the snapshot.
    fn state_step(&self, snapshot: &Snapshot) -> Step {
        let has_base = self.stale_bases == 0;
        Step::State { written_bytes: if has_base { snapshot.amendment_offset() } else { 0 } }
    }
}

pub(in crate::store) struct Checkpointer {
    /// The encoded state that the present checkpoint writes.
    snapshot: Snapshot,
    drives: PerDrive<Progress>,
    /// How many more checkpoints are wanted at once.
    wanted: u8,
    /// When a checkpoint is wanted for changes that nobody waits for.
    due: Tick,
    begun_at: Tick,
    /// How many checkpoints have begun and ended since the pool was opened.
    begun: u64,
    ended: u64,
    /// How many of the checkpoints that a run begins with have yet to reach a drive.
    openings_left: u8,
    /// Whether the last checkpoint reached any drive.
    outcome: Result<()>,
}

/// Asking for checkpoints, and hearing of them.
impl Checkpointer {
    /// `state_bytes` is the room for one copy of the state.
    pub fn new(state_bytes: usize) -> Self {
        Self {
            snapshot: Snapshot::new(state_bytes),
            drives: PerDrive::new(),
            wanted: 0,
            due: Tick::NEVER,
            begun_at: Tick::ZERO,
            begun: 0,
            ended: 0,
            openings_left: OPENING_CHECKPOINTS,
            outcome: Ok(()),
        }
    }

    /// `state_copy` is the drive's older copy of the state.
    pub fn add_drive(&mut self, state_copy: usize) {
        let step = Step::Idle;
        self.drives.push(Progress { step, state_copy, stale_bases: 2, chunks_since_checkpoint: 0 });
    }

    /// Asks for a checkpoint of the catalog as it is now.
    pub fn want(&mut self) -> Ticket {
        self.wanted = self.wanted.max(1);
        Ticket(self.begun + 1)
    }

    /// Asks for two checkpoints, so that both copies of the state have a change. The ticket is the first's.
    pub fn want_both_copies(&mut self) -> Ticket {
        self.wanted = 2;
        Ticket(self.begun + 1)
    }

    pub fn want_with(&mut self, urgency: Urgency, now: Tick) {
        match urgency {
            Urgency::Soon => self.due = self.due.min(now + SOON),
            Urgency::Now => _ = self.want(),
            Urgency::BothCopies => _ = self.want_both_copies(),
        }
    }

    /// Asks for the checkpoints that a run begins with. A pool that is only read never has them.
    pub fn begin_run(&mut self) {
        let under_way = (self.begun - self.ended) as u8;
        self.wanted = self.wanted.max(self.openings_left.saturating_sub(under_way));
    }

    /// Whether the checkpoints that a run begins with have reached a drive.
    pub fn has_begun_run(&self) -> bool {
        self.openings_left == 0
    }

    /// Counts a chunk that a drive is given, and asks for a checkpoint when half of its leases are used.
    pub fn count_chunk(&mut self, at: DriveIndex, drive: &Drive, catalog: &Catalog) {
        // In a small ring, a chunk could otherwise come and go with no checkpoint to say that it had been.
        let lap = catalog.ring().slots_in_use(drive.id()).max(LAP_SLOTS_MIN) as usize;
        let chunks = &mut self.drives[at].chunks_since_checkpoint;
        *chunks += 1;
        if *chunks == catalog.ring().lease_slots().min(lap).div_ceil(2) {
            self.want();
        }
    }

    pub fn has_ended(&self, ticket: Ticket) -> bool {
        self.ended >= ticket.0
    }

    /// Fails if the last checkpoint reached no drive.
    pub fn outcome(&self) -> Result<()> {
        self.outcome.clone()
    }

    /// Whether no checkpoint is under way or wanted at once.
    pub fn is_idle(&self) -> bool {
        self.wanted == 0 && self.begun == self.ended
    }

    /// Whether a drive has yet to finish the present checkpoint.
    pub fn is_writing(&self, at: DriveIndex) -> bool {
        self.drives[at].step != Step::Idle
    }

    /// When a checkpoint is wanted for changes that nobody waits for, or `Tick::NEVER`.
    pub fn due(&self) -> Tick {
        self.due
    }

    pub fn last_begun_at(&self) -> Tick {
        self.begun_at
    }
}

/// Writing one.
impl Checkpointer {
    /// `has_changed` says whether the catalog has a change that should not wait.
    pub fn next(&mut self, has_changed: bool, now: Tick) -> Next {
        if has_changed || now >= self.due {
            self.due = Tick::NEVER;
            self.want();
        }
        if self.begun == self.ended {
            if self.wanted == 0 { Next::Nothing } else { Next::Begin }
        } else if self.drives.iter().all(|drive| drive.step == Step::Idle) {
            Next::End
        } else {
            Next::Write
        }
    }

    /// Takes a snapshot of the catalog, and leases each drive's next slots if `totals.is_leasing`.
    pub fn begin(
        &mut self,
        catalog: &mut Catalog,
        devices: &mut Devices,
        effects: &mut Effects,
        now: Tick,
    ) {
        (self.wanted, self.due) = (self.wanted - 1, Tick::NEVER);
        (self.begun, self.begun_at) = (self.begun + 1, now);
        catalog.totals_mut().generation += 1;
        for (_, drive) in devices.online() {
            catalog.members_mut()[drive.id()].generation = catalog.totals().generation;
        }
        if self.snapshot.take(catalog, devices.settings().pool) {
            self.drives.iter_mut().for_each(|drive| drive.stale_bases = 2);
        }
        let mut has_grown = false;
        for at in devices.indexes() {
            let (drive, progress) = (&mut devices[at], &mut self.drives[at]);
            if !drive.is_online() {
                continue;
            }
            let device = drive.id();
            progress.step = progress.state_step(&self.snapshot);
            progress.chunks_since_checkpoint = 0;
            if drive.superblocks().is_stale() {
                let has_begun_move = drive.superblocks_mut().tidy_map(|index| {
                    let slot = catalog.ring().id(Slot { device, index });
                    catalog.ring_mut().enlist(slot);
                    has_grown = true;
                });
                if has_grown || has_begun_move {
                    drive.superblocks_mut().rewrite();
                    self.wanted = 1;
                }
                progress.step = Step::Superblock;
            }
            let totals = *catalog.totals();
            catalog.ring_mut().renew_leases(device, totals.durable_before, !totals.is_leasing);
        }
        effects.replan |= has_grown;
    }

    /// Submits a drive's next write, if its previous one has finished. Returns whether it did anything.
    pub fn write(
        &mut self,
        at: DriveIndex,
        drive: &mut Drive,
        catalog: &mut Catalog,
        now: Tick,
    ) -> bool {
        let step = self.drives[at].step;
        if matches!(step, Step::Idle | Step::Flush | Step::AwaitFlush) || !drive.queue().is_here() {
            return false;
        }
        let Some(mut buf) = drive.take_metadata_buffer() else { return false };
        let (next, write) = match step {
            Step::Superblock => {
                let offset = drive.superblocks_mut().encode_next(&mut buf);
                (self.drives[at].state_step(&self.snapshot), Some((offset, Superblock::BYTES)))
            }
            Step::State { written_bytes } => {
                let (next, bytes) = self.copy_state(written_bytes, &mut buf);
                let start = drive.superblock().state_offsets()[self.drives[at].state_copy];
                (next, Some((start + written_bytes as u64, bytes)))
            }
            Step::Table { next_page } => encode_table(next_page, drive, catalog, &mut buf),
            Step::Idle | Step::Flush | Step::AwaitFlush => unreachable!("these write nothing"),
        };
        self.drives[at].step = next;
        match write {
            Some((offset, bytes)) => {
                drive.submit(Op::write(offset, buf, 0..bytes, 0), Operation::Metadata, now)
            }
            None => drive.return_metadata_buffer(buf),
        }
        true
    }

    /// Fills `buf` with the next part of the state. Returns the following step, and the bytes to write.
    fn copy_state(&self, written_bytes: usize, buf: &mut Buf) -> (Step, usize) {
        let rest = &self.snapshot.bytes()[written_bytes..];
        let bytes = rest.len().min(buf.len());
        buf[..bytes].copy_from_slice(&rest[..bytes]);
        buf[bytes..whole_pages(bytes)].fill(0);
        let next = match bytes == rest.len() {
            true => Step::Table { next_page: 0 },
            false => Step::State { written_bytes: written_bytes + bytes },
        };
        (next, whole_pages(bytes))
    }

    /// Whether a drive has written all of the checkpoint, and only its flush is left.
    pub fn needs_flush(&self, at: DriveIndex) -> bool {
        self.drives[at].step == Step::Flush
    }

    /// Hears that a drive has been sent a flush, for whatever reason.
    pub fn begin_flush(&mut self, at: DriveIndex) {
        if self.needs_flush(at) {
            self.drives[at].step = Step::AwaitFlush;
        }
    }

    /// Hears that a drive's flush has ended. If it covers the checkpoint, the drive's new leases are durable.
    pub fn end_flush(&mut self, at: DriveIndex, drive: &mut Drive, catalog: &mut Catalog) {
        let progress = &mut self.drives[at];
        if progress.step == Step::AwaitFlush {
            (progress.step, progress.state_copy) = (Step::Idle, 1 - progress.state_copy);
            progress.stale_bases = progress.stale_bases.saturating_sub(1);
            catalog.ring_mut().grant_leases(drive.id());
            drive.superblocks_mut().checkpoint_flushed();
        }
    }

    /// Ends a checkpoint that every drive has finished or dropped out of.
    pub fn end(&mut self, outcome: Result<()>) {
        self.ended += 1;
        self.openings_left = self.openings_left.saturating_sub(outcome.is_ok().into());
        self.outcome = outcome;
    }

    /// Goes on without a drive that has failed. If it comes back, it is given the whole state again.
    pub fn drop_out(&mut self, at: DriveIndex) {
        (self.drives[at].step, self.drives[at].stale_bases) = (Step::Idle, 2);
    }

    /// Whether a checkpoint has ended, is under way or is wanted.
    #[cfg(any(test, feature = "simulation"))]
    pub fn will_end(&self, ticket: Ticket) -> bool {
        ticket.0 <= self.begun + u64::from(self.wanted)
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, devices: &Devices) {
        assert!((self.ended..=self.ended + 1).contains(&self.begun), "checkpoints overlap");
        assert_eq!(self.drives.len(), devices.len(), "the checkpointer has missed a drive");
        for (at, drive) in devices.indexes().zip(devices.iter()) {
            let (path, may_write) = (drive.path(), self.begun > self.ended && drive.is_online());
            assert!(
                may_write || !self.is_writing(at),
                "{path} is writing a checkpoint out of turn"
            );
            let has_writes = drive.queue().writes() > 0;
            assert!(
                self.has_begun_run() || !has_writes,
                "{path} has a chunk before the run has begun"
            );
        }
    }
}

/// Fills `buf` with the drive's next run of changed table pages. Returns the following step, and the
/// offset and length of the write if any page had changed.
fn encode_table(
    next_page: u32,
    drive: &Drive,
    catalog: &mut Catalog,
    buf: &mut Buf,
) -> (Step, Option<(u64, usize)>) {
    let (pool, device) = (drive.superblock().pool, drive.id());
    let pages_max = (buf.len() / PAGE_BYTES) as u32;
    let Some(pages) = catalog.ring_mut().take_dirty_pages(device, next_page, pages_max) else {
        return (Step::Flush, None);
    };
    for (number, page) in pages.clone().zip(buf.chunks_exact_mut(PAGE_BYTES)) {
        let entries = catalog.ring().page(device, number);
        TablePage { pool, device, number }.encode(catalog.totals().expired_through, entries, page);
    }
    let offset = drive.superblock().table_offset(pages.start);
    (Step::Table { next_page: pages.end }, Some((offset, pages.len() * PAGE_BYTES)))
}
