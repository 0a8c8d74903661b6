//! The server: its sockets, its counters, and how it starts and stops.

use std::{
    io::Write,
    net::{TcpStream, UdpSocket},
};

use rustix::process::Signal;

use crate::support::{
    frames::{JUMBO, SMALL, Vdif, noise},
    in_own_network,
    site::{Ran, Site, eventually, signal},
    skip,
};

fn site(format: &str, listen: &str, more: &str) -> Site {
    let site = Site::new();
    site.add_stream("s", format, listen, more);
    site
}

#[test]
fn datagrams_can_be_read_while_still_in_memory_over_ipv4_and_ipv6() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        if UdpSocket::bind(address).is_err() {
            return skip("IPv6 loopback");
        }
        let site =
            site("vdif", &format!("udp://{address}"), "frame_rate = 1000\nflush_after = \"1 h\"");
        let _server = site.serve();
        site.send_udp("s", (0..300).map(|ordinal| SMALL.frame(ordinal)));
        site.await_received("s", 300);
        assert!(site.ok("export s") == SMALL.frames(0..300));
        assert!(site.ok(&format!("export s {}", SMALL.window(297..299))) == SMALL.frames(297..299));
        assert_eq!(
            site.status()["devices"][0]["used_bytes"],
            256 << 10,
            "the second chunk is still open"
        );
    }
}

#[test]
fn a_multicast_group_is_joined() {
    if !in_own_network("ip link set lo up multicast on && ip route add 239.0.0.0/8 dev lo") {
        return;
    }
    let site = site("vdif", "udp://239.1.2.3:2630?interface=lo", "");
    let _server = site.serve();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    (0..10)
        .for_each(|ordinal| _ = socket.send_to(&SMALL.frame(ordinal), "239.1.2.3:2630").unwrap());
    site.await_received("s", 10);
    assert!(site.ok("export s") == SMALL.frames(0..10));
}

#[test]
fn vtp_numbers_are_stripped_and_their_gaps_counted() {
    let site = site("vdif", "udp://127.0.0.1:0", "");
    let _server = site.serve();
    let sent = || (0..40).chain(45..100);
    site.send_udp(
        "s",
        sent()
            .map(|ordinal: u64| [&(ordinal + 7).to_le_bytes()[..], &SMALL.frame(ordinal)].concat()),
    );
    site.await_received("s", 95);
    assert!(site.ok("export s") == SMALL.frames(sent()));
    assert_eq!(site.stream("s")["missing"], 5);
}

#[test]
fn datagrams_of_changing_size_or_with_several_frames_are_all_kept() {
    let site = site("vdif", "udp://127.0.0.1:0", "");
    let _server = site.serve();
    let jumbo = Vdif { thread: 1, ..JUMBO };
    let datagram = |n: u64| {
        [SMALL.frame(n), jumbo.frame(n), SMALL.frames([n, n])][(n * n / 7 % 3) as usize].clone()
    };
    site.send_udp("s", (0..400).map(datagram));
    let all: Vec<u8> = (0..400).flat_map(datagram).collect();
    eventually("all have come", || site.stream("s")["bytes"] == all.len());
    assert!(site.ok("export s") == all);
}

#[test]
fn each_raw_datagram_is_an_element() {
    let site = site("raw", "udp://127.0.0.1:0", "");
    let _server = site.serve();
    let datagrams = [10, 0, 65_000, 3, 9000, 9000, 1].map(|bytes| noise(bytes as u64, bytes));
    site.send_udp("s", datagrams.clone());
    site.await_received("s", 7);
    assert!(site.ok("export s --from now-1h") == datagrams.concat());
}

#[test]
fn datagrams_that_are_not_frames_are_described_in_status_and_the_log() {
    let site = site("vdif", "udp://127.0.0.1:0", "");
    let server = site.serve();
    site.send_udp("s", [JUMBO.frame(0)[..1472].to_vec(), vec![1, 2, 3], SMALL.frame(1)]);
    site.await_received("s", 1);
    let (stream, seen) = (
        site.stream("s"),
        "a datagram of 1472 bytes is not a whole vdif frame: it looks like VDIF with 8032-byte frames",
    );
    assert_eq!(stream["malformed"], 2);
    assert!(stream["problem"].as_str().unwrap().contains(seen), "{stream}");
    assert!(String::from_utf8(site.ok("status")).unwrap().contains(seen));
    eventually("it is logged", || server.log().contains(seen));
}

#[test]
fn what_the_kernel_drops_is_counted_and_named_with_its_times() {
    let site = Site::with("--size 256MiB --chunk 1MiB");
    site.add_stream("s", "vdif", "udp://127.0.0.1:0", "frame_rate = 16000");
    let (server, sent) = (site.serve(), 20_000);
    let socket = site.udp("s");
    signal(&server.child, Signal::STOP);
    (0..sent).for_each(|ordinal| _ = socket.send(&JUMBO.frame(ordinal)).unwrap());
    signal(&server.child, Signal::CONT);
    let count = |stream: &serde_json::Value, key: &str| stream[key].as_u64().unwrap();
    eventually("all are accounted for", || {
        Some(site.stream("s")).is_some_and(|s| count(&s, "received") + count(&s, "dropped") == sent)
    });
    site.send_udp("s", [JUMBO.frame(sent)]);
    server.stop();

    let stream = site.stream("s");
    let kept = sent - count(&stream, "dropped");
    assert!(kept < sent && stream["missing"] == 0, "{stream}");
    let ran = site.run("export s").exits(3).says(&format!(
        "dropped: {} elements from {}",
        sent - kept,
        JUMBO.time(kept - 1)
    ));
    assert!(ran.stdout == JUMBO.frames((0..kept).chain([sent])));
    site.ok(&format!("export s {}", JUMBO.window(0..5)));

    site.run(&format!("hold h --stream s {}", JUMBO.window(sent - 10..sent + 1))).exits(3);
    site.feed("record s", &JUMBO.frames(sent + 1..sent + 40_000)).exits(0);
    site.run("export --hold h").exits(3).says("dropped");
}

#[test]
fn a_tcp_sender_is_made_to_wait_and_may_reconnect() {
    let site = Site::with("--size 128MiB --chunk 256KiB");
    site.add_stream("s", "vdif", "tcp://127.0.0.1:0", "");
    let _server = site.serve();
    let first = JUMBO.frames(0..10_000);
    site.send_tcp("s", &first[..first.len() - 100]);
    site.send_tcp("s", &JUMBO.frames(10_000..10_010));
    site.await_received("s", 10_009);
    assert!(site.ok("export s") == JUMBO.frames((0..9999).chain(10_000..10_010)));
    assert_eq!([&site.stream("s")["dropped"], &site.stream("s")["malformed"]], [0, 1]);
}

#[test]
fn sigterm_flushes_and_stops_an_idle_or_a_busy_server() {
    let site = site("vdif", "tcp://127.0.0.1:0", "flush_after = \"1 h\"");
    site.serve().stop();
    let server = site.serve();
    site.send_tcp("s", &SMALL.frames(0..10));
    site.await_received("s", 10);
    server.stop();
    assert!(site.ok("export s") == SMALL.frames(0..10));

    let server = site.serve();
    let mut socket = TcpStream::connect(site.address("s")).unwrap();
    let sender = std::thread::spawn(move || {
        (10..50_000_000).any(|n| socket.write_all(&SMALL.frame(n)).is_err())
    });
    eventually("it is busy", || site.stream("s")["received"].as_u64() > Some(1000));
    server.stop();
    assert!(sender.join().unwrap());
    // The ring may have wrapped by now, any number of times.
    let received = site.stream("s")["received"].as_u64().unwrap();
    let kept = SMALL.ordinals(&site.ok("export s"));
    assert_eq!(kept.array_windows().find(|[before, after]| before + 1 != *after), None);
    assert!(kept.len() > 1000 && kept.last() == Some(&(received - 1)), "of {received}");
    assert!(!site.path("forebay.sock").exists());
}

#[test]
fn an_interrupted_record_keeps_what_it_had_read_with_or_without_a_server() {
    for has_server in [false, true] {
        let site = Site::new();
        let _server = has_server.then(|| site.serve());
        let mut record = site.spawn("record s --format raw");
        let (mut input, bytes) = (record.stdin.take().unwrap(), noise(1, 3 << 20));
        input.write_all(&bytes).unwrap();
        eventually("the pipe is empty", || rustix::io::ioctl_fionread(&input).unwrap() == 0);
        signal(&record, Signal::INT);
        Ran::from(record.wait_with_output().unwrap()).exits(0).says("3.0 MiB");
        assert!(site.ok("export s") == bytes);
    }
}

#[test]
fn a_stream_has_one_source_and_can_be_removed_while_it_listens() {
    let site = site("vdif", "udp://127.0.0.1:0", "");
    let server = site.serve();
    let address = site.address("s");
    site.send_udp("s", [SMALL.frame(0)]);
    site.feed("record s", &SMALL.frames(0..5)).exits(1).says("one source");
    site.ok("hold h --stream s");
    site.run("stream remove s").exits(1).says("hold h");
    site.ok("release h");
    site.ok("stream remove s");
    // Another test may have been given it for a moment.
    eventually("the port is free again", || UdpSocket::bind(address).is_ok());
    site.feed("record s", &SMALL.frames(7..9)).exits(0);
    drop(server);
    assert!(site.ok("export s") == SMALL.frames(7..9));
}

#[test]
fn a_port_that_is_taken_stops_the_server_with_its_name() {
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let listen = format!("udp://{}", taken.local_addr().unwrap());
    site("vdif", &listen, "").run("serve").exits(1).says(&format!("cannot listen on {listen}"));
}

#[test]
fn streams_on_two_reactors_are_captured_side_by_side() {
    let Some([a, b]) = core_affinity::get_core_ids().unwrap().first_chunk().copied() else {
        return skip("two cores");
    };
    let site = Site::new();
    site.configure(&format!("cores = [{}, {}]", a.id, b.id));
    ["a", "b"].iter().for_each(|name| site.add_stream(name, "vdif", "tcp://127.0.0.1:0", ""));
    let _server = site.serve();
    std::thread::scope(|scope| {
        ["a", "b"]
            .iter()
            .for_each(|name| _ = scope.spawn(|| site.send_tcp(name, &SMALL.frames(0..5000))))
    });
    for name in ["a", "b"] {
        site.await_received(name, 5000);
        assert!(site.ok(&format!("export {name}")) == SMALL.frames(0..5000));
    }
    assert_eq!(site.status()["reactors"][1]["core"], b.id);
}

#[test]
fn a_server_is_found_from_a_folder_whose_path_is_too_long_for_a_socket() {
    let (site, deep) = (Site::empty(), "d".repeat(150));
    site.ok(&format!("init {deep} --size 16MiB"));
    std::os::unix::fs::symlink(site.path(&deep).join("forebay.toml"), site.path("forebay.toml"))
        .unwrap();
    let _server = site.serve();
    site.feed(&format!("-c {deep} record s --format raw"), b"hello").exits(0);
    assert_eq!(site.ok("export s"), b"hello");
}

#[test]
fn sigterm_takes_in_a_connection_that_waits_behind_an_idle_one() {
    let site = site("vdif", "tcp://127.0.0.1:0", "");
    let server = site.serve();
    let _idle = TcpStream::connect(site.address("s")).unwrap();
    site.send_tcp("s", &SMALL.frames(0..40));
    server.stop();
    assert!(site.ok("export s") == SMALL.frames(0..40));
}
