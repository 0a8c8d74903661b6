//! The profiler, which is told nothing of a disk's model, and what follows from its findings.

use std::time::Duration;

use forebay_engine::{
    DeviceState, Effort, NewPool, Pool, Profile, Selection,
    simulation::{Crash, Model},
};

use crate::{
    rig::{Replay, read, record, vdif},
    support::{
        frames::SMALL,
        plant::{GB, MB, MIB, Plant, reserved, stream},
    },
};

fn measure(pool: &Pool, effort: Effort) -> Profile {
    pool.profile(effort, |_, _| true).unwrap();
    pool.profiles().unwrap().remove(0).profile
}

#[track_caller]
fn assert_near(measured: u64, actual: f64, share: f64) {
    assert!((measured as f64 / actual - 1.0).abs() <= share, "{measured} is not {actual}");
}

#[test]
fn it_learns_a_disks_zones_seeks_remaps_and_stalls_and_the_disk_keeps_them() {
    let (bytes, remaps) = (40 * GB, [7 * GB..7 * GB + 3 * MB, 31 * GB..31 * GB + 300 * MB]);
    let mut model = Model::mechanical(140 * MB, 70 * MB);
    model.remaps = remaps.iter().map(|region| (region.clone(), 12.0)).collect();
    model.stalls = Some((Duration::from_secs(50), Duration::from_millis(400)));
    let plant = Plant::new(1, &[(bytes, model.clone())], Some(8 * MIB));
    let capacity = plant.idle().status().unwrap().capacity_bytes;
    let profile = measure(&plant.idle(), Effort::Full);

    profile.zones.iter().for_each(|zone| {
        [zone.write_rate, zone.read_rate]
            .into_iter()
            .for_each(|rate| assert_near(rate, model.rate_at(zone.offset, bytes), 0.04))
    });
    assert_near(profile.slowest_write_rate(), 70e6, 0.005);
    assert_near(profile.overhead_ns, 11.3e6, 0.1);
    assert_near(profile.overhead_ns_max, 21.3e6, 0.05);
    assert_near(profile.stall_ns_max, 400e6, 0.08);
    assert_near(profile.stalled_ppm.into(), 8000.0, 0.15);
    assert_eq!(profile.slow.len(), 2, "{:?}", profile.slow);
    for (found, actual) in profile.slow.iter().zip(remaps) {
        assert!(
            found.start.abs_diff(actual.start) <= MIB && found.end.abs_diff(actual.end) <= MIB,
            "{found:?}"
        );
    }
    let pool = plant.idle();
    assert_eq!(pool.profiles().unwrap()[0].profile, profile);
    assert!((290 * MB..340 * MB).contains(&(capacity - pool.status().unwrap().capacity_bytes)));
}

#[test]
fn it_learns_an_ssds_rate_once_the_cache_is_spent_and_under_mixed_load() {
    let mut model = Model::flat(400 * MB);
    (model.cache, model.mixed_slowdown) = (Some((2 * GB, 150 * MB)), 1.6);
    let plant = Plant::new(1, &[(20 * GB, model)], None);
    assert_near(plant.idle().profiles().unwrap()[0].profile.slowest_write_rate(), 400e6, 0.02);
    let profile = measure(&plant.idle(), Effort::Usual);
    assert_near(profile.slowest_write_rate(), 150e6, 0.02);
    assert_near(profile.mixed_permille.into(), 1000.0 / 1.6, 0.12);
}

#[test]
fn the_chunk_size_follows_from_the_overhead() {
    let chunk_bytes = |model| Plant::new(1, &[(1000 * GB, model)], None).plan(&[]).chunk_bytes;
    assert_eq!(chunk_bytes(Model::flat(2000 * MB)), 4 * MIB);
    assert_eq!(chunk_bytes(Model::mechanical(220 * MB, 110 * MB)), 64 * MIB);
}

#[test]
fn profiling_harms_neither_stored_data_nor_a_running_reservation() {
    let plant = Plant::new(1, &[(300 * MB, Model::mechanical(20 * MB, 12 * MB))], Some(MIB));
    plant.disks[0].set_discarding(false);
    let streams = [reserved("live", MB / 2)];
    let pool = plant.run(&streams, 8, 8000);
    for name in ["a", "b", "c"] {
        record(&pool, name, 0..30_000).unwrap();
    }
    pool.remove_stream("b").unwrap();
    assert_near(measure(&pool, Effort::Usual).slowest_write_rate(), 12e6, 0.03);
    for name in ["a", "c"] {
        assert!(read(&pool, &Selection::stream(name)) == ((0..30_000).collect(), Vec::new()));
    }
    assert_eq!(Some(stream(&pool, "live")).map(|live| (live.dropped, live.late)), Some((0, 0)));
}

#[test]
fn leaving_out_the_inner_part_raises_the_guarantee_and_can_be_undone() {
    let model = Model::mechanical(40 * MB, 20 * MB);
    let plant = Plant::new(1, &[(8 * GB, model.clone())], Some(16 * MIB));
    measure(&plant.idle(), Effort::Usual);
    let whole = plant.plan(&[]);
    plant.sleep(&plant.run(&[reserved("old", 15 * MB)], 0, 8000), 600.0);
    plant.idle().use_share(0.5).unwrap();
    let half = plant.plan(&[]);
    assert_near(half.devices[0].slowest_write_rate, model.rate_at(4 * GB, 8 * GB), 0.04);

    let pool = plant.run(&[reserved("s", half.unreserved_rate)], 0, 8000);
    plant.sleep(&pool, 600.0);
    assert_eq!(Some(stream(&pool, "s")).map(|s| (s.dropped, s.late)), Some((0, 0)));
    assert_near(pool.status().unwrap().capacity_bytes, 4e9 - (72 * MIB) as f64, 0.01);
    drop(pool);
    plant.idle().use_share(1.0).unwrap();
    assert_eq!(plant.plan(&[]).devices[0].capacity_bytes, whole.devices[0].capacity_bytes);
}

/// A pool of 40 slots, in the fourth of which the first pages turn slow.
fn with_slow_slot(seed: u64) -> (Plant, Pool) {
    let mut new = NewPool::new(Vec::new());
    new.chunk_bytes = Some(128 << 10);
    let mut plant = Plant::with(seed, &[((816 + 40 * 128 + 60) << 10, Model::flat(20 * MB))], &new);
    plant.simulation.lease_slots = 6;
    let start = (524 + 3 * 128) << 10;
    plant.disks[0].set_discarding(false);
    plant.disks[0].change(|model| model.remaps = vec![(start..start + 8192, 200.0)]);
    let pool = plant.idle();
    (plant, pool)
}

#[test]
fn a_slot_that_turns_slow_is_retired_and_comes_back_once_the_rest_have_moved() {
    let (plant, pool) = with_slow_slot(1);
    let (mut writer, mut slots) = (pool.writer(&vdif("s")).unwrap(), vec![40]);
    for step in 0..200 {
        writer.append(&SMALL.frames(step * 120..(step + 1) * 120)).unwrap();
        plant.sleep(&pool, 0.02);
        slots.push(pool.status().unwrap().capacity_bytes >> 17);
    }
    writer.finish().unwrap();
    slots.dedup();
    assert_eq!(slots, [40, 39, 40]);
    drop(pool);
    let pool = plant.idle();
    let (ordinals, gaps) = read(&pool, &Selection::stream("s"));
    assert!(
        gaps.is_empty()
            && ordinals.len() > 39 * 115
            && ordinals.iter().copied().eq(ordinals[0]..24_000)
    );

    let started = plant.simulation.now().unix_nanos();
    record(&pool, "s", 24_000..29_000).unwrap();
    assert!(
        plant.simulation.now().unix_nanos() - started < 320_000_000,
        "no write meets the slow pages"
    );
}

#[test]
fn a_slot_that_was_slow_only_while_the_disk_was_busy_is_given_back_and_a_bad_one_is_not() {
    for (is_bad, is_restarted) in [(false, false), (false, true), (true, false)] {
        let (plant, mut pool) = with_slow_slot(2);
        let (start, mut next) = ((524 + 3 * 128) << 10, 0);
        let mut run = |pool: &Pool, steps: u64, seconds: f64| {
            for _ in 0..steps {
                record(pool, "s", next..next + 120).unwrap();
                plant.sleep(pool, seconds);
                next += 120;
            }
            let device = pool.status().unwrap().devices.remove(0);
            (device.slow_regions, device.capacity_bytes >> 17)
        };
        plant.disks[0].change(|model| model.remaps = vec![(start..start + (384 << 10), 200.0)]);
        let (regions, slots) = run(&pool, 100, 1.0);
        assert!(regions > 0 && slots < 40, "{regions} {slots}");
        if !is_bad {
            plant.disks[0].change(|model| model.remaps.clear());
        }
        if is_restarted {
            drop(pool);
            pool = plant.idle();
        }
        let (regions, slots) = run(&pool, 400, 2.0);
        assert_eq!((regions == 0, slots == 40), (!is_bad, !is_bad), "{regions} {slots}");
    }
}

#[test]
fn a_power_cut_while_slots_move_loses_nothing_acknowledged() {
    for writes in (60..330).step_by(3) {
        let ((plant, pool), _replay) =
            (with_slow_slot(writes), Replay(format!("cut after {writes} writes")));
        plant.simulation.crash_after(writes, Crash::PowerCut);
        let (mut writer, mut synced) = (pool.writer(&vdif("s")).unwrap(), 0);
        while writer
            .append(&SMALL.frames(synced..synced + 360))
            .and_then(|()| writer.sync())
            .is_ok()
        {
            synced += 360;
            plant.sleep(&pool, 0.05);
        }
        drop((writer, pool));
        let (ordinals, _) = read(&plant.idle(), &Selection::stream("s"));
        assert!(
            (synced.saturating_sub(33 * 115)..synced)
                .all(|ordinal| ordinals.binary_search(&ordinal).is_ok())
        );
    }
}

#[test]
fn a_disk_that_keeps_getting_worse_is_flagged_before_a_deadline_is_missed() {
    let plant = Plant::new(1, &[(4 * GB, Model::mechanical(24 * MB, 22 * MB))], Some(4 * MIB));
    let pool = plant.run(&[reserved("s", 15 * MB)], 4, 8000);
    let _reads = plant.simulation.browse(&pool, "s", None, 2).unwrap();
    plant.sleep(&pool, 300.0);
    let mut flagged = None;
    for percent in 0.. {
        let status = pool.status().unwrap();
        if status.streams[0].late > 0 {
            assert!(
                flagged.is_some_and(|flagged| flagged >= 5 && flagged + 10 < percent),
                "{flagged:?} {percent}"
            );
            return assert!(status.devices[0].warnings[0].contains("longer than its profile says"));
        }
        flagged =
            flagged.or((status.devices[0].state == DeviceState::Degrading).then_some(percent));
        plant.disks[0].change(|model| model.slowdown += 0.01);
        plant.sleep(&pool, 10.0);
    }
}
