//! Reloads good and bad configs and places streams, from a seed, with a crash possible at every write.
//!
//! The service runs on simulated disks, a simulated clock and a fake host. Its sockets are real, on loopback,
//! and frames arrive on them during each reload. `FOREBAY_SEEDS=A..B` chooses other seeds.

mod checks;
mod configs;
mod traffic;

use std::{
    collections::BTreeMap,
    fs,
    net::{SocketAddr, UdpSocket},
    sync::{Arc, Mutex},
    time::Duration,
};

use configs::{ADDRESSES, Good, Listening, RECORDED, SECRET, Surroundings};
use fastrand::Rng;
use forebay_engine::{
    Format, NewPool, Selection, StreamOptions,
    simulation::{Crash, Disk, Model, Simulation},
};
use tempfile::TempDir;
use traffic::Traffic;

use crate::{Service, lock, testing::Rig};

const SEEDS: std::ops::Range<u64> = 0..60;
const STEPS: usize = 30;
/// Below the ports that the kernel gives out.
const FIRST_PORT: u16 = 21_630;

/// An error says what was found wrong.
type Verdict<T = ()> = Result<T, String>;
/// How often each kind of event has happened.
type Tally = BTreeMap<&'static str, usize>;

fn said(error: impl ToString) -> String {
    error.to_string()
}

struct World {
    rng: Rng,
    /// `None` only during a restart.
    rig: Option<Rig>,
    simulation: Simulation,
    disks: Vec<Disk>,
    crashes: u64,
    addresses: Vec<SocketAddr>,
    taken: UdpSocket,
    keys: TempDir,
    /// The config that should be in force, or that a restart would read.
    running: Good,
    traffic: Arc<Mutex<Traffic>>,
    /// The appends that have been acknowledged.
    appended: Vec<Vec<u8>>,
    tally: Tally,
}

impl World {
    fn new(seed: u64) -> Self {
        let (mut rng, simulation) = (Rng::with_seed(seed), Simulation::new(seed));
        let disk = |_| simulation.add_disk(48 << 20, Model::flat(500_000_000));
        let disks: Vec<_> = (0..rng.usize(1..4)).map(disk).collect();
        let mut new = NewPool::new(Vec::new());
        (new.chunk_bytes, new.parity) = (Some(64 << 10), rng.u8(..disks.len().min(2) as u8));
        simulation.create(&disks, &new).unwrap();

        // Each process has a loopback address of its own, so that ranges of seeds can run side by side.
        let [_, a, b, c] = std::process::id().to_be_bytes();
        let address = |port: u16| SocketAddr::from(([127, a | 0x40, b, c], port));
        let addresses: Vec<_> = (FIRST_PORT..).take(ADDRESSES).map(address).collect();
        let traffic = Arc::new(Mutex::new(Traffic::new(&addresses)));
        let sender = traffic.clone();
        disks[0].watch(move |_, _| lock(&sender).send_during_reload());
        let keys = tempfile::tempdir().unwrap();
        for (file, digit) in [("key", "1"), ("copy", "1"), ("other", "2")] {
            fs::write(keys.path().join(file), digit.repeat(64)).unwrap();
        }
        Self {
            running: Good::default().edited(&mut rng).edited(&mut rng),
            taken: UdpSocket::bind(address(0)).unwrap(),
            rig: None,
            crashes: 0,
            appended: Vec::new(),
            tally: Tally::new(),
            rng,
            simulation,
            disks,
            addresses,
            keys,
            traffic,
        }
    }

    fn rig(&self) -> &Rig {
        self.rig.as_ref().unwrap()
    }

    fn service(&self) -> &Service {
        &self.rig().service
    }

    fn surroundings(&self) -> Surroundings<'_> {
        let taken = self.taken.local_addr().unwrap();
        Surroundings { addresses: &self.addresses, taken, keys: self.keys.path() }
    }

    fn has_crashed(&self) -> bool {
        self.simulation.crashes() > self.crashes
    }

    fn count(&mut self, event: &'static str, times: usize) {
        *self.tally.entry(event).or_default() += times;
    }

    /// Takes one step. What a step finds after a crash means nothing, and the restart is judged instead.
    fn step(&mut self) -> Verdict {
        if self.rng.u8(..5) == 0 {
            let crash = if self.rng.bool() { Crash::PowerCut } else { Crash::Kill };
            self.simulation.crash_after(self.rng.u64(..8 * self.disks.len() as u64), crash);
        }
        let verdict = match self.rng.u8(..10) {
            _ if self.has_crashed() => Ok(()),
            0..3 => self.reload_good(),
            3..6 => self.reload_bad(),
            6 => self.place(),
            7 => self.append(),
            8 => self.acknowledge(),
            _ => self.pass_time(),
        };
        let verdict = verdict.map(|()| self.send()).and_then(|()| self.check());
        if self.has_crashed() { self.restart() } else { verdict }
    }

    fn check(&self) -> Verdict {
        self.check_whole().and_then(|()| self.check_frames()).and_then(|()| self.check_appends())
    }

    /// Starts the server on the last good config, as often as crashes call for.
    fn restart(&mut self) -> Verdict {
        loop {
            lock(&self.traffic).crash();
            (self.rig, self.crashes) = (None, self.simulation.crashes());
            let text = self.running.text(&self.surroundings());
            let started = Rig::start(&self.simulation, &self.disks, &text).map_err(said);
            let verdict = started.map(|rig| self.rig = Some(rig)).and_then(|()| self.check());
            if !self.has_crashed() {
                return verdict;
            }
        }
    }

    fn send(&mut self) {
        for (name, stream) in &self.running.listeners {
            for _ in 0..self.rng.u8(..4) {
                lock(&self.traffic).send(stream.address, [name, name], self.rng.usize(..));
            }
        }
    }

    /// Runs `change` while frames arrive on every address that both configs have.
    fn with_traffic<T>(&mut self, next: &Good, change: impl FnOnce(&Self) -> T) -> T {
        let owners = |at| Some((at, [self.running.owner(at)?, next.owner(at)?]));
        let staying: Vec<_> = (0..ADDRESSES).filter_map(owners).collect();
        lock(&self.traffic).staying = staying.clone();
        staying.iter().for_each(|_| lock(&self.traffic).send_during_reload());
        let outcome = change(self);
        lock(&self.traffic).staying.clear();
        let moved = staying.iter().filter(|(_, [old, new])| old != new).count();
        self.count("address passed to another stream", moved);
        outcome
    }

    fn reload_good(&mut self) -> Verdict {
        let next = self.running.edited(&mut self.rng);
        self.rig().edit(next.text(&self.surroundings()));
        let reloaded = self.with_traffic(&next, |world| world.service().reload());
        let closed = (0..ADDRESSES).filter(|&address| next.owner(address).is_none());
        closed.for_each(|address| lock(&self.traffic).hang_up(address));
        self.count(if self.has_crashed() { "crash in a reload" } else { "accepted" }, 1);
        if reloaded.is_ok() && !self.has_crashed() {
            // The answer says that the dismissed streams are durable, so the power may fail at once.
            lock(&self.traffic).acknowledge(|name| !next.listeners.contains_key(name));
            if self.rng.u8(..8) == 0 {
                self.simulation.crash_after(0, Crash::PowerCut);
            }
        }
        // After a crash the operator may put the old config back, and that must start too.
        if !self.has_crashed() || self.rng.bool() {
            self.running = next;
        }
        reloaded.map(drop).map_err(|failure| format!("a good config was refused: {failure}"))
    }

    fn reload_bad(&mut self) -> Verdict {
        let mut rng = self.rng.fork();
        let next = self.running.edited(&mut rng);
        let (text, why) = next.flawed(&self.running, &self.surroundings(), &mut rng);
        let recorded = StreamOptions::new(RECORDED, Format::Vdif);
        let writer = text.contains(RECORDED).then(|| self.service().pool.writer(&recorded));
        let _writer = writer.transpose().map_err(said)?;
        self.rig().edit(text);
        self.expect_refusal(why, |service| service.reload().map(drop))?;
        self.rig().edit(self.running.text(&self.surroundings()));
        Ok(())
    }

    fn expect_refusal(
        &mut self,
        why: &'static str,
        change: impl FnOnce(&Service) -> crate::Result<()>,
    ) -> Verdict {
        let before = self.settings()?;
        let outcome = self.with_traffic(&self.running.clone(), |world| change(world.service()));
        if !outcome.as_ref().is_err_and(|failure| failure.to_string().contains(why)) {
            return Err(format!("a refusal with {why:?} was due, and not {outcome:?}"));
        }
        self.count(why, 1);
        let after = self.settings()?;
        if before == after {
            Ok(())
        } else {
            Err(format!("a refusal has changed\n{before}\nto\n{after}"))
        }
    }

    /// Places a stream as a cluster would. The file may be read-only, or the address taken.
    fn place(&mut self) -> Verdict {
        let Some((name, address)) = self.running.vacancy(&mut self.rng) else { return Ok(()) };
        let stream = Listening::random(name, address, &mut self.rng);
        let table = stream.table(name, &self.surroundings());
        let place =
            |table: &str, service: &Service| service.add_stream(name, &table.parse().unwrap());
        match self.rng.u8(..4) {
            0 => {
                *lock(&self.rig().config_file.is_read_only) = true;
                self.expect_refusal("read-only", |service| place(&table, service))?;
                *lock(&self.rig().config_file.is_read_only) = false;
            }
            1 => {
                let around = self.surroundings();
                let table =
                    table.replace(&around.endpoint(address), &format!("udp://{}", around.taken));
                self.expect_refusal("cannot listen", |service| place(&table, service))?;
            }
            _ => {
                let placed =
                    self.with_traffic(&self.running.clone(), |it| place(&table, it.service()));
                self.count(if self.has_crashed() { "crash in a placing" } else { "placed" }, 1);
                if lock(&self.rig().config_file.text).contains(&format!("name = \"{name}\"")) {
                    self.running.listeners.insert(name, stream);
                }
                placed.map_err(said)?;
                // The next edit of the file lists the streams by name, which is no change.
                self.rig().edit(self.running.text(&self.surroundings()));
                self.service().reload().map_err(said)?;
            }
        }
        Ok(())
    }

    /// Appends to the encrypted stream. If only the file has its key so far, that must not be in the clear.
    fn append(&mut self) -> Verdict {
        let element = self.rng.u64(..).to_le_bytes();
        self.rig()
            .edit(Good { has_secret: true, ..self.running.clone() }.text(&self.surroundings()));
        let appended = self.service().append_element(SECRET, &element);
        self.rig().edit(self.running.text(&self.surroundings()));
        self.appended.extend(appended.is_ok().then(|| element.to_vec()));
        self.count(if appended.is_ok() { "appended" } else { "append refused" }, 1);
        match appended.is_ok() == self.running.has_secret {
            true => Ok(()),
            false => Err(format!("with {:?}, an append gave {appended:?}", self.running)),
        }
    }

    /// Makes every frame durable with a hold. Dismissed streams became so in their reloads.
    fn acknowledge(&mut self) -> Verdict {
        let pool = &self.service().pool;
        for name in self.running.listeners.keys() {
            pool.hold(name, &Selection::stream(*name), None).map_err(said)?;
            pool.release(name).map_err(said)?;
        }
        if !self.has_crashed() {
            let frames = lock(&self.traffic).acknowledge(|_| true);
            self.count("frame acknowledged", frames);
        }
        Ok(())
    }

    fn pass_time(&mut self) -> Verdict {
        let time = Duration::from_millis(self.rng.u64(..3000));
        self.simulation.sleep(&self.service().pool, time);
        Ok(())
    }
}

fn run(seed: u64) -> Verdict<Tally> {
    let mut world = World::new(seed);
    world.restart()?;
    (0..STEPS).try_for_each(|step| world.step().map_err(|why| format!("step {step}: {why}")))?;
    Ok(world.tally)
}

#[test]
fn a_reload_is_all_or_nothing_and_loses_no_frame_whatever_crashes() {
    let chosen = std::env::var("FOREBAY_SEEDS").ok().map(|text| match text.split_once("..") {
        Some((from, to)) => from.parse().unwrap()..to.parse().unwrap(),
        None => text.parse().map(|seed: u64| seed..seed + 1).unwrap(),
    });
    let mut tally = Tally::new();
    for seed in chosen.clone().unwrap_or(SEEDS) {
        let events = run(seed).unwrap_or_else(|why| panic!("seed {seed}, {why}"));
        events.into_iter().for_each(|(event, times)| *tally.entry(event).or_default() += times);
    }
    println!("{tally:#?}");
    // Thirteen reasons to refuse, and eight other events.
    let happened = tally.values().filter(|&&times| times >= 3).count();
    assert!(chosen.is_some() || happened == 21, "some events have hardly happened: {tally:#?}");
}
