//! Searches one stream's chunks and pieces by element number, by time and by byte offset.
//!
//! A `hint` is a slot that had a chunk near the wanted one at some time. It only shortens the search, and
//! a stale hint does no harm.

use std::{iter::successors, ops::Range};

use super::{Stream, order::ChunkOrder, pieces::Pieces};
use crate::{
    catalog::{Ring, SlotId},
    layout::Extent,
    time::{Span, Timestamp, Window},
};

/// A read-only view of what one stream has stored. The view of a stream that does not exist is empty.
#[derive(Clone, Copy)]
pub(crate) struct Contents<'a> {
    ring: &'a Ring,
    order: &'a ChunkOrder,
    stream: Option<&'a Stream>,
}

/// By element number.
impl<'a> Contents<'a> {
    pub(super) fn new(ring: &'a Ring, order: &'a ChunkOrder, stream: Option<&'a Stream>) -> Self {
        Self { ring, order, stream }
    }

    fn pieces(self) -> Option<&'a Pieces> {
        self.stream.map(Stream::pieces)
    }

    pub(in crate::catalog) fn first_chunk(self) -> Option<SlotId> {
        self.stream?.chunks.first()
    }

    pub(in crate::catalog) fn last_chunk(self) -> Option<SlotId> {
        self.stream?.chunks.last()
    }

    /// Every data chunk, in order.
    pub(in crate::catalog) fn chunks(self) -> impl Iterator<Item = SlotId> + 'a {
        self.order.links().forward(self.first_chunk())
    }

    /// The last chunk for which `is_early` is true. All such chunks must come before all the others.
    pub(in crate::catalog) fn last_early(
        self,
        hint: Option<SlotId>,
        is_early: impl Fn(&Extent) -> bool,
    ) -> Option<SlotId> {
        let Stream { record, chunks, .. } = self.stream?;
        let is_early = |id: SlotId| is_early(&self.ring[id].extent);
        let is_own = |&id: &SlotId| {
            let extent = &self.ring[id].extent;
            !extent.is_empty() && extent.row().is_none() && extent.stream == record.id
        };
        chunks.first().filter(|&first| is_early(first))?;
        self.order.links().last_early(hint.filter(is_own).or(chunks.last())?, is_early)
    }

    /// The last chunk that starts before `element`.
    pub(super) fn last_before(self, element: u64) -> Option<SlotId> {
        self.last_early(None, |extent| extent.first_element < element)
    }

    /// The chunks in order, starting with the one that has `element`, or else with the first after it.
    pub fn chunks_from(
        self,
        element: u64,
        hint: Option<SlotId>,
    ) -> impl Iterator<Item = SlotId> + 'a {
        let start = self.last_early(hint, |extent| extent.first_element < element);
        let chunks = self.order.links().forward(start.or_else(|| self.first_chunk()));
        chunks.skip_while(move |&id| self.ring[id].extent.end_element() <= element)
    }

    /// The extent of the last chunk or piece.
    pub(in crate::catalog) fn last_extent(self) -> Option<Extent> {
        let chunk = self.last_chunk().map(|slot| self.ring[slot].extent);
        let piece = self.pieces().and_then(|pieces| pieces.extents().next_back());
        chunk.into_iter().chain(piece).max_by_key(|extent| extent.first_element)
    }
}

/// By time.
impl<'a> Contents<'a> {
    /// The chunks that may have elements in the window, last first.
    pub(in crate::catalog) fn matching(self, window: Window) -> impl Iterator<Item = SlotId> + 'a {
        let mut from = self.last_chunk();
        std::iter::from_fn(move || {
            let found = self.order.last_matching(self.ring, from, window);
            from = found.and_then(|id| self.order.links().previous(id));
            found
        })
    }

    /// The end element of the last chunk or piece that may have elements in the window.
    pub fn matching_end(self, window: Window) -> Option<u64> {
        let chunk = self.matching(window).next().map(|id| self.ring[id].extent);
        let piece = self.pieces().and_then(|pieces| pieces.extents_in(window).next_back());
        chunk.into_iter().chain(piece).map(|extent| extent.end_element()).max()
    }

    /// The element range and payload bytes of the chunks that match the window, last first. An unbroken
    /// stretch of chunks that is wholly in the window comes as one item, so a wide window is cheap.
    pub fn matching_runs(self, window: Window) -> impl Iterator<Item = (Range<u64>, u64)> + 'a {
        let (Self { ring, order, stream }, mut from) = (self, self.last_chunk());
        std::iter::from_fn(move || {
            let (stream, id) = (stream?, order.last_matching(ring, from, window)?);
            let last = &ring[id].extent;
            let whole = id.upper_levels().find_map(|level| {
                let before = order.links().previous_on(level, id)?;
                let elements = ring[before].extent.end_element()..last.end_element();
                (window.contains(order.summary(ring, level, id).hull())
                    && stream.record.tombstones_among(elements.clone()).is_empty()
                    && !stream.pieces.has_any_among(&elements))
                .then_some((elements, before))
            });
            from = whole.as_ref().map(|&(_, before)| before).or(order.links().previous(id));
            Some(match whole {
                Some((elements, before)) => {
                    (elements, last.end_byte().saturating_sub(ring[before].extent.end_byte()))
                }
                None => (last.element_range(), last.payload_bytes.into()),
            })
        })
    }

    /// Like [`Self::chunks_from`], but skips most of the chunks that have no wanted time.
    pub fn skim(
        self,
        element: u64,
        hint: Option<SlotId>,
        is_wanted: impl Fn(Span) -> bool + 'a,
    ) -> impl Iterator<Item = SlotId> + 'a {
        let links = self.order.links();
        let skip = move |&id: &SlotId| {
            id.upper_levels().find_map(|level| {
                let end = links.next_on(level, id)?;
                (!self.order.summary(self.ring, level, end).has_any(&is_wanted)).then_some(end)
            })
        };
        let next = move |&id: &SlotId| links.next(successors(Some(id), &skip).last()?);
        successors(self.chunks_from(element, hint).next(), next)
    }

    /// The least and greatest time in the chunks and pieces.
    pub fn time_range(self) -> Span {
        let Some(stream) = self.stream else { return Span::EMPTY };
        let ends = self.order.extremes(self.ring, &stream.chunks).into_iter().flatten();
        ends.map(|id| self.ring[id].extent.times.hull()).fold(stream.pieces.times(), Span::join)
    }

    /// The last chunk or piece that has a timestamp.
    fn last_timed(self) -> Option<Extent> {
        let is_timed = |extent: &Extent| extent.clock().is_some();
        let chunks = self.order.links().backward(self.last_chunk());
        let chunk = chunks.map(|id| self.ring[id].extent).find(is_timed);
        let piece = self.pieces()?.extents_in(Window::ALL).rfind(is_timed);
        chunk.into_iter().chain(piece).max_by_key(|extent| extent.first_element)
    }

    /// The timestamp of the latest element that has a slot or is in the journal. If none is stored, the
    /// greatest time in the last tombstone.
    pub fn clock(self) -> Option<Timestamp> {
        let stored = self.last_timed().and_then(|extent| extent.clock());
        stored.or_else(|| self.stream?.record.tombstones.last()?.times.hull().greatest.known())
    }

    /// If a crash stopped the stream's listener, when the next element was due, at the last chunk's rate.
    pub fn cut_off(self) -> Option<Timestamp> {
        self.stream.filter(|stream| stream.record.is_listening)?;
        let last = self.last_timed()?;
        let span = last.times.iter().nth(last.last_span.into())?;
        let step =
            span.greatest.0.abs_diff(span.least.0).div_ceil(u64::from(last.elements.max(2) - 1));
        Some(last.clock()?.plus(step as i64 + 1))
    }
}

/// The chunks or pieces on either side of a byte offset.
struct Neighbours {
    /// The last extent that starts at or before the byte.
    before: Option<Extent>,
    /// The first extent that starts after the byte.
    after: Option<Extent>,
    hint: Option<SlotId>,
}

/// By byte offset.
impl Contents<'_> {
    fn around(self, offset: u64, hint: Option<SlotId>) -> Neighbours {
        let extent = |slot: SlotId| self.ring[slot].extent;
        let before = self.last_early(hint, |extent| extent.first_byte <= offset);
        let after = before.map_or(self.first_chunk(), |slot| self.order.links().next(slot));
        let [piece_before, piece_after] =
            self.pieces().map_or([None; 2], |pieces| pieces.around_byte(offset));
        let order = |extent: &Extent| extent.first_element;
        Neighbours {
            before: before.map(extent).into_iter().chain(piece_before).max_by_key(order),
            after: after.map(extent).into_iter().chain(piece_after).min_by_key(order),
            hint: before,
        }
    }

    /// A range of elements that includes every stored element with any of these bytes, and a hint for the
    /// next search.
    pub fn find_bytes(
        self,
        bytes: Range<u64>,
        hint: Option<SlotId>,
    ) -> (Range<u64>, Option<SlotId>) {
        let Neighbours { before, hint, .. } = self.around(bytes.start, hint);
        let after = self.around(bytes.end - 1, hint).after;
        let start = |first: Extent| {
            if first.end_byte() <= bytes.start { first.end_element() } else { first.first_element }
        };
        (before.map_or(0, start)..after.map_or(u64::MAX, |after| after.first_element), hint)
    }

    /// The offset of the first chunk or piece that starts after this byte.
    pub fn byte_after(self, offset: u64) -> Option<u64> {
        self.around(offset, None).after.map(|extent| extent.first_byte)
    }

    /// The offset of the oldest stored byte, or if nothing is stored, of the next byte to be written.
    pub fn first_byte(self) -> u64 {
        let Some(stream) = self.stream else { return 0 };
        let chunk = self.first_chunk().map(|slot| self.ring[slot].extent.first_byte);
        let piece = stream.pieces.iter().next().map(|piece| piece.run.first_byte);
        chunk.into_iter().chain(piece).fold(stream.record.end_byte, u64::min)
    }
}
