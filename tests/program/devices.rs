//! Devices: making a pool on them, sharing them, and getting data back when they are damaged.

mod changes;
mod late;

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
    process::Command,
};

use crate::support::{
    compile,
    frames::{SMALL, noise},
    is_root_with,
    loop_device::Loop,
    site::Site,
};

const RECORD: &str = "record s --format vdif --frame-rate 1000";

/// Changes every page of a device that `is_target`, and returns how many there were.
fn damage(path: &Path, is_target: impl Fn(&[u8]) -> bool, change: impl Fn(&mut [u8])) -> usize {
    let (mut bytes, file) =
        (fs::read(path).unwrap(), File::options().write(true).open(path).unwrap());
    let targets = bytes.chunks_mut(4096).enumerate().filter(|(_, page)| is_target(page));
    targets
        .map(|(number, page)| {
            change(page);
            file.write_all_at(page, number as u64 * 4096).unwrap()
        })
        .count()
}

fn erase(path: &Path, magic: &[u8]) {
    assert!(damage(path, |page| page.starts_with(magic), |page| page.fill(0)) > 0);
}

#[test]
fn init_destroys_nothing_unless_forced() {
    let site = Site::empty();
    let cases: [(usize, &[u8], &str); 4] = [
        (0x438, b"\x53\xef", "ext4"),
        (510, b"\x55\xaa", "MBR"),
        (512, b"EFI PART", "GPT"),
        (9000, b"notes", "unknown"),
    ];
    for (offset, magic, what) in cases {
        let mut bytes = vec![0; 8 << 20];
        bytes[offset..][..magic.len()].copy_from_slice(magic);
        fs::write(site.path("device"), &bytes).unwrap();
        site.run("init a --device device").exits(1).says(what).says("--force");
        assert!(fs::read(site.path("device")).unwrap() == bytes && !site.path("a").exists());
    }
    site.ok("init a --device device --force");
    site.feed("-c a record s --format raw", b"old").exits(0);
    site.run("init a").exits(1).says("--force");
    site.run("init b --device device").exits(1).says("a Forebay pool");
    site.ok("init b --device device --force");
    site.run("-c b export s").exits(2).says("the pool has none");
}

#[test]
fn init_explains_sizes_that_cannot_work_and_leaves_nothing() {
    let site = Site::empty();
    site.run("init a --size 1MiB --chunk 4MiB").exits(2).says("fewer than 4 chunks");
    site.run("init a --size 64MiB --chunk 1MB").exits(2).says("multiple of 4 KiB");
    site.run("init a --size 4G").exits(2).says("4 GiB");
    site.run("init a --size 900TB --chunk 1GiB").exits(1).says("No space left");
    site.run("init a --device x --device x --size 16MiB").exits(2).says("twice");
    assert_eq!(site.path("").read_dir().unwrap().count(), 0);
}

#[test]
fn a_block_device_is_refused_while_mounted_and_then_works_raw() {
    if !is_root_with(&["losetup", "mkfs.ext4", "mount"]) {
        return;
    }
    for sector_bytes in [512, 4096] {
        let site = Site::empty();
        let Some(device) = Loop::new(&site.path("backing"), 32 << 20, sector_bytes) else { return };
        let shell = |script: &str| {
            assert!(
                Command::new("sh")
                    .args(["-c", script, &device.0])
                    .current_dir(site.path(""))
                    .status()
                    .unwrap()
                    .success()
            )
        };
        shell("mkfs.ext4 -q \"$0\" && mkdir mnt && mount \"$0\" mnt");
        let init = format!("init . --device {}", device.0);
        site.run(&format!("{init} --force")).exits(1).says("mounted");
        shell("umount mnt");
        site.run(&init).exits(1).says("ext4");
        site.ok(&format!("{init} --force"));
        assert_eq!(site.status()["devices"][0]["sector_bytes"], sector_bytes);
        site.feed(RECORD, &SMALL.frames(0..9000)).exits(0);
        assert!(site.ok("export s") == SMALL.frames(0..9000));
    }
}

#[test]
fn a_pool_in_use_cannot_be_opened_or_formatted() {
    let site = Site::new();
    let _server = site.serve();
    fs::copy(site.path("forebay.toml"), site.path("other.toml")).unwrap();
    site.run("serve").exits(1).says("in use");
    site.run("-c other.toml status").exits(1).says("disk0.img is in use");
    site.run("init . --size 8MiB --force").exits(1).says("in use");
    site.feed(RECORD, &SMALL.frames(0..10)).exits(0);
}

#[test]
fn it_works_and_says_it_is_slower_without_io_uring_or_o_direct() {
    for what in ["io_uring", "O_DIRECT"] {
        let mut site = Site::empty();
        site.launcher = vec![
            compile("tests/program/forbid.c", &site.path(""), &[]).unwrap().display().to_string(),
            what.into(),
        ];
        site.run("init . --size 16MiB").exits(0).says("slower").says(what);
        site.feed(RECORD, &SMALL.frames(0..9000)).exits(0);
        let server = site.serve();
        assert!(site.ok("export s") == SMALL.frames(0..9000));
        assert!(
            server.log().contains(what)
                && site.status()["devices"][0]["warnings"].to_string().contains(what)
        );
        server.stop();
    }
}

#[test]
fn devices_are_known_by_identity_and_a_missing_one_is_named() {
    let site = Site::with("--devices 2 --size 8MiB --chunk 256KiB");
    site.feed(RECORD, &SMALL.frames(0..5000)).exits(0);
    fs::rename(site.path("disk0.img"), site.path("away")).unwrap();
    let ran = site.run("export s").exits(3).says("disk0.img").says("lost");
    assert!((2000..3000).contains(&SMALL.ordinals(&ran.stdout).len()));
    assert_eq!(site.status()["devices"][1]["state"], "missing");
    site.feed(RECORD, &SMALL.frames(5000..5100)).exits(0);

    fs::rename(site.path("disk1.img"), site.path("disk0.img")).unwrap();
    fs::rename(site.path("away"), site.path("disk1.img")).unwrap();
    assert!(site.ok("export s") == SMALL.frames(0..5100));
    fs::copy(site.path("disk0.img"), site.path("disk1.img")).unwrap();
    site.run("status").exits(1).says("copies of one device");
}

#[test]
fn devices_of_unequal_size_fill_evenly_and_expire_in_order() {
    let site = Site::empty();
    for (name, bytes) in [("small", 4 << 20), ("large", 16 << 20)] {
        File::create(site.path(name)).unwrap().set_len(bytes).unwrap();
    }
    site.ok("init . --device small --device large --chunk 64KiB");
    site.feed(RECORD, &SMALL.frames(0..8000)).exits(0);
    let share = |at: usize| {
        Some(&site.status()["devices"][at])
            .map(|d| d["used_bytes"].as_f64().unwrap() / d["capacity_bytes"].as_f64().unwrap())
            .unwrap()
    };
    assert!((share(0) - share(1)).abs() < 0.03);
    site.feed(RECORD, &SMALL.frames(8000..60_000)).exits(0);
    let kept = SMALL.ordinals(&site.ok("export s"));
    assert!(kept.len() > 15_000 && kept.iter().copied().eq(kept[0]..60_000));
}

#[test]
fn a_flipped_bit_loses_one_block_and_is_never_returned() {
    let site = Site::new();
    site.feed(RECORD, &SMALL.frames(0..1000)).exits(0);
    let mark = &SMALL.frame(600)[40..56];
    assert_eq!(
        damage(
            &site.path("disk0.img"),
            |page| page.windows(16).any(|w| w == mark),
            |page| page[2000] ^= 4
        ),
        1
    );
    let ran = site.run("export s").exits(3);
    let got = SMALL.ordinals(&ran.stdout);
    let lost: Vec<_> = (0..1000).filter(|ordinal| !got.contains(ordinal)).collect();
    assert_eq!(lost.len(), 64);
    ran.says(&format!(
        "lost: 64 elements from {} to {}",
        SMALL.time(lost[0]),
        SMALL.time(lost[63])
    ));
    site.ok(&format!("export s {}", SMALL.window(0..lost[0])));
}

#[test]
fn the_chunks_alone_rebuild_the_catalog() {
    let site = Site::new();
    site.feed(RECORD, &SMALL.frames(0..20_000)).exits(0);
    site.feed("record r --format raw", &noise(1, 300_000)).exits(0);
    let before = site.ok("export s");
    erase(&site.path("disk0.img"), b"FOREBAYs");
    erase(&site.path("disk0.img"), b"FOREBAYt");
    File::options()
        .write(true)
        .open(site.path("disk0.img"))
        .unwrap()
        .write_all_at(&[0; 4096], 0)
        .unwrap();
    site.run("scavenge").exits(0).says("rebuilt from the chunks").says("superblock");
    assert!(site.ok("export s") == before && site.ok("export r") == noise(1, 300_000));
    assert!(!site.run("status").exits(0).stderr.contains("damaged"));
}

#[test]
fn a_later_version_in_either_superblock_is_refused_and_left_as_it_is() {
    for copy in 0..2 {
        let (site, seen) = (Site::new(), std::cell::Cell::new(0));
        let is_target =
            |page: &[u8]| page.starts_with(b"FOREBAYd") && seen.replace(seen.get() + 1) == copy;
        let raised = damage(&site.path("disk0.img"), is_target, |page| {
            page[16] += 1;
            let len = u32::from_le_bytes(page[12..16].try_into().unwrap()) as usize;
            let sum = crc_fast::crc32_iscsi(&page[12..len]);
            page[8..12].copy_from_slice(&sum.to_le_bytes());
        });
        assert_eq!(raised, 1);
        let before = fs::read(site.path("disk0.img")).unwrap();
        site.run("status").exits(1).says("a later version");
        assert!(fs::read(site.path("disk0.img")).unwrap() == before);
    }
}

#[test]
fn scavenge_finds_the_chunks_that_a_stale_checkpoint_lacks() {
    let site = Site::new();
    site.feed(RECORD, &SMALL.frames(0..1000)).exits(0);
    let stale = fs::read(site.path("disk0.img")).unwrap();
    site.feed(RECORD, &SMALL.frames(1000..3000)).exits(0);
    let file = File::options().write(true).open(site.path("disk0.img")).unwrap();
    for (number, page) in
        stale.chunks(4096).enumerate().filter(|(_, page)| page.starts_with(b"FOREBAYt"))
    {
        file.write_all_at(page, number as u64 * 4096).unwrap();
    }
    site.run("export s").exits(3).says("lost: 2000 elements");
    let _server = site.serve();
    site.run("scavenge").exits(0).says("had lacked 9");
    assert!(site.ok("export s") == SMALL.frames(0..3000));
}

#[test]
fn a_hold_survives_the_loss_of_either_copy_of_the_state() {
    for (copy, magic) in [0, 1].into_iter().flat_map(|n| [(n, b"FOREBAYs"), (n, b"FOREBAYa")]) {
        let site = Site::new();
        site.feed(RECORD, &SMALL.frames(0..1000)).exits(0);
        site.ok("hold h --stream s");
        let seen = std::cell::Cell::new(0);
        let is_copy = |page: &[u8]| page.starts_with(magic) && seen.replace(seen.get() + 1) == copy;
        assert_eq!(damage(&site.path("disk0.img"), is_copy, |page| page[60] ^= 1), 1);
        assert!(site.ok("export --hold h") == SMALL.frames(0..1000));
    }
}

#[test]
fn a_base_that_has_lost_its_amendments_is_not_taken_for_the_state() {
    let site = Site::new();
    site.feed(RECORD, &SMALL.frames(0..1000)).exits(0);
    erase(&site.path("disk0.img"), b"FOREBAYa");
    let export = site.run("export s").exits(0).says("every checkpoint is damaged");
    assert!(export.stdout == SMALL.frames(0..1000));
}

#[test]
fn commands_that_only_look_write_nothing() {
    let site = Site::new();
    site.feed(RECORD, &SMALL.frames(0..1000)).exits(0);
    let before = fs::read(site.path("disk0.img")).unwrap();
    site.ok("status");
    site.ok("export s");
    assert!(fs::read(site.path("disk0.img")).unwrap() == before);
}

#[test]
fn devices_that_were_each_written_without_the_other_are_not_merged() {
    let site = Site::with("--devices 2 --size 8MiB");
    for (away, stream) in [("disk1.img", "a"), ("disk0.img", "b")] {
        fs::rename(site.path(away), site.path("away")).unwrap();
        site.feed(&format!("record {stream} --format raw"), stream.as_bytes()).exits(0);
        fs::rename(site.path("away"), site.path(away)).unwrap();
    }
    site.run("export a").exits(1).says("each written while the other was missing");
    fs::remove_file(site.path("disk1.img")).unwrap();
    assert_eq!(site.ok("export a"), b"a");
}
