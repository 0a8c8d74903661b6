//! A simulated reader that asks every device for whole chunks at random, and does not look at them.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use crossbeam::channel::{Receiver, TryRecvError, bounded};

use crate::{
    layout::{DeviceId, Slot, SlotIndex, StreamId},
    poller::{Poller, Progress, Wait},
    pool::Link,
    scheduler::{Fetched, Outcome, Read},
    time::{Now, Tick},
};

/// How long it waits before it looks again in a ring that has little to read.
const PAUSE: Duration = Duration::from_millis(20);
const TRIES: usize = 1000;

/// Counts the reads, which end when it is dropped.
pub struct Reads(Arc<AtomicU64>);

impl Reads {
    /// The whole chunks read so far, in bytes of their slots.
    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub(super) struct Browser {
    link: Weak<Link>,
    stream: StreamId,
    /// Bytes a second, or `None` for all that it can get.
    rate: Option<u64>,
    is_reserved: bool,
    rng: fastrand::Rng,
    /// Each lane has one read under way at most, and they take the devices in turn.
    lanes: Vec<Option<Receiver<Fetched>>>,
    next_at: Tick,
    bytes: Weak<AtomicU64>,
}

impl Browser {
    pub fn new(
        link: &Arc<Link>,
        stream: StreamId,
        rate: Option<u64>,
        (depth, is_reserved): (usize, bool),
        seed: u64,
    ) -> (Self, Reads) {
        let (reads, rng, next_at) =
            (Reads(Arc::default()), fastrand::Rng::with_seed(seed), link.driver.clock.now().tick);
        let (link, bytes) = (Arc::downgrade(link), Arc::downgrade(&reads.0));
        (
            Self { link, stream, rate, is_reserved, rng, lanes: vec![None; depth], next_at, bytes },
            reads,
        )
    }

    fn ask(&mut self, link: &Link, lane: usize) -> Option<()> {
        let loan = if self.is_reserved {
            link.lender.borrow_reserved()
        } else {
            link.lender.borrow(true)
        }?;
        let ((reply, fetched), mut rng, stream) = (bounded(1), self.rng.fork(), self.stream);
        let range = 0..link.chunk_bytes;
        self.lanes[lane] = Some(fetched);
        let lanes = self.lanes.len();
        link.tell(move |store, now| {
            let ring = store.catalog.ring();
            let devices = store.catalog.members().len();
            let device = if lanes >= devices { lane % devices } else { rng.usize(..devices) };
            let device = DeviceId(device as u16);
            let mut slots = (0..TRIES).filter_map(|_| {
                let slots = ring.slots(device);
                let index = rng.u32(..slots.len().max(1) as u32);
                (slots.len() > 0).then(|| ring.id(Slot { device, index: SlotIndex(index) }))
            });
            if let Some(slot) = slots.find(|&slot| {
                !ring[slot].extent.is_empty()
                    && ring[slot].extent.row().is_none()
                    && ring[slot].extent.stream == stream
            }) {
                store.read(Read { slot, seq: Some(ring[slot].seq), range, loan, reply }, now);
            }
        })
        .ok()
    }
}

impl Poller for Browser {
    fn poll(&mut self, now: Now) -> Progress {
        let Some((link, bytes)) = self.link.upgrade().zip(self.bytes.upgrade()) else {
            return Progress::Done;
        };
        let mut busy = false;
        for lane in 0..self.lanes.len() {
            match self.lanes[lane].as_ref().map(Receiver::try_recv) {
                None | Some(Err(TryRecvError::Empty)) => {}
                Some(done) => {
                    match done.is_ok_and(|fetched| fetched.outcome == Outcome::Read) {
                        true => drop(bytes.fetch_add(link.chunk_bytes as u64, Relaxed)),
                        false => self.next_at = self.next_at.max(now.tick + PAUSE),
                    }
                    (self.lanes[lane], busy) = (None, true);
                }
            }
        }
        for lane in 0..self.lanes.len() {
            if self.lanes[lane].is_none()
                && now.tick >= self.next_at
                && self.ask(&link, lane).is_some()
            {
                let pace =
                    |rate: u64| Duration::from_secs_f64(link.chunk_bytes as f64 / rate as f64);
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
