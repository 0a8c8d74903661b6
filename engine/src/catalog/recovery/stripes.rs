//! Matches the parity chunks that start-up finds with their data, and makes absent chunks for missing data.

use std::{cmp::Reverse, ops::Range};

use super::claims::{Claim, reject};
use crate::{
    catalog::{Ring, SlotId},
    layout::Extent,
};

/// One stripe, as start-up finds it.
pub(super) struct Found {
    /// One chunk for each row of parity that is present.
    parity: Vec<SlotId>,
    /// The positions of the stripe's data chunks among all the data claims.
    data: Range<usize>,
    /// The extents of the absent chunks that stand in for its missing data.
    absent: Vec<Extent>,
}

/// Groups `parity` into stripes over `data`, which is sorted, and rejects the parity that fits no stripe.
///
/// A stripe that has no data and too little parity to reconstruct any is kept only if `awaits_device` is true
/// of its parity.
pub(super) fn find(
    ring: &mut Ring,
    mut parity: Vec<Claim>,
    data: &[Claim],
    awaits_device: impl Fn(&Ring, SlotId) -> bool,
) -> Vec<Found> {
    let shape = |claim: &Claim| (claim.stream, claim.first_element, claim.elements, claim.width);
    parity.sort_by_key(shape);
    let groups = parity.chunk_by(|a, b| shape(a) == shape(b));
    let mut found: Vec<Found> = Vec::new();
    let newest = |stripe: &Found| stripe.parity.iter().map(|&id| ring[id].seq).max();
    for stripe in groups.filter_map(|rows| fit(ring, rows, data, &awaits_device)) {
        // A crash while a stripe's parity was being replaced leaves both versions. The newer one counts.
        let own = &ring[stripe.parity[0]].extent;
        let overlaps = |last: &Found| {
            let last = &ring[last.parity[0]].extent;
            last.stream == own.stream && last.end_element() > own.first_element
        };
        while found.pop_if(|last| overlaps(last) && newest(last) < newest(&stripe)).is_some() {}
        if !found.last().is_some_and(overlaps) {
            found.push(stripe);
        }
    }
    let mut is_kept = vec![false; ring.all_slots().len()];
    found.iter().flat_map(|stripe| &stripe.parity).for_each(|id| is_kept[id.index()] = true);
    for claim in parity.iter().filter(|claim| !is_kept[claim.slot.index()]) {
        reject(ring, claim.slot);
    }
    found
}

/// The stripe of these `rows` of parity, which all cover the same elements, unless the data contradicts them.
fn fit(
    ring: &Ring,
    rows: &[Claim],
    all: &[Claim],
    awaits_device: impl Fn(&Ring, SlotId) -> bool,
) -> Option<Found> {
    let mut parity: Vec<_> = rows.iter().map(|claim| claim.slot).collect();
    parity.sort_by_key(|&id| (ring[id].extent.row(), Reverse(ring[id].seq)));
    parity.dedup_by_key(|id| ring[*id].extent.row());
    let whole = rows[0];
    let start = all.partition_point(|claim| {
        (claim.stream, claim.end_element()) <= (whole.stream, whole.first_element)
    });
    let is_inside = |c: &&Claim| c.stream == whole.stream && c.first_element < whole.end_element();
    let positions = start..start + all[start..].iter().take_while(is_inside).count();
    let data = &all[positions.clone()];
    let missing = usize::from(whole.width).checked_sub(data.len())?;
    let starts = data.iter().map(|claim| claim.first_element).chain([whole.end_element()]);
    let ends = [whole.first_element].into_iter().chain(data.iter().map(Claim::end_element));
    let holes: Vec<_> = ends.zip(starts).filter(|(from, to)| from != to).collect();
    if holes.iter().any(|(from, to)| from > to)
        || holes.len() > missing
        || (missing > 0 && holes.is_empty())
    {
        return None;
    }
    let is_worthwhile =
        missing <= parity.len() || (data.is_empty() && awaits_device(ring, parity[0]));
    let absent = match is_worthwhile && !holes.is_empty() {
        true => absent_extents(ring, ring[parity[0]].extent, data, holes),
        false => Vec::new(),
    };
    (!data.is_empty() || !absent.is_empty()).then_some(Found { parity, data: positions, absent })
}

/// An extent for each hole in a stripe's data. The missing payload is shared out by number of elements.
fn absent_extents(
    ring: &Ring,
    parity: Extent,
    data: &[Claim],
    holes: Vec<(u64, u64)>,
) -> Vec<Extent> {
    let present = || data.iter().map(|claim| &ring[claim.slot].extent);
    // In a parity chunk, `directory_bytes` is the total payload of the stripe's data.
    let mut bytes =
        parity.directory_bytes.saturating_sub(present().map(|data| data.payload_bytes).sum());
    let mut elements: u64 = holes.iter().map(|(from, to)| to - from).sum();
    let absent = |(from, to): (u64, u64)| {
        let payload_bytes = (u64::from(bytes) * (to - from) / elements) as u32;
        (bytes, elements) = (bytes - payload_bytes, elements - (to - from));
        let before = present().find(|before| before.end_element() == from);
        Extent {
            first_element: from,
            first_byte: before.map_or(parity.first_byte, Extent::end_byte),
            elements: (to - from) as u32,
            payload_bytes,
            position: 0,
            width: 0,
            directory_bytes: 0,
            ..parity
        }
    };
    holes.into_iter().map(absent).collect()
}

/// Links the stripes in the ring, and adds their absent chunks to the ring and to the sorted claims `data`.
pub(super) fn form(ring: &mut Ring, stripes: Vec<Found>, data: &mut Vec<Claim>) {
    let absent = stripes.iter().flat_map(|stripe| {
        stripe.absent.iter().map(|&extent| (ring[stripe.parity[0]].seq, extent))
    });
    let absent: Vec<_> = absent.collect();
    let mut slots = ring.add_absent_chunks(&absent);
    for stripe in stripes {
        let added = data.len();
        data.extend(
            stripe.absent.iter().zip(&mut slots).map(|(extent, id)| Claim::new(id, extent)),
        );
        let own = data[stripe.data].iter().chain(&data[added..]).map(|claim| claim.slot);
        ring.form_stripe(stripe.parity[0], stripe.parity[1..].iter().copied().chain(own));
    }
    if !absent.is_empty() {
        data.sort_by_key(Claim::order);
    }
}
