//! SPEAD's heaps, against packets made here and against spead2.

use std::{env, process::Command, time::SystemTime};

use super::{NEW_YEAR, SECOND, at, oldest, query, refuses, survives_every_source};
use crate::support::{
    frames::noise,
    site::{Ran, Site, eventually},
    skip,
};

const TIMED: &str = "time_item = 0x1600\ntick_rate = \"1712 MHz\"\nepoch = \"2025-01-01\"";
const TICKS_PER_MS: u64 = 1_712_000;

/// SPEAD-64-48, with immediate items.
fn packet(items: &[(u64, u64)], payload: &[u8]) -> Vec<u8> {
    let header = [0x53, 4, 2, 6, 0, 0, 0, items.len() as u8];
    let items = items.iter().flat_map(|(id, value)| (1 << 63 | id << 48 | value).to_be_bytes());
    header.into_iter().chain(items).chain(payload.iter().copied()).collect()
}

/// One of the four packets of a heap that is `heap` milliseconds into the year. The first has the time.
fn part(heap: u64, part: u64) -> Vec<u8> {
    let items = [(1, heap), (2, 4000), (3, 1000 * part), (4, 1000), (0x1600, heap * TICKS_PER_MS)];
    packet(&items[..if part == 0 { 5 } else { 4 }], &noise(heap * 4 + part, 1000))
}

fn heap(heap: u64) -> Vec<u8> {
    (0..4).flat_map(|number| part(heap, number)).collect()
}

fn timed_site(more: &str) -> Site {
    let site = Site::new();
    site.configure(&format!("[[stream]]\nname = \"s\"\nformat = \"spead\"\n{TIMED}\n{more}"));
    site
}

#[test]
fn packets_of_mixed_heaps_come_from_every_source_with_their_own_heaps_time() {
    let pairs = (0..6).flat_map(|pair| [0, 2, 1, 3].map(|part| (pair, part)));
    let order = pairs.flat_map(|(pair, part)| [(2 * pair + 1, part), (2 * pair + 2, part)]);
    let kept = order.filter(|&(heap, part)| heap != 7 && (heap, part) != (9, 1));
    let packets: Vec<_> = kept.map(|(heap, number)| part(heap, number)).collect();
    let (site, more) = (Site::new(), format!("{TIMED}\nindex = [\"heap\", \"item\"]"));
    survives_every_source(&site, "spead", &more, &packets, 2);
    let third = [0, 2, 1, 3].map(|number| part(3, number)).concat();
    for name in ["file", "tcp", "udp"] {
        assert!(at(&site, name, NEW_YEAR + 3 * SECOND / 1000) == third, "{name}");
    }
    assert!(query(&site, "udp", "heap = 3").exits(0).stdout == third);
    assert!(query(&site, "udp", "item = 0x1600 and heap < 2").exits(0).stdout == part(1, 0));
}

#[test]
fn the_end_of_a_heap_is_missing_once_the_input_ends_and_counters_go_by_their_step() {
    let input = [heap(10), part(20, 0), part(20, 1), heap(30), heap(50)].concat();
    for (step, missing) in [(10, 3), (0, 2)] {
        let site = timed_site(&format!("heap_step = {step}"));
        site.feed("record s", &input).exits(0).says(&format!("lacks {missing} frames"));
    }
}

#[test]
fn a_packet_within_a_payload_is_not_taken_for_the_next_one() {
    let descriptor = packet(&[(1, 1), (2, 4), (3, 0), (4, 4)], b"name");
    let bytes = descriptor.len() as u64;
    let outer = packet(&[(1, 1), (2, bytes), (3, 0), (4, bytes)], &descriptor);
    let site = timed_site("");
    site.feed("record s", &[outer.clone(), noise(1, 99), heap(2)].concat()).exits(0);
    assert!(site.ok("export s") == [outer, heap(2)].concat());
}

#[test]
fn heaps_are_timed_by_arrival_with_no_time_item_and_a_wrong_one_is_pointed_out() {
    let (site, input) = (Site::new(), (1..20).flat_map(heap).collect::<Vec<_>>());
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64;
    let before = now();
    site.feed("record plain --format spead", &input).exits(0).says("timed by their arrival");
    assert!((before..now()).contains(&oldest(&site, "plain")));
    site.add_stream("s", "spead", "udp://127.0.0.1:0", &TIMED.replace("0x1600", "0x1601"));
    site.feed("record s", &input).exits(0).says("no heap has had a time in item 0x1601");
    assert!(site.ok("export s") == input);
}

#[test]
fn bad_options_are_explained() {
    let stream = |format, more| format!("[[stream]]\nname = \"s\"\nformat = {format:?}\n{more}");
    refuses(&[
        (stream("vdif", TIMED), "time_item", "only spead"),
        (stream("lwa", "heap_step = 2"), "heap_step", "only spead"),
        (stream("spead", "time_item = 0x1600"), "tick_rate", "missing"),
        (stream("spead", "time_item = 3\ntick_rate = 1"), "time_item", "such as 0x1600"),
        (stream("spead", "time_item = 0x1600\ntick_rate = 0"), "tick_rate", "\"1712 MHz\""),
        (stream("spead", "tick_rate = 1000"), "tick_rate", "`time_item`"),
        (stream("spead", "epoch = \"2025-01-01\""), "epoch", "`time_item`"),
        (stream("spead", "frame_rate = 5"), "frame_rate", "only vdif and mark5b"),
    ]);
}

/// Sends descriptors, ten heaps a millisecond apart and a stop; or prints the good heaps in a file.
const SPEAD2: &str = r#"
import faulthandler, os, sys, numpy as np, spead2, spead2.recv, spead2.send
faulthandler.dump_traceback_later(60, exit=True)
data = lambda n: np.arange(1500, dtype=np.uint32) * n
if sys.argv[1] == "send":
    port, address_bits, time_bits = map(int, sys.argv[2:])
    config = spead2.send.StreamConfig(rate=1e6)
    stream = spead2.send.UdpStream(spead2.ThreadPool(), [("127.0.0.1", port)], config)
    items = spead2.send.ItemGroup(flavour=spead2.Flavour(4, 64, address_bits, 0))
    items.add_item(0x1600, "timestamp", "", (), format=[("u", time_bits)])
    items.add_item(0x4300, "data", "", (1500,), np.uint32)
    stream.send_heap(items.get_heap(descriptors="all", data="none"))
    for n in range(1, 11):
        items["timestamp"].value, items["data"].value = n * 1712000, data(n)
        stream.send_heap(items.get_heap(descriptors="none", data="all"))
    stream.send_heap(items.get_end())
else:
    stream, items = spead2.recv.Stream(spead2.ThreadPool()), spead2.ItemGroup()
    stream.add_buffer_reader(open(sys.argv[2], "rb").read())
    for heap in stream:
        if items.update(heap):
            n = int(items["timestamp"].value) // 1712000
            print(n if (items["data"].value == data(n)).all() else "wrong", end=" ", flush=True)
# With spead2's threads alive, the interpreter sometimes hangs as it shuts down.
os._exit(0)
"#;

#[test]
fn heaps_from_spead2s_sender_come_back_readable_by_its_receiver() {
    let Some(python) = env::var_os("FOREBAY_PYTHON") else {
        return skip("FOREBAY_PYTHON");
    };
    let spead2 = |arguments: &[&str]| {
        let output = Command::new(&python).args(["-c", SPEAD2]).args(arguments).output().unwrap();
        String::from_utf8(Ran::from(output).exits(0).stdout).unwrap()
    };
    let site = Site::new();
    let received = |bytes: &[u8]| {
        std::fs::write(site.path("heaps"), bytes).unwrap();
        spead2(&["receive", site.path("heaps").to_str().unwrap()])
    };
    let flavours = [("immediate", "48", "48"), ("addressed", "40", "64")];
    flavours
        .iter()
        .for_each(|(name, ..)| site.add_stream(name, "spead", "udp://127.0.0.1:0", TIMED));
    let _server = site.serve();
    for (name, address_bits, time_bits) in flavours {
        spead2(&["send", &site.address(name).port().to_string(), address_bits, time_bits]);
        eventually("the stop has come", || !query(&site, name, "item = 6").stdout.is_empty());
        let (all, stream) = (site.ok(&format!("export {name}")), site.stream(name));
        assert_eq!(received(&all), "1 2 3 4 5 6 7 8 9 10 ", "{name}");
        assert!(stream["missing"] == 0 && stream["malformed"] == 0, "{stream}");

        let descriptors = query(&site, name, "heap = 1").exits(0).stdout;
        let window = "--from 2025-01-01T00:00:00.004 --to 2025-01-01T00:00:00.007";
        let part = site.ok(&format!("export {name} {window}"));
        assert_eq!(received(&[descriptors, part].concat()), "4 5 6 ", "{name}");

        site.feed(&format!("record {name}-file --format spead"), &all).exits(0);
        assert!(site.ok(&format!("export {name}-file")) == all, "{name}");
    }
}
