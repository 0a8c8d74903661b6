//! Clients that are stopped, stuck or slow keep nothing that others need.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::{Child, Stdio},
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use forebay_engine::{Pool, PoolOptions};
use rustix::process::Signal;

use crate::{
    RECORD, logged_address,
    support::{
        frames::SMALL,
        site::{Ran, Site, eventually, signal},
    },
};

const FRAMES: u64 = 10_000;

/// A pool with 10 MB of frames, a hold on the first of them, and a handful of read buffers.
fn site() -> Site {
    let site = Site::empty();
    site.ok("init . --devices 4 --size 8MiB --chunk 256KiB --parity 1");
    site.configure("memory = \"6 MiB\"\n[dump]\ndirectory = \"dumps\"");
    site.configure("[http]\nlisten = \"127.0.0.1:0\"");
    site.feed(RECORD, &SMALL.frames(0..FRAMES)).exits(0);
    site.ok(&format!("hold h --stream s {}", SMALL.window(0..3000)));
    site
}

/// Replaces a device, dumps the hold and exports the stream, which all need read buffers.
fn everything_else_works(site: &Site) {
    let mut replace = site.spawn("device replace 1 new.img");
    eventually("the device is replaced", || replace.try_wait().unwrap().is_some());
    Ran::from(replace.wait_with_output().unwrap()).exits(0);
    site.ok("dump h");
    eventually("the dump is done", || site.path("dumps/h/manifest.json").exists());
    assert!(fs::read(site.path("dumps/h/s.vdif")).unwrap() == SMALL.frames(0..3000));
    assert!(site.ok("export s") == SMALL.frames(0..FRAMES));
}

/// A command that is killed if the test fails, since a stopped one would never end.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Starts an export to a socket, and returns once its first byte has been read from there.
fn begin_export(site: &Site) -> (Running, UnixStream, Vec<u8>) {
    let (mut near, far) = UnixStream::pair().unwrap();
    near.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let child = site.command("export s").stdout(OwnedFd::from(far)).stderr(Stdio::null()).spawn();
    let (export, mut bytes) = (Running(child.unwrap()), vec![0]);
    near.read_exact(&mut bytes).unwrap();
    (export, near, bytes)
}

#[test]
fn exports_that_are_stopped_or_unread_hold_up_nothing_and_end_exactly() {
    let site = site();
    let _server = site.serve();
    let exports: Vec<_> = (0..24).map(|_| begin_export(&site)).collect();
    exports.iter().step_by(2).for_each(|(export, ..)| signal(&export.0, Signal::STOP));
    everything_else_works(&site);
    for (mut export, mut output, mut bytes) in exports {
        signal(&export.0, Signal::CONT);
        output.read_to_end(&mut bytes).unwrap();
        assert!(export.0.wait().unwrap().success() && bytes == SMALL.frames(0..FRAMES));
    }
}

#[test]
fn exports_that_trickle_hold_up_nothing_and_end_exactly() {
    let site = site();
    let (_server, is_slow) = (site.serve(), AtomicBool::new(true));
    // The command's relay would turn a trickle into long stalls, so the pipe is the server's own.
    let trickle = || {
        let (mut output, input) = std::io::pipe().unwrap();
        rustix::io::ioctl_fionbio(&input, true).unwrap();
        let socket = ask_for_export(&site);
        forebay_client::wire::send_file(socket.get_ref(), &input).unwrap();
        let (is_slow, mut bytes) = (&is_slow, Vec::new());
        move || {
            thread::spawn(move || socket.lines().count());
            while is_slow.load(Relaxed) && bytes.len() < 2 << 20 {
                (&mut output).take(4096).read_to_end(&mut bytes).unwrap();
                thread::sleep(Duration::from_millis(200));
            }
            output.read_to_end(&mut bytes).unwrap();
            assert!(bytes == SMALL.frames(0..FRAMES));
        }
    };
    thread::scope(|scope| {
        (0..12).for_each(|_| drop(scope.spawn(trickle())));
        everything_else_works(&site);
        is_slow.store(false, Relaxed);
    });
}

/// Asks for an export, and returns when the server wants its output.
fn ask_for_export(site: &Site) -> BufReader<UnixStream> {
    let mut socket = UnixStream::connect(site.path("forebay.sock")).unwrap();
    writeln!(socket, r#"["0.1.0",{{"Export":{{"selection":{{"stream":"s"}},"follow":false}}}}]"#)
        .unwrap();
    let (mut socket, mut line) = (BufReader::new(socket), String::new());
    socket.read_line(&mut line).unwrap();
    assert_eq!(line, "\"NeedData\"\n");
    socket
}

#[test]
fn with_256_stuck_commands_a_hold_is_made_and_an_export_takes_the_place_of_the_first() {
    let site = site();
    let _server = site.serve();
    let stuck: Vec<_> = (0..256).map(|_| ask_for_export(&site)).collect();
    site.ok(&format!("hold other --stream s {}", SMALL.window(0..10)));
    eventually("an export is let in", || {
        thread::sleep(Duration::from_millis(200));
        let ran = site.run("export --hold other");
        assert!(ran.code == Some(0) || ran.stderr.contains("256 transfers"), "{}", ran.stderr);
        ran.stdout == SMALL.frames(0..10)
    });
    let mut endings = stuck.into_iter().map(|socket| {
        let _ = socket.get_ref().shutdown(std::net::Shutdown::Write);
        std::io::read_to_string(socket).unwrap()
    });
    assert!(endings.next().unwrap().contains("it was stuck"));
    assert!(endings.all(|ending| ending.contains("the command has gone")));
}

#[test]
fn with_16_stuck_downloads_another_takes_the_place_of_one_whose_body_then_has_no_end() {
    let site = site();
    let server = site.serve();
    let get = || {
        let mut socket = TcpStream::connect(logged_address(&server, "serving http://")).unwrap();
        let head =
            "GET /v1/streams/s/data HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
        let mut status = [0; 12];
        socket.write_all(head.as_bytes()).and_then(|()| socket.read_exact(&mut status)).unwrap();
        (&status == b"HTTP/1.1 200").then_some(socket)
    };
    let stuck: Vec<_> = (0..16).map(|_| get().unwrap()).collect();
    eventually("a download is let in", || {
        thread::sleep(Duration::from_millis(200));
        get().is_some()
    });
    let is_whole = |mut socket: &TcpStream| {
        let mut body = Vec::new();
        socket.read_to_end(&mut body).is_ok() && body.ends_with(b"\r\n0\r\n\r\n")
    };
    assert_eq!(stuck.iter().filter(|socket| is_whole(socket)).count(), 15);
}

/// The site's pool without its second device, so that the hold needs a rebuild.
fn degraded(site: &Site) -> Pool {
    let disks = [0, 2, 3].map(|number| site.path(&format!("disk{number}.img")));
    let mut options = PoolOptions::new(disks.into());
    options.memory_bytes = Some(6 << 20);
    Pool::open(&options).unwrap()
}

#[test]
fn a_scrub_whose_caller_is_stuck_does_not_delay_a_rebuild() {
    let site = site();
    let (pool, (sender, rebuilt)) = (degraded(&site), mpsc::channel());
    thread::scope(|scope| {
        let scrub = pool.scrub(|_, _| {
            scope.spawn(|| sender.send(pool.rebuild(|_, _| true)));
            let rebuilt = rebuilt.recv_timeout(Duration::from_secs(60)).unwrap().unwrap();
            assert!(rebuilt.written > 0 && rebuilt.lost.is_empty());
            false
        });
        assert!(scrub.unwrap_err().to_string().contains("interrupted"));
    });
}
