//! Capture files and live interfaces, against tshark and tcpdump.

use std::{
    env, fs,
    net::UdpSocket,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

use crate::support::{
    has_programs, in_own_network,
    packets::{self, MIXED, file_header, read_pcapng},
    site::{Ran, Site, eventually},
    skip,
};

/// Each query, and the display filter that means the same. `#1` is the outermost header of its kind.
const QUERIES: &[(&str, &str)] = &[
    ("ip6", "ipv6 and not ip"),
    ("tcp", "ip.proto#1 == 6 or (not ip and tcp and not icmpv6)"),
    ("udp and ip", "ip.proto#1 == 17"),
    ("icmp or icmp6", "ip.proto#1 == 1 or (not ip and icmpv6)"),
    ("port 53 or 80", "not icmp and not icmpv6 and (tcp.port in {53, 80} or udp.port in {53, 80})"),
    ("udp dst portrange 1-1023", "not icmp and not icmpv6 and udp.dstport#1 in {1..1023}"),
    ("tcp and sport > 40000", "not icmp and not icmpv6 and tcp.srcport > 40000"),
    ("src net 10.0.0.0/8 or 192.168", "ip.src#1 == 10.0.0.0/8 or ip.src#1 == 192.168.0.0/16"),
    (
        "dst in {ff00::/8, 2000::/4}",
        "not ip and (ipv6.dst#1 == ff00::/8 or ipv6.dst#1 == 2000::/4)",
    ),
    ("vlan", "vlan or ieee8021ad"),
    ("vlan in 1..150", "vlan.id in {1..150} or ieee8021ad.id in {1..150}"),
    ("mpls 29 and not udp", "mpls.label == 29 and not udp"),
    ("less 70 or greater 1000", "frame.len <= 70 or frame.len >= 1000"),
    ("arp or ethertype = 0x8035", "arp"),
];

fn samples() -> Option<PathBuf> {
    let folder = env::var_os("FOREBAY_SAMPLES").map(|folder| PathBuf::from(folder).join("packets"));
    folder.is_none().then(|| skip("FOREBAY_SAMPLES"));
    folder.filter(|_| has_programs(&["tshark", "mergecap", "tcpdump"]))
}

fn output(command: &mut Command) -> String {
    String::from_utf8(Ran::from(command.output().unwrap()).exits(0).stdout).unwrap()
}

/// A line for each packet that matches: its time, its link, its lengths and a hash of its bytes.
fn tshark(file: &Path, filter: &str) -> String {
    let options = "-n -o frame.generate_md5_hash:TRUE -o ip.defragment:FALSE -o ipv6.defragment:FALSE -T fields \
                   -e frame.time_epoch -e frame.encap_type -e frame.len -e frame.cap_len -e frame.md5_hash";
    output(
        Command::new("tshark")
            .args(options.split_whitespace())
            .args(["-Y", filter, "-r"])
            .arg(file),
    )
}

fn query(site: &Site, arguments: &str, query: &str) -> Ran {
    site.command(arguments).args(["--where", query]).output().unwrap().into()
}

#[test]
fn every_sample_comes_back_the_same_and_queries_agree_with_tshark() {
    let Some(folder) = samples() else { return };
    let expected: Value =
        serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    let (site, mut all) = (Site::new(), Vec::new());
    for (name, facts) in expected.as_object().unwrap() {
        let file = folder.join(name);
        site.ok(&format!("record {name} --format pcap {}", file.display()));
        site.ok(&format!("export {name} -o out"));
        let exported = tshark(&site.path("out"), "");
        assert_eq!(exported.lines().count() as u64, facts["packets"], "{name}");
        assert_eq!(exported, tshark(&file, ""), "{name}");
        assert_eq!(site.stream(name)["malformed"], 0, "{name}");
        all.push(file);
    }
    site.ok("export wikipedia.pcap -o out");
    let tcpdump = |file: PathBuf| {
        output(Command::new("tcpdump").args(["-nr", "-"]).stdin(fs::File::open(file).unwrap()))
    };
    assert_eq!(tcpdump(site.path("out")), tcpdump(folder.join("wikipedia.pcap")));

    // As one stream, they are also a run of files in either byte order and with every link type.
    let bytes: Vec<_> = all.iter().flat_map(|file| fs::read(file).unwrap()).collect();
    site.feed("record plain --format pcap", &bytes).exits(0);
    site.feed(
        "record indexed --format pcap --index host,port,proto,vlan,mpls,len,ethertype",
        &bytes,
    )
    .exits(0);
    output(Command::new("mergecap").arg("-aw").arg(site.path("all")).args(&all));
    site.ok("export plain -o out");
    let everything = tshark(&site.path("out"), "");
    assert_eq!(everything, tshark(&site.path("all"), ""));
    let lines: std::collections::HashMap<_, _> = read_pcapng(&fs::read(site.path("out")).unwrap())
        .into_iter()
        .zip(everything.lines())
        .collect();
    for (ours, theirs) in QUERIES {
        let expected = tshark(&site.path("all"), theirs);
        assert!(!expected.is_empty(), "{theirs}");
        for stream in ["plain", "indexed"] {
            let found =
                read_pcapng(&query(&site, &format!("export {stream}"), ours).exits(0).stdout);
            assert!(
                found.iter().map(|packet| lines[packet]).eq(expected.lines()),
                "{ours}: {} for {}",
                found.len(),
                expected.lines().count()
            );
        }
    }
}

fn ordinals(file: &[u8]) -> Vec<u64> {
    let time = |(nanos, ..): (u64, _, _)| forebay_engine::Timestamp::from_unix_nanos(nanos as i64);
    read_pcapng(file).into_iter().map(time).map(packets::ordinal).collect()
}

#[test]
fn gzip_is_unpacked_and_what_comes_before_its_damage_is_kept() {
    if !has_programs(&["gzip"]) {
        return;
    }
    let site = Site::new();
    fs::write(site.path("a"), MIXED.file(0..9000)).unwrap();
    output(Command::new("gzip").arg(site.path("a")));
    let packed = fs::read(site.path("a.gz")).unwrap();
    site.ok("record file --format pcap a.gz");
    assert!(ordinals(&site.ok("export file")).into_iter().eq(0..9000));
    site.feed("record twice --format pcap", &packed.repeat(2)).exits(0).says("18,000 elements");
    site.feed("record cut --format pcap", &packed[..packed.len() / 2]).exits(1).says("cut short");
    let kept = ordinals(&site.ok("export cut"));
    assert!(kept.len() > 4000 && kept.iter().copied().eq(0..kept.len() as u64));
}

#[test]
fn damage_in_a_capture_file_is_skipped_and_named() {
    let site = Site::new();
    let huge =
        [[1_735_689_600, 0, 262_000, 262_000].map(u32::to_le_bytes).concat(), vec![0; 262_000]]
            .concat();
    let last = MIXED.records(30..31);
    let parts = [
        MIXED.file(0..10),
        vec![0xee; 999],
        MIXED.records(10..20),
        huge,
        MIXED.records(20..30),
        last[..30].into(),
    ];
    site.feed("record s --format pcap", &parts.concat()).exits(0).says("263,045 bytes in 3 places");
    assert!(ordinals(&site.ok("export s")).into_iter().eq(0..30));
    site.feed("record t --format pcap", &[b'x'; 5000]).exits(1).says("looks like text");
    site.feed("record t --format vdif", &MIXED.file(0..9)).exits(1).says("format pcap");
    site.feed("record t --format pcap", &file_header()).exits(0).says("0 elements");
}

#[test]
fn pcapng_of_any_resolution_and_byte_order_keeps_its_times() {
    let block = |kind: u32, words: &[u32]| {
        let len = 12 + 4 * words.len() as u32;
        [&[kind, len], words, &[len]]
            .concat()
            .iter()
            .flat_map(|word| word.to_be_bytes())
            .collect::<Vec<_>>()
    };
    let packet = |interface, ticks: u64| {
        block(6, &[interface, (ticks >> 32) as u32, ticks as u32, 3, 77, 0x0102_0300])
    };
    let file = [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1 << 16, !0, !0]),
        // 1,024 ticks a second from 100 seconds after 1970; picoseconds; and the default.
        block(1, &[147 << 16, 0, 9 << 16 | 1, 0x8a << 24, 14 << 16 | 8, 0, 100, 0]),
        block(1, &[1 << 16, 0, 9 << 16 | 1, 12 << 24, 0]),
        block(1, &[101 << 16, 0]),
        block(0xbad, &[7; 70_000]),
        packet(0, 1536),
        packet(1, 123_456_789_012_345),
        packet(2, 5),
        block(3, &[3, 0x0102_0300]),
    ];
    let site = Site::new();
    site.feed("record s --format pcap --index host", &file.concat()).exits(0);
    let expected = [(101_500_000_000, 77), (123_456_789_012, 77), (5000, 77), (5000, 3)];
    assert_eq!(
        read_pcapng(&site.ok("export s")),
        expected.map(|(nanos, length)| (nanos, length, vec![1, 2, 3]))
    );
}

#[test]
fn a_mistyped_query_is_pointed_at_and_nothing_is_written() {
    let site = Site::new();
    site.feed("record s --format pcap", &MIXED.file(0..100)).exits(0);
    for command in ["export s -o out", "count s", "hold h --stream s", "export s --explain"] {
        let ran =
            query(&site, command, "tcp and prot = 6").exits(2).says("prot = 6\n          ^^^^");
        assert!(ran.says("has host, src").stdout.is_empty() && !site.path("out").exists());
    }
    site.feed("record s --format pcap --index thread", &[]).exits(2).says("no key \"thread\"");
    assert_eq!(site.status()["holds"], serde_json::json!([]));
    assert_eq!(read_pcapng(&query(&site, "export s", "port 0").exits(0).stdout), []);
}

#[test]
fn a_hold_by_query_is_narrowed_as_data_comes_with_a_server_or_without() {
    for is_served in [false, true] {
        let site = Site::new();
        site.add_stream("s", "pcap", "tcp://127.0.0.1:0", "index = ['host']");
        let _server = is_served.then(|| site.serve());
        let wanted =
            format!("host {} and len = {}", MIXED.sent(22_000).dst, MIXED.sent(22_000).bytes);
        let is_wanted = |&at: &u64| {
            Some(MIXED.sent(at)).is_some_and(|p| {
                (p.dst, p.bytes) == (MIXED.sent(22_000).dst, MIXED.sent(22_000).bytes)
            })
        };
        for part in 0..8 {
            let file = MIXED.file(part * 15_000..(part + 1) * 15_000);
            if is_served {
                site.send_tcp("s", &file);
                site.await_received("s", (part + 1) * 15_000);
            } else {
                site.feed("record s", &file).exits(0);
            }
            if part == 0 {
                query(&site, "hold h --stream s", &wanted).exits(0).says(&wanted);
            }
            eventually("the hold is narrowed", || {
                site.status()["holds"][0]["bytes"].as_u64() < Some(600_000)
            });
        }
        let expected: Vec<_> = (0..120_000).filter(is_wanted).collect();
        assert_eq!(ordinals(&site.ok("export --hold h")), expected);
        assert_eq!(site.ok("count --hold h"), format!("{}\n", expected.len()).as_bytes());
        let plan =
            String::from_utf8(query(&site, "count s --explain", &wanted).exits(0).stdout).unwrap();
        assert!(
            plan.contains("src, dst\nscanned")
                && plan.contains("at most")
                && plan.contains("to read"),
            "{plan}"
        );
    }
}

#[test]
fn an_interface_is_captured_once_and_its_drops_are_counted() {
    if !in_own_network("ip link set lo up") {
        return;
    }
    let site = Site::new();
    site.add_stream("s", "pcap", "packet://lo", "index = ['port']");
    let server = site.serve();
    let [from, to] = [7000, 7001].map(|port| UdpSocket::bind(("127.0.0.1", port)).unwrap());
    let send = |bytes: &[u8]| from.send_to(bytes, to.local_addr().unwrap()).unwrap();
    (0..500u32).for_each(|ordinal| _ = send(&ordinal.to_le_bytes()));
    site.await_received("s", 500);
    let found = read_pcapng(
        &query(&site, "export s", "udp and dst port 7001 and host 127.0.0.1").exits(0).stdout,
    );
    assert!(
        found
            .iter()
            .map(|(_, _, bytes)| bytes[42..].to_vec())
            .eq((0..500u32).map(u32::to_le_bytes))
    );

    crate::support::site::signal(&server.child, rustix::process::Signal::STOP);
    (0..2000).for_each(|_| _ = send(&[0; 60_000]));
    crate::support::site::signal(&server.child, rustix::process::Signal::CONT);
    let total = |s: Value| s["received"].as_u64().unwrap() + s["dropped"].as_u64().unwrap();
    eventually("all are accounted for", || total(site.stream("s")) == 2500);
    server.stop();
    site.run("count s").exits(3).says("dropped");
    site.add_stream("t", "pcap", "packet://nothing0", "");
    site.run("serve").exits(1).says("no such interface");
}

#[test]
fn a_vlan_tag_that_the_kernel_takes_out_is_put_back() {
    const SEND: &str = "import socket; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); s.bind(('near', 0)); \
                        s.send(bytes.fromhex('ffffffffffff020000000001 88a8002a 81000007 1234') + bytes(50))";
    if !has_programs(&["python3"])
        || !in_own_network(
            "ip link add name near type veth peer name far && ip link set near up && ip link set far up",
        )
    {
        return;
    }
    let site = Site::new();
    site.add_stream("s", "pcap", "packet://far", "");
    let _server = site.serve();
    output(Command::new("python3").args(["-c", SEND]));
    let found = || read_pcapng(&query(&site, "export s", "vlan 42 and vlan 7").exits(0).stdout);
    eventually("it has come", || found().len() == 1);
    let (_, length, bytes) = found().remove(0);
    assert_eq!((length, &bytes[12..22]), (72, &b"\x88\xa8\0\x2a\x81\0\0\x07\x12\x34"[..]));
}

#[test]
fn an_exports_snap_length_covers_a_packet_of_more_than_256_kib() {
    let (site, bytes) = (Site::with("--size 16MiB --chunk 1MiB"), 300_000);
    // D-Bus is a link type whose packets may be so large.
    let header = [0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 1 << 20, 231, 1_700_000_000, 0, bytes, bytes];
    let file = [header.map(u32::to_le_bytes).concat(), vec![7; bytes as usize]].concat();
    site.feed("record p --format pcap", &file).exits(0);
    let export = site.ok("export p");
    assert_eq!(read_pcapng(&export)[0].2.len(), bytes as usize);
    // The interface follows a section header of 28 bytes.
    let snap = u32::from_le_bytes(export[40..44].try_into().unwrap());
    assert!(export[28] == 1 && (snap == 0 || snap >= bytes), "{snap}");
    if has_programs(&["tcpdump"]) {
        fs::write(site.path("out"), export).unwrap();
        let counted =
            output(Command::new("tcpdump").arg("--count").arg("-r").arg(site.path("out")));
        assert_eq!(counted.trim(), "1 packet");
    }
}
