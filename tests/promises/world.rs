//! One seed's run: a pool's lives, from each start-up to a crash or a close, and the steps in them.

use std::{fmt::Arguments, sync::Arc, time::Duration};

use fastrand::Rng;
use forebay_engine::{Error, ErrorKind, Pool, PoolOptions, Result, Status, simulation::Crash};

use crate::{
    changes::Changes,
    faults::Mischief,
    machine::{Machine, Workshop},
    model::{Hold, Pledge, Standing},
    streams::{self, Kind, Stream},
    tally::Tally,
};

/// What holds from one start-up to the next.
#[derive(Default)]
pub struct Life {
    pub number: u32,
    /// How many crashes there had been when it began.
    pub crashes: u64,
    pub has_stalled: bool,
    /// Whether disks have stalled for longer than any plan allows for.
    pub has_hung: bool,
    /// Whether a disk has been dead or missing.
    pub lacks_disk: bool,
    /// Whether a disk has been told to rest.
    pub has_rested: bool,
    pub has_dropped: bool,
    pub is_room_full: bool,
}

pub struct World {
    pub rng: Rng,
    pub machine: Machine,
    pub mischief: Mischief,
    pub changes: Changes,
    pub streams: Vec<Stream>,
    pub holds: Vec<Hold>,
    pub holds_made: usize,
    /// The holds that were released, and in which life.
    pub released: Vec<(String, u32)>,
    /// The most slots that holds and retention have kept out of the ring.
    pub kept_slots_max: u64,
    /// Until when the reservation may have been out of force, or short of room.
    pub unretained_until: i64,
    /// How many chunks had been written before any arrival that is still to be entered.
    pub chunks_at_last_stock: u64,
    pub life: Life,
    pub tally: Tally,
    options: PoolOptions,
    pool: Option<Arc<Pool>>,
    is_traced: bool,
}

impl World {
    pub fn new(workshop: &mut Workshop, seed: u64, is_traced: bool) -> Self {
        let (mut rng, blank) = (Rng::with_seed(seed), workshop.blank(seed));
        let (streams, options) = streams::choose(&blank, &workshop.key.path(), &mut rng);
        Self {
            machine: Machine::new(&blank, &mut rng),
            mischief: Mischief::new(&blank.shape, &mut rng),
            changes: Changes::new(&blank.shape, seed),
            rng,
            streams,
            holds: Vec::new(),
            holds_made: 0,
            released: Vec::new(),
            kept_slots_max: 0,
            unretained_until: 0,
            chunks_at_last_stock: 0,
            life: Life::default(),
            tally: Tally::default(),
            options,
            pool: None,
            is_traced,
        }
    }

    pub fn run(&mut self) {
        let Self { machine: Machine { shape, simulation, .. }, options, .. } = &self;
        self.trace(format_args!("{shape:?}, leases of {}, {options:?}", simulation.lease_slots));
        self.live();
        let simulation = &self.machine.simulation;
        self.tally.add("fault: crash", simulation.crashes());
        self.tally.add("fault: unflushed write at a power cut", simulation.writes_cut());
        self.tally.add("work: write", simulation.writes());
        self.tally.join(std::mem::take(&mut self.machine.record().tally));
    }

    fn live(&mut self) -> Option<()> {
        for _ in 0..self.rng.u8(1..=3) {
            self.start_up()?;
            self.start_reserved();
            self.resume_change();
            for _ in 0..self.rng.u8(4..24) {
                if self.has_crashed() {
                    break;
                }
                self.step();
                self.take_stock();
            }
            self.shut_down();
        }
        self.start_up()?;
        self.resume_change();
        self.audit();
        self.audit_removals();
        self.shut_down();
        Some(())
    }

    fn step(&mut self) {
        if self.changes.is_due() {
            return self.change_devices();
        }
        let stream = self.rng.usize(..self.streams.len());
        match self.rng.u8(..100) {
            0..42 => self.send(stream),
            42..49 => self.pause(),
            49..58 => self.hold(stream),
            58..61 => self.release(),
            61..69 => self.read_something(stream),
            69..74 => self.keep_house(),
            74..75 => self.remove(stream),
            75..80 => self.plan_crash(),
            _ => self.make_mischief(),
        }
    }

    pub fn trace(&self, what: Arguments<'_>) {
        if self.is_traced {
            let (now, chunks) =
                (self.machine.simulation.now(), self.machine.record().chunks_written);
            println!("{now} life {} chunk {chunks}: {what}", self.life.number);
        }
    }

    fn trace_room(&self, status: &Status) {
        if self.is_traced {
            let written: Vec<_> = status.devices.iter().map(|d| d.written_bytes >> 16).collect();
            let [held, most] = [status.held_bytes, status.held_bytes_max].map(|bytes| bytes >> 16);
            println!(
                "    {held} of {most} slots held, {:.2} reserved, {written:?} written",
                status.reserved_share
            );
        }
    }

    pub fn pool(&self) -> Arc<Pool> {
        self.pool.clone().expect("it is open")
    }

    /// A pool outlives its machine here, but nobody hears what it then says.
    pub fn has_crashed(&self) -> bool {
        self.machine.simulation.crashes() != self.life.crashes
    }

    /// An answer, unless a crash came first. Only disks that are gone excuse an error.
    #[track_caller]
    pub fn heard<T>(&mut self, parity: usize, answer: Result<T>) -> Option<T> {
        match answer {
            _ if self.has_crashed() => None,
            Ok(value) => Some(value),
            Err(error) => {
                self.trace(format_args!("error: {error}"));
                assert!(self.excuses(parity, &error), "promise 3 or 5: work failed: {error}");
                self.tally.add("work: error for lack of disks", 1);
                None
            }
        }
    }

    fn excuses(&self, parity: usize, error: &Error) -> bool {
        let says = |words| error.to_string().contains(words);
        // Fewer disks admit less, and a reservation on them needs more of the memory.
        let lacks_room =
            ["for its parity", "holds keep every slot", "raise `memory`", "retention is up"]
                .into_iter()
                .any(says);
        let is_beyond_parity = self.machine.record().faults_since(self.life.number) > parity;
        // More parity than the pool's takes wider stripes, for which holds may have left no room.
        let is_too_wide =
            parity > self.machine.shape.parity.into() && says("other streams' retention");
        // Only the state has the names of a producer's keys.
        let is_forgotten = says("there is no key") && !self.is_state_safe(1);
        is_too_wide
            || is_forgotten
            || (lacks_room && (self.life.has_rested || self.changes.has_changed_pool()))
            || self.life.lacks_disk
                && (lacks_room || (is_beyond_parity && error.kind() == ErrorKind::Io))
    }

    fn start_up(&mut self) -> Option<()> {
        while self.pool.is_none() {
            let (number, crashes) = (self.life.number + 1, self.machine.simulation.crashes());
            self.life = Life { number, crashes, ..Life::default() };
            self.machine.record().life = number;
            let disks = self.disks_at_start_up();
            if self.rng.u8(..6) == 0 {
                self.machine.simulation.crash_after(self.rng.u64(1..12), Crash::PowerCut);
            }
            match self.machine.simulation.open(&disks, &self.options) {
                Ok(pool) => self.pool = Some(Arc::new(pool)),
                Err(_) if self.has_crashed() => {}
                // With no disk that has kept every state, their histories can seem to have parted.
                // Misdirected writes can also land on both superblocks.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Refused | ErrorKind::BadData)
                        && !self.is_state_safe(1) =>
                {
                    self.tally.add("limit: every disk harmed, and the pool does not open", 1);
                    return None;
                }
                Err(error) => panic!("promise 2: it does not open: {error}"),
            }
            // What recovery has found is written in the first moments.
            if let Some(pool) = self.pool.as_ref().filter(|_| self.rng.bool()) {
                self.machine.simulation.sleep(pool, Duration::from_millis(100));
            }
            if self.has_crashed() {
                self.trace(format_args!("crashed during start-up"));
                self.tally.add("fault: crash during start-up", 1);
                self.pool = None;
            }
        }
        self.machine.simulation.crash_after(u64::MAX, Crash::Kill);
        self.take_stock();
        if self.rng.u8(..3) == 0 {
            self.audit();
        }
        Some(())
    }

    fn shut_down(&mut self) {
        if !self.has_crashed() && self.rng.u8(..4) > 0 {
            let crash = self.random_crash();
            self.trace(format_args!("{crash:?} now"));
            self.machine.simulation.crash_after(0, crash);
        }
        self.trace(format_args!("close, crashed: {}", self.has_crashed()));
        self.streams.iter_mut().for_each(|stream| stream.writer = None);
        let closed = self.pool.take().expect("it is open").close();
        self.take_arrivals();
        let is_closed = self.heard(0, closed).is_some();
        if !is_closed {
            self.mark_remnants();
        }
        for element in self.streams.iter_mut().flat_map(|stream| &mut stream.elements) {
            if is_closed {
                element.pledge(Pledge::Finished);
            } else if element.life == self.life.number || !element.has_met_crash {
                element.doubt();
                element.has_met_crash = true;
            }
        }
    }

    /// Brings the model up to date with what time and the senders have done, and checks the status.
    pub fn take_stock(&mut self) {
        self.take_arrivals();
        let status = self.pool().status();
        let Some(status) = self.heard(0, status) else { return };
        self.trace_room(&status);
        self.see_devices(&status);
        self.see_holds(&status);
        if self.life.has_stalled || self.life.lacks_disk {
            return;
        }
        for stream in &status.streams {
            assert_eq!(stream.late, 0, "promise 1: {} missed deadlines", stream.name);
        }
        // On spare time, only disks that have plenty of it can keep a `flush_after`.
        let (now, is_slow) = (self.machine.now(), self.machine.shape.is_slow);
        for stream in self.streams.iter_mut().filter(|s| s.kind == Kind::Reserved || !is_slow) {
            let nanos = stream.flush_after.as_nanos();
            let old = stream.elements.iter_mut().filter(|e| (now - e.sent_at) as u128 >= nanos);
            old.filter(|e| e.standing == Standing::Taken).for_each(|e| e.pledge(Pledge::Aged));
        }
    }
}
