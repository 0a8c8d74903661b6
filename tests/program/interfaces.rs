//! Addresses that are not there yet, and interfaces that are removed and return.

use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
};

use rustix::process::Signal;

use crate::support::{
    frames::SMALL,
    in_own_network,
    site::{Site, eventually, signal},
    wire::{NEAR, Wire, ip},
};

fn metrics(address: &str) -> Option<String> {
    let (mut connection, mut answer) = (TcpStream::connect(address).ok()?, String::new());
    let request = format!("GET /metrics HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n");
    connection.write_all(request.as_bytes()).ok()?;
    connection.read_to_string(&mut answer).ok().map(|_| answer)
}

fn gauge(stream: &str, value: u8) -> String {
    format!("forebay_stream_listening{{stream=\"{stream}\"}} {value}\n")
}

#[track_caller]
fn await_error(site: &Site, stream: &str, words: Option<&str>) {
    eventually(&format!("{stream}'s error is {words:?}"), || {
        match (site.stream(stream)["listen_error"].as_str(), words) {
            (Some(error), Some(words)) => error.contains(words),
            (error, words) => error == words,
        }
    });
}

#[test]
fn with_retry_listen_the_server_starts_without_an_address_and_takes_it_later() {
    if !in_own_network("ip link set lo up") {
        return;
    }
    let (site, late, http) = (Site::new(), "127.0.0.1:2630", "127.0.0.1:7340");
    let (blocker, http_blocker) =
        (UdpSocket::bind(late).unwrap(), TcpListener::bind(http).unwrap());
    site.configure("[http]");
    site.add_stream("prompt", "vdif", "udp://127.0.0.1:0", "");
    site.add_stream("late", "vdif", &format!("udp://{late}"), "");
    site.run("serve").exits(1).says("cannot listen on udp://127.0.0.1:2630");
    assert_eq!(site.status()["streams"].as_array().unwrap().len(), 0);

    let server = site.serve_with("--retry-listen");
    site.send_udp("prompt", [SMALL.frame(0)]);
    site.await_received("prompt", 1);
    assert!(site.stream("late")["listen"].is_null());
    assert!(String::from_utf8(site.ok("status")).unwrap().contains("late: cannot listen on"));
    site.feed("record late", &SMALL.frame(0)).exits(1).says("one source at a time");
    site.configure("frame_rate = 1000");
    site.run("reload").exits(0).says("late: cannot listen on");
    drop(http_blocker);
    eventually("HTTP has started", || metrics(http).is_some());
    let shown = metrics(http).unwrap();
    assert!(shown.contains(&gauge("late", 0)) && shown.contains(&gauge("prompt", 1)), "{shown}");

    drop(blocker);
    await_error(&site, "late", None);
    site.send_udp("late", [SMALL.frame(7)]);
    site.await_received("late", 1);
    assert!(metrics(http).unwrap().contains(&gauge("late", 1)));
    server.stop();
    assert!(site.ok("export late") == SMALL.frame(7));
}

#[test]
fn every_kind_of_listener_is_shown_down_without_its_interface_and_resumes_with_it() {
    if !in_own_network("ip link set lo up") {
        return;
    }
    let connect = || {
        let wire = Wire::new(1500, 1);
        ip("route add 239.0.0.0/8 dev near");
        wire.far(|| ip("route add 239.0.0.0/8 dev far"));
        wire
    };
    let datagram_streams = [
        ("address", format!("udp://{NEAR}:2630"), format!("{NEAR}:2630")),
        ("xdp", "xdp://0.0.0.0:2631?interface=near".into(), format!("{NEAR}:2631")),
        ("named", "udp://239.1.2.3:2632?interface=near".into(), "239.1.2.3:2632".into()),
        ("routed", "udp://239.1.2.4:2633".into(), "239.1.2.4:2633".into()),
    ];
    let (site, mut wire) = (Site::new(), connect());
    site.add_stream("other", "raw", "udp://127.0.0.1:0", "");
    site.add_stream("packets", "pcap", "packet://near", "");
    datagram_streams.iter().for_each(|(name, listen, _)| site.add_stream(name, "raw", listen, ""));
    let server = site.serve();
    let names = || datagram_streams.iter().map(|(name, ..)| *name).chain(["packets"]);
    let mut rounds = 0;
    let mut all_receive = |wire: &Wire| {
        rounds += 1;
        names().for_each(|name| await_error(&site, name, None));
        for (name, _, to) in &datagram_streams {
            wire.udp(to.parse().unwrap()).send(b"datagram").unwrap();
            site.await_received(name, rounds);
        }
        let count = || site.ok("count packets --where port=2630");
        eventually("the packet is stored", || count().starts_with(rounds.to_string().as_bytes()));
    };
    all_receive(&wire);

    ip("link set near down");
    names().for_each(|name| await_error(&site, name, Some("interface near is down")));
    drop(wire);
    await_error(&site, "address", Some("no interface has the address"));
    names().skip(1).for_each(|name| await_error(&site, name, Some("cannot listen on")));
    site.send_udp("other", [vec![1]]);
    site.await_received("other", 1);
    site.run("reload").exits(0).says("packets: cannot listen on packet://near");
    wire = connect();
    all_receive(&wire);

    // The server never sees this interface absent, and finds only that it is another.
    signal(&server.child, Signal::STOP);
    drop(wire);
    wire = connect();
    signal(&server.child, Signal::CONT);
    site.ok("reload");
    all_receive(&wire);
    server.stop();
}

#[test]
fn a_packet_ring_is_kept_through_a_change_of_its_stream_and_its_mode() {
    if !in_own_network("ip link set lo up") {
        return;
    }
    let site = Site::new();
    site.add_stream("a", "pcap", "packet://lo", "");
    let (server, config) = (site.serve(), fs::read_to_string(site.path("forebay.toml")).unwrap());
    assert!(ip("-details link show lo").contains("promiscuity 1"));
    let [from, to] = [7000, 7001].map(|port| UdpSocket::bind(("127.0.0.1", port)).unwrap());
    let renamed = config.replace("\"a\"", "\"b\"").replace("//lo", "//lo?promiscuous=false");
    fs::write(site.path("forebay.toml"), renamed).unwrap();
    let (mut reload, mut sent) = (site.spawn("reload"), 0);
    while sent < 20_000 && (sent < 100 || reload.try_wait().unwrap().is_none()) {
        from.send_to(b"packet", to.local_addr().unwrap()).unwrap();
        sent += 1;
        std::thread::sleep(std::time::Duration::from_micros(100));
    }
    assert!(reload.wait().unwrap().success());
    assert!(ip("-details link show lo").contains("promiscuity 0"));
    let received = || ["a", "b"].map(|name| site.stream(name)["received"].as_u64().unwrap());
    eventually("all have come", || received().iter().sum::<u64>() >= sent);
    server.stop();
    assert_eq!(received().iter().sum::<u64>(), sent);
}

#[test]
fn a_stream_changes_how_it_listens_on_its_port_and_takes_each_datagram_once() {
    if !in_own_network("ip link set lo up") {
        return;
    }
    let (site, wire) = (Site::new(), Wire::new(1500, 1));
    ip("route add 239.0.0.0/8 dev near");
    wire.far(|| ip("route add 239.0.0.0/8 dev far"));
    let (server, pool) = (site.serve(), fs::read_to_string(site.path("forebay.toml")).unwrap());
    let listen_on = |endpoint: &str| {
        fs::write(site.path("forebay.toml"), &pool).unwrap();
        site.add_stream("s", "raw", endpoint, "");
        site.run("reload").exits(0).says(endpoint);
    };
    let mut sent = 0u8;
    for (endpoint, host) in [
        (format!("udp://{NEAR}:2630"), NEAR),
        (format!("xdp://{NEAR}:2630?interface=near"), NEAR),
        (format!("udp://{NEAR}:2630"), NEAR),
        ("udp://239.1.2.3:2630".into(), "239.1.2.3"),
        ("udp://239.1.2.3:2630?interface=near".into(), "239.1.2.3"),
        ("udp://239.1.2.3:2630?interface=lo".into(), ""),
        ("udp://239.1.2.3:2630?interface=near".into(), "239.1.2.3"),
    ] {
        listen_on(&endpoint);
        if let Ok(to) = format!("{host}:2630").parse() {
            wire.udp(to).send(&[sent]).unwrap();
            sent += 1;
            site.await_received("s", sent.into());
        }
    }
    server.stop();
    assert_eq!(site.ok("export s"), Vec::from_iter(0..sent));
}
