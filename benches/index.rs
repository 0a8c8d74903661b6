//! The index and queries on the traffic of Bigelow's chapter 5, beside SQLite, stenotype and tcpdump.

mod support;

use std::{
    fs::{self, File},
    io::Write,
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
    thread,
    time::{Duration, Instant},
};

use forebay_engine::{Format, NewPool, Pool, PoolOptions, Selection, StreamOptions};
use rustix::{
    fs::{Advice, fadvise},
    process::Signal,
};
use support::{
    HUGEPAGES, MB, cores, cpu_seconds, disk_folder, median, on_core, output, resident_bytes,
    shared::{
        compile,
        packets::{PAPER, Traffic, file_header, read_pcapng},
        plant::{MIB, stream},
        site::{Site, eventually, signal},
    },
    slow_disk::{self, SlowDisk},
    verdict,
};

const PAPER_KEYS: &[&str] = &["src", "dst", "dscp"];
const FLOW_KEYS: &[&str] = &["host", "port"];

fn main() -> ExitCode {
    support::run(&[
        ("size", size),
        ("guarantee", || support::in_own_network("guarantee", guarantee)),
        ("rate", || thread::spawn(rate).join().unwrap()),
        ("stenotype", || support::in_own_network("stenotype", stenotype)),
        ("selective", selective),
        ("memory", memory),
    ])
}

fn pair(ordinal: u64) -> String {
    format!("src {} and dst {}", PAPER.sent(ordinal).src, PAPER.sent(ordinal).dst)
}

fn write_capture(mut out: impl Write, traffic: Traffic, packets: u64) {
    out.write_all(&file_header()).unwrap();
    for start in (0..packets).step_by(10_000) {
        out.write_all(&traffic.records(start..packets.min(start + 10_000))).unwrap();
    }
}

fn capture_file(site: &Site, traffic: Traffic, packets: u64) -> PathBuf {
    let file = File::create(site.path("in.pcap")).unwrap();
    write_capture(&file, traffic, packets);
    file.sync_all().unwrap();
    site.path("in.pcap")
}

fn pool_in(site: &Site, bytes: u64) -> Pool {
    let mut new = NewPool::new(vec![site.path("disk.img")]);
    (new.file_bytes, new.chunk_bytes) = (Some(bytes), Some(4 * MIB));
    Pool::create(&new).unwrap();
    Pool::open(&PoolOptions::new(new.devices)).unwrap()
}

/// Returns the packets a second, until they and their index are durable.
fn record(pool: &Pool, keys: &[&str], file: &[u8], times: usize) -> f64 {
    let mut options = StreamOptions::new("s", Format::Pcap);
    options.index = keys.iter().map(|key| key.to_string()).collect();
    let started = Instant::now();
    let mut writer = pool.writer(&options).unwrap();
    (0..times).for_each(|_| writer.append(file).unwrap());
    writer.finish().unwrap().elements as f64 / started.elapsed().as_secs_f64()
}

fn size() -> bool {
    const PACKETS: u64 = 3_000_000;
    let site = Site::empty_in(&disk_folder());
    let pool = pool_in(&site, 3072 * MIB);
    record(&pool, PAPER_KEYS, &PAPER.file(0..PACKETS), 1);
    let (index, data) = (stream(&pool, "s").index_bytes as f64, stream(&pool, "s").bytes as f64);
    let partitions = |ordinal| {
        let mut selection = Selection::stream("s");
        selection.query = Some(pair(ordinal));
        let plan = pool.explain(&selection).unwrap();
        assert!(plan.periods > 10 && plan.scanned.is_empty());
        plan.partitions_max
    };
    let most = (0..PACKETS).step_by(10_000).map(partitions).max().unwrap();
    let (share, each) = (100.0 * index / data, index / PACKETS as f64);
    verdict(
        share <= 1.0,
        &format!("the index is {share:.2}% of the data, {each:.2} bytes a packet; target 1%"),
    ) & verdict(
        most <= 2,
        &format!("300 queries read at most {most} partitions a period; target 2"),
    )
}

/// `packet-send` on the first core.
fn send(file: &Path, packets: u64, rate: f64) {
    let sender = compile("benches/support/packet-send.c", file.parent().unwrap(), &[]).unwrap();
    let mut command = Command::new("taskset");
    command.args(["-c", &cores()[0].to_string()]).args([&sender, file]);
    output(command.args([packets.to_string(), (rate / MB).to_string()]));
}

/// The stream's received, dropped and late, once each of `sent` is one of the first two.
fn tally(site: &Site, sent: u64) -> [u64; 3] {
    let counts = || {
        let stream = site.stream("s");
        ["received", "dropped", "late"].map(|key| stream[key].as_u64().unwrap())
    };
    eventually("all are accounted for", || counts()[..2].iter().sum::<u64>() == sent);
    counts()
}

fn guarantee() -> bool {
    const PACKETS: u64 = 4_000_000;
    if !slow_disk::can_be_made() {
        return true;
    }
    let folder = Site::empty_in(&disk_folder());
    let (file, disk) =
        (capture_file(&folder, PAPER, PACKETS), SlowDisk::new(folder.path("slow"), "1G", 115));
    let site = Site::empty();
    site.ok(&format!("init . --force --device {}", disk.path.display()));
    site.add_stream(
        "s",
        "pcap",
        "packet://lo",
        &format!("rate = '80 MB/s'\nindex = {PAPER_KEYS:?}"),
    );
    let server = site.serve();
    let (mut seconds, mut scans) = (Vec::new(), 0);
    thread::scope(|scope| {
        // Each packet is stored with six bytes more.
        let sending = scope.spawn(|| send(&file, PACKETS, 79.3 * MB));
        eventually("there is a past", || site.stream("s")["received"].as_u64() > Some(500_000));
        let mut scan = site.spawn("count s --where len=1");
        while !sending.is_finished() {
            if scan.try_wait().unwrap().is_some() {
                (scan, scans) = (site.spawn("count s --where len=1"), scans + 1);
            }
            let query = pair(site.stream("s")["received"].as_u64().unwrap() - 400_000);
            let started = Instant::now();
            let found = site.command("export s --where").arg(&query).output().unwrap().stdout;
            seconds.push(started.elapsed().as_secs_f64());
            assert!(!read_pcapng(&found).is_empty(), "{query}");
        }
        scan.wait().unwrap();
    });
    let [_, dropped, late] = tally(&site, PACKETS);
    server.stop();
    let what = format!(
        "80 MB/s three times round the ring, under {} queries (median {:.2} s) and {} scans: \
         {dropped} of {PACKETS} packets lost and {late} chunks late; target none",
        seconds.len(),
        median(seconds),
        scans + 1,
    );
    verdict(dropped == 0, &what)
}

fn rate() -> bool {
    const PACKETS: u64 = 1_000_000;
    assert!(core_affinity::set_for_current(core_affinity::CoreId { id: cores()[1] }));
    let site = Site::empty_in(&disk_folder());
    let Some(sqlite) = compile("benches/support/sqlite-packets.c", &site.path(""), &["-lsqlite3"])
    else {
        println!("  SKIPPED: it needs SQLite's library and headers");
        return true;
    };
    let pool = pool_in(&site, 2048 * MIB);
    let judge = |(name, traffic): (&str, Traffic)| {
        let path = capture_file(&site, traffic, PACKETS);
        let file = fs::read(&path).unwrap();
        // The first pass over a new file also pays for allocating it.
        record(&pool, FLOW_KEYS, &file, 3);
        let run = |_| {
            let mut peer = Command::new(&sqlite);
            peer.env("GLIBC_TUNABLES", HUGEPAGES);
            let seconds = output(peer.arg(&path).arg(PACKETS.to_string()).arg(site.path("db")));
            let theirs = PACKETS as f64 / seconds.trim().parse::<f64>().unwrap();
            fs::remove_file(site.path("db")).unwrap();
            (record(&pool, FLOW_KEYS, &file, 10), theirs)
        };
        let runs: Vec<_> = (0..5).map(run).collect();
        let [ours, theirs] = [median(runs.iter().map(|r| r.0)), median(runs.iter().map(|r| r.1))];
        let ratio = median(runs.iter().map(|(ours, theirs)| ours / theirs));
        let what = format!(
            "{name}: {:.2} million packets a second, SQLite {:.3}: ratio {ratio:.1}; targets 3 and 10",
            ours / 1e6,
            theirs / 1e6
        );
        verdict(ours >= 3e6 && ratio >= 10.0, &what)
    };
    judge(("20 to 1,500 bytes", PAPER))
        & judge(("20 to 100 bytes", Traffic { bytes_max: 100, ..PAPER }))
}

fn folder_bytes(folder: &Path) -> u64 {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum()
}

/// Each capture returns its CPU seconds and the bytes of its index. The kernel fills both their rings on
/// the sender's time.
fn stenotype() -> bool {
    const PACKETS: u64 = 2_000_000;
    const RATE: f64 = 300.0 * MB;
    if !support::has("stenotype") {
        return true;
    }
    let folder = Site::empty_in(&disk_folder());
    let file = capture_file(&folder, PAPER, PACKETS);
    let ours = || {
        let mut site = Site::empty_in(&disk_folder());
        site.ok("init . --size 2GiB --chunk 4MiB");
        site.add_stream(
            "s",
            "pcap",
            "packet://lo",
            "index = ['host', 'port', 'proto', 'vlan', 'mpls']",
        );
        site.launcher = on_core(cores()[1]);
        let mut server = site.serve();
        let before = cpu_seconds(&server.child);
        send(&file, PACKETS, RATE);
        assert_eq!(tally(&site, PACKETS)[1], 0);
        signal(&server.child, Signal::TERM);
        let seconds = support::cpu_seconds_at_exit(&mut server.child) - before;
        [seconds, site.stream("s")["index_bytes"].as_f64().unwrap()]
    };
    let theirs = || {
        let site = Site::empty_in(&disk_folder());
        ["PKT0", "IDX0"].iter().for_each(|name| fs::create_dir(site.path(name)).unwrap());
        let options = format!(
            "-c {} stenotype --iface=lo --no_promisc --count={PACKETS} --blocks=256 --blockage_sec=1 \
             --preallocate_file_mb=2048 --seccomp=none --uid=root --gid=root",
            cores()[1]
        );
        let mut command = Command::new("taskset");
        command.args(options.split(' ')).arg(format!("--dir={}", site.path("").display()));
        command.env("GLIBC_TUNABLES", HUGEPAGES);
        let mut child = command.stderr(Stdio::null()).spawn().unwrap();
        thread::sleep(Duration::from_secs(2));
        let before = cpu_seconds(&child);
        send(&file, PACKETS, RATE);
        // It ends when it has had its count, so what it dropped is made up for.
        for _ in (0..10).take_while(|_| !support::has_ended(&child, Duration::from_secs(8))) {
            send(&file, PACKETS / 10, RATE);
        }
        [support::cpu_seconds_at_exit(&mut child) - before, folder_bytes(&site.path("IDX0")) as f64]
    };
    let runs: Vec<_> = (0..3).map(|_| [ours(), theirs()]).collect();
    let judge = |(at, scale, unit): (usize, f64, &str)| {
        let [ours, theirs] =
            [0, 1].map(|who| median(runs.iter().map(|run| run[who][at])) * scale / PACKETS as f64);
        verdict(ours < theirs, &format!("{unit} a packet: {ours:.1}, stenotype {theirs:.1}"))
    };
    judge((0, 1e9, "CPU nanoseconds")) & judge((1, 1.0, "index bytes"))
}

fn selective() -> bool {
    const PACKETS: u64 = 13_000_000;
    if !support::has("tcpdump") {
        return true;
    }
    let site = Site::empty_in(&disk_folder());
    let file = capture_file(&site, PAPER, PACKETS);
    site.ok("init . --size 11GiB --chunk 4MiB");
    site.ok(&format!("record s --format pcap --index {} in.pcap", FLOW_KEYS.join(",")));
    let _server = site.serve();
    let timed = |command: &mut Command| {
        let started = Instant::now();
        let ran = command.output().unwrap();
        assert!(ran.status.success());
        (started.elapsed().as_secs_f64(), ran.stdout)
    };
    let run = |run: u64| {
        let (query, input) = (pair(run * 2_000_003), File::open(&file).unwrap());
        fadvise(&input, 0, None, Advice::DontNeed).unwrap();
        fadvise(&input, 0, None, Advice::Sequential).unwrap();
        let (ours, found) = timed(site.command("export s --where").arg(&query));
        // By itself tcpdump reads 4 KiB at a time.
        let mut tcpdump = Command::new("stdbuf");
        tcpdump.args(["-i256K", "tcpdump", "-r", "-", "-w", "-", &query]).stdin(input);
        let (theirs, file) = timed(&mut tcpdump);
        let bytes: usize = read_pcapng(&found).iter().map(|(.., packet)| 16 + packet.len()).sum();
        assert!(bytes > 0 && file_header().len() + bytes == file.len(), "{query}");
        (ours, theirs)
    };
    let runs: Vec<_> = (0..7).map(run).collect();
    let ratio = median(runs.iter().map(|(ours, theirs)| theirs / ours));
    let what = format!(
        "two addresses in {:.1} GB: {:.1} ms, tcpdump {:.2} s: ratio {ratio:.0}, target 100",
        file.metadata().unwrap().len() as f64 / 1e9,
        1e3 * median(runs.iter().map(|run| run.0)),
        median(runs.iter().map(|run| run.1))
    );
    verdict(ratio >= 100.0, &what)
}

fn memory() -> bool {
    const PACKETS: u64 = 1_000_000;
    const BOUND: u64 = 8 * MIB;
    let resident = |index: &str, traffic: Traffic, packets: u64| {
        let site = Site::empty_in(&disk_folder());
        site.ok("init . --size 1GiB --chunk 4MiB");
        site.configure("memory = '128 MiB'");
        site.add_stream("s", "pcap", "tcp://127.0.0.1:0", index);
        let server = site.serve();
        write_capture(TcpStream::connect(site.address("s")).unwrap(), traffic, packets);
        site.await_received("s", packets);
        resident_bytes(server.child.id(), "VmHWM:") as f64
    };
    let index = format!("index = {FLOW_KEYS:?}\nindex_memory = '{BOUND} B'");
    let flood = Traffic { sources: 1 << 31, destinations: u32::MAX, bytes_max: 40, ..PAPER };
    let without = resident("index_budget = '0%'", PAPER, PACKETS);
    let loads = [(PAPER, PACKETS), (PAPER, 10 * PACKETS), (flood, 30 * PACKETS)];
    let more =
        loads.map(|(traffic, packets)| (resident(&index, traffic, packets) - without) / MIB as f64);
    let what = format!(
        "the index adds {:.1} MiB at a million packets, {:.1} at ten million, and {:.1} under \
         30 million of distinct addresses; bound {}",
        more[0],
        more[1],
        more[2],
        BOUND / MIB
    );
    verdict(more.iter().all(|&more| more <= (BOUND / MIB) as f64), &what)
}
