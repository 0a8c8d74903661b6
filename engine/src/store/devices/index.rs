//! A drive's place among the drives that the store has, and tables with one entry for each.

use std::ops::{Index, IndexMut};

/// Drives are only ever added, so an index stays valid while the pool is open. It differs from the
/// drive's `DeviceId` when a member with a lower number is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DriveIndex(usize);

/// What one part of the store keeps for each drive.
pub(in crate::store) struct PerDrive<T>(Vec<T>);

impl<T> PerDrive<T> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds the entry of the drive that has joined last.
    pub fn push(&mut self, entry: T) -> DriveIndex {
        self.0.push(entry);
        DriveIndex(self.0.len() - 1)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn indexes(&self) -> impl Iterator<Item = DriveIndex> + Clone + use<T> {
        (0..self.0.len()).map(DriveIndex)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, T> {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> std::slice::IterMut<'_, T> {
        self.0.iter_mut()
    }
}

impl<T> Index<DriveIndex> for PerDrive<T> {
    type Output = T;

    fn index(&self, at: DriveIndex) -> &T {
        &self.0[at.0]
    }
}

impl<T> IndexMut<DriveIndex> for PerDrive<T> {
    fn index_mut(&mut self, at: DriveIndex) -> &mut T {
        &mut self.0[at.0]
    }
}
