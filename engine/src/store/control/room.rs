//! Shares out the state's room among streams and holds, so that a checkpoint always fits.
//!
//! Measuring the state visits every stream and hold. So claims are deducted from the last measurement, and
//! the state is measured again only when that says that little is left.
//!
//! Invariant: the room that is believed to be free is no more than the state has.

use crate::{
    catalog::{Catalog, Snapshot},
    error::{Result, bail},
    layout::State,
    name::Name,
};

/// Streams that appends make leave one part in this many of the state for holds.
const KEPT_SHARE: usize = 8;
/// One search may take one part in this many of what is left. The rest is for other holds, and for the
/// tombstones of what expires between its runs.
const SEARCH_SHARE: usize = 16;

pub(in crate::store) struct StateRoom {
    /// The room for one copy of the state.
    state_bytes: usize,
    /// What the state could grow by when it was last measured, less what has been claimed since.
    free_bytes: usize,
}

impl StateRoom {
    pub fn new(state_bytes: usize) -> Self {
        Self { state_bytes, free_bytes: 0 }
    }

    /// Claims room for the record of a stream or a hold, and `more_bytes`.
    pub fn claim(&mut self, catalog: &Catalog, more_bytes: usize) -> Result<()> {
        let bytes = State::RECORD_BYTES_MAX + more_bytes;
        self.take(catalog, bytes, bytes)
    }

    /// Claims room for an unencrypted stream that an append makes.
    pub fn claim_for_append(&mut self, catalog: &Catalog, name: &Name) -> Result<()> {
        let least = State::RECORD_BYTES_MAX + self.state_bytes / KEPT_SHARE;
        self.take(catalog, State::STREAM_BYTES + name.as_str().len(), least)
    }

    /// Claims what a search may add to its hold, up to `bytes_max`, and returns how much that is.
    pub(super) fn claim_for_search(&mut self, catalog: &Catalog, bytes_max: usize) -> usize {
        self.measure_if_below(catalog, State::RECORD_BYTES_MAX + SEARCH_SHARE * bytes_max);
        let share = self.free_bytes.saturating_sub(State::RECORD_BYTES_MAX) / SEARCH_SHARE;
        self.free_bytes -= bytes_max.min(share);
        bytes_max.min(share)
    }

    /// Takes `bytes`, if at least `least` are free.
    fn take(&mut self, catalog: &Catalog, bytes: usize, least: usize) -> Result<()> {
        // A caller's estimate may be short, so near the end the state is measured for every claim.
        self.measure_if_below(catalog, least.max(bytes + self.state_bytes / KEPT_SHARE));
        if self.free_bytes < least {
            let (streams, holds) =
                (catalog.streams().visible().count(), catalog.holds().iter().len());
            bail!(
                Refused,
                "the pool's {streams} streams and {holds} holds fill its record of them; remove some"
            );
        }
        self.free_bytes -= bytes;
        Ok(())
    }

    /// Holds that are still in their first search are not in the state yet, but their room is promised.
    fn measure_if_below(&mut self, catalog: &Catalog, enough: usize) {
        if self.free_bytes < enough {
            let unwritten = catalog.holds().iter().filter(|hold| hold.is_provisional());
            let searches = unwritten.filter_map(|hold| hold.record.search.as_ref());
            let promised = searches.map(|search| {
                State::RECORD_BYTES_MAX + search.query.len() + size_of_val(&*search.kept.0)
            });
            let used = Snapshot::bytes_min(catalog) + promised.sum::<usize>();
            self.free_bytes = self.state_bytes.saturating_sub(used);
        }
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self) {
        assert!(self.free_bytes <= self.state_bytes, "more of the state is free than there is");
    }
}
