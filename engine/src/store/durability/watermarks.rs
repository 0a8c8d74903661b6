//! Tracks which written chunks a power cut could still take, and from that how far each stream is durable.
//!
//! There are two watermarks. Every chunk numbered below the catalog's `durable_before` has been flushed.
//! Every element of a stream below its record's `acknowledged` is durable with its parity, or named as lost.
//!
//! Invariants:
//! - No chunk that is in flight or unflushed is numbered below `durable_before`.
//! - A drive is flushing exactly while it has a flush of the store's in flight, and it has at most one.
//! - A drive that is not online has no unflushed chunks: they were written off when it failed.

use crate::{
    catalog::{Catalog, SlotId},
    layout::{ChunkSeq, StreamId},
    store::{
        devices::{Devices, DriveIndex, PerDrive},
        sources::Sources,
    },
    time::Tick,
};

/// Chunks whose writes have finished, and that no flush covers yet.
#[derive(Clone, Copy)]
struct Unflushed {
    oldest: ChunkSeq,
    /// When a flush must start, if every stream's `flush_after` is to hold.
    flush_by: Tick,
}

/// A flush in flight.
#[derive(Clone, Copy)]
struct Flush {
    /// The oldest chunk that it covers. `None` if it is only for a checkpoint or the journal.
    oldest: Option<ChunkSeq>,
}

#[derive(Default)]
struct Volatile {
    unflushed: Option<Unflushed>,
    flush: Option<Flush>,
}

impl Volatile {
    fn oldest(&self) -> Option<ChunkSeq> {
        let flushing = self.flush.and_then(|flush| flush.oldest);
        self.unflushed.map(|unflushed| unflushed.oldest).into_iter().chain(flushing).min()
    }
}

pub(in crate::store) struct Watermarks {
    drives: PerDrive<Volatile>,
}

impl Watermarks {
    pub fn new() -> Self {
        Self { drives: PerDrive::new() }
    }

    pub fn add_drive(&mut self) {
        self.drives.push(Volatile::default());
    }

    /// Hears that a chunk's write has finished.
    pub fn written(&mut self, at: DriveIndex, seq: ChunkSeq, flush_by: Tick) {
        let unflushed =
            self.drives[at].unflushed.get_or_insert(Unflushed { oldest: seq, flush_by });
        unflushed.oldest = unflushed.oldest.min(seq);
        unflushed.flush_by = unflushed.flush_by.min(flush_by);
    }

    /// When a drive's next flush must start. `None` if it has no chunk that needs one.
    pub fn flush_by(&self, at: DriveIndex) -> Option<Tick> {
        self.drives[at].unflushed.map(|unflushed| unflushed.flush_by)
    }

    /// Has a drive's unflushed chunks flushed without delay.
    pub fn hurry_flush(&mut self, at: DriveIndex) {
        self.drives[at].unflushed.iter_mut().for_each(|unflushed| unflushed.flush_by = Tick::ZERO);
    }

    pub fn is_flushing(&self, at: DriveIndex) -> bool {
        self.drives[at].flush.is_some()
    }

    /// A flush covers the writes that had finished when it began, and no others.
    pub fn begin_flush(&mut self, at: DriveIndex) {
        let drive = &mut self.drives[at];
        drive.flush = Some(Flush { oldest: drive.unflushed.take().map(|covered| covered.oldest) });
    }

    pub fn end_flush(&mut self, at: DriveIndex) {
        self.drives[at].flush = None;
    }

    /// Stops waiting for a failed drive's chunks to become durable. Returns the oldest that is in doubt.
    pub fn give_up(&mut self, at: DriveIndex) -> Option<ChunkSeq> {
        let drive = &mut self.drives[at];
        let oldest = drive.oldest();
        (drive.unflushed, drive.flush) = (None, drive.flush.map(|_| Flush { oldest: None }));
        oldest
    }

    /// The oldest chunk that is being written or is not yet flushed.
    fn oldest_volatile(&self, devices: &Devices) -> Option<ChunkSeq> {
        let writing = devices.iter().filter_map(|drive| drive.queue().oldest_write());
        writing.chain(self.drives.iter().filter_map(Volatile::oldest)).min()
    }

    /// Moves the pool's watermark up to the oldest chunk that a power cut could take.
    pub fn settle_pool(&self, catalog: &mut Catalog, devices: &Devices) {
        let totals = catalog.totals_mut();
        totals.durable_before = self.oldest_volatile(devices).unwrap_or(totals.seq.next());
    }

    /// Moves the watermark of each stream that has a source. `first_uncommitted` gives a stream's first
    /// element that is in the journal and not yet durable.
    pub fn settle_streams(
        catalog: &mut Catalog,
        sources: &Sources,
        first_uncommitted: impl Fn(StreamId) -> Option<u64>,
    ) {
        for source in sources.iter() {
            let (id, ring, durable_before) =
                (source.stream(), catalog.ring(), catalog.totals().durable_before);
            let stream = catalog.streams().get(id).expect("a source has a stream");
            let is_volatile =
                |&slot: &SlotId| ring.stripe(slot).any(|peer| ring[peer].seq >= durable_before);
            let volatile = catalog
                .contents(id)
                .chunks_from(stream.record.acknowledged, None)
                .find(is_volatile);
            let limits = [
                volatile.map(|slot| ring[slot].extent.first_element),
                source.first_unwritten(),
                first_uncommitted(id),
            ];
            let end = limits.into_iter().flatten().fold(stream.end_element(), u64::min);
            let record = catalog.streams_mut().record_mut(id).expect("a source has a stream");
            record.acknowledged = record.acknowledged.max(end);
        }
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, catalog: &Catalog, devices: &Devices) {
        assert_eq!(self.drives.len(), devices.len(), "the watermarks have missed a drive");
        assert!(
            self.oldest_volatile(devices).is_none_or(|seq| seq >= catalog.totals().durable_before),
            "a chunk counts as durable before it has been flushed"
        );
        for (volatile, drive) in self.drives.iter().zip(devices.iter()) {
            let (path, operations) = (drive.path(), drive.queue().operations());
            let flushes =
                operations.filter(|it| matches!(it, crate::store::devices::Operation::Flush));
            assert_eq!(flushes.count(), volatile.flush.iter().len(), "{path} has lost a flush");
            assert!(drive.is_online() || volatile.oldest().is_none(), "{path} failed unflushed");
        }
    }
}
