//! Runs the C programs in this folder, which make their own checks.

use std::{fs, os::unix::fs::FileExt};

use crate::site::{Site, output};

fn passes(file: &str) -> Site {
    let site = Site::with_pool();
    site.compile(&["cc", "-std=c99"], &format!("tests/c/{file}"), &Site::flags_by_hand());
    let ran = site.program().arg("forebay.toml").output().unwrap();
    // The library prints nothing unless it has panicked, perhaps on a thread of its own.
    assert_eq!((ran.status.code(), &*String::from_utf8_lossy(&ran.stderr)), (Some(0), ""));
    site
}

#[test]
fn bad_input_gives_errors_that_name_it() {
    passes("bad_input.c");
}

#[test]
fn a_fill_can_give_up_and_cannot_reenter() {
    passes("fill.c");
}

#[test]
fn a_stream_is_encrypted_as_the_config_says() {
    for (file, stream) in [("encrypted.c", "private"), ("late_key.c", "late")] {
        let image = fs::read(passes(file).path("disk0.img")).unwrap();
        let has = |text: &[u8]| image.windows(text.len()).any(|bytes| bytes == text);
        assert!(has(stream.as_bytes()) && !has(b"hail expected"));
    }
}

#[test]
fn handles_that_outlive_the_pool_fail_cleanly() {
    passes("outlive.c");
}

#[test]
fn a_hold_outlasts_the_ring_and_the_rest_is_a_gap() {
    passes("ring.c");
}

#[test]
fn what_was_acknowledged_survives_the_process() {
    output(passes("durable.c").program().args([".", "again"]));
}

#[test]
fn damage_is_a_gap_and_never_wrong_bytes() {
    let site = passes("damage.c");
    let path = site.path("disk0.img");
    let (image, disk) = (fs::read(&path).unwrap(), fs::File::options().write(true).open(&path));
    let (disk, mut sectors) = (disk.unwrap(), 0);
    // Every copy of element 42, should the journal have one too.
    for (at, _) in (0..).zip(image.chunks(512)).filter(|(_, sector)| **sector == [42; 512]) {
        disk.write_all_at(b"damage", at * 512).unwrap();
        sectors += 1;
    }
    assert!(sectors > 0);
    disk.sync_all().unwrap();
    output(site.program().args([".", "again"]));
}
