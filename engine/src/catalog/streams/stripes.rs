//! Works out from their extents which chunks belong in a stripe together.
//!
//! A parity chunk's extent covers the elements of its data chunks, and nothing else records which chunks those are.
//! Before the parity is stored, data chunks are peers if they are consecutive in both element number and
//! stripe position.

use super::Streams;
use crate::{
    catalog::{DeviceSet, Ring, SlotId},
    layout::{Extent, WIDTH_MAX},
};

/// A read-only view that finds a chunk's stripe peers.
#[derive(Clone, Copy)]
pub(crate) struct Stripes<'a> {
    ring: &'a Ring,
    streams: &'a Streams,
}

impl<'a> Stripes<'a> {
    pub(in crate::catalog) fn new(ring: &'a Ring, streams: &'a Streams) -> Self {
        Self { ring, streams }
    }

    /// The data chunks that have any of a parity chunk's elements.
    pub fn data_of(self, parity: &Extent) -> impl Iterator<Item = SlotId> + use<'a> {
        let (contents, end) =
            (self.streams.contents(self.ring, parity.stream), parity.end_element());
        let chunks = contents.chunks_from(parity.first_element, None);
        chunks.take_while(move |&id| self.ring[id].extent.first_element < end)
    }

    /// Whether a parity chunk is still of use: some of its data is stored, and none has expired.
    pub fn wants_parity(self, parity: &Extent) -> bool {
        let stream = self.streams.get(parity.stream);
        stream.is_some_and(|stream| !stream.record.has_expired_any(parity.element_range()))
            && self.data_of(parity).next().is_some()
    }

    /// The devices that already have a chunk of the stripe which `extent` will join.
    pub fn peer_devices(self, extent: &Extent) -> DeviceSet {
        let is_peer = |&id: &SlotId| extent.row().is_none() || self.belongs_with(id, extent);
        let peers = self.neighbours(extent).flat_map(|id| self.ring.stripe(id)).filter(is_peer);
        let mut devices = DeviceSet::default();
        peers.for_each(|id| devices.insert(self.ring.slot(id).device));
        devices
    }

    /// The stored data chunks through which a chunk joins its stripe. For parity, that is all of its data.
    /// For data, it is the chunks just before and after it in the stripe.
    fn neighbours(self, extent: &Extent) -> impl Iterator<Item = SlotId> + use<'a> {
        let follows = |early: &Extent, late: &Extent| {
            (early.end_element(), early.position + 1) == (late.first_element, late.position)
        };
        let (mut before, mut after, mut data) = (None, None, None);
        if extent.row().is_some() {
            data = Some(self.data_of(extent));
        } else {
            let contents = self.streams.contents(self.ring, extent.stream);
            if extent.position > 0 {
                before = contents.last_before(extent.first_element);
            }
            after = contents.chunks_from(extent.end_element(), None).next();
        }
        let before = before.filter(|&id| follows(&self.ring[id].extent, extent));
        let after = after.filter(|&id| follows(extent, &self.ring[id].extent));
        before.into_iter().chain(after).chain(data.into_iter().flatten())
    }

    /// Whether a chunk belongs in a parity chunk's stripe, as its data or as another row of its parity.
    fn belongs_with(self, id: SlotId, parity: &Extent) -> bool {
        let other = &self.ring[id].extent;
        match other.row() {
            Some(_) => {
                other.element_range() == parity.element_range() && other.row() != parity.row()
            }
            None => {
                other.first_element >= parity.first_element
                    && other.end_element() <= parity.end_element()
            }
        }
    }
}

/// Joins a chunk that has just been stored to its stripe. New parity defines the stripe: older parity that
/// does not match it is freed, and data outside its range leaves the stripe.
pub(in crate::catalog) fn join_stripe(ring: &mut Ring, streams: &Streams, id: SlotId) {
    let (extent, mut neighbours) = (ring[id].extent, [id; 2 * WIDTH_MAX]);
    let found = Stripes::new(ring, streams).neighbours(&extent);
    neighbours.iter_mut().zip(found).for_each(|(place, neighbour)| *place = neighbour);
    for neighbour in neighbours.into_iter().filter(|&neighbour| neighbour != id) {
        let misfit = |ring: &Ring| {
            let mut peers = ring.stripe(neighbour).skip(1).filter(|_| extent.row().is_some());
            peers.find(|&peer| {
                peer != id && !Stripes::new(ring, streams).belongs_with(peer, &extent)
            })
        };
        while let Some(misfit) = misfit(ring) {
            match ring[misfit].extent.row() {
                Some(_) => ring.clear(misfit),
                None => ring.leave_stripe(misfit),
            }
        }
        ring.merge_stripes(id, neighbour);
    }
}
