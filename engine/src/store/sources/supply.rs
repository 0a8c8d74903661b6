//! Shares the capture buffers among the sources. Holding buffers back is what makes a sender wait.

use super::Source;
use crate::{
    device::{Buf, ReadBufferPool},
    layout::StreamId,
};

/// The most chunks that one device is given to write at once.
const WRITES_MAX: usize = 16;

pub(super) struct Supply {
    /// A stack, so that the buffer used next is the one most likely to be in cache.
    free: Vec<Buf>,
    /// How many capture buffers the pool has.
    capacity: usize,
    /// How many writes a device may have in flight, so that a slow one cannot take every buffer.
    writes_max: usize,
    /// The most buffers for a sender that can wait. More than fill the devices' queues gain it nothing.
    patient_max: usize,
    read_buffers: ReadBufferPool,
    /// How many read buffers have been borrowed for the journal's drain.
    borrowed: usize,
    /// How many buffers hung devices have.
    stranded: usize,
}

impl Supply {
    /// `windows` has, for each drive, the chunk writes in flight beyond which more bring no speed.
    pub fn new(free: Vec<Buf>, read_buffers: ReadBufferPool, windows: &[usize]) -> Self {
        let writes_max = (free.len() / (2 * windows.len())).clamp(2, WRITES_MAX);
        let useful: usize = windows.iter().map(|&window| window.clamp(2, writes_max)).sum();
        let (capacity, patient_max) = (free.len(), useful + 2);
        Self { free, capacity, writes_max, patient_max, read_buffers, borrowed: 0, stranded: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The most buffers that one source can ever have: every buffer of the pool.
    pub fn buffers_max(&self) -> usize {
        self.capacity + self.read_buffers.capacity()
    }

    pub fn writes_max(&self) -> usize {
        self.writes_max
    }

    pub fn take_back(&mut self, source: &mut Source, buf: Buf) {
        source.forget_buffer();
        self.free.push(buf);
    }

    /// Lets a source do without a buffer that a hung device has.
    pub fn strand(&mut self, source: &mut Source) {
        source.forget_buffer();
        self.stranded += 1;
    }

    pub fn take_back_stranded(&mut self, buf: Buf) {
        self.stranded -= 1;
        self.free.push(buf);
    }

    /// Finds the journal's drain one more buffer: a read buffer, or else one that no source is promised.
    pub fn lend_to_drain(&mut self, sources: &mut [Source]) -> bool {
        let is_drain = |source: &Source| source.stream() == StreamId::SHARED;
        let owed: usize = sources.iter().filter(|s| !is_drain(s)).map(Source::buffers_owed).sum();
        let drain = sources.iter_mut().find(|source| is_drain(source));
        let Some(drain) = drain.filter(|drain| drain.buffers() < drain.parity() + 3) else {
            return false;
        };
        let read_buffer = self.read_buffers.take(true).map(|buffer| buffer.into_buf());
        self.borrowed += usize::from(read_buffer.is_some());
        let is_spare = self.free.len() > owed;
        let buf = read_buffer.or_else(|| self.free.pop_if(|_| is_spare));
        buf.map(|buf| drain.give_buffer(buf)).is_some()
    }

    /// Gives readers back as many buffers as the drain has finished with.
    pub fn repay_readers(&mut self, sources: &[Source]) {
        let drain = || sources.iter().find(|source| source.stream() == StreamId::SHARED);
        while self.borrowed > 0
            && self.borrowed > drain().map_or(0, Source::buffers)
            && let Some(buf) = self.free.pop()
        {
            self.read_buffers.put_back(buf);
            self.borrowed -= 1;
        }
    }

    /// Gives one more empty buffer to each source that is short of them, if it may have one.
    pub fn top_up(&mut self, sources: &mut [Source]) -> bool {
        if self.free.is_empty() || !sources.iter().any(Source::is_short) {
            return false;
        }
        let mut owed: usize = sources.iter().map(Source::buffers_owed).sum();
        // Half of the buffers are kept so that senders which cannot wait can ride out a stall.
        let is_live = |source: &Source| source.is_open() && !source.kind().can_wait();
        let kept = if sources.iter().any(is_live) { self.capacity / 2 } else { 0 };
        let mut busy = false;
        for source in sources.iter_mut().filter(|source| source.is_short()) {
            let is_owed = source.buffers_owed() > 0;
            let may_have_more = match source.kind().can_wait() {
                true => source.buffers() < self.patient_max && self.free.len() > owed.max(kept),
                false => self.free.len() > owed,
            };
            if let Some(buf) = self.free.pop_if(|_| is_owed || may_have_more) {
                source.give_buffer(buf);
                owed -= usize::from(is_owed);
                busy = true;
            }
        }
        busy
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, sources: &[Source]) {
        let with_sources: usize = sources.iter().map(Source::buffers).sum();
        assert_eq!(
            self.free.len() + with_sources + self.stranded,
            self.capacity + self.borrowed,
            "a capture buffer has been lost or counted twice"
        );
    }
}
