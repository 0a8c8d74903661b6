//! A simulated sender that cannot wait: what finds no buffer is dropped, as a datagram would be.

use std::time::Duration;

use super::Packer;
use crate::{
    poller::{Poller, Progress, Wait},
    time::{Now, Tick, Timestamp},
};

/// Small elements come in batches, no more often than this.
const BATCH: Duration = Duration::from_millis(2);

/// A steady stream of raw elements.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// Bytes a second.
    pub rate: u64,
    /// The size of each.
    pub element_bytes: usize,
    /// Whether each element starts with its ordinal and is checksummed. If not, its bytes are never touched.
    pub has_payload: bool,
}

pub(crate) struct SyntheticSource<S> {
    packer: Packer,
    rate: u64,
    /// The sizes of its elements, over and over.
    sizes: Vec<usize>,
    /// Is told each element's ordinal and time, and given its place unless it is dropped.
    /// Says whether more will come.
    sender: S,
    started: Tick,
    sent: u64,
    sent_bytes: u64,
    /// Whether the store has had its chance to supply a buffer since one was lacking.
    has_waited: bool,
    goes_on: bool,
}

impl<S> SyntheticSource<S> {
    pub fn new(mut packer: Packer, load: Load, sender: S, now: Now) -> Self {
        packer.striping.encoder.has_payload = load.has_payload;
        Self {
            packer,
            rate: load.rate,
            sizes: vec![load.element_bytes],
            sender,
            started: now.tick,
            sent: 0,
            sent_bytes: 0,
            has_waited: false,
            goes_on: true,
        }
    }

    /// Sends these sizes in turn, in place of its load's one size.
    pub fn with_sizes(self, sizes: Vec<usize>) -> Self {
        Self { sizes, ..self }
    }

    fn next_bytes(&self) -> usize {
        self.sizes[self.sent as usize % self.sizes.len()]
    }

    fn next_at(&self) -> Tick {
        let bytes = u128::from(self.sent_bytes) + self.next_bytes() as u128;
        self.started + Duration::from_nanos((bytes * 1_000_000_000 / u128::from(self.rate)) as u64)
    }
}

impl<S: FnMut(u64, Timestamp, Option<&mut [u8]>) -> bool + Send> Poller for SyntheticSource<S> {
    fn poll(&mut self, now: Now) -> Progress {
        if self.packer.link.stopped().is_some() || !self.goes_on {
            self.packer.report_dropped(now);
            return Progress::Done;
        }
        let sent_before = self.sent;
        while self.next_at() <= now.tick {
            let bytes = self.next_bytes();
            match self.packer.space(bytes) {
                Some(space) => {
                    self.goes_on &= (self.sender)(self.sent, now.utc, Some(&mut space[..bytes]));
                    self.packer.accept(bytes, now);
                    self.has_waited = false;
                }
                None if !std::mem::replace(&mut self.has_waited, true) => return Progress::Busy,
                None => {
                    self.goes_on &= (self.sender)(self.sent, now.utc, None);
                    self.packer.counters.dropped += 1;
                    self.packer.note_dropped(1);
                }
            }
            (self.sent, self.sent_bytes) = (self.sent + 1, self.sent_bytes + bytes as u64);
        }
        Progress::busy_if(self.packer.tend(now) || self.sent > sent_before)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        wait.until(self.next_at().max(now.tick + BATCH).min(self.packer.due()));
    }
}
