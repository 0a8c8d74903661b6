//! The guarantee through the real server, on a disk of 115 MB/s that greedy readers share.

#[path = "support/chart.rs"]
mod chart;
mod support;

use std::{
    fs::File,
    num::NonZeroU64,
    os::unix::fs::FileExt,
    path::Path,
    process::ExitCode,
    slice,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use chart::{Plot, publish};
use support::{
    MB, Sender, fio, median,
    shared::{
        frames::{JUMBO, noise},
        site::{Site, eventually},
    },
    slow_disk::{self, SlowDisk},
    verdict,
};

const DISK_RATE: u32 = 115;
const SECONDS: u64 = 20;
const RUNS: usize = 3;
const READERS: usize = 2;

fn main() -> ExitCode {
    support::run(&[("100", || beside_readers(100.0)), ("70", || beside_readers(70.0))])
}

/// Bytes written and read so far, once a second.
struct Trace(Vec<(f64, [f64; 2])>);

impl Trace {
    fn take(mut totals: impl FnMut() -> [f64; 2]) -> Self {
        let started = Instant::now();
        let sample = |_| {
            thread::sleep(Duration::from_secs(1));
            let totals = totals();
            (started.elapsed().as_secs_f64(), totals)
        };
        Self((2..SECONDS).map(sample).collect())
    }

    fn rate(&self, way: usize) -> f64 {
        let (first, last) = (self.0[0], self.0[self.0.len() - 1]);
        (last.1[way] - first.1[way]) / (last.0 - first.0)
    }

    fn curve(&self, way: usize) -> impl Iterator<Item = (f64, f64)> {
        self.0.windows(4).map(move |some| {
            (some[3].0, (some[3].1[way] - some[0].1[way]) / (some[3].0 - some[0].0) / MB)
        })
    }
}

/// Runs `measure` while each of the readers does `read` over and over.
fn with_readers<T>(readers: usize, read: impl Fn() + Sync, measure: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        (0..readers).for_each(|_| {
            _ = scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    read()
                }
            })
        });
        let measured = measure();
        is_done.store(true, Relaxed);
        measured
    })
}

/// Returns what the disk did, and how many frames were lost.
fn forebay(disk: &Path, rate: f64, sender: &Sender) -> (Trace, u64) {
    let site = Site::empty();
    site.ok(&format!("init . --force --device {}", disk.display()));
    site.feed("record old --format vdif --frame-rate 16000", &JUMBO.frames(0..8000)).exits(0);
    site.ok("hold old --stream old");
    site.add_stream(
        "s",
        "vdif",
        "udp://127.0.0.1:0",
        &format!("frame_rate = 16000\nrate = \"{rate} MB/s\""),
    );
    let server = site.serve();
    let port = site.address("s").port();
    let totals = || {
        Some(site.status())
            .map(|s| {
                ["written_bytes", "read_bytes"].map(|key| s["devices"][0][key].as_f64().unwrap())
            })
            .unwrap()
    };
    let (trace, sent) = with_readers(
        READERS,
        || drop(site.ok("export old -o /dev/null")),
        || {
            thread::scope(|scope| {
                let sending = scope.spawn(|| sender.send(port, rate * MB, SECONDS));
                (Trace::take(totals), sending.join().unwrap())
            })
        },
    );
    let count = |key: &str| site.stream("s")[key].as_u64().unwrap();
    eventually("all are accounted for", || count("received") + count("dropped") == sent);
    let lost = count("dropped");
    server.stop();
    (trace, lost)
}

/// A writer that syncs every 5 MB while one reader reads, both through the page cache of the disk's
/// file. No file system is in the way, and none could be: QEMU corrupts requests that overlap.
fn plain_files(disk: &Path, rate: f64) -> Trace {
    let (piece, totals) = (noise(0, 5_000_000), [AtomicU64::new(0), AtomicU64::new(0)]);
    let read = || {
        let (file, mut buffer) = (File::open(disk).unwrap(), vec![0; 4 << 20]);
        rustix::fs::fadvise(&file, 0, NonZeroU64::new(128 << 20), rustix::fs::Advice::DontNeed)
            .unwrap();
        for offset in (0..64 << 20).step_by(buffer.len()) {
            file.read_exact_at(&mut buffer, offset).unwrap();
            totals[1].fetch_add(buffer.len() as u64, Relaxed);
        }
    };
    let write = || {
        let (file, started) = (File::options().write(true).open(disk).unwrap(), Instant::now());
        for number in (0..).take_while(|_| started.elapsed().as_secs() < SECONDS) {
            file.write_all_at(&piece, (256 << 20) + number % 300 * (5 << 20))
                .and_then(|()| file.sync_all())
                .unwrap();
            let due = (totals[0].fetch_add(piece.len() as u64, Relaxed) + piece.len() as u64)
                as f64
                / (rate * MB);
            thread::sleep(Duration::from_secs_f64(due).saturating_sub(started.elapsed()));
        }
    };
    with_readers(1, read, || {
        thread::scope(|scope| {
            scope.spawn(write);
            Trace::take(|| totals.each_ref().map(|total| total.load(Relaxed) as f64))
        })
    })
}

fn beside_readers(rate: f64) -> bool {
    if !slow_disk::can_be_made() {
        return true;
    }
    let (site, sender) = (Site::empty(), Sender::new());
    let disk = SlowDisk::new(site.path("disk"), "2G", DISK_RATE);
    let run = |_| {
        let options = "--rw=write --time_based --ramp_time=1 --runtime=6";
        let peer = fio::rate(slice::from_ref(&disk.path), options, fio::Shape::PLAIN);
        (peer, forebay(&disk.path, rate, &sender), plain_files(&disk.path, rate))
    };
    let runs: Vec<_> = (0..RUNS).map(run).collect();
    let [ours, files] = [0, 1].map(|who| {
        [0, 1].map(|way| median(runs.iter().map(|run| [&run.1.0, &run.2][who].rate(way))) / MB)
    });
    let ratio =
        median(runs.iter().map(|(peer, (trace, _), _)| (trace.rate(0) + trace.rate(1)) / peer));
    let lost: Vec<_> = runs.iter().map(|run| run.1.1).collect();
    println!(
        "  fio {:.1} MB/s; plain files write {:.1} and read {:.1}",
        median(runs.iter().map(|run| run.0)) / MB,
        files[0],
        files[1]
    );

    let mut plot = Plot::new(
        &format!(
            "{rate} MB/s beside greedy readers (measured, on an emulated {DISK_RATE} MB/s disk)"
        ),
        "seconds",
        "MB/s",
    );
    for (who, trace) in [("Forebay", &runs[0].1.0), ("plain files", &runs[0].2)] {
        plot.line(&format!("{who}: written"), trace.curve(0));
        plot.line(&format!("{who}: read"), trace.curve(1));
    }
    publish(&format!("beside-readers-{rate}"), &plot);
    let what = format!(
        "Forebay writes {:.1} MB/s and reads {:.1}: {ratio:.3} of fio, target 0.98; frames lost {lost:?}, target none",
        ours[0], ours[1]
    );
    verdict(ratio >= 0.98 && lost.iter().all(|&lost| lost == 0), &what)
}
