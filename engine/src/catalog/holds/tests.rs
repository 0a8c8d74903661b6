//! Tests of which chunks a hold keeps, and of what happens when holds run out of room.

use super::*;
use crate::{
    catalog::{
        Catalog,
        testing::{
            STREAM, assert_caught, catalog, chunk, flood, hold, name, stored, write, write_all,
        },
    },
    error::ErrorKind,
    layout::Search,
    ranges::Ranges,
    time::Spans,
};

/// A catalog that has the first `chunks` chunks, and in which holds may keep `slots_max` slots.
fn filled(chunks: u64, slots_max: u32) -> Catalog {
    let mut catalog = catalog();
    catalog.set_hold_limits(HoldLimits::of_pool(slots_max));
    write_all(&mut catalog, 0..chunks);
    catalog
}

/// The chunks that are left after the ring has gone round.
fn survivors(catalog: &mut Catalog) -> Vec<u64> {
    flood(catalog);
    stored(catalog)
}

#[test]
fn a_hold_keeps_the_chunks_of_its_window_whether_they_came_before_it_or_after() {
    let mut catalog = filled(4, 10);
    catalog.add_hold(hold("burst", 2..6)).unwrap();
    write_all(&mut catalog, 4..8);
    assert_eq!(survivors(&mut catalog), [2, 3, 4, 5]);
    assert_eq!(catalog.holds.find("burst").unwrap().held_bytes(&catalog.streams), 4000);
}

#[test]
fn overlapping_holds_share_their_room_and_a_release_frees_only_what_no_other_covers() {
    let mut catalog = filled(6, 4);
    catalog.add_hold(hold("early", 1..4)).unwrap();
    catalog.add_hold(hold("late", 2..5)).unwrap();
    assert_eq!(catalog.ring.held_slots(), 4);
    catalog.release_hold(&name("early"));
    assert_eq!(survivors(&mut catalog), [2, 3, 4]);
}

#[test]
fn a_hold_that_does_not_fit_is_refused_and_keeps_nothing() {
    let mut catalog = filled(6, 3);
    assert_eq!(catalog.add_hold(hold("wide", 0..4)).unwrap_err().kind(), ErrorKind::Refused);
    assert!(catalog.holds.get("wide").is_none() && survivors(&mut catalog).is_empty());
}

#[test]
fn a_hold_that_outgrows_the_room_is_cut_and_asks_for_a_checkpoint() {
    let mut catalog = filled(0, 3);
    catalog.add_hold(hold("long", 0..9)).unwrap();
    write_all(&mut catalog, 0..3);
    assert!(!catalog.take_changed());
    write_all(&mut catalog, 3..5);
    assert!(catalog.take_changed());
    assert_eq!(catalog.holds.find("long").unwrap().record.cut_at, 30);
    assert_eq!(survivors(&mut catalog), [0, 1, 2]);
}

#[test]
fn renewing_a_cut_hold_takes_back_the_rest_only_if_there_is_room() {
    for (slots_max, expected) in [(3, vec![0, 1]), (9, vec![0, 1, 2, 3])] {
        let mut catalog = filled(0, 2);
        catalog.add_hold(hold("long", 0..4)).unwrap();
        write_all(&mut catalog, 0..5);
        catalog.set_hold_limits(HoldLimits::of_pool(slots_max));
        catalog.renew_hold(&name("long"), Timestamp::MAX);
        assert_eq!(survivors(&mut catalog), expected);
    }
}

#[test]
fn a_hold_gets_the_elements_that_it_was_promised_even_if_the_room_has_gone() {
    let mut catalog = filled(0, 9);
    catalog.add_hold(hold("long", 0..9)).unwrap();
    catalog.promise_hold(&name("long"), 20, 2);
    catalog.set_hold_limits(HoldLimits::of_pool(0));
    write_all(&mut catalog, 0..4);
    assert_eq!(survivors(&mut catalog), [0, 1]);
}

#[test]
fn a_hold_by_query_keeps_only_the_chunks_that_have_matches() {
    let mut catalog = filled(6, 10);
    let search =
        Search { query: Vec::new(), searched: 0, kept: Ranges::default(), missed: Spans::EMPTY };
    catalog.add_hold(HoldRecord { search: Some(search), ..hold("query", 0..6) }).unwrap();
    assert_eq!(catalog.holds.records().count(), 0, "a provisional hold is not checkpointed");
    let findings = Findings {
        searched: 0..60,
        matching: [12..13, 39..41].into_iter().collect(),
        missed: Spans::EMPTY,
        ruled_out: Ranges::default(),
        is_last: true,
    };
    catalog.narrow_hold(&name("query"), &findings, 10).unwrap();
    assert_eq!(catalog.holds.records().count(), 1);
    assert_eq!(survivors(&mut catalog), [1, 3, 4]);
}

#[test]
fn an_index_chunk_is_pinned_while_any_data_that_it_covers_is_held() {
    let mut catalog = filled(4, 10);
    catalog.streams.add_index(STREAM.index());
    // An index chunk's times are the numbers of the elements that it covers.
    let times = Spans::of(Span { least: Timestamp(0), greatest: Timestamp(19) });
    let index = write(&mut catalog, Extent { stream: STREAM.index(), times, ..chunk(0) });
    catalog.add_hold(hold("beyond", 2..4)).unwrap();
    assert_eq!(catalog.ring[index].holds, 0);
    catalog.add_hold(hold("within", 1..2)).unwrap();
    assert_eq!(catalog.ring[index].holds, 1);
    catalog.release_hold(&name("within"));
    assert_eq!(catalog.ring[index].holds, 0);
}

#[test]
fn holds_are_found_by_family_and_by_expiry() {
    let mut catalog = catalog();
    for (text, expires) in [("frb/b", 30), ("frb2", 10), ("frb", 40), ("frb/a", 20)] {
        catalog.add_hold(HoldRecord { expires: Timestamp(expires), ..hold(text, 0..1) }).unwrap();
    }
    let family = catalog.holds.family("frb").map(|hold| hold.record.name.as_str());
    assert_eq!(family.collect::<Vec<_>>(), ["frb/b", "frb", "frb/a"]);
    catalog.renew_hold(&name("frb2"), Timestamp(50));
    assert_eq!(catalog.holds.next_expiry(), Some((Timestamp(20), &name("frb/a"))));
}

#[test]
fn the_check_reports_corrupt_holds() {
    let caught = |complaint, corrupt: fn(&mut Hold)| {
        let mut catalog = filled(4, 10);
        catalog.add_hold(hold("burst", 1..3)).unwrap();
        assert_caught(catalog, complaint, |it| corrupt(&mut it.holds.register[&name("burst")]));
    };
    caught("a pin for each hold", |hold| hold.record.cut_at = 20);
    caught("miscounts the bytes", |hold| hold.bytes += 1);
    caught("missing from an index", |hold| hold.record.expires = Timestamp(1));
    caught("is provisional", |hold| hold.spared = Some(Ranges::default()));
    assert_caught(filled(1, 10), "a pin for each hold", |it| it.ring.pin(SlotId(0)));
}
