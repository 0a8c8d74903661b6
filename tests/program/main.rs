//! Tests of the built command, used as people use it.

mod admission;
mod append;
mod bad_input;
mod bench;
mod capture;
mod config;
mod devices;
mod encryption;
mod export;
mod features;
mod formats;
mod holds;
mod interfaces;
mod old_pools;
mod packets;
mod parity;
mod reload;
mod samples;
mod service;
#[path = "../support/mod.rs"]
mod support;
mod triggers;
mod vsi;
mod xdp;

#[test]
fn the_demo_checks_its_burst_and_leaves_nothing_behind() {
    let site = support::site::Site::empty();
    let ran = support::site::Ran::from(
        site.command("demo").env("TMPDIR", site.path("")).output().unwrap(),
    );
    assert!(String::from_utf8(ran.exits(0).stdout).unwrap().contains("960 frames, byte for byte"));
    assert_eq!(site.path("").read_dir().unwrap().count(), 0);
}
