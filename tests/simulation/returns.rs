//! Devices that were away, and come back to a pool that has gone on without them.

use std::ops::Range;

use forebay_engine::{
    GapKind, Pool, Selection, Writer,
    simulation::{Crash, Fault},
};

use crate::{
    rig::{FRAMES_PER_CHUNK, Replay, Rig, read, record, vdif, window},
    support::frames::SMALL,
};

fn sync_without_parity(pool: &Pool, frames: Range<u64>) -> Writer {
    let mut stream = vdif("s");
    stream.parity = Some(0);
    let mut writer = pool.writer(&stream).unwrap();
    writer.append(&SMALL.frames(frames)).and_then(|()| writer.sync()).unwrap();
    writer
}

#[test]
fn what_a_crash_left_on_a_missing_disk_does_not_take_the_place_of_later_frames() {
    let later = 1000..1000 + 2 * FRAMES_PER_CHUNK;
    for chunks in 1..=3 {
        for (first, second) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
            let _replay = Replay(format!("{chunks} chunks, without {first} and then {second}"));
            let rig = Rig::with_parity(0, 3, 30, 1);
            let pool = rig.open();
            let writer = sync_without_parity(&pool, 0..chunks * FRAMES_PER_CHUNK);
            rig.simulation.crash_after(0, Crash::PowerCut);
            drop((writer, pool));
            record(&rig.open_without(&[first]), "s", later.clone()).unwrap();
            let (ordinals, _) = read(&rig.open_without(&[second]), &window("s", &later));
            assert_eq!(ordinals, Vec::from_iter(later.clone()));
        }
    }
}

#[test]
fn a_stream_that_took_nothing_meanwhile_has_back_all_that_its_disk_had() {
    for missing in 0..2 {
        let (rig, frames) = (Rig::new(0, 2, 30), 0..2 * FRAMES_PER_CHUNK);
        let pool = rig.open();
        let writer = sync_without_parity(&pool, frames.clone());
        rig.simulation.crash_after(0, Crash::PowerCut);
        drop((writer, pool));
        record(&rig.open_without(&[missing]), "other", frames.clone()).unwrap();
        assert_eq!(read(&rig.open(), &Selection::stream("s")), (frames.collect(), Vec::new()));
    }
}

#[test]
fn held_frames_on_a_missing_disk_are_named_as_lost_though_the_ring_has_passed_them() {
    let rig = Rig::with_parity(0, 2, 30, 1);
    let (pool, held) = (rig.open(), 2 * FRAMES_PER_CHUNK + 9..6 * FRAMES_PER_CHUNK - 9);
    sync_without_parity(&pool, 0..8 * FRAMES_PER_CHUNK).finish().unwrap();
    let mut selection = window("s", &held);
    selection.query = Some("thread = 0".into());
    pool.hold("h", &selection, None).unwrap();
    record(&pool, "s", 1000..1000 + 60 * FRAMES_PER_CHUNK).unwrap();
    drop(pool);

    let pool = rig.open_without(&[1]);
    record(&pool, "other", 0..10).unwrap();
    let (_, gaps) = read(&pool, &Selection::hold("h"));
    assert!(!gaps.is_empty() && gaps.iter().all(|gap| gap.kind == GapKind::Lost), "{gaps:?}");
    drop(pool);
    assert_eq!(read(&rig.open(), &Selection::hold("h")), (held.collect(), Vec::new()));
}

#[test]
fn a_checkpoint_that_reached_one_disk_is_not_taken_for_a_history_of_its_own() {
    for (first, second) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
        for writes in 1..4 {
            let _replay = Replay(format!("without {first} for {writes} writes, and then {second}"));
            let rig = Rig::with_parity(0, 3, 30, 1);
            let pool = rig.open_without(&[first]);
            rig.simulation.crash_after(writes, Crash::Kill);
            record(&pool, "s", 0..FRAMES_PER_CHUNK).unwrap_err();
            drop(pool);
            record(&rig.open_without(&[second]), "t", 0..10).unwrap();
            assert_eq!(read(&rig.open(), &Selection::stream("t")).0, Vec::from_iter(0..10));
        }
    }
}

#[test]
fn a_rebuild_keeps_the_old_parity_if_a_chunk_that_it_wrote_is_bad() {
    let (whole, frames) = (Rig::with_parity(0, 5, 30, 2), 0..3 * FRAMES_PER_CHUNK);
    record(&whole.open(), "s", frames.clone()).unwrap();
    whole.open().hold("h", &Selection::stream("s"), None).unwrap();
    for (missing, bad) in (0..5).flat_map(|a| (1..5).map(move |step| (a, (a + step) % 5))) {
        let _replay = Replay(format!("without {missing}, and with {bad} writing badly"));
        let rig = whole.fork(0);
        let pool = rig.open_without(&[missing]);
        (0..20).for_each(|writes| rig.disks[bad].plan_fault(writes, Fault::Corrupt));
        pool.rebuild(|_, _| true).unwrap();
        assert_eq!(read(&pool, &Selection::hold("h")), (frames.clone().collect(), Vec::new()));
    }
}
