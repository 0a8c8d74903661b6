//! Decides which of the chunks found in slots are still valid, and empties the other slots.

use std::ops::Range;

use forebay_sys::large_table;

use crate::{
    catalog::{Ring, SlotId, Stream, Streams},
    layout::{Extent, StreamId},
};

/// The elements that a slot claims to have. This copies a few fields of the slot's extent so that millions
/// of claims can be sorted and searched without a cache miss on each slot's record.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub stream: StreamId,
    pub first_element: u64,
    pub elements: u32,
    pub width: u8,
    pub slot: SlotId,
}

impl Claim {
    pub fn new(slot: SlotId, extent: &Extent) -> Self {
        let Extent { stream, first_element, elements, width, .. } = *extent;
        Self { stream, first_element, elements, width, slot }
    }

    pub fn end_element(&self) -> u64 {
        self.first_element + u64::from(self.elements)
    }

    fn element_range(&self) -> Range<u64> {
        self.first_element..self.end_element()
    }

    /// The sort key: stream, element and slot, packed in one number so that comparing needs no branch.
    pub fn order(&self) -> u128 {
        u128::from(self.stream.0) << 96
            | u128::from(self.first_element) << 32
            | u128::from(self.slot.0)
    }
}

/// The claims of the data chunks and of the parity chunks, each sorted by [`Claim::order`].
pub(super) fn collect(ring: &Ring) -> (Vec<Claim>, Vec<Claim>) {
    let (mut data, mut parity) = (large_table(ring.all_slots().len()), Vec::new());
    for id in ring.all_slots().filter(|&id| !ring[id].extent.is_empty()) {
        let extent = &ring[id].extent;
        let claims = if extent.row().is_some() { &mut parity } else { &mut data };
        claims.push(Claim::new(id, extent));
    }
    data.sort_unstable_by_key(Claim::order);
    parity.sort_unstable_by_key(Claim::order);
    (data, parity)
}

/// Empties a slot whose claim has been rejected.
pub(super) fn reject(ring: &mut Ring, id: SlotId) {
    ring.correct(id, ring[id].seq, Extent::EMPTY);
}

/// Rejects the claims whose stream has been removed, or whose elements have expired or been renumbered.
pub(super) fn drop_dead(ring: &mut Ring, streams: &Streams, claims: &mut Vec<Claim>) {
    let mut stream = None;
    claims.retain(|claim| {
        stream = stream
            .filter(|last: &&Stream| last.record.id == claim.stream)
            .or_else(|| streams.get(claim.stream));
        let is_live = stream.is_some_and(|Stream { record, .. }| {
            // Testing for restarts first avoids loading the slot's record in the usual case.
            !record.has_expired_any(claim.element_range())
                && (record.restarts.is_empty()
                    || !record.has_renumbered(ring[claim.slot].seq, claim.end_element()))
        });
        if !is_live {
            reject(ring, claim.slot);
        }
        is_live
    });
}

/// Where two data chunks claim the same element, rejects the older. The numbers of elements that a crash cut
/// off are reused, so the newer chunk is the true one.
pub(super) fn drop_overlapped(ring: &mut Ring, claims: &mut Vec<Claim>) {
    let mut kept: usize = 0;
    for at in 0..claims.len() {
        let (claim, mut is_live) = (claims[at], true);
        let overlaps = |other: &&Claim| {
            other.stream == claim.stream && other.end_element() > claim.first_element
        };
        while is_live && let Some(rival) = claims[..kept].last().filter(overlaps) {
            is_live = ring[claim.slot].seq > ring[rival.slot].seq;
            reject(ring, if is_live { rival.slot } else { claim.slot });
            kept -= usize::from(is_live);
        }
        if is_live {
            claims[kept] = claim;
            kept += 1;
        }
    }
    claims.truncate(kept);
}
