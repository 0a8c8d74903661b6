//! Links the chunks of each stripe, and takes a stripe out of the aging lists while any of them is kept.

use super::{Hints, Lease, Ring, SlotId};

/// Why a stripe may not be overwritten. A hold outranks retention.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Guard {
    #[default]
    None,
    Retained,
    Held,
}

impl Ring {
    /// The chunks in the stripe of `id`, starting with `id`.
    pub fn stripe(&self, id: SlotId) -> impl Iterator<Item = SlotId> + Clone + '_ {
        std::iter::successors(Some(id), move |&peer| {
            Some(self[peer].next_in_stripe).filter(|&next| next != id)
        })
    }

    /// Whether the stripe of `id` has parity, and enough sound chunks to read or reconstruct all its data.
    pub fn is_recoverable(&self, id: SlotId, is_sound: impl Fn(SlotId) -> bool) -> bool {
        let width = self.stripe(id).map(|peer| self[peer].extent.width).max().unwrap_or(0);
        width > 0 && self.stripe(id).filter(|&peer| is_sound(peer)).count() >= width.into()
    }

    /// Makes one stripe out of the stripes of `a` and `b`.
    pub(in crate::catalog) fn merge_stripes(&mut self, a: SlotId, b: SlotId) {
        if self.stripe(a).all(|peer| peer != b) {
            self.swap_next(a, b);
            self.update_guard(a, &mut Hints::default());
        }
    }

    /// Makes a stripe in one pass, out of chunks that have no peers and that nothing keeps yet.
    pub(in crate::catalog) fn form_stripe(
        &mut self,
        first: SlotId,
        others: impl Iterator<Item = SlotId>,
    ) {
        let last = others.fold(first, |next, id| {
            self.records[id.index()].next_in_stripe = next;
            id
        });
        self.records[first.index()].next_in_stripe = last;
    }

    /// Takes a chunk out of its stripe.
    pub(in crate::catalog) fn leave_stripe(&mut self, id: SlotId) {
        if let Some(before) = self.stripe(id).skip(1).last() {
            self.swap_next(before, id);
            self.update_guard(before, &mut Hints::default());
            self.update_guard(id, &mut Hints::default());
        }
    }

    /// Frees a stripe's parity if `id`, which is about to be removed, is the stripe's only data chunk.
    /// Parity that is still being written only leaves the stripe, and is removed when the write completes.
    pub(in crate::catalog) fn drop_parity_if_last_data(&mut self, id: SlotId) {
        if self.stripe(id).skip(1).any(|peer| self[peer].extent.row().is_none()) {
            return;
        }
        while let Some(parity) = { self.stripe(id).nth(1) } {
            if self[parity].writing { self.leave_stripe(parity) } else { self.clear(parity) }
        }
    }

    /// Swaps two chunks' successors, which joins two circular lists or splits one.
    fn swap_next(&mut self, a: SlotId, b: SlotId) {
        let (after_a, after_b) = (self[a].next_in_stripe, self[b].next_in_stripe);
        self.records[a.index()].next_in_stripe = after_b;
        self.records[b.index()].next_in_stripe = after_a;
    }

    /// Adds a pin to a chunk. A stripe is held while any of its chunks has a pin.
    pub(in crate::catalog) fn pin(&mut self, id: SlotId) {
        self.add_pins(id, 1);
    }

    pub(in crate::catalog) fn add_pins(&mut self, id: SlotId, pins: u32) {
        self.records[id.index()].holds += pins;
        self.update_guard(id, &mut Hints::default());
    }

    pub(in crate::catalog) fn unpin(&mut self, id: SlotId, hints: &mut Hints) {
        self.records[id.index()].holds -= 1;
        self.update_guard(id, hints);
    }

    pub(in crate::catalog) fn set_retained(
        &mut self,
        id: SlotId,
        is_retained: bool,
        hints: &mut Hints,
    ) {
        self.records[id.index()].is_retained = is_retained;
        self.update_guard(id, hints);
    }

    /// Recomputes a stripe's guard, and takes its chunks out of the aging lists or puts them back to match.
    fn update_guard(&mut self, first: SlotId, hints: &mut Hints) {
        let guard = if self.stripe(first).any(|id| self[id].holds > 0) {
            Guard::Held
        } else if self.stripe(first).any(|id| self[id].is_retained) {
            Guard::Retained
        } else {
            Guard::None
        };
        let mut next = Some(first);
        while let Some(id) = next {
            next = Some(self[id].next_in_stripe).filter(|&next| next != first);
            let (device, record) = (self.slot(id).device, &mut self.records[id.index()]);
            let was = std::mem::replace(&mut record.guard, guard);
            for held in [&mut self.held, &mut self.devices[device.index()].held] {
                *held = *held + u32::from(guard == Guard::Held) - u32::from(was == Guard::Held);
            }
            if was == Guard::None && guard != Guard::None {
                if record.lease != Lease::None {
                    record.lease = Lease::Revoked;
                }
                self.links.remove(&mut self.devices[device.index()].aging, id);
            } else if was != Guard::None && guard == Guard::None {
                self.insert_by_age(id, hints.replace(device, id));
            }
        }
    }
}
