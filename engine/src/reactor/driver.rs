//! What makes the reactors run: a pinned thread each, or in a simulation whoever waits for them.

use std::{
    io,
    sync::{Mutex, PoisonError},
    thread::{self, JoinHandle},
    time::Duration,
};

use crossbeam::channel::{Receiver, TryRecvError};

use super::{Handle, Reactor};
use crate::{
    error::{Error, Result, bail},
    poller::{Doorbell, readable},
    time::{Clock, Tick},
};

/// The cores that the reactors take.
pub(crate) struct Placement {
    cores: Vec<usize>,
    spin: bool,
}

impl Placement {
    /// With no cores given, it takes the last that the process may use: interrupts favour the first.
    pub fn new(cores: &[usize], spin: bool) -> Result<Self> {
        let allowed = core_affinity::get_core_ids().unwrap_or_default();
        let allowed: Vec<_> = allowed.into_iter().map(|core| core.id).collect();
        for (at, core) in cores.iter().enumerate() {
            if !allowed.contains(core) {
                bail!(Invalid, "core {core} is not among those this process may use, {allowed:?}");
            }
            if cores[..at].contains(core) {
                bail!(Invalid, "core {core} is listed twice; a core runs one reactor");
            }
        }
        let cores = if cores.is_empty() {
            vec![allowed.last().copied().unwrap_or(0)]
        } else {
            cores.into()
        };
        Ok(Self { cores, spin })
    }

    /// The NUMA node of the first core.
    pub fn node(&self) -> Option<usize> {
        let entries =
            std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{}", self.cores[0])).ok()?;
        entries
            .flatten()
            .find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
    }
}

pub(crate) struct Driver {
    pub clock: Clock,
    /// The store runs on the first.
    pub reactors: Vec<Handle>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// On a simulated clock, the one reactor.
    stepped: Option<Mutex<Reactor>>,
}

impl Driver {
    pub fn start(clock: Clock, placement: &Placement) -> Result<Self> {
        Self::try_start(clock, placement)
            .map_err(|cause| Error::io("cannot start a reactor", cause))
    }

    fn try_start(clock: Clock, placement: &Placement) -> io::Result<Self> {
        if matches!(clock, Clock::Simulated(_)) {
            let (reactor, handle) = Reactor::new(&clock, None)?;
            let (threads, stepped) = (Mutex::default(), Some(Mutex::new(reactor)));
            return Ok(Self { clock, reactors: vec![handle], threads, stepped });
        }
        let (mut reactors, mut threads) = (Vec::new(), Vec::new());
        for &core in &placement.cores {
            let ((reactor, handle), spin) = (Reactor::new(&clock, Some(core))?, placement.spin);
            reactors.push(handle);
            threads.push(thread::Builder::new().name(format!("reactor-{core}")).spawn(
                move || {
                    if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
                        tracing::warn!("a reactor could not be pinned to core {core}");
                    }
                    reactor.run(spin);
                },
            )?);
        }
        Ok(Self { clock, reactors, threads: Mutex::new(threads), stepped: None })
    }

    /// Runs a simulation one step, and returns false if there is none to run.
    fn step(&self, limit: Tick) -> bool {
        let Some(reactor) = &self.stepped else { return false };
        let mut reactor = reactor.lock().unwrap_or_else(PoisonError::into_inner);
        if reactor.round() {
            // Benchmarks simulate too, and are built without debug assertions.
            #[cfg(any(test, feature = "simulation"))]
            if cfg!(debug_assertions) {
                reactor.pollers.iter().for_each(|poller| poller.check_invariants());
            }
        } else {
            reactor.sleep(limit);
        }
        true
    }

    /// Waits for a message. It fails if the sender has gone, as it does when the pool closes.
    pub fn receive<T>(&self, receiver: &Receiver<T>) -> Result<T> {
        loop {
            match receiver.try_recv() {
                Err(TryRecvError::Empty) if self.step(Tick::NEVER) => {}
                Err(_) => return receiver.recv().map_err(|_| Error::closed()),
                Ok(message) => return Ok(message),
            }
        }
    }

    /// Waits until `is_ready`, which becomes so only with a ring of `bell`.
    pub fn wait_until(&self, bell: &Doorbell, is_ready: impl Fn() -> bool) {
        while !is_ready() {
            if !self.step(Tick::NEVER) {
                bell.arm();
                if !is_ready() {
                    readable([bell.fd()], Duration::MAX);
                    bell.clear();
                }
                bell.disarm();
            }
        }
    }

    pub fn sleep(&self, duration: Duration) {
        let end = self.clock.now().tick + duration;
        while self.clock.now().tick < end {
            if !self.step(end) {
                return thread::sleep(duration);
            }
        }
    }

    /// Waits for every poller to finish.
    pub fn stop(&self) {
        self.reactors.iter().for_each(|reactor| reactor.send(None));
        let mut threads = self.threads.lock().unwrap_or_else(PoisonError::into_inner);
        threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
