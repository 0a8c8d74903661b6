//! Expires old chunks to make room for a new one, and keeps that expiry in order across the devices.

use crate::{
    catalog::{Catalog, Guard, SlotId},
    store::devices::{Devices, Drive},
};

/// One write expires at most this many stripes besides its own victim's.
const SWEEP_MAX: usize = 4;

/// Whether a slot's chunk can go now. Its whole stripe goes with it, so none of that may be in flight.
pub(super) fn can_expire(catalog: &Catalog, slot: SlotId) -> bool {
    catalog.ring().stripe(slot).all(|peer| !catalog.ring()[peer].writing)
}

/// Empties a slot that is about to be written.
pub(super) fn vacate(catalog: &mut Catalog, devices: &Devices, victim: SlotId) {
    if !catalog.ring()[victim].extent.is_empty() {
        expire_rebuilt_before(catalog, victim);
        expire_bypassed(catalog, devices, victim);
        catalog.vacate(victim);
    }
}

/// A chunk that was rebuilt has a later number than its age, so it goes when the next of its stream does.
fn expire_rebuilt_before(catalog: &mut Catalog, victim: SlotId) {
    let (seq, is_data) =
        (catalog.ring()[victim].seq, catalog.ring()[victim].extent.row().is_none());
    while is_data
        && let Some(slot) = catalog.streams().previous(victim)
        && catalog.ring().stripe(slot).all(|peer| catalog.ring()[peer].seq > seq)
        && catalog.ring()[slot].guard == Guard::None
        && can_expire(catalog, slot)
    {
        catalog.vacate(slot);
    }
}

/// Expires what is older than `victim` and would otherwise outlive it: chunks on devices that are no longer
/// written, and stripes that happen to have no chunk on the victim's device.
fn expire_bypassed(catalog: &mut Catalog, devices: &Devices, victim: SlotId) {
    let seq = catalog.ring()[victim].seq;
    for _ in 0..SWEEP_MAX {
        let ring = catalog.ring();
        let is_stranded = |slot| !devices.drive_of(catalog, slot).is_some_and(Drive::is_online);
        let is_striped = |slot| ring.stripe(slot).nth(1).is_some();
        let is_overdue = |&slot: &SlotId| {
            ring[slot].seq < seq
                && (is_stranded(slot) || (is_striped(slot) && is_striped(victim)))
                && can_expire(catalog, slot)
        };
        let overdue = ring.oldest_on_each_device().filter(is_overdue);
        let Some(oldest) = overdue.min_by_key(|&slot| ring[slot].seq) else { return };
        catalog.vacate(oldest);
    }
}
