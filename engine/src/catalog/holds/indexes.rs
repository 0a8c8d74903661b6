//! Pins each chunk of a stream's index while any of the data that it covers is held.

use std::ops::Range;

use super::Holds;
use crate::{
    catalog::{Ring, SlotId, Stream, Streams, ring::Hints},
    layout::{ChunkSeq, Extent, Fate, StreamId},
};

impl Holds {
    /// Updates the index's pins for a newly stored chunk: an index chunk that may cover held data, or a data
    /// chunk that may be held.
    pub(in crate::catalog) fn keep_index_with(
        &self,
        ring: &mut Ring,
        streams: &Streams,
        id: SlotId,
    ) {
        let extent = &ring[id].extent;
        if extent.stream.is_index() {
            self.keep_index_chunk(ring, streams, id, None);
        } else if ring[id].holds > 0 {
            let (stream, elements) = (extent.stream, extent.element_range());
            self.keep_index(ring, streams, stream, elements);
        }
    }

    /// Pins or unpins each index chunk that covers any of these elements of a data stream.
    pub(in crate::catalog) fn keep_index(
        &self,
        ring: &mut Ring,
        streams: &Streams,
        stream: StreamId,
        elements: Range<u64>,
    ) {
        for index in stream.indexes() {
            // The index that capture writes is in the data's order. The consolidated index is not.
            let is_ordered = index == stream.index();
            let may_cover = |extent: &Extent| !is_ordered || extent.coverage().start < elements.end;
            let (mut next, mut hint) =
                (streams.contents(ring, index).last_early(None, may_cover), None);
            while let Some(id) = next {
                let coverage = ring[id].extent.coverage();
                if is_ordered && coverage.end <= elements.start {
                    break;
                } else if coverage.start < elements.end && elements.start < coverage.end {
                    hint = streams.contents(ring, stream).chunks_from(coverage.start, hint).next();
                    self.keep_index_chunk(ring, streams, id, hint);
                }
                next = streams.previous(id);
            }
        }
    }

    /// Pins or unpins one index chunk. It stays unpinned if holds have no room, since held data can be
    /// searched without it. `hint` is a data chunk near the start of what it covers.
    fn keep_index_chunk(
        &self,
        ring: &mut Ring,
        streams: &Streams,
        id: SlotId,
        hint: Option<SlotId>,
    ) {
        let (extent, is_pinned) = (ring[id].extent, ring[id].holds > 0);
        let coverage = extent.coverage();
        let is_needed = streams
            .contents(ring, extent.stream.data())
            .chunks_from(coverage.start, hint)
            .take_while(|&data| ring[data].extent.first_element < coverage.end)
            .any(|data| ring[data].holds > 0);
        if is_needed && !is_pinned && self.budget.has_room(ring, 0) {
            ring.pin(id);
        } else if is_pinned && !is_needed {
            ring.unpin(id, &mut Hints::default());
        }
    }
}

/// The chunks of a stream's index that would take fewer slots if they were rewritten without the entries of
/// expired data. `expired_through` is the youngest chunk that the ring has expired.
pub(in crate::catalog) fn to_consolidate(
    ring: &Ring,
    streams: &Streams,
    stream: &Stream,
    expired_through: ChunkSeq,
) -> Vec<SlotId> {
    let is_mostly_expired = |&id: &SlotId| {
        let coverage = ring[id].extent.coverage();
        let expired =
            stream.record.count_tombstoned(coverage.clone(), |fate| fate == Fate::Expired);
        ring[id].holds > 0 && 2 * expired > coverage.end - coverage.start
    };
    let [consolidated, captured] = stream.record.id.indexes();
    let passed = streams.contents(ring, captured).chunks();
    let passed = passed.take_while(|&id| ring[id].seq <= expired_through);
    let stale: Vec<_> = passed.filter(is_mostly_expired).collect();
    // The chunks that were consolidated before are rewritten too, so wait until there is enough to gain.
    let old = streams.get(consolidated).map_or(0, Stream::chunk_count) as usize;
    let is_worthwhile =
        old + stale.len() >= 2 && (2 * stale.len() >= old || stream.has_released_hold());
    streams.contents(ring, consolidated).chunks().chain(stale).filter(|_| is_worthwhile).collect()
}
