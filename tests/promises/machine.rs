//! A seed's disks, and a record of what has really been done to them.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use fastrand::Rng;
use forebay_engine::{
    NewPool, Pool, PoolOptions, RingOrder,
    simulation::{Disk, Fault, Model, Simulation},
};

use crate::{support::secrets::KeyFile, tally::Tally};

pub const CHUNK_BYTES: u64 = 64 << 10;
/// Formatting profiles each disk, which costs more than a run. So seeds share this many blank pools.
pub const SHAPES: u64 = 48;
const JOURNAL_BYTES: u64 = 256 << 10;
/// Both superblocks and states, the journal, and the slot table.
const OVERHEAD_BYTES: u64 = (560 << 10) + JOURNAL_BYTES;

#[derive(Clone, Debug)]
pub struct Shape {
    /// Of each disk.
    pub slots: Vec<u64>,
    pub parity: u8,
    /// Whether the disks are so slow that a few megabytes make streams compete for them.
    pub is_slow: bool,
}

/// A pool as `init` leaves it.
pub struct Blank {
    pub shape: Shape,
    simulation: Simulation,
    disks: Vec<Disk>,
    /// An idle copy, which answers what would be admitted.
    pub planner: Pool,
    newcomer: Newcomer,
}

/// The kind of disk that is added to a pool.
#[derive(Clone)]
pub struct Newcomer {
    bytes: u64,
    model: Model,
    /// How many writes it takes to add one to an idle pool. Most of them are the profile's.
    pub writes: u64,
}

impl Newcomer {
    /// Tries one on `pool`. It is no smaller than the others.
    fn new(shape: &Shape, simulation: &Simulation, pool: &Pool, rng: &mut Rng) -> Self {
        let bytes = OVERHEAD_BYTES + (shape.slots_min() + rng.u64(..8)) * CHUNK_BYTES;
        // Profiling takes the same simulated time on any disk, so a fast one costs real time.
        let model = match shape.is_slow {
            true => shape.model(rng),
            false => Model::flat(rng.u64(10..20) * 1_000_000),
        };
        let (disk, before) = (simulation.add_disk(bytes, model.clone()), simulation.writes());
        simulation.add_device(pool, &disk, &simulation.new_device(&disk)).unwrap();
        Self { bytes, model, writes: simulation.writes() - before }
    }
}

impl Blank {
    fn new(number: u64) -> Self {
        let mut rng = Rng::with_seed(number);
        let parity = [0, 1, 1, 2, 0, 1, 2, 3][number as usize / 2 % 8];
        let count = usize::from(parity) + rng.usize(1..=3);
        // In a roomy ring nothing expires, so no loss can pass for expiry.
        let each = if number.is_multiple_of(3) {
            160
        } else {
            8 + 16 / (count as u64 - u64::from(parity))
        };
        let slots = (0..count).map(|_| rng.u64(each..each * 3 / 2)).collect();
        let shape = Shape { slots, parity, is_slow: number % 2 == 1 };

        let (simulation, mut new) = (Simulation::new(number), NewPool::new(Vec::new()));
        let add = |slots: &u64| {
            simulation.add_disk(OVERHEAD_BYTES + slots * CHUNK_BYTES, shape.model(&mut rng))
        };
        let disks: Vec<_> = shape.slots.iter().map(add).collect();
        (new.chunk_bytes, new.journal_bytes, new.parity) =
            (Some(CHUNK_BYTES), Some(JOURNAL_BYTES), parity);
        new.ring_order = [RingOrder::Same, RingOrder::Shifted, RingOrder::Both][rng.usize(..3)];
        simulation.create(&disks, &new).unwrap();
        let (copy, copies) = simulation.fork(number, &disks);
        let mut options = PoolOptions::new(Vec::new());
        options.memory_bytes = Some(0);
        let (trial, tried) = simulation.fork(number, &disks);
        let newcomer =
            Newcomer::new(&shape, &trial, &trial.open(&tried, &options).unwrap(), &mut rng);
        Self { planner: copy.open(&copies, &options).unwrap(), shape, simulation, disks, newcomer }
    }
}

impl Shape {
    pub fn slots_min(&self) -> u64 {
        *self.slots.iter().min().unwrap()
    }

    fn model(&self, rng: &mut Rng) -> Model {
        let data_disks = self.slots.len() as u64 - u64::from(self.parity);
        let rate = match self.is_slow {
            true => rng.u64(500_000..800_000) / data_disks,
            false => rng.u64(60..200) * 1_000_000,
        };
        let mut model =
            Model { jitter: Duration::from_micros(rng.u64(..2000)), ..Model::flat(rate) };
        // A platter this slow would take seconds to pass over a gap, so it has only zones and seeks.
        if self.is_slow && rng.bool() {
            (model.inner_rate, model.zones) = (rate * 3 / 4, 4);
            model.full_seek = Duration::from_millis(13);
        }
        model
    }
}

/// What seeds share. None of them changes it.
pub struct Workshop {
    blanks: HashMap<u64, Arc<Blank>>,
    pub key: KeyFile,
}

impl Workshop {
    pub fn new() -> Self {
        Self { blanks: HashMap::new(), key: KeyFile::new(1) }
    }

    pub fn blank(&mut self, seed: u64) -> Arc<Blank> {
        let number = seed % SHAPES;
        self.blanks.entry(number).or_insert_with(|| Arc::new(Blank::new(number))).clone()
    }
}

/// What the disks themselves have seen.
#[derive(Default)]
pub struct Record {
    /// How many times the pool has been opened.
    pub life: u32,
    /// For each disk, the last life in which it miswrote, hung, died or was missing.
    pub harmed_in: Vec<u32>,
    /// For each disk, the life in which it came back to a running pool, until it is next harmed.
    pub returned_in: Vec<Option<u32>>,
    /// The lives of such returns that harm has followed.
    relapses: Vec<u32>,
    /// Each disk that has left the pool, or may have, and in which life.
    pub removals: Vec<(usize, u32)>,
    pub has_miswritten: bool,
    pub chunks_written: u64,
    /// The same for each disk.
    pub chunks_on: Vec<u64>,
    pub tally: Tally,
}

impl Record {
    pub fn harm(&mut self, disk: usize) {
        self.harmed_in[disk] = self.life;
        self.relapses.extend(self.returned_in[disk].take());
    }

    /// How many disks may have harmed what was sent in `life`.
    pub fn harmed_since(&self, life: u32) -> usize {
        self.harmed_in.iter().filter(|&&harmed_in| harmed_in >= life).count()
    }

    /// A stripe that began while a disk was away lacks a parity chunk, and may yet end on that
    /// disk. So harm after a return is a second fault. A sound disk's removal loses nothing, but it
    /// takes a chunk from stripes that are not held, and so counts beside any real fault.
    pub fn faults_since(&self, life: u32) -> usize {
        let faults =
            self.harmed_since(life) + self.relapses.iter().filter(|&&own| own == life).count();
        let was_sound = |&&(disk, own): &&(usize, u32)| own >= life && self.harmed_in[disk] < life;
        faults + self.removals.iter().filter(was_sound).count() * usize::from(faults > 0)
    }

    /// Structures are told apart by the magic numbers in `docs/disk-format.md`.
    fn see_write(&mut self, disk: usize, bytes: &[u8], fault: Option<Fault>) {
        self.chunks_written += u64::from(bytes.starts_with(b"FOREBAYc"));
        self.chunks_on[disk] += u64::from(bytes.starts_with(b"FOREBAYc"));
        let Some(fault) = fault else { return };
        self.has_miswritten = true;
        self.harm(disk);
        let how = match fault {
            Fault::Drop => "fault: lost write",
            Fault::Tear => "fault: torn write",
            Fault::Corrupt => "fault: corrupt write",
            Fault::Misdirect => "fault: misdirected write",
        };
        let what = match &bytes[..8] {
            b"FOREBAYc" => "fault: bad write of a chunk",
            b"FOREBAYj" => "fault: bad write of the journal",
            b"FOREBAYs" => "fault: bad write of a state",
            b"FOREBAYt" => "fault: bad write of a slot table",
            _ => "fault: bad write of something else",
        };
        [how, what].into_iter().for_each(|label| self.tally.add(label, 1));
    }
}

pub struct Machine {
    pub shape: Shape,
    pub simulation: Simulation,
    /// Every disk that it has had, whether in the pool or not.
    pub disks: Vec<Disk>,
    pub newcomer: Newcomer,
    record: Arc<Mutex<Record>>,
}

impl Machine {
    pub fn new(blank: &Blank, rng: &mut Rng) -> Self {
        let (mut simulation, disks) = blank.simulation.fork(rng.u64(..), &blank.disks);
        simulation.lease_slots = [4, 6, 16, 1024][rng.usize(..4)];
        let (shape, newcomer, record) =
            (blank.shape.clone(), blank.newcomer.clone(), Arc::default());
        let mut machine = Self { shape, simulation, disks: Vec::new(), newcomer, record };
        disks.into_iter().for_each(|disk| machine.install(disk));
        machine
    }

    fn install(&mut self, disk: Disk) {
        let (at, record) = (self.disks.len(), self.record.clone());
        disk.watch(move |bytes, fault| record.lock().unwrap().see_write(at, bytes, fault));
        self.disks.push(disk);
        let mut record = self.record();
        record.harmed_in.push(0);
        record.returned_in.push(None);
        record.chunks_on.push(0);
    }

    /// Installs a blank disk, and returns its index.
    pub fn install_newcomer(&mut self) -> usize {
        self.install(self.simulation.add_disk(self.newcomer.bytes, self.newcomer.model.clone()));
        self.disks.len() - 1
    }

    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    /// In nanoseconds since 1970, as every time in the model is.
    pub fn now(&self) -> i64 {
        self.simulation.now().unix_nanos()
    }
}
