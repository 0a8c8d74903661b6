//! A stream's runs that have gone, and how many of the first are still as the state's base has them.
//!
//! Each hold that the ring has passed leaves a run, and expiry changes only the last few. An amendment
//! with all of them would grow with the holds.

use std::ops::{Deref, DerefMut, Range};

use super::Tombstone;

/// In order, and disjoint. There is no way to change one without its being noted.
#[derive(Debug, Default, Eq)]
pub(crate) struct Tombstones {
    runs: Vec<Tombstone>,
    unchanged: usize,
}

impl Tombstones {
    fn change_from(&mut self, at: usize) -> &mut Vec<Tombstone> {
        self.unchanged = self.unchanged.min(at);
        &mut self.runs
    }

    pub fn reserve(&mut self, more: usize) {
        self.runs.reserve(more);
    }

    pub fn insert(&mut self, at: usize, run: Tombstone) {
        self.change_from(at).insert(at, run);
    }

    pub fn remove(&mut self, at: usize) -> Tombstone {
        self.change_from(at).remove(at)
    }

    pub fn get_mut(&mut self, places: Range<usize>) -> Option<&mut [Tombstone]> {
        self.change_from(places.start).get_mut(places)
    }

    /// A base has just been made, with all of them or with none.
    pub fn note_base(&mut self, has_them: bool) {
        self.unchanged = if has_them { self.runs.len() } else { 0 };
    }

    pub(super) fn unchanged(&self) -> usize {
        self.unchanged
    }
}

impl From<Vec<Tombstone>> for Tombstones {
    fn from(runs: Vec<Tombstone>) -> Self {
        Self { runs, unchanged: 0 }
    }
}

/// A copy may outlive the base.
impl Clone for Tombstones {
    fn clone(&self) -> Self {
        self.runs.clone().into()
    }
}

impl PartialEq for Tombstones {
    fn eq(&self, other: &Self) -> bool {
        self.runs == other.runs
    }
}

impl Deref for Tombstones {
    type Target = Vec<Tombstone>;

    fn deref(&self) -> &Self::Target {
        &self.runs
    }
}

/// Any other change may be to any run.
impl DerefMut for Tombstones {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.change_from(0)
    }
}
