//! Reloads beside live traffic: no frame is lost, whether the reload is accepted or refused.

use std::{
    fs,
    io::Write,
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::mpsc,
    thread,
    time::Duration,
};

use crate::support::{
    frames::SMALL,
    in_own_network,
    site::{Site, eventually},
};

/// A site whose streams are replaced as a whole.
struct Editor {
    site: Site,
    pool: String,
}

impl Editor {
    fn new(site: Site) -> Self {
        Self { pool: fs::read_to_string(site.path("forebay.toml")).unwrap(), site }
    }

    fn write(&self, streams: &str) {
        fs::write(self.site.path("forebay.toml"), format!("{}{streams}", self.pool)).unwrap();
    }
}

fn stream(name: &str, format: &str, listen: &str, more: &str) -> String {
    format!("[[stream]]\nname = '{name}'\nformat = '{format}'\nlisten = '{listen}'\n{more}\n")
}

/// Whether the kernel has no datagram waiting for the sockets on this port.
fn is_drained(address: SocketAddr) -> bool {
    let (table, port) = (fs::read_to_string("/proc/net/udp").unwrap(), address.port());
    let mut rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    rows.all(|row| !row[1].ends_with(&format!(":{port:04X}")) || row[4].ends_with(":00000000"))
}

#[test]
fn a_thousand_reloads_beside_numbered_frames_lose_none() {
    const FRAMES_PER_RELOAD: u64 = 32;
    let editor = Editor::new(Site::with("--size 256MiB --chunk 256KiB"));
    let (site, taken) = (&editor.site, UdpSocket::bind("127.0.0.1:0").unwrap());
    editor.write(&stream("a", "vdif", "udp://127.0.0.1:0", ""));
    let server = site.serve();
    let (socket, address) = (site.udp("a"), site.address("a"));
    // Every accepted reload changes the rate. Two in four change the packer too, and one the stream.
    let config = |round: u64| {
        let (name, leap) = (["a", "b"][(round / 4 % 2) as usize], round % 4 < 2);
        let more =
            format!("frame_rate = 1000\nleap_seconds = {leap}\nrate = '{} kB/s'", 100 + round);
        stream(name, "vdif", &format!("udp://{address}"), &more)
    };
    let elsewhere = |listen: &str, more: &str| stream("c", "vdif", listen, more);
    let flaws = [
        (elsewhere(&format!("udp://{}", taken.local_addr().unwrap()), ""), "cannot listen"),
        (elsewhere("udp://127.0.0.1:0", "rate = '9 TB/s'"), "unreserved"),
        (elsewhere("udp://127.0.0.1:0", "key_file = 'absent'"), "the key of c"),
        (stream("old", "vdif", "udp://127.0.0.1:0", ""), "old is raw"),
        ("rtae = 1".into(), "rtae"),
    ];
    site.feed("append old", b"raw").exits(0);

    // The sender is paced by what the server has taken, so a busy machine overflows no socket.
    let (begin_reload, reloads) = mpsc::sync_channel(0);
    let sender = thread::spawn(move || {
        let mut sent = 0;
        for () in reloads {
            for _ in 0..FRAMES_PER_RELOAD {
                socket.send(&SMALL.frame(sent)).unwrap();
                sent += 1;
                thread::sleep(Duration::from_micros(300));
            }
            eventually("the socket is empty", || is_drained(address));
        }
        sent
    });
    for (round, (flaw, why)) in (0..500).zip(flaws.iter().cycle()) {
        editor.write(&(config(round + 4) + flaw));
        begin_reload.send(()).unwrap();
        assert_ne!(site.run("reload").says(why).code, Some(0));
        editor.write(&config(round));
        begin_reload.send(()).unwrap();
        site.run("reload").exits(0).says("listening for vdif");
    }
    drop(begin_reload);
    let sent = sender.join().unwrap();
    server.stop();

    let [a, b] = ["a", "b"].map(|name| SMALL.ordinals(&site.ok(&format!("export {name}"))));
    assert!(a.is_sorted() && b.is_sorted() && a.len().min(b.len()) > 1000);
    let mut all = [a, b].concat();
    all.sort_unstable();
    assert!(all.iter().copied().eq(0..sent), "{} of {sent} frames are stored", all.len());
    assert!(site.stream("c").is_null());
}

#[test]
fn a_capture_file_on_tcp_goes_on_through_a_rename_in_the_middle_of_a_packet() {
    let editor = Editor::new(Site::new());
    let site = &editor.site;
    fs::write(site.path("key"), "ab".repeat(32)).unwrap();
    editor.write(&stream("a", "pcap", "tcp://127.0.0.1:0", ""));
    let server = site.serve();
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let packet = |number: u32| [words(&[1_700_000_000, number, 60, 60]), vec![number as u8; 60]];
    let mut file = words(&[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 65_535, 1]);
    file.extend((1..=20).flat_map(packet).flatten());
    let (first, rest) = file.split_at(24 + 10 * 76 + 40);

    let mut connection = TcpStream::connect(site.address("a")).unwrap();
    connection.write_all(first).unwrap();
    site.await_received("a", 10);
    editor.write(&stream("b", "pcap", "tcp://127.0.0.1:0", "key_file = 'key'"));
    site.run("reload").exits(0).says("a: dismissed").says("b: listening");
    connection.write_all(rest).unwrap();
    site.await_received("b", 10);
    server.stop();
    assert!(["a", "b"].iter().all(|name| site.stream(name)["skipped_bytes"] == 0));
    assert!(site.ok("export b").windows(60).any(|bytes| bytes == [11; 60]));
}

#[test]
fn a_stream_moves_between_addresses_that_overlap_and_its_port_stays_its_own() {
    if !in_own_network("ip link set lo up") {
        return;
    }
    let editor = Editor::new(Site::new());
    let site = &editor.site;
    let on = |host: &str| {
        let listening = |scheme| stream(scheme, "vdif", &format!("{scheme}://{host}:2630"), "");
        editor.write(&["udp", "tcp"].map(listening).concat());
    };
    let mut sent = 0;
    let mut receives = || {
        let frame = SMALL.frame(sent);
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&frame, "127.0.0.1:2630").unwrap();
        TcpStream::connect("127.0.0.1:2630").unwrap().write_all(&frame).unwrap();
        sent += 1;
        ["udp", "tcp"].iter().for_each(|name| site.await_received(name, sent));
    };
    on("0.0.0.0");
    let _server = site.serve();
    for host in ["127.0.0.1", "0.0.0.0", "127.0.0.1"] {
        on(host);
        site.ok("reload");
        receives();
    }
    let _other = TcpListener::bind("127.0.0.2:2630").unwrap();
    on("0.0.0.0");
    site.run("reload").exits(1).says("cannot listen on tcp://0.0.0.0:2630");
    receives();

    let intruder =
        rustix::net::socket(rustix::net::AddressFamily::INET, rustix::net::SocketType::DGRAM, None)
            .unwrap();
    rustix::net::sockopt::set_socket_reuseaddr(&intruder, true).unwrap();
    assert!(rustix::net::bind(&intruder, &site.address("udp")).is_err());
}
