//! The back ends: one conformance suite on each, and SPDK's against real and emulated hardware.

#[cfg(feature = "spdk")]
mod channel;
#[cfg(feature = "spdk")]
mod guest;
#[cfg(feature = "spdk")]
mod remote;
#[path = "../support/mod.rs"]
mod support;

use std::{env, fs::File, process::Command};

use forebay_engine::simulation::{Model, Simulation, conformance};
use support::{
    compile, is_root_with,
    loop_device::Loop,
    site::{Ran, Site},
};

const BYTES: u64 = 64 << 20;

#[test]
fn the_simulated_device_conforms() {
    let simulation = Simulation::new(0);
    simulation.conformance(&simulation.add_disk(BYTES, Model::instant()));
}

#[test]
fn a_file_on_io_uring_conforms() {
    let site = Site::empty();
    File::create(site.path("disk")).unwrap().set_len(BYTES).unwrap();
    conformance(&site.path("disk"));
}

#[test]
fn a_file_on_threads_conforms() {
    let site = Site::empty();
    File::create(site.path("disk")).unwrap().set_len(BYTES).unwrap();
    let mut command = Command::new(compile("tests/program/forbid.c", &site.path(""), &[]).unwrap());
    command.arg("io_uring").arg(env::current_exe().unwrap());
    command.args(["--ignored", "--nocapture", "the_named_device_conforms"]);
    let output = command.env("FOREBAY_DEVICE_TO_ERASE", site.path("disk")).output().unwrap();
    Ran::from(output).exits(0).says("conforms: threads");
}

#[test]
fn block_devices_of_either_sector_size_conform() {
    let site = Site::empty();
    for sector_bytes in [512, 4096].into_iter().filter(|_| is_root_with(&["losetup"])) {
        let Some(device) = Loop::new(&site.path("backing"), BYTES, sector_bytes) else { return };
        conformance(device.0.as_ref());
    }
}

#[test]
#[ignore = "other tests run it, where a device can be had only in another process"]
fn the_named_device_conforms() {
    let device = env::var_os("FOREBAY_DEVICE_TO_ERASE").expect("FOREBAY_DEVICE_TO_ERASE is set");
    eprintln!("conforms: {}", conformance(device.as_ref()));
}

#[cfg(not(feature = "spdk"))]
#[test]
fn without_spdk_a_uri_is_answered_with_how_to_get_it() {
    let site = Site::new();
    for uri in ["nvme://0000:3b:00.0/1", "nvme+tcp://127.0.0.1:4420/nqn.2026-12.test:disk/1"] {
        site.run(&format!("init other --device {uri}")).exits(1).says("--features spdk");
        site.run(&format!("device add {uri}")).exits(1).says("--features spdk");
        std::fs::write(
            site.path("mixed.toml"),
            format!("[pool]\ndevices = ['disk0.img', '{uri}']"),
        )
        .unwrap();
        site.run("-c mixed.toml status").exits(1).says("--features spdk");
    }
    assert!(!site.path("other").exists() && site.status()["devices"][1].is_null());
    support::skip("`--features spdk` for the rest of SPDK's tests");
}
