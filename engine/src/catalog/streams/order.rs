//! Links each stream's chunks in element order, and indexes them by time.
//!
//! Times need not rise with element numbers, because clocks jump and headers can be corrupt. So the skip
//! list of a stream's chunks doubles as an interval index. A chunk on a higher level ends a *stretch*: the
//! chunks since the previous one on that level. Each stretch has a summary of its times, and a search skips
//! the stretches that cannot match.

use std::{cmp::Reverse, collections::BinaryHeap, iter::successors};

use crate::{
    catalog::{
        Ring, SlotId,
        list::{LEVELS, Links, List, grow_level},
    },
    layout::Extent,
    time::{Span, Window},
};

/// A time further than this from the rest of its stretch is an outlier.
const NEAR_NANOS: u64 = 3_600_000_000_000;

/// Whether the times of two consecutive chunks or pieces are out of order.
pub(super) fn is_inversion(early: Span, late: Span) -> bool {
    early.least > late.least || early.greatest > late.greatest
}

/// Covers every time in a stretch, and may still cover the times of chunks that have left it. Outliers are
/// collected in `early` and `late`, so that no number of them widens `usual`.
#[derive(Clone, Copy)]
pub(super) struct Summary {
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
        let (usual, outlier) =
            if width(span) > width(self.usual) { (span, self.usual) } else { (self.usual, span) };
        match outlier.least < usual.least {
            true => Self { early: self.early.join(outlier), usual, ..self },
            false => Self { late: self.late.join(outlier), usual, ..self },
        }
    }

    fn join(self, other: Self) -> Self {
        let (early, late) = (self.early.join(other.early), self.late.join(other.late));
        Self { early, late, ..self }.with(other.usual)
    }

    pub fn hull(&self) -> Span {
        self.early.join(self.usual).join(self.late)
    }

    pub fn has_any(&self, is_wanted: impl Fn(Span) -> bool) -> bool {
        [self.usual, self.early, self.late].into_iter().any(|s| !s.is_empty() && is_wanted(s))
    }
}

/// The head of one stream's list of data chunks.
#[derive(Default)]
pub(super) struct ChunkList {
    list: List,
    /// How many pairs of consecutive chunks are out of order in time. While this is zero, the first and
    /// last chunks have the stream's extreme times.
    inversions: u32,
}

impl ChunkList {
    pub fn len(&self) -> u32 {
        self.list.len()
    }

    pub fn first(&self) -> Option<SlotId> {
        self.list.first()
    }

    pub fn last(&self) -> Option<SlotId> {
        self.list.last()
    }
}

/// The links and time summaries of every stream's [`ChunkList`], in tables indexed by slot.
#[derive(Default)]
pub(super) struct ChunkOrder {
    links: Links,
    /// A table for each level above 0. On level 0 a stretch is one chunk, whose extent is its summary.
    summaries: [Vec<Summary>; LEVELS - 1],
}

impl ChunkOrder {
    pub fn grow(&mut self, slots: usize) {
        self.links.grow(slots);
        for (table, level) in self.summaries.iter_mut().zip(1..) {
            grow_level(table, level, slots, Summary::EMPTY);
        }
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// Inserts a chunk after `previous`, or at the front.
    pub fn insert(
        &mut self,
        ring: &Ring,
        chunks: &mut ChunkList,
        previous: Option<SlotId>,
        id: SlotId,
    ) {
        self.links.insert(&mut chunks.list, previous, id);
        chunks.inversions += self.inversions_added_by(ring, id);
        self.summarise_around(ring, Some(id), self.links.next(id));
    }

    /// Appends chunks to the end of a list.
    pub fn append(
        &mut self,
        ring: &Ring,
        chunks: &mut ChunkList,
        batch: impl Iterator<Item = SlotId> + Clone,
    ) {
        let mut last = chunks.last().map(|id| ring[id].extent.times.hull());
        for id in batch.clone() {
            let times = ring[id].extent.times.hull();
            self.links.push(&mut chunks.list, id);
            let before = last.replace(times);
            chunks.inversions += u32::from(before.is_some_and(|early| is_inversion(early, times)));
        }
        batch.for_each(|id| self.summarise_around(ring, Some(id), None));
    }

    pub fn remove(&mut self, ring: &Ring, chunks: &mut ChunkList, id: SlotId) {
        chunks.inversions -= self.inversions_added_by(ring, id);
        let next = self.links.next(id);
        self.links.remove(&mut chunks.list, id);
        // Any stretches that the chunk ended have merged into the following ones.
        self.summarise_around(ring, None, next.filter(|_| id.height() > 0));
    }

    /// How many more inversions a list has with this linked chunk than it would have without it.
    fn inversions_added_by(&self, ring: &Ring, id: SlotId) -> u32 {
        let hull = |id: SlotId| ring[id].extent.times.hull();
        let inverted = |early: Option<SlotId>, late: Option<SlotId>| {
            early.zip(late).is_some_and(|(early, late)| is_inversion(hull(early), hull(late)))
        };
        let (previous, next) = (self.links.previous(id), self.links.next(id));
        u32::from(inverted(previous, Some(id))) + u32::from(inverted(Some(id), next))
            - u32::from(inverted(previous, next))
    }

    /// The summary of the stretch that ends at `end` on `level`.
    pub fn summary(&self, ring: &Ring, level: usize, end: SlotId) -> Summary {
        match level {
            0 => Summary::of(&ring[end].extent),
            _ => self.summaries[level - 1][end.place(level)],
        }
    }

    /// The ends of the stretches on the level below that make up the stretch ending at `end`, last first.
    fn parts(&self, level: usize, end: SlotId) -> impl Iterator<Item = SlotId> + '_ {
        let before = self.links.previous_on(level, end);
        successors(Some(end), move |&id| self.links.previous_on(level - 1, id))
            .take_while(move |&id| Some(id) != before)
    }

    fn summarise(&mut self, ring: &Ring, level: usize, end: SlotId) {
        let parts = self.parts(level, end).map(|part| self.summary(ring, level - 1, part));
        self.summaries[level - 1][end.place(level)] = parts.fold(Summary::EMPTY, Summary::join);
    }

    /// Recomputes the summaries of the stretches that end at `new`, and of those that contain `next`.
    fn summarise_around(&mut self, ring: &Ring, new: Option<SlotId>, mut next: Option<SlotId>) {
        let height = new.map_or(0, SlotId::height);
        for level in 1..if next.is_some() { LEVELS } else { height + 1 } {
            next = successors(next, |&id| self.links.next_on(level - 1, id))
                .find(|id| id.height() >= level);
            for end in new.filter(|_| level <= height).into_iter().chain(next) {
                self.summarise(ring, level, end);
            }
        }
    }

    /// The last chunk, at or before `from`, that may have elements in the window.
    pub fn last_matching(
        &self,
        ring: &Ring,
        mut from: Option<SlotId>,
        window: Window,
    ) -> Option<SlotId> {
        loop {
            let id = from?;
            let misses = |&level: &usize| {
                !self.summary(ring, level, id).has_any(|span| window.overlaps(span))
            };
            from = match id.upper_levels().find(misses) {
                Some(level) => self.links.previous_on(level, id),
                None if ring[id].extent.matches(window) => return from,
                None => self.links.previous(id),
            };
        }
    }

    /// The chunks that have a list's least and greatest times.
    pub fn extremes(&self, ring: &Ring, chunks: &ChunkList) -> [Option<SlotId>; 2] {
        match chunks.inversions {
            0 => [chunks.first(), chunks.last()],
            _ => [
                self.furthest(ring, chunks, |span| Reverse(span.least)),
                self.furthest(ring, chunks, |span| span.greatest),
            ],
        }
    }

    /// The chunk whose times maximise `how_far`, found by a best-first search over the stretches.
    fn furthest<T: Ord>(
        &self,
        ring: &Ring,
        chunks: &ChunkList,
        how_far: impl Fn(Span) -> T,
    ) -> Option<SlotId> {
        let bound = |level: usize, end: SlotId| {
            let hull = match level {
                0 => ring[end].extent.times.hull(),
                _ => self.summary(ring, level, end).hull(),
            };
            (how_far(hull), Reverse(level), end)
        };
        let longest = successors(chunks.last(), |&id| self.links.previous_on(id.height(), id));
        let mut unopened: BinaryHeap<_> = longest.map(|id| bound(id.height(), id)).collect();
        loop {
            match unopened.pop()? {
                (_, Reverse(0), id) => return Some(id),
                (_, Reverse(level), end) => {
                    unopened.extend(self.parts(level, end).map(|part| bound(level - 1, part)))
                }
            }
        }
    }
}

#[cfg(any(test, feature = "simulation"))]
impl ChunkOrder {
    /// Panics if a list's links, summaries or count of inversions are wrong.
    pub fn check_invariants(&self, ring: &Ring, chunks: &ChunkList) {
        self.links.check_invariants(&chunks.list);
        let (mut inversions, mut next) = (0, None);
        // Going backwards, this is the end of the current stretch on each level.
        let mut ends = [None; LEVELS];
        for id in self.links.backward(chunks.last()) {
            let extent = &ring[id].extent;
            ends[..=id.height()].fill(Some(id));
            for (level, end) in ends.iter().enumerate().skip(1) {
                let Some(summary) = end.map(|end| self.summary(ring, level, end)) else { break };
                let is_covered = |span: Span| summary.has_any(|own| own.join(span) == own);
                assert!(extent.reach().all(is_covered), "a summary lacks the times of {id:?}");
            }
            let times = extent.times.hull();
            inversions +=
                u32::from(next.replace(times).is_some_and(|late| is_inversion(times, late)));
        }
        assert_eq!(chunks.inversions, inversions, "a stream miscounts its inversions in time");
    }
}
