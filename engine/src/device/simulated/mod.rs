//! Disks that tell written bytes from durable ones, and misbehave from a seed.

mod media;
mod model;

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use fastrand::Rng;

pub use media::Fault;
use media::Media;
use model::Mechanism;
pub use model::Model;

use super::{Action, Completion, Device, Op, QUEUE_DEPTH, Queue};
use crate::{
    poller::Wait,
    time::{Now, Tick},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// Each write that no flush has covered is kept, dropped or torn.
    PowerCut,
    /// The process dies. Its writes stay in the disks' caches, where a power cut can still take them.
    Kill,
}

struct Unit {
    media: Media,
    model: Model,
    mechanism: Mechanism,
}

struct Shared {
    rng: Rng,
    units: Vec<Unit>,
    writes: u64,
    planned: Option<(u64, Crash)>,
    crashes: u64,
    writes_cut: u64,
}

#[derive(Clone)]
pub(crate) struct Machine(Arc<Mutex<Shared>>);

impl Machine {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Shared {
            rng: Rng::with_seed(seed),
            units: Vec::new(),
            writes: 0,
            planned: None,
            crashes: 0,
            writes_cut: 0,
        })))
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add_disk(&self, bytes: u64, model: Model) -> Disk {
        let mut shared = self.lock();
        shared.units.push(Unit {
            media: Media::new(bytes),
            model,
            mechanism: Mechanism::default(),
        });
        Disk { machine: self.clone(), number: shared.units.len() - 1 }
    }

    /// Adds a disk that has what is durable on `disk`.
    pub fn add_copy(&self, disk: &Disk) -> Disk {
        let (media, model) = {
            let Unit { media, model, .. } = &disk.machine.lock().units[disk.number];
            (media.durable_copy(), model.clone())
        };
        let copy = self.add_disk(media.bytes, model);
        self.lock().units[copy.number].media = media;
        copy
    }

    pub fn crash_after(&self, writes: u64, crash: Crash) {
        let mut shared = self.lock();
        shared.planned = Some((shared.writes.saturating_add(writes), crash));
        shared.crash_if_due();
    }

    pub fn crashes(&self) -> u64 {
        self.lock().crashes
    }

    pub fn writes_cut(&self) -> u64 {
        self.lock().writes_cut
    }

    pub fn writes(&self) -> u64 {
        self.lock().writes
    }
}

impl Shared {
    fn crash_if_due(&mut self) {
        let Some((_, crash)) = self.planned.take_if(|&mut (at, _)| self.writes >= at) else {
            return;
        };
        self.crashes += 1;
        for unit in &mut self.units {
            if crash == Crash::PowerCut {
                self.writes_cut += unit.media.unflushed_writes() as u64;
            }
            unit.media.crash(crash, &mut self.rng);
        }
    }
}

/// One simulated disk. It outlives the pools that are opened on it.
#[derive(Clone)]
pub struct Disk {
    machine: Machine,
    number: usize,
}

impl Disk {
    /// Makes the write after the next `writes` go wrong.
    pub fn plan_fault(&self, writes: u64, fault: Fault) {
        self.machine.lock().units[self.number].media.plan_fault(writes, fault);
    }

    /// Calls off the faults that are planned and have not happened.
    pub fn cancel_faults(&self) {
        self.machine.lock().units[self.number].media.cancel_faults();
    }

    /// Shows `watcher` each write that the disk begins, and what goes wrong with it.
    pub fn watch(&self, watcher: impl FnMut(&[u8], Option<Fault>) + Send + 'static) {
        self.machine.lock().units[self.number].media.watcher = Some(Box::new(watcher));
    }

    /// Whether every operation fails.
    pub fn set_dead(&self, is_dead: bool) {
        self.machine.lock().units[self.number].media.is_dead = is_dead;
    }

    /// Whether to keep no payload: chunk-sized transfers then take their time and move nothing.
    pub fn set_discarding(&self, discards: bool) {
        self.machine.lock().units[self.number].media.discards = discards;
    }

    /// Every byte that it has, as someone who took it would find them.
    pub fn image(&self) -> Vec<u8> {
        let media = &self.machine.lock().units[self.number].media;
        let mut image = vec![0; media.bytes as usize];
        media.read(0, &mut image);
        image
    }

    pub fn change(&self, change: impl FnOnce(&mut Model)) {
        change(&mut self.machine.lock().units[self.number].model);
    }

    /// Makes the disk do nothing from `now` for a while, once it has finished what it has.
    pub(crate) fn stall(&self, now: Tick, length: Duration) {
        let mechanism = &mut self.machine.lock().units[self.number].mechanism;
        mechanism.busy_until = mechanism.busy_until.max(now) + length;
    }

    /// The time in which bytes have moved, without any seek, rotation or stall.
    pub fn transferring(&self) -> Duration {
        self.machine.lock().units[self.number].mechanism.transferring
    }

    pub(crate) fn device(&self) -> Device {
        let shared = self.machine.lock();
        let queue = SimulatedQueue {
            disk: self.clone(),
            life: shared.crashes,
            pending: Vec::with_capacity(QUEUE_DEPTH),
        };
        Device {
            path: format!("simulated{}", self.number),
            bytes: shared.units[self.number].media.bytes,
            queue: Box::new(queue),
            driver: "simulated".into(),
            geometry: None,
            handicaps: Vec::new(),
            witness: None,
        }
    }
}

struct Pending {
    op: Op,
    done_at: Tick,
    /// The write's number, or for a flush the count of writes that it covers.
    mark: u64,
}

struct SimulatedQueue {
    disk: Disk,
    /// How many crashes there had been when it was opened. It does not outlive the next.
    life: u64,
    pending: Vec<Pending>,
}

impl Queue for SimulatedQueue {
    fn submit(&mut self, mut op: Op, now: Tick) {
        assert!(self.pending.len() < QUEUE_DEPTH);
        let shared = &mut *self.disk.machine.lock();
        if shared.crashes != self.life {
            return self.pending.push(Pending { op, done_at: now, mark: 0 });
        }
        let Unit { media, model, mechanism } = &mut shared.units[self.disk.number];
        let done_at = mechanism.serve(model, media.bytes, &op, now, &mut shared.rng);
        let mark = match op.action {
            Action::Write => media.begin_write(op.offset, op.bytes(), &mut shared.rng),
            Action::Flush | Action::Read => media.finished_writes(),
        };
        shared.writes += u64::from(op.action == Action::Write);
        self.pending.push(Pending { op, done_at, mark });
        shared.crash_if_due();
    }

    fn complete(&mut self, now: Tick) -> Option<Completion> {
        let (at, _) = self
            .pending
            .iter()
            .enumerate()
            .filter(|(_, p)| p.done_at <= now)
            .min_by_key(|(_, p)| p.done_at)?;
        let Pending { mut op, mark, .. } = self.pending.remove(at);
        let shared = &mut *self.disk.machine.lock();
        let media = &mut shared.units[self.disk.number].media;
        let result = if shared.crashes != self.life {
            Err(io::Error::other("the machine has crashed"))
        } else if media.is_dead || op.offset + op.range.len() as u64 > media.bytes {
            if op.action == Action::Write {
                media.abandon_write(mark);
            }
            Err(rustix::io::Errno::IO.into())
        } else {
            match op.action {
                Action::Read => media.read(op.offset, op.bytes()),
                Action::Write => media.finish_write(mark),
                Action::Flush => media.flush(mark),
            }
            Ok(())
        };
        Some(Completion { op, result })
    }

    fn wait(&mut self, _: Now, wait: &mut Wait) {
        self.pending.iter().for_each(|pending| wait.until(pending.done_at));
    }
}
