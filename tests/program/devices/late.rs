//! A server that starts before one of its disks has appeared.

use std::fs;

use crate::support::{
    frames::SMALL,
    site::{Site, eventually},
};

#[test]
fn a_late_disk_is_taken_in_while_capture_goes_on_and_its_reservation_follows() {
    let site = Site::with("--devices 3 --size 16MiB --chunk 64KiB --parity 1");
    site.feed("record old --format vdif --frame-rate 1000 --parity 0", &SMALL.frames(0..900))
        .exits(0);
    // Two parity chunks need all three devices.
    site.add_stream(
        "s",
        "vdif",
        "tcp://127.0.0.1:0",
        "frame_rate = 1000\nrate = '100 kB/s'\nparity = 2",
    );
    fs::rename(site.path("disk1.img"), site.path("late.img")).unwrap();
    let server = site.serve();
    let states = || {
        let devices = site.status()["devices"].as_array().unwrap().clone();
        devices
            .iter()
            .map(|device| device["state"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(states(), ["online", "online", "missing"]);
    assert!(server.log().contains("s runs on spare time") && site.stream("s")["rate"].is_null());
    site.run("export old").exits(3);
    site.send_tcp("s", &SMALL.frames(0..300));
    site.await_received("s", 300);

    fs::rename(site.path("late.img"), site.path("disk1.img")).unwrap();
    eventually("the disk is in use", || states() == ["online"; 3]);
    eventually("the stream is reserved", || site.stream("s")["rate"] == 100_000);
    site.send_tcp("s", &SMALL.frames(300..600));
    site.await_received("s", 600);
    assert!(site.ok("export old") == SMALL.frames(0..900));
    server.stop();
    assert!(site.ok("export old") == SMALL.frames(0..900));
    assert!(site.ok("export s") == SMALL.frames(0..600));
}

#[test]
fn a_retention_that_holds_have_crowded_out_stops_only_a_plain_serve() {
    let site = Site::with("--devices 2 --size 8MiB --chunk 64KiB");
    site.feed("record old --format vdif --frame-rate 1000", &SMALL.frames(0..9000)).exits(0);
    site.ok("hold h --stream old");
    let more = "frame_rate = 1000\nrate = '500 kB/s'\nretention = '15 s'";
    site.add_stream("s", "vdif", "tcp://127.0.0.1:0", more);
    site.run("serve").exits(2);

    let mut server = site.spawn("serve --retry-listen");
    eventually("it listens", || {
        site.path("forebay.sock").exists() && site.stream("s")["listen"].is_string()
    });
    assert_eq!(site.stream("s")["rate"], 500_000);
    server.kill().unwrap();
    server.wait().unwrap();
}
