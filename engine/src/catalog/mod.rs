//! The in-memory record of what a pool stores. The catalog does no I/O.
//!
//! [`Catalog`] owns three parts, and sequences the changes that touch more than one of them. Each part
//! borrows only the parts listed above it.
//!
//! | Part | Answers |
//! |---|---|
//! | [`Ring`] | What is in each slot of each device, and which slot is overwritten next? |
//! | [`Streams`] | Where are a stream's elements, by number, time or byte offset, and which are no longer stored? |
//! | [`Holds`] | Which chunks must not be overwritten, and is there room to keep more? |
//!
//! [`recovery`] builds a catalog from what start-up reads, and [`Snapshot`] encodes one for a checkpoint.
//!
//! # Terms
//!
//! - A *chunk* is a run of one stream's elements, or a row of parity. It fills one *slot* of a device.
//! - A *stripe* is a few consecutive data chunks and their parity. It is kept or expired as a whole.
//! - A *piece* is a run of elements too small for a chunk. It starts in the journal, and a *drain* of the
//!   journal moves it into a *shared chunk* with the pieces of other streams.
//! - An *absent chunk* stands in for data on a missing device, which parity can reconstruct.
//! - A *tombstone* records a run of elements that has expired or been lost.

#[cfg(any(test, feature = "simulation"))]
mod check;
mod holds;
mod lifecycle;
mod list;
mod members;
pub(crate) mod recovery;
mod ring;
mod snapshot;
mod streams;
#[cfg(test)]
mod testing;
mod tracked;
mod watched;

use std::ops::Range;

pub(crate) use holds::{Findings, Hold, HoldLimits, Holds};
pub(crate) use list::SlotId;
pub(crate) use members::MemberTable;
pub(crate) use ring::{DeviceSet, Guard, Lease, Ring};
pub(crate) use snapshot::Snapshot;
pub(crate) use streams::{Contents, Home, Hot, Interest, Piece, Stream, Streams, Stripes};
use watched::Watched;

use crate::{
    error::Result,
    layout::{Coding, HoldRecord, Lineage, Member, Run, StateTotals, StreamId, Superblock},
    name::Name,
    time::{Timestamp, Window},
};

/// The owner of the catalog's parts.
pub(crate) struct Catalog {
    ring: Watched<Ring>,
    streams: Watched<Streams>,
    holds: Watched<Holds>,
    members: MemberTable,
    totals: StateTotals,
    lineage: Lineage,
    /// Whether something has happened that should be checkpointed at once, such as a loss.
    changed: bool,
    /// How many calls of `check_invariants` return at once before the next one checks a large catalog.
    #[cfg(any(test, feature = "simulation"))]
    checks_to_skip: std::cell::Cell<usize>,
}

/// Access to the parts. A part's public methods are those that leave the other parts valid.
impl Catalog {
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    pub fn ring_mut(&mut self) -> &mut Ring {
        &mut self.ring
    }

    pub fn streams(&self) -> &Streams {
        &self.streams
    }

    pub fn streams_mut(&mut self) -> &mut Streams {
        &mut self.streams
    }

    pub fn holds(&self) -> &Holds {
        &self.holds
    }

    pub fn members(&self) -> &MemberTable {
        &self.members
    }

    pub fn members_mut(&mut self) -> &mut MemberTable {
        &mut self.members
    }

    /// The pool-wide counters and watermarks that every checkpoint records.
    pub fn totals(&self) -> &StateTotals {
        &self.totals
    }

    pub fn totals_mut(&mut self) -> &mut StateTotals {
        &mut self.totals
    }

    /// The runs of the engine through which the pool has come.
    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    pub fn lineage_mut(&mut self) -> &mut Lineage {
        &mut self.lineage
    }

    /// Searches one stream's chunks and pieces. A stream that does not exist has none.
    pub fn contents(&self, stream: StreamId) -> Contents<'_> {
        self.streams.contents(&self.ring, stream)
    }

    /// Finds which chunks belong in a stripe together.
    pub fn stripes(&self) -> Stripes<'_> {
        Stripes::new(&self.ring, &self.streams)
    }

    /// Asks for a checkpoint without the usual delay.
    pub fn mark_changed(&mut self) {
        self.changed = true;
    }

    /// Returns whether a checkpoint is wanted without delay, and clears the request.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }
}

/// Devices and streams.
impl Catalog {
    /// Adds a device that has just joined the pool, with all of its slots free.
    pub fn add_member(&mut self, member: Member, superblock: &Superblock) {
        self.members.push(member);
        self.ring.add_device(superblock.device, &superblock.map);
        self.ring.build_lists(superblock.device, superblock.first_slot());
        self.streams.grow(&self.ring);
    }

    /// Creates an empty stream with the next unused number.
    pub fn add_stream(&mut self, name: Name, coding: Coding) -> StreamId {
        self.totals.last_stream.0 += 1;
        self.streams.add(self.totals.last_stream, name, coding);
        self.totals.last_stream
    }

    /// Deletes a stream and its index, and frees their slots. The stream must have no holds.
    pub fn remove_stream(&mut self, id: StreamId) {
        if !id.is_index() {
            id.indexes().into_iter().for_each(|index| self.remove_stream(index));
        }
        while let Some(slot) = self.contents(id).first_chunk() {
            self.remove(slot);
        }
        self.streams.remove(&mut self.ring, id);
    }

    /// Sets a stream's reserved retention: how many of its newest chunks, and how many payload bytes of
    /// its newest pieces, are kept whatever other streams write.
    pub fn retain(&mut self, id: StreamId, chunks: u32, piece_bytes: u64) {
        self.streams.retain_chunks(&mut self.ring, id, chunks);
        if self.streams.retain_pieces(id, piece_bytes) {
            self.holds.keep_pieces(&mut self.ring, &mut self.streams, id, Window::ALL);
        }
    }

    /// The chunks of a stream's index that are worth rewriting without the entries of expired data.
    pub fn to_consolidate(&self, stream: &Stream) -> Vec<SlotId> {
        holds::to_consolidate(&self.ring, &self.streams, stream, self.totals.expired_through)
    }
}

/// Holds.
impl Catalog {
    pub fn set_hold_limits(&mut self, limits: HoldLimits) {
        self.holds.set_limits(limits);
    }

    /// Puts a hold in force, unless it would leave too little of the ring for capture.
    pub fn add_hold(&mut self, record: HoldRecord) -> Result<()> {
        self.holds.add(&mut self.ring, &mut self.streams, record)
    }

    /// Ends a hold, if there is one of this name.
    pub fn release_hold(&mut self, name: &Name) {
        self.holds.release(&mut self.ring, &mut self.streams, name);
    }

    /// Sets when a hold expires. A hold that was cut grows again if there is now room for the rest of it.
    pub fn renew_hold(&mut self, name: &Name, expires: Timestamp) {
        self.holds.renew(&mut self.ring, &mut self.streams, name, expires);
    }

    /// Applies a search's progress to its hold by query. See [`Holds::narrow`].
    pub fn narrow_hold(&mut self, name: &Name, findings: &Findings, runs_max: usize) -> Result<()> {
        self.holds.narrow(&mut self.ring, &mut self.streams, name, findings, runs_max)
    }

    /// Promises a hold its elements before `element`, if there is room now for `queued` more chunks.
    pub fn promise_hold(&mut self, name: &Name, element: u64, queued: u32) {
        self.holds.promise(&self.ring, name, element, queued);
    }

    /// Cuts a hold at its first piece before `element` that is in the journal and was not promised to it.
    /// A drain might cut it there later, when the hold's creator could no longer be told.
    pub fn cut_unpromised(&mut self, name: &Name, element: u64) {
        self.changed |= self.holds.cut_unpromised(&self.streams, name, element);
    }

    /// Cuts every hold that would grow by a piece for which there is no room, unless it was promised it.
    pub fn cut_holds_at(&mut self, id: StreamId, piece: &Piece) {
        self.changed |= self.holds.cut_at_piece(id, piece);
    }
}

/// Pieces, and drains of the journal.
impl Catalog {
    /// Adds a piece to a stream, in place of any pieces that overlap it.
    pub fn put_piece(&mut self, id: StreamId, run: Run, home: Home) {
        self.streams.put_piece(&mut self.ring, id, run, home);
    }

    /// Records that a piece is now element `number` of the shared chunk that has the elements `chunk`.
    pub fn put_shared_piece(&mut self, id: StreamId, run: Run, number: u64, chunk: Range<u64>) {
        if self.streams.put_shared_piece(&mut self.ring, id, run, number, chunk) {
            self.holds.extend_reach(&run.extent(id));
        }
    }

    /// Applies holds and retention to a stream whose pieces have just moved into shared chunks.
    pub fn keep_new_pieces(&mut self, id: StreamId) {
        if self.holds.keeps_pieces_of(&self.streams, id) {
            self.holds.keep_pieces(&mut self.ring, &mut self.streams, id, Window::ALL);
        }
    }

    /// Starts a drain of `pieces`, each given by its stream and first element. They become the shared
    /// stream's elements from `number` on. Returns whether holds have room for the pieces that they cover.
    pub fn begin_drain(
        &mut self,
        number: u64,
        pieces: impl Iterator<Item = (StreamId, u64)>,
    ) -> bool {
        self.streams.begin_drain(number);
        self.holds.begin_drain(&self.ring, &self.streams, pieces)
    }

    /// Ends a drain, and unpins those of its shared chunks that have no kept piece.
    pub fn end_drain(&mut self) {
        self.streams.end_drain(&mut self.ring);
    }

    /// Kept pieces, up to `bytes_max` of them, that would take fewer slots if they were rewritten together.
    pub fn sparse_pieces(&self, bytes_max: u64) -> Vec<(StreamId, Piece)> {
        self.holds.sparse_pieces(&self.ring, &self.streams, self.totals.expired_through, bytes_max)
    }
}
