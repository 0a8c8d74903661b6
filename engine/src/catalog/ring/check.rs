//! Checks the invariants that the ring's module lists.

use super::{DeviceRing, Guard, Lease, Ring, SlotId, SlotRecord};
use crate::layout::DeviceId;

impl Ring {
    /// Panics if an invariant is broken. This visits every slot, and allocates nothing.
    pub(in crate::catalog) fn check_invariants(&self) {
        let mut held = 0;
        for &device in &self.added {
            self.check_lists(device);
            self.check_counts(device);
            held += self.held_slots_on(device);
        }
        assert_eq!(self.held, held, "the ring's count of held slots is wrong");
        self.all_slots().for_each(|id| self.check_slot(id));
        let linked: usize = self.all_slots().map(|id| self.check_stripe_from(id)).sum();
        assert_eq!(linked, self.records.len(), "a stripe's links do not form a circle");
    }

    fn count_on(&self, device: DeviceId, is_counted: impl Fn(&SlotRecord) -> bool) -> usize {
        self.slots(device).filter(|&id| is_counted(&self[id])).count()
    }

    fn check_lists(&self, device: DeviceId) {
        let DeviceRing { slots, free, aging, .. } = &self.devices[device.index()];
        self.links.check_invariants(free);
        self.links.check_invariants(aging);
        let mut idle = 0;
        for id in self.links.forward(free.first()) {
            let is_empty = self[id].extent.is_empty() && !self[id].is_retired;
            assert!(is_empty && slots.contains(id), "{id:?} does not belong in a free list");
            idle += usize::from(!self[id].writing);
        }
        let expected = self.count_on(device, |record| record.is_free() && !record.is_retired);
        assert_eq!(idle, expected, "the free list of device {device} lacks a free slot");

        let mut previous = None;
        for id in self.links.forward(aging.first()) {
            let belongs = self[id].is_aging() && slots.contains(id);
            assert!(belongs, "{id:?} does not belong in an aging list");
            let seq = Some(self[id].seq);
            assert!(previous <= seq, "{id:?} is older than the chunk before it in the aging list");
            previous = seq;
        }
        let expected = self.count_on(device, SlotRecord::is_aging);
        assert_eq!(
            aging.len() as usize,
            expected,
            "the aging list of device {device} lacks a chunk"
        );
    }

    fn check_counts(&self, device: DeviceId) {
        let DeviceRing { held, retired, leased, .. } = &self.devices[device.index()];
        let expected = self.count_on(device, |record| record.guard == Guard::Held);
        assert_eq!(*held as usize, expected, "device {device} miscounts its held slots");
        let expected = self.count_on(device, |record| record.is_retired);
        assert_eq!(*retired as usize, expected, "device {device} miscounts its retired slots");
        let listed = leased.iter().filter(|&&id| self[id].lease != Lease::None).count();
        let expected = self.count_on(device, |record| record.lease != Lease::None);
        assert_eq!(listed, expected, "device {device} does not list each of its leases once");
    }

    fn check_slot(&self, id: SlotId) {
        let record = &self[id];
        if record.extent.is_empty() {
            let is_bare = record.next_in_stripe == id && record.guard == Guard::None;
            assert!(is_bare, "{id:?} is empty, but is kept or in a stripe");
        } else {
            assert!(!record.is_retired, "{id:?} is retired, but has a chunk");
        }
        let may_be_written = !matches!(record.lease, Lease::None | Lease::Revoked);
        assert!(record.guard == Guard::None || !may_be_written, "{id:?} is kept, but is leased");
    }

    /// Checks the stripe whose lowest slot is `first`, and returns its length. Returns zero for any other slot.
    fn check_stripe_from(&self, first: SlotId) -> usize {
        let stripe = || self.stripe(first).take(self.records.len() + 1);
        if stripe().any(|id| id < first) {
            return 0;
        }
        let guard = match stripe().any(|id| self[id].holds > 0) {
            true => Guard::Held,
            false if stripe().any(|id| self[id].is_retained) => Guard::Retained,
            false => Guard::None,
        };
        let check = |&id: &SlotId| {
            assert_eq!(self[id].guard, guard, "the guard of {id:?} is not that of its stripe");
            let [own, other] = [id, first].map(|id| self[id].extent.stream);
            assert_eq!(own, other, "{id:?} is in a stripe of another stream");
        };
        stripe().inspect(check).count()
    }
}
