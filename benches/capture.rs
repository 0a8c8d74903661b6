//! Capture beside its limits: fio on the same file, memcpy on the same core, and the sender's own rate.

mod support;

use std::{
    hint::black_box,
    io::Write,
    net::{TcpStream, UdpSocket},
    path::Path,
    process::ExitCode,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use forebay_engine::{
    Format, NewPool, Pool, PoolOptions, StreamOptions,
    simulation::{Model, Simulation},
};
use forebay_sys::Arena;
use support::{
    MB, compare, cores, fio, is_sampling, median, on_core, record, report, sample,
    shared::{frames::JUMBO, site::Site},
    verdict,
};

const MIB: u64 = 1 << 20;
const DISK_BYTES: u64 = 4096 * MIB;

fn main() -> ExitCode {
    support::run(&[
        ("disk", disk),
        ("striped", striped),
        ("pipeline", pipeline),
        ("reactors", reactors),
        ("udp", udp),
        ("memory", memory),
    ])
}

/// Recording into one file, beside fio on the same file.
fn disk() -> bool {
    let site = Site::empty_in(&support::disk_folder());
    let mut new = NewPool::new(vec![site.path("disk.img")]);
    (new.file_bytes, new.chunk_bytes, new.force) = (Some(DISK_BYTES), Some(4 * MIB), true);
    let frames = JUMBO.frames(0..512);
    let ours = || {
        Pool::create(&new).unwrap();
        record(&Pool::open(&PoolOptions::new(new.devices.clone())).unwrap(), &frames, DISK_BYTES)
    };
    // The first pass over a new file also pays for allocating it.
    ours();
    if is_sampling() {
        sample("recording", ours(), "B/s");
        return true;
    } else if !support::has("fio") {
        return true;
    }
    let write = |shape| fio::rate(&new.devices, "--rw=write", shape);
    // Recording leaves some of the pool's reserved areas unwritten.
    write(fio::Shape::PLAIN);
    let best = fio::best_shape(&new.devices, "--rw=write");
    compare(["Forebay", "fio"], 11, 0.95, ours, || write(best))
}

/// With an index and 4+1 parity, on five files of one disk. fio has five files like them.
fn striped() -> bool {
    let site = Site::empty_in(&support::disk_folder());
    site.ok(&format!(
        "init . --devices 5 --size {}MiB --chunk 4MiB --parity 1",
        DISK_BYTES / MIB / 5
    ));
    let options = PoolOptions::new((0..5).map(|at| site.path(&format!("disk{at}.img"))).collect());
    let (mut stream, mut frames) = (StreamOptions::new("s", Format::Vdif), JUMBO.frames(0..32));
    (stream.frame_rate, stream.index) = (Some(JUMBO.rate as u32), vec!["thread".into()]);
    let mut ordinals = 0..;
    let mut write = || {
        let (pool, started) = (Pool::open(&options).unwrap(), Instant::now());
        let mut writer = pool.writer(&stream).unwrap();
        for _ in 0..DISK_BYTES * 4 / 5 / frames.len() as u64 {
            frames
                .chunks_mut(JUMBO.bytes)
                .zip(&mut ordinals)
                .for_each(|(frame, ordinal)| JUMBO.stamp(frame, ordinal));
            writer.append(&frames).unwrap();
        }
        assert_eq!(writer.finish().unwrap().skipped_bytes, 0);
        let seconds = started.elapsed().as_secs_f64();
        pool.status().unwrap().devices.iter().map(|device| device.written_bytes as f64).sum::<f64>()
            / seconds
    };
    let export = || {
        let (bytes, started) = (site.stream("s")["bytes"].as_f64().unwrap(), Instant::now());
        site.ok("export s -o /dev/null");
        bytes / started.elapsed().as_secs_f64()
    };
    // The first pass over new files also pays for allocating them.
    write();
    if is_sampling() {
        sample("recording", write(), "B/s");
        let _server = site.serve();
        sample("export", export(), "B/s");
        return true;
    } else if !support::has("fio") {
        return true;
    }

    let files: Vec<_> = (0..5).map(|at| site.path(&format!("peer{at}"))).collect();
    let [writing, reading] = ["write", "read"]
        .map(|way| format!("--rw={way} --filesize={}m", DISK_BYTES / MIB / 5 / 16 * 16));
    fio::rate(&files, &writing, fio::Shape::PLAIN);
    let best = fio::best_shape(&files, &writing);
    let writes =
        compare(["Forebay writes", "fio"], 11, 0.98, write, || fio::rate(&files, &writing, best));
    let best = fio::best_shape(&files, &reading);
    let _server = site.serve();
    compare(["Forebay exports", "fio"], 11, 0.95, export, || fio::rate(&files, &reading, best))
        && writes
}

/// Two streams, on a reactor each or both on one. The store is on the first.
fn reactors() -> bool {
    let frames: Arc<[u8]> = JUMBO.frames(0..32).into();
    let rate = |cores: &[usize]| {
        let simulation = Simulation::in_real_time(0);
        let disks = [simulation.add_disk(4096 * MIB, Model::instant())];
        let (mut new, mut options) = (NewPool::new(Vec::new()), PoolOptions::new(Vec::new()));
        (new.chunk_bytes, options.cores) = (Some(4 * MIB), cores.into());
        simulation.create(&disks, &new).unwrap();
        let pool = simulation.open(&disks, &options).unwrap();
        disks[0].set_discarding(true);
        for name in ["a", "b"] {
            let mut stream = StreamOptions::new(name, Format::Vdif);
            stream.frame_rate = Some(JUMBO.rate as u32);
            simulation.flood(&pool, &stream, frames.clone()).unwrap();
        }
        let received = |pause_ms| {
            thread::sleep(Duration::from_millis(pause_ms));
            (
                pool.status()
                    .unwrap()
                    .streams
                    .iter()
                    .map(|stream| stream.received_bytes)
                    .sum::<u64>(),
                Instant::now(),
            )
        };
        let ((before, began), (after, ended)) = (received(300), received(1000));
        (after - before) as f64 / (ended - began).as_secs_f64()
    };
    if is_sampling() {
        sample("two reactors", rate(&cores()), "B/s");
        sample("one reactor", rate(&cores()[1..]), "B/s");
        return true;
    }
    compare(["two reactors", "one"], 11, 1.8, || rate(&cores()), || rate(&cores()[1..]))
}

/// The CPU's part of recording, into a simulated device that discards what it is given.
fn pipeline() -> bool {
    const BYTES: u64 = 8192 * MIB;
    let on_one_core = || {
        // The reactor inherits this thread's one core.
        assert!(core_affinity::set_for_current(core_affinity::CoreId { id: cores()[1] }));
        let simulation = Simulation::in_real_time(0);
        let disks = [simulation.add_disk(4096 * MIB, Model::instant())];
        let mut new = NewPool::new(Vec::new());
        new.chunk_bytes = Some(4 * MIB);
        simulation.create(&disks, &new).unwrap();
        let pool = simulation.open(&disks, &PoolOptions::new(Vec::new())).unwrap();
        disks[0].set_discarding(true);
        // Both read a gigabyte, which no cache holds.
        let frames = JUMBO.frames(0..134_000);
        let ours = || record(&pool, &frames, BYTES);
        if is_sampling() {
            sample("recording", median([(); 3].map(|()| record(&pool, &frames, BYTES / 2))), "B/s");
            return true;
        }
        // Forebay copies into chunks on hugepages, which it reuses. memcpy gets the faster of one such chunk,
        // and hugepages for the whole gigabyte, which let it bypass the cache.
        let sizes = [4 * MIB as usize, frames.len().next_multiple_of(MIB as usize)];
        let (_, mut buffers) = Arena::new(&sizes, None).unwrap();
        let memcpy = || buffers.iter_mut().map(|to| copy_rate(&frames, to)).fold(0.0, f64::max);
        compare(["Forebay", "memcpy"], 7, 0.5, ours, memcpy)
    };
    thread::scope(|scope| scope.spawn(on_one_core).join().unwrap())
}

/// Bytes a second that memcpy moves, when it copies all of `from` through `to` in pieces that fill it.
fn copy_rate(from: &[u8], to: &mut [u8]) -> f64 {
    const PASSES: usize = 4;
    let started = Instant::now();
    for _ in 0..PASSES {
        for piece in black_box(from).chunks(to.len()) {
            black_box(&mut to[..piece.len()]).copy_from_slice(piece);
        }
    }
    (PASSES * from.len()) as f64 / started.elapsed().as_secs_f64()
}

/// What is dropped at half the rate that the sender reaches into a socket that nobody reads.
fn udp() -> bool {
    const SECONDS: u64 = 5;
    let mut site = Site::empty_in(Path::new("/dev/shm"));
    let (sender, server_core) = (support::Sender::new(), cores()[1]);
    site.ok("init . --size 2GiB --chunk 4MiB");
    site.add_stream("s", "vdif", "udp://127.0.0.1:0", "frame_rate = 16000");
    site.launcher = on_core(server_core);
    let _server = site.serve();
    let (unread, port) = (UdpSocket::bind("127.0.0.1:0").unwrap(), site.address("s").port());
    let tally = || {
        Some(site.stream("s"))
            .map(|s| ["received", "dropped"].map(|key| s[key].as_u64().unwrap()))
            .unwrap()
    };
    let run = |_| {
        let most = (sender.send(unread.local_addr().unwrap().port(), 1e12, 2) * JUMBO.bytes as u64)
            as f64
            / 2.0;
        let (before, sent) = (tally(), sender.send(port, most / 2.0, SECONDS));
        support::shared::site::eventually("all are accounted for", || {
            tally().iter().sum::<u64>() == before.iter().sum::<u64>() + sent
        });
        (most, (sent * JUMBO.bytes as u64 / SECONDS) as f64, tally()[1] - before[1])
    };
    let runs: Vec<_> = (0..7).map(run).collect();
    let (most, rate) =
        (median(runs.iter().map(|run| run.0)) / MB, median(runs.iter().map(|run| run.1)) / MB);
    let lost: Vec<_> = runs.iter().map(|run| run.2).collect();
    report(&format!(
        "{rate:.0} MB/s for {SECONDS} s, of {most:.0} MB/s into an unread socket: frames lost {lost:?}"
    ));
    true
}

fn memory() -> bool {
    let site = Site::empty_in(&support::disk_folder());
    site.ok("init . --size 4GiB --chunk 64KiB");
    site.configure("memory = \"128 MiB\"");
    site.add_stream("s", "vdif", "tcp://127.0.0.1:0", "frame_rate = 16000");
    let server = site.serve();
    let (mut socket, mut frames, mut ordinal) =
        (TcpStream::connect(site.address("s")).unwrap(), JUMBO.frames(0..128), 0);
    let wrap = |_| {
        for _ in 0..4096 {
            frames
                .chunks_mut(JUMBO.bytes)
                .zip(ordinal..)
                .for_each(|(frame, ordinal)| JUMBO.stamp(frame, ordinal));
            socket.write_all(&frames).unwrap();
            ordinal += 128;
        }
        site.ok("export s --from now-1s -o /dev/null");
        support::resident_bytes(server.child.id(), "VmRSS:")
    };
    let sizes: Vec<_> = (0..5).map(wrap).collect();
    let chunks = site.status()["capacity_bytes"].as_u64().unwrap() / (64 << 10);
    let (limit, mib) =
        ((128 + 64) * MIB + 128 * chunks, |bytes: u64| format!("{:.1}", bytes as f64 / MIB as f64));
    let what = format!(
        "MiB after each wrap, with 128 MiB of buffers and {chunks} chunks: {}; target {} and flat",
        sizes.iter().map(|&size| mib(size)).collect::<Vec<_>>().join(", "),
        mib(limit)
    );
    verdict(sizes.iter().all(|&size| size <= limit && size <= sizes[0] + MIB), &what)
}
