//! `profile`, `plan` and reservations, through the command. None of this depends on the machine's speed.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    frames::SMALL,
    site::{Site, eventually, signal},
};

fn json(bytes: &[u8]) -> Value {
    serde_json::from_slice(bytes).unwrap()
}

#[test]
fn a_profile_is_stored_shown_and_drawn_and_touches_no_data() {
    let site = Site::with("--devices 2 --size 16MiB --chunk 256KiB");
    site.feed("record s --format vdif", &SMALL.frames(0..15_000)).exits(0);
    for has_server in [false, true] {
        let _server = has_server.then(|| site.serve());
        let measured = site.ok("profile --json --svg profile.svg");
        assert_eq!(site.ok("profile --stored --json"), measured);
        assert!(
            json(&measured)[1]["zones"][0]["write_rate"].as_u64() > Some(0)
                && json(&measured)[1]["scanned"] == true
        );
        assert!(fs::read_to_string(site.path("profile.svg")).unwrap().contains("disk1.img: read"));
        assert!(site.ok("export s") == SMALL.frames(0..15_000));
    }
    assert!(String::from_utf8(site.ok("profile --stored")).unwrap().contains("worst stall"));
    site.feed("record s --format vdif", &SMALL.frames(15_000..50_000)).exits(0);
    let stored = site.ok("export s");
    site.run("profile --quick").exits(0).says("no slot is free");
    assert!(site.ok("export s") == stored);
    site.run("profile --stored --use 1%").exits(2).says("fewer than 4 slots");
}

#[test]
fn a_reservation_that_does_not_fit_is_refused_before_any_data_flows() {
    let site = Site::new();
    site.feed("record old --format raw", b"kept").exits(0);
    site.add_stream("modest", "vdif", "udp://127.0.0.1:0", "rate = \"100 kB/s\"");
    site.add_stream("beam0", "vdif", "udp://127.0.0.1:0", "rate = \"8 Tb/s\"");
    for command in ["serve", "plan", "record beam0"] {
        let ran = site
            .feed(command, &SMALL.frames(0..10))
            .exits(2)
            .says("beam0 needs 1000 GB/s, but the pool has")
            .says("disk0.img");
        assert!(!ran.stderr.contains("listening"));
    }
    assert_eq!(json(&site.run("plan --json").stdout)["streams"][0]["admitted"], true);
    assert_eq!(site.status()["streams"].as_array().unwrap().len(), 1);
    assert_eq!(site.ok("export old"), b"kept");
}

#[test]
fn streams_are_admitted_and_dismissed_while_the_server_runs() {
    let site = Site::new();
    site.add_stream("a", "vdif", "tcp://127.0.0.1:0", "rate = \"100 kB/s\"");
    site.run("reload").exits(1).says("no server");
    let (server, only_a) = (site.serve(), fs::read(site.path("forebay.toml")).unwrap());
    let address = site.address("a");

    site.add_stream("b", "vdif", "tcp://127.0.0.1:0", "rate = \"200 kB/s\"\nretention = \"10 s\"");
    site.run("reload").exits(0).says("b: listening").says("200 kB/s reserved");
    site.send_tcp("b", &SMALL.frames(0..100));
    site.await_received("b", 100);
    site.run("profile --stored --use 20%").exits(2).says("to retain 10 s");
    let held_max = site.status()["held_bytes_max"].as_u64();

    site.add_stream("c", "vdif", "tcp://127.0.0.1:0", "rate = \"100 kB/s\"\nretention = \"7 d\"");
    site.run("reload").exits(2).says("to retain 7 d");
    fs::write(site.path("forebay.toml"), only_a).unwrap();
    signal(&server.child, Signal::HUP);
    eventually("b is dismissed", || server.log().contains("b: dismissed"));
    assert!(site.stream("b")["rate"].is_null() && site.stream("b")["listen"].is_null());
    assert!(site.status()["held_bytes_max"].as_u64() > held_max);
    assert!(site.ok("export b") == SMALL.frames(0..100));
    assert_eq!((site.address("a"), &site.stream("a")["rate"]), (address, &json!(100_000)));
}

/// A 10 TB disk that falls from 200 to 100 MB/s, with 20 ms of overhead at worst.
fn saved_profile() -> Value {
    let zone =
        |offset: u64, rate: u64| json!({"offset": offset, "write_rate": rate, "read_rate": rate});
    json!([{
        "path": "hdd", "device_bytes": 1e13 as u64, "used_bytes": 1e13 as u64,
        "zones": [zone(0, 200_000_000), zone(1e13 as u64 - 1, 100_000_000)],
        "overhead_ns": 12_000_000, "overhead_ns_max": 20_000_000, "flush_ns": 0,
        "sustained_write_rate": 200_000_000, "sustained_ns": 1, "mixed_permille": 1000,
        "stall_ns_max": 2_000_000_000u64, "stalled_ppm": 0, "scanned": false, "slow": [],
    }])
}

#[test]
fn a_server_is_sized_from_a_saved_profile_with_no_pool() {
    let site = Site::empty();
    fs::write(site.path("hdd.json"), saved_profile().to_string()).unwrap();
    let stream =
        "[[stream]]\nname = \"s\"\nformat = \"vdif\"\nrate = \"3.2 Gb/s\"\nretention = \"24 h\"\n";
    fs::write(site.path("forebay.toml"), stream).unwrap();
    site.run("plan --profile hdd.json --devices 4")
        .exits(2)
        .says("s needs 400 MB/s, but the pool has 376 MB/s");

    let plan = json(&site.ok("plan --profile hdd.json --devices 5 --chunk 64MiB --json"));
    let is_near =
        |value: &Value, expected: f64| (value.as_f64().unwrap() / expected - 1.0).abs() < 0.005;
    let chunk = 67_108_864.0;
    assert!(
        is_near(&plan["devices"][4]["time_share"], 80e6 / chunk * (0.02 + chunk / 100e6) + 0.003),
        "{plan}"
    );
    assert!(is_near(&plan["history_seconds"], 5e13 / 400e6));
    assert!(is_near(&plan["devices"][0]["drive_writes_per_day"], 80e6 * 86_400.0 / 1e13));
    assert!(
        plan["memory_bytes_min"].as_f64()
            > Some(400e6 * (2.0 + plan["deadline_seconds"].as_f64().unwrap()))
    );
    assert!(
        String::from_utf8(site.ok("plan --profile hdd.json --devices 5"))
            .unwrap()
            .contains("34.7 hours")
    );

    fs::write(site.path("forebay.toml"), format!("{stream}[pool]\nmemory = \"1 GiB\"\n")).unwrap();
    let refusal = site.run("plan --profile hdd.json --devices 5").exits(2).stderr;
    let enough =
        refusal.split("raise `memory` to ").nth(1).unwrap().split(" or more").next().unwrap();
    fs::write(site.path("forebay.toml"), format!("{stream}[pool]\nmemory = \"{enough}\"\n"))
        .unwrap();
    site.ok("plan --profile hdd.json --devices 5");

    fs::write(site.path("forebay.toml"), format!("{stream}flush_after = \"1 s\"\n")).unwrap();
    site.run("plan --profile hdd.json --devices 5").exits(2).says("cannot keep a flush_after of 1");
    site.run("plan --profile forebay.toml").exits(2).says("not the output of");
    fs::write(site.path("hdd.json"), saved_profile().to_string().replace("100000000,", "0,"))
        .unwrap();
    site.run("plan --profile hdd.json").exits(2).says("makes no sense");
}

#[test]
fn serve_starts_with_the_memory_that_plan_asks_for_and_both_refuse_less() {
    let site = Site::new();
    site.add_stream("a", "vdif", "udp://127.0.0.1:0", "rate = \"100 kB/s\"");
    site.add_stream("b", "vdif", "udp://127.0.0.1:0", "index = [\"thread\"]");
    site.add_stream("c", "raw", "tcp://127.0.0.1:0", "");
    let least = json(&site.ok("plan --json"))["memory_bytes_min"].as_u64().unwrap();
    let config = fs::read_to_string(site.path("forebay.toml")).unwrap();
    let set_memory = |bytes: u64| {
        let lines = config.lines().filter(|line| !line.starts_with("memory"));
        let text: String = lines.flat_map(|line| [line, "\n"]).collect();
        let text = text.replacen("[pool]", &format!("[pool]\nmemory = \"{bytes} B\""), 1);
        fs::write(site.path("forebay.toml"), text).unwrap();
    };
    set_memory(least - 1);
    for command in ["plan", "serve"] {
        site.run(command).exits(2).says("c has no buffers").says("raise `memory` to");
    }
    set_memory(least);
    site.ok("plan");
    site.serve().stop();
}

#[test]
fn a_plan_counts_the_element_size_that_the_config_declares_or_the_format_fixes() {
    let site = Site::empty();
    fs::write(site.path("hdd.json"), saved_profile().to_string()).unwrap();
    let plan = |format: &str, more: &str| {
        let terms = "rate = \"1 MB/s\"\nretention = \"1000 s\"";
        let table = format!("[[stream]]\nname = \"s\"\nformat = \"{format}\"\n{terms}\n{more}");
        fs::write(site.path("forebay.toml"), table).unwrap();
        site.run("plan --profile hdd.json --chunk 64KiB --json")
    };
    // The payload of a full chunk, and the margin that retention has beyond it.
    for (format, more, payload, margin) in [
        ("vdif", "element_size = \"9000 B\"", 6.0 * 9000.0, 1.05),
        ("mark5b", "", 6.0 * 10_016.0, 1.05),
        ("raw", "element_size = [\"8 kB\", \"60 kB\"]", 30_600.0, 1.01),
    ] {
        let plan = json(&plan(format, more).exits(0).stdout);
        let slots = plan["streams"][0]["retained_bytes"].as_f64().unwrap() / 65_536.0;
        assert!((slots * payload / margin / 1e9 - 1.0).abs() < 0.005, "{format}: {slots}");
    }
    for (format, size, why) in [
        ("raw", "8032", "give a unit"),
        ("raw", "\"0 B\"", "start at 1 B"),
        ("raw", "[\"2 kB\", \"1 kB\"]", "the least first"),
        ("raw", "[\"2 kB\"]", "give one size, or two"),
        ("mark5b", "\"8032 B\"", "has 10016 bytes"),
    ] {
        plan(format, &format!("element_size = {size}")).exits(2).says("element_size").says(why);
    }
}
