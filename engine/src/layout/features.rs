//! The on-disk features that a whole pool is marked for, in the envelope of every superblock.
//!
//! A release refuses a pool if either superblock of any device has a flag that it does not know, and it
//! does so before it writes anything. To add a feature, give it a flag here and add that to `KNOWN`. Then call
//! `Pool::mark` before anything that needs the feature is written. `docs/disk-format.md` lists the flags.

/// A set of feature flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features(pub(super) u32);

impl Features {
    pub const NONE: Self = Self(0);
    /// Changes nothing on the disk. Tests mark pools with it, and no release knows it.
    #[cfg(any(test, feature = "simulation"))]
    pub const TRIAL: Self = Self(1 << 31);

    /// The features that this version understands.
    #[cfg(not(any(test, feature = "simulation")))]
    pub(super) const KNOWN: Self = Self::NONE;
    #[cfg(any(test, feature = "simulation"))]
    pub(super) const KNOWN: Self = Self::NONE.with(Self::TRIAL);

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn contains(self, other: Self) -> bool {
        self.with(other) == self
    }
}
