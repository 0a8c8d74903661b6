//! One stream: its durable record, and what the catalog has worked out about it.

use super::{
    Hot, Interest, interest::RecentQueries, order::ChunkList, pieces::Pieces, retention::Retention,
};
use crate::{
    frame::KeySet,
    layout::{Extent, Fate, StreamRecord},
};

pub(crate) struct Stream {
    /// The part that checkpoints write.
    pub record: StreamRecord,
    pub(super) chunks: ChunkList,
    pub(super) pieces: Pieces,
    pub(super) retention: Retention,
    /// Retention keeps this much payload of the newest pieces.
    pub(super) retained_bytes: u64,
    pub(super) end_element: u64,
    elements: u64,
    bytes: u64,
    queries: RecentQueries,
    has_released_hold: bool,
}

impl Stream {
    pub(super) fn new(record: StreamRecord) -> Self {
        Self {
            chunks: ChunkList::default(),
            pieces: Pieces::new(record.id),
            retention: Retention::default(),
            retained_bytes: 0,
            end_element: record.tombstones_end().max(record.acknowledged),
            elements: 0,
            bytes: 0,
            queries: RecentQueries::default(),
            has_released_hold: false,
            record,
        }
    }

    /// How many elements are stored, in chunks and pieces.
    pub fn elements(&self) -> u64 {
        self.elements
    }

    /// How much payload is stored, in chunks and pieces.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The element after the last one that has ever had a slot or been in the journal.
    pub fn end_element(&self) -> u64 {
        self.end_element
    }

    pub fn pieces(&self) -> &Pieces {
        &self.pieces
    }

    /// How many data chunks are stored.
    pub(in crate::catalog) fn chunk_count(&self) -> u32 {
        self.chunks.len()
    }

    /// How much payload of the newest pieces retention keeps.
    pub(in crate::catalog) fn retained_bytes(&self) -> u64 {
        self.retained_bytes
    }

    /// Records the keys and the ranges of values that a query has asked for.
    pub fn note_query(&mut self, keys: KeySet, ranges: &[Hot]) {
        self.queries.note(keys, ranges, &mut self.record.queried);
    }

    /// What the stream's source should index, judging by recent queries.
    pub fn interest(&self) -> Interest {
        self.queries.interest(&self.record.queried)
    }

    /// Whether a hold has been released since the stream's index was last consolidated.
    pub(in crate::catalog) fn has_released_hold(&self) -> bool {
        self.has_released_hold
    }

    pub(in crate::catalog) fn note_released_hold(&mut self) {
        self.has_released_hold = true;
    }

    /// Records that the stream's index has been consolidated.
    pub fn note_consolidated(&mut self) {
        self.has_released_hold = false;
    }

    /// Moves the stream's end past a chunk that was lost before it had a slot, and gives it a tombstone.
    pub(in crate::catalog) fn skip_lost(&mut self, extent: &Extent) {
        self.record.add_tombstone_for(extent, Fate::Lost);
        self.advance_end(extent);
    }

    /// Replaces the record and the end with what recovery has worked out. The end may move back.
    pub(in crate::catalog) fn restore(&mut self, record: StreamRecord, end_element: u64) {
        (self.record, self.end_element) = (record, end_element);
    }

    /// Adds a new chunk or piece to the totals.
    pub(super) fn count(&mut self, extent: &Extent) {
        self.elements += u64::from(extent.elements);
        self.bytes += u64::from(extent.payload_bytes);
        self.advance_end(extent);
    }

    /// Subtracts a departing chunk or piece from the totals.
    pub(super) fn uncount(&mut self, extent: &Extent) {
        self.elements -= u64::from(extent.elements);
        self.bytes -= u64::from(extent.payload_bytes);
    }

    fn advance_end(&mut self, extent: &Extent) {
        self.end_element = self.end_element.max(extent.end_element());
        self.record.end_byte = self.record.end_byte.max(extent.end_byte());
    }
}
