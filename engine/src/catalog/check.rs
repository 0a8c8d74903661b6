//! Runs the invariant checks of the catalog's parts, cheaply enough to follow every simulated step.

use super::Catalog;

/// A catalog with at most this many slots, streams, pieces and holds is checked after every change.
const SMALL_ENTRIES_MAX: usize = 1024;
/// A larger catalog is checked so seldom that a call visits this many entries on average.
const ENTRIES_PER_CALL: usize = 2;

impl Catalog {
    /// Panics if an invariant of any part is broken. Each part lists its invariants at the top of its module.
    ///
    /// Only the parts that may have changed since their last check are visited, and nothing is allocated. A
    /// check takes time in proportion to the catalog's size, so a large catalog skips calls in proportion too.
    /// A lasting fault in a large catalog is still reported, but some steps after its cause.
    pub fn check_invariants(&self) {
        if let Some(left) = self.checks_to_skip.get().checked_sub(1) {
            return self.checks_to_skip.set(left);
        }
        // Each part's invariants also depend on the parts that it borrows.
        let mut is_stale = self.ring.take_unchecked();
        if is_stale {
            self.ring.check_invariants();
        }
        is_stale |= self.streams.take_unchecked();
        if is_stale {
            self.streams.check_invariants(&self.ring);
        }
        is_stale |= self.holds.take_unchecked();
        if is_stale {
            self.holds.check_invariants(&self.ring, &self.streams);
            let streams: usize = self.streams.iter().map(|stream| 1 + stream.pieces().len()).sum();
            let entries = self.ring.all_slots().len() + streams + self.holds.iter().len();
            if entries > SMALL_ENTRIES_MAX {
                self.checks_to_skip.set(entries / ENTRIES_PER_CALL);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::catalog::testing::{RAW, assert_complains, catalog, chunk, name, write};

    #[test]
    fn a_fault_in_a_large_catalog_is_reported_later_even_if_nothing_else_changes() {
        let mut catalog = catalog();
        (0..2000).for_each(|n| _ = catalog.add_stream(name(&format!("s{n}")), RAW));
        let slot = write(&mut catalog, chunk(0));
        catalog.ring.pin(slot);
        catalog.check_invariants();
        assert_complains("a pin for each hold", || {
            (0..2000).for_each(|_| catalog.check_invariants());
        });
    }
}
