//! What a caller's thread needs in order to work with a running pool: the store's handle, a way to wait for
//! its answers, and the read buffers. The pool, its readers and its writers share one.

use std::{
    ops::Range,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use crate::{
    catalog::SlotId,
    cipher::KeyFile,
    device::{ReadBuffer, ReadBufferPool},
    error::Result,
    ingest::{SourceLinks, StreamOptions},
    layout::{ChunkSeq, PoolId},
    poller::Doorbell,
    reactor::{self, Driver},
    store::{
        self, Answer, Fetched, SourceKind,
        request::{Attach, ReadSlot, Request},
    },
};

pub(super) struct Gateway {
    pub driver: Driver,
    pub store: store::Handle,
    pub read_buffers: ReadBufferPool,
    pub pool: PoolId,
    pub chunk_bytes: usize,
    pub append_bytes_max: usize,
    /// The bytes of the appends that are on their way to the journal.
    pub queued_bytes: Arc<AtomicUsize>,
    /// How many listeners have been given a reactor.
    pub listeners: AtomicUsize,
    /// Held by whoever is repairing a stripe.
    pub repairing: super::rebuild::RepairLock,
    /// Held by whoever is consolidating an index.
    pub consolidating: Mutex<()>,
}

impl Gateway {
    /// Sends the store a request, and waits for its answer.
    pub fn ask<R: Request>(&self, request: R) -> Result<R::Answer> {
        self.wait(&self.store.submit(request)?)
    }

    /// Sends the store a request, and does not wait.
    pub fn tell(&self, request: impl Request) -> Result<()> {
        self.store.tell(request)
    }

    /// Waits for the answer to a request that has been submitted. A simulation runs meanwhile.
    pub fn wait<T>(&self, answer: &Answer<T>) -> Result<T> {
        self.driver.receive(answer)?
    }

    /// Opens a source for a stream. `bell` wakes the thread that will run it.
    pub fn attach(
        &self,
        stream: &StreamOptions,
        kind: SourceKind,
        bell: Arc<Doorbell>,
    ) -> Result<SourceLinks> {
        stream.check()?;
        let key_file = self.read_key(&stream.name, stream.key_file.as_deref());
        self.ask(Attach { options: stream.clone(), key_file, kind, bell })
    }

    /// A key is read on the caller's thread, since the store never waits for a file.
    pub fn read_key(&self, stream: &str, path: Option<&Path>) -> Option<KeyFile> {
        path.map(|path| KeyFile::read(path, self.pool.0, stream))
    }

    /// Waits until each copy of the journal has all that the journal has now, or never will.
    pub fn await_journal(&self) -> Result<()> {
        let end = self.ask(crate::store::request::JournalEnd)?;
        while !self.ask(crate::store::request::Replicate { end })? {
            self.driver.sleep(super::reader::PAUSE);
        }
        Ok(())
    }

    /// Starts a read of part of a slot.
    pub fn read(
        &self,
        slot: SlotId,
        seq: Option<ChunkSeq>,
        range: Range<usize>,
        buffer: ReadBuffer,
    ) -> Result<Answer<Fetched>> {
        self.store.submit(ReadSlot { slot, seq, range, buffer })
    }

    /// Listeners are assigned to the reactors in rotation, starting with the one after the store's.
    pub fn next_reactor(&self) -> &reactor::Handle {
        &self.driver.reactors[self.next_reactor_number()]
    }

    /// The same, as a place in `driver.reactors`.
    pub fn next_reactor_number(&self) -> usize {
        (self.listeners.fetch_add(1, Relaxed) + 1) % self.driver.reactors.len()
    }
}
