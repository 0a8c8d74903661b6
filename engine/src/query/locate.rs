//! Looks a window of time up in the catalog: the chunks that have it, and the parts that have gone.

use std::{collections::BTreeSet, ops::Range};

use super::{Gap, GapKind};
use crate::{
    catalog::{Catalog, Hold, Piece, SlotId},
    layout::{ChunkSeq, Extent, Fate, StreamId, StreamRecord, Tombstone},
    time::{Span, Spans, Timestamp, Window},
};

/// One look-up returns at most this many chunks, and passes over at most `CHUNKS_SEEN_MAX`.
const PLACES_MAX: usize = 64;
const CHUNKS_SEEN_MAX: usize = 4096;

/// A selection with its names and relative times worked out.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    pub stream: StreamId,
    pub window: Window,
    /// With no bounds a selection means "what is there", and expiry leaves no gap in it. That ends
    /// at this element, where the hold that it is read through began.
    pub expiry_counts_from: u64,
    /// Through a hold by query: the times that its search missed, which is all the expiry that counts
    /// before that element.
    pub missed: Spans<4>,
    /// Whether that hold keeps all of its window from that element on. A run that it let go of then stays no
    /// gap, though the run grows past that element as what came after the window expires.
    keeps_unsearched: bool,
}

/// Where a chunk was when it was looked up.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub slot: SlotId,
    pub seq: ChunkSeq,
    pub extent: Extent,
}

impl Place {
    pub fn of(catalog: &Catalog, slot: SlotId) -> Self {
        Self { slot, seq: catalog.ring()[slot].seq, extent: catalog.ring()[slot].extent }
    }
}

/// All that the catalog says of the elements from a reader's position up to `reached`.
pub(crate) struct Located {
    /// It has chunks or pieces, and never both.
    pub places: Vec<Place>,
    pub pieces: Vec<Piece>,
    pub tombstones: Vec<Tombstone>,
    pub reached: u64,
    /// Where the next look-up can start.
    pub hint: Option<SlotId>,
}

/// A stream's tombstones by time, for a caller with many windows. Each hold that the ring has passed leaves
/// a run, so to try every run for every hold would take the square of their number.
pub(crate) struct TombstonesByTime<'a> {
    runs: &'a [Tombstone],
    /// By least time: a span, the place of its run, and the greatest time of the spans so far.
    spans: Vec<(Span, usize, Timestamp)>,
}

impl<'a> TombstonesByTime<'a> {
    pub fn new(runs: &'a [Tombstone]) -> Self {
        let of_run = |(at, run): (usize, &'a Tombstone)| {
            run.times.iter().map(move |span| (span, at, span.greatest))
        };
        let mut spans: Vec<_> = runs.iter().enumerate().flat_map(of_run).collect();
        spans.sort_by_key(|(span, ..)| span.least);
        for at in 1..spans.len() {
            spans[at].2 = spans[at].2.max(spans[at - 1].2);
        }
        Self { runs, spans }
    }

    /// The runs that reach into the window, in their own order.
    pub fn within(&self, window: Window) -> impl Iterator<Item = &'a Tombstone> + use<'a> {
        let first = self.spans.partition_point(|&(.., so_far)| so_far < window.from);
        let near = self.spans[first..].iter().take_while(|(span, ..)| span.least < window.to);
        let places: BTreeSet<_> =
            near.filter(|(span, ..)| window.overlaps(*span)).map(|&(_, at, _)| at).collect();
        let runs = self.runs;
        places.into_iter().map(move |at| &runs[at])
    }
}

impl Scope {
    pub fn new(stream: StreamId, window: Window) -> Self {
        Self {
            stream,
            window,
            expiry_counts_from: if window == Window::ALL { u64::MAX } else { 0 },
            missed: Spans::EMPTY,
            keeps_unsearched: false,
        }
    }

    /// The part of a hold that is in `window`.
    pub fn of_hold(hold: &Hold, window: Window) -> Self {
        let (is_provisional, hold) = (hold.is_provisional(), &hold.record);
        let scope = Self::new(hold.stream, window.intersect(hold.window));
        match &hold.search {
            Some(search) => Self {
                expiry_counts_from: search.searched,
                missed: search.missed,
                keeps_unsearched: !is_provisional && hold.cut_at == u64::MAX,
                ..scope
            },
            None => Self {
                expiry_counts_from: scope.expiry_counts_from.min(hold.first_element),
                ..scope
            },
        }
    }

    /// What is already known to be missing from the selection.
    pub fn gaps(&self, record: &StreamRecord) -> Vec<Gap> {
        let is_near = |run: &&Tombstone| run.times.iter().any(|span| self.window.overlaps(span));
        self.gaps_among(record, record.tombstones.iter().filter(is_near))
    }

    /// The same, given `runs` that include every one of the record's that reaches into the window.
    pub fn gaps_among<'a>(
        &self,
        record: &StreamRecord,
        runs: impl IntoIterator<Item = &'a Tombstone>,
    ) -> Vec<Gap> {
        let is_ignored = |run: &Tombstone| {
            run.fate == Fate::Expired && run.elements.end <= self.expiry_counts_from
        };
        let was_let_go = |run: &Tombstone| {
            self.keeps_unsearched
                && run.fate == Fate::Expired
                && run.elements.start < self.expiry_counts_from
        };
        let tombstones =
            runs.into_iter().filter(|run| !is_ignored(run) && !was_let_go(run)).filter_map(|run| {
                let count = run.elements.end - run.elements.start;
                Gap::within(self.window, run.fate.into(), run.times.iter(), count)
            });
        let dropped = record.dropped.iter().filter_map(|dropped| {
            let around = dropped.before_element.saturating_sub(1)..dropped.before_element + 1;
            let has_expired = record.tombstones_among(around).iter().any(is_ignored);
            // Nobody knows that a crash took anything, so it is no gap in "what is there".
            let is_doubtful = dropped.count == 0 && self.expiry_counts_from == u64::MAX;
            let kind = if dropped.count == 0 { GapKind::Lost } else { GapKind::Dropped };
            Gap::within(self.window, kind, [dropped.span], dropped.count)
                .filter(|_| !has_expired && !is_doubtful)
        });
        let missed = self
            .missed
            .iter()
            .filter_map(|span| Gap::within(self.window, GapKind::Expired, [span], 0));
        missed.chain(tombstones).chain(dropped).collect()
    }

    /// The elements from the first chunk or piece that matches to the last, and the payload of those that do.
    pub fn survey(&self, catalog: &Catalog) -> (Option<Range<u64>>, u64) {
        let Some(stream) = catalog.streams().get(self.stream) else { return (None, 0) };
        let pieces = stream.pieces().extents_in(self.window);
        let pieces = pieces.map(|extent| (extent.element_range(), extent.payload_bytes.into()));
        let runs = catalog.contents(self.stream).matching_runs(self.window).chain(pieces);
        runs.fold((None, 0), |(all, all_bytes), (elements, bytes)| {
            let Range { start, end } = all.unwrap_or(elements.clone());
            (Some(start.min(elements.start)..end.max(elements.end)), all_bytes + bytes)
        })
    }

    /// Looks up the start of `elements`, all of which have had a slot or been in the journal.
    pub fn locate(&self, catalog: &Catalog, elements: Range<u64>, hint: Option<SlotId>) -> Located {
        let (places, pieces, tombstones) = Default::default();
        let mut located = Located { places, pieces, tombstones, reached: elements.end, hint };
        let stream = catalog.streams().get(self.stream).filter(|_| !elements.is_empty());
        let mut pieces = stream
            .into_iter()
            .flat_map(|stream| stream.pieces().iter_from(elements.start))
            .peekable();
        let first_piece = pieces.peek().map_or(u64::MAX, |piece| piece.run.first_element);
        let first_chunk = catalog.contents(self.stream).chunks_from(elements.start, hint).next();
        let first_chunk =
            first_chunk.map_or(u64::MAX, |slot| catalog.ring()[slot].extent.first_element);
        if first_piece < first_chunk {
            located.reached = elements.end.min(first_chunk);
            self.find_pieces(pieces, &mut located);
        } else {
            located.reached = elements.end.min(first_piece);
            self.find_chunks(catalog, elements.start..located.reached, &mut located);
        }
        let passed = elements.start..located.reached;
        let runs = stream.map(|stream| stream.record.tombstones_among(passed.clone()));
        located.tombstones.extend(runs.unwrap_or_default().iter().map(|run| Tombstone {
            elements: run.elements.start.max(passed.start)..run.elements.end.min(passed.end),
            ..run.clone()
        }));
        located
    }

    fn find_pieces<'a>(&self, pieces: impl Iterator<Item = &'a Piece>, located: &mut Located) {
        let end = located.reached;
        for (seen, piece) in pieces.take_while(|piece| piece.run.first_element < end).enumerate() {
            if located.pieces.len() == PLACES_MAX || seen == CHUNKS_SEEN_MAX {
                located.reached = piece.run.first_element;
                break;
            }
            located.pieces.extend(
                Some(piece).filter(|piece| piece.run.extent(self.stream).matches(self.window)),
            );
        }
    }

    fn find_chunks(&self, catalog: &Catalog, elements: Range<u64>, located: &mut Located) {
        let is_wanted = |span| self.window.overlaps(span);
        let chunks = catalog.contents(self.stream).skim(elements.start, located.hint, is_wanted);
        for (seen, slot) in chunks.enumerate() {
            let (seq, extent) = (catalog.ring()[slot].seq, catalog.ring()[slot].extent);
            if extent.first_element >= elements.end || elements.is_empty() {
                break;
            }
            if located.places.len() == PLACES_MAX || seen == CHUNKS_SEEN_MAX {
                located.reached = extent.first_element;
                break;
            }
            located.hint = Some(slot);
            if extent.matches(self.window) {
                located.places.push(Place { slot, seq, extent });
            }
        }
    }
}
