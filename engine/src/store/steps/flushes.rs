//! Drives checkpoints and flushes, and moves the watermarks when they end.
//!
//! One flush of a drive serves its chunks, its part of a checkpoint and its copy of the journal alike.

use crate::{
    device::Op,
    store::{
        Store,
        devices::{DriveIndex, Operation},
        durability::{Next, Watermarks},
    },
    time::{Now, Tick},
};

impl Store {
    /// Does the next step of a checkpoint, if one is wanted.
    pub(in crate::store) fn checkpoint(&mut self, now: Now) -> bool {
        if self.is_loading {
            return false;
        }
        match self.checkpointer.next(self.catalog.take_changed(), now.tick) {
            Next::Nothing => false,
            Next::Begin => self.begin_checkpoint(now),
            Next::Write => self.devices.indexes().fold(false, |busy, at| {
                self.checkpointer.write(at, &mut self.devices[at], &mut self.catalog, now.tick)
                    | busy
            }),
            Next::End => {
                self.checkpointer.end(self.devices.check_writable(&self.catalog));
                self.settle();
                true
            }
        }
    }

    /// Returns false if the checkpoint has to wait for reserved writes.
    fn begin_checkpoint(&mut self, now: Now) -> bool {
        // A storm of holds must not take the time that reserved writes now need. But if none of them is in
        // flight, they may be waiting for this checkpoint's leases.
        let next_at = self.checkpointer.last_begun_at() + self.reservations.booking().deadline;
        let is_writing = self.devices.iter().any(|drive| drive.queue().writes() > 0);
        if self.slice.is_pressed() && is_writing && now.tick < next_at {
            self.slice.wake(next_at);
            return false;
        }
        for at in self.sources.indexes() {
            self.catch_up(self.sources[at].stream(), now);
        }
        let totals = self.catalog.totals_mut();
        totals.journal.durable = self.journal.durable();
        totals.is_leasing = !self.sources.is_empty() || self.repairer.is_busy();
        self.checkpointer.begin(&mut self.catalog, &mut self.devices, &mut self.effects, now.tick);
        self.apply_effects(now);
        true
    }

    pub(in crate::store) fn can_flush(&self, at: DriveIndex) -> bool {
        !self.watermarks.is_flushing(at) && self.devices[at].queue().is_here()
    }

    /// Flushes each drive that needs it. Chunks wait for their `flush_by`, unless someone waits for them.
    pub(in crate::store) fn flush(&mut self, now: Now) -> bool {
        let has_chunks = self.devices.indexes().any(|at| self.watermarks.flush_by(at).is_some());
        let is_awaited = has_chunks
            && (self.barriers.data().any(|data| self.is_pending(data))
                || self.sources.iter().any(|source| !source.is_open()));
        let due = if is_awaited { Tick::NEVER } else { now.tick };
        let mut busy = false;
        for at in self.devices.indexes() {
            let is_needed = self.checkpointer.needs_flush(at)
                || self.journal.needs_flush(at)
                || self.watermarks.flush_by(at).is_some_and(|flush_by| flush_by <= due);
            if is_needed && self.can_flush(at) {
                self.watermarks.begin_flush(at);
                self.journal.begin_flush(at);
                self.checkpointer.begin_flush(at);
                self.devices[at].submit(Op::flush(0), Operation::Flush, now.tick);
                busy = true;
            }
        }
        busy
    }

    /// If the flush has failed, `fail` has already made each part forget what it would have covered.
    pub(super) fn complete_flush(&mut self, at: DriveIndex) {
        self.watermarks.end_flush(at);
        self.journal.end_flush(at);
        self.checkpointer.end_flush(at, &mut self.devices[at], &mut self.catalog);
        self.effects.settle = true;
    }

    /// Works out how far the pool, and each stream that is being written, is durable.
    pub(in crate::store) fn settle(&mut self) {
        // Before the run's first checkpoint, a chunk that recovery doubted must not be declared durable.
        if self.checkpointer.has_begun_run() {
            self.watermarks.settle_pool(&mut self.catalog, &self.devices);
        }
        let first_uncommitted = |stream| self.journal.first_uncommitted(stream);
        Watermarks::settle_streams(&mut self.catalog, &self.sources, first_uncommitted);
    }
}
