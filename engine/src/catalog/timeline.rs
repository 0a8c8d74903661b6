//! Finds a stream's chunks by time, in whatever order their times are, without visiting the rest.
//!
//! A slot on a fast lane of its stream's list ends a *stretch*: the chunks since the last slot on that
//! lane. Each stretch has a summary of its times, so a search skips those that cannot match.

use std::{cmp::Reverse, collections::BinaryHeap, iter::successors, ops::Range};

use super::{
    Catalog, SlotId, Stream,
    list::{LANES, grow_lane},
};
use crate::{
    layout::{Extent, StreamId},
    time::{Span, Window},
};

/// Times that are further than this from the others of their stretch are taken for wild.
const NEAR_NANOS: u64 = 3_600_000_000_000;

/// Covers the times of a stretch, and may still cover those of chunks that have left it. Wild times are
/// gathered on either side, so that however many there are they do not widen the usual ones.
#[derive(Clone, Copy)]
struct Summary {
    early: Span,
    usual: Span,
    late: Span,
}

impl Summary {
    const EMPTY: Self = Self { early: Span::EMPTY, usual: Span::EMPTY, late: Span::EMPTY };

    fn of(extent: &Extent) -> Self {
        extent.reach().fold(Self::EMPTY, Self::with)
    }

    fn with(self, span: Span) -> Self {
        if self.usual.is_empty() || span.is_empty() || self.usual.distance(span) <= NEAR_NANOS {
            return Self { usual: self.usual.join(span), ..self };
        }
        let width = |span: Span| span.greatest.0.abs_diff(span.least.0);
        let (usual, wild) =
            if width(span) > width(self.usual) { (span, self.usual) } else { (self.usual, span) };
        match wild.least < usual.least {
            true => Self { early: self.early.join(wild), usual, ..self },
            false => Self { late: self.late.join(wild), usual, ..self },
        }
    }

    fn join(self, other: Self) -> Self {
        let (early, late) = (self.early.join(other.early), self.late.join(other.late));
        Self { early, late, ..self }.with(other.usual)
    }

    fn hull(&self) -> Span {
        self.early.join(self.usual).join(self.late)
    }

    fn has_any(&self, is_wanted: impl Fn(Span) -> bool) -> bool {
        [self.usual, self.early, self.late].into_iter().any(|s| !s.is_empty() && is_wanted(s))
    }
}

/// The summaries of every lane but the lowest, whose stretches are single chunks.
#[derive(Default)]
pub(super) struct Summaries([Vec<Summary>; LANES - 1]);

impl Summaries {
    pub fn grow(&mut self, slots: usize) {
        for (table, lane) in self.0.iter_mut().zip(1..) {
            grow_lane(table, lane, slots, Summary::EMPTY);
        }
    }
}

impl Catalog {
    fn summary(&self, lane: usize, end: SlotId) -> Summary {
        match lane {
            0 => Summary::of(&self.ring[end].extent),
            _ => self.summaries.0[lane - 1][end.place(lane)],
        }
    }

    /// The ends of the stretches of the lane below that make up this one.
    fn parts(&self, lane: usize, end: SlotId) -> impl Iterator<Item = SlotId> + '_ {
        let before = self.links.previous_on(lane, end);
        successors(Some(end), move |&id| self.links.previous_on(lane - 1, id))
            .take_while(move |&id| Some(id) != before)
    }

    fn summarise(&mut self, lane: usize, end: SlotId) {
        let parts = self.parts(lane, end).map(|part| self.summary(lane - 1, part));
        self.summaries.0[lane - 1][end.place(lane)] = parts.fold(Summary::EMPTY, Summary::join);
    }

    /// Summarises afresh the stretches that end at a `new` chunk, and those that have the `next` one.
    pub(super) fn summarise_around(&mut self, new: Option<SlotId>, mut next: Option<SlotId>) {
        let height = new.map_or(0, SlotId::height);
        for lane in 1..if next.is_some() { LANES } else { height + 1 } {
            next = successors(next, |&id| self.links.next_on(lane - 1, id))
                .find(|id| id.height() >= lane);
            for end in new.filter(|_| lane <= height).into_iter().chain(next) {
                self.summarise(lane, end);
            }
        }
    }

    /// The last chunk up to `from` that may have elements in the window.
    fn last_matching(&self, mut from: Option<SlotId>, window: Window) -> Option<SlotId> {
        loop {
            let id = from?;
            let misses = |&lane: &usize| !self.summary(lane, id).has_any(|s| window.overlaps(s));
            from = match id.fast_lanes().find(misses) {
                Some(lane) => self.links.previous_on(lane, id),
                None if self.ring[id].extent.matches(window) => return from,
                None => self.links.previous(id),
            };
        }
    }

    /// The stream's chunks that may have elements in the window, newest first.
    pub fn matching(&self, stream: StreamId, window: Window) -> impl Iterator<Item = SlotId> + '_ {
        let mut from = self.chunks(stream).last();
        std::iter::from_fn(move || {
            let found = self.last_matching(from, window);
            from = found.and_then(|id| self.links.previous(id));
            found
        })
    }

    /// Like `chunks_from`, but it leaves out most of the chunks that have no wanted time.
    pub fn skim<'a>(
        &'a self,
        (stream, element, hint): (StreamId, u64, Option<SlotId>),
        is_wanted: impl Fn(Span) -> bool + 'a,
    ) -> impl Iterator<Item = SlotId> + 'a {
        let skip = move |&id: &SlotId| {
            id.fast_lanes().find_map(|lane| {
                let end = self.links.next_on(lane, id)?;
                (!self.summary(lane, end).has_any(&is_wanted)).then_some(end)
            })
        };
        let next = move |&id: &SlotId| self.links.next(successors(Some(id), &skip).last()?);
        successors(self.chunks_from(stream, element, hint).next(), next)
    }

    /// The elements and the payload of the chunks that match, newest first, and many chunks at a time
    /// where they all do.
    pub fn matching_runs<'a>(
        &'a self,
        stream: &'a Stream,
        window: Window,
    ) -> impl Iterator<Item = (Range<u64>, u64)> + 'a {
        let mut from = stream.chunks.last();
        std::iter::from_fn(move || {
            let id = self.last_matching(from, window)?;
            let last = &self.ring[id].extent;
            let whole = id.fast_lanes().find_map(|lane| {
                let before = self.links.previous_on(lane, id)?;
                let elements = self.ring[before].extent.end_element()..last.end_element();
                (window.contains(self.summary(lane, id).hull())
                    && stream.record.gone_among(elements.clone()).is_empty()
                    && !stream.has_piece_among(&elements))
                .then_some((elements, before))
            });
            from = whole.as_ref().map(|&(_, before)| before).or(self.links.previous(id));
            Some(match whole {
                Some((elements, before)) => {
                    (elements, last.end_byte().saturating_sub(self.ring[before].extent.end_byte()))
                }
                None => (last.element_range(), last.payload_bytes.into()),
            })
        })
    }

    /// The least and greatest time in the stream's chunks and pieces.
    pub fn time_range(&self, stream: &Stream) -> Span {
        let ends = match stream.inversions {
            0 => [stream.chunks.first(), stream.chunks.last()],
            _ => [
                self.furthest(stream, |span| Reverse(span.least)),
                self.furthest(stream, |span| span.greatest),
            ],
        };
        let chunks = ends.into_iter().flatten().map(|id| self.ring[id].extent.times.hull());
        chunks.fold(stream.piece_times(), Span::join)
    }

    /// The chunk whose times go furthest, found by always opening the stretch that promises most.
    fn furthest<T: Ord>(&self, stream: &Stream, how_far: impl Fn(Span) -> T) -> Option<SlotId> {
        let promise = |lane: usize, end: SlotId| {
            let hull = match lane {
                0 => self.ring[end].extent.times.hull(),
                _ => self.summary(lane, end).hull(),
            };
            (how_far(hull), Reverse(lane), end)
        };
        let longest =
            successors(stream.chunks.last(), |&id| self.links.previous_on(id.height(), id));
        let mut unopened: BinaryHeap<_> = longest.map(|id| promise(id.height(), id)).collect();
        loop {
            match unopened.pop()? {
                (_, Reverse(0), id) => return Some(id),
                (_, Reverse(lane), end) => {
                    unopened.extend(self.parts(lane, end).map(|part| promise(lane - 1, part)))
                }
            }
        }
    }
}
