//! Stripes: which chunks stand in for which. A stripe is kept or expired as one.
//!
//! A parity chunk's extent covers the elements of its data chunks, and that alone says who they are.
//! Where one of those is on a device that is not there, a ghost takes its place in the stream.

use std::ops::Range;

use super::{Catalog, SlotId, rebuild::Claim};
use crate::layout::{Extent, Fate, Member, Role};

impl Catalog {
    /// The data chunks that have any of a parity chunk's elements.
    pub fn data_of(&self, parity: &Extent) -> impl Iterator<Item = SlotId> + use<'_> {
        let end = parity.end_element();
        self.chunks_from(parity.stream, parity.first_element, None)
            .take_while(move |&id| self.ring[id].extent.first_element < end)
    }

    /// The data chunks that a chunk which is about to be stored was made beside.
    fn neighbours(&self, extent: &Extent) -> impl Iterator<Item = SlotId> + use<'_> {
        let (extent, is_parity) = (*extent, extent.row().is_some());
        let before = (extent.position > 0 && !is_parity)
            .then(|| self.last_before(extent.stream, extent.first_element))
            .flatten();
        let before = before.filter(move |&id| {
            Some(self.ring[id].extent).is_some_and(|e| {
                (e.end_element(), e.position + 1) == (extent.first_element, extent.position)
            })
        });
        let after = self
            .chunks_from(extent.stream, extent.end_element(), None)
            .next()
            .filter(|_| !is_parity);
        let after = after.filter(move |&id| {
            Some(self.ring[id].extent).is_some_and(|e| {
                (e.first_element, e.position) == (extent.end_element(), extent.position + 1)
            })
        });
        before
            .into_iter()
            .chain(after)
            .chain(is_parity.then(|| self.data_of(&extent)).into_iter().flatten())
    }

    /// Sets the bit of each device that has a chunk of the stripe that `extent` will join.
    pub fn mark_mates(&self, extent: &Extent, devices: &mut [bool]) {
        devices.fill(false);
        let in_range = |id: &SlotId| extent.row().is_none() || self.is_within(*id, extent);
        for id in self.neighbours(extent).flat_map(|id| self.ring.stripe(id)).filter(in_range) {
            devices[usize::from(self.ring.slot(id).device)] = true;
        }
    }

    /// Whether a chunk belongs beside this parity chunk: as its data, or as another of its rows.
    fn is_within(&self, id: SlotId, parity: &Extent) -> bool {
        let other = &self.ring[id].extent;
        match other.row() {
            Some(_) => {
                (other.first_element, other.elements) == (parity.first_element, parity.elements)
                    && other.row() != parity.row()
            }
            None => {
                other.first_element >= parity.first_element
                    && other.end_element() <= parity.end_element()
            }
        }
    }

    /// Whether a parity chunk is still of use: some of its data is stored, and none has expired.
    pub fn wants_parity(&self, parity: &Extent) -> bool {
        let gone = self
            .stream(parity.stream)
            .map(|stream| stream.record.gone_among(parity.first_element..parity.end_element()));
        gone.is_some_and(|gone| gone.iter().all(|run| run.fate != Fate::Expired))
            && self.data_of(parity).next().is_some()
    }

    /// Joins a chunk that has just been stored to its stripe. Parity takes the place of any older
    /// parity of the same data that does not go with it.
    pub(super) fn weave(&mut self, id: SlotId) {
        let (extent, mut neighbours) = (self.ring[id].extent, [id; 2 * crate::layout::WIDTH_MAX]);
        neighbours
            .iter_mut()
            .zip(self.neighbours(&extent))
            .for_each(|(place, neighbour)| *place = neighbour);
        for neighbour in neighbours.into_iter().filter(|&neighbour| neighbour != id) {
            let stranger = |catalog: &Self| {
                let mut others =
                    catalog.ring.stripe(neighbour).skip(1).filter(|_| extent.row().is_some());
                others.find(|&other| other != id && !catalog.is_within(other, &extent))
            };
            while let Some(stranger) = stranger(self) {
                match self.ring[stranger].extent.row() {
                    Some(_) => self.ring.clear(stranger),
                    None => self.ring.unweave(stranger),
                }
            }
            self.ring.weave(id, neighbour);
        }
    }

    /// Whether the stripe's data is all there or can be had, given which of its chunks are sound.
    pub fn is_recoverable(&self, id: SlotId, is_sound: impl Fn(SlotId) -> bool) -> bool {
        let width =
            self.ring.stripe(id).map(|other| self.ring[other].extent.width).max().unwrap_or(0);
        width > 0 && self.ring.stripe(id).filter(|&other| is_sound(other)).count() >= width.into()
    }

    /// Whether a slot has its chunk, as far as anyone knows.
    pub fn is_sound(&self, id: SlotId) -> bool {
        !self.ring.is_ghost(id) && !self.ring[id].is_damaged
    }
}

/// The parity chunks of one stripe as recovery finds them, and what is missing of its data.
pub(super) struct Found {
    pub parity: Vec<SlotId>,
    /// Where among all the data chunks its own are.
    pub data: Range<usize>,
    pub holes: Vec<Extent>,
}

impl Catalog {
    /// Sorts `parity` into stripes over `data`, which is in order, and empties what fits none.
    pub(super) fn find_stripes(&mut self, mut parity: Vec<Claim>, data: &[Claim]) -> Vec<Found> {
        let shape =
            |claim: &Claim| (claim.stream, claim.first_element, claim.elements, claim.width);
        parity.sort_by_key(shape);
        let groups = parity.chunk_by(|a, b| shape(a) == shape(b));
        let mut found: Vec<Found> = Vec::new();
        let newest = |stripe: &Found| stripe.parity.iter().map(|&id| self.ring[id].seq).max();
        for stripe in groups.filter_map(|group| self.fit(group, data)) {
            // A crash while a stripe was being made afresh leaves both, and the later is the one.
            let start = self.ring[stripe.parity[0]].extent;
            let overlaps = |last: &Found| {
                Some(self.ring[last.parity[0]].extent).is_some_and(|e| {
                    e.stream == start.stream && e.end_element() > start.first_element
                })
            };
            while found.pop_if(|last| overlaps(last) && newest(last) < newest(&stripe)).is_some() {}
            if !found.last().is_some_and(overlaps) {
                found.push(stripe);
            }
        }
        let mut is_kept = vec![false; self.ring.all_slots().len()];
        found.iter().flat_map(|stripe| &stripe.parity).for_each(|id| is_kept[id.index()] = true);
        for claim in parity.iter().filter(|claim| !is_kept[claim.slot.index()]) {
            self.ring.edit(claim.slot).extent = Extent::EMPTY;
        }
        found
    }

    fn fit(&self, rows: &[Claim], all: &[Claim]) -> Option<Found> {
        let mut parity: Vec<_> = rows.iter().map(|claim| claim.slot).collect();
        parity
            .sort_by_key(|&id| (self.ring[id].extent.row(), std::cmp::Reverse(self.ring[id].seq)));
        parity.dedup_by_key(|id| self.ring[*id].extent.row());
        let whole = rows[0];
        let start = all.partition_point(|claim| {
            (claim.stream, claim.end_element()) <= (whole.stream, whole.first_element)
        });
        let is_inside =
            |c: &&Claim| c.stream == whole.stream && c.first_element < whole.end_element();
        let places = start..start + all[start..].iter().take_while(is_inside).count();
        let data = &all[places.clone()];
        let lost = usize::from(whole.width).checked_sub(data.len())?;
        let starts = data.iter().map(|claim| claim.first_element).chain([whole.end_element()]);
        let ends = [whole.first_element].into_iter().chain(data.iter().map(Claim::end_element));
        let holes: Vec<_> = ends.zip(starts).filter(|(from, to)| from != to).collect();
        if holes.iter().any(|(from, to)| from > to)
            || holes.len() > lost
            || (lost > 0 && holes.is_empty())
        {
            return None;
        }
        let is_worthwhile = lost <= parity.len() || (data.is_empty() && self.is_orphan(parity[0]));
        let holes = match is_worthwhile && !holes.is_empty() {
            true => self.ghosts(self.ring[parity[0]].extent, data, holes),
            false => Vec::new(),
        };
        (!data.is_empty() || !holes.is_empty()).then_some(Found { parity, data: places, holes })
    }

    /// Parity that is too little now may be enough when a device comes back, and to be kept for that it
    /// needs some data or a ghost.
    fn is_orphan(&self, parity: SlotId) -> bool {
        let is_current = self.ring[parity].seq > self.totals.expired_through
            || self.holds.covers(&self.ring[parity].extent);
        is_current && self.lacks_device()
    }

    /// Whether a member was missing when the pool was opened.
    pub(super) fn lacks_device(&self) -> bool {
        let is_away = |(device, member): (usize, &Member)| {
            member.role != Role::Removed && self.ring.slots(device).len() == 0
        };
        self.members.iter().enumerate().any(is_away)
    }

    /// What stands in for the elements that are missing between the `data` of a stripe.
    fn ghosts(&self, whole: Extent, data: &[Claim], holes: Vec<(u64, u64)>) -> Vec<Extent> {
        let extent = |claim: &Claim| &self.ring[claim.slot].extent;
        let mut bytes = whole
            .directory_bytes
            .saturating_sub(data.iter().map(|claim| extent(claim).payload_bytes).sum());
        let mut elements: u64 = holes.iter().map(|(from, to)| to - from).sum();
        let ghost = |(from, to): (u64, u64)| {
            let payload_bytes = (u64::from(bytes) * (to - from) / elements) as u32;
            (bytes, elements) = (bytes - payload_bytes, elements - (to - from));
            let before = data.iter().map(extent).find(|before| before.end_element() == from);
            Extent {
                first_element: from,
                first_byte: before.map_or(whole.first_byte, Extent::end_byte),
                elements: (to - from) as u32,
                payload_bytes,
                position: 0,
                width: 0,
                directory_bytes: 0,
                ..whole
            }
        };
        holes.into_iter().map(ghost).collect()
    }
}
