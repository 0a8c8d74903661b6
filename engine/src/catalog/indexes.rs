//! A stream's index chunks are kept while any data that they cover is held, and no longer.

use std::ops::Range;

use super::{Catalog, SlotId, Stream};
use crate::layout::{Extent, Fate, StreamId, StreamRecord};

impl Catalog {
    /// Makes one of a stream's index streams, unless it has it.
    pub fn add_index(&mut self, index: StreamId) {
        let data = &self.streams[&index.data()].record;
        let (record, parity) =
            (StreamRecord::new(index, data.name.clone(), data.coding()), data.parity);
        self.streams.entry(index).or_insert_with(|| Stream::new(record)).record.parity = parity;
    }

    /// Keeps a new index chunk that covers held data, or the index of a new chunk that is held.
    pub(super) fn keep_index_with(&mut self, id: SlotId) {
        let extent = &self.ring[id].extent;
        if extent.stream == StreamId::SHARED {
            self.keep_shared(id);
        } else if extent.stream.is_index() {
            self.keep_if_needed(id, None);
        } else if self.ring[id].holds > 0 {
            self.keep_index(extent.stream, extent.element_range());
        }
    }

    /// Keeps or lets go of the index chunks that cover any of `elements`.
    pub(super) fn keep_index(&mut self, stream: StreamId, elements: Range<u64>) {
        for index in stream.indexes() {
            // Only the one that capture writes is in the data's order.
            let is_ordered = index == stream.index();
            let may_cover = |extent: &Extent| !is_ordered || extent.coverage().start < elements.end;
            let (mut next, mut hint) = (self.last_early(index, None, may_cover), None);
            while let Some(id) = next {
                let coverage = self.ring[id].extent.coverage();
                if is_ordered && coverage.end <= elements.start {
                    break;
                } else if coverage.start < elements.end && elements.start < coverage.end {
                    hint = self.chunks_from(stream, coverage.start, hint).next();
                    self.keep_if_needed(id, hint);
                }
                next = self.links.previous(id);
            }
        }
    }

    /// `near` is a data chunk near the start of what it covers. An index gives way if holds have no room.
    fn keep_if_needed(&mut self, id: SlotId, near: Option<SlotId>) {
        let (extent, is_kept) = (self.ring[id].extent, self.ring[id].holds > 0);
        let coverage = extent.coverage();
        let is_needed = self
            .chunks_from(extent.stream.data(), coverage.start, near)
            .take_while(|&data| self.ring[data].extent.first_element < coverage.end)
            .any(|data| self.ring[data].holds > 0);
        if is_needed && !is_kept && self.has_room_to_hold(0) {
            self.ring.pin(id);
        } else if is_kept && !is_needed {
            self.ring.unpin(id, &mut []);
        }
    }

    /// Elements that a crash cut off are numbered again, so an index that covers them must go. So must any
    /// part of it that is missing, and might come back.
    pub fn cut_index(&mut self, stream: StreamId, end_element: u64) {
        for index in stream.indexes() {
            let is_beyond = |&id: &SlotId| self.ring[id].extent.coverage().end > end_element;
            let beyond: Vec<_> =
                self.links.forward(self.chunks(index).first()).filter(is_beyond).collect();
            beyond.into_iter().for_each(|id| self.expire(id));
            self.record_mut(index).into_iter().for_each(|record| record.write_off(0));
        }
    }

    /// The index chunks that would take fewer slots if they were written afresh without what has expired.
    pub fn to_consolidate(&self, stream: &Stream) -> Vec<SlotId> {
        let is_stale = |&id: &SlotId| {
            let (record, coverage) = (&self.ring[id], self.ring[id].extent.coverage());
            let expired = stream.record.count_gone(coverage.clone(), |fate| fate == Fate::Expired);
            record.holds > 0 && 2 * expired > coverage.end - coverage.start
        };
        let [old, new] = stream.record.id.indexes().map(|index| self.chunks(index));
        let is_passed = |id: &SlotId| self.ring[*id].seq <= self.totals.expired_through;
        let stale: Vec<_> =
            self.links.forward(new.first()).take_while(is_passed).filter(is_stale).collect();
        // What was consolidated before is written again, so that waits until there is enough that is new.
        let is_worthwhile = old.len as usize + stale.len() >= 2
            && (2 * stale.len() >= old.len as usize || stream.is_loose);
        self.links.forward(old.first()).chain(stale).filter(|_| is_worthwhile).collect()
    }

    /// Frees index chunks whose periods have been written elsewhere.
    pub fn drop_index(&mut self, stream: StreamId, chunks: impl IntoIterator<Item = SlotId>) {
        chunks.into_iter().for_each(|id| self.expire(id));
        self.keep_index(stream, 0..u64::MAX);
    }
}
