//! Tracks which pieces are in which shared chunk, and pins a shared chunk while any of its pieces is kept.
//!
//! Shared chunks are the chunks of the hidden stream [`StreamId::SHARED`], so they get parity, expiry and
//! repair like any others. That stream's elements are pieces: a piece's *number* is its element number there.

use std::ops::Range;

use super::{Home, Piece, PieceIndex, Stream, Streams};
use crate::{
    catalog::{Ring, SlotId, ring::Hints},
    layout::{Run, StreamId},
};

/// What is known about the pieces in one shared chunk.
#[derive(Default)]
pub(super) struct SharedChunk {
    /// The number after that of the chunk's last piece.
    end: u64,
    /// The stream of each piece that was put in the chunk. Some of those pieces may since have left it.
    owners: Vec<StreamId>,
    /// How many of the pieces are kept, and their stored size.
    kept: u32,
    kept_bytes: u64,
    /// The slot in which the chunk was last seen.
    slot: Option<SlotId>,
}

/// A shared chunk that has kept pieces.
pub(in crate::catalog) struct KeptChunk {
    pub numbers: Range<u64>,
    pub kept_bytes: u64,
    pub slot: SlotId,
}

/// Queries.
impl Streams {
    /// The slot of the shared chunk that has the piece with this number.
    pub fn shared_slot(&self, ring: &Ring, number: u64) -> Option<SlotId> {
        let hint = self.shared.range(..=number).next_back().and_then(|(_, chunk)| chunk.slot);
        let slot = self.contents(ring, StreamId::SHARED).chunks_from(number, hint).next();
        slot.filter(|&slot| ring[slot].extent.first_element <= number)
    }

    /// The shared chunks, in order, whose directories must still be read to learn their pieces.
    pub fn unread_shared(&self, ring: &Ring) -> Vec<SlotId> {
        let is_unread = |&slot: &SlotId| {
            let first = ring[slot].extent.first_element;
            !self.is_draining(first) && !self.shared.contains_key(&first)
        };
        self.contents(ring, StreamId::SHARED).chunks().filter(is_unread).collect()
    }

    /// The pieces that have these numbers and belong to a wanted stream, each with its stream.
    pub fn shared_pieces<'a>(
        &'a self,
        numbers: Range<u64>,
        is_wanted: &'a dyn Fn(StreamId) -> bool,
    ) -> impl Iterator<Item = (&'a Stream, &'a Piece)> {
        let mut owners: Vec<_> =
            self.shared.range(numbers.clone()).flat_map(|(_, chunk)| &chunk.owners).collect();
        owners.sort_unstable();
        owners.dedup();
        let streams =
            owners.into_iter().filter(|&&id| is_wanted(id)).filter_map(|&id| self.get(id));
        let pieces =
            streams.flat_map(|stream| stream.pieces.iter().map(move |piece| (stream, piece)));
        pieces.filter(move |(_, piece)| piece.is_among(&numbers))
    }

    /// The shared chunks that have kept pieces, in order.
    pub(in crate::catalog) fn kept_shared(&self) -> impl Iterator<Item = KeptChunk> + '_ {
        self.shared.iter().filter(|(_, chunk)| chunk.kept > 0).filter_map(|(&first, chunk)| {
            let SharedChunk { end, kept_bytes, slot, .. } = *chunk;
            Some(KeptChunk { numbers: first..end, kept_bytes, slot: slot? })
        })
    }

    /// Whether the piece with this number belongs to a drain that is still under way.
    pub(in crate::catalog) fn is_draining(&self, number: u64) -> bool {
        number >= self.draining_from
    }

    pub(in crate::catalog) fn is_between_drains(&self) -> bool {
        self.draining_from == u64::MAX
    }
}

/// Changes.
impl Streams {
    /// Adds a piece to a stream, in place of any pieces that overlap it.
    pub(in crate::catalog) fn put_piece(
        &mut self,
        ring: &mut Ring,
        id: StreamId,
        run: Run,
        home: Home,
    ) {
        let at = self[id].pieces.position(run.first_element);
        let overlaps = |piece: &Piece| piece.run.first_element < run.end_element();
        while self[id].pieces.get(at).is_some_and(overlaps) {
            self.take_piece(ring, id, at);
        }
        let stream = self.get_mut(id).expect("a piece has a stream");
        stream.pieces.insert(at, run, home);
        stream.count(&run.extent(id));
    }

    /// Adds piece `number`, which is in the shared chunk that has the numbers `chunk`. A piece that was kept
    /// in its previous home stays kept. Returns whether it is.
    pub(in crate::catalog) fn put_shared_piece(
        &mut self,
        ring: &mut Ring,
        id: StreamId,
        run: Run,
        number: u64,
        chunk: Range<u64>,
    ) -> bool {
        let was_kept = self[id].pieces.starting_at(run.first_element).is_some_and(Piece::is_kept);
        self.put_piece(ring, id, run, Home::Shared(number));
        self.note_shared(chunk, Some(id));
        self.set_kept(ring, id, self[id].pieces.position(run.first_element), was_kept)
    }

    /// Records that the pieces of the shared chunk with these numbers are known, and the `owner` of one more.
    pub(in crate::catalog) fn note_shared(&mut self, numbers: Range<u64>, owner: Option<StreamId>) {
        let new = SharedChunk { end: numbers.end, ..SharedChunk::default() };
        self.shared.entry(numbers.start).or_insert(new).owners.extend(owner);
    }

    /// Forgets the first shared chunk that starts among `numbers`, and returns the stream of each of its
    /// pieces. The caller must then take those pieces out of their streams.
    pub(in crate::catalog) fn forget_shared(
        &mut self,
        numbers: Range<u64>,
    ) -> Option<Vec<StreamId>> {
        let first = *self.shared.range(numbers).next()?.0;
        self.shared.remove(&first).map(|chunk| chunk.owners)
    }

    /// Removes the piece at a position in its stream, without leaving a tombstone.
    pub(in crate::catalog) fn take_piece(
        &mut self,
        ring: &mut Ring,
        id: StreamId,
        at: PieceIndex,
    ) -> Piece {
        self.set_kept(ring, id, at, false);
        let stream = self.get_mut(id).expect("a piece has a stream");
        let piece = stream.pieces.remove(at);
        stream.uncount(&piece.run.extent(id));
        piece
    }

    /// Sets whether the piece at a position pins its shared chunk, and returns whether that changed anything.
    /// A piece that is still in the journal has no chunk to pin.
    pub(in crate::catalog) fn set_kept(
        &mut self,
        ring: &mut Ring,
        id: StreamId,
        at: PieceIndex,
        is_kept: bool,
    ) -> bool {
        let pieces = &mut self.by_id.get_mut(&id).expect("a piece has a stream").pieces;
        let piece = pieces[at];
        let Home::Shared(number) = piece.home else { return false };
        let chunk =
            self.shared.range_mut(..=number).next_back().filter(|(_, chunk)| number < chunk.end);
        let Some((_, chunk)) = chunk.filter(|_| piece.is_kept() != is_kept) else { return false };
        pieces.set_kept(at, is_kept);
        let bytes = u64::from(piece.run.stored_bytes);
        (chunk.kept, chunk.kept_bytes) = match is_kept {
            true => (chunk.kept + 1, chunk.kept_bytes + bytes),
            false => (chunk.kept - 1, chunk.kept_bytes - bytes),
        };
        let is_first_or_last = chunk.kept == u32::from(is_kept);
        if is_first_or_last && let Some(slot) = self.shared_slot(ring, number) {
            self.keep_shared(ring, slot);
        }
        true
    }

    /// Pins a shared chunk if it has kept pieces or its drain is still under way, and otherwise unpins it.
    pub(in crate::catalog) fn keep_shared(&mut self, ring: &mut Ring, slot: SlotId) {
        let numbers = ring[slot].extent.element_range();
        let mut is_needed = self.is_draining(numbers.start);
        for (_, chunk) in self.shared.range_mut(numbers) {
            (is_needed, chunk.slot) = (is_needed || chunk.kept > 0, Some(slot));
        }
        match (is_needed, ring[slot].holds > 0) {
            (true, false) => ring.pin(slot),
            (false, true) => ring.unpin(slot, &mut Hints::default()),
            _ => {}
        }
    }

    /// Starts a drain whose first piece will have this number. Its chunks are pinned as they are stored.
    pub(in crate::catalog) fn begin_drain(&mut self, number: u64) {
        self.draining_from = number;
    }

    /// Ends the drain, and unpins those of its chunks that have no kept piece.
    pub(in crate::catalog) fn end_drain(&mut self, ring: &mut Ring) {
        let first = std::mem::replace(&mut self.draining_from, u64::MAX);
        let chunks: Vec<_> =
            self.contents(ring, StreamId::SHARED).chunks_from(first, None).collect();
        chunks.into_iter().for_each(|slot| self.keep_shared(ring, slot));
    }
}

#[cfg(any(test, feature = "simulation"))]
impl Streams {
    /// Panics if the counts of kept pieces, or the pins of shared chunks, are wrong.
    pub(super) fn check_shared(&self, ring: &Ring) {
        let (mut kept, mut kept_bytes) = (0, 0);
        let pieces = self.iter().flat_map(|stream| stream.pieces.iter());
        for piece in pieces.filter(|piece| piece.is_kept()) {
            let is_counted = matches!(piece.home, Home::Shared(number) if {
                let chunk = self.shared.range(..=number).next_back();
                chunk.is_some_and(|(_, chunk)| number < chunk.end && chunk.kept > 0)
            });
            assert!(is_counted, "no shared chunk counts the kept {piece:?}");
            (kept, kept_bytes) = (kept + 1, kept_bytes + u64::from(piece.run.stored_bytes));
        }
        let counted = self
            .shared
            .values()
            .fold((0, 0), |(kept, bytes), chunk| (kept + chunk.kept, bytes + chunk.kept_bytes));
        assert_eq!(counted, (kept, kept_bytes), "shared chunks miscount their kept pieces");
        for slot in self.contents(ring, StreamId::SHARED).chunks() {
            let numbers = ring[slot].extent.element_range();
            let is_needed = self.is_draining(numbers.start)
                || self.shared.range(numbers).any(|(_, chunk)| chunk.kept > 0);
            assert_eq!(
                ring[slot].holds > 0,
                is_needed,
                "the pin of shared chunk {slot:?} is wrong"
            );
        }
    }
}
