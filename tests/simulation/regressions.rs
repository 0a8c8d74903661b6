//! The shortest way to each of the bugs that random seeds have found.

use std::time::Duration;

use forebay_engine::{
    Format, GapKind, NewPool, Pool, Selection, StreamOptions,
    simulation::{Crash, Fault, Model},
};

use crate::{
    rig::{FRAMES_PER_CHUNK, Replay, Rig, names, read, record, vdif, window},
    support::{
        frames::{SMALL, Vdif},
        plant::{MB, MIB, Plant, reserved},
    },
};

fn of_thread(thread: u32) -> Selection {
    let mut selection = Selection::stream("s");
    selection.query = Some(format!("thread = {thread}"));
    selection
}

fn cut_power(rig: &Rig, pool: Pool) -> Pool {
    rig.simulation.crash_after(0, Crash::PowerCut);
    drop(pool);
    rig.open()
}

#[test]
fn a_hold_by_query_names_what_it_could_not_search_and_has_it_when_its_disk_is_back() {
    for is_missing in [false, true] {
        let (rig, frames) = (Rig::new(0, 2, 30), 0..6 * FRAMES_PER_CHUNK);
        record(&rig.open(), "s", frames.clone()).unwrap();
        let pool = rig.open_without(if is_missing { &[1] } else { &[] });
        rig.disks[1].set_dead(true);
        pool.hold("h", &of_thread(0), None).unwrap();
        let (ordinals, gaps) = read(&pool, &Selection::hold("h"));
        let is_named = |&n: &u64| gaps.iter().any(|gap| names(gap, n));
        assert!(frames.clone().all(|n| ordinals.contains(&n) || is_named(&n)), "{gaps:?}");
        drop(pool);
        rig.disks[1].set_dead(false);
        assert_eq!(read(&rig.open(), &Selection::hold("h")), (frames.collect(), Vec::new()));
    }
}

#[test]
fn a_hold_by_query_searches_the_elements_that_take_the_numbers_of_those_cut_off() {
    let rig = Rig::new(0, 1, 30);
    let pool = rig.open();
    record(&pool, "s", 0..10).unwrap();
    let mut future = window("s", &(1000..2000));
    future.query = of_thread(0).query;
    let mut writer = pool.writer(&vdif("s")).unwrap();
    writer.append(&Vdif { thread: 1, ..SMALL }.frames(10..30)).unwrap();
    pool.hold("h", &future, None).unwrap();
    let pool = cut_power(&rig, pool);
    record(&pool, "s", 1000..1010).unwrap();
    assert_eq!(read(&pool, &Selection::hold("h")).0, Vec::from_iter(1000..1010));
}

#[test]
fn a_chunk_that_was_miswritten_in_an_empty_ring_is_still_lost_after_a_crash() {
    let rig = Rig::new(0, 1, 60);
    let pool = rig.open();
    let mut writer = pool.writer(&vdif("s")).unwrap();
    rig.simulation.sleep(&pool, Duration::from_millis(100));
    rig.disks[0].plan_fault(0, Fault::Corrupt);
    for frames in [0..FRAMES_PER_CHUNK, FRAMES_PER_CHUNK..2 * FRAMES_PER_CHUNK] {
        writer.append(&SMALL.frames(frames)).and_then(|()| writer.sync()).unwrap();
    }
    let (_, gaps) = read(&cut_power(&rig, pool), &Selection::stream("s"));
    assert!(matches!(&gaps[..], [gap] if gap.kind == GapKind::Lost), "{gaps:?}");
}

#[test]
fn slots_that_wait_for_their_leases_are_not_passed_over_for_the_newest_chunks() {
    let mut rig = Rig::new(0, 2, 100);
    rig.simulation.lease_slots = 1024;
    let (pool, frames) = (rig.open(), 0..8 * FRAMES_PER_CHUNK);
    let mut writer = pool.writer(&vdif("s")).unwrap();
    writer.append(&SMALL.frames(frames.clone())).and_then(|()| writer.sync()).unwrap();
    let pool = cut_power(&rig, pool);
    (0..40).for_each(|_| _ = pool.append("log", &[0; 10_000]).unwrap());
    assert!(pool.status().unwrap().journal.checkpoints > 0);
    assert_eq!(read(&pool, &window("s", &frames)), (frames.collect(), Vec::new()));
}

#[test]
fn a_hold_that_has_grown_to_its_limit_keeps_no_retention_from_being_admitted_again() {
    for seconds in 2..6 {
        let mut new = NewPool::new(Vec::new());
        (new.chunk_bytes, new.parity) = (Some(MIB), 1);
        let plant = Plant::with(0, &vec![(50 * MB, Model::flat(20 * MB)); 4], &new);
        let mut streams = [reserved("s", 10 * MB)];
        streams[0].retention = Some(Duration::from_secs(seconds));
        let pool = plant.run(&streams, 8, 8000);
        pool.hold("h", &Selection::stream("s"), None).unwrap();
        plant.sleep(&pool, 30.0);
        assert!(pool.status().unwrap().holds[0].cut);
        pool.admit(&streams[0]).unwrap();
    }
}

#[test]
fn a_hold_may_not_take_all_of_a_disk_whose_time_a_reservation_needs() {
    let rig = Rig::new(0, 2, 20);
    let pool = rig.open();
    // The streams take turns, and so do the disks.
    for turn in 0..40 {
        let frames = turn * FRAMES_PER_CHUNK..(turn + 1) * FRAMES_PER_CHUNK;
        record(&pool, ["a", "b"][turn as usize % 2], frames).unwrap();
    }
    pool.admit(&reserved("live", MB / 10)).unwrap();
    let refusal = pool.hold("h", &Selection::stream("a"), None).unwrap_err().to_string();
    assert!(refusal.contains("of device"), "{refusal}");
    pool.dismiss("live").unwrap();
    pool.hold("h", &Selection::stream("a"), None).unwrap();
}

#[test]
fn retention_keeps_a_fast_streams_short_flushes_and_its_appends() {
    let rig = Rig::new(0, 1, 60);
    let pool = rig.open();
    let streams = [vdif("s"), StreamOptions::new("log", Format::Raw)].map(|mut stream| {
        (stream.rate, stream.retention) = (Some(MB / 4), Some(Duration::from_secs(2)));
        stream
    });
    streams.iter().for_each(|stream| pool.admit(stream).unwrap());
    pool.append("log", b"entry").unwrap();
    let mut writer = pool.writer(&streams[0]).unwrap();
    writer.append(&SMALL.frames(0..5)).and_then(|()| writer.sync()).unwrap();
    writer.finish().unwrap();
    record(&pool, "torrent", 0..200 * FRAMES_PER_CHUNK).unwrap();
    assert_eq!(read(&pool, &window("s", &(0..5))), ((0..5).collect(), Vec::new()));
    assert_eq!(pool.stream("log").unwrap().unwrap().elements, 1);
}

#[test]
fn a_hold_by_query_is_refused_what_does_not_fit_though_its_search_meets_gaps() {
    let rig = Rig::new(0, 2, 20);
    let pool = rig.open();
    record(&pool, "s", 0..39 * FRAMES_PER_CHUNK).unwrap();
    rig.disks[1].set_dead(true);
    let refusal = pool.hold("h", &of_thread(0), None).unwrap_err().to_string();
    assert!(refusal.contains("holds may keep only"), "{refusal}");
    record(&pool, "other", 0..4 * FRAMES_PER_CHUNK).unwrap();
}

#[test]
fn what_a_crash_cut_off_does_not_come_back_from_a_disk_that_lost_its_leases() {
    let mut blank = Rig::with_parity(0, 3, 30, 1);
    blank.simulation.lease_slots = 16;
    for (seed, lost) in (0..12).flat_map(|seed| (0..6).map(move |lost| (seed, lost))) {
        let (_replay, rig) = (Replay(format!("seed {seed}, write {lost}")), blank.fork(seed));
        let pool = rig.open();
        rig.disks[1].plan_fault(lost, Fault::Drop);
        let mut writer = pool.writer(&vdif("s")).unwrap();
        rig.simulation.crash_after(2 + seed % 2, Crash::PowerCut);
        let _ = writer.append(&SMALL.frames(0..2 * FRAMES_PER_CHUNK)).and_then(|()| writer.sync());
        rig.disks[1].cancel_faults();
        // A start and a clean close in between must not make the pool forget what was cut off.
        let mut pool = cut_power(&rig, pool);
        if seed % 3 == 0 {
            pool.close().unwrap();
            pool = rig.open();
        }
        let mut writer = pool.writer(&vdif("s")).unwrap();
        writer.append(&SMALL.frames(1000..1003)).and_then(|()| writer.sync()).unwrap();
        let (ordinals, _) = read(&cut_power(&rig, pool), &Selection::stream("s"));
        assert!(ordinals.ends_with(&[1000, 1001, 1002]));
    }
}
