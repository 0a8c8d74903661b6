//! Parity: devices that die, hang, lie, leave and come back, and the rebuilding that follows.

use std::{path::Path, time::Duration};

use forebay_engine::{
    DeviceState, NewPool, Pool, Selection,
    simulation::{Crash, Fault, Model},
};

use crate::{
    rig::{CHUNK_BYTES, FRAMES_PER_CHUNK, Replay, Rig, read, record, vdif, window},
    support::{
        frames::SMALL,
        plant::{GB, MB, MIB, Plant, reserved, stream},
    },
};

#[track_caller]
fn assert_exact(pool: &Pool, selection: &Selection, frames: std::ops::Range<u64>) {
    let (ordinals, gaps) = read(pool, selection);
    assert!(
        gaps.is_empty() && ordinals.iter().copied().eq(frames),
        "{} frames, {gaps:?}",
        ordinals.len()
    );
}

fn written(pool: &Pool) -> u64 {
    pool.status().unwrap().devices.iter().map(|device| device.written_bytes).sum()
}

#[test]
fn any_bad_write_changes_nothing_that_a_reader_sees_and_a_scrub_repairs_it() {
    let (frames, mut damaged) = (0..20 * FRAMES_PER_CHUNK, 0);
    for fault in [Fault::Drop, Fault::Tear, Fault::Corrupt, Fault::Misdirect] {
        for writes in 0..24 {
            let (rig, _replay) = (
                Rig::with_parity(writes, 3, 30, 1),
                Replay(format!("{fault:?} after {writes} writes")),
            );
            let pool = rig.open();
            record(&pool, "old", 0..80 * FRAMES_PER_CHUNK).unwrap();
            rig.disks[1].plan_fault(writes, fault);
            record(&pool, "s", frames.clone()).unwrap();
            assert_exact(&pool, &Selection::stream("s"), frames.clone());
            damaged += pool.scrub(|_, _| true).unwrap().damaged;
            drop(pool);
            assert_exact(&rig.open_without(&[0]), &Selection::stream("s"), frames.clone());
        }
    }
    assert!(damaged > 30, "the faults did happen");
}

#[test]
fn disks_that_die_at_any_moment_of_capture_lose_no_frame() {
    for seed in 0..120 {
        let (mut rng, _replay) = (fastrand::Rng::with_seed(seed), Replay(format!("seed {seed}")));
        let parity = rng.u8(1..=4);
        let disks = usize::from(parity) + rng.usize(1..5);
        let rig = Rig::with_parity(seed, disks, 70, parity);
        let (pool, mut victims) = (rig.open(), Vec::from_iter(0..disks));
        rng.shuffle(&mut victims);
        let (mut writer, mut sent) = (pool.writer(&vdif("s")).unwrap(), 0);
        for victim in victims[..parity.into()].iter().map(Some).chain([None]) {
            let frames = sent..sent + rng.u64(1..600);
            sent = frames.end;
            writer.append(&SMALL.frames(frames)).unwrap();
            rig.simulation.sleep(&pool, Duration::from_micros(rng.u64(..3000)));
            victim.inspect(|&&victim| rig.disks[victim].set_dead(true));
            if rng.bool() {
                assert_exact(&pool, &Selection::stream("s"), 0..sent);
            }
        }
        writer.finish().unwrap();
        assert_exact(&pool, &Selection::stream("s"), 0..sent);
        drop(pool);
        assert_exact(
            &rig.open_without(&victims[..parity.into()]),
            &Selection::stream("s"),
            0..sent,
        );
    }
}

#[test]
fn a_rebuild_writes_only_what_is_held_and_that_then_survives_another_loss() {
    for (disks, parity) in [(3, 1), (5, 1), (6, 2)] {
        let (rig, held) = (Rig::with_parity(1, disks, 60, parity), 300..900);
        let pool = rig.open();
        record(&pool, "s", 0..5000).unwrap();
        pool.hold("h", &window("s", &held), None).unwrap();
        drop(pool);

        let lost = Vec::from_iter(0..parity.into());
        let pool = rig.open_without(&lost);
        let repaired = pool.rebuild(|_, _| true).unwrap();
        assert!(repaired.lost.is_empty() && (4..30).contains(&repaired.written), "{repaired:?}");
        assert!(written(&pool) <= repaired.written * CHUNK_BYTES);
        assert_eq!(pool.rebuild(|_, _| true).unwrap().written, 0);
        assert_exact(&pool, &Selection::stream("s"), 0..5000);
        drop(pool);
        for more in usize::from(parity)..=disks - usize::from(parity) {
            let gone: Vec<_> =
                lost.iter().copied().chain(more..more + usize::from(parity)).collect();
            assert_exact(&rig.open_without(&gone), &Selection::hold("h"), held.clone());
        }
        // The lost disks come back stale.
        assert_exact(&rig.open(), &Selection::stream("s"), 0..5000);
    }
}

#[test]
fn a_power_cut_at_any_write_of_a_rebuild_or_a_removal_loses_nothing() {
    for parity in [0, 1] {
        for writes in 1.. {
            let (rig, _replay) = (
                Rig::with_parity(writes, 4, 20, parity),
                Replay(format!("parity {parity}, cut after {writes} writes")),
            );
            let pool = rig.open();
            record(&pool, "s", 0..700).unwrap();
            pool.hold("h", &window("s", &(0..350)), None).unwrap();
            rig.disks[1].set_dead(parity == 1);
            rig.simulation.crash_after(writes, Crash::PowerCut);
            let removed = pool.remove_device(Path::new("simulated1"), |_, _| true);
            drop(pool);
            let is_gone = parity == 1 || removed.is_ok();
            let has_crashed = rig.simulation.crashes() > 0;
            rig.simulation.crash_after(0, Crash::PowerCut);
            assert_exact(
                &rig.open_without(if is_gone { &[1] } else { &[] }),
                &Selection::stream("s"),
                0..700,
            );
            if !has_crashed {
                assert!(removed.is_ok() && writes > 10);
                break;
            }
        }
    }
}

fn array(disks: usize, parity: u8) -> Plant {
    let mut new = NewPool::new(Vec::new());
    (new.chunk_bytes, new.parity) = (Some(MIB), parity);
    Plant::with(1, &vec![(GB, Model::flat(20 * MB)); disks], &new)
}

fn states(pool: &Pool) -> Vec<DeviceState> {
    pool.status().unwrap().devices.iter().map(|device| device.state).collect()
}

#[test]
fn a_disk_that_hangs_stalls_nothing_and_is_taken_back_when_it_answers() {
    let plant = array(4, 1);
    let pool = plant.run(&[reserved("s", 30 * MB)], 0, 8000);
    plant.sleep(&pool, 5.0);
    plant.simulation.stall(&plant.disks[2], Duration::from_secs(60));
    plant.sleep(&pool, 3.0);
    let mut recent = Selection::stream("s");
    (recent.from, recent.to) = ("now-4s".parse().ok(), "now".parse().ok());
    assert_eq!(pool.hold("h", &recent, None).unwrap().gaps, []);
    assert_eq!(states(&pool)[2], DeviceState::Failed);
    plant.sleep(&pool, 60.0);
    assert_eq!(states(&pool), [DeviceState::Online; 4]);
    let status = stream(&pool, "s");
    assert!(status.dropped == 0 && status.gaps.is_empty(), "{status:?}");
}

#[test]
fn a_disk_that_hangs_in_a_checkpoint_does_not_keep_the_others_from_being_written() {
    let mut plant = array(4, 1);
    plant.simulation.lease_slots = 40;
    let pool = plant.run(&[reserved("s", 30 * MB)], 0, 8000);
    plant.sleep(&pool, 5.0);
    plant.simulation.stall(&plant.disks[2], Duration::from_secs(60));
    plant.sleep(&pool, 20.0);
    assert_eq!(states(&pool)[2], DeviceState::Failed);
    let status = stream(&pool, "s");
    assert!(status.dropped == 0 && status.gaps.is_empty(), "{status:?}");
}

#[test]
fn a_stall_of_every_disk_fails_none() {
    let plant = array(3, 1);
    let pool = plant.run(&[reserved("s", 10 * MB)], 0, 8000);
    plant.disks.iter().for_each(|disk| plant.simulation.stall(disk, Duration::from_secs(45)));
    for _ in 0..50 {
        plant.sleep(&pool, 1.0);
        assert!(!states(&pool).contains(&DeviceState::Failed));
    }
}

#[test]
fn a_spare_waits_and_then_carries_the_reservation() {
    let plant = array(3, 1);
    let pool = plant.run(&[reserved("s", 34 * MB)], 40, 8000);
    let spare = plant.simulation.add_disk(GB, Model::flat(20 * MB));
    spare.set_discarding(true);
    plant.simulation.add_to(&pool, &spare, true).unwrap();
    plant.sleep(&pool, 10.0);
    let before = stream(&pool, "s").dropped;
    assert_eq!(
        (states(&pool)[3], pool.status().unwrap().devices[3].written_bytes),
        (DeviceState::Spare, 0)
    );
    plant.disks[0].set_dead(true);
    plant.sleep(&pool, 100.0);
    assert_eq!(
        states(&pool),
        [DeviceState::Failed, DeviceState::Online, DeviceState::Online, DeviceState::Online]
    );
    assert!(stream(&pool, "s").dropped == before && pool.status().unwrap().reserved_share < 1.0);
}

#[test]
fn the_plan_says_whether_reservations_outlast_failures_and_a_stream_can_insist() {
    let plant = array(5, 1);
    let verdict = |rate, insists| {
        let mut stream = reserved("s", rate * MB);
        (stream.survives_failures, stream.element_bytes) = (insists, Some(8000..=8000));
        plant.plan(&[stream]).streams.remove(0)
    };
    // Five disks of 20 MB/s carry 80 MB/s as 4+1, and four carry 60 as 3+1.
    assert!(verdict(55, true).admitted && verdict(55, false).survives_failures);
    assert!(verdict(70, false).admitted && !verdict(70, false).survives_failures);
    assert!(verdict(70, true).reason.contains("must survive the loss of 1"));
    assert_eq!(
        [1, 5, 70].map(|rate| verdict(rate, false).stripe_data),
        [1, 2, 4],
        "width follows the rate"
    );
}

#[test]
fn the_rate_that_is_said_to_be_left_allows_for_the_failures_that_a_stream_insists_on() {
    let (plant, mut careful) = (array(5, 1), reserved("careful", 30 * MB));
    careful.survives_failures = true;
    let left = plant.plan(&[careful.clone()]).unreserved_rate;
    let beside = |rate| plant.plan(&[careful.clone(), reserved("s", rate)]).streams.remove(1);
    assert!(beside(left).admitted && !beside(left + MB / 10).admitted, "{left}");
    let refusal = beside(500 * MB).reason;
    assert!(
        refusal.contains(&format!("has {} unreserved", forebay_engine::shown_rate(left))),
        "{refusal}"
    );
}

#[test]
fn a_disk_rests_only_if_the_others_can_carry_the_reservations() {
    let plant = array(4, 1);
    let pool = plant.run(&[reserved("s", 30 * MB)], 10, 8000);
    plant.sleep(&pool, 10.0);
    pool.rest_device(Path::new("simulated1"), true).unwrap();
    let refusal = pool.rest_device(Path::new("2"), true).unwrap_err().to_string();
    assert!(
        refusal.contains("cannot do without simulated2") && refusal.contains("s needs 30 MB/s"),
        "{refusal}"
    );
    plant.sleep(&pool, 1.0);
    let written = || pool.status().unwrap().devices[1].written_bytes;
    let before = written();
    plant.sleep(&pool, 20.0);
    assert_eq!((written(), stream(&pool, "s").dropped), (before, 0));
    pool.rest_device(Path::new("simulated1"), false).unwrap();
    plant.sleep(&pool, 5.0);
    assert!(written() > before);
}

#[test]
fn two_slow_disks_take_turns_in_a_stripe_and_each_disk_is_used_in_proportion() {
    let mut new = NewPool::new(Vec::new());
    (new.chunk_bytes, new.parity) = (Some(MIB), 1);
    let plant =
        Plant::with(1, &[20, 20, 10, 20, 20, 10].map(|rate| (GB, Model::flat(rate * MB))), &new);
    let frames = |rate| {
        let mut stream = reserved("s", rate);
        stream.element_bytes = Some(8000..=8000);
        stream
    };
    let is_admitted = |&rate: &u64| plant.plan(&[frames(rate)]).streams[0].admitted;
    let rates: Vec<_> = (70 * MB..90 * MB).step_by(1000).collect();
    let most = rates[rates.partition_point(is_admitted) - 1];
    assert!((75 * MB..80 * MB).contains(&most), "{most}");
    let pool = plant.run(&[frames(most)], 0, 8000);
    plant.sleep(&pool, 200.0);
    assert_eq!(Some(stream(&pool, "s")).map(|s| (s.dropped, s.late)), Some((0, 0)));
    let written: Vec<_> =
        pool.status().unwrap().devices.iter().map(|device| device.written_bytes as f64).collect();
    // The slow disks are never idle, and the fast ones keep the 4% of their time that admission leaves.
    let shares = [written[2] / written[0], written[5] / written[4]];
    assert!(shares.iter().all(|share| (0.5..0.525).contains(share)), "{written:?}");
}
