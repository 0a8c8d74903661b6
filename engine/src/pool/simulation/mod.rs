//! Runs the real engine on simulated disks and a simulated clock, so that a seed replays a run.

pub mod arithmetic;
mod browser;
pub mod catalog;
mod flood;

use std::time::Duration;

use browser::Browser;
pub use browser::Reads;

use super::{NewPool, Pool, PoolOptions, create::format, start};
pub use crate::device::simulated::{Crash, Disk, Fault, Model};
pub use crate::ingest::synthetic::Load;
use crate::{
    device::{self, Blocking, simulated::Machine},
    error::Result,
    ingest::{Packer, StreamOptions, synthetic::SyntheticSource},
    layout::{Features, PoolId},
    query::Selection,
    store::{SourceKind, request::OpenSelection},
    time::{Clock, Timestamp},
};

/// Runs the conformance suite on a real device, which it overwrites, and returns its driver.
pub fn conformance(name: &std::path::Path) -> String {
    let open = || device::open(name).unwrap();
    device::conformance::check(open, &Clock::Real);
    let only = open();
    assert!(device::open(name).is_err_and(|error| error.kind() == crate::ErrorKind::Busy));
    only.driver
}

/// Marks a pool for an on-disk feature that changes nothing, and that no release knows.
pub fn mark_for_trial(pool: &Pool) -> Result<()> {
    pool.mark(Features::TRIAL)
}

/// Attaches a source that runs on the first reactor and cannot wait.
fn udp_packer(pool: &Pool, stream: &StreamOptions) -> Result<Packer> {
    let (kind, bell) =
        (SourceKind::Listener("udp://127.0.0.1:0".parse()?), &pool.gateway.driver.reactors[0].bell);
    Ok(Packer::new(pool.gateway.attach(stream, kind, bell.clone())?, stream))
}

/// A machine with some disks, which all lose power together.
pub struct Simulation {
    machine: Machine,
    clock: Clock,
    seed: u64,
    /// How many slots of a disk may be written between two checkpoints.
    pub lease_slots: usize,
}

impl Simulation {
    /// Time passes only while a caller waits for the pool, and no reactor has a thread.
    pub fn new(seed: u64) -> Self {
        Self { clock: Clock::Simulated(Default::default()), ..Self::in_real_time(seed) }
    }

    /// Only the disks are simulated.
    pub fn in_real_time(seed: u64) -> Self {
        Self {
            machine: Machine::new(seed),
            clock: Clock::Real,
            seed,
            lease_slots: start::LEASE_SLOTS,
        }
    }

    pub fn add_disk(&self, bytes: u64, model: Model) -> Disk {
        self.machine.add_disk(bytes, model)
    }

    /// Adds a disk that has what `disk`, of this machine or another, has now.
    pub fn add_copy(&self, disk: &Disk) -> Disk {
        self.machine.add_copy(disk)
    }

    /// A new machine, with copies of these disks.
    pub fn fork(&self, seed: u64, disks: &[Disk]) -> (Self, Vec<Disk>) {
        let new = Self { lease_slots: self.lease_slots, ..Self::new(seed) };
        let disks = disks.iter().map(|disk| new.machine.add_copy(disk)).collect();
        (new, disks)
    }

    pub fn conformance(&self, disk: &Disk) {
        device::conformance::check(|| disk.device(), &self.clock);
    }

    pub fn create(&self, disks: &[Disk], new: &NewPool) -> Result<()> {
        let devices = disks.iter().map(|disk| Blocking::new(disk.device(), &self.clock));
        format(
            &mut devices.collect::<Result<Vec<_>>>()?,
            PoolId(self.seed.into()),
            new,
            &self.clock,
        )
    }

    pub fn open(&self, disks: &[Disk], options: &PoolOptions) -> Result<Pool> {
        let devices =
            disks.iter().map(Disk::device).map(|device| (device.path.clone(), Ok(device)));
        start::start(devices, options, self.clock.clone(), self.lease_slots)
    }

    /// Crashes as soon as `writes` more writes have been submitted. From then on every operation
    /// fails for a pool that was open, and the disks can be opened anew.
    pub fn crash_after(&self, writes: u64, crash: Crash) {
        self.machine.crash_after(writes, crash);
    }

    pub fn crashes(&self) -> u64 {
        self.machine.crashes()
    }

    /// How many writes power cuts have found unflushed, and so kept, dropped or torn.
    pub fn writes_cut(&self) -> u64 {
        self.machine.writes_cut()
    }

    /// How many writes the disks have been given.
    pub fn writes(&self) -> u64 {
        self.machine.writes()
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now().utc
    }

    pub fn add_to(&self, pool: &Pool, disk: &Disk, spare: bool) -> Result<()> {
        pool.adopt_device(
            disk.device(),
            &super::NewDevice { spare, ..super::NewDevice::new("".into()) },
        )
    }

    /// Gives a running pool a disk that was missing when it was opened.
    pub fn return_to(&self, pool: &Pool, disk: &Disk) -> Result<()> {
        pool.take_in(disk.device())
    }

    /// Makes a disk do nothing for a while.
    pub fn stall(&self, disk: &Disk, length: Duration) {
        disk.stall(self.clock.now().tick, length);
    }

    /// Sends a raw stream its load, until it is dismissed or the pool closes.
    pub fn feed(&self, pool: &Pool, stream: &StreamOptions, load: Load) -> Result<()> {
        let number = move |ordinal: u64, _, place: Option<&mut [u8]>| {
            if let Some(place) = place.filter(|_| load.has_payload) {
                place[..8].copy_from_slice(&ordinal.to_le_bytes());
            }
            true
        };
        self.feed_from(pool, stream, load, number)
    }

    /// The same from a sender that is told each element's ordinal and time, and given its place to
    /// fill unless it is dropped. It says whether more will come.
    pub fn feed_from(
        &self,
        pool: &Pool,
        stream: &StreamOptions,
        load: Load,
        sender: impl FnMut(u64, Timestamp, Option<&mut [u8]>) -> bool + Send + 'static,
    ) -> Result<()> {
        let source =
            SyntheticSource::new(udp_packer(pool, stream)?, load, sender, self.clock.now());
        pool.gateway.driver.reactors[0].add(source);
        Ok(())
    }

    /// Sends a raw stream elements of these `sizes` in turn, with no payload, at `rate` in all.
    pub fn feed_sizes(
        &self,
        pool: &Pool,
        stream: &StreamOptions,
        rate: u64,
        sizes: Vec<usize>,
    ) -> Result<()> {
        let load = Load { rate, element_bytes: 0, has_payload: false };
        let sender = |_, _, _: Option<&mut [u8]>| true;
        let source =
            SyntheticSource::new(udp_packer(pool, stream)?, load, sender, self.clock.now());
        pool.gateway.driver.reactors[0].add(source.with_sizes(sizes));
        Ok(())
    }

    /// Sends a stream these frames for ever, as fast as the next reactor takes them.
    pub fn flood(
        &self,
        pool: &Pool,
        stream: &StreamOptions,
        frames: std::sync::Arc<[u8]>,
    ) -> Result<()> {
        let (reactor, kind) =
            (pool.gateway.next_reactor(), SourceKind::Listener("tcp://127.0.0.1:0".parse()?));
        let link = pool.gateway.attach(stream, kind, reactor.bell.clone())?;
        reactor.add(flood::Flood { packer: Packer::new(link, stream), frames, at: 0 });
        Ok(())
    }

    /// Reads a stream's chunks at random, `depth` at a time, at `rate` or else as fast as it may.
    pub fn browse(
        &self,
        pool: &Pool,
        stream: &str,
        rate: Option<u64>,
        depth: usize,
    ) -> Result<Reads> {
        let opened = pool.gateway.ask(OpenSelection(Selection::stream(stream)))?;
        let depth = if opened.reserved_buffers > 0 {
            (opened.reserved_buffers, true)
        } else {
            (depth, false)
        };
        let (browser, reads) =
            Browser::new(&pool.gateway, opened.scope.stream, rate, depth, self.seed);
        pool.gateway.driver.reactors[0].add(browser);
        Ok(reads)
    }

    /// Lets time pass, and the pool run.
    pub fn sleep(&self, pool: &Pool, duration: Duration) {
        pool.gateway.driver.sleep(duration);
    }
}
