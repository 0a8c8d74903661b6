//! UDP capture on one core: through AF_XDP beside a socket, and beside jive5ab.

mod support;

use std::{
    env, fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
    thread,
    time::Duration,
};

use support::{
    Load, MB, Sender, cores, cpu_seconds, in_own_network,
    jive5ab::Jive5ab,
    median, on_core, output, report,
    shared::{
        frames::JUMBO,
        loop_device::Loop,
        site::{Server, Site},
        wire::{NEAR, Wire},
    },
    verdict,
};

/// With this for storage, no disk is the limit.
const MEMORY: &str = "/dev/shm";
const SECONDS: u64 = 3;
const UNPACED: f64 = 1e12;
/// The search for a lossless rate goes no lower.
const RATE_MIN: f64 = 100.0 * MB;

fn main() -> ExitCode {
    support::run(&[
        ("xdp", || in_own_network("xdp", xdp)),
        ("jive5ab", || in_own_network("jive5ab", || jive5ab(Path::new(MEMORY)))),
        ("jive5ab-disk", || in_own_network("jive5ab-disk", jive5ab_on_disk)),
    ])
}

struct Trial {
    /// What the sender really reached.
    rate: f64,
    lost: u64,
    cpu_seconds_per_gb: f64,
}

impl Trial {
    fn new(load: Load, sent: u64, recorded: u64, cpu_seconds: f64) -> Self {
        let bytes = |frames: u64| frames as f64 * load.frame_bytes as f64;
        Self {
            rate: bytes(sent) / load.seconds as f64,
            lost: sent.checked_sub(recorded).expect("no more is recorded than was sent"),
            cpu_seconds_per_gb: cpu_seconds / (bytes(recorded) / 1e9),
        }
    }
}

/// The highest rate at which a trial lost nothing, or zero. Each step halves the ratio of the bounds.
fn highest_lossless(name: &str, steps: usize, mut trial: impl FnMut(f64) -> Trial) -> f64 {
    let first = trial(UNPACED);
    if first.lost == 0 {
        println!("  {name} loses nothing at {:.0} MB/s, the sender's limit", first.rate / MB);
        return first.rate;
    }
    let (mut low, mut high, mut best) = (RATE_MIN, first.rate, 0.0);
    let mut losses = vec![format!("{} at {:.0}", first.lost, first.rate / MB)];
    for _ in 0..steps {
        let asked = (low * high).sqrt();
        let Trial { rate, lost, .. } = trial(asked);
        losses.push(format!("{lost} at {:.0}", rate / MB));
        if lost == 0 {
            (low, best) = (asked, rate.max(best));
        } else {
            high = asked;
        }
    }
    println!("  {name}, frames lost by MB/s: {}", losses.join(", "));
    best
}

/// A pool with one stream.
fn new_pool(listen: &str, storage: &Path) -> Site {
    let site = Site::empty_in(storage);
    site.ok("init . --size 1GiB --chunk 4MiB");
    // More would let a short trial pass at a rate that cannot be kept up.
    site.configure("memory = \"96 MiB\"");
    site.add_stream("s", "vdif", listen, "frame_rate = 16000");
    site
}

/// A server on the last core.
struct Forebay<'a> {
    server: Server,
    site: &'a Site,
    address: SocketAddr,
}

impl<'a> Forebay<'a> {
    fn start(site: &'a mut Site) -> Self {
        site.launcher = on_core(cores()[1]);
        let server = site.serve();
        site.launcher.clear();
        Self { server, address: site.address("s"), site }
    }

    /// What it has taken, once that has stopped growing.
    fn received(&self) -> u64 {
        let mut last = None;
        loop {
            let count = self.site.stream("s")["received"].as_u64().unwrap();
            if last.replace(count) == Some(count) {
                return count;
            }
            thread::sleep(Duration::from_millis(150));
        }
    }

    fn trial(&self, load: Load, send: impl Fn(Load) -> u64) -> Trial {
        let (before, cpu) = (self.received(), cpu_seconds(&self.server.child));
        let sent = send(load);
        let recorded = self.received() - before;
        Trial::new(load, sent, recorded, cpu_seconds(&self.server.child) - cpu)
    }
}

fn xdp() -> bool {
    let sender = Sender::new();
    for (frame_bytes, mtu, common_rate) in [(1048, 1500, 150.0 * MB), (8032, 9000, 600.0 * MB)] {
        let wire = Wire::new(mtu, 1);
        for listen in [format!("udp://{NEAR}:2630"), format!("xdp://{NEAR}:2630?interface=near")] {
            let mut site = new_pool(&listen, Path::new(MEMORY));
            let forebay = Forebay::start(&mut site);
            let trial = |rate| {
                let load = Load { to: forebay.address, frame_bytes, rate, seconds: SECONDS };
                forebay.trial(load, |load| wire.far(|| sender.send_load(load)))
            };
            // The first pass over a new pool also pays for its pages.
            trial(UNPACED);
            let name = format!("{} with {frame_bytes}-byte frames", &listen[..3]);
            let most = highest_lossless(&name, 4, trial);
            let trials = [(); 3].map(|()| trial(common_rate));
            let cpu = median(trials.iter().map(|trial| trial.cpu_seconds_per_gb));
            println!(
                "  {name}: {:.0} MB/s or {:.0} frames a second without loss; \
                 the server takes {cpu:.2} CPU seconds per GB at {:.0} MB/s",
                most / MB,
                most / frame_bytes as f64,
                median(trials.iter().map(|trial| trial.rate)) / MB,
            );
        }
    }
    true
}

/// jive5ab refuses the root file system, so both get ext4 on a loop device that bypasses the cache.
fn jive5ab_on_disk() -> bool {
    let site = Site::empty_in(&support::disk_folder());
    let Some(device) = Loop::new(&site.path("backing"), 24 << 30, 4096) else { return true };
    fs::create_dir(site.path("mounted")).unwrap();
    output(Command::new("fallocate").args(["-l", "24GiB"]).arg(site.path("backing")));
    output(Command::new("losetup").args(["--direct-io=on", &device.0]));
    output(Command::new("mkfs.ext4").args(["-q", "-E", "nodiscard", &device.0]));
    output(
        Command::new("mount").args(["-o", "noinit_itable", &device.0]).arg(site.path("mounted")),
    );
    jive5ab(&site.path("mounted"))
}

fn jive5ab(storage: &Path) -> bool {
    let Some(program) = env::var_os("FOREBAY_JIVE5AB").map(PathBuf::from) else {
        println!("  SKIPPED: it needs the path of a jive5ab binary in FOREBAY_JIVE5AB");
        return true;
    };
    let sender = Sender::new();
    let load = |to, rate| Load { to, frame_bytes: JUMBO.bytes, rate, seconds: SECONDS };
    let mut site = new_pool("udp://127.0.0.1:0", storage);
    // An idle server still polls, so it must not be on the core during jive5ab's trials.
    let mut ours = |rate| {
        let forebay = Forebay::start(&mut site);
        let trial = forebay.trial(load(forebay.address, rate), |load| sender.send_load(load));
        forebay.server.stop();
        trial
    };
    let peer = Jive5ab::start(&program, storage, cores()[1]);
    let with_blocks = |block_mib, rate| {
        let load = load(Jive5ab::DATA, rate);
        let (sent, recorded, cpu) = peer.record(block_mib, &sender, load);
        Trial::new(load, sent, recorded, cpu)
    };
    // The first use of memory costs more than any later one, above all in a virtual machine.
    ours(UNPACED);
    with_blocks(8, UNPACED);
    let costs = [2, 8, 128].map(|mib| (with_blocks(mib, 400.0 * MB).cpu_seconds_per_gb, mib));
    let (_, block_mib) = costs.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    println!("  jive5ab's CPU seconds per GB, by MiB in a block: {costs:.2?}");
    let theirs = |rate| with_blocks(block_mib, rate);

    let rates = [highest_lossless("Forebay", 6, &mut ours), highest_lossless("jive5ab", 6, theirs)];
    let rate = rates[0].min(rates[1]).max(RATE_MIN);
    let pairs = [(); 3].map(|()| [ours(rate), theirs(rate)].map(|trial| trial.cpu_seconds_per_gb));
    judge(rates, rate, [0, 1].map(|side| median(pairs.map(|pair| pair[side]))))
}

/// Forebay's figure comes first in each pair. The CPU times are those at `rate`.
fn judge(rates: [f64; 2], rate: f64, cpu: [f64; 2]) -> bool {
    let ([ours, theirs], ratio) = (rates.map(|rate| rate / MB), rates[0] / rates[1]);
    report(&format!("without loss, Forebay {ours:.0} MB/s, jive5ab {theirs:.0}: ratio {ratio:.2}"));
    let ([ours, theirs], ratio, rate) = (cpu, cpu[0] / cpu[1], rate / MB);
    let what = format!(
        "CPU seconds per GB at {rate:.0} MB/s, Forebay {ours:.2}, jive5ab {theirs:.2}: ratio {ratio:.2}, target 0.5"
    );
    verdict(ratio <= 0.5, &what)
}
