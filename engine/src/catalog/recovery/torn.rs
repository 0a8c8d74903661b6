//! Takes out the chunks that a crash left half written, and decides whether each was lost or had expired.

use std::cmp::Reverse;

use crate::{
    catalog::{Catalog, Guard, Lease, Ring, SlotId, Streams},
    layout::ChunkSeq,
};

/// A power cut is assumed never to leave this many consecutive writes without any trace.
const UNTRACED_MAX: usize = 8;

/// Marks `torn` chunks as damaged, and removes those that parity cannot reconstruct. Returns how many of the
/// removed chunks had data that was still wanted.
pub(crate) fn discard_torn(catalog: &mut Catalog, mut torn: Vec<SlotId>) -> usize {
    torn.iter().for_each(|&id| catalog.ring.set_damaged(id));
    let (ring, durable_before) = (&catalog.ring, catalog.totals.durable_before);
    torn.retain(|&id| !ring.is_recoverable(id, |peer| ring.is_sound(peer)));
    let peers = torn.iter().flat_map(|&id| ring.stripe(id));
    let absent: Vec<_> = peers.filter(|&id| ring.is_absent(id)).collect();
    torn.extend(absent);
    let has_expired = |&id: &SlotId| {
        let mut damaged = ring.stripe(id).filter(|&peer| ring[peer].is_damaged);
        damaged.any(|peer| was_being_overwritten(ring, &catalog.streams, durable_before, peer))
    };
    let expired: Vec<_> = torn.iter().copied().filter(has_expired).collect();
    // Work back from each stream's end, so that a torn tail is not mistaken for a hole.
    torn.sort_by_key(|&id| Reverse(ring[id].extent.first_element));
    torn.into_iter().filter(|id| discard(catalog, *id, expired.contains(id))).count()
}

/// Removes one torn chunk, unless it was already removed with its stripe. Returns whether its data was wanted.
fn discard(catalog: &mut Catalog, id: SlotId, has_expired: bool) -> bool {
    let extent = catalog.ring[id].extent;
    if extent.is_empty() {
        return false;
    } else if extent.row().is_some() {
        catalog.remove(id);
        return false;
    } else if has_expired {
        catalog.vacate(id);
        return false;
    }
    let was_acknowledged =
        extent.first_element < catalog.streams[extent.stream].record.acknowledged;
    if was_acknowledged || catalog.streams.next(id).is_some() {
        catalog.lose(id);
    } else {
        // The stream simply ends earlier.
        catalog.remove(id);
    }
    true
}

/// Whether a chunk may have been torn by the write of its successor in the slot. That needs the chunk to have
/// been whole once, and the ring to have reached it.
fn was_being_overwritten(
    ring: &Ring,
    streams: &Streams,
    durable_before: ChunkSeq,
    id: SlotId,
) -> bool {
    let record = &ring[id];
    let (stream, end) = (record.extent.stream, record.extent.end_element());
    // Age alone is no proof: a chunk torn by an earlier crash, on a device that was then missing, can be older
    // than chunks that have since become durable.
    let was_whole = record.seq < durable_before
        && (end <= streams[stream].record.acknowledged
            || streams.contents(ring, stream).chunks_from(end, None).next().is_some());
    let mut untouched = 0;
    let earlier = ring.victims(ring.slot(id).device).take_while(|&other| other != id);
    let is_reached = earlier.map(|other| &ring[other]).all(|other| {
        untouched = if other.is_damaged { 0 } else { untouched + 1 };
        untouched < UNTRACED_MAX && (other.seq > ChunkSeq(0) || other.lease != Lease::None)
    });
    was_whole && record.guard == Guard::None && is_reached
}
