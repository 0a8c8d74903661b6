use super::{Stripe, WalkCursor, Wanted, requests::*};
use crate::{
    layout::HEADER_BYTES,
    name::Name,
    query::Selection,
    store::{
        Answer,
        request::{MakeHold, ReadSlot},
        testing::{Fixture, Io, Mode, refusal},
    },
};

/// Four drives with one parity, and two stripes of three data chunks.
fn two_stripes() -> Fixture {
    let mut fixture = Fixture::new(4, 1);
    let mut writer = fixture.writer("s");
    (0..2).for_each(|_| fixture.write(&mut writer, 3));
    drop(writer);
    fixture.run();
    fixture
}

fn stripe_at(fixture: &mut Fixture, element: u64) -> Stripe {
    fixture.ask(StripeAt { stream: fixture.stream("s"), element }).unwrap().unwrap()
}

/// The first element of each stripe that a walk visits.
fn walk(fixture: &mut Fixture, wanted: Wanted) -> Vec<u64> {
    let (mut next, mut found) = (Some(WalkCursor::START), Vec::new());
    while let Some(cursor) = next {
        let stripe;
        (stripe, next) = fixture.ask(NextStripe { cursor, wanted }).unwrap();
        found.extend(stripe.map(|stripe| stripe.chunks[0].place.extent.first_element));
    }
    found
}

fn hold_all(fixture: &mut Fixture) {
    let (name, selection) = (Name::new("h").unwrap(), Selection::stream("s"));
    fixture.ask(MakeHold { name, selection, lifetime: None }).unwrap();
}

/// Has the first chunk written afresh, on the drive where it is. `mode` is that drive's meanwhile.
fn rewrite_first(fixture: &mut Fixture, mode: Mode) -> (usize, Answer<()>) {
    let stripe = stripe_at(fixture, 0);
    let (place, device) = (stripe.chunks[0].place, stripe.chunks[0].device.index());
    let (range, buffer) = (0..place.extent.chunk_bytes(), fixture.store.read_buffers.take(true));
    let read = ReadSlot { slot: place.slot, seq: Some(place.seq), range, buffer: buffer.unwrap() };
    let chunk = fixture.ask(read).unwrap().buffer;
    // The pool leases slots only while something writes.
    let avoid = stripe.chunks[1..].iter().map(|chunk| chunk.device).collect();
    let _writer = fixture.writer("other");
    fixture.take_log(device);
    fixture.set_mode(device, mode);
    (device, fixture.submit(WriteRepair { chunk, extent: place.extent, avoid }))
}

#[test]
fn a_stripe_is_sound_then_recoverable_then_neither_as_its_chunks_are_damaged() {
    let mut fixture = two_stripes();
    for (damaged, expected) in [(true, true), (false, true), (false, false)].into_iter().enumerate()
    {
        let stripe = stripe_at(&mut fixture, 1);
        assert_eq!((stripe.chunks.len(), stripe.data().count()), (4, 3));
        assert_eq!((stripe.is_sound(), stripe.is_recoverable()), expected, "{damaged} damaged");
        fixture.ask(MarkDamaged(stripe.chunks[damaged].place)).unwrap();
    }
}

#[test]
fn a_scrub_visits_every_stripe_and_a_rebuild_only_held_ones_that_are_damaged() {
    let mut fixture = two_stripes();
    assert_eq!(walk(&mut fixture, Wanted::All), [0, 3]);
    let place = stripe_at(&mut fixture, 4).chunks[1].place;
    fixture.ask(MarkDamaged(place)).unwrap();
    assert_eq!(walk(&mut fixture, Wanted::Needy), [0; 0]);
    hold_all(&mut fixture);
    assert_eq!(walk(&mut fixture, Wanted::Needy), [3]);
}

#[test]
fn damage_to_held_data_calls_for_one_rebuild() {
    let mut fixture = two_stripes();
    hold_all(&mut fixture);
    assert_eq!([(); 2].map(|()| fixture.ask(BeginRebuild).unwrap()), [true, false]);
    let place = stripe_at(&mut fixture, 0).chunks[0].place;
    fixture.ask(MarkDamaged(place)).unwrap();
    assert_eq!([(); 2].map(|()| fixture.ask(BeginRebuild).unwrap()), [true, false]);
}

#[test]
fn a_repairs_header_follows_its_flushed_body_and_the_old_chunk_stays_until_both_are_flushed() {
    let mut fixture = two_stripes();
    let old = fixture.slots("s")[0];
    let (device, answer) = rewrite_first(&mut fixture, Mode::KeepsFlushes);
    assert_eq!(fixture.take_log(device), [Io::Slot(HEADER_BYTES as u64), Io::Flush]);
    assert_eq!(fixture.slots("s")[0], old);
    fixture.set_mode(device, Mode::Works);
    answer.try_recv().unwrap().unwrap();
    let mut log = fixture.take_log(device);
    log.retain(|io| matches!(io, Io::Slot(_)));
    assert_eq!(log, [Io::Slot(0)]);
    assert_ne!(fixture.slots("s")[0], old);
}

#[test]
fn a_repair_whose_drive_fails_says_so_and_leaves_the_old_chunk() {
    let mut fixture = two_stripes();
    let before = fixture.slots("s");
    let (_, answer) = rewrite_first(&mut fixture, Mode::Fails);
    assert!(refusal(answer.try_recv().unwrap()).contains("failed while a chunk was being rebuilt"));
    assert_eq!(fixture.slots("s"), before);
    assert!(!fixture.store.repairer.is_busy());
}
