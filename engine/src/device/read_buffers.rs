//! The buffers that are set aside for reading. Each returns to its pool when it is dropped.
//!
//! Readers take buffers from here and never from capture, so a stuck reader costs capture nothing.

use std::{
    ops::{Deref, DerefMut},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use crossbeam::channel::{Receiver, Sender, bounded};

use super::Buf;

/// A handle on the pool's read buffers. Its clones share them.
#[derive(Clone)]
pub(crate) struct ReadBufferPool {
    returns: Sender<Buf>,
    free: Receiver<Buf>,
    /// How many buffers are kept for readers with a reservation.
    reserved: Arc<AtomicUsize>,
    claim: Arc<Claim>,
    /// How often a reader has found no buffer to go on with.
    shortages: Arc<AtomicUsize>,
}

/// Marks a buffer as one of the reserved ones. The clones of the pool's claim count those that are in use.
#[derive(Clone, Default)]
pub(crate) struct Claim(Arc<()>);

impl ReadBufferPool {
    pub fn new(buffers: Vec<Buf>) -> Self {
        let (returns, free) = bounded(buffers.len());
        let (reserved, claim, shortages) = Default::default();
        let pool = Self { returns, free, reserved, claim, shortages };
        buffers.into_iter().for_each(|buf| pool.put_back(buf));
        pool
    }

    pub fn capacity(&self) -> usize {
        self.returns.capacity().unwrap_or(0)
    }

    /// Keeps so many buffers for readers with a reservation. One is always left for the others.
    pub fn set_aside(&self, buffers: usize) {
        self.reserved.store(buffers.min(self.capacity() - 1), Relaxed);
    }

    /// How many buffers there are for readers with no reservation.
    pub fn unreserved(&self) -> usize {
        self.capacity() - self.reserved.load(Relaxed)
    }

    /// How many of the free buffers are not kept for readers with a reservation.
    fn spare(&self) -> usize {
        let claimed = Arc::strong_count(&self.claim.0) - 1;
        self.free.len().saturating_sub(self.reserved.load(Relaxed).saturating_sub(claimed))
    }

    pub fn has_spare(&self) -> bool {
        self.spare() > 0
    }

    /// A reader's first buffer is any that is spare. Those for reading ahead leave half for other readers.
    pub fn take(&self, is_first: bool) -> Option<ReadBuffer> {
        let left = if is_first { 0 } else { (self.unreserved() - 1) / 2 };
        let buf = (self.spare() > left).then(|| self.free.try_recv().ok()).flatten();
        if is_first && buf.is_none() {
            self.shortages.fetch_add(1, Relaxed);
        }
        buf.map(|buf| self.wrap(buf))
    }

    /// A count that rises while any reader is waiting for a buffer.
    pub fn shortages(&self) -> usize {
        self.shortages.load(Relaxed)
    }

    pub fn take_reserved(&self) -> Option<ReadBuffer> {
        let buf = self.free.try_recv().inspect_err(|_| _ = self.shortages.fetch_add(1, Relaxed));
        let mut buffer = self.wrap(buf.ok()?);
        buffer.claim = Some(Claim::clone(&self.claim));
        Some(buffer)
    }

    /// Undoes [`ReadBuffer::into_buf`].
    pub fn wrap(&self, buf: Buf) -> ReadBuffer {
        ReadBuffer { buf: Some(buf), returns: self.returns.clone(), claim: None }
    }

    pub fn put_back(&self, buf: Buf) {
        let _ = self.returns.try_send(buf);
    }
}

/// One chunk of memory from a [`ReadBufferPool`].
pub(crate) struct ReadBuffer {
    /// `None` only while it is being dropped.
    buf: Option<Buf>,
    returns: Sender<Buf>,
    pub claim: Option<Claim>,
}

impl ReadBuffer {
    /// Takes the memory out for a device operation. The caller must give it back to the pool afterwards.
    pub fn into_buf(mut self) -> Buf {
        self.buf.take().expect("it has not been dropped")
    }
}

impl Deref for ReadBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.buf.as_ref().expect("it has not been dropped")
    }
}

impl DerefMut for ReadBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.buf.as_mut().expect("it has not been dropped")
    }
}

impl Drop for ReadBuffer {
    fn drop(&mut self) {
        if let Some(buf) = self.buf.take() {
            let _ = self.returns.try_send(buf);
        }
    }
}
