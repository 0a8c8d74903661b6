//! Reserved retention: a stream's newest chunks, up to a count, are kept whatever other streams write.

use super::Streams;
use crate::{
    catalog::{Ring, SlotId, list::Links, ring::Hints},
    layout::StreamId,
};

/// The retained chunks of one stream, which run from `first` to the stream's end.
#[derive(Default)]
pub(super) struct Retention {
    /// The most chunks to retain.
    limit: u32,
    /// The oldest retained chunk.
    first: Option<SlotId>,
    /// How many chunks are retained.
    count: u32,
    hints: Hints,
}

impl Retention {
    /// Returns the oldest retained chunks to the ring until the limit is met.
    fn release_excess(&mut self, ring: &mut Ring, links: &Links) {
        while let Some(first) = self.first.filter(|_| self.count > self.limit) {
            ring.set_retained(first, false, &mut self.hints);
            (self.first, self.count) = (links.next(first), self.count - 1);
        }
    }
}

impl Streams {
    /// Retains a stream's newest `limit` chunks from now on.
    pub(in crate::catalog) fn retain_chunks(&mut self, ring: &mut Ring, id: StreamId, limit: u32) {
        let Some(stream) = self.by_id.get_mut(&id) else { return };
        let (retention, links) = (&mut stream.retention, self.order.links());
        retention.limit = limit;
        retention.hints.enable();
        while retention.count < limit
            && let Some(id) =
                retention.first.map_or(stream.chunks.last(), |first| links.previous(first))
        {
            ring.set_retained(id, true, &mut retention.hints);
            (retention.first, retention.count) = (Some(id), retention.count + 1);
        }
        retention.release_excess(ring, links);
    }

    /// Sets how much payload of a stream's newest pieces is retained. Returns whether the amount changed,
    /// in which case the caller must work out again which pieces are kept.
    pub(in crate::catalog) fn retain_pieces(&mut self, id: StreamId, bytes: u64) -> bool {
        let stream = self.get_mut(id);
        stream.is_some_and(|stream| std::mem::replace(&mut stream.retained_bytes, bytes) != bytes)
    }

    /// Retains a chunk that has just been linked, if it is among its stream's newest.
    pub(in crate::catalog) fn apply_retention(&mut self, ring: &mut Ring, id: SlotId) {
        let stream = self.by_id.get_mut(&ring[id].extent.stream).expect("every chunk has a stream");
        let (retention, links) = (&mut stream.retention, self.order.links());
        let is_among_newest = links.next(id).is_none()
            || links.previous(id).is_some_and(|before| ring[before].is_retained);
        if retention.limit > 0 && is_among_newest {
            ring.set_retained(id, true, &mut retention.hints);
            (retention.first, retention.count) =
                (retention.first.or(Some(id)), retention.count + 1);
            retention.release_excess(ring, links);
        }
    }

    /// Stops retaining a chunk that is about to be unlinked, for example because it has been lost.
    pub(in crate::catalog) fn withdraw_retention(&mut self, ring: &mut Ring, id: SlotId) {
        let stream = self.by_id.get_mut(&ring[id].extent.stream);
        let Some(stream) = stream.filter(|_| ring[id].is_retained) else { return };
        let retention = &mut stream.retention;
        ring.set_retained(id, false, &mut retention.hints);
        retention.count -= 1;
        if retention.first == Some(id) {
            retention.first = self.order.links().next(id);
        }
    }
}

#[cfg(any(test, feature = "simulation"))]
impl Retention {
    /// Panics unless the retained chunks, among all of the stream's `chunks`, are those from `first` on.
    pub(super) fn check_invariants(&self, ring: &Ring, chunks: impl Iterator<Item = SlotId>) {
        let mut count = 0;
        for id in chunks {
            let is_expected = count > 0 || self.first == Some(id);
            assert_eq!(ring[id].is_retained, is_expected, "the retention of {id:?} is wrong");
            count += u32::from(is_expected);
        }
        assert_eq!((self.count, self.first.is_some()), (count, count > 0), "retention miscounts");
        assert!(count <= self.limit, "{count} chunks are retained, over a limit of {}", self.limit);
    }
}
