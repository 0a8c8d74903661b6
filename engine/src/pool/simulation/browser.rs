//! A simulated reader that asks every device for whole chunks at random, and does not look at them.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use crossbeam::channel::TryRecvError;

use crate::{
    layout::StreamId,
    poller::{Poller, Progress, Wait},
    pool::Gateway,
    store::{Answer, Fetched, Outcome, request::ReadAtRandom},
    time::{Now, Tick},
};

/// How long it waits before it looks again in a ring that has little to read.
const PAUSE: Duration = Duration::from_millis(20);

/// Counts the reads, which end when it is dropped.
pub struct Reads(Arc<AtomicU64>);

impl Reads {
    /// The whole chunks read so far, in bytes of their slots.
    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub(super) struct Browser {
    gateway: Weak<Gateway>,
    stream: StreamId,
    /// Bytes a second, or `None` for all that it can get.
    rate: Option<u64>,
    is_reserved: bool,
    rng: fastrand::Rng,
    /// The reads that are in flight, in a table as long as the most that may be.
    reads: Vec<Option<Answer<Fetched>>>,
    next_at: Tick,
    bytes: Weak<AtomicU64>,
}

impl Browser {
    pub fn new(
        gateway: &Arc<Gateway>,
        stream: StreamId,
        rate: Option<u64>,
        (depth, is_reserved): (usize, bool),
        seed: u64,
    ) -> (Self, Reads) {
        let (reads, rng, next_at) = (
            Reads(Arc::default()),
            fastrand::Rng::with_seed(seed),
            gateway.driver.clock.now().tick,
        );
        let (gateway, bytes) = (Arc::downgrade(gateway), Arc::downgrade(&reads.0));
        (
            Self {
                gateway,
                stream,
                rate,
                is_reserved,
                rng,
                reads: vec![None; depth],
                next_at,
                bytes,
            },
            reads,
        )
    }

    fn ask(&mut self, gateway: &Gateway, number: usize) -> Option<()> {
        let buffer = if self.is_reserved {
            gateway.read_buffers.take_reserved()
        } else {
            gateway.read_buffers.take(true)
        }?;
        let (stream, depth, rng) = (self.stream, self.reads.len(), self.rng.fork());
        let read = ReadAtRandom { stream, number, depth, rng, buffer };
        self.reads[number] = Some(gateway.store.submit(read).ok()?);
        Some(())
    }
}

impl Poller for Browser {
    fn poll(&mut self, now: Now) -> Progress {
        let Some((gateway, bytes)) = self.gateway.upgrade().zip(self.bytes.upgrade()) else {
            return Progress::Done;
        };
        let mut busy = false;
        for number in 0..self.reads.len() {
            match self.reads[number].as_ref().map(Answer::try_recv) {
                None | Some(Err(TryRecvError::Empty)) => {}
                Some(done) => {
                    match matches!(done, Ok(Ok(Fetched { outcome: Outcome::Read, .. }))) {
                        true => drop(bytes.fetch_add(gateway.chunk_bytes as u64, Relaxed)),
                        false => self.next_at = self.next_at.max(now.tick + PAUSE),
                    }
                    (self.reads[number], busy) = (None, true);
                }
            }
        }
        for number in 0..self.reads.len() {
            if self.reads[number].is_none()
                && now.tick >= self.next_at
                && self.ask(&gateway, number).is_some()
            {
                let pace =
                    |rate: u64| Duration::from_secs_f64(gateway.chunk_bytes as f64 / rate as f64);
                (self.next_at, busy) =
                    (self.next_at + self.rate.map_or(Duration::ZERO, pace), true);
            }
        }
        Progress::busy_if(busy)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        if self.next_at > now.tick {
            wait.until(self.next_at);
        }
    }
}
