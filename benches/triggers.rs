//! How soon a hold is in force and durable beside a reserved stream, and a burst of triggers over HTTP.

mod support;

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    process::ExitCode,
    thread,
    time::{Duration, Instant},
};

use forebay_engine::{
    Format, NewPool, Pool, PoolOptions, Selection, StreamOptions, When, simulation::Simulation,
};
use rustix::fs::OFlags;
use support::{
    MB, Sender, disk_folder, median,
    shared::{
        frames::JUMBO,
        plant::{MIB, stream},
        site::{Site, eventually},
    },
    slow_disk::{self, SlowDisk},
    verdict,
};

const RATE: f64 = 600.0 * MB;
const SECONDS: u64 = 15;

fn main() -> ExitCode {
    support::run(&[("latency", latency), ("full", full), ("burst", burst)])
}

fn milliseconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    1e3 * started.elapsed().as_secs_f64()
}

/// The same after a pause, so that it comes at any point of the disk's work, and finds its threads asleep.
fn later(work: impl FnOnce()) -> f64 {
    thread::sleep(Duration::from_millis(fastrand::u64(5..25)));
    milliseconds(work)
}

/// Each call overwrites a page of the file and flushes it.
fn write_and_flush(path: &Path) -> impl Fn() + use<> {
    #[repr(align(4096))]
    struct Page([u8; 4096]);
    let direct = OFlags::DIRECT.bits() as i32;
    let file = File::options().write(true).custom_flags(direct).open(path).unwrap();
    let page = Box::new(Page([0; 4096]));
    move || file.write_all_at(&page.0, 0).and_then(|()| file.sync_data()).unwrap()
}

fn latency() -> bool {
    let site = Site::empty_in(&disk_folder());
    fs::write(site.path("page"), [0; 4096]).unwrap();
    let mut new = NewPool::new(vec![site.path("disk.img")]);
    (new.file_bytes, new.chunk_bytes) = (Some(4096 * MIB), Some(4 * MIB));
    let probe = write_and_flush(&site.path("page"));
    holds_beside(new, RATE, || later(&probe))
}

/// The emulated disk takes one request at a time, so its own write and flush is timed while it is idle.
fn full() -> bool {
    if !slow_disk::can_be_made() {
        return true;
    }
    let site = Site::empty();
    let disk = SlowDisk::new(site.path("disk"), "2G", 115);
    let probe = write_and_flush(&disk.path);
    let idle = median((0..200).map(move |_| later(&probe)));
    holds_beside(NewPool::new(vec![disk.path.clone()]), 100.0 * MB, || idle)
}

/// Milliseconds until one hold on `window` is in force, and until another is durable.
/// Panics unless both are granted and keep data.
fn time_holds(pool: &Pool, window: &Selection) -> [f64; 2] {
    let check_and_release = || {
        assert!(pool.holds("h").unwrap()[0].bytes > 0, "the hold keeps nothing");
        pool.release("h").unwrap();
    };
    // This hook takes the first step of `Pool::hold` on any pool, and answers without waiting for the disk.
    let hooks = Simulation::new(0);
    let in_force = later(|| hooks.put_in_force(pool, "h", window).expect("the hold is granted"));
    check_and_release();
    let durable = later(|| _ = pool.hold("h", window, None).expect("the hold is granted"));
    check_and_release();
    [in_force, durable]
}

fn holds_beside(new: NewPool, rate: f64, disk: impl Fn() -> f64) -> bool {
    Pool::create(&new).unwrap();
    let (mut options, mut fast) =
        (PoolOptions::new(new.devices), StreamOptions::new("fast", Format::Vdif));
    (fast.rate, fast.frame_rate) = (Some(rate as u64), Some(JUMBO.rate as u32));
    options.streams = vec![fast.clone()];
    let (pool, sender) = (Pool::open(&options).unwrap(), Sender::new());
    let endpoint = pool.listen(&fast, &"udp://127.0.0.1:0".parse().unwrap()).unwrap();
    let mut past = Selection::stream("fast");
    // The sender's frames have 16,000 to their second, whatever its rate.
    let second = (1e9 * rate / (JUMBO.rate as f64 * JUMBO.bytes as f64)) as i64;
    (past.from, past.to) =
        (Some(When::FromNow(-second * 21 / 10)), Some(When::FromNow(-2 * second)));

    let trigger = |_| {
        let [in_force, durable] = time_holds(&pool, &past);
        [in_force, durable, disk()]
    };
    let (runs, sent) = thread::scope(|scope| {
        let sending =
            scope.spawn(|| sender.send(endpoint.address().unwrap().port(), rate, SECONDS));
        thread::sleep(Duration::from_secs(3));
        let runs: Vec<_> = (0..).take_while(|_| !sending.is_finished()).map(trigger).collect();
        (runs, sending.join().unwrap())
    });
    eventually("all are accounted for", || {
        Some(stream(&pool, "fast")).is_some_and(|s| s.received + s.dropped == sent)
    });
    let [in_force, durable, disk] = [0, 1, 2].map(|at| median(runs.iter().map(|run| run[at])));
    let slowest = |at: usize| runs.iter().map(|run| run[at]).fold(0.0, f64::max);
    let (share, lost) = (pool.status().unwrap().reserved_share, stream(&pool, "fast").dropped);
    let load = format!("{:.0} MB/s, {:.0}% of the disk's time", rate / MB, 100.0 * share);
    let holds = 2 * runs.len();
    verdict(lost == 0, &format!("{lost} of {sent} frames lost to {holds} granted holds at {load}"))
        & verdict(
            in_force <= 1.0,
            &format!("in force after {in_force:.2} ms (slowest {:.1}), target 1", slowest(0)),
        )
        & verdict(
            durable <= 3.0 * disk,
            &format!(
                "durable after {durable:.2} ms (slowest {:.1}), the disk's write and flush {disk:.2}: \
                 ratio {:.1}, target 3",
                slowest(1),
                durable / disk
            ),
        )
}

fn burst() -> bool {
    const CLIENTS: usize = 50;
    let (site, sender) = (Site::empty_in(&disk_folder()), Sender::new());
    site.ok("init . --size 4GiB --chunk 4MiB");
    let reserved = format!("frame_rate = 16000\nrate = \"{} MB/s\"", RATE / MB);
    site.add_stream("s", "vdif", "udp://127.0.0.1:0", &reserved);
    site.configure("[http]\nlisten = \"127.0.0.1:0\"");
    let (server, port) = (site.serve(), site.address("s").port());
    let log = server.log();
    let address = log.split("serving http://").nth(1).unwrap().split('/').next().unwrap();
    let post = |number: usize| {
        let body =
            format!(r#"{{"name":"t{number}","stream":"s","from":"now-50ms","to":"now+50ms"}}"#);
        let head = format!("POST /v1/holds HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len());
        let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        socket.write_all((head + &body).as_bytes()).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        assert!(answer.contains(" 201 "), "{answer}");
    };
    let (took, sent) = thread::scope(|scope| {
        let sending = scope.spawn(|| sender.send(port, RATE, SECONDS));
        thread::sleep(Duration::from_secs(3));
        let took = milliseconds(|| {
            thread::scope(|scope| {
                for client in 0..CLIENTS {
                    scope.spawn(move || (client..1000).step_by(CLIENTS).for_each(post));
                }
            })
        });
        (took, sending.join().unwrap())
    });
    let count = |key: &str| site.stream("s")[key].as_u64().unwrap();
    eventually("all are accounted for", || count("received") + count("dropped") == sent);
    let (holds, lost) = (site.status()["holds"].as_array().unwrap().len(), count("dropped"));
    let what = format!(
        "{holds} triggers in {took:.0} ms; {lost} of {sent} frames lost at {:.0} MB/s, target none",
        RATE / MB
    );
    verdict(lost == 0 && holds == 1000, &what)
}
