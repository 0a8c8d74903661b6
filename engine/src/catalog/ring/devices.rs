//! Small tables that have an entry for every possible device.

use super::SlotId;
use crate::layout::{DeviceId, Superblock};

/// The pseudo-device whose slots stand in for absent chunks.
pub(super) const ABSENT: DeviceId = DeviceId(Superblock::MEMBERS_MAX as u16);
/// The number of device ids, [`ABSENT`] included.
pub(super) const DEVICES: usize = Superblock::MEMBERS_MAX + 1;

/// A set of devices that needs no allocation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DeviceSet([u64; DEVICES.div_ceil(64)]);

impl DeviceSet {
    pub fn insert(&mut self, device: DeviceId) {
        self.0[device.index() / 64] |= 1 << (device.index() % 64);
    }

    pub fn contains(&self, device: DeviceId) -> bool {
        self.0[device.index() / 64] & 1 << (device.index() % 64) != 0
    }
}

/// For each device, the chunk that was last returned to its aging list.
///
/// The search for the next chunk's place starts there, so releasing many chunks in order of age takes one
/// pass over the list. The default has no memory and remembers nothing, which suits a single release.
#[derive(Default)]
pub(in crate::catalog) struct Hints(Vec<Option<SlotId>>);

impl Hints {
    pub fn for_every_device() -> Self {
        let mut hints = Self::default();
        hints.enable();
        hints
    }

    /// Allocates the table, if that has not been done.
    pub fn enable(&mut self) {
        self.0.resize(DEVICES, None);
    }

    /// Remembers `id` for `device`, and returns the previous hint.
    pub(super) fn replace(&mut self, device: DeviceId, id: SlotId) -> Option<SlotId> {
        self.0.get_mut(device.index())?.replace(id)
    }
}
