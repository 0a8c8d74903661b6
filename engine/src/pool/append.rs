//! Synced appends, which go through the journal and need no buffer of their own.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{Gateway, Pool, reader::PAUSE};
use crate::{
    cipher::TRAILER_BYTES,
    error::{Result, bail},
    name::Name,
    store::{
        Answer,
        request::{Append, Ping, QueuedBytes},
    },
};

/// Callers wait while this much is on its way to the journal. Each append counts for its bookkeeping too.
const QUEUED_BYTES_MAX: usize = 8 << 20;
const BOOKKEEPING_BYTES: usize = 1024;

/// An append that has been submitted. It goes ahead even if this is dropped.
#[must_use = "only `wait` tells whether the append is durable"]
pub struct Pending {
    gateway: Arc<Gateway>,
    answer: Answer<u64>,
}

impl Pending {
    /// Waits until the element is durable, and returns the offset of its first byte in the stream.
    pub fn wait(self) -> Result<u64> {
        self.gateway.wait(&self.answer)
    }
}

impl Pool {
    /// Appends one element to a raw stream, which is made if it is new, and waits until it is durable.
    /// Returns the offset of its first byte in the stream.
    ///
    /// Any number of threads may append to any streams, and those that do so at once share a write.
    /// An element may have up to [`Pool::append_bytes_max`].
    /// After an error from a device it may or may not have been stored.
    pub fn append(&self, stream: &str, bytes: &[u8]) -> Result<u64> {
        self.submit(stream, bytes)?.wait()
    }

    /// The largest element that [`Pool::append`] takes: 1 MiB, or less if the chunks or the journal are small.
    pub fn append_bytes_max(&self) -> usize {
        self.gateway.append_bytes_max
    }

    /// The same as [`Pool::append`] without the wait, so that one thread can serve many streams. Appends are stored and become
    /// durable in the order of their submission. It waits only while the journal is full.
    pub fn submit(&self, stream: &str, bytes: &[u8]) -> Result<Pending> {
        let (gateway, name) = (self.gateway.clone(), Name::of_stream(stream)?);
        if bytes.len() > gateway.append_bytes_max {
            bail!(
                Invalid,
                "an append of {} bytes to {name} is over this pool's limit of {}; split it, or use `record`",
                bytes.len(),
                gateway.append_bytes_max
            );
        }
        while gateway.queued_bytes.load(Relaxed) >= QUEUED_BYTES_MAX {
            gateway.ask(Ping)?;
            if gateway.queued_bytes.load(Relaxed) >= QUEUED_BYTES_MAX {
                gateway.driver.sleep(PAUSE);
            }
        }
        let _queued = QueuedBytes::add(&gateway.queued_bytes, bytes.len() + BOOKKEEPING_BYTES);
        // With room for a trailer, encrypting it does not move it.
        let mut copy = Vec::with_capacity(bytes.len() + TRAILER_BYTES);
        copy.extend_from_slice(bytes);
        let answer = gateway.store.submit(Append { name, bytes: copy, _queued })?;
        Ok(Pending { gateway, answer })
    }
}
