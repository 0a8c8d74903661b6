//! Okeanos's experiments on a real disk, beside one file a stream with fdatasync, and SQLite.

mod support;

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Read, Write},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::Path,
    process::{Command, ExitCode, Stdio},
    sync::{Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use forebay_engine::{Format, NewPool, Pending, Pool, PoolOptions, StreamOptions};
use rustix::fs::{OFlags, major, minor};
use support::{
    HUGEPAGES, MB, Sender, disk_folder, median, report, resident_bytes,
    shared::{
        compile,
        frames::JUMBO,
        plant::{MIB, stream},
        site::{Site, eventually},
    },
    verdict,
};

const SECONDS: u64 = 4;
/// The pause before anything is timed, while the disk is still busy with what was written to set it up.
const SETTLE: Duration = Duration::from_secs(2);

fn main() -> ExitCode {
    support::run(&[
        ("memory", memory),
        ("latency", latency),
        ("streams", streams),
        ("postmark", postmark),
        ("beside", beside),
        ("recovery", recovery),
    ])
}

/// One append a second to each stream.
#[derive(Clone, Copy)]
struct Load {
    streams: u64,
    bytes: usize,
}

const SMALL: Load = Load { streams: 10_000, bytes: 125 };

struct Outcome {
    /// In milliseconds, sorted.
    latencies: Vec<f64>,
    appends: u64,
    /// To the disk, by anyone.
    written_bytes: u64,
}

impl Outcome {
    fn of(work: impl FnOnce() -> (u64, Vec<f64>)) -> Self {
        let before = disk_written_bytes();
        let (appends, seconds) = work();
        let mut latencies: Vec<_> = seconds.into_iter().map(|seconds| 1e3 * seconds).collect();
        latencies.sort_by(f64::total_cmp);
        Self { latencies, appends, written_bytes: disk_written_bytes() - before }
    }

    fn percentile(&self, percent: usize) -> f64 {
        self.latencies[self.latencies.len() * percent / 100]
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (median, p99, each) =
            (self.percentile(50), self.percentile(99), self.written_bytes / self.appends);
        write!(f, "median {median:.2} ms, p99 {p99:.1} ms, {each} B written an append")?;
        match self.appends < self.latencies.len() as u64 {
            true => {
                write!(f, ", and only {}% done", 100 * self.appends as usize / self.latencies.len())
            }
            false => Ok(()),
        }
    }
}

fn disk_written_bytes() -> u64 {
    let folder = File::open(disk_folder()).unwrap();
    rustix::fs::syncfs(&folder).unwrap();
    let device = folder.metadata().unwrap().dev();
    let stat =
        fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", major(device), minor(device)));
    512 * stat
        .expect("it needs a real disk")
        .split_whitespace()
        .nth(6)
        .unwrap()
        .parse::<u64>()
        .unwrap()
}

fn create(site: &Site) -> PoolOptions {
    create_with(site, None)
}

fn create_with(site: &Site, journal_bytes: Option<u64>) -> PoolOptions {
    let mut new = NewPool::new(vec![site.path("disk.img")]);
    (new.file_bytes, new.chunk_bytes, new.journal_bytes) =
        (Some(4096 * MIB), Some(4 * MIB), journal_bytes);
    Pool::create(&new).unwrap();
    PoolOptions::new(new.devices)
}

fn names(streams: u64) -> Vec<String> {
    (0..streams).map(|number| format!("sensor-{number}")).collect()
}

/// Appends to each of the streams as fast as the pool takes it.
fn flood(pool: &Pool, names: &[String], bytes: usize, rounds: usize) {
    let element = vec![7; bytes];
    let all = (0..rounds).flat_map(|_| names).map(|name| pool.submit(name, &element).unwrap());
    all.last().unwrap().wait().unwrap();
}

/// The same load as `append-peers` makes. One thread submits, and another waits.
fn paced(pool: &Pool, load: Load, seconds: u64) -> (u64, Vec<f64>) {
    let (names, element, started) = (names(load.streams), vec![7; load.bytes], Instant::now());
    let (total, stop) = (load.streams * seconds, started + Duration::from_secs(seconds + 2));
    let due = |append: u64| started + Duration::from_secs_f64(append as f64 / load.streams as f64);
    let (submitted, pending) = mpsc::channel::<Pending>();
    let mut latencies: Vec<_> = thread::scope(|scope| {
        let latency = |(pending, append): (Pending, u64)| {
            pending.wait().map(|_| due(append).elapsed().as_secs_f64()).unwrap()
        };
        let waiter = scope.spawn(move || pending.into_iter().zip(0..).map(latency).collect());
        for append in (0..total).take_while(|_| Instant::now() < stop) {
            thread::sleep(due(append).saturating_duration_since(Instant::now()));
            submitted
                .send(pool.submit(&names[(append % load.streams) as usize], &element).unwrap())
                .unwrap();
        }
        drop(submitted);
        waiter.join().unwrap()
    });
    let done = latencies.len() as u64;
    latencies.extend((done..total).map(|append| (stop - due(append)).as_secs_f64()));
    (done, latencies)
}

/// Also returns the journal's bytes for each append. What the journal still has counts as written again.
fn forebay(load: Load) -> (Outcome, u64) {
    let site = Site::empty_in(&disk_folder());
    let pool = Pool::open(&create(&site)).unwrap();
    flood(&pool, &names(load.streams), 0, 1);
    thread::sleep(SETTLE);
    let before = pool.status().unwrap().journal;
    let mut outcome = Outcome::of(|| paced(&pool, load, SECONDS));
    let after = pool.status().unwrap().journal;
    outcome.written_bytes += after.used_bytes.saturating_sub(before.used_bytes);
    let each = (after.written_bytes - before.written_bytes) / outcome.appends;
    (outcome, each)
}

fn peer(which: &str, load: Load) -> Option<Outcome> {
    let site = Site::empty_in(&disk_folder());
    let program =
        compile("benches/support/append-peers.c", &site.path(""), &["-lsqlite3", "-pthread"]);
    let mut command = Command::new(program.or_else(|| {
        println!("  SKIPPED: the peers need SQLite's library and headers");
        None
    })?);
    command
        .arg(which)
        .arg(site.path(""))
        .args([load.streams, load.bytes as u64, SECONDS].map(|n| n.to_string()));
    command.env("GLIBC_TUNABLES", HUGEPAGES).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().as_deref(), Some("ready"));
    thread::sleep(SETTLE);
    Some(Outcome::of(|| {
        drop(child.stdin.take());
        let numbers: Vec<f64> = lines.map(|line| line.parse().unwrap()).collect();
        assert!(child.wait().unwrap().success());
        (numbers[0] as u64, numbers[1..].to_vec())
    }))
}

/// The median milliseconds of one page written in place and flushed, once a millisecond.
fn write_and_flush() -> f64 {
    #[repr(align(4096))]
    struct Page([u8; 4096]);
    let site = Site::empty_in(&disk_folder());
    fs::write(site.path("pages"), vec![1; 4096 * 2000]).unwrap();
    let direct = OFlags::DIRECT.bits() as i32;
    let file = File::options().write(true).custom_flags(direct).open(site.path("pages")).unwrap();
    file.sync_all().unwrap();
    thread::sleep(SETTLE);
    median((0..2000).map(|page| {
        let started = Instant::now();
        file.write_all_at(&Box::new(Page([7; 4096])).0, page * 4096)
            .and_then(|()| file.sync_data())
            .unwrap();
        let took = started.elapsed();
        thread::sleep(Duration::from_millis(1).saturating_sub(took));
        1e3 * took.as_secs_f64()
    }))
}

/// Small appends to 10,000 streams, beside a file for each and beside the disk's own write and flush.
fn latency() -> bool {
    let run = |_| Some((forebay(SMALL), write_and_flush(), peer("files", SMALL)?));
    let Some(runs) = (0..3).map(run).collect::<Option<Vec<_>>>() else { return true };
    let ours: Vec<_> = runs.iter().map(|((ours, _), ..)| ours).collect();
    let files: Vec<_> = runs.iter().map(|(.., files)| files).collect();
    for (name, outcomes) in [("Forebay", ours), ("files", files)] {
        let [p50, p99] = [50, 99].map(|at| median(outcomes.iter().map(|run| run.percentile(at))));
        let each = median(outcomes.iter().map(|run| (run.written_bytes / run.appends) as f64));
        report(&format!("{name}: median {p50:.2} ms, p99 {p99:.1} ms, {each} B written an append"));
    }
    let disk = median(runs.iter().map(|(_, disk, _)| *disk));
    report(&format!("the disk's write and flush: median {disk:.2} ms"));
    let bytes = median(runs.iter().map(|((_, bytes), ..)| *bytes as f64));
    verdict(
        bytes <= 409.6,
        &format!("{bytes} journal bytes an append: {:.3} of a block, target 0.1", bytes / 4096.0),
    )
}

fn streams() -> bool {
    for (rate, bytes) in [("1 kb/s", 125), ("10 kb/s", 1250), ("1 Mb/s", 125_000)] {
        for load in [100, 1000, 10_000].map(|streams| Load { streams, bytes }) {
            let (ours, journal_bytes) = forebay(load);
            println!(
                "  {} streams at {rate}\n    Forebay {ours}; {journal_bytes} B of journal",
                load.streams
            );
            for which in ["files", "sqlite"] {
                peer(which, load).inspect(|theirs| println!("    {which:7} {theirs}"));
            }
        }
    }
    true
}

fn memory() -> bool {
    const ROUNDS: usize = 600;
    let site = Site::empty_in(&disk_folder());
    let (pool, names) = (Pool::open(&create(&site)).unwrap(), names(SMALL.streams));
    let before = resident_bytes(std::process::id(), "VmRSS:");
    flood(&pool, &names, SMALL.bytes, ROUNDS);
    let each = (resident_bytes(std::process::id(), "VmHWM:") - before) as f64
        / SMALL.streams as f64
        / 1024.0;
    let checkpoints = pool.status().unwrap().journal.checkpoints;
    let what = format!(
        "{each:.1} KiB a stream at the peak, over {ROUNDS} appends each and {checkpoints} checkpoints; target 16"
    );
    verdict(each <= 16.0, &what)
}

/// What Postmark does to a store. Each change is durable when it returns.
trait Mailbox: Sync {
    fn append(&self, name: &str, bytes: &[u8], is_new: bool);
    fn read(&self, name: &str) -> usize;
    fn remove(&self, name: &str);
}

impl Mailbox for Pool {
    fn append(&self, name: &str, bytes: &[u8], _: bool) {
        Pool::append(self, name, bytes).unwrap();
    }

    fn read(&self, name: &str) -> usize {
        self.file(name).unwrap().read_to_end(&mut Vec::new()).unwrap()
    }

    fn remove(&self, name: &str) {
        self.remove_stream(name).unwrap();
    }
}

impl Mailbox for &Path {
    fn append(&self, name: &str, bytes: &[u8], is_new: bool) {
        let mut file =
            File::options().append(true).create_new(is_new).open(self.join(name)).unwrap();
        file.write_all(bytes).and_then(|()| file.sync_data()).unwrap();
        if is_new {
            File::open(self).unwrap().sync_all().unwrap();
        }
    }

    fn read(&self, name: &str) -> usize {
        fs::read(self.join(name)).unwrap().len()
    }

    fn remove(&self, name: &str) {
        fs::remove_file(self.join(name)).and_then(|()| File::open(self)?.sync_all()).unwrap();
    }
}

/// Operations a second. As in the paper, 100 threads share 500 streams, and sizes are up to 16 KiB.
fn mail(store: &dyn Mailbox) -> f64 {
    let (bytes, ready, started) =
        (vec![7; 16 << 10], std::sync::Barrier::new(100), Mutex::new(None));
    let work = |thread: u64| {
        let (mut rng, mut own) = (Rng::with_seed(thread), Vec::new());
        for step in 0..105 {
            if step == 5 && ready.wait().is_leader() {
                *started.lock().unwrap() = Some(Instant::now());
            }
            let (at, more) = (rng.usize(..own.len().max(1)), &bytes[..128 << rng.u8(..8)]);
            match if step < 5 || own.is_empty() { 0 } else { rng.u8(..4) } {
                0 => {
                    own.push((format!("{thread}-{step}"), more.len()));
                    store.append(&own[own.len() - 1].0, more, true);
                }
                1 => {
                    own[at].1 += more.len();
                    store.append(&own[at].0, more, false);
                }
                2 => assert_eq!(store.read(&own[at].0), own[at].1),
                _ => store.remove(&own.swap_remove(at).0),
            }
        }
    };
    thread::scope(|scope| (0..100).for_each(|thread| _ = scope.spawn(move || work(thread))));
    10_000.0 / started.into_inner().unwrap().unwrap().elapsed().as_secs_f64()
}

fn postmark() -> bool {
    let run = |_| {
        let (site, folder) = (Site::empty_in(&disk_folder()), Site::empty_in(&disk_folder()));
        let settled = |store: &dyn Mailbox| {
            thread::sleep(SETTLE);
            mail(store)
        };
        let ours = settled(&Pool::open(&create(&site)).unwrap());
        (ours, settled(&folder.path("").as_path()))
    };
    let runs: Vec<_> = (0..5).map(run).collect();
    let [ours, theirs] =
        [median(runs.iter().map(|run| run.0)), median(runs.iter().map(|run| run.1))];
    let ratio = median(runs.iter().map(|(ours, theirs)| ours / theirs));
    verdict(
        ratio >= 2.0,
        &format!("{ours:.0} operations a second, files {theirs:.0}: ratio {ratio:.2}, target 2"),
    )
}

fn beside() -> bool {
    const RATE: f64 = 400.0 * MB;
    const SECONDS: u64 = 30;
    let (site, sender) = (Site::empty_in(&disk_folder()), Sender::new());
    let (mut options, mut fast) = (create(&site), StreamOptions::new("fast", Format::Vdif));
    (fast.rate, fast.frame_rate) = (Some(RATE as u64), Some(JUMBO.rate as u32));
    (options.streams, options.journal_rate) = (vec![fast.clone()], Some(2_000_000));
    let pool = Pool::open(&options).unwrap();
    let endpoint = pool.listen(&fast, &"udp://127.0.0.1:0".parse().unwrap()).unwrap();
    let (slow, sent) = thread::scope(|scope| {
        let sending =
            scope.spawn(|| sender.send(endpoint.address().unwrap().port(), RATE, SECONDS));
        (Outcome::of(|| paced(&pool, SMALL, SECONDS)), sending.join().unwrap())
    });
    eventually("all are accounted for", || {
        Some(stream(&pool, "fast")).is_some_and(|s| s.received + s.dropped == sent)
    });
    let what = format!(
        "{} of {sent} frames lost at {:.0} MB/s, target none; 10,000 streams meanwhile had a median of {:.2} ms and a p99 of {:.1}",
        stream(&pool, "fast").dropped,
        RATE / MB,
        slow.percentile(50),
        slow.percentile(99),
    );
    verdict(stream(&pool, "fast").dropped == 0, &what)
}

/// The last case has all that the usual journal can hold, in a larger one so that no checkpoint begins.
fn recovery() -> bool {
    for (streams, rounds) in [(0, 0), (100, 100), (10_000, 46)] {
        let run = |_| {
            let site = Site::empty_in(&disk_folder());
            let mut options = create_with(&site, Some(192 * MIB));
            options.memory_bytes = Some(0);
            let pool = Pool::open(&options).unwrap();
            if streams > 0 {
                flood(&pool, &names(streams), SMALL.bytes, rounds);
            }
            // A copy of the device's start is what a power cut would leave, since no chunk has been written.
            let (journal, mut image) = (pool.status().unwrap().journal, vec![0; 208 << 20]);
            let disk = File::options().read(true).write(true).open(site.path("disk.img")).unwrap();
            let (mut end, end_at) = (vec![0; 9 << 20], 4087 * MIB);
            disk.read_exact_at(&mut image, 0)
                .and_then(|()| disk.read_exact_at(&mut end, end_at))
                .unwrap();
            drop(pool);
            disk.write_all_at(&image, 0)
                .and_then(|()| disk.write_all_at(&end, end_at))
                .and_then(|()| disk.sync_all())
                .unwrap();
            let started = Instant::now();
            let pool = Pool::open(&options).unwrap();
            let took = started.elapsed().as_secs_f64();
            let elements: u64 =
                pool.status().unwrap().streams.iter().map(|stream| stream.elements).sum();
            assert!(journal.checkpoints == 0 && elements == streams * rounds as u64);
            (1e3 * took, journal.used_bytes)
        };
        let runs: Vec<_> = (0..3).map(run).collect();
        let (took, megabytes) = (median(runs.iter().map(|run| run.0)), runs[0].1 as f64 / MB);
        println!(
            "  {streams} streams × {rounds} appends, {megabytes:.1} MB of journal: {took:.0} ms to open"
        );
    }
    true
}
