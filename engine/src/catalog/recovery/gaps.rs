//! Gives a tombstone, with a fate and a time range, to every element that is neither stored nor has one.
//!
//! A crash can leave such gaps, because the ring goes on overwriting chunks between checkpoints. A gap counts
//! as expired only if the ring can have reached it and no hold kept it. Otherwise it is lost.

use std::ops::Range;

use crate::{
    catalog::{Catalog, Hold, Holds, Ring, Streams},
    layout::{ChunkSeq, Extent, Fate, StreamId, StreamRecord, Tombstone},
    ranges::Ranges,
    time::{Span, Spans, Timestamp},
};

/// A chunk or a piece, next to a gap.
#[derive(Clone, Copy)]
struct Stored {
    extent: Extent,
    /// The number of the stream's last chunk up to here. A piece gets its slot late, so the age of its own
    /// shared chunk says nothing about the elements after it.
    age: ChunkSeq,
}

/// Explains the gaps of the index streams and the shared stream. They have no pieces, so this can be done
/// before the pieces are loaded.
pub(crate) fn explain_hidden_gaps(catalog: &mut Catalog, devices_missing: usize) {
    let ids = catalog.streams.iter().map(|stream| stream.record.id);
    let hidden: Vec<_> = ids.filter(|id| id.is_index()).collect();
    let Catalog { ring, streams, holds, totals, .. } = catalog;
    let evidence = Evidence {
        holds,
        expired_through: totals.expired_through,
        devices_missing,
        has_lost_pieces: false,
    };
    hidden.into_iter().for_each(|id| evidence.explain(ring, streams, id));
}

/// What is known about the pool that bears on why elements are not stored.
pub(super) struct Evidence<'a> {
    pub holds: &'a Holds,
    /// The youngest chunk that the ring has expired.
    pub expired_through: ChunkSeq,
    pub devices_missing: usize,
    /// Whether a shared chunk or part of the journal has been lost.
    pub has_lost_pieces: bool,
}

impl Evidence<'_> {
    /// Explains one stream's gaps, and sets the stream's end to match.
    pub fn explain(&self, ring: &Ring, streams: &mut Streams, id: StreamId) {
        let stream = &streams[id];
        let last = streams.contents(ring, id).last_extent().unwrap_or(Extent::EMPTY);
        let mut record = stream.record.clone();
        // A tombstone that overlaps a piece was for a loss on a device that has since come back.
        record.tombstones.retain(|run| !stream.pieces().has_any_among(&run.elements));
        // Any gap may be a loss if more devices are missing than parity covers, or if pieces have been lost
        // and this stream may have had some.
        let is_suspect = self.devices_missing > record.parity.into()
            || (self.has_lost_pieces && (stream.pieces().len() > 0 || last.is_empty()));
        let tombstoned: u64 =
            record.tombstones.iter().map(|run| run.elements.end - run.elements.start).sum();
        let end = |record: &StreamRecord| record.tombstones_end().max(last.end_element());
        // If the counts add up there is no gap, and no need to visit millions of chunks.
        if stream.elements() + tombstoned != end(&record).max(record.acknowledged) {
            let mut previous: Option<Stored> = None;
            for next in stored(ring, streams, id).map(Some).chain([None]) {
                let age = previous.map_or(ChunkSeq(0), |previous| previous.age);
                let is_passed = age < self.expired_through && !is_suspect;
                let sides = [previous, next].map(|side| side.map(|side| side.extent));
                self.explain_between(&mut record, sides, is_passed);
                previous = next;
            }
        }
        let end_element = end(&record);
        if end_element == last.end_element() {
            record.end_byte = last.end_byte();
        }
        if stream.chunk_count() > 0 {
            record.reserve();
        }
        streams.get_mut(id).expect("the stream was just read").restore(record, end_element);
    }

    /// Explains the gaps between two consecutive chunks or pieces. `None` is the start or end of the stream.
    /// `is_passed` says that the ring may have overwritten what was between them.
    fn explain_between(
        &self,
        record: &mut StreamRecord,
        [previous, next]: [Option<Extent>; 2],
        is_passed: bool,
    ) {
        let start = previous.map_or(0, |previous| previous.end_element());
        let known_end = record.acknowledged.max(record.tombstones_end());
        let end = next.map_or(known_end, |next| next.first_element);
        if start >= end {
            return;
        }
        let timed = |spans: &mut dyn Iterator<Item = Span>| -> Vec<Span> {
            spans.filter(|span| span.least != Timestamp::MIN).collect()
        };
        let times = |side: Option<Extent>| side.map_or(Vec::new(), |side| timed(&mut side.reach()));
        let known = record.tombstones_among(start..end).iter();
        let mut edges: Vec<_> =
            known.map(|run| (run.elements.clone(), timed(&mut run.times.iter()))).collect();
        edges.insert(0, (start..start, times(previous)));
        edges.push((end..end, times(next)));
        for [(before, early), (after, late)] in edges.array_windows() {
            if before.end < after.start {
                let times = times_between(early, late);
                self.explain_gap(record, before.end..after.start, times, is_passed);
            }
        }
    }

    /// Adds the tombstones for one gap, whose elements are taken to have had these `times`.
    fn explain_gap(
        &self,
        record: &mut StreamRecord,
        elements: Range<u64>,
        times: Spans<8>,
        is_passed: bool,
    ) {
        let holds = || self.holds.of(record.id);
        // What expired before a hold was made already has a tombstone, and nothing in the hold's window has
        // expired since. So elements of this gap can have expired only at times outside the windows.
        let mut expired_times = times;
        for hold in holds().map(|hold| &hold.record).filter(|hold| elements.end <= hold.cut_at) {
            // A hold by query is no such evidence where it has searched, since it keeps only the matches.
            if hold.search.as_ref().is_none_or(|search| search.searched <= elements.start) {
                expired_times =
                    expired_times.iter().flat_map(|span| hold.window.outside(span)).collect();
            }
        }
        // Elements that a hold kept are lost, not expired, so that they are taken back if their device returns.
        let kept: Ranges = holds().flat_map(Hold::kept_elements).collect();
        let may_have_expired = is_passed && expired_times.iter().next().is_some();
        let expired: Ranges = kept.holes(elements.clone()).filter(|_| may_have_expired).collect();
        for elements in expired.holes(elements) {
            record.add_tombstone(Tombstone { elements, fate: Fate::Lost, times });
        }
        for elements in expired.0 {
            record.add_tombstone(Tombstone { elements, fate: Fate::Expired, times: expired_times });
        }
    }
}

/// A stream's chunks and pieces, merged in element order.
fn stored<'a>(
    ring: &'a Ring,
    streams: &'a Streams,
    id: StreamId,
) -> impl Iterator<Item = Stored> + 'a {
    let mut chunks = streams.contents(ring, id).chunks().map(|slot| &ring[slot]).peekable();
    let (mut pieces, mut age) = (streams[id].pieces().extents().peekable(), ChunkSeq(0));
    std::iter::from_fn(move || {
        let piece_at = pieces.peek().map_or(u64::MAX, |piece| piece.first_element);
        let chunk = chunks.next_if(|chunk| chunk.extent.first_element <= piece_at);
        age = chunk.map_or(age, |chunk| chunk.seq);
        Some(Stored { extent: chunk.map(|chunk| chunk.extent).or_else(|| pieces.next())?, age })
    })
}

/// Estimates the times of elements that left no record, from the times just before and after them. A side
/// with no known time leaves the estimate open on that side.
fn times_between(before: &[Span], after: &[Span]) -> Spans<8> {
    let (start, end) = (Timestamp::MIN.plus(1), Timestamp::MAX.plus(-1));
    // A neighbouring estimate that is open towards this gap says nothing about it.
    let edge = |spans: &[Span], open: Timestamp| {
        let is_closed = |span: &Span| span.least != open && span.greatest != open;
        let closed: Vec<_> = spans.iter().copied().filter(is_closed).collect();
        Some(closed).filter(|closed| !closed.is_empty())
    };
    let before = edge(before, end).unwrap_or(vec![Span::at(start)]);
    let after = edge(after, start).unwrap_or(vec![Span::at(end)]);
    // Taking the closest pair of spans leaves out any outliers.
    let pairs = before.iter().flat_map(|&early| after.iter().map(move |&late| (early, late)));
    let (early, late) =
        pairs.min_by_key(|(early, late)| early.distance(*late)).expect("neither is empty");
    // The edges are included, because frames with one timestamp can lie on both sides of an edge.
    Spans::of(Span::at(early.greatest).join(Span::at(late.least)))
}
