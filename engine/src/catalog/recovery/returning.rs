//! Takes the chunks of a device that was missing at start-up into the catalog of a running pool.
//!
//! Start-up has put an absent chunk or a tombstone in the place of each of the device's data chunks. Here each
//! takes its place back, by the rules that start-up would have applied, and then the parity follows.

use crate::{
    catalog::{Catalog, SlotId},
    layout::{ChunkSeq, Entry, Extent, Fate, Slot, SlotIndex, Superblock, Tombstone},
    ranges::Ranges,
};

/// Adds the device's slots, all free. `seqs` has the last chunk that was written to each.
pub(crate) fn add_returning(catalog: &mut Catalog, superblock: &Superblock, seqs: &[ChunkSeq]) {
    let (ring, device) = (&mut *catalog.ring, superblock.device);
    ring.add_device(device, &superblock.map);
    for (index, &seq) in (0..).map(SlotIndex).zip(seqs) {
        ring.load(ring.id(Slot { device, index }), Entry { seq, ..Entry::EMPTY });
    }
    ring.build_lists(device, superblock.first_slot());
    catalog.streams.grow(&catalog.ring);
}

/// Whether a chunk was written just before a crash, so that its stream has been set to go on from before it,
/// and the stream has had nothing since. A start-up with the device would give the stream the chunk back.
pub(crate) fn needs_restart(catalog: &Catalog, seq: ChunkSeq, extent: &Extent) -> bool {
    let stream = catalog.streams.get(extent.stream).filter(|_| !extent.stream.is_index());
    stream.is_some_and(|stream| {
        let is_idle_since = |element| stream.end_element() <= element;
        stream.record.restarts.last().is_some_and(|restart| {
            seq < restart.run
                && extent.end_element() > restart.element
                && is_idle_since(restart.element)
        })
    })
}

/// Puts a chunk back in its slot, and returns true, unless the pool has no more use for it. Data must come in
/// element order, and before parity.
pub(crate) fn take_back(catalog: &mut Catalog, id: SlotId, seq: ChunkSeq, extent: Extent) -> bool {
    let is_live = catalog.streams.get(extent.stream).is_some_and(|stream| {
        !stream.record.has_expired_any(extent.element_range())
            && !stream.record.has_renumbered(seq, extent.end_element())
            && extent.end_element() <= stream.end_element()
    });
    is_live
        && !catalog.ring[id].is_retired
        && match extent.row() {
            None => take_back_data(catalog, id, seq, extent),
            Some(_) => take_back_parity(catalog, id, seq, extent),
        }
}

fn take_back_data(catalog: &mut Catalog, id: SlotId, seq: ChunkSeq, extent: Extent) -> bool {
    let next = catalog.contents(extent.stream).chunks_from(extent.first_element, None).next();
    let rival = next.filter(|&next| catalog.ring[next].extent.first_element < extent.end_element());
    if let Some(rival) = rival {
        let other = catalog.ring[rival].extent;
        let is_at_an_end = match other.first_element == extent.first_element {
            true => extent.end_element() <= other.end_element(),
            false => {
                other.first_element < extent.first_element
                    && extent.end_element() == other.end_element()
            }
        };
        let stands_in = is_at_an_end && catalog.ring.is_absent(rival);
        if stands_in {
            catalog.put_in_place_of(rival, id, seq, extent);
        }
        return stands_in;
    }
    if catalog.streams[extent.stream].pieces().has_any_among(&extent.element_range()) {
        return false;
    }
    unlose(catalog, &extent);
    catalog.store(id, seq, extent);
    true
}

/// Whether all of these elements, which the run `run` or an earlier one wrote, are named as lost.
pub(crate) fn is_lost(catalog: &Catalog, run: ChunkSeq, extent: &Extent) -> bool {
    let stream = catalog.streams.get(extent.stream).filter(|_| !extent.stream.is_index());
    stream.is_some_and(|stream| {
        let runs = stream.record.tombstones_among(extent.element_range()).iter();
        let lost = runs.filter(|run| run.fate == Fate::Lost).map(|run| run.elements.clone());
        !extent.is_empty()
            && lost.collect::<Ranges>().covers(&extent.element_range())
            && !stream.record.has_renumbered(run, extent.end_element())
    })
}

/// Takes the elements of a chunk or piece out of the tombstones that name them as lost.
pub(crate) fn unlose(catalog: &mut Catalog, extent: &Extent) {
    let record =
        catalog.streams.record_mut(extent.stream).expect("the caller has found the stream");
    let (start, end) = (extent.first_element, extent.end_element());
    let first = record.tombstones.partition_point(|run| run.elements.end <= start);
    let runs = record.tombstones_among(start..end).to_vec();
    let rests = runs.iter().flat_map(|run| {
        debug_assert_eq!(run.fate, Fate::Lost);
        let parts = [run.elements.start..start, end..run.elements.end].into_iter();
        parts.filter(|part| !part.is_empty()).map(|elements| Tombstone { elements, ..run.clone() })
    });
    record.tombstones.splice(first..first + runs.len(), rests);
}

/// Parity is taken back only if its stripe has not been given other parity meanwhile.
fn take_back_parity(catalog: &mut Catalog, id: SlotId, seq: ChunkSeq, extent: Extent) -> bool {
    let (ring, data) = (&*catalog.ring, || catalog.stripes().data_of(&extent));
    let is_inside = |chunk: SlotId| {
        let chunk = &ring[chunk].extent;
        extent.first_element <= chunk.first_element && chunk.end_element() <= extent.end_element()
    };
    let is_rival = |peer: SlotId| {
        let other = &ring[peer].extent;
        other.row().is_some()
            && (other.row() == extent.row() || other.element_range() != extent.element_range())
    };
    let fits = (1..=extent.width.into()).contains(&data().count())
        && data().all(is_inside)
        && !data().flat_map(|chunk| ring.stripe(chunk)).any(is_rival);
    if fits {
        catalog.store(id, seq, extent);
    }
    fits
}
