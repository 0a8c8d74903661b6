//! What ten million chunks cost, and ten times the chunks, streams or holds.
//!
//! The engine is real and the disks are **simulated**: they take no time and keep no payload. One thread does
//! everything and is timed on the real clock, so the figures are the engine's work and the simulator's.
//! On a busy machine, `FOREBAY_SCALE_CPU_TIME` counts only that thread's time, and `FOREBAY_SCALE_CHUNKS` makes
//! the largest pool smaller.

mod support;

use std::{
    env,
    ops::Range,
    process::ExitCode,
    time::{Duration, Instant},
};

use forebay_engine::{
    Format, NewPool, Pool, PoolOptions, Selection, StreamOptions, Timestamp,
    simulation::{
        Crash, Model,
        catalog::{Chunk, PAYLOAD_BYTES, WIDTH},
    },
};
use rustix::time::{ClockId, clock_gettime};
use support::{
    is_sampling, median, sample,
    shared::plant::{GB, MIB, Plant},
    verdict,
};

const DISKS: u64 = 10;
const CHUNK_NANOS: i64 = 10_000_000;
/// A window spans this many chunks, of which half are its stream's.
const WINDOW_CHUNKS: u64 = 160;
const RUNS: usize = 41;
/// What ten times as much may cost, where the job is the same and where it is ten times as large. Both
/// allow for a deeper search, and for tables that have outgrown a cache.
const SAME: f64 = 3.0;
const LINEAR: f64 = 15.0;

fn main() -> ExitCode {
    support::run(&[("chunks", chunks), ("streams", streams), ("holds", holds), ("mixed", mixed)])
}

#[derive(Clone, Copy, Debug)]
struct Size {
    chunks: u64,
    streams: usize,
    holds: usize,
    is_disordered: bool,
}

fn base() -> Size {
    let most = env::var("FOREBAY_SCALE_CHUNKS").map_or(10_000_000, |text| text.parse().unwrap());
    Size { chunks: most / 10, streams: 100, holds: 100, is_disordered: false }
}

fn chunks() -> bool {
    let large = Size { chunks: 10 * base().chunks, ..base() };
    let [small, ordered, disordered] =
        [base(), large, Size { is_disordered: true, ..large }].map(measure);
    meets_targets("in order", &ordered)
        & meets_targets("disordered", &disordered)
        & grows_as_needed(&small, &ordered, SAME)
}

fn streams() -> bool {
    let [few, many] = [1_000, 10_000].map(|streams| measure(Size { streams, ..base() }));
    grows_as_needed(&few, &many, LINEAR)
}

fn holds() -> bool {
    let [few, many] = [1_000, 10_000].map(|holds| measure(Size { holds, ..base() }));
    grows_as_needed(&few, &many, LINEAR)
}

/// One pool with a million chunks, and a thousand each of streams and holds. It is quick enough to repeat.
fn mixed() -> bool {
    meets_targets("mixed", &measure(Size { streams: 1_000, holds: 1_000, ..base() }))
}

/// In seconds. Where there are three, they are at the start, in the middle and at the end of the ring.
struct Costs {
    start_up: f64,
    recovery: f64,
    lookup: [f64; 3],
    in_force: [f64; 3],
    durable: [f64; 3],
    release: [f64; 3],
    status: f64,
    write: f64,
}

impl Costs {
    fn print_samples(&self, Size { chunks, streams, holds, is_disordered }: Size) {
        let order = if is_disordered { ", disordered" } else { "" };
        let size = format!("{chunks} chunks, {streams} streams, {holds} holds{order}");
        let costs = [
            ("start-up", self.start_up),
            ("start-up after a power cut", self.recovery),
            ("a lookup", worst(self.lookup)),
            ("a hold, until in force", worst(self.in_force)),
            ("a hold, until durable", worst(self.durable)),
            ("a release", worst(self.release)),
            ("a status", self.status),
            ("writing a chunk", self.write),
        ];
        for (what, seconds) in costs {
            sample(&format!("{size}: {what}"), seconds, "s");
        }
    }
}

fn worst(places: [f64; 3]) -> f64 {
    places.into_iter().fold(0.0, f64::max)
}

fn meets_targets(times: &str, costs: &Costs) -> bool {
    let targets = [
        ("start-up", costs.start_up, 5.0),
        ("start-up after a power cut", costs.recovery, 5.0),
        ("a lookup", worst(costs.lookup), 1e-3),
        ("a hold, until in force", worst(costs.in_force), 1e-3),
        ("a hold, until durable", worst(costs.durable), 1e-3),
    ];
    targets.into_iter().fold(true, |is_met, (what, seconds, target)| {
        let text = format!("{times}: {what} takes {}, target {}", shown(seconds), shown(target));
        verdict(seconds < target, &text) & is_met
    })
}

/// A status lists every stream and hold, and no chunk.
fn grows_as_needed(small: &Costs, large: &Costs, status_max: f64) -> bool {
    let growth = |cost: fn(&Costs) -> f64| cost(large) / cost(small);
    let targets = [
        ("start-up", growth(|costs| costs.start_up), LINEAR),
        ("a lookup", growth(|costs| worst(costs.lookup)), SAME),
        ("a hold, until in force", growth(|costs| worst(costs.in_force)), SAME),
        ("a hold, until durable", growth(|costs| worst(costs.durable)), SAME),
        ("a release", growth(|costs| worst(costs.release)), SAME),
        ("a status", growth(|costs| costs.status), status_max),
        ("writing a chunk", growth(|costs| costs.write), SAME),
    ];
    targets.into_iter().fold(true, |is_met, (what, times, most)| {
        let text =
            format!("at ten times as many, {what} takes {times:.1} times as long, target {most}");
        verdict(times <= most, &text) & is_met
    })
}

fn shown(seconds: f64) -> String {
    format!("{:.2?}", Duration::from_secs_f64(seconds))
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let cpu = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let (cpu_before, started) = (cpu(), Instant::now());
    let result = work();
    let (real, own) = (started.elapsed(), cpu() - cpu_before);
    (result, if env::var_os("FOREBAY_SCALE_CPU_TIME").is_some() { own } else { real }.as_secs_f64())
}

/// What the pool has been sent: a lap of the ring and three tenths of another, in stripes. The first stream
/// has every other stripe, and the rest take turns.
#[derive(Clone, Copy)]
struct History {
    size: Size,
    began: Timestamp,
    /// The stripes that fit.
    lap: u64,
}

impl History {
    fn time(&self, chunk: u64) -> i64 {
        self.began.unix_nanos() + chunk as i64 * CHUNK_NANOS
    }

    /// Disordered, each chunk is off by up to ten, the clock steps back a minute every million, and one chunk in
    /// a thousand has a wild time, up to 17 years away.
    fn chunk(&self, number: u64) -> Chunk {
        let (stripe, mut random) = ((number / WIDTH) as usize, fastrand::Rng::with_seed(number));
        let stream = if stripe % 2 == 0 { 0 } else { 1 + stripe / 2 % (self.size.streams - 1) };
        let (mut least, mut wild) = (self.time(number), None);
        if self.size.is_disordered {
            least += random.i64(-10 * CHUNK_NANOS..10 * CHUNK_NANOS);
            least -= (number / 1_000_000) as i64 * 6_000 * CHUNK_NANOS;
            wild = (random.u32(..1000) == 0).then(|| least + random.i64(-1 << 59..1 << 59));
        }
        let times = [least, least + CHUNK_NANOS - 1].map(Timestamp::from_unix_nanos);
        Chunk { stream, times, wild: wild.map(Timestamp::from_unix_nanos) }
    }

    /// A window of the first stream, from the time of this chunk.
    fn window(&self, first: u64, chunks: u64) -> Range<Timestamp> {
        let from = self.chunk(first).times[0];
        from..Timestamp::from_unix_nanos(from.unix_nanos() + chunks as i64 * CHUNK_NANOS)
    }

    /// The payload that the window matches, by trying every chunk that a step of the clock can bring near it.
    fn bytes_in(&self, near: u64, window: &Range<Timestamp>) -> u64 {
        let matches = |chunk: &Chunk| {
            chunk.stream == 0 && chunk.times[1] >= window.start && chunk.times[0] < window.end
        };
        let chunks = near.saturating_sub(6_500)..(near + 6_500).min(self.end() * WIDTH);
        chunks.map(|at| self.chunk(at)).filter(matches).count() as u64 * u64::from(PAYLOAD_BYTES)
    }

    fn end(&self) -> u64 {
        self.lap * 13 / 10
    }

    /// Holds are spread over the first lap, so that the ring has passed some and not others.
    fn live_through(self, plant: &Plant) {
        let (pool, simulation) = (open(plant), &plant.simulation);
        let names: Vec<_> = (0..self.size.streams).map(|at| format!("s{at}")).collect();
        simulation.fill(&pool, &names, 0..self.lap, move |at| self.chunk(at)).unwrap();
        for at in 0..self.size.holds as u64 {
            let stripe = at * (self.lap / 2) / self.size.holds as u64 * 2;
            let window = selection(self.window(stripe * WIDTH, WIDTH));
            simulation.put_in_force(&pool, &format!("old{at}"), &window).unwrap();
        }
        simulation.fill(&pool, &names, self.lap..self.end(), move |at| self.chunk(at)).unwrap();
        pool.close().unwrap();
    }
}

fn selection(window: Range<Timestamp>) -> Selection {
    let mut selection = Selection::stream("s0");
    (selection.from, selection.to) = (Some(window.start.into()), Some(window.end.into()));
    selection
}

fn open(plant: &Plant) -> Pool {
    plant.simulation.open(&plant.disks, &PoolOptions::new(Vec::new())).unwrap()
}

fn measure(size: Size) -> Costs {
    let mut new = NewPool::new(Vec::new());
    (new.chunk_bytes, new.parity) = (Some(MIB), 1);
    let disk = (size.chunks / DISKS * (MIB + 128) + 128 * MIB, Model::instant());
    let plant = Plant::with(1, &vec![disk; DISKS as usize], &new);
    plant.simulation.keep_tables(&plant.disks).unwrap();
    let began = Timestamp::from_unix_nanos(plant.simulation.now().unix_nanos() - (1 << 50));
    let history = History { size, began, lap: size.chunks / (WIDTH + 1) };
    history.live_through(&plant);

    let (pool, start_up) = timed(|| open(&plant));
    let status = pool.status().unwrap();
    let stored = status.devices.iter().map(|device| device.used_bytes / MIB).sum::<u64>();
    assert_eq!((status.streams.len(), status.holds.len()), (size.streams, size.holds));
    assert!(stored >= size.chunks * 99 / 100, "only {stored} chunks are stored");
    // Capture goes on, so that checkpoints have leases to renew.
    plant.feed(&pool, &StreamOptions::new("s0", Format::Raw), GB, 256_000);
    let places = [0.05, 0.5, 0.98].map(|share| at_place(&plant, &pool, &history, share));
    let [lookup, in_force, durable, release] = [0, 1, 2, 3].map(|at| places.map(|costs| costs[at]));
    let status = median((0..RUNS).map(|_| timed(|| pool.status().unwrap()).1));
    let write = write_cost(&plant, &pool);
    plant.simulation.crash_after(0, Crash::PowerCut);
    drop(pool);
    let recovery = timed(|| open(&plant)).1;

    println!("  {size:?}, on simulated disks with {stored} chunks stored");
    let single = [start_up, recovery, status, write].map(shown);
    println!("    start-up, after a power cut, status, writing a chunk: {}", single.join(", "));
    let rows =
        [("lookup", lookup), ("in force", in_force), ("durable", durable), ("release", release)];
    for (what, places) in rows {
        println!("    {what} at the start, middle and end: {}", places.map(shown).join(", "));
    }
    let costs = Costs { start_up, recovery, lookup, in_force, durable, release, status, write };
    if is_sampling() {
        costs.print_samples(size);
    }
    costs
}

/// The medians of a lookup, a hold until in force, one until durable, and a release, at about this `share` of the
/// way round. Each has a window of its own, so that none finds its chunks in the cache.
fn at_place(plant: &Plant, pool: &Pool, history: &History, share: f64) -> [f64; 4] {
    let any_window = || {
        let age = (1.0 - share - 0.01 * fastrand::f64()) * history.lap as f64;
        // Held stripes take the place of the oldest.
        let age = age * (1.0 - history.size.holds as f64 / history.lap as f64);
        let first = (history.end() - age as u64) * WIDTH;
        let window = history.window(first, WINDOW_CHUNKS);
        // The second copy of the last change is written meanwhile.
        plant.sleep(pool, 0.001);
        (history.bytes_in(first, &window), selection(window))
    };
    let run = |_| {
        let (bytes, window) = any_window();
        let (found, lookup) = timed(|| pool.explain(&window).unwrap());
        assert_eq!(found.stored_bytes, bytes);
        let window = any_window().1;
        let in_force = timed(|| plant.simulation.put_in_force(pool, "h", &window).unwrap()).1;
        pool.release("h").unwrap();
        let (bytes, window) = any_window();
        let (hold, durable) = timed(|| pool.hold("h", &window, None).unwrap());
        assert_eq!(hold.bytes, bytes);
        plant.sleep(pool, 0.001);
        [lookup, in_force, durable, timed(|| pool.release("h").unwrap()).1]
    };
    let runs: Vec<_> = (0..RUNS).map(run).collect();
    [0, 1, 2, 3].map(|at| median(runs.iter().map(|run| run[at])))
}

/// Of each chunk from its sender to its flush, with its share of expiry and of several checkpoints.
fn write_cost(plant: &Plant, pool: &Pool) -> f64 {
    let written =
        || pool.status().unwrap().devices.iter().map(|it| it.written_bytes).sum::<u64>() / MIB;
    let (before, seconds) = (written(), timed(|| plant.sleep(pool, 15.0)).1);
    seconds / (written() - before) as f64
}
