//! The pool's streams: where each one's elements are stored, and what became of the rest.
//!
//! A stream's stored elements are in chunks, which are slots of the [`Ring`] linked in element order, and in
//! pieces. Besides the streams that users see there are hidden ones: up to two for each stream's index, and
//! [`StreamId::SHARED`], whose elements are the pieces of all other streams.
//!
//! # Invariants
//!
//! - Every data chunk in the ring is in its own stream's list.
//! - A stream's chunks are in element order and do not overlap. The same goes for its pieces, and for its
//!   tombstones. No chunk overlaps a tombstone.
//! - A stream's totals are the sums over its chunks and pieces, none of which goes past the stream's end.
//! - Each summary of times covers every chunk in its stretch, and the records of inversions in time are exact.
//! - A stream's retained chunks are its newest, and there are no more of them than its limit.
//! - A shared chunk is pinned exactly while it has a kept piece or its drain is under way.
//! - Every stream that users see is found by its name, and no other is.

#[cfg(any(test, feature = "simulation"))]
mod check;
mod contents;
mod history;
mod interest;
mod order;
mod pieces;
mod retention;
mod shared;
mod stream;
mod stripes;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, ops::Index};

pub(crate) use contents::Contents;
pub(crate) use interest::{Hot, Interest};
use order::ChunkOrder;
pub(super) use pieces::PieceIndex;
pub(crate) use pieces::{Home, Piece};
use shared::SharedChunk;
pub(crate) use stream::Stream;
pub(crate) use stripes::Stripes;
pub(super) use stripes::join_stripe;

use super::{Ring, SlotId, tracked::Tracked};
use crate::{
    error::{Result, error},
    frame::Format,
    layout::{Coding, StreamId, StreamRecord},
    name::Name,
};

/// Every stream of the pool. `streams[id]` panics if there is no such stream.
pub(crate) struct Streams {
    by_id: Tracked<StreamId, Stream>,
    /// The streams that users see.
    by_name: BTreeMap<Name, StreamId>,
    /// A stream with an id up to this one that is not in `by_id` has been removed.
    listed_through: StreamId,
    order: ChunkOrder,
    /// The shared chunks whose pieces are known, by the number of each one's first piece.
    shared: BTreeMap<u64, SharedChunk>,
    /// The number of the first piece of the drain that is under way, or `u64::MAX` between drains.
    draining_from: u64,
}

/// Queries.
impl Streams {
    /// Every stream in order of id, which puts the hidden streams last.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Stream> + ExactSizeIterator + Clone {
        self.by_id.values()
    }

    /// The streams that users see.
    pub fn visible(&self) -> impl Iterator<Item = &Stream> {
        self.iter().take_while(|stream| !stream.record.id.is_index())
    }

    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.by_id.get(&id)
    }

    pub fn named(&self, name: &str) -> Option<&Stream> {
        self.get(*self.by_name.get(name)?)
    }

    /// The stream with this name, or an error that lists the streams which do exist.
    pub fn find(&self, name: &str) -> Result<&Stream> {
        self.named(name).ok_or_else(|| {
            let names: Vec<_> =
                self.visible().take(20).map(|stream| stream.record.name.as_str()).collect();
            let known = if names.is_empty() { "none".into() } else { names.join(", ") };
            error!(NotFound, "there is no stream named {name:?}; the pool has {known}")
        })
    }

    /// The first stream that has chunks, among those with this id or a higher one.
    pub fn first_with_chunks(&self, from: StreamId) -> Option<&Stream> {
        self.by_id.range(from..).map(|(_, stream)| stream).find(|stream| stream.chunk_count() > 0)
    }

    /// Whether a stream or its index has any chunks, as opposed to only pieces.
    pub fn has_chunks(&self, id: StreamId) -> bool {
        let mut streams = id.indexes().into_iter().chain([id]).filter_map(|id| self.get(id));
        streams.any(|stream| stream.chunk_count() > 0)
    }

    /// The data chunk before `id` in its stream.
    pub fn previous(&self, id: SlotId) -> Option<SlotId> {
        self.order.links().previous(id)
    }

    /// The data chunk after `id` in its stream.
    pub(super) fn next(&self, id: SlotId) -> Option<SlotId> {
        self.order.links().next(id)
    }

    pub(super) fn contents<'a>(&'a self, ring: &'a Ring, id: StreamId) -> Contents<'a> {
        Contents::new(ring, &self.order, self.get(id))
    }
}

/// Changes. Mutable access to a stream puts its record in the next checkpoint's amendment.
impl Streams {
    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.by_id.get_mut(&id)
    }

    pub fn record_mut(&mut self, id: StreamId) -> Option<&mut StreamRecord> {
        self.get_mut(id).map(|stream| &mut stream.record)
    }

    /// Creates an empty stream, whose id is higher than any that has been used.
    pub(super) fn add(&mut self, id: StreamId, name: Name, coding: Coding) {
        self.listed_through = id;
        self.insert(StreamRecord::new(id, name, coding));
    }

    /// Adds an empty stream that users see.
    pub(super) fn insert(&mut self, record: StreamRecord) {
        self.by_name.insert(record.name.clone(), record.id);
        self.by_id.insert(record.id, Stream::new(record));
    }

    /// Creates one of a stream's index streams if it does not exist, and gives it the stream's parity.
    pub fn add_index(&mut self, index: StreamId) {
        let data = &self[index.data()].record;
        let (record, parity) =
            (StreamRecord::new(index, data.name.clone(), data.coding()), data.parity);
        self.by_id.entry(index).or_insert_with(|| Stream::new(record)).record.parity = parity;
    }

    /// Deletes a stream that has no chunks left, with its pieces.
    pub(super) fn remove(&mut self, ring: &mut Ring, id: StreamId) {
        while let Some(at) = self.get(id).and_then(|stream| stream.pieces.last_position()) {
            self.take_piece(ring, id, at);
        }
        if let Some(stream) = self.by_id.remove(&id).filter(|_| !id.is_index()) {
            self.by_name.remove(&stream.record.name);
        }
    }

    /// Makes room to link every slot that the ring has now.
    pub(super) fn grow(&mut self, ring: &Ring) {
        self.order.grow(ring.all_slots().len());
    }

    /// Adds the data chunk in a slot that has just been filled to its stream.
    pub(super) fn link(&mut self, ring: &Ring, id: SlotId) {
        let extent = &ring[id].extent;
        let previous = self.contents(ring, extent.stream).last_before(extent.first_element);
        let stream = self.by_id.get_mut(&extent.stream).expect("every chunk has a stream");
        self.order.insert(ring, &mut stream.chunks, previous, id);
        stream.count(extent);
        stream.record.reserve();
    }

    /// Takes a data chunk out of its stream, before its slot is cleared.
    pub(super) fn unlink(&mut self, ring: &Ring, id: SlotId) {
        let extent = &ring[id].extent;
        let stream = self.by_id.get_mut(&extent.stream).expect("every chunk has a stream");
        self.order.remove(ring, &mut stream.chunks, id);
        stream.uncount(extent);
    }
}

/// Checkpoints.
impl Streams {
    /// The streams that may have changed since `begin_base`. See [`Tracked::changes`].
    pub(super) fn changes(
        &self,
    ) -> Option<impl ExactSizeIterator<Item = (StreamId, Option<&Stream>)>> {
        self.by_id.changes()
    }

    /// Starts tracking changes from a new base of the state, which has all the tombstones or none.
    pub(super) fn begin_base(&mut self, has_tombstones: bool) {
        self.records_mut().for_each(|(record, _)| record.tombstones.note_base(has_tombstones));
        self.by_id.forget_changes();
    }

    /// Every record, with its stream's end element. Using this makes the next checkpoint write a new base.
    pub(super) fn records_mut(&mut self) -> impl Iterator<Item = (&mut StreamRecord, u64)> {
        self.by_id.values_mut().map(|stream| (&mut stream.record, stream.end_element))
    }
}

/// Loading.
impl Streams {
    /// The streams of a checkpoint, with no chunks or pieces. Names are not known until `resolve_names`.
    pub(super) fn load(records: Vec<StreamRecord>, listed_through: StreamId) -> Self {
        let name = Name::new(Name::JOURNAL).expect("it is a good name");
        let coding = Coding { format: Format::Raw, key_check: None };
        let records =
            [StreamRecord::new(StreamId::SHARED, name, coding)].into_iter().chain(records);
        let mut by_id = BTreeMap::new();
        by_id.extend(records.map(|record| (record.id, Stream::new(record))));
        Self {
            by_id: by_id.into(),
            by_name: BTreeMap::new(),
            listed_through,
            order: ChunkOrder::default(),
            shared: BTreeMap::new(),
            draining_from: u64::MAX,
        }
    }

    /// Whether a stream, or the stream that it indexes, was created after the checkpoint that was loaded.
    pub(super) fn is_unlisted(&self, id: StreamId) -> bool {
        id.data() > self.listed_through
    }

    /// Declares that every stream with an id up to `id` is either known or removed.
    pub(super) fn list_through(&mut self, id: StreamId) {
        self.listed_through = id;
    }

    /// Adds a stream that a chunk header names, unless it is known. Call it before `resolve_names`.
    pub(super) fn load_unlisted(&mut self, record: StreamRecord) {
        self.by_id.entry(record.id).or_insert_with(|| Stream::new(record));
    }

    /// Builds the table of names. Two streams share a name only if the state was lost, and then the earlier
    /// had been removed, so it is dropped with its index.
    pub(super) fn resolve_names(&mut self) {
        self.by_name =
            self.visible().map(|stream| (stream.record.name.clone(), stream.record.id)).collect();
        self.by_id.retain(|&id, stream| {
            id == StreamId::SHARED || self.by_name.get(&stream.record.name) == Some(&id.data())
        });
    }

    /// Appends chunks, which are in order, to a stream. A batch should be small enough to stay in the cache.
    pub(super) fn load_chunks(
        &mut self,
        ring: &Ring,
        id: StreamId,
        batch: impl Iterator<Item = SlotId> + Clone,
    ) {
        let stream = self.by_id.get_mut(&id).expect("every chunk has a stream");
        // This first pass has no dependent loads, so the processor fetches the records in parallel.
        batch.clone().for_each(|slot| stream.count(&ring[slot].extent));
        self.order.append(ring, &mut stream.chunks, batch);
    }
}

impl Index<StreamId> for Streams {
    type Output = Stream;

    fn index(&self, id: StreamId) -> &Stream {
        &self.by_id[&id]
    }
}
