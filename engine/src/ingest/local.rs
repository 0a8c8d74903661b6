//! Looks after the chunk of a caller who appends from a thread of their own, while they are away.

use std::{
    sync::{Arc, Mutex, TryLockError, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{Packer, SourceLink};
use crate::{
    poller::{Poller, Progress, Wait},
    time::{Now, Tick},
};

const RETRY: Duration = Duration::from_micros(200);

/// `None` once the source has closed. The caller locks it to append and never while waiting, and
/// the reactor only ever tries the lock.
pub(crate) type SharedPacker = Arc<Mutex<Option<Packer>>>;

/// It runs on the store's reactor, and so wakes whenever the store does.
pub(crate) struct Tender {
    /// The stream's and its index's, each with the last `seal_before` that has been seen to.
    links: Vec<(Arc<SourceLink>, u64)>,
    packer: SharedPacker,
}

impl Tender {
    pub fn new(packer: Packer) -> (Self, SharedPacker) {
        let links = packer.links().into_iter().map(|link| (link, 0)).collect();
        let packer = Arc::new(Mutex::new(Some(packer)));
        (Self { links, packer: packer.clone() }, packer)
    }

    fn is_stopped(&self) -> bool {
        self.links[0].0.stopped().is_some()
    }

    fn due(&self) -> Tick {
        let due = |(link, sealed_before): &(Arc<SourceLink>, u64)| {
            let is_asked =
                link.seal_before.load(Relaxed) != *sealed_before || !link.peeks.is_empty();
            if is_asked || self.is_stopped() {
                Tick::ZERO
            } else {
                Tick(link.seal_at.load(Relaxed))
            }
        };
        self.links.iter().map(due).fold(Tick::NEVER, Tick::min)
    }
}

impl Poller for Tender {
    fn poll(&mut self, now: Now) -> Progress {
        if now.tick < self.due() {
            return Progress::Idle;
        }
        let mut guard = match self.packer.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return Progress::Idle,
        };
        guard.take_if(|_| self.is_stopped());
        let Some(packer) = guard.as_mut() else { return Progress::Done };
        self.links.iter_mut().for_each(|(link, seen)| *seen = link.seal_before.load(Relaxed));
        packer.tend(now);
        Progress::Busy
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        wait.until(self.due().max(now.tick + RETRY));
    }
}
