//! The state as a base and an amendment: what a change costs, and what it survives.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use forebay_engine::{
    ErrorKind, Pool, Result,
    simulation::{Crash, Fault},
};

use crate::rig::{FRAMES_PER_CHUNK, Replay, Rig, read, record, window};

/// So long that one hold takes half of a sector, and an amendment with a few can be torn.
fn name(number: usize) -> String {
    format!("{number:0>190}")
}

fn hold(pool: &Pool, name: &str) -> Result<()> {
    pool.hold(name, &window("s", &(0..10)), None).map(drop)
}

fn holds(pool: &Pool) -> Vec<String> {
    pool.status().unwrap().holds.into_iter().map(|hold| hold.name).collect()
}

fn with_holds(disks: usize, numbers: Range<usize>) -> Rig {
    let rig = Rig::new(1, disks, 16);
    let pool = rig.open();
    record(&pool, "s", 0..10).unwrap();
    numbers.for_each(|number| hold(&pool, &name(number)).unwrap());
    pool.close().unwrap();
    rig
}

#[test]
fn with_twenty_times_the_streams_and_holds_a_change_writes_hardly_more() {
    let [few, many] = [50, 1000].map(|count| {
        let rig = with_holds(1, 0..0);
        let pool = rig.open();
        for number in 0..count {
            pool.append(&format!("slow{number}"), b"x").unwrap();
            hold(&pool, &format!("old{number}")).unwrap();
        }
        let written = Arc::new(AtomicUsize::new(0));
        let seen = written.clone();
        rig.disks[0].watch(move |bytes, _| _ = seen.fetch_add(bytes.len(), Relaxed));
        let cost = |change: &dyn Fn()| {
            (0..300).for_each(|_| change());
            written.swap(0, Relaxed)
        };
        [
            cost(&|| hold(&pool, "h").and_then(|()| pool.release("h")).unwrap()),
            // A new stream that is sent nothing goes again.
            cost(&|| record(&pool, "new", 0..0).unwrap()),
        ]
    });
    assert!(many[0] < 2 * few[0] && many[1] < 2 * few[1], "{few:?} and {many:?} bytes");
}

#[test]
fn an_amendment_leaves_out_the_history_that_old_holds_make_and_none_of_it_is_lost() {
    let (rig, frames) = (Rig::new(1, 1, 160), |chunks: u64| chunks * FRAMES_PER_CHUNK);
    let pool = rig.open();
    record(&pool, "s", 0..frames(150)).unwrap();
    for number in 0..50 {
        let frame = frames(3 * number) + 30;
        pool.hold(&name(number as usize), &window("s", &(frame..frame + 1)), None).unwrap();
    }
    record(&pool, "s", frames(150)..frames(300)).unwrap();
    let (mut pool, least) = (pool, Arc::new(AtomicUsize::new(usize::MAX)));
    for round in 0..12 {
        if round % 2 == 1 {
            pool.release(&name(round as usize * 4)).unwrap();
        }
        let seen = least.clone();
        rig.disks[0].watch(move |bytes, _| {
            // Only one that has the stream is longer than this.
            if bytes.starts_with(b"FOREBAYa") && bytes[256..].iter().any(|&byte| byte != 0) {
                seen.fetch_min(bytes.len(), Relaxed);
            }
        });
        record(&pool, "s", frames(300 + 2 * round)..frames(302 + 2 * round)).unwrap();
        let all = window("s", &(0..frames(400)));
        let before = read(&pool, &all);
        assert!(before.1.len() > 30, "their runs take more than a page");
        rig.simulation.crash_after(0, Crash::PowerCut);
        drop(pool);
        pool = rig.open();
        assert_eq!(format!("{:?}", read(&pool, &all)), format!("{before:?}"));
    }
    assert_eq!(least.load(Relaxed), 4096);
}

/// Makes and releases holds until the power goes. Returns those that were acknowledged, in their order, and
/// what they would be after the change that was not.
fn churn(pool: &Pool, mut names: Vec<String>, seed: u64) -> [Vec<String>; 2] {
    let mut rng = fastrand::Rng::with_seed(seed);
    loop {
        let (before, name) = (names.clone(), name(rng.usize(..120)));
        let result = if names.contains(&name) {
            names.retain(|other| *other != name);
            pool.release(&name)
        } else {
            names.push(name.clone());
            hold(pool, &name)
        };
        if result.is_err() {
            return [before, names];
        }
    }
}

#[test]
fn a_power_cut_at_every_write_leaves_exactly_the_holds_that_were_acknowledged() {
    for disks in [1, 2] {
        let start = with_holds(disks, 0..60);
        for writes in 0..150 {
            let _replay = Replay(format!("{disks} disks, cut after {writes} writes"));
            let rig = start.fork(writes);
            let pool = rig.open();
            rig.simulation.crash_after(writes, Crash::PowerCut);
            let allowed = churn(&pool, (0..60).map(name).collect(), writes);
            drop(pool);
            assert!(allowed.contains(&holds(&rig.open())));
        }
    }
}

#[test]
fn nor_does_it_matter_that_one_copy_of_the_base_was_miswritten_long_before() {
    let (start, mut cases) = (with_holds(1, 0..100), 0);
    for fault in [Fault::Drop, Fault::Tear, Fault::Corrupt, Fault::Misdirect] {
        // The cuts come before there is a new base.
        for (early, late) in (0..6).flat_map(|early| (1..12).map(move |late| (early, late))) {
            let _replay = Replay(format!("{fault:?} after {early} writes, cut after {late} more"));
            let rig = start.fork(early << 8 | late);
            let (pool, has_hit_base) = (rig.open(), Arc::new(AtomicBool::new(false)));
            let seen = has_hit_base.clone();
            rig.disks[0].watch(move |bytes, fault| {
                seen.fetch_or(fault.is_some() && bytes.starts_with(b"FOREBAYs"), Relaxed);
            });
            rig.disks[0].plan_fault(early, fault);
            hold(&pool, &name(100)).unwrap();
            rig.simulation.sleep(&pool, Duration::from_millis(100));
            if has_hit_base.load(Relaxed) {
                rig.simulation.crash_after(late, Crash::PowerCut);
                let allowed = churn(&pool, (0..=100).map(name).collect(), late);
                drop(pool);
                assert!(allowed.contains(&holds(&rig.open())));
                cases += 1;
            }
        }
    }
    assert_eq!(cases, 4 * 2 * 11, "each fault meets each copy");
}

#[test]
fn a_disk_that_was_away_while_the_base_changed_has_every_hold_once_it_is_back() {
    let rig = with_holds(2, 0..100);
    let pool = rig.open();
    hold(&pool, &name(100)).unwrap();
    rig.disks[1].set_dead(true);
    (101..130).for_each(|number| hold(&pool, &name(number)).unwrap());
    rig.disks[1].set_dead(false);
    rig.simulation.sleep(&pool, Duration::from_secs(10));
    hold(&pool, &name(130)).unwrap();
    rig.simulation.crash_after(0, Crash::PowerCut);
    drop(pool);
    assert_eq!(holds(&rig.open_without(&[0])), Vec::from_iter((0..=130).map(name)));
}

#[test]
fn a_full_state_refuses_the_next_hold_keeps_the_rest_and_has_room_after_a_release() {
    let rig = with_holds(1, 0..0);
    let pool = rig.open();
    let refusal = (0..).find_map(|number| Some((number, hold(&pool, &name(number)).err()?)));
    let (count, error) = refusal.unwrap();
    assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
    // The state has 256 KiB, and each of these takes 268 bytes.
    assert!((940..978).contains(&count), "{count}");
    pool.release(&name(0)).unwrap();
    hold(&pool, &name(count)).unwrap();
    rig.simulation.crash_after(0, Crash::PowerCut);
    drop(pool);
    assert_eq!(holds(&rig.open()), Vec::from_iter((1..=count).map(name)));
}
