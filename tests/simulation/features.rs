//! Marking a pool for a new on-disk feature, cut short at every write.

use forebay_engine::{
    Selection,
    simulation::{Crash, Disk, Model, mark_for_trial},
};

use crate::rig::{Replay, Rig, read, record};

const FRAMES: u64 = 300;

/// Whether each of a disk's two superblocks has the trial's flag, by `docs/disk-format.md`.
fn marks(disk: &Disk) -> [bool; 2] {
    let image = disk.image();
    [0, image.len() - 8192].map(|start| {
        assert_eq!(image[start..start + 8], image[..8], "there is no superblock at {start}");
        image[start + 23] & 0x80 != 0
    })
}

fn all_marks(rig: &Rig) -> Vec<bool> {
    rig.disks.iter().flat_map(marks).collect()
}

fn with_data(seed: u64) -> Rig {
    let rig = Rig::with_parity(seed, 3, 12, 1);
    let pool = rig.open();
    record(&pool, "s", 0..FRAMES).unwrap();
    pool.close().unwrap();
    rig
}

/// Opens the pool, and returns whether it is marked. Every superblock must agree, and the data be whole.
fn reopen(rig: &Rig) -> bool {
    let pool = rig.open();
    let marks = all_marks(rig);
    assert!(marks.iter().all(|&mark| mark == marks[0]), "{marks:?}");
    let (ordinals, gaps) = read(&pool, &Selection::stream("s"));
    assert!(ordinals.into_iter().eq(0..FRAMES) && gaps.is_empty());
    marks[0]
}

#[test]
fn a_marking_that_is_cut_short_at_any_write_is_finished_or_undone_by_the_next_start() {
    let (start, mut outcomes) = (with_data(1), [0; 2]);
    for (seed, crash) in (0..6).zip([Crash::PowerCut, Crash::Kill].into_iter().cycle()) {
        for writes in 1.. {
            let _replay = Replay(format!("seed {seed}, cut after {writes} writes"));
            let rig = start.fork(seed << 32 | writes);
            rig.simulation.crash_after(writes, crash);
            let marked = rig.try_open().and_then(|pool| mark_for_trial(&pool));
            if rig.simulation.crashes() == 0 {
                assert!(marked.is_ok() && writes > 12 && !all_marks(&rig).contains(&false));
                break;
            }
            assert!(marked.is_err() || !all_marks(&rig).contains(&false));
            // The start that finishes the marking is cut short too.
            let again = rig.fork(seed);
            again.simulation.crash_after(1 + (seed + writes) % 6, Crash::PowerCut);
            drop(again.try_open());
            reopen(&again.fork(seed));
            outcomes[usize::from(reopen(&rig))] += 1;
        }
    }
    assert!(outcomes[0] > 0 && outcomes[1] > 0, "{outcomes:?}");
}

#[test]
fn a_pool_that_lacks_a_device_is_not_marked() {
    let rig = with_data(2);
    let refusal = mark_for_trial(&rig.open_without(&[1])).unwrap_err();
    assert!(refusal.to_string().contains("missing"), "{refusal}");
    assert!(!reopen(&rig));
}

#[test]
fn a_device_that_joins_a_marked_pool_is_marked() {
    let rig = with_data(3);
    let pool = rig.open();
    mark_for_trial(&pool).unwrap();
    let new = rig.simulation.add_disk(2 << 20, Model::flat(100_000_000));
    rig.simulation.add_to(&pool, &new, false).unwrap();
    assert_eq!(marks(&new), [true; 2]);
}
