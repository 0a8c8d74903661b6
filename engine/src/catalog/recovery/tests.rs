//! Tests of the catalog that recovery builds from slot tables and chunk headers that disagree.

use super::*;
use crate::{
    catalog::{
        Catalog,
        testing::{
            self, RAW, STREAM, assert_complains, chunk, flood, hold, name, stored, tombstones,
        },
    },
    layout::{
        ChunkHeader, ChunkSeq, DeviceId, Entry, Extent, Fate, Restart, Slot, SlotIndex, State,
        StateTotals, StreamId, StreamRecord,
    },
};

/// A checkpoint that lists one stream.
fn state() -> State {
    State {
        totals: StateTotals { last_stream: STREAM, ..StateTotals::default() },
        streams: vec![StreamRecord::new(STREAM, name("sky"), RAW)],
        ..State::default()
    }
}

fn slot(index: u32) -> Slot {
    Slot { device: DeviceId(0), index: SlotIndex(index) }
}

/// A draft whose first device has these chunks in its slot table, oldest first, from slot 0 on.
fn draft(present: usize, state: State, table: &[Extent]) -> Draft {
    let mut draft = testing::draft(present, state);
    for (index, &extent) in (0..).zip(table) {
        let seq = ChunkSeq(u64::from(index) + 1);
        draft.load_entry(slot(index), Entry { seq, extent, leased: false });
    }
    draft
}

fn header(index: u32, seq: u64, extent: Extent) -> ChunkHeader {
    ChunkHeader {
        seq: ChunkSeq(seq),
        slot: slot(index),
        durable_before: ChunkSeq(0),
        expired_through: ChunkSeq(0),
        extent,
        stream_name: name("from-header"),
        coding: RAW,
    }
}

fn finish(draft: Draft) -> Catalog {
    let catalog = draft.finish(1000, false);
    catalog.check_invariants();
    catalog
}

#[test]
fn a_header_overrules_the_slot_table_only_if_it_is_newer() {
    let mut draft = draft(3, state(), &[0, 1, 2].map(chunk));
    draft.load_header(header(0, 4, chunk(3)));
    draft.load_header(header(2, 1, chunk(9)));
    let catalog = finish(draft);
    assert_eq!(stored(&catalog), [1, 2, 3]);
    assert_eq!(tombstones(&catalog), [(0..10, Fate::Expired)]);
}

#[test]
fn the_newer_of_two_chunks_that_claim_an_element_wins() {
    let rewritten = Extent { elements: 15, ..chunk(1) };
    let catalog = finish(draft(3, state(), &[chunk(0), chunk(1), chunk(2), rewritten]));
    let slots = catalog.contents(STREAM).chunks().map(|id| catalog.ring.slot(id));
    assert_eq!(slots.collect::<Vec<_>>(), [slot(0), slot(3)]);
}

#[test]
fn a_header_creates_a_stream_newer_than_the_state_but_does_not_revive_a_removed_stream() {
    let mut state = state();
    state.totals.last_stream = StreamId(2);
    let mut draft = draft(3, state, &[]);
    draft.load_header(header(0, 1, Extent { stream: StreamId(2), ..chunk(0) }));
    draft.load_header(header(1, 2, Extent { stream: StreamId(3), ..chunk(0) }));
    let catalog = finish(draft);
    let streams = catalog.streams.visible().map(|stream| (stream.record.id.0, stream.elements()));
    assert_eq!(streams.collect::<Vec<_>>(), [(1, 0), (3, 10)]);
    assert!(catalog.ring[catalog.ring.id(slot(0))].is_free());
}

#[test]
fn parity_gives_an_absent_chunk_for_the_data_on_a_missing_device() {
    let parity = Extent {
        elements: 20,
        directory_bytes: 1700,
        position: Extent::PARITY,
        width: 2,
        ..chunk(0)
    };
    let catalog = finish(draft(2, state(), &[chunk(0), parity]));
    let (ring, absent) = (&catalog.ring, catalog.contents(STREAM).last_chunk().unwrap());
    let extent = ring[absent].extent;
    assert_eq!((extent.element_range(), extent.payload_bytes), (10..20, 700));
    assert!(ring.is_absent(absent) && ring.is_recoverable(absent, |id| ring.is_sound(id)));
}

#[test]
fn a_returning_device_keeps_its_chunks_unless_their_element_numbers_were_reused() {
    for (acknowledged, expected) in [(10, vec![0, 1, 2]), (11, vec![0])] {
        let mut state = state();
        state.streams[0].restarts.push(Restart { run: ChunkSeq(100), element: 10 });
        state.streams[0].acknowledged = acknowledged;
        assert_eq!(stored(&finish(draft(3, state, &[0, 1, 2].map(chunk)))), expected);
    }
}

#[test]
fn a_gap_has_expired_only_if_the_ring_has_passed_it_and_no_device_is_missing() {
    for (devices_missing, first_fate) in [(0, Fate::Expired), (1, Fate::Lost)] {
        let mut draft = draft(3 - devices_missing, state(), &[2, 4].map(chunk));
        draft.note_expiry(ChunkSeq(1));
        let mut catalog = finish(draft);
        finish_loading(&mut catalog, devices_missing, false);
        assert_eq!(tombstones(&catalog), [(0..20, first_fate), (30..40, Fate::Lost)]);
    }
}

#[test]
fn a_torn_chunk_is_lost_in_the_middle_of_a_stream_and_only_shortens_it_at_the_end() {
    let mut catalog = finish(draft(3, state(), &[0, 1, 2, 3, 4].map(chunk)));
    let torn = [1, 3, 4].map(|index| catalog.ring.id(slot(index)));
    assert_eq!(discard_torn(&mut catalog, torn.to_vec()), 3);
    finish_loading(&mut catalog, 0, false);
    assert_eq!(tombstones(&catalog), [(10..20, Fate::Lost)]);
    assert_eq!(catalog.streams[STREAM].end_element(), 30);
}

#[test]
fn a_hold_keeps_its_durable_chunks_even_if_the_limit_has_since_fallen() {
    let mut state = State { holds: vec![hold("burst", 1..9)], ..state() };
    state.totals.durable_before = ChunkSeq(4);
    let mut catalog = draft(3, state, &[0, 1, 2, 3].map(chunk)).finish(1, false);
    flood(&mut catalog);
    assert_eq!(stored(&catalog), [1, 2]);
}

/// The check compares every chunk's pins, and every hold's bytes, with what `Hold::covers` says.
#[test]
fn holds_of_any_width_get_their_pins_back_whatever_the_order_of_the_times() {
    use crate::{
        layout::{HoldRecord, Search},
        time::{Span, Timestamp},
    };

    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (disorder, skew) = ([0, 0, 3, 56][rng.usize(..4)], rng.bool().then(|| rng.i64(2..30)));
        let extents = (0..56).map(|n| {
            let at = 100 * (n as i64 + rng.i64(-disorder..=disorder));
            let span = |at| Span { least: Timestamp(at), greatest: Timestamp(at + 99) };
            let second = skew.filter(|_| rng.u8(..) > 20).map(|skew| span(at + 100 * skew));
            Extent { times: [span(at)].into_iter().chain(second).collect(), ..chunk(n) }
        });
        let extents: Vec<_> = extents.collect();
        let holds = (0..20).map(|number| {
            let record = hold(&format!("h{number}"), rng.i64(-60..30)..rng.i64(30..120));
            let search = rng.bool().then(|| Search {
                searched: rng.u64(..600),
                kept: (0..3).map(|_| rng.u64(..500)).map(|start| start..start + 35).collect(),
                ..Search::new("thread=1", STREAM, &record.name, None)
            });
            HoldRecord {
                cut_at: if rng.bool() { u64::MAX } else { rng.u64(..600) },
                search,
                ..record
            }
        });
        let mut state = State { holds: holds.collect(), ..state() };
        state.totals.durable_before = ChunkSeq(100);
        let mut draft = crate::catalog::testing::draft(3, state);
        for (n, &extent) in (0..).zip(&extents) {
            let slot = Slot { device: DeviceId(n as u16 % 3), index: SlotIndex(n / 3) };
            draft
                .load_entry(slot, Entry { seq: ChunkSeq(u64::from(n) + 1), extent, leased: false });
        }
        let catalog = draft.finish(1000, false);
        catalog.holds.check_invariants(&catalog.ring, &catalog.streams);
        assert!(catalog.ring.held_slots() > 32, "seed {seed}");
    }
}

#[test]
fn a_scavenge_adopts_a_chunk_once_and_only_if_its_elements_are_not_stored() {
    let mut catalog = finish(draft(3, state(), &[0, 2].map(chunk)));
    finish_loading(&mut catalog, 0, false);
    let headers = [header(5, 7, chunk(1)), header(5, 7, chunk(1)), header(6, 8, chunk(2))];
    let results = headers.map(|header| adopt(&mut catalog, &header));
    assert_eq!(results, [Adoption::Adopted, Adoption::Known, Adoption::Stale]);
    assert_eq!((stored(&catalog), tombstones(&catalog)), (vec![0, 1, 2], vec![]));
}

#[test]
fn the_check_reports_a_corrupt_draft() {
    let mut state = state();
    draft(3, state.clone(), &[chunk(0)]).check_invariants();
    state.totals.last_stream = StreamId(0);
    let draft = draft(3, state, &[chunk(0)]);
    assert_complains("could be given to another stream", || draft.check_invariants());
}
