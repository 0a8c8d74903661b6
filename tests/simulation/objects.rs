//! Slow streams in shared chunks: as files, under holds and retention, and as the ring wraps.

use std::{
    io::{ErrorKind, Read, Seek, SeekFrom},
    slice,
    time::Duration,
};

use fastrand::Rng;
use forebay_engine::{Format, GapKind, Pool, Selection, StreamOptions, simulation::Crash};

use crate::{
    journal::{elements, noise},
    rig::{self, CHUNK_BYTES, FRAMES_PER_CHUNK, Replay, Rig},
    support::{
        frames::SMALL,
        plant::{options, reserved, stream},
    },
};

fn contents(pool: &Pool, name: &str) -> Vec<u8> {
    let mut all = Vec::new();
    pool.file(name).unwrap().read_to_end(&mut all).unwrap();
    all
}

/// Has some unwanted streams fill about this many shared chunks.
fn chatter(pool: &Pool, chunks: usize) {
    let pending: Vec<_> = (0..chunks * 30)
        .map(|at| pool.submit(&format!("c{}", at % 7), &[0; 2000]).unwrap())
        .collect();
    pending.into_iter().for_each(|pending| _ = pending.wait().unwrap());
}

#[test]
fn a_stream_reads_as_a_file_wherever_its_bytes_are() {
    for seed in 0..12 {
        let (_replay, rng) = (Replay(format!("seed {seed}")), &mut Rng::with_seed(seed));
        let (rig, mut sent) = (Rig::with_parity(seed, 3, 200, 1), Vec::new());
        for round in 0..5 {
            let pool = if round == 4 { rig.open_without(&[seed as usize % 3]) } else { rig.open() };
            for _ in 0..rng.usize(1..60) {
                let bytes = rng.usize(..5000);
                let element = noise(rng, bytes);
                assert_eq!(pool.append("s", &element).unwrap(), sent.len() as u64);
                sent.extend(element);
            }
            let mut writer = pool.writer(&StreamOptions::new("s", Format::Raw)).unwrap();
            for _ in 0..rng.usize(..90) {
                let bytes = rng.usize(..9000);
                sent.extend(noise(rng, bytes));
                writer.append(&sent[sent.len() - bytes..]).unwrap();
                if rng.u8(..9) == 0 {
                    writer.sync().unwrap();
                }
            }
            let mut file = pool.file("s").unwrap();
            for _ in 0..30 {
                let (back, most) = (rng.usize(..=sent.len()), 1 << rng.u8(..18));
                let (start, mut found) = (sent.len() - back, Vec::new());
                assert_eq!(file.seek(SeekFrom::End(-(back as i64))).unwrap(), start as u64);
                (&mut file).take(most).read_to_end(&mut found).unwrap();
                assert!(found == sent[start..][..back.min(most as usize)], "{most} at {start}");
            }
            assert!(file.seek(SeekFrom::Current(i64::MIN)).is_err());
            assert_eq!(
                (file.seek(SeekFrom::Start(u64::MAX - 1)).is_ok(), file.read(&mut [0]).unwrap()),
                (true, 0)
            );
            assert!(contents(&pool, "s") == sent);
            writer.finish().unwrap();
            rig.simulation.crash_after(0, Crash::PowerCut);
        }
    }
}

#[test]
fn offsets_outlast_expiry_and_an_expired_part_is_an_error() {
    let rig = Rig::new(0, 1, 40);
    let mut pool = rig.open();
    (0..3000u32)
        .for_each(|ordinal| _ = pool.submit("s", &ordinal.to_le_bytes().repeat(500)).unwrap());
    for _ in 0..2 {
        let end = pool.append("s", &[]).unwrap();
        let (mut file, mut word) = (pool.file("s").unwrap(), [0; 4]);
        let oldest = file.stream_position().unwrap();
        file.read_exact(&mut word).unwrap();
        assert!(oldest > 0 && u64::from(u32::from_le_bytes(word)) * 2000 == oldest);
        assert_eq!((end, stream(&pool, "s").bytes), (6_000_000, end - oldest));
        let error = file.rewind().and_then(|()| file.read(&mut word)).unwrap_err();
        assert!(
            error.kind() == ErrorKind::NotFound
                && error.to_string().contains(&format!("goes on at {oldest}"))
        );
        let mut all = Selection::stream("s");
        assert_eq!(elements(&pool, &all).1, []);
        all.from = Some("2020-01-01".parse().unwrap());
        assert!(matches!(elements(&pool, &all).1[..], [gap] if gap.kind == GapKind::Expired));
        rig.simulation.crash_after(0, Crash::PowerCut);
        drop((file, pool));
        pool = rig.open();
    }
}

#[test]
fn held_objects_are_permanent_and_end_up_in_few_slots() {
    let (rig, rng) = (Rig::with_parity(0, 3, 30, 1), &mut Rng::with_seed(0));
    let (mut pool, mut objects) = (rig.open(), Vec::new());
    for round in 0..60 {
        objects.push(Vec::new());
        for number in [round, rng.usize(..=round)] {
            let more = noise(rng, 400);
            pool.append(&format!("o{number}"), &more).unwrap();
            objects[number].extend(more);
        }
        chatter(&pool, round % 4);
        let held =
            pool.hold(&format!("o{round}"), &Selection::stream(format!("o{round}")), None).unwrap();
        assert_eq!(held.bytes, objects[round].len() as u64);
        rig::record(
            &pool,
            "torrent",
            round as u64 * 1000..round as u64 * 1000 + 9 * FRAMES_PER_CHUNK,
        )
        .unwrap();
        if round % 7 == 0 {
            rig.simulation.crash_after(rng.u64(..20), Crash::PowerCut);
            let _ = pool.tidy();
            rig.simulation.crash_after(0, Crash::PowerCut);
            drop(pool);
            pool = rig.open();
        }
        pool.tidy().unwrap();
    }
    let status = pool.status().unwrap();
    assert!(
        status.held_bytes <= 24 * CHUNK_BYTES && status.holds.iter().all(|hold| !hold.cut),
        "{}",
        status.held_bytes
    );
    drop(pool);
    let pool = rig.open_without(&[1]);
    for (number, object) in objects.iter().enumerate() {
        assert!(contents(&pool, &format!("o{number}")) == *object, "{number}");
        pool.release(&format!("o{number}")).unwrap();
    }
    assert_eq!(pool.status().unwrap().held_bytes, 0);
}

#[test]
fn a_hold_on_a_slow_stream_never_stops_the_journal() {
    let rig = Rig::new(0, 1, 30);
    let pool = rig.open();
    pool.append("c0", b"first")
        .and_then(|_| pool.hold("h", &Selection::stream("c0"), None))
        .unwrap();
    chatter(&pool, 200);
    assert!(pool.status().unwrap().holds[0].cut && contents_start(&pool) == *b"first");
    let error = pool.hold("other", &Selection::stream("c6"), None).unwrap_err();
    assert!(error.to_string().contains("may keep only"), "{error}");

    fn contents_start(pool: &Pool) -> [u8; 5] {
        let mut start = [0; 5];
        pool.file("c0").unwrap().read_exact(&mut start).map(|()| start).unwrap()
    }
}

#[test]
fn a_hold_by_query_keeps_the_pieces_that_match() {
    let rig = Rig::new(0, 1, 60);
    let (pool, mut long) = (rig.open(), Selection::stream("c0"));
    long.query = Some("len = 3".into());
    for round in 0..6 {
        pool.append("c0", &[round; 3]).unwrap();
        chatter(&pool, 25);
        pool.hold("h", &long, None).and_then(|_| pool.tidy()).unwrap();
    }
    let (found, gaps) = elements(&pool, &Selection::hold("h"));
    assert!(found.into_iter().eq((0..6).map(|round| [round; 3])) && gaps.is_empty());
    assert!(pool.status().unwrap().held_bytes <= 8 * CHUNK_BYTES);
}

#[test]
fn retention_of_a_slow_stream_takes_room_by_its_size_and_outlasts_the_ring() {
    let (rig, mut weather) = (Rig::new(0, 1, 100), reserved("weather", 100));
    weather.retention = Some(Duration::from_secs(3600));
    let pool = rig.open();
    pool.admit(&weather).unwrap();
    for minute in 0..150u64 {
        pool.append("weather", &[minute as u8; 6000]).unwrap();
        chatter(&pool, 1);
        rig::record(&pool, "torrent", minute * 1000..minute * 1000 + 9 * FRAMES_PER_CHUNK).unwrap();
        pool.tidy().unwrap();
    }
    let minutes: Vec<_> =
        elements(&pool, &Selection::stream("weather")).0.iter().map(|element| element[0]).collect();
    assert!(minutes.ends_with(&(90..150).collect::<Vec<_>>()) && minutes[0] > 30, "{minutes:?}");
}

#[test]
fn what_is_in_the_journal_expires_as_the_ring_wraps_even_across_restarts() {
    let rig = Rig::new(0, 1, 40);
    rig.open().append("old", b"news").unwrap();
    for run in 0..14 {
        let pool = rig.open();
        let is_there = stream(&pool, "old").elements == 1;
        assert!(
            if is_there { run < 11 } else { run > 8 },
            "after {run} runs, of which 8 wrap the ring"
        );
        rig::record(&pool, "torrent", run * 1000..run * 1000 + 5 * FRAMES_PER_CHUNK).unwrap();
    }
}

/// A short run goes through the journal and gets its slot late, after the first chunks of the fast run that follows.
/// Calls `check` after each chunk of that, for two laps of the ring.
fn short_run_then_fast(
    rig: &Rig,
    fast: &StreamOptions,
    held: Option<&Selection>,
    check: impl Fn(&Pool, u64),
) {
    rig::record(&rig.open(), "s", 0..10).unwrap();
    let pool = rig.open();
    assert!(pool.status().unwrap().journal.used_bytes > 0);
    held.into_iter().for_each(|held| _ = pool.hold("h", held, None).unwrap());
    let mut writer = pool.writer(fast).unwrap();
    for start in (0..120).map(|chunk| 10 + chunk * FRAMES_PER_CHUNK) {
        writer.append(&SMALL.frames(start..start + FRAMES_PER_CHUNK)).unwrap();
        rig.simulation.sleep(&pool, Duration::from_millis(10));
        check(&pool, start + FRAMES_PER_CHUNK);
    }
    assert!(stream(&pool, "s").elements < 70 * FRAMES_PER_CHUNK, "the ring has wrapped");
}

#[test]
fn a_piece_does_not_outlive_the_chunks_after_it_even_across_a_crash() {
    for (disks, parity) in [(1, 0), (3, 1)] {
        let rig = Rig::with_parity(0, disks, 60 / disks as u64, parity);
        short_run_then_fast(&rig, &rig::vdif("s"), None, |pool, end| {
            let _replay = Replay(format!("{disks} disks, {end} frames"));
            let (found, gaps) = rig::read(pool, &Selection::stream("s"));
            assert!(found.iter().copied().eq(found[0]..end) && gaps.is_empty());
            let (found, _) = rig::read(&rig.fork(end).open(), &Selection::stream("s"));
            assert!(found.is_sorted_by(|a, b| a + 1 == *b), "after a crash");
        });
    }
}

#[test]
fn a_held_piece_outlives_the_chunks_after_it() {
    let (rig, held) = (Rig::new(0, 1, 60), rig::window("s", &(0..10)));
    short_run_then_fast(&rig, &rig::vdif("s"), Some(&held), |pool, end| {
        for pool in [pool, &rig.fork(end).open()] {
            assert_eq!(rig::read(pool, &held), ((0..10).collect(), vec![]));
        }
    });
}

#[test]
fn a_retained_piece_outlives_the_chunks_after_it() {
    let (rig, mut slow) = (Rig::new(0, 1, 60), rig::vdif("s"));
    (slow.rate, slow.retention) = (Some(10), Some(Duration::from_secs(3600)));
    short_run_then_fast(&rig, &slow, None, |pool, end| {
        let (crashed, options) = (rig.fork(end), options(slice::from_ref(&slow), 20 * CHUNK_BYTES));
        for pool in [pool, &crashed.simulation.open(&crashed.disks, &options).unwrap()] {
            assert_eq!(rig::read(pool, &rig::window("s", &(0..10))), ((0..10).collect(), vec![]));
        }
    });
}

#[test]
fn holds_on_what_is_still_in_the_journal_are_refused_once_there_is_no_room() {
    let rig = Rig::new(0, 1, 30);
    let pool = rig.open();
    let keep = |number: &usize| {
        let name = format!("o{number}");
        pool.append(&name, &[*number as u8; 15_000]).unwrap();
        pool.hold(&name, &Selection::stream(&name), None).is_ok_and(|hold| !hold.cut)
    };
    let kept = (0..200).take_while(keep).count();
    assert!((60..120).contains(&kept), "{kept}");
    rig::record(&pool, "torrent", 0..40 * FRAMES_PER_CHUNK).unwrap();
    assert!(
        (0..kept).all(|number| contents(&pool, &format!("o{number}")) == [number as u8; 15_000])
    );
}

#[test]
fn a_hold_that_runs_out_of_room_keeps_what_it_has_and_gives_all_of_it_back() {
    let rig = Rig::new(0, 1, 11);
    let pool = rig.open();
    let mut writer = pool.writer(&rig::vdif("s")).unwrap();
    pool.hold("h", &Selection::stream("s"), None).unwrap();
    for frames in [0..10, 10..30 * FRAMES_PER_CHUNK] {
        writer.append(&SMALL.frames(frames)).and_then(|()| writer.sync()).unwrap();
    }
    writer.finish().unwrap();
    assert!(rig::read(&pool, &Selection::hold("h")).0.into_iter().take(300).eq(0..300));
    assert!(pool.status().unwrap().holds[0].bytes > 300_000);
    pool.release("h").unwrap();
    assert_eq!(pool.status().unwrap().held_bytes, 0);
}
