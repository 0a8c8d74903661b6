//! Starting with a disk that hangs, is late, or comes from a copy of the pool.

use std::{ops::Range, time::Duration};

use forebay_engine::{
    DeviceState, Item, Pool, Selection,
    simulation::{Crash, Disk},
};

use crate::{
    rig::{FRAMES_PER_CHUNK, Replay, Rig, names, read, record, vdif, window},
    support::frames::SMALL,
};

const HOUR: Duration = Duration::from_secs(3600);

fn states(pool: &Pool) -> Vec<DeviceState> {
    pool.status().unwrap().devices.iter().map(|device| device.state).collect()
}

#[track_caller]
fn assert_whole(pool: &Pool, frames: Range<u64>) {
    let (ordinals, gaps) = read(pool, &window("s", &frames));
    assert!(ordinals.into_iter().eq(frames) && gaps.is_empty(), "{gaps:?}");
}

/// A closed pool whose stream has `frames` frames, all held.
fn with_held(seed: u64, disks: usize, parity: u8, frames: u64) -> Rig {
    let rig = Rig::with_parity(seed, disks, 24, parity);
    let pool = rig.open();
    record(&pool, "s", 0..frames).unwrap();
    pool.hold("h", &window("s", &(0..frames)), None).unwrap();
    pool.close().unwrap();
    rig
}

#[test]
fn disks_that_hang_delay_a_start_by_ten_seconds_in_all() {
    let rig = with_held(1, 5, 2, 500);
    [1, 3].into_iter().for_each(|at| rig.simulation.stall(&rig.disks[at], HOUR));
    let began = rig.simulation.now();
    let pool = rig.open();
    let seconds = (rig.simulation.now().unix_nanos() - began.unix_nanos()) / 1_000_000_000;
    assert_eq!(seconds, 10);
    let devices = pool.status().unwrap().devices;
    let missing: Vec<_> = devices.iter().filter(|it| it.state == DeviceState::Missing).collect();
    assert_eq!(missing.len(), 2);
    assert!(missing[0].warnings[0].contains("has not answered for 10s"), "{missing:?}");
    record(&pool, "s", 500..900).unwrap();
    assert_whole(&pool, 0..900);
}

#[test]
fn disks_that_spin_up_together_are_waited_for() {
    let rig = with_held(2, 3, 0, 500);
    rig.disks.iter().for_each(|disk| rig.simulation.stall(disk, Duration::from_secs(30)));
    assert_whole(&rig.open(), 0..500);
}

#[test]
fn a_disk_that_hangs_at_any_point_of_a_start_after_a_crash_is_left_out_and_loses_nothing() {
    let start = Rig::with_parity(3, 3, 24, 1);
    let pool = start.open();
    let mut writer = pool.writer(&vdif("s")).unwrap();
    writer.append(&SMALL.frames(0..700)).and_then(|()| writer.sync()).unwrap();
    start.simulation.crash_after(0, Crash::PowerCut);
    drop((writer, pool));
    let mut left_out = 0;
    for micros in (1..).map(|step| step * 700) {
        let (rig, _replay) = (start.fork(3), Replay(format!("hung after {micros} µs")));
        let stalls = (Duration::from_micros(micros), HOUR);
        rig.disks[1].change(|model| model.stalls = Some(stalls));
        let pool = rig.open();
        if !states(&pool).contains(&DeviceState::Missing) {
            break;
        }
        left_out += 1;
        assert_whole(&pool, 0..700);
    }
    assert!(left_out > 1, "{left_out}");
}

#[test]
fn a_late_disk_brings_back_what_was_lost_and_takes_chunks_again() {
    let rig = with_held(4, 3, 0, 600);
    let pool = rig.open_without(&[0]);
    record(&pool, "s", 600..900).unwrap();
    assert!(!read(&pool, &window("s", &(0..600))).1.is_empty());
    rig.simulation.return_to(&pool, &rig.disks[0]).unwrap();
    assert_eq!(states(&pool), [DeviceState::Online; 3]);
    assert_whole(&pool, 0..900);

    // The hold keeps what has come back while the ring goes round.
    record(&pool, "s", 900..9000).unwrap();
    let late = pool.status().unwrap().devices.into_iter().find(|it| it.number == Some(0)).unwrap();
    assert!(late.written_bytes > 1 << 20);
    assert_whole(&pool, 0..600);
    drop(pool);
    assert_whole(&rig.open(), 0..600);
}

/// Streams, appends and holds are written before and while disks are away. Those then return in a random
/// order, with a power cut at a random write in half of the runs.
#[test]
fn late_disks_restore_every_element_and_its_parity_even_if_the_power_is_cut_meanwhile() {
    let mut cut_short = 0;
    for seed in 0..120 {
        let (mut rng, _replay) = (fastrand::Rng::with_seed(seed), Replay(format!("seed {seed}")));
        let (disks, parity) = [(2, 0), (2, 1), (4, 1), (4, 2), (5, 2), (3, 0)][seed as usize % 6];
        let before = rng.u64(1..8 * FRAMES_PER_CHUNK);
        let rig = with_held(seed, disks, parity, before);
        let mut away: Vec<_> = (0..disks).collect();
        rng.shuffle(&mut away);
        away.truncate(rng.usize(1..disks.min(3)));

        let (pool, end) = (rig.open_without(&away), before + rng.u64(1..4 * FRAMES_PER_CHUNK));
        record(&pool, "s", before..end).unwrap();
        pool.append("log", b"while away").unwrap();
        pool.hold("log", &Selection::stream("log"), None).unwrap();
        if rng.bool() {
            pool.rebuild(|_, _| true).unwrap();
        }
        if seed / 6 % 2 == 1 {
            rig.simulation.crash_after(rng.u64(1..24), Crash::PowerCut);
        }
        let returned =
            away.iter().try_for_each(|&at| rig.simulation.return_to(&pool, &rig.disks[at]));
        rig.simulation.sleep(&pool, Duration::from_secs(1));
        let is_cut_short = rig.simulation.crashes() > 0;
        if !is_cut_short {
            rig.simulation.crash_after(u64::MAX / 2, Crash::PowerCut);
            returned.unwrap();
            assert_eq!(states(&pool), vec![DeviceState::Online; disks]);
            assert_whole(&pool, 0..end);
            pool.rebuild(|_, _| true).unwrap();
            pool.append("log", b", and after").unwrap();
        }
        cut_short += usize::from(is_cut_short);
        rig.simulation.crash_after(0, Crash::PowerCut);
        drop(pool);

        // A few frames are only in the journal. After a cut, a start-up takes back none that a drain has passed.
        let (first, copy) =
            (if is_cut_short && before < FRAMES_PER_CHUNK { before } else { 0 }, rig.fork(seed));
        let (ordinals, gaps) = read(&copy.open(), &window("s", &(0..end)));
        assert!(ordinals.ends_with(&Vec::from_iter(first..end)));
        assert_eq!(gaps.is_empty(), ordinals.len() as u64 == end, "{gaps:?}");
        if !is_cut_short {
            let stayed = (0..disks).filter(|at| !away.contains(at)).take(parity.into());
            let pool = rig.open_without(&stayed.collect::<Vec<_>>());
            // What was written while disks were away has no parity on them, and is not held.
            assert!(read(&pool, &window("s", &(0..before))).0.into_iter().eq(0..before));
            assert_eq!(pool.stream("log").unwrap().unwrap().bytes, 21);
        }
    }
    assert!(cut_short > 20, "{cut_short}");
}

#[test]
fn a_late_disk_with_the_last_chunks_before_a_crash_waits_for_a_restart_or_for_new_frames() {
    let rig = Rig::new(5, 2, 24);
    let pool = rig.open();
    let mut writer = pool.writer(&vdif("s")).unwrap();
    let frames = 0..2 * FRAMES_PER_CHUNK;
    writer.append(&SMALL.frames(frames.clone())).and_then(|()| writer.sync()).unwrap();
    rig.simulation.crash_after(0, Crash::PowerCut);
    drop((writer, pool));

    let pool = rig.open_without(&[1]);
    let refusal = rig.simulation.return_to(&pool, &rig.disks[1]).unwrap_err().to_string();
    assert!(refusal.contains("restart the server"), "{refusal}");
    assert_whole(&rig.fork(5).open(), frames);

    record(&pool, "s", 1000..1100).unwrap();
    rig.simulation.return_to(&pool, &rig.disks[1]).unwrap();
    let (ordinals, _) = read(&pool, &Selection::stream("s"));
    assert!(ordinals.into_iter().eq((0..FRAMES_PER_CHUNK).chain(1000..1100)));
}

#[test]
fn appends_that_only_a_late_disk_has_come_back_even_after_the_journal_has_gone_on() {
    for (appends, goes_on) in [(50, false), (50, true), (900, true)] {
        let rig = Rig::new(6, 2, 24);
        let (pool, line) = (rig.open(), |number: u64| format!("{number:0200}").into_bytes());
        (0..appends).for_each(|number| _ = pool.append("log", &line(number)).unwrap());
        pool.hold("h", &Selection::stream("log"), None).unwrap();
        let status = pool.status().unwrap();
        let at = status.devices.iter().position(|it| it.path == status.journal.devices[0]).unwrap();
        pool.close().unwrap();

        let (pool, end) = (rig.open_without(&[at]), appends + u64::from(goes_on) * 5);
        (appends..end).for_each(|number| _ = pool.append("log", &line(number)).unwrap());
        rig.simulation.sleep(&pool, Duration::from_secs(1));
        assert!(!pool.stream("log").unwrap().unwrap().gaps.is_empty());
        rig.simulation.return_to(&pool, &rig.disks[at]).unwrap();

        let expected: Vec<u8> = (0..end).flat_map(line).collect();
        let check = |pool: &Pool| {
            let (mut reader, mut bytes) =
                (pool.reader(&Selection::stream("log")).unwrap(), Vec::new());
            while let Some(item) = reader.next_item().unwrap() {
                match item {
                    Item::Data(batch) => {
                        batch.slices().for_each(|part| bytes.extend_from_slice(part))
                    }
                    Item::Gap(gap) => panic!("{gap}"),
                    _ => {}
                }
            }
            assert!(bytes == expected, "{} bytes of {}", bytes.len(), expected.len());
        };
        check(&pool);
        rig.simulation.crash_after(0, Crash::PowerCut);
        drop(pool);
        let pool = rig.open();
        check(&pool);
        record(&pool, "s", 0..9000).unwrap();
        check(&pool);
    }
}

#[test]
fn a_late_disk_that_cannot_be_read_or_is_not_the_missing_one_is_refused_unchanged() {
    let (rig, other) = (with_held(7, 3, 0, 500), with_held(8, 3, 0, 500));
    let pool = rig.open_without(&[2]);
    let refuse = |disk: &Disk, why: &str| {
        let disk = rig.simulation.add_copy(disk);
        let before = disk.image();
        let refusal = rig.simulation.return_to(&pool, &disk).unwrap_err().to_string();
        assert!(refusal.contains(why) && disk.image() == before, "{refusal}");
    };
    refuse(&other.disks[2], "belongs to another pool");
    refuse(&rig.disks[1], "is a copy of a device that the pool has");
    rig.disks[2].set_dead(true);
    assert!(rig.simulation.return_to(&pool, &rig.disks[2]).is_err());
    let (ordinals, gaps) = read(&pool, &Selection::stream("s"));
    assert!((0..500).all(|at| ordinals.contains(&at) || gaps.iter().any(|gap| names(gap, at))));
    rig.disks[2].set_dead(false);
    rig.simulation.return_to(&pool, &rig.disks[2]).unwrap();
    assert_whole(&pool, 0..500);
}

/// Writes to one side of a copied pool in one of several ways, and returns for how many runs.
fn go_on(rig: &Rig, rng: &mut fastrand::Rng, mut next: u64) -> usize {
    let runs = [1, 1, 2, 40][rng.usize(..4)];
    for _ in 0..runs {
        let pool = rig.open();
        rig.simulation.sleep(&pool, Duration::from_micros(rng.u64(1..1_000_000)));
        match rng.bool() {
            true => record(&pool, "s", next..next + 100).unwrap(),
            false => drop(pool.append("log", &next.to_le_bytes()).unwrap()),
        }
        next += 100;
        if rng.bool() {
            rig.simulation.crash_after(0, Crash::Kill);
        }
    }
    runs
}

#[test]
fn a_disk_from_a_copy_that_has_been_written_since_is_never_mixed_in() {
    for seed in 0..40 {
        let (mut rng, _replay) = (fastrand::Rng::with_seed(seed), Replay(format!("seed {seed}")));
        let mut rig = with_held(seed, 3, 1, 300);
        let (copy, at) = (rig.fork(seed + 1000), rng.usize(..3));
        let untouched = rig.simulation.add_copy(&copy.disks[at]);
        let runs = go_on(&rig, &mut rng, 1000);
        go_on(&copy, &mut rng, 10_000);

        rig.disks[at] = rig.simulation.add_copy(&copy.disks[at]);
        let refusal = rig.try_open().err().expect("the copies have been mixed").to_string();
        assert!(refusal.contains("cannot be merged"), "{refusal}");
        let pool = rig.open_without(&[at]);
        let refusal = rig.simulation.return_to(&pool, &rig.disks[at]).unwrap_err().to_string();
        assert!(refusal.contains("cannot be merged"), "{refusal}");
        drop(pool);

        // A copy that nobody has written is an older state of the same disk, for as long as its run is remembered.
        rig.disks[at] = untouched;
        match runs {
            40 => assert!(rig.try_open().is_err()),
            _ => assert_whole(&rig.open(), 0..300),
        }
    }
}
