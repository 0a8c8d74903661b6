//! The release must refuse a pool that is marked for a later on-disk feature, and leave it as it is.

use std::fs;

use forebay_engine::{Pool, PoolOptions, simulation::mark_for_trial};

use crate::support::{frames::SMALL, path_from_env, site::Site};

#[test]
fn the_release_refuses_a_marked_pool_without_changing_it() {
    let Some(release) = path_from_env("FOREBAY_RELEASE_BINARY") else { return };
    let mut site = Site::with("--devices 3 --size 4MiB --chunk 64KiB --parity 1");
    let disks: Vec<_> = (0..3).map(|number| site.path(&format!("disk{number}.img"))).collect();
    let images = || disks.iter().map(|disk| fs::read(disk).unwrap()).collect::<Vec<_>>();
    let (record, frames) = ("record s --format vdif --frame-rate 1000", SMALL.frames(0..500));
    site.feed(record, &frames).exits(0);
    let present = std::mem::replace(&mut site.program, release.display().to_string());
    assert!(site.ok("export s") == frames, "the release cannot read a pool with no mark");

    let pool = Pool::open(&PoolOptions::new(disks.clone())).unwrap();
    mark_for_trial(&pool).unwrap();
    pool.close().unwrap();
    let before = images();
    let commands =
        ["status", "export s", record, "serve", "scrub", "scavenge", "hold h --stream s"];
    for command in commands {
        site.run(command).exits(1).says("a later version");
    }
    assert!(images() == before, "the release has changed the pool");

    // With parity, the release would run without any one of the devices.
    fs::rename(&disks[0], site.path("away")).unwrap();
    site.run(record).exits(1).says("a later version");
    fs::rename(site.path("away"), &disks[0]).unwrap();
    assert!(images() == before, "the release has changed the pool");

    site.program = present;
    assert!(site.ok("export s") == frames);
}
