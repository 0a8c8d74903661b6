//! The figures of docs/sizing.md: `forebay plan` on model profiles, and one node in the simulator.

mod support;

use std::{fs, path::PathBuf, process::ExitCode, time::Duration};

use forebay_config::Config;
use forebay_engine::{
    DeviceProfile, DeviceState, Format, NewPool, Plan, Pool, Profile, RingOrder, Status,
    StreamOptions, simulation::Model,
};
use rustix::time::{ClockId, clock_gettime};
use support::{
    shared::{
        plant::{GB, MIB, Plant},
        site::Site,
    },
    verdict,
};

const PARITY: u8 = 2;
const DEVICES_MAX: usize = 1024;
const DAYS_A_YEAR: f64 = 365.0;
/// Measured, in docs/performance.md: what one core takes from UDP, and encodes with two parity chunks.
const UDP_RATE: f64 = 2089e6;
const PARITY_RATE: f64 = 6243e6;
/// The most that the first reactor has written to a real device.
const DRIVEN_RATE: f64 = 4506e6;
/// The first reactor's, and one for exports, HTTP and the system.
const OTHER_CORES: usize = 2;
/// The bound that the catalog asserts.
const CATALOG_BYTES_A_SLOT: u64 = 128;
/// With no help from caches: the network card's write, the kernel's copy, and each parity's read and write.
const MEMORY_PASSES: f64 = 1.0 + 2.0 + 2.0 * PARITY as f64;
const ELEMENT_BYTES: usize = 1_000_000;
const LAPS: f64 = 2.0;
const FULL_SIZE_SECONDS: f64 = 600.0;

/// An array of equal nodes.
struct Case {
    rate: u64,
    /// Those of one node, in config/examples/sizing.
    config: &'static str,
    profile: &'static str,
    /// What a device is rated to be written in a year.
    yearly_bytes: f64,
    /// Whether devices are added until they are within that.
    keeps_rating: bool,
    /// Simulated devices are this many times smaller, and retention shorter, so that the ring wraps soon.
    shrink: u32,
}

fn main() -> ExitCode {
    support::run(&[("lwa", lwa), ("terabyte", terabyte)])
}

fn lwa() -> bool {
    let (config, profile) = ("lwa.toml", "hdd.json");
    Case {
        rate: 3750 * GB / 1000,
        config,
        profile,
        yearly_bytes: 550e12,
        keeps_rating: false,
        shrink: 100,
    }
    .size()
}

fn terabyte() -> bool {
    let (config, profile, yearly_bytes) = ("terabyte.toml", "nvme.json", 282_600e12 / 5.0);
    Case { rate: 1000 * GB, config, profile, yearly_bytes, keeps_rating: true, shrink: 200 }.size()
}

fn example(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "config/examples/sizing", name].iter().collect()
}

fn total_rate(streams: &[StreamOptions]) -> u64 {
    streams.iter().filter_map(|stream| stream.rate).sum()
}

impl Case {
    fn size(&self) -> bool {
        let streams = Config::load_without_devices(&example(self.config)).unwrap().pool.streams;
        let admitted = self.fewest_devices(|_| true);
        let within_rating = self.fewest_devices(|plan| self.wear(plan) <= 1.0);
        for (what, plan) in [("admitted", &admitted), ("within their rating", &within_rating)] {
            println!(
                "  planned: the fewest devices {what} are {}, each written {:.0} TB a year: {:.2} of its rating",
                plan.devices.len(),
                self.wear(plan) * self.yearly_bytes / 1e12,
                self.wear(plan)
            );
        }
        let plan = if self.keeps_rating { &within_rating } else { &admitted };
        self.describe(plan, &streams);
        self.has_cores(&streams) & self.simulate(plan, &streams) & self.keeps_up(plan, &streams)
    }

    /// What the command says, unless it refuses a stream.
    fn plan(&self, devices: usize) -> Option<Plan> {
        let arguments = format!("plan --json --parity {PARITY} --devices {devices} -c");
        let site = Site::empty();
        let mut command = site.command(&arguments);
        command.arg(example(self.config)).arg("--profile").arg(example(self.profile));
        let output = command.output().unwrap();
        let plan = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
        output.status.success().then_some(plan)
    }

    fn fewest_devices(&self, suffices: impl Fn(&Plan) -> bool) -> Plan {
        let counts: Vec<_> = (2 * usize::from(PARITY) + 1..=DEVICES_MAX).collect();
        let is_too_few = |&count: &usize| !self.plan(count).is_some_and(|plan| suffices(&plan));
        // Doubling first keeps to pools of a likely size, which have far fewer chunks than the limit.
        let end = (3..).map(|power| 1 << power).find(|&end| !is_too_few(&counts[end])).unwrap();
        self.plan(counts[counts[..end].partition_point(is_too_few)]).unwrap()
    }

    /// What a device is written, over what it is rated for.
    fn wear(&self, plan: &Plan) -> f64 {
        plan.devices[0].bytes_per_day as f64 * DAYS_A_YEAR / self.yearly_bytes
    }

    fn describe(&self, plan: &Plan, streams: &[StreamOptions]) {
        let (rate, devices, stripe) = (total_rate(streams), plan.devices.len(), &plan.streams[0]);
        let (nodes, cores) = (self.rate.div_ceil(rate) as usize, streams.len() + OTHER_CORES);
        let capacity: u64 = plan.devices.iter().map(|device| device.capacity_bytes).sum();
        let daily: u64 = plan.devices.iter().map(|device| device.bytes_per_day).sum();
        let (rate, written) = (rate as f64, daily as f64 / 86_400.0);
        println!(
            "  planned: {nodes} nodes, {} devices and {} cores; a node has {:.2} GB/s, {devices} devices and {cores} cores",
            nodes * devices,
            nodes * cores,
            rate / 1e9
        );
        println!(
            "  planned: {}+{} in chunks of {} MiB, {:.1}% of the time, {:.0} MB/s unreserved, {:.1} hours of history, {:.1} drive writes a day",
            stripe.stripe_data,
            stripe.stripe_parity,
            plan.chunk_bytes / MIB,
            100.0 * plan.time_share,
            plan.unreserved_rate as f64 / 1e6,
            plan.history_seconds.unwrap() / 3600.0,
            plan.devices[0].drive_writes_per_day
        );
        println!(
            "  planned: {:.1} GB of buffers, {:.1} GB of catalog, and {:.0} TB for holds",
            plan.memory_bytes_min as f64 / 1e9,
            (capacity / plan.chunk_bytes * CATALOG_BYTES_A_SLOT) as f64 / 1e9,
            plan.held_bytes_max as f64 / 1e12
        );
        println!(
            "  derived: {:.0} Gb/s in, and {:.0} GB/s of memory traffic",
            rate * 8.0 / 1e9,
            (rate * MEMORY_PASSES + written) / 1e9
        );
        println!(
            "  derived: the first reactor writes {:.1} GB/s in {:.0} chunks a second, {:.2} times what is measured, at which it takes {:.0} nodes",
            written / 1e9,
            written / plan.chunk_bytes as f64,
            written / DRIVEN_RATE,
            (self.rate as f64 * written / rate / DRIVEN_RATE).ceil()
        );
    }

    /// A listener receives its stream and adds up its parity on one core.
    fn has_cores(&self, streams: &[StreamOptions]) -> bool {
        let most = 1.0 / (1.0 / UDP_RATE + 1.0 / PARITY_RATE);
        let fastest = streams.iter().filter_map(|stream| stream.rate).max().unwrap() as f64;
        let what = format!("a core takes {:.2} GB/s, target {:.2}", most / 1e9, fastest / 1e9);
        verdict(fastest <= most, &what)
    }

    fn simulate(&self, plan: &Plan, streams: &[StreamOptions]) -> bool {
        let planned = total_rate(streams);
        // With its parity, this is more than the slowest zones can take.
        let excessive = plan.devices.iter().map(|device| device.slowest_write_rate).sum();
        [planned, excessive].into_iter().fold(true, |is_met, rate| {
            let status = self.run(plan, streams, rate);
            let sum = |of: fn(&_) -> u64| status.streams.iter().map(of).sum::<u64>();
            let (received, dropped) = (sum(|s| s.received), sum(|s| s.dropped));
            let failed = status.devices.iter().filter(|d| d.state == DeviceState::Failed).count();
            let what = format!(
                "simulated: {:.2} GB/s with {:.1} GB of buffers and {failed} devices failed: {:.1} TB taken and {:.2}% dropped, target {}",
                rate as f64 / 1e9,
                status.memory_bytes as f64 / 1e9,
                received as f64 * ELEMENT_BYTES as f64 / 1e12,
                100.0 * dropped as f64 / (received + dropped) as f64,
                if rate == planned { "none" } else { "some" }
            );
            let is_whole = dropped + sum(|s| s.gaps.len() as u64) == 0;
            let is_right = if rate == planned { is_whole } else { dropped > 0 };
            verdict(is_right && failed == usize::from(PARITY), &what) && is_met
        })
    }

    /// With devices of full size, and so the whole catalog, times all that the simulator does on its one thread.
    fn keeps_up(&self, plan: &Plan, streams: &[StreamOptions]) -> bool {
        let (plant, pool) = self.start(plan, streams, total_rate(streams), 1);
        let began = thread_seconds();
        plant.sleep(&pool, FULL_SIZE_SECONDS);
        let share = (thread_seconds() - began) / FULL_SIZE_SECONDS;
        let dropped: u64 = pool.status().unwrap().streams.iter().map(|s| s.dropped).sum();
        let what = format!(
            "measured: at full size, with no payload, the engine and the simulator take {:.1}% of a core and drop {dropped}, target under half and none",
            100.0 * share
        );
        verdict(share < 0.5 && dropped == 0, &what)
    }

    /// Sends `rate` for two laps of the ring. Two devices die early in the second.
    fn run(&self, plan: &Plan, streams: &[StreamOptions], rate: u64) -> Status {
        let (plant, pool) = self.start(plan, streams, rate, self.shrink);
        let lap_seconds = plan.history_seconds.unwrap() / f64::from(self.shrink)
            * (total_rate(streams) as f64 / rate as f64);
        plant.sleep(&pool, 1.1 * lap_seconds);
        plant.disks[..PARITY.into()].iter().for_each(|disk| disk.set_dead(true));
        plant.sleep(&pool, (LAPS - 1.1) * lap_seconds);
        pool.status().unwrap()
    }

    /// A node with the least memory, whose streams are sent `rate` in all.
    fn start(
        &self,
        plan: &Plan,
        streams: &[StreamOptions],
        rate: u64,
        shrink: u32,
    ) -> (Plant, Pool) {
        let shortened = |stream: &StreamOptions| {
            let mut stream = stream.clone();
            // The simulated sender makes no frames.
            stream.format = Format::Raw;
            stream.element_bytes = Some(ELEMENT_BYTES..=ELEMENT_BYTES);
            stream.retention = stream.retention.map(|retention| retention / shrink);
            stream
        };
        let streams: Vec<_> = streams.iter().map(shortened).collect();
        let saved: Vec<DeviceProfile> =
            serde_json::from_slice(&fs::read(example(self.profile)).unwrap()).unwrap();
        let profile = &saved[0].profile;
        let device = (profile.device_bytes / u64::from(shrink), model(profile));
        let mut new = NewPool::new(Vec::new());
        // In this order all the disks are in their slowest zones at once, which is the plan's worst case.
        (new.parity, new.chunk_bytes, new.ring_order) =
            (PARITY, Some(plan.chunk_bytes), RingOrder::Same);
        let plant = Plant::with(1, &vec![device; plan.devices.len()], &new);
        let pool = plant.open(&streams, 0);
        for stream in &streams {
            plant.feed(&pool, stream, rate / streams.len() as u64, ELEMENT_BYTES);
        }
        (plant, pool)
    }
}

fn thread_seconds() -> f64 {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap().as_secs_f64()
}

/// A simulated device that has about this profile.
fn model(profile: &Profile) -> Model {
    let [outer, inner] = [0, profile.zones.len() - 1].map(|at| profile.zones[at].write_rate);
    let mut model =
        if outer == inner { Model::flat(outer) } else { Model::mechanical(outer, inner) };
    let stall = Duration::from_nanos(profile.stall_ns_max);
    model.stalls = Some((stall * 1_000_000 / profile.stalled_ppm, stall));
    model
}
