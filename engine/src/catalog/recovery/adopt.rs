//! Takes a chunk that a scavenge has found on a device into the catalog of a running pool.

use crate::{
    catalog::{Catalog, Guard},
    layout::{ChunkHeader, Extent, Tombstone},
};

/// What [`adopt`] did with a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Adoption {
    /// The catalog already had the chunk.
    Known,
    /// The catalog lacked the chunk, and now has it.
    Adopted,
    /// The chunk is of no use: for example, it has expired or its stream has been removed.
    Stale,
}

/// Adds the chunk that a header describes, if it is newer than the slot's record and still of use.
pub(crate) fn adopt(catalog: &mut Catalog, header: &ChunkHeader) -> Adoption {
    let (ring, extent) = (&catalog.ring, header.extent);
    let id = ring.id(header.slot);
    let record = ring[id];
    if header.seq <= record.seq {
        let is_known = header.seq == record.seq && !record.extent.is_empty();
        return if is_known { Adoption::Known } else { Adoption::Stale };
    }
    let next = catalog.contents(extent.stream).chunks_from(extent.first_element, None).next();
    let overlaps = next.is_some_and(|next| ring[next].extent.first_element < extent.end_element());
    let is_busy = ring.stripe(id).any(|peer| ring[peer].writing) || record.is_retired;
    let fits = |catalog: &Catalog| match extent.row() {
        Some(_) => {
            catalog.stripes().wants_parity(&extent)
                && catalog.stripes().data_of(&extent).count() == extent.width.into()
        }
        None => !overlaps && catalog.streams.get(extent.stream).is_some(),
    };
    if is_busy || !fits(catalog) {
        return Adoption::Stale;
    }
    // The chunk that the catalog had in this slot has been overwritten.
    if record.guard == Guard::None {
        catalog.vacate(id)
    } else {
        catalog.lose(id)
    }
    if !fits(catalog) {
        return Adoption::Stale;
    }
    if let Some(record) = catalog.streams.record_mut(extent.stream) {
        record.tombstones.retain(|tombstone| !intersect(tombstone, &extent));
        record.reprieve(header.seq, extent.end_element());
    }
    catalog.store(id, header.seq, extent);
    Adoption::Adopted
}

fn intersect(Tombstone { elements, .. }: &Tombstone, extent: &Extent) -> bool {
    elements.start < extent.end_element() && extent.first_element < elements.end
}
