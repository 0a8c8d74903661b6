//! Gives every element that is neither stored nor known to have gone a fate, and a time range.

use std::ops::Range;

use super::{Catalog, Hold, Stream, history::times_between};
use crate::{
    layout::{ChunkSeq, Extent, Fate, Gone, StreamId, StreamRecord},
    ranges::Ranges,
    time::{Span, Timestamp},
};

/// A chunk or a piece, and the number of the stream's last chunk up to there. A piece gets its slot late,
/// so its own place in the ring says nothing of the elements after it.
type Stored = (Extent, ChunkSeq);

impl Catalog {
    /// In the order of their elements.
    fn stored(&self, id: StreamId) -> impl Iterator<Item = Stored> + '_ {
        let chunks = self.links.forward(self.chunks(id).first()).map(|slot| &self.ring[slot]);
        let pieces = self.streams[&id].pieces.iter().map(move |piece| piece.run.extent(id));
        let (mut chunks, mut pieces, mut age) = (chunks.peekable(), pieces.peekable(), ChunkSeq(0));
        std::iter::from_fn(move || {
            let piece_at = pieces.peek().map_or(u64::MAX, |piece| piece.first_element);
            let chunk = chunks.next_if(|chunk| chunk.extent.first_element <= piece_at);
            age = chunk.map_or(age, |chunk| chunk.seq);
            Some((chunk.map(|chunk| chunk.extent).or_else(|| pieces.next())?, age))
        })
    }

    fn has_any(&self, stream: &Stream, elements: &Range<u64>) -> bool {
        let next = self.chunks_from(stream.record.id, elements.start, None).next();
        next.is_some_and(|next| intersect(elements, &self.ring[next].extent))
            || stream.has_piece_among(elements)
    }

    fn last_stored(&self, stream: &Stream) -> Option<Extent> {
        let chunk = stream.chunks.last().map(|slot| self.ring[slot].extent);
        let piece = stream.pieces.back().map(|piece| piece.run.extent(stream.record.id));
        chunk.into_iter().chain(piece).max_by_key(|extent| extent.first_element)
    }

    /// The hidden streams have no pieces, so theirs need not wait until those are known.
    pub fn explain_hidden_gaps(&mut self, devices_missing: usize) {
        let hidden: Vec<_> = self.streams.keys().copied().filter(|id| id.is_index()).collect();
        hidden.into_iter().for_each(|id| self.explain_gaps(id, devices_missing, false));
    }

    /// With more devices missing than the stream has parity, anything unexplained may be on them, and counts
    /// as lost. So it does if the pool `has_lost_pieces`, and the stream may have had any.
    pub(super) fn explain_gaps(
        &mut self,
        id: StreamId,
        devices_missing: usize,
        has_lost_pieces: bool,
    ) {
        let stream = &self.streams[&id];
        let (mut record, last) =
            (stream.record.clone(), self.last_stored(stream).unwrap_or(Extent::EMPTY));
        // A lost run with a chunk in it was on a device that has come back.
        record.gone.retain(|run| !self.has_any(stream, &run.elements));
        let is_suspect = devices_missing > record.parity.into()
            || (has_lost_pieces && (!stream.pieces.is_empty() || last.is_empty()));
        let gone: u64 = record.gone.iter().map(|run| run.elements.end - run.elements.start).sum();
        let end = |record: &StreamRecord| {
            record.gone.last().map_or(0, |run| run.elements.end).max(last.end_element())
        };
        // Unless the sum is short, there is no need to visit millions of chunks.
        if stream.elements + gone != end(&record).max(record.acknowledged) {
            let mut previous = None;
            for next in self.stored(id).map(Some).chain([None]) {
                self.explain_between(&mut record, previous.as_ref(), next.as_ref(), is_suspect);
                previous = next;
            }
        }
        let end_element = end(&record);
        if end_element == last.end_element() {
            record.end_byte = last.end_byte();
        }
        if stream.chunks.len > 0 {
            record.reserve();
        }
        self.streams
            .entry(id)
            .and_modify(|stream| (stream.record, stream.end_element) = (record, end_element));
    }

    fn explain_between(
        &self,
        record: &mut StreamRecord,
        previous: Option<&Stored>,
        next: Option<&Stored>,
        is_suspect: bool,
    ) {
        let extent = |stored: Option<&Stored>| stored.map(|&(extent, _)| extent);
        let start = extent(previous).map_or(0, |previous| previous.end_element());
        let last_gone = record.gone.last().map_or(0, |run| run.elements.end);
        let end =
            extent(next).map_or(record.acknowledged.max(last_gone), |next| next.first_element);
        if start >= end {
            return;
        }
        let age = previous.map_or(ChunkSeq(0), |&(_, age)| age);
        let passed = age < self.totals.expired_through && !is_suspect;
        let timed = |spans: &mut dyn Iterator<Item = Span>| -> Vec<Span> {
            spans.filter(|span| span.least != Timestamp::MIN).collect()
        };
        let times = |stored| extent(stored).map_or(Vec::new(), |extent| timed(&mut extent.reach()));
        let known = record.gone_among(start..end).iter();
        let own = |run: &Gone| timed(&mut run.times.iter());
        let mut edges: Vec<_> = known.map(|run| (run.elements.clone(), own(run))).collect();
        edges.insert(0, (start..start, times(previous)));
        edges.push((end..end, times(next)));
        for [(before, early), (after, late)] in edges.array_windows() {
            if before.end < after.start {
                self.explain_run(record, before.end..after.start, [early, late], passed);
            }
        }
    }

    /// `edges` are the times on either side, and `passed` says that the ring may have come by.
    fn explain_run(
        &self,
        record: &mut StreamRecord,
        elements: Range<u64>,
        [early, late]: [&[Span]; 2],
        passed: bool,
    ) {
        let holds = || self.holds.of(record.id);
        let lost_times = times_between(early, late);
        let mut times = lost_times;
        // What expired before a hold was made is on record, and nothing in it has since.
        for hold in holds().map(|hold| &hold.record).filter(|hold| elements.end <= hold.cut_at) {
            // A hold by query lets go of most of what it has searched.
            if hold.search.as_ref().is_none_or(|search| search.searched <= elements.start) {
                times = times.iter().flat_map(|span| hold.window.outside(span)).collect();
            }
        }
        // With no time outside the holds at which it could have expired, it was lost. So was whatever they
        // kept, which must be taken back if its device returns.
        let kept: Ranges = holds().flat_map(Hold::kept).collect();
        let may_have_expired = passed && times.iter().next().is_some();
        let expired: Ranges = kept.holes(elements.clone()).filter(|_| may_have_expired).collect();
        for elements in expired.holes(elements) {
            record.add_gone(Gone { elements, fate: Fate::Lost, times: lost_times });
        }
        for elements in expired.0 {
            record.add_gone(Gone { elements, fate: Fate::Expired, times });
        }
    }
}

pub(super) fn intersect(elements: &Range<u64>, extent: &Extent) -> bool {
    elements.start < extent.end_element() && extent.first_element < elements.end
}
