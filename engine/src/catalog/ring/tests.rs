//! Tests of the order in which slots are reused, and of what keeps a slot from being written.

use super::*;
use crate::catalog::testing::{self, assert_caught, chunk};

const DEVICE: DeviceId = DeviceId(0);

/// One device that leases two slots ahead. Chunk `n` is in slot `filled[n]`.
fn ring(slots: u32, filled: &[u32]) -> Ring {
    let mut ring = Ring::new(slots as usize, 2);
    ring.add_slots(DEVICE, slots, |_| false);
    ring.build_lists(DEVICE, SlotIndex(0));
    for (n, &slot) in (0..).zip(filled) {
        ring.fill(SlotId(slot), ChunkSeq(n + 1), chunk(n));
    }
    ring
}

/// The device's slots in the order in which they will be written.
fn victims(ring: &Ring) -> Vec<u32> {
    ring.check_invariants();
    ring.victims(DEVICE).map(|id| id.0).collect()
}

/// Goes through a checkpoint at which every chunk is durable.
fn checkpoint(ring: &mut Ring) {
    ring.renew_leases(DEVICE, ChunkSeq(u64::MAX), false);
    ring.grant_leases(DEVICE);
}

#[test]
fn free_slots_are_written_first_and_then_the_oldest_chunks() {
    let mut ring = ring(5, &[3, 0, 2]);
    assert_eq!(victims(&ring), [1, 4, 3, 0, 2]);
    ring.clear(SlotId(2));
    assert_eq!(victims(&ring), [1, 4, 2, 3, 0]);
}

#[test]
fn each_device_numbers_its_own_slots_and_starts_at_its_first_slot() {
    let (mut ring, second) = (ring(3, &[]), DeviceId(7));
    ring.add_slots(second, 4, |index| index == SlotIndex(1));
    ring.build_lists(second, SlotIndex(2));
    let indexes: Vec<_> = ring.victims(second).map(|id| ring.slot(id).index.0).collect();
    assert_eq!(indexes, [2, 3, 0]);
    assert_eq!(ring.slot(SlotId(2)), Slot { device: DEVICE, index: SlotIndex(2) });
    assert_eq!(ring.id(Slot { device: second, index: SlotIndex(0) }), SlotId(3));
}

#[test]
fn a_pin_keeps_the_whole_stripe_and_its_release_restores_the_order_of_age() {
    let mut ring = ring(4, &[0, 1, 2, 3]);
    ring.merge_stripes(SlotId(0), SlotId(2));
    ring.pin(SlotId(2));
    assert_eq!((victims(&ring), ring.held_slots()), (vec![1, 3], 2));
    ring.unpin(SlotId(2), &mut Hints::default());
    assert_eq!((victims(&ring), ring.held_slots()), (vec![0, 1, 2, 3], 0));
}

#[test]
fn a_retained_chunk_counts_as_held_only_while_it_is_pinned() {
    let (mut ring, id) = (ring(2, &[0, 1]), SlotId(0));
    ring.set_retained(id, true, &mut Hints::default());
    ring.pin(id);
    assert_eq!((ring[id].guard, ring.held_slots()), (Guard::Held, 1));
    ring.unpin(id, &mut Hints::default());
    assert_eq!((ring[id].guard, ring.held_slots(), victims(&ring)), (Guard::Retained, 0, vec![1]));
}

#[test]
fn a_slot_is_not_written_until_its_lease_is_durable() {
    let mut ring = ring(4, &[]);
    ring.renew_leases(DEVICE, ChunkSeq(0), false);
    let leased: Vec<_> = ring.page(DEVICE, 0).map(|entry| entry.leased).collect();
    assert_eq!((leased, ring.victim(DEVICE)), (vec![true, true, false, false], None));
    ring.grant_leases(DEVICE);
    for n in 0..2 {
        assert_eq!(ring.victim(DEVICE), Some(SlotId(n)));
        ring.fill(SlotId(n), ChunkSeq(u64::from(n) + 1), chunk(n.into()));
    }
    assert_eq!(ring.victim(DEVICE), None);
}

#[test]
fn a_released_chunk_is_not_overwritten_until_the_next_checkpoint() {
    let mut ring = ring(3, &[0, 1, 2]);
    checkpoint(&mut ring);
    ring.pin(SlotId(0));
    ring.unpin(SlotId(0), &mut Hints::default());
    assert_eq!(ring.victim(DEVICE), Some(SlotId(1)));
    checkpoint(&mut ring);
    assert_eq!(ring.victim(DEVICE), Some(SlotId(0)));
}

#[test]
fn retired_and_claimed_slots_are_not_written_until_they_are_given_back() {
    let mut ring = ring(3, &[]);
    checkpoint(&mut ring);
    ring.retire(SlotId(0));
    ring.claim(SlotId(1));
    assert_eq!((victims(&ring), ring.slots_in_use(DEVICE)), (vec![2], 2));
    ring.enlist(SlotId(0));
    ring.unclaim(SlotId(1), ChunkSeq(1));
    assert_eq!((victims(&ring), ring.slots_in_use(DEVICE)), (vec![1, 2, 0], 3));
}

#[test]
fn a_checkpoint_writes_each_changed_page_of_the_slot_table_once() {
    let page = ENTRIES_PER_PAGE as u32;
    let mut ring = ring(70 * page, &[page, 2 * page, 3 * page + 1, 69 * page]);
    let runs: Vec<_> = std::iter::from_fn(|| ring.take_dirty_pages(DEVICE, 0, 2)).collect();
    assert_eq!(runs, [1..3, 3..4, 69..70]);
}

#[test]
fn the_check_reports_a_corrupt_ring() {
    let caught = |complaint, corrupt: fn(&mut Ring)| {
        let mut catalog = testing::catalog();
        testing::write_all(&mut catalog, 0..3);
        checkpoint(&mut catalog.ring);
        assert_caught(catalog, complaint, |catalog| corrupt(&mut catalog.ring));
    };
    caught("is older than the chunk before it", |ring| ring.records[2].seq = ChunkSeq(0));
    caught("does not belong in a free list", |ring| ring.records[5].extent = chunk(5));
    caught("lacks a free slot", |ring| ring.links.remove(&mut ring.devices[0].free, SlotId(5)));
    caught("lacks a chunk", |ring| ring.links.remove(&mut ring.devices[0].aging, SlotId(1)));
    caught("miscounts its held slots", |ring| ring.devices[0].held = 1);
    caught("miscounts its retired slots", |ring| ring.devices[0].retired = 1);
    caught("each of its leases once", |ring| ring.devices[0].leased.clear());
    caught("is not that of its stripe", |ring| ring.records[1].holds = 1);
    caught("do not form a circle", |ring| ring.records[1].next_in_stripe = SlotId(2));
    caught("is kept, but is leased", |ring| {
        ring.pin(SlotId(1));
        ring.records[1].lease = Lease::Granted;
        ring.devices[0].leased.push(SlotId(1));
    });
}
