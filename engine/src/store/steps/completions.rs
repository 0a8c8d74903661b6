//! Hands each operation that a device has finished to the part that started it.

use crate::{
    device::Buf,
    ingest::Sealed,
    layout::bind_blocks,
    store::{
        Store,
        devices::{BufferOwner, ChunkWrite, Completed, DriveIndex, Operation},
        schedule::end_read,
    },
    time::Now,
};

impl Store {
    /// Starts what has been submitted, and completes what has finished.
    pub(in crate::store) fn complete_operations(&mut self, now: Now) -> bool {
        let mut busy = false;
        for at in self.devices.indexes() {
            while let Some(completed) = self.devices[at].complete(now.tick) {
                self.complete(at, completed, now);
                self.apply_effects(now);
                busy = true;
            }
        }
        busy
    }

    fn complete(&mut self, at: DriveIndex, completed: Completed, now: Now) {
        let Completed { operation, buf, result, timing } = completed;
        if let Operation::Write(write) = &operation {
            let load = self.reservations.booking().load;
            self.devices[at].watch_write(&self.catalog, write.slot, timing, load, now.tick);
        }
        let is_ok = result.is_ok();
        if let Some(cause) = result.err().filter(|_| operation.must_succeed()) {
            self.fail(at, cause, now);
            self.effects.settle = true;
        }
        let Self { catalog, devices, journal, read_buffers, effects, .. } = self;
        let drive = &mut devices[at];
        match (operation, buf) {
            (Operation::Write(write), Some(buf)) => self.complete_write(at, write, buf, now),
            (Operation::Read(read), Some(buf)) => {
                end_read(read, read_buffers.wrap(buf), is_ok, catalog)
            }
            (Operation::Metadata, Some(buf)) => drive.return_metadata_buffer(buf),
            (Operation::CommitBlock, Some(buf)) => journal.end_write(at, buf, is_ok),
            (Operation::Flush, _) => self.complete_flush(at),
            (Operation::Repair, buf) => {
                let chunk = buf.map(|buf| read_buffers.wrap(buf));
                self.repairer.end_step(chunk, drive, catalog, effects);
            }
            (Operation::Examination, Some(buf)) => {
                read_buffers.put_back(buf);
                let (took, chunk_time) =
                    (is_ok.then_some(timing.took), self.reservations.booking().chunk_time);
                if let Some(profile) = drive.end_examination(took, chunk_time, now.tick) {
                    drive.set_profile(profile, catalog, effects);
                }
            }
            (Operation::Probe, Some(buf)) => {
                if drive.end_probe(buf, is_ok) {
                    drive.come_online(catalog, effects);
                }
            }
            (Operation::Abandoned(owner), Some(buf)) => match owner {
                BufferOwner::Capture => self.sources.take_back_stranded(buf),
                BufferOwner::Readers => read_buffers.put_back(buf),
                BufferOwner::Drive => drive.return_metadata_buffer(buf),
                BufferOwner::Journal => journal.end_write(at, buf, false),
                BufferOwner::Nobody => unreachable!("a flush has no buffer"),
            },
            (Operation::Abandoned(_), None) => {}
            (_, None) => unreachable!("a transfer has a buffer"),
        }
    }

    /// A chunk whose drive has failed is still in memory, so it is queued again for another drive.
    fn complete_write(&mut self, at: DriveIndex, write: ChunkWrite, mut buf: Buf, now: Now) {
        let ChunkWrite { slot, seq, mut extent, flush_by, arrived, more_follows, deadline } = write;
        let Self { catalog, sources, devices, .. } = self;
        catalog.ring_mut().set_writing(slot, false);
        let source = sources.find(extent.stream).expect("a source outlives its buffers");
        if devices[at].is_online() {
            sources.time_write(source, deadline, now.tick);
            self.watermarks.written(at, seq, flush_by);
            let is_orphaned_parity =
                extent.row().is_some() && catalog.ring().stripe(slot).count() == 1;
            if is_orphaned_parity {
                catalog.remove(slot);
            }
            return sources.take_back(source, buf);
        }
        self.effects.settle = true;
        // A stripe's only data chunk stays in the catalog, marked as damaged, because its parity can rebuild it.
        let is_data = |peer| catalog.ring()[peer].extent.row().is_none();
        let is_only_data = catalog.ring().stripe(slot).all(|peer| (peer == slot) == is_data(peer));
        if is_only_data
            && catalog
                .ring()
                .is_recoverable(slot, |peer| peer != slot && catalog.ring().is_sound(peer))
        {
            catalog.ring_mut().set_damaged(slot);
            return sources.take_back(source, buf);
        }
        catalog.remove(slot);
        // Binding the blocks to the same number again undoes the binding.
        bind_blocks(&mut buf, &mut extent, devices.settings().pool, seq);
        let (is_hot, is_short) = (false, false);
        sources[source].requeue(Sealed {
            buf,
            extent,
            flush_by,
            arrived,
            more_follows,
            is_hot,
            is_short,
        });
    }
}
