//! Decides which pieces are kept, for a hold or for retention, and what that costs in shared chunks.

use super::{Hold, Holds, cut, unheld_slots};
use crate::{
    catalog::{Home, Piece, Ring, Streams, streams::PieceIndex},
    layout::{ChunkSeq, Extent, StreamId},
    name::Name,
    time::Window,
};

/// Sparse shared chunks are not compacted until there are this many.
const SPARSE_CHUNKS_MIN: usize = 3;
/// The most sparse shared chunks that are compacted at once.
const SPARSE_CHUNKS_MAX: usize = 16;

impl Holds {
    /// Whether a hold or retention may keep any of a stream's pieces.
    pub fn keeps_pieces_of(&self, streams: &Streams, id: StreamId) -> bool {
        self.has_any_of(id) || streams.get(id).is_some_and(|stream| stream.retained_bytes() > 0)
    }

    /// Works out again which of a stream's pieces in `window` are kept, and pins shared chunks to match.
    pub(in crate::catalog) fn keep_pieces(
        &mut self,
        ring: &mut Ring,
        streams: &mut Streams,
        id: StreamId,
        window: Window,
    ) {
        let Some(stream) = streams.get(id) else { return };
        let (pieces, mut retained_bytes) = (stream.pieces(), stream.retained_bytes());
        // Retention counts back from the newest piece, so it needs to see them all.
        let window = if retained_bytes > 0 { Window::ALL } else { window };
        let change = |at: PieceIndex| {
            let piece = &pieces[at];
            let is_retained = retained_bytes > 0 && (piece.is_kept() || self.may_retain);
            retained_bytes = retained_bytes.saturating_sub(piece.run.payload_bytes.into());
            let is_kept = is_retained || self.covers(&piece.run.extent(id));
            (is_kept != piece.is_kept()).then_some((at, is_kept))
        };
        let changes: Vec<_> = pieces.positions_near(window).rev().filter_map(change).collect();
        for (at, is_kept) in changes.into_iter().rev() {
            if streams.set_kept(ring, id, at, is_kept) && is_kept {
                self.extend_reach(&streams[id].pieces()[at].run.extent(id));
            }
        }
    }

    /// Records in each hold that covers a piece that the piece is now kept.
    pub(in crate::catalog) fn extend_reach(&mut self, piece: &Extent) {
        self.register.each_covering(piece, |hold| hold.extend_reach(piece.element_range()));
    }

    /// Decides whether retention may grow during a drain of `pieces`, and returns whether holds have room
    /// for those of the pieces that they cover.
    pub(in crate::catalog) fn begin_drain(
        &mut self,
        ring: &Ring,
        streams: &Streams,
        pieces: impl Iterator<Item = (StreamId, u64)>,
    ) -> bool {
        let limits = self.budget.limits;
        self.may_retain = ring.held_slots() < limits.slots_max + limits.retained_shared_slots;
        let held = pieces.filter_map(|(id, first_element)| {
            let piece = streams.get(id)?.pieces().starting_at(first_element)?;
            self.covers(&piece.run.extent(id)).then_some(piece)
        });
        // Holds may overshoot their limit by one chunk, so the last chunk needs no room.
        self.budget.has_room(ring, self.slots_to_drain(held).saturating_sub(1))
    }

    /// Cuts each hold that covers a piece and was not promised it. Returns whether any hold was cut.
    pub(in crate::catalog) fn cut_at_piece(&mut self, id: StreamId, piece: &Piece) -> bool {
        let (extent, mut has_cut) = (piece.run.extent(id), false);
        self.register.each_covering(&extent, |hold| {
            if extent.first_element >= hold.record.owed_before {
                cut(hold, &extent, &self.notices);
                has_cut = true;
            }
        });
        has_cut
    }

    /// Finds a hold's first piece before `element` that is in the journal and was not promised to it, and
    /// cuts the holds there. Returns whether any hold was cut.
    pub(in crate::catalog) fn cut_unpromised(
        &mut self,
        streams: &Streams,
        name: &Name,
        element: u64,
    ) -> bool {
        let Some(hold) = self.get(name.as_str()) else { return false };
        let is_unpromised = |piece: &&Piece| {
            matches!(piece.home, Home::Journal(_))
                && (hold.record.owed_before..element).contains(&piece.run.first_element)
        };
        let (stream, first) =
            (hold.record.stream, hold.pieces(streams).find(is_unpromised).copied());
        first.is_some_and(|piece| self.cut_at_piece(stream, &piece))
    }

    /// How many more slots would be held if a hold's pieces were, once all of them are in shared chunks.
    pub(super) fn unheld_shared_slots(&self, ring: &Ring, streams: &Streams, hold: &Hold) -> u32 {
        let slot = |piece: &Piece| match piece.home {
            Home::Shared(number) => streams.shared_slot(ring, number),
            Home::Journal(_) => None,
        };
        let mut slots: Vec<_> = hold.pieces(streams).filter_map(slot).collect();
        slots.sort_by_key(|&slot| ring[slot].extent.first_element);
        slots.dedup();
        unheld_slots(ring, &slots) + self.slots_to_drain(hold.pieces(streams))
    }

    /// How many slots it will take to drain those of these pieces that are still in the journal.
    fn slots_to_drain<'a>(&self, pieces: impl Iterator<Item = &'a Piece>) -> u32 {
        let waiting = pieces.filter(|piece| matches!(piece.home, Home::Journal(_)));
        self.budget.slots_to_drain(waiting.map(|piece| u64::from(piece.run.stored_bytes)).sum())
    }

    /// The kept pieces, up to `bytes_max` of them, of shared chunks that are less than a third kept.
    ///
    /// Rewriting those pieces together frees slots. A chunk is left alone until the ring has passed it, unless
    /// sparse chunks take a quarter of the holds' room or retention is out of room.
    pub(in crate::catalog) fn sparse_pieces(
        &self,
        ring: &Ring,
        streams: &Streams,
        expired_through: ChunkSeq,
        bytes_max: u64,
    ) -> Vec<(StreamId, Piece)> {
        let (limits, sparse_bytes) = (self.budget.limits, self.budget.chunk_bytes() / 3);
        let mut sparse: Vec<_> =
            streams.kept_shared().filter(|chunk| chunk.kept_bytes < sparse_bytes).collect();
        let slots: usize = sparse.iter().map(|chunk| ring.stripe(chunk.slot).count()).sum();
        let room = limits.slots_max.max(limits.retained_shared_slots) as usize;
        if slots < room / 4 && self.may_retain {
            sparse.retain(|chunk| ring[chunk.slot].seq <= expired_through);
        }
        if sparse.len() < SPARSE_CHUNKS_MIN {
            return Vec::new();
        }
        let (mut bytes, keeps) = (0, |id| self.keeps_pieces_of(streams, id));
        let fitting = sparse.into_iter().take_while(|chunk| {
            bytes += chunk.kept_bytes;
            bytes <= bytes_max
        });
        fitting
            .take(SPARSE_CHUNKS_MAX)
            .flat_map(|chunk| streams.shared_pieces(chunk.numbers, &keeps))
            .filter(|(_, piece)| piece.is_kept())
            .map(|(stream, piece)| (stream.record.id, *piece))
            .collect()
    }
}
