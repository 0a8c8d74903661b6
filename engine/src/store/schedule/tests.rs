use std::{collections::BTreeSet, time::Duration};

use super::{ReadSlot, TimeSlice};
use crate::{
    catalog::SlotId,
    ingest::StreamOptions,
    layout::{ChunkSeq, HEADER_BYTES},
    store::{
        Fetched, Outcome,
        request::Admit,
        testing::{CHUNK_BYTES, Fixture, Mode, raw, refusal},
    },
    time::Tick,
};

fn reserved(name: &str, rate: u64) -> StreamOptions {
    let mut options = raw(name);
    (options.rate, options.flush_after) = (Some(rate), None);
    options
}

fn read(fixture: &mut Fixture, slot: SlotId, seq: ChunkSeq) -> Fetched {
    let buffer = fixture.store.read_buffers.take(true).unwrap();
    fixture.ask(ReadSlot { slot, seq: Some(seq), range: 0..CHUNK_BYTES, buffer }).unwrap()
}

fn slots_in_all(fixture: &Fixture) -> usize {
    fixture.store.catalog.ring().all_slots().len()
}

#[test]
fn chunks_go_to_the_drives_in_turn() {
    let mut fixture = Fixture::new(3, 0);
    let mut writer = fixture.writer("s");
    fixture.write(&mut writer, 7);
    let devices = fixture.slots("s").into_iter().map(|slot| fixture.device_of(slot));
    assert_eq!(devices.collect::<Vec<_>>(), [0, 1, 2, 0, 1, 2, 0]);
}

#[test]
fn each_chunk_of_a_stripe_is_on_a_drive_of_its_own() {
    let mut fixture = Fixture::new(4, 2);
    let mut writer = fixture.writer("s");
    [2, 1, 2, 1].into_iter().for_each(|chunks| fixture.write(&mut writer, chunks));
    assert_eq!(fixture.slots("s").len(), 6);
    for slot in fixture.slots("s") {
        let peers: Vec<_> = fixture.store.catalog.ring().stripe(slot).collect();
        let devices: BTreeSet<_> = peers.iter().map(|&peer| fixture.device_of(peer)).collect();
        assert!(peers.len() >= 3 && devices.len() == peers.len(), "{devices:?}");
    }
}

#[test]
fn a_full_ring_gives_up_its_oldest_chunks() {
    let mut fixture = Fixture::new(2, 0);
    let (mut writer, slots) = (fixture.writer("s"), slots_in_all(&fixture));
    fixture.write(&mut writer, slots + 5);
    let ring = fixture.store.catalog.ring();
    let elements = fixture.slots("s").into_iter().map(|slot| ring[slot].extent.first_element);
    assert!(elements.eq(5..slots as u64 + 5));
}

#[test]
fn a_read_gives_the_chunk_or_says_that_it_has_moved_or_is_unreadable() {
    let mut fixture = Fixture::new(1, 0);
    let mut writer = fixture.writer("s");
    fixture.write(&mut writer, 3);
    let slot = fixture.slots("s")[2];
    let seq = fixture.store.catalog.ring()[slot].seq;
    let fetched = read(&mut fixture, slot, seq);
    assert_eq!((fetched.outcome, fetched.buffer[HEADER_BYTES]), (Outcome::Read, 2));

    fixture.set_mode(0, Mode::Fails);
    assert_eq!(read(&mut fixture, slot, seq).outcome, Outcome::Unreadable);
    assert!(fixture.store.devices[fixture.drive(0)].is_online(), "a failed read fails no drive");

    fixture.set_mode(0, Mode::Works);
    let slots = slots_in_all(&fixture);
    fixture.write(&mut writer, slots);
    assert_eq!(read(&mut fixture, slot, seq).outcome, Outcome::Moved);
}

#[test]
fn a_reservation_that_is_refused_leaves_the_one_of_that_name_in_force() {
    let mut fixture = Fixture::new(1, 0);
    fixture.ask(Admit(reserved("s", 1_000_000))).unwrap();
    assert!(refusal(fixture.ask(Admit(reserved("s", 200_000_000)))).contains("200 MB/s"));
    assert_eq!(fixture.store.reservations.named("s").unwrap().rate, Some(1_000_000));
    fixture.ask(Admit(raw("s"))).unwrap();
    assert!(fixture.store.reservations.named("s").is_none());
}

#[test]
fn spare_work_may_delay_a_reserved_write_by_one_period_and_no_more() {
    let (fixture, mut slice) = (Fixture::new(1, 0), TimeSlice::default());
    let (drive, ms) = (&fixture.store.devices[fixture.drive(0)], Duration::from_millis);
    let (arrived, period) = (Tick::ZERO + ms(1000), ms(100));

    slice.begin_round(Some(arrived), period, arrived + ms(40));
    assert!(slice.allows_spare(drive, ms(60), arrived + ms(40)));
    assert!(!slice.allows_spare(drive, ms(61), arrived + ms(40)));
    assert!(!slice.is_pressed() && !slice.is_reserved());

    slice.begin_round(Some(arrived), period, arrived + period);
    assert!(slice.is_pressed() && slice.is_reserved());

    // With no reserved write waiting, an idle drive may start work of any length.
    slice.begin_round(None, period, arrived + period);
    assert!(slice.allows_spare(drive, ms(5000), arrived + period) && !slice.is_reserved());
}
