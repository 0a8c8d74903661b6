//! Checks the invariants that the holds' module lists.

use super::Holds;
use crate::catalog::{Ring, Streams};

impl Holds {
    /// Panics if an invariant is broken. This visits every slot, and allocates nothing.
    pub(in crate::catalog) fn check_invariants(&self, ring: &Ring, streams: &Streams) {
        self.register.check_invariants();
        for id in ring.all_slots() {
            let (extent, pins) = (&ring[id].extent, ring[id].holds as usize);
            if extent.is_empty() || extent.row().is_some() {
                assert_eq!(pins, 0, "{id:?} has no data chunk, but is pinned");
            } else if extent.stream.is_index() {
                assert!(pins <= 1, "{id:?} is a chunk of a hidden stream, but has {pins} pins");
            } else {
                let covering = self.of(extent.stream).filter(|hold| hold.covers(extent)).count();
                assert_eq!(
                    pins, covering,
                    "{id:?} does not have a pin for each hold that covers it"
                );
            }
        }
        for hold in self.iter() {
            let (record, name) = (&hold.record, &hold.record.name);
            assert!(streams.get(record.stream).is_some(), "hold {name} has no stream");
            let is_by_query = record.search.is_some();
            assert!(
                is_by_query || !hold.is_provisional(),
                "hold {name} is provisional, but has no query"
            );
            let matching = streams.contents(ring, record.stream).matching(record.window);
            let covered = matching.map(|id| &ring[id].extent).filter(|extent| hold.covers(extent));
            let bytes: u64 = covered.map(|extent| u64::from(extent.payload_bytes)).sum();
            assert_eq!(hold.bytes, bytes, "hold {name} miscounts the bytes of its chunks");
        }
    }
}
