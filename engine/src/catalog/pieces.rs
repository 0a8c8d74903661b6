//! Pieces: the runs of a stream's elements that have no chunk of their own.
//!
//! A piece begins in the journal, and a checkpoint moves it to a shared chunk. Those are the chunks of one
//! hidden stream, whose elements are pieces, and so have parity, expiry and repair as any others do.

use std::ops::Range;

use super::{Catalog, SlotId, Stream};
use crate::layout::{Fate, Run, StreamId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Home {
    /// The position of its last record.
    Journal(u64),
    /// Its number in the shared stream.
    Shared(u64),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub run: Run,
    pub home: Home,
    /// Whether it keeps its shared chunk, for a hold or for retention.
    pub(super) is_kept: bool,
}

/// The pieces of one shared chunk.
pub(super) struct Lodgers {
    pub end: u64,
    /// One for each piece, some of which may have gone or moved since.
    pub streams: Vec<StreamId>,
    pub kept: u32,
    pub kept_bytes: u64,
    /// Where the chunk was last seen.
    pub slot: Option<SlotId>,
}

impl Stream {
    /// The place of the piece that has `element`, or else of the first after it.
    pub(super) fn piece_from(&self, element: u64) -> usize {
        self.pieces.partition_point(|piece| piece.run.end_element() <= element)
    }

    pub fn pieces_from(&self, element: u64) -> impl DoubleEndedIterator<Item = &Piece> {
        self.pieces.range(self.piece_from(element)..)
    }

    pub(super) fn has_piece_among(&self, elements: &Range<u64>) -> bool {
        let next = self.pieces_from(elements.start).next();
        next.is_some_and(|piece| piece.run.first_element < elements.end)
    }

    pub fn piece(&self, first_element: u64) -> Option<&Piece> {
        self.pieces_from(first_element)
            .next()
            .filter(|piece| piece.run.first_element == first_element)
    }
}

impl Catalog {
    /// Puts a piece in the place of any that have some of its elements.
    pub fn put_piece(&mut self, id: StreamId, run: Run, home: Home) {
        let at = self.streams[&id].piece_from(run.first_element);
        let overlaps = |piece: &Piece| piece.run.first_element < run.end_element();
        while self.streams[&id].pieces.get(at).is_some_and(overlaps) {
            self.take_piece(id, at);
        }
        let stream = self.streams.get_mut(&id).expect("a piece has a stream");
        stream.insert_piece(at, Piece { run, home, is_kept: false });
        stream.count(&run.extent(id));
    }

    /// The same for one that is in the shared chunk that has these numbers.
    pub fn lodge(&mut self, id: StreamId, run: Run, number: u64, chunk: Range<u64>) {
        let was_kept = self.streams[&id].piece(run.first_element).is_some_and(|old| old.is_kept);
        self.put_piece(id, run, Home::Shared(number));
        self.note_shared(chunk).streams.push(id);
        self.set_kept(id, self.streams[&id].piece_from(run.first_element), was_kept);
    }

    /// Notes that a shared chunk's directory has been read, or need not be.
    pub(super) fn note_shared(&mut self, chunk: Range<u64>) -> &mut Lodgers {
        let new =
            Lodgers { end: chunk.end, streams: Vec::new(), kept: 0, kept_bytes: 0, slot: None };
        self.lodgers.entry(chunk.start).or_insert(new)
    }

    pub(super) fn take_piece(&mut self, id: StreamId, at: usize) -> Piece {
        self.set_kept(id, at, false);
        let stream = self.streams.get_mut(&id).expect("a piece has a stream");
        let piece = stream.remove_piece(at);
        stream.elements -= u64::from(piece.run.elements);
        stream.bytes -= u64::from(piece.run.payload_bytes);
        piece
    }

    /// Records that a piece cannot be read any more.
    pub fn lose_piece(&mut self, id: StreamId, first_element: u64) {
        let stream = self.stream(id).filter(|stream| stream.piece(first_element).is_some());
        if let Some(at) = stream.map(|stream| stream.piece_from(first_element)) {
            let piece = self.take_piece(id, at);
            self.forget(&piece.run.extent(id), Fate::Lost);
            self.changed = true;
        }
    }

    /// Expires the pieces just before an element that has expired, back to one that is kept. A piece gets
    /// its slot late, and would otherwise outlive the chunks after it and leave a hole in its stream.
    pub(super) fn expire_pieces_before(&mut self, id: StreamId, element: u64) {
        for at in (0..self.stream(id).map_or(0, |stream| stream.piece_from(element))).rev() {
            let piece = self.streams[&id].pieces[at];
            let extent = piece.run.extent(id);
            // One that a checkpoint or a scavenge has only just lodged is not yet marked as kept.
            let is_settled =
                matches!(piece.home, Home::Shared(number) if number < self.draining_from);
            if !is_settled || piece.is_kept || self.holds.covers(&extent) {
                return;
            }
            self.take_piece(id, at);
            self.forget(&extent, Fate::Expired);
        }
    }

    /// Does that again after a crash, which brings back the pieces whose shared chunks are still there.
    pub(super) fn expire_outlived_pieces(&mut self, id: StreamId) {
        let first_chunk = self.chunks(id).first().map(|slot| self.ring[slot].extent.first_element);
        let gone = self.streams[&id].record.gone_among(0..first_chunk.unwrap_or(0));
        if let Some(run) = gone.iter().rfind(|run| run.fate == Fate::Expired) {
            self.expire_pieces_before(id, run.elements.start);
        }
    }

    /// Forgets the pieces of a shared chunk that has gone.
    pub(super) fn evict(&mut self, numbers: Range<u64>, fate: Fate) {
        while let Some((&first, _)) = self.lodgers.range(numbers.clone()).next() {
            let is_there = |piece: &Piece| matches!(piece.home, Home::Shared(number) if numbers.contains(&number));
            for id in self.lodgers.remove(&first).expect("it was just found").streams {
                let at = self.stream(id).and_then(|stream| stream.pieces.iter().position(is_there));
                if let Some(piece) = at.map(|at| self.take_piece(id, at)) {
                    self.forget(&piece.run.extent(id), fate);
                }
            }
        }
    }

    /// The pieces that have these numbers and are of a wanted stream, each with that.
    pub fn lodged<'a>(
        &'a self,
        numbers: Range<u64>,
        is_wanted: &'a dyn Fn(StreamId) -> bool,
    ) -> impl Iterator<Item = (&'a Stream, &'a Piece)> {
        let mut streams: Vec<_> =
            self.lodgers.range(numbers.clone()).flat_map(|(_, chunk)| &chunk.streams).collect();
        streams.sort_unstable();
        streams.dedup();
        let streams =
            streams.into_iter().filter(|&&id| is_wanted(id)).filter_map(|&id| self.stream(id));
        let pieces =
            streams.flat_map(|stream| stream.pieces.iter().map(move |piece| (stream, piece)));
        pieces.filter(move |(_, piece)| matches!(piece.home, Home::Shared(number) if numbers.contains(&number)))
    }

    /// The shared chunk that has a piece.
    pub fn shared_slot(&self, number: u64) -> Option<SlotId> {
        let hint = self.lodgers.range(..=number).next_back().and_then(|(_, chunk)| chunk.slot);
        let slot = self.chunks_from(StreamId::SHARED, number, hint).next();
        slot.filter(|&slot| self.ring[slot].extent.first_element <= number)
    }

    /// The shared chunks whose pieces are not known, in order.
    pub fn unread_shared(&self) -> Vec<SlotId> {
        let is_unread = |&slot: &SlotId| {
            let first = self.ring[slot].extent.first_element;
            first < self.draining_from && !self.lodgers.contains_key(&first)
        };
        self.chunks_from(StreamId::SHARED, 0, None).filter(is_unread).collect()
    }

    /// Frees the chunks of a checkpoint that never ended. The journal still has all of that.
    pub fn drop_shared_from(&mut self, number: u64) {
        let chunks: Vec<_> = self.chunks_from(StreamId::SHARED, number, None).collect();
        chunks.into_iter().for_each(|slot| self.lose(slot));
        self.record_mut(StreamId::SHARED).into_iter().for_each(|record| record.write_off(number));
    }

    /// Elements that a crash cut off are numbered again, so of a chunk and a piece that claim the same, the
    /// later is true. The other was on a device that was away.
    pub(super) fn drop_superseded(&mut self, id: StreamId) {
        let (mut at, mut next) = (0, self.chunks(id).first());
        while let Some((slot, Piece { run, home, .. })) =
            next.zip(self.streams[&id].pieces.get(at).copied())
        {
            let (extent, seq) = (self.ring[slot].extent, self.ring[slot].seq);
            let is_older =
                |number| self.shared_slot(number).is_none_or(|own| self.ring[own].seq < seq);
            if run.end_element() <= extent.first_element {
                at += 1;
            } else if extent.end_element() <= run.first_element {
                next = self.links.next(slot);
            } else if matches!(home, Home::Shared(number) if is_older(number)) {
                self.take_piece(id, at);
            } else {
                (next, self.changed) = (self.links.next(slot), true);
                self.remove(slot);
            }
        }
    }
}
