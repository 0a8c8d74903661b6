//! What the benchmarks share: interleaved runs, medians, and a verdict against each target.

#![allow(dead_code)]

pub mod fio;
pub mod jive5ab;
#[path = "../../tests/support/mod.rs"]
pub mod shared;
pub mod slow_disk;

use std::{
    env, fs,
    net::SocketAddr,
    path::PathBuf,
    process::{Child, Command, ExitCode},
    time::{Duration, Instant},
};

use forebay_engine::{Format, Pool, StreamOptions};
use shared::{
    frames::JUMBO,
    site::{Ran, eventually},
};

pub const MB: f64 = 1e6;
const NAMESPACE: &str = "FOREBAY_BENCH_NAMESPACE";
/// As `GLIBC_TUNABLES`, this makes a peer's `malloc` ask for hugepages, as Forebay does for its buffers.
pub const HUGEPAGES: &str = "glibc.malloc.hugetlb=1";

/// A name, and a benchmark that says whether it met its target.
pub type Part = (&'static str, fn() -> bool);

/// Runs the parts that the command line names, or all. It fails if one misses its target.
pub fn run(parts: &[Part]) -> ExitCode {
    let wanted: Vec<_> =
        env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names: Vec<_> = parts.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("this benchmark has no part called {unknown}; choose from {}", names.join(", "));
        return ExitCode::from(2);
    }
    let chosen =
        parts.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|w| w == name));
    let missed = chosen.filter(|(name, part)| {
        if env::var_os(NAMESPACE).is_none() {
            println!("\n{name}");
        }
        !part()
    });
    ExitCode::from(u8::from(missed.count() > 0))
}

/// Runs the part called `name` in a network namespace that has only loopback.
pub fn in_own_network(name: &str, part: fn() -> bool) -> bool {
    if env::var_os(NAMESPACE).is_some() {
        return part();
    } else if !rustix::process::geteuid().is_root() {
        println!("  SKIPPED: it needs root");
        return true;
    }
    let mut inner = Command::new("unshare");
    inner.args(["--net", "sh", "-c", "ip link set lo up && exec \"$0\" \"$1\""]);
    inner.arg(env::current_exe().unwrap()).arg(name).env(NAMESPACE, "1").status().unwrap().success()
}

pub fn output(command: &mut Command) -> String {
    String::from_utf8(Ran::from(command.output().unwrap()).exits(0).stdout).unwrap()
}

/// `key` is that of the size now, `VmRSS:`, or of its peak, `VmHWM:`.
pub fn resident_bytes(process: u32, key: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let kib = |key: &str| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    (kib(key).unwrap() + kib("HugetlbPages:").unwrap_or(0)) << 10
}

/// The fields of a process's `stat` that follow its name.
fn stat(child: &Child) -> Vec<String> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", child.id())).unwrap();
    stat.rsplit(')').next().unwrap().split_whitespace().map(String::from).collect()
}

/// User and system time, of all its threads. Linux gives them in hundredths.
pub fn cpu_seconds(child: &Child) -> f64 {
    stat(child)[11..13].iter().map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// Waits for it without reaping it, so that its times can still be read.
pub fn has_ended(child: &Child, patience: Duration) -> bool {
    let started = Instant::now();
    eventually("it has ended", || stat(child)[0] == "Z" || started.elapsed() > patience);
    stat(child)[0] == "Z"
}

pub fn cpu_seconds_at_exit(child: &mut Child) -> f64 {
    if !has_ended(child, Duration::from_secs(30)) {
        child.kill().unwrap();
    }
    let seconds = cpu_seconds(child);
    assert!(child.wait().unwrap().success());
    seconds
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// Measures two rates in turn, each going first in every other run. Returns the median of their ratios,
/// since both drift together, and a line that reports it.
pub fn side_by_side(
    names: [&str; 2],
    runs: usize,
    mut ours: impl FnMut() -> f64,
    mut theirs: impl FnMut() -> f64,
) -> (f64, String) {
    let pair = |run: usize| {
        if run.is_multiple_of(2) {
            (ours(), theirs())
        } else {
            let theirs = theirs();
            (ours(), theirs)
        }
    };
    let pairs: Vec<_> = (0..runs).map(pair).collect();
    let (a, b) = (
        median(pairs.iter().map(|pair| pair.0)) / MB,
        median(pairs.iter().map(|pair| pair.1)) / MB,
    );
    let ratio = median(pairs.iter().map(|(ours, theirs)| ours / theirs));
    let [ours, theirs] = names;
    (ratio, format!("{ours} {a:.0} MB/s, {theirs} {b:.0} MB/s: ratio {ratio:.3} over {runs} runs"))
}

/// Measures two rates [`side_by_side`], and judges their ratio.
pub fn compare(
    names: [&str; 2],
    runs: usize,
    target: f64,
    ours: impl FnMut() -> f64,
    theirs: impl FnMut() -> f64,
) -> bool {
    let (ratio, line) = side_by_side(names, runs, ours, theirs);
    verdict(ratio >= target, &format!("{line}, target {target}"))
}

/// Whether `beside-release` is the caller. A part then leaves out its peers, and takes each [`sample`] once.
pub fn is_sampling() -> bool {
    env::var_os("FOREBAY_BENCH_SAMPLE").is_some()
}

/// Prints a measurement for `beside-release`. `unit` is `B/s`, where more is better, or `s`, where less is.
pub fn sample(name: &str, value: f64, unit: &str) {
    println!("sample\t{name}\t{value}\t{unit}");
}

/// Prints a figure that has no target.
pub fn report(what: &str) {
    println!("         {what}");
}

pub fn verdict(is_met: bool, what: &str) -> bool {
    println!("  {} {what}", if is_met { "met   " } else { "MISSED" });
    is_met
}

pub fn has(program: &str) -> bool {
    let is_there = Command::new(program).arg("--version").output().is_ok();
    if !is_there {
        println!("  SKIPPED: it needs {program}");
    }
    is_there
}

/// A folder on the disk to be measured.
pub fn disk_folder() -> PathBuf {
    env::var_os("FOREBAY_BENCH_DIR").map_or(env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from)
}

/// Appends `frames` over and over until `bytes` are durable, and returns the rate.
pub fn record(pool: &Pool, frames: &[u8], bytes: u64) -> f64 {
    let mut stream = StreamOptions::new("bench", Format::Vdif);
    stream.frame_rate = Some(JUMBO.rate as u32);
    let started = Instant::now();
    let mut writer = pool.writer(&stream).unwrap();
    (0..bytes / frames.len() as u64).for_each(|_| writer.append(frames).unwrap());
    let recorded = writer.finish().unwrap();
    assert_eq!(recorded.skipped_bytes, 0);
    recorded.bytes as f64 / started.elapsed().as_secs_f64()
}

/// The first and the last core that this process may use.
pub fn cores() -> [usize; 2] {
    let cores = core_affinity::get_core_ids().unwrap();
    [cores[0].id, cores[cores.len() - 1].id]
}

pub fn on_core(core: usize) -> Vec<String> {
    ["taskset", "-c", &core.to_string()].map(String::from).into()
}

/// What a sender is asked for.
#[derive(Clone, Copy)]
pub struct Load {
    pub to: SocketAddr,
    pub frame_bytes: usize,
    pub rate: f64,
    pub seconds: u64,
}

/// `vdif-send`, on the first core.
pub struct Sender(PathBuf);

impl Sender {
    pub fn new() -> Self {
        Self(shared::compile("benches/support/vdif-send.c", &disk_folder(), &[]).unwrap())
    }

    /// Returns how many frames it sent.
    pub fn send(&self, port: u16, rate: f64, seconds: u64) -> u64 {
        let to = ([127, 0, 0, 1], port).into();
        self.send_load(Load { to, frame_bytes: JUMBO.bytes, rate, seconds })
    }

    pub fn send_load(&self, Load { to, frame_bytes, rate, seconds }: Load) -> u64 {
        let mut command = Command::new("taskset");
        command.args(["-c", &cores()[0].to_string()]).arg(&self.0);
        let output = command
            .args([to.port().to_string(), (rate / MB).to_string(), seconds.to_string()])
            .args([to.ip().to_string(), frame_bytes.to_string()])
            .output()
            .unwrap();
        String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
    }
}
