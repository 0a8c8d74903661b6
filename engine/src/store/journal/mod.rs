//! The journal in a running pool: it takes records, commits them in groups, and drains them to shared chunks.
//!
//! Small synced appends and the short chunks of slow sources would each waste a slot. They become records in
//! the *backlog*, in memory. A *commit* writes the new records to each copy of the journal, in *commit
//! blocks*. A *drain* writes the backlog to chunks that streams share, and frees its room. A position is a
//! byte count since the pool was made. `crate::journal` has the data structures, and does no I/O.
//!
//! Invariants:
//! - `backlog.start <= drain cut <= backlog.end`, and `durable <= backlog.end`.
//! - A record is acknowledged only when every chosen copy has flushed it.
//! - The chosen copies are online, and there is one more than the pool has parity if there are drives enough.
//! - Each drive's journal buffer is either with the journal or in exactly one of the drive's operations.

mod commit;
mod copies;
mod drain;
mod records;
pub(super) mod requests;
pub(super) mod rescue;
#[cfg(test)]
mod tests;
mod uncommitted;

use std::collections::VecDeque;

use copies::Copies;
pub(super) use drain::DrainParts;
use drain::Drains;
use requests::Append;
use uncommitted::Uncommitted;

use super::{
    Reply,
    devices::Devices,
    durability::{Checkpointer, Ticket},
};
use crate::{
    admission::Booking,
    catalog::Catalog,
    device::Buf,
    error::Error,
    journal::{Backlog, GroupCommit, Log, Merged},
    layout::{Bounds, ChunkSeq, JournalSizes, StreamId},
    status::JournalStatus,
    time::Tick,
};

/// An append that waits for room in the journal.
pub(super) struct WaitingAppend {
    pub append: Append,
    pub reply: Reply<u64>,
}

/// The records that reserved streams wait for. Their commit has the disk time of those streams.
struct Owed {
    end: u64,
    /// When the commit of the first must start.
    due: Tick,
}

pub(super) struct Journal {
    sizes: JournalSizes,
    /// The number of this run's first chunk, which every commit block names.
    run: ChunkSeq,
    backlog: Backlog,
    /// How long the backlog may grow. A drain of it must fit the slots that holds leave.
    backlog_bytes_max: u64,
    /// Where the last hole that recovery found ends. No copy can be made of what is before it.
    whole_from: Option<u64>,
    /// Every record before this position has been flushed on each copy.
    durable: u64,
    copies: Copies,
    group_commit: GroupCommit,
    uncommitted: Uncommitted,
    owed: Owed,
    /// In the order of their arrival.
    waiting: VecDeque<WaitingAppend>,
    /// The checkpoint that must end before another append is taken.
    awaited: Ticket,
    drains: Drains,
    written_bytes: u64,
}

impl Journal {
    /// Carries on from what recovery has found, and begins a new run in the catalog.
    pub fn new(sizes: JournalSizes, found: Merged, catalog: &mut Catalog) -> Self {
        let Merged { backlog, durable, whole_from, latest_run, .. } = found;
        catalog.totals_mut().seq = catalog.totals().seq.max(latest_run).next_run();
        catalog.totals_mut().journal =
            Bounds { start: backlog.start, durable, run_start: backlog.end };
        Self {
            sizes,
            run: catalog.totals().seq,
            backlog_bytes_max: sizes.area_bytes as u64,
            whole_from,
            durable,
            copies: Copies::new(),
            group_commit: GroupCommit::new(backlog.end),
            uncommitted: Uncommitted::new(),
            owed: Owed { end: 0, due: Tick::NEVER },
            waiting: VecDeque::new(),
            awaited: Ticket::default(),
            drains: Drains::new(backlog.start),
            written_bytes: 0,
            backlog,
        }
    }

    pub fn add_drive(&mut self, log: Log, buffer: Buf) {
        self.copies.add_drive(log, buffer);
    }

    /// Chooses the drives that are written, and limits the backlog to what a drain can then store.
    pub fn choose_copies(&mut self, devices: &Devices, booking: &Booking) {
        self.copies.choose(devices);
        let copies = self.copies.chosen().len().max(1);
        let chunks = (booking.ring_slots - booking.keepable_slots) as usize / (2 * copies);
        let bytes = chunks.max(2) * devices.settings().chunk_bytes() / 4 * 3;
        self.backlog_bytes_max = bytes.min(self.sizes.area_bytes) as u64;
    }

    pub fn durable(&self) -> u64 {
        self.durable
    }

    /// The position at which the copy on a new drive starts.
    pub fn first_position(&self) -> u64 {
        self.backlog.start.max(self.whole_from.unwrap_or(0))
    }

    /// A stream's first element that is in the journal and not yet durable.
    pub fn first_uncommitted(&self, stream: StreamId) -> Option<u64> {
        self.uncommitted.first_element(stream)
    }

    /// Whether the backlog has records that no drain has taken.
    pub fn has_undrained(&self) -> bool {
        self.backlog.end > self.drains.cut()
    }

    pub fn has_room(&self, bytes: usize) -> bool {
        self.backlog.len() + bytes as u64 <= self.backlog_bytes_max
    }

    /// Why nothing more can be committed: no drive is left, or a copy is full and the last drain has failed.
    pub fn failure(&self, devices: &Devices) -> Option<Error> {
        if self.copies.chosen().is_empty() {
            return Some(devices.why_unwritable());
        }
        let is_full = || self.copies.logs().any(|log| log.room(&self.backlog).is_none());
        self.drains.last_error().filter(|_| is_full()).cloned()
    }

    /// Why a stream's uncommitted elements will not become durable. `None` if they will, or it has none.
    pub fn failure_for(&self, stream: StreamId, devices: &Devices) -> Option<Error> {
        self.first_uncommitted(stream).and_then(|_| self.failure(devices))
    }

    /// The error of the last drain, if it has failed and the next has not begun.
    pub fn drain_error(&self) -> Option<&Error> {
        self.drains.last_error()
    }

    /// Whether there is nothing at all to do, as in a pool that has only fast streams.
    pub fn is_unused(&self) -> bool {
        self.backlog.len() == 0
            && self.waiting.is_empty()
            && self.uncommitted.is_empty()
            && self.drains.is_unused()
    }

    /// Whether the journal has done all that it can for a pool that is closing.
    pub fn is_quiet(&self, devices: &Devices) -> bool {
        !self.drains.is_running()
            && self.waiting.is_empty()
            && (self.uncommitted.is_empty() || self.failure(devices).is_some())
    }

    /// When the journal next has something to do, if nothing else happens.
    pub fn due(&self) -> Tick {
        self.group_commit.due(self.backlog.end).min(self.drains.due())
    }

    /// The oldest append that waits.
    pub fn next_append(&self) -> Option<&Append> {
        self.waiting.front().map(|waiting| &waiting.append)
    }

    pub fn pop_append(&mut self) -> Option<WaitingAppend> {
        self.waiting.pop_front()
    }

    /// Makes an append, and all that follow it, wait until a checkpoint has ended.
    pub fn defer_append(&mut self, waiting: WaitingAppend, until: Ticket) {
        self.waiting.push_front(waiting);
        self.awaited = until;
    }

    pub fn are_appends_deferred(&self, checkpointer: &Checkpointer) -> bool {
        !checkpointer.has_ended(self.awaited)
    }

    pub fn status(&self, devices: &Devices) -> JournalStatus {
        JournalStatus {
            devices: self
                .copies
                .chosen()
                .iter()
                .map(|&at| devices[at].path().to_string())
                .collect(),
            capacity_bytes: self.sizes.area_bytes as u64,
            used_bytes: self.backlog.len(),
            element_bytes_max: self.sizes.element_bytes_max as u64,
            written_bytes: self.written_bytes,
            commits: self.group_commit.commits,
            checkpoints: self.drains.completed(),
        }
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, devices: &Devices, checkpointer: &Checkpointer) {
        let Backlog { start, end, .. } = self.backlog;
        assert!(
            (start..=end).contains(&self.drains.cut()),
            "the drain's cut is not in the backlog"
        );
        assert!(self.durable <= end, "the journal is durable beyond its end");
        assert!(self.group_commit.released <= end, "a commit reaches beyond the journal's end");
        assert!(checkpointer.will_end(self.awaited), "appends wait for an unwanted checkpoint");
        self.uncommitted.check_invariants(self.durable..end);
        self.copies.check_invariants(devices);
    }
}
