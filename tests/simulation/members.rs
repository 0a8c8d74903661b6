//! Changes of a pool's devices: a crash at each of their writes, and removals that would lose held data.

use std::{ops::Range, path::Path, time::Duration};

use forebay_engine::{
    DeviceState, ErrorKind, Pool, Repaired, Result, Selection,
    simulation::{Crash, Model},
};

use crate::{
    rig::{CHUNK_BYTES, Replay, Rig, names, read, record, window},
    support::frames::SMALL,
};

const ALL: Range<u64> = 0..700;
const HELD: Range<u64> = 0..350;

/// A pool with `ALL` recorded, `HELD` held, and one append in the journal. Two blank disks follow its own.
fn recorded(disks: usize, parity: u8) -> Rig {
    let mut rig = Rig::with_parity(1, disks, 20, parity);
    let pool = rig.open();
    record(&pool, "s", ALL).unwrap();
    pool.hold("h", &window("s", &HELD), None).unwrap();
    pool.append("log", b"acknowledged").unwrap();
    drop(pool);
    for _ in 0..2 {
        rig.disks
            .push(rig.simulation.add_disk((1 << 20) + 20 * CHUNK_BYTES, Model::flat(5_000_000)));
    }
    rig
}

fn number(number: usize) -> std::path::PathBuf {
    number.to_string().into()
}

fn add(rig: &Rig, pool: &Pool, disk: usize) -> Result<()> {
    let disk = &rig.disks[disk];
    rig.simulation.add_device(pool, disk, &rig.simulation.new_device(disk))
}

fn remove(pool: &Pool, member: usize) -> Result<Repaired> {
    pool.remove_device(&number(member), |_, _| true)
}

/// With the same disk as old and new, the disk is formatted by force.
fn replace(rig: &Rig, pool: &Pool, old: usize, new: usize) -> Result<Repaired> {
    let mut device = rig.simulation.new_device(&rig.disks[new]);
    device.force = old == new;
    rig.simulation.replace_device(pool, &number(old), (&rig.disks[new], &device), false)
}

/// The disks that are working members. No member may be missing or have failed.
#[track_caller]
fn members(pool: &Pool) -> Vec<usize> {
    let devices = pool.status().unwrap().devices;
    let members = devices.iter().filter(|device| device.number.is_some());
    let disks = members.map(|device| {
        assert_eq!(device.state, DeviceState::Online, "{device:?}");
        device.path["simulated".len()..].parse().unwrap()
    });
    disks.collect()
}

fn has_member(pool: &Pool, number: u16) -> bool {
    pool.status().unwrap().devices.iter().any(|device| device.number == Some(number))
}

#[track_caller]
fn assert_exact(pool: &Pool, selection: &Selection, frames: Range<u64>) {
    let (ordinals, gaps) = read(pool, selection);
    assert!(gaps.is_empty() && ordinals.into_iter().eq(frames), "{gaps:?}");
}

#[track_caller]
fn assert_whole(pool: &Pool) {
    assert_exact(pool, &Selection::stream("s"), ALL);
    assert_eq!(pool.stream("log").unwrap().unwrap().elements, 1);
}

/// Crashes `change` at each of its writes in turn. The pool must then open whole with every disk listed,
/// and `finish` must leave it with the members `expected`, and its hold with all its parity.
fn crash_everywhere(
    parity: u8,
    change: impl Fn(&Rig, &Pool) -> Result<()>,
    finish: impl Fn(&Rig, &Pool) -> Vec<usize>,
) {
    let start = recorded(3, parity);
    for (writes, crash) in (1..).flat_map(|n| [(n, Crash::PowerCut), (n, Crash::Kill)]) {
        let _replay = Replay(format!("parity {parity}, {crash:?} after {writes} writes"));
        let rig = start.fork(writes);
        let pool = rig.open_without(&[3, 4]);
        rig.simulation.crash_after(writes, crash);
        let changed = change(&rig, &pool);
        if rig.simulation.crashes() == 0 {
            return assert!(changed.is_ok() && writes > 10, "{changed:?}");
        }
        drop(pool);
        rig.disks.iter().for_each(|disk| disk.set_dead(false));

        let pool = rig.open();
        assert_whole(&pool);
        let expected = finish(&rig, &pool);
        pool.rebuild(|_, _| true).unwrap();
        rig.simulation.crash_after(0, Crash::PowerCut);
        drop(pool);
        let pool = rig.open();
        assert_eq!(members(&pool), expected);
        assert_whole(&pool);
        drop(pool);
        let lost = &[expected[writes as usize % expected.len()]][..parity.into()];
        assert_exact(&rig.open_without(lost), &Selection::hold("h"), HELD);
    }
}

#[test]
fn an_addition_that_is_cut_short_is_finished_by_repeating_it_without_force() {
    crash_everywhere(
        1,
        |rig, pool| add(rig, pool, 3),
        |rig, pool| add(rig, pool, 3).map(|()| vec![0, 1, 2, 3]).unwrap(),
    );
}

#[test]
fn a_half_added_disk_is_never_taken_for_the_next_one_that_is_added() {
    let finish = |rig: &Rig, pool: &Pool| {
        let before = members(pool);
        add(rig, pool, 4).unwrap();
        [before, vec![4]].concat()
    };
    crash_everywhere(1, |rig, pool| add(rig, pool, 3), finish);
}

#[test]
fn a_removal_that_is_cut_short_is_finished_by_repeating_it() {
    for parity in [0, 1] {
        crash_everywhere(
            parity,
            |_, pool| remove(pool, 0).map(drop),
            |_, pool| remove(pool, 0).map(|_| vec![1, 2]).unwrap(),
        );
    }
}

#[test]
fn a_replacement_that_is_cut_short_is_finished_by_repeating_what_is_left() {
    let finish = |rig: &Rig, pool: &Pool| {
        match members(pool).contains(&3) {
            true => remove(pool, 0).unwrap(),
            false => replace(rig, pool, 0, 3).unwrap(),
        };
        vec![1, 2, 3]
    };
    for parity in [0, 1] {
        crash_everywhere(parity, |rig, pool| replace(rig, pool, 0, 3).map(drop), finish);
    }
}

/// Has a disk fail a write. It is not taken back for the next two seconds.
fn fail(rig: &Rig, pool: &Pool, disk: usize) -> Result<()> {
    rig.disks[disk].set_dead(true);
    pool.hold("h", &window("s", &HELD), None).map(drop)
}

#[test]
fn a_failed_disk_that_replaces_itself_is_at_every_write_the_old_member_or_the_new() {
    let change = |rig: &Rig, pool: &Pool| {
        // Profiling takes the same simulated time at any rate, so a fast disk would take thousands of writes.
        rig.disks[0].change(|model| *model = Model::flat(5_000_000));
        fail(rig, pool, 0)?;
        rig.disks[0].set_dead(false);
        replace(rig, pool, 0, 0).map(drop)
    };
    let finish = |rig: &Rig, pool: &Pool| {
        let devices = pool.status().unwrap().devices;
        match devices.iter().find(|device| device.number == Some(0)).map(|device| device.state) {
            Some(DeviceState::Missing) => drop(replace(rig, pool, 0, 0).unwrap()),
            Some(_) => return vec![0, 1, 2],
            None => {}
        }
        vec![1, 2, 0]
    };
    crash_everywhere(1, change, finish);
}

#[test]
fn a_crash_while_a_disk_rests_loses_nothing_and_ends_the_rest() {
    let change = |_: &Rig, pool: &Pool| {
        pool.rest_device(Path::new("0"), true)?;
        record(pool, "other", 0..300)?;
        pool.rest_device(Path::new("0"), false)?;
        record(pool, "other", 300..400)
    };
    crash_everywhere(1, change, |_, _| vec![0, 1, 2]);
}

/// Returns the refusal's text.
#[track_caller]
fn assert_refused(pool: &Pool, member: u16, answer: Result<Repaired>) -> String {
    let error = answer.unwrap_err();
    assert!(error.kind() == ErrorKind::Refused && has_member(pool, member), "{error}");
    error.to_string()
}

#[test]
fn a_disk_whose_held_data_cannot_be_read_stays_until_it_reads_again() {
    let rig = recorded(3, 0);
    let pool = rig.open_without(&[3, 4]);
    rig.disks[1].set_dead(true);
    let writes = rig.simulation.writes();
    let text = assert_refused(&pool, 1, remove(&pool, 1));
    assert!(text.contains("s: up to") && text.contains("held by h") && text.contains("--force"));
    assert!(assert_refused(&pool, 1, replace(&rig, &pool, 1, 3)).contains("--accept-loss"));
    assert_eq!(rig.simulation.writes(), writes);

    // A scrub takes the chunks for damaged.
    pool.scrub(|_, _| true).unwrap();
    rig.disks[1].set_dead(false);
    rig.simulation.sleep(&pool, Duration::from_secs(5));
    assert_whole(&pool);
    assert_eq!(remove(&pool, 1).unwrap().lost, []);
    drop(pool);
    assert_whole(&rig.open_without(&[1]));
}

#[test]
fn reads_that_begin_to_fail_at_any_step_of_a_removal_cost_no_held_data() {
    let (start, mut refusals) = (recorded(3, 0), 0);
    for step in 0.. {
        let (rig, mut steps) = (start.fork(step), 0..);
        let pool = rig.open_without(&[3, 4]);
        let removed = pool.remove_device(&number(1), |_, _| {
            rig.disks[1].set_dead(steps.next() >= Some(step));
            true
        });
        rig.disks[1].set_dead(false);
        refusals += u32::from(removed.is_err());
        assert_eq!(has_member(&pool, 1), removed.is_err(), "step {step}");
        if removed.is_ok_and(|repaired| !repaired.lost.is_empty()) {
            assert!(rig.disks[1].image().starts_with(b"FOREBAYd"), "step {step} has erased it");
        }
        assert_exact(&pool, &Selection::hold("h"), HELD);
        if steps.start <= step {
            return assert!(refusals > 4);
        }
    }
}

#[test]
fn no_disk_leaves_while_held_data_needs_it_together_with_one_that_is_away() {
    let (start, mut refused_for_parity) = (recorded(5, 1), 0);
    for is_missing in [false, true] {
        for (away, leaving) in (0..5).flat_map(|n| [1, 2].map(|step| ([n, (n + step) % 5], n))) {
            for leaving in [leaving, (leaving + 3) % 5] {
                let _replay = Replay(format!("{away:?} missing: {is_missing}, {leaving} leaves"));
                let rig = start.fork(1);
                let pool = rig.open_without(if is_missing { &away } else { &[] });
                away.iter().for_each(|&disk| rig.disks[disk].set_dead(true));
                let is_removed = remove(&pool, leaving).is_ok();
                refused_for_parity += u32::from(!is_removed && !away.contains(&leaving));
                drop(pool);
                away.iter().for_each(|&disk| rig.disks[disk].set_dead(false));
                // One of the two never comes back, which the parity must still cover.
                let gone = if is_removed { vec![leaving, away[0]] } else { vec![away[0]] };
                assert_exact(&rig.open_without(&gone), &Selection::hold("h"), HELD);
            }
        }
    }
    assert!(refused_for_parity > 0);
}

#[test]
fn a_forced_removal_names_every_held_frame_that_it_loses_and_erases_nothing() {
    for is_missing in [false, true] {
        let rig = recorded(3, 0);
        let pool = rig.open_without(if is_missing { &[1] } else { &[] });
        rig.disks[1].set_dead(true);
        let text = assert_refused(&pool, 1, remove(&pool, 1));
        let lost = pool.force_remove_device(&number(1), |_, _| true).unwrap().lost;
        let (left, _) = read(&pool, &Selection::hold("h"));
        let gone: Vec<_> = HELD.filter(|ordinal| !left.contains(ordinal)).collect();
        assert!(gone.len() > 50 && gone.iter().all(|&n| lost.iter().any(|(_, gap)| names(gap, n))));
        let count = text.split("s: up to ").nth(1).unwrap().split(' ').next().unwrap();
        assert!(count.parse::<usize>().unwrap() >= gone.len(), "{text}");
        assert!(is_missing || text.contains(&SMALL.time(gone[0]).to_string()), "{text}");

        rig.disks[1].set_dead(false);
        assert!(!has_member(&pool, 1) && rig.disks[1].image().starts_with(b"FOREBAYd"));
        assert!(add(&rig, &pool, 1).unwrap_err().to_string().contains("--force"));
    }
}

#[test]
fn a_missing_disk_that_may_have_the_only_copy_of_an_append_stays() {
    for crash in [None, Some(Crash::Kill)] {
        let rig = Rig::new(1, 2, 20);
        let pool = rig.open();
        pool.append("log", b"acknowledged").unwrap();
        let copy = usize::from(pool.status().unwrap().journal.devices == ["simulated1"]);
        crash.into_iter().for_each(|crash| rig.simulation.crash_after(0, crash));
        drop(pool);
        let pool = rig.open_without(&[copy]);
        assert!(assert_refused(&pool, copy as u16, remove(&pool, copy)).contains("the journal"));
        drop(pool);
        let pool = rig.open_without(&[1 - copy]);
        assert_eq!(remove(&pool, 1 - copy).unwrap().lost, []);
        assert_eq!(pool.stream("log").unwrap().unwrap().elements, 1);
    }
}

#[test]
fn a_missing_disk_with_nothing_held_leaves_without_force() {
    let rig = recorded(3, 0);
    let pool = rig.open();
    pool.release("h").unwrap();
    let other = if pool.status().unwrap().journal.devices == ["simulated2"] { 1 } else { 2 };
    drop(pool);
    let pool = rig.open_without(&[other]);
    remove(&pool, other).unwrap();
    assert_eq!(members(&pool).len(), 2);
}
