//! What the unit tests share: a service on a simulated disk and a fake host, and frames to give it.

mod host;

use std::{
    ops::Range,
    sync::{Arc, Mutex},
};

use forebay_engine::{
    NewPool,
    simulation::{Disk, Model, Simulation},
};
use serde_json::Value;

use self::host::{FakeClock, MemoryConfig, MemoryFiles};
use crate::{ConfigFile, Held, HoldRequest, Host, Result, Service, Unbound, lock};

/// Two VDIF streams of ten frames a second, and a dump directory.
pub const CONFIG: &str = r#"
[dump]
directory = "/dumps"

[[stream]]
name = "high"
format = "vdif"
frame_rate = 10
band = ["1000 MHz", "2000 MHz"]

[[stream]]
name = "low"
format = "vdif"
frame_rate = 10
band = ["500 MHz", "1000 MHz"]
"#;
pub const FRAME_BYTES: usize = 1024;

pub struct Rig {
    pub service: Service,
    pub clock: Arc<FakeClock>,
    pub files: MemoryFiles,
    pub config_file: Arc<MemoryConfig>,
}

impl Rig {
    pub fn new() -> Self {
        let simulation = Simulation::new(15);
        let disks = [simulation.add_disk(32 << 20, Model::flat(500_000_000))];
        let mut new = NewPool::new(Vec::new());
        new.chunk_bytes = Some(256 << 10);
        simulation.create(&disks, &new).unwrap();
        Self::start(&simulation, &disks, CONFIG).unwrap()
    }

    /// Opens the pool on these disks, and starts the streams of a config.
    pub fn start(simulation: &Simulation, disks: &[Disk], config: &str) -> Result<Self> {
        let (clock, files) = (Arc::new(FakeClock::default()), MemoryFiles::default());
        let config_file =
            Arc::new(MemoryConfig { text: Mutex::new(config.into()), ..Default::default() });
        let config = config_file.load()?;
        let mut options = config.pool.clone();
        options.memory_bytes.get_or_insert(16 << 20);
        let pool = simulation.open(disks, &options)?;
        let host = Host {
            clock: clock.clone(),
            files: Arc::new(files.clone()),
            config_file: config_file.clone(),
        };
        let service = Service::new(pool, config, host);
        service.start_streams(Unbound::Refuse)?;
        Ok(Self { service, clock, files, config_file })
    }

    /// Replaces the config file's text.
    pub fn edit(&self, text: impl Into<String>) {
        *lock(&self.config_file.text) = text.into();
    }

    /// Records the frames with these numbers in one of the config's streams.
    pub fn record(&self, stream: &str, numbers: Range<u32>) {
        let mut writer =
            self.service.pool.writer(self.service.config().stream(stream).unwrap()).unwrap();
        writer.append(&frames(numbers)).unwrap();
        writer.finish().unwrap();
    }

    /// Makes a hold from the JSON that HTTP would take.
    pub fn hold(&self, json: Value) -> Result<Held> {
        let request: HoldRequest = serde_json::from_value(json).unwrap();
        let dump_to = request.wants_dump().then(|| self.service.dump_directory().unwrap());
        self.service.hold(&request.trigger(&self.service.config())?, dump_to.as_ref())
    }

    pub fn hold_names(&self) -> Vec<String> {
        let mut names: Vec<_> =
            self.service.status().unwrap().holds.into_iter().map(|hold| hold.name).collect();
        names.sort();
        names
    }
}

/// VDIF frames. Frame `n` is `n / 10` seconds after 2025-01-01, and its payload is the byte `n`.
pub fn frames(numbers: Range<u32>) -> Vec<u8> {
    let frame = |n: u32| {
        let header = [n / 10, 50 << 24 | (n % 10), FRAME_BYTES as u32 / 8, 1 << 26, 0, 0, 0, 0];
        let mut frame = header.map(u32::to_le_bytes).concat();
        frame.resize(FRAME_BYTES, n as u8);
        frame
    };
    numbers.flat_map(frame).collect()
}

/// The time this many whole seconds, under a minute, after frame 0.
pub fn second(seconds: u32) -> String {
    format!("2025-01-01T00:00:{seconds:02}Z")
}
