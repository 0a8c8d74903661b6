//! Notices when a part of the catalog may have changed, so that a simulation checks it only then.

use std::ops::{Deref, DerefMut};

/// A part of the catalog. Outside tests and simulations, this is the bare part and costs nothing.
pub(super) struct Watched<T> {
    part: T,
    #[cfg(any(test, feature = "simulation"))]
    is_unchecked: std::cell::Cell<bool>,
}

impl<T> Watched<T> {
    pub fn new(part: T) -> Self {
        Self {
            part,
            #[cfg(any(test, feature = "simulation"))]
            is_unchecked: true.into(),
        }
    }

    /// Whether the part has been borrowed mutably since the last call.
    #[cfg(any(test, feature = "simulation"))]
    pub fn take_unchecked(&self) -> bool {
        self.is_unchecked.take()
    }
}

impl<T> Deref for Watched<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.part
    }
}

impl<T> DerefMut for Watched<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        #[cfg(any(test, feature = "simulation"))]
        self.is_unchecked.set(true);
        &mut self.part
    }
}
