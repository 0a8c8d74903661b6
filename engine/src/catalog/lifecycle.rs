//! How chunks enter and leave the catalog: the order in which each change is applied to the parts.
//!
//! A chunk leaves in one of three ways. It *expires* when its slot is needed, it is *lost* when it cannot
//! be read, or it is *removed* because it will be written elsewhere. The first two leave a tombstone.

use std::{iter::successors, ops::Range};

use super::{Catalog, Guard, Home, SlotId, streams::join_stripe};
use crate::layout::{ChunkSeq, Extent, Fate, StreamId, Tombstone};

impl Catalog {
    /// Puts a new chunk in a free slot, and joins it to its stripe.
    pub fn store(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        self.enter(id, seq, extent);
        join_stripe(&mut self.ring, &self.streams, id);
    }

    /// Fills a slot. A data chunk is also linked into its stream, and kept if a hold or retention covers it.
    fn enter(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        let Self { ring, streams, holds, changed, .. } = self;
        ring.fill(id, seq, extent);
        if extent.row().is_some() {
            return;
        }
        streams.link(ring, id);
        // A hold can be cut only at its end, so a chunk that arrives late is kept like the chunks after it.
        *changed |= holds.apply(ring, streams, id, streams.next(id).is_some());
        streams.apply_retention(ring, id);
        match extent.stream {
            StreamId::SHARED => streams.keep_shared(ring, id),
            _ => holds.keep_index_with(ring, streams, id),
        }
    }

    /// Puts a reconstructed chunk in a free slot, in place of the damaged or absent original. Does nothing
    /// if the original has expired meanwhile.
    pub fn replace(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        if extent.row().is_some() {
            if self.stripes().wants_parity(&extent) {
                self.store(id, seq, extent);
            }
            return;
        }
        let old = self.contents(extent.stream).chunks_from(extent.first_element, None).next();
        let old = old.filter(|&old| self.ring[old].extent.first_element == extent.first_element);
        old.into_iter().for_each(|old| self.put_in_place_of(old, id, seq, extent));
    }

    /// Puts a data chunk in the free slot `id`. It has the first elements of the chunk in `old`, or the last.
    pub(super) fn put_in_place_of(
        &mut self,
        old: SlotId,
        id: SlotId,
        seq: ChunkSeq,
        extent: Extent,
    ) {
        self.enter(id, seq, extent);
        self.ring.merge_stripes(id, old);
        let (old_seq, was) = (self.ring[old].seq, self.remove(old));
        // If the old slot were rewritten before the next checkpoint, recovery would take the chunk for expired.
        self.ring.revoke(old);
        // An absent chunk may stand for several real ones. Keep it for those that are still to come.
        if let elements @ 1.. = was.elements.saturating_sub(extent.elements) {
            let payload_bytes = was.payload_bytes.saturating_sub(extent.payload_bytes);
            let mut rest = Extent { elements, payload_bytes, ..was };
            if was.first_element == extent.first_element {
                (rest.first_element, rest.first_byte) = (extent.end_element(), extent.end_byte());
            }
            self.enter(old, old_seq, rest);
            self.ring.merge_stripes(id, old);
        }
    }

    /// Takes a slot out of use, after expiring any chunk in it.
    pub fn retire(&mut self, id: SlotId) {
        self.vacate(id);
        self.ring.retire(id);
    }

    /// Frees a slot by expiring its chunk, if it has one, together with the rest of the chunk's stripe.
    pub fn vacate(&mut self, id: SlotId) {
        assert!(self.ring[id].guard == Guard::None, "a chunk that is kept is never a victim");
        let filled = self.ring.stripe(id).filter(|&id| !self.ring[id].extent.is_empty());
        let youngest = filled.map(|id| self.ring[id].seq).max();
        self.totals.expired_through = self.totals.expired_through.max(youngest.unwrap_or_default());
        // Removing a stripe's last data chunk also frees its parity.
        while !self.ring[id].extent.is_empty() {
            let data =
                self.ring.stripe(id).filter(|&id| self.ring[id].extent.row().is_none()).last();
            self.expire(data.expect("every stripe has data"));
        }
    }

    fn expire(&mut self, id: SlotId) {
        let extent = self.remove(id);
        self.expire_pieces_before(extent.stream, extent.first_element);
        self.add_tombstone(&extent, Fate::Expired);
    }

    /// Records that a chunk can no longer be read.
    pub fn lose(&mut self, id: SlotId) {
        let extent = self.remove(id);
        if extent.row().is_none() {
            self.add_tombstone(&extent, Fate::Lost);
        }
        self.changed = true;
    }

    /// Records as lost every damaged or absent chunk in the stripe of `id`.
    pub fn lose_damaged(&mut self, id: SlotId) {
        for id in self.ring.stripe(id).collect::<Vec<_>>() {
            if !self.ring.is_sound(id) && !self.ring[id].extent.is_empty() {
                self.lose(id);
            }
        }
    }

    /// Records that a chunk was lost before it had been given a slot.
    pub fn lose_unplaced(&mut self, extent: &Extent) {
        self.streams.get_mut(extent.stream).expect("every chunk has a stream").skip_lost(extent);
    }

    /// Records that the piece which starts at `first_element` can no longer be read.
    pub fn lose_piece(&mut self, id: StreamId, first_element: u64) {
        let pieces = self.streams.get(id).map(|stream| stream.pieces());
        let pieces = pieces.filter(|pieces| pieces.starting_at(first_element).is_some());
        if let Some(at) = pieces.map(|pieces| pieces.position(first_element)) {
            let piece = self.streams.take_piece(&mut self.ring, id, at);
            self.add_tombstone(&piece.run.extent(id), Fate::Lost);
            self.changed = true;
        }
    }

    /// Takes a chunk out of the catalog without leaving a tombstone, and returns its extent.
    pub fn remove(&mut self, id: SlotId) -> Extent {
        let Self { ring, streams, holds, .. } = self;
        let extent = ring[id].extent;
        if extent.row().is_none() {
            holds.withdraw(ring, id);
            streams.withdraw_retention(ring, id);
            ring.drop_parity_if_last_data(id);
            streams.unlink(ring, id);
        }
        ring.clear(id);
        extent
    }

    /// Expires the index chunks that cover elements from `end_element` on. A crash cut those elements off,
    /// and their numbers will be reused. Lost index chunks are written off too, so that they cannot return
    /// with their device.
    pub fn cut_index(&mut self, stream: StreamId, end_element: u64) {
        for index in stream.indexes() {
            let is_beyond = |&id: &SlotId| self.ring[id].extent.coverage().end > end_element;
            let beyond: Vec<_> = self.contents(index).chunks().filter(is_beyond).collect();
            beyond.into_iter().for_each(|id| self.expire(id));
            self.streams.record_mut(index).into_iter().for_each(|record| record.write_off(0));
        }
    }

    /// Frees chunks of a stream's index whose contents have been consolidated elsewhere.
    pub fn drop_index(&mut self, stream: StreamId, chunks: impl IntoIterator<Item = SlotId>) {
        chunks.into_iter().for_each(|id| self.expire(id));
        self.holds.keep_index(&mut self.ring, &self.streams, stream, 0..u64::MAX);
    }

    /// Records that a chunk or a piece is no longer stored. A shared chunk takes its pieces with it.
    fn add_tombstone(&mut self, extent: &Extent, fate: Fate) {
        let Self { ring, streams, holds, members, .. } = self;
        // Until a lost shared chunk's device returns, nothing says whose pieces the chunk has.
        let may_be_held = extent.stream == StreamId::SHARED
            && holds.iter().len() > 0
            && members.is_any_missing(ring);
        let Some(record) = streams.record_mut(extent.stream) else { return };
        let was_held = |run: &Tombstone| {
            let mut windows = holds.of(extent.stream).map(|hold| hold.record.window);
            may_be_held || windows.any(|window| run.times.iter().any(|span| window.overlaps(span)))
        };
        if fate == Fate::Expired {
            record.expire_loss_before(extent.first_element, was_held);
        }
        record.add_tombstone_for(extent, fate);
        if extent.stream == StreamId::SHARED {
            self.evict_pieces(extent.element_range(), fate);
        }
    }

    /// Gives a tombstone to each piece of the departed shared chunk that had these piece numbers.
    fn evict_pieces(&mut self, numbers: Range<u64>, fate: Fate) {
        while let Some(owners) = self.streams.forget_shared(numbers.clone()) {
            for id in owners {
                let at =
                    self.streams.get(id).and_then(|stream| stream.pieces().first_among(&numbers));
                if let Some(at) = at {
                    let piece = self.streams.take_piece(&mut self.ring, id, at);
                    self.add_tombstone(&piece.run.extent(id), fate);
                }
            }
        }
    }

    /// Expires the pieces just before an expired `element`, going back until one is kept. A piece gets its
    /// slot late, so it would otherwise outlive the chunks after it and leave a hole in the stream.
    pub(super) fn expire_pieces_before(&mut self, id: StreamId, element: u64) {
        let end = self.streams.get(id).map(|stream| stream.pieces().position(element));
        for at in successors(end, |at| at.previous()).skip(1) {
            let piece = self.streams[id].pieces()[at];
            let extent = piece.run.extent(id);
            let is_settled =
                matches!(piece.home, Home::Shared(number) if !self.streams.is_draining(number));
            // A piece that a drain or a scavenge has only just placed may be held but not yet marked as kept.
            if !is_settled || piece.is_kept() || self.holds.covers(&extent) {
                return;
            }
            self.streams.take_piece(&mut self.ring, id, at);
            self.add_tombstone(&extent, Fate::Expired);
        }
    }
}
