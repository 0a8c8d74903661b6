//! Tests of where a stream's elements are found, and of what is recorded when they leave.

use super::*;
use crate::{
    catalog::{
        Catalog,
        testing::{
            RAW, STREAM, assert_caught, catalog, chunk, flood, name, stored, tombstones, window,
            write, write_all,
        },
    },
    layout::{ChunkSeq, Extent, Fate, Run},
    time::{Span, Timestamp},
};

/// A piece with the elements, payload and times of chunk `n`.
fn piece(n: u64) -> Run {
    let Extent { first_element, first_byte, elements, payload_bytes, times, .. } = chunk(n);
    let (times, stored_bytes) = (times.hull(), payload_bytes);
    Run { elements, payload_bytes, stored_bytes, times, ..Run::at(first_element, first_byte) }
}

/// Drains pieces 0 and 1 into one shared chunk, and returns the chunk's slot.
fn drain(catalog: &mut Catalog) -> SlotId {
    catalog.begin_drain(0, std::iter::empty());
    let slot = write(catalog, Extent { stream: StreamId::SHARED, elements: 2, ..chunk(0) });
    (0..2).for_each(|n| catalog.put_shared_piece(STREAM, piece(n), n, 0..2));
    catalog.keep_new_pieces(STREAM);
    catalog.end_drain();
    slot
}

#[test]
fn chunks_are_found_in_element_order_whatever_order_they_were_stored_in() {
    let mut catalog = catalog();
    let slots = write_all(&mut catalog, [2, 0, 4, 1]);
    assert_eq!(stored(&catalog), [0, 1, 2, 4]);
    let from = |element| catalog.contents(STREAM).chunks_from(element, None).next();
    assert_eq!([29, 30, 50].map(from), [Some(slots[0]), Some(slots[2]), None]);
    let stream = &catalog.streams[STREAM];
    assert_eq!((stream.elements(), stream.bytes(), stream.end_element()), (40, 4000, 50));
}

#[test]
fn a_search_by_time_finds_chunks_on_both_sides_of_a_jump_of_the_clock() {
    let mut catalog = catalog();
    let slots: Vec<_> = (0..)
        .zip([5, 6, 7, 2, 6, 3])
        .map(|(n, time)| write(&mut catalog, Extent { times: chunk(time).times, ..chunk(n) }))
        .collect();
    let contents = catalog.contents(STREAM);
    assert_eq!(contents.matching(window(6..7)).collect::<Vec<_>>(), [slots[4], slots[1]]);
    assert_eq!(contents.time_range(), Span { least: Timestamp(200), greatest: Timestamp(799) });
    assert_eq!(contents.clock(), Some(Timestamp(399)));
}

#[test]
fn a_search_by_byte_spans_chunks_and_pieces() {
    let mut catalog = catalog();
    write_all(&mut catalog, [0, 1, 3]);
    catalog.put_piece(STREAM, piece(2), Home::Journal(0));
    assert_eq!(catalog.contents(STREAM).find_bytes(1500..2001, None).0, 10..30);
    assert_eq!(catalog.contents(STREAM).byte_after(1000), Some(2000));
}

#[test]
fn neighbouring_tombstones_merge_only_if_they_have_the_same_fate() {
    let mut catalog = catalog();
    let slots = write_all(&mut catalog, 0..5);
    catalog.lose(slots[2]);
    catalog.vacate(slots[1]);
    catalog.vacate(slots[0]);
    assert_eq!(tombstones(&catalog), [(0..20, Fate::Expired), (20..30, Fate::Lost)]);
    assert_eq!(stored(&catalog), [3, 4]);
}

#[test]
fn a_loss_counts_as_expired_once_the_ring_has_passed_it() {
    let mut catalog = catalog();
    let slots = write_all(&mut catalog, 0..3);
    catalog.lose(slots[1]);
    flood(&mut catalog);
    assert_eq!(tombstones(&catalog), [(0..30, Fate::Expired)]);
}

#[test]
fn retention_keeps_the_newest_chunks_whatever_another_stream_writes() {
    let mut catalog = catalog();
    write_all(&mut catalog, 0..4);
    catalog.retain(STREAM, 3, 0);
    write_all(&mut catalog, [4]);
    flood(&mut catalog);
    assert_eq!(stored(&catalog), [2, 3, 4]);
    catalog.retain(STREAM, 1, 0);
    flood(&mut catalog);
    assert_eq!(stored(&catalog), [4]);
}

#[test]
fn a_shared_chunk_stays_while_one_of_its_pieces_is_kept_and_then_expires_with_them_all() {
    let mut catalog = catalog();
    catalog.retain(STREAM, 0, 1000);
    let slot = drain(&mut catalog);
    flood(&mut catalog);
    assert_eq!(catalog.streams.shared_slot(&catalog.ring, 1), Some(slot));
    assert_eq!(catalog.streams[STREAM].elements(), 20);
    catalog.retain(STREAM, 0, 0);
    flood(&mut catalog);
    assert_eq!(catalog.streams[STREAM].elements(), 0);
    assert_eq!(tombstones(&catalog), [(0..20, Fate::Expired)]);
}

#[test]
fn a_removed_stream_frees_its_slots_and_its_name_but_not_its_id() {
    let mut catalog = catalog();
    let slots = write_all(&mut catalog, 0..2);
    catalog.remove_stream(STREAM);
    assert!(slots.iter().all(|&id| catalog.ring[id].is_free()));
    assert!(catalog.streams.named("sky").is_none());
    assert_eq!(catalog.add_stream(name("sky"), RAW), StreamId(2));
    catalog.check_invariants();
}

#[test]
fn the_check_reports_corrupt_streams() {
    let caught = |complaint, corrupt: fn(&mut Catalog, &[SlotId])| {
        let mut catalog = catalog();
        let mut slots = vec![drain(&mut catalog)];
        slots.extend(write_all(&mut catalog, 2..5));
        assert_caught(catalog, complaint, |catalog| corrupt(catalog, &slots));
    };
    caught("is in no stream's list", |it, slots| it.streams.unlink(&it.ring, slots[2]));
    caught("totals", |it, _| it.streams.get_mut(STREAM).unwrap().uncount(&chunk(2)));
    caught("past its stream's end", |it, _| it.streams.get_mut(STREAM).unwrap().end_element = 49);
    caught("a name has no stream", |it, _| _ = it.streams.by_name.insert(name("x"), STREAM));
    caught("the pin of shared chunk", |it, slots| it.ring.pin(slots[0]));
    caught("is stored, but has", |it, _| {
        it.streams.record_mut(STREAM).unwrap().add_tombstone_for(&chunk(3), Fate::Lost);
    });
    caught("overlap or are unsorted", |it, slots| {
        it.ring.correct(slots[2], ChunkSeq(3), Extent { elements: 11, ..chunk(3) });
    });
    caught("the retention of", |it, slots| {
        it.ring.set_retained(slots[1], true, &mut Default::default());
    });
}
