//! Checks the invariants that the streams' module lists.

use std::ops::Range;

use super::{Stream, Streams};
use crate::{catalog::Ring, layout::Extent};

impl Streams {
    /// Panics if an invariant is broken. This visits every chunk and piece, and allocates nothing.
    pub(in crate::catalog) fn check_invariants(&self, ring: &Ring) {
        let mut linked = 0;
        for (&id, stream) in self.by_id.iter() {
            assert_eq!(id, stream.record.id, "a stream is filed under the wrong id");
            self.order.check_invariants(ring, &stream.chunks);
            stream.pieces.check_invariants();
            stream.retention.check_invariants(ring, self.contents(ring, id).chunks());
            self.check_extents(ring, stream);
            linked += stream.chunk_count() as usize;
        }
        let is_data = |extent: &Extent| !extent.is_empty() && extent.row().is_none();
        let stored = ring.all_slots().filter(|&id| is_data(&ring[id].extent)).count();
        assert_eq!(linked, stored, "a data chunk is in no stream's list");

        assert_eq!(self.by_name.len(), self.visible().count(), "a name has no stream");
        for Stream { record, .. } in self.visible() {
            assert_eq!(self.by_name.get(&record.name), Some(&record.id), "a name is wrong");
        }
        self.check_shared(ring);
    }

    fn check_extents(&self, ring: &Ring, stream: &Stream) {
        let (record, id) = (&stream.record, stream.record.id);
        let chunks = || self.contents(ring, id).chunks().map(|slot| ring[slot].extent);
        let elements = |extent: Extent| extent.element_range();
        assert!(are_in_order(chunks().map(elements)), "chunks of {id:?} overlap or are unsorted");
        let pieces = stream.pieces.iter().map(|piece| piece.run.element_range());
        assert!(are_in_order(pieces), "pieces of {id:?} overlap or are unsorted");
        let tombstones = record.tombstones.iter().map(|run| run.elements.clone());
        assert!(are_in_order(tombstones), "tombstones of {id:?} overlap or are unsorted");
        for chunk in chunks() {
            assert!(chunk.stream == id && chunk.row().is_none(), "{id:?} lists {chunk:?}");
            let tombstones = record.tombstones_among(chunk.element_range());
            assert!(tombstones.is_empty(), "{chunk:?} is stored, but has {tombstones:?}");
        }

        let mut totals = (0, 0);
        for extent in chunks().chain(stream.pieces.extents()) {
            totals.0 += u64::from(extent.elements);
            totals.1 += u64::from(extent.payload_bytes);
            assert!(
                extent.end_element() <= stream.end_element,
                "{extent:?} is past its stream's end"
            );
        }
        assert_eq!((stream.elements(), stream.bytes()), totals, "the totals of {id:?} are wrong");
    }
}

/// Whether each range starts at or after the end of the one before it.
fn are_in_order(ranges: impl Iterator<Item = Range<u64>>) -> bool {
    ranges.flat_map(|range| [range.start, range.end]).is_sorted()
}
