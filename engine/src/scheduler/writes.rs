//! Takes a sealed chunk to a slot, through its write, and through the flush that makes it durable.

use std::io;

use super::{
    Drive, Store,
    drive::{Flight, Write},
};
use crate::{
    catalog::{SlotId, Stream},
    device::{Buf, Op},
    error::{Error, error},
    ingest::Sealed,
    layout::{ChunkHeader, ChunkSeq, Extent, HEADER_BYTES, StateTotals, bind_blocks},
    notice::Notice,
    time::{Now, Tick},
};

impl Store {
    pub(super) fn write(
        &mut self,
        source: usize,
        drive: usize,
        id: SlotId,
        deadline: Tick,
        now: Now,
    ) {
        let seq = self.take_slot(drive, id);
        let Sealed { mut buf, mut extent, flush_by, arrived, more_follows, is_hot, .. } =
            self.sources[source].queue.pop_front().expect("it has one");
        if extent.row().is_some() && !self.catalog.stripes().wants_parity(&extent) {
            self.supply.take_back(&mut self.sources[source], buf);
            return self.settle_stripe(&extent);
        }
        if is_hot {
            self.warm(drive);
        }
        bind_blocks(&mut buf, &mut extent, self.pool, seq);
        self.catalog.store(id, seq, extent);
        self.catalog.ring_mut().set_writing(id, true);
        self.write_header(&mut buf, id, seq, extent);

        let drive = &mut self.drives[drive];
        let op = Op::write(
            drive.superblock.slot_offset(self.catalog.ring().slot(id).index),
            buf,
            0..extent.chunk_bytes(),
            0,
        );
        drive.submit(
            op,
            Flight::Write(Write {
                slot: id,
                seq,
                extent,
                flush_by,
                arrived,
                more_follows,
                deadline,
            }),
            now.tick,
        );
        if extent.row().is_some() && !self.is_awaiting_parity(&extent) {
            self.write_off(id);
        }
    }

    pub(super) fn write_header(&self, chunk: &mut [u8], id: SlotId, seq: ChunkSeq, extent: Extent) {
        // A stream can be removed while one of its chunks is being rebuilt.
        let Some(Stream { record, .. }) = self.catalog.streams().get(extent.stream) else {
            return chunk[..HEADER_BYTES].fill(0);
        };
        let (slot, StateTotals { durable_before, expired_through, .. }) =
            (self.catalog.ring().slot(id), *self.catalog.totals());
        let (stream_name, coding) = (record.name.clone(), record.coding());
        ChunkHeader { seq, slot, durable_before, expired_through, extent, stream_name, coding }
            .encode(self.pool, chunk);
    }

    /// Sees to a stripe whose parity chunk will never be written.
    fn settle_stripe(&mut self, parity: &Extent) {
        let data: Vec<_> = self
            .catalog
            .stripes()
            .data_of(parity)
            .filter(|&id| !self.catalog.ring().is_sound(id))
            .collect();
        for id in data {
            if !self.catalog.ring()[id].extent.is_empty() && !self.is_awaiting_parity(parity) {
                self.write_off(id);
            }
        }
        self.settle();
    }

    /// Gives up a chunk that no device can take.
    pub(super) fn forfeit(&mut self, at: usize) {
        let why = self.why_unwritable();
        let source = &mut self.sources[at];
        let Sealed { buf, extent, .. } = source.queue.pop_front().expect("it has one");
        self.supply.take_back(source, buf);
        if source.kind.can_wait() {
            source.stop(why);
        }
        if extent.row().is_some() {
            return self.settle_stripe(&extent);
        }
        self.catalog.lose_unplaced(&extent);
        self.settle();
    }

    pub(super) fn why_unwritable(&self) -> Error {
        let failed =
            self.drives.iter().find_map(|drive| Some((&drive.path, drive.failure.as_ref()?)));
        match failed {
            Some((path, why)) => {
                error!(Io, "the pool cannot be written, since {path} has failed: {why}")
            }
            None => error!(
                Refused,
                "holds keep every slot of the devices that are present; release some"
            ),
        }
    }

    pub(super) fn wrote(
        &mut self,
        at: usize,
        write: Write,
        mut buf: Buf,
        result: io::Result<()>,
        now: Now,
    ) {
        let Write { slot, seq, mut extent, flush_by, arrived, more_follows, deadline } = write;
        if let Err(cause) = result {
            self.fail(at, cause, now);
        }
        self.catalog.ring_mut().set_writing(slot, false);
        let source = self.source_at(extent.stream).expect("a source outlives its buffers");
        let (drive, source) = (&mut self.drives[at], &mut self.sources[source]);
        if drive.is_online() {
            source.slack.note(deadline, now.tick);
            if now.tick > deadline {
                source.late += 1;
                self.notices.post(Notice::Late {
                    stream: source.name.clone(),
                    by: now.tick.since(deadline),
                });
            }
            let (oldest, due) = drive.unflushed.unwrap_or((seq, flush_by));
            drive.unflushed = Some((oldest.min(seq), due.min(flush_by)));
            if extent.row().is_some() && self.catalog.ring().stripe(slot).count() == 1 {
                self.catalog.remove(slot);
            }
            return self.supply.take_back(source, buf);
        }
        // A stripe's only data chunk cannot leave without its parity, which is as good as a copy.
        let (catalog, ring) = (&self.catalog, self.catalog.ring());
        let is_only_data =
            ring.stripe(slot).all(|other| (other == slot) == ring[other].extent.row().is_none());
        if is_only_data
            && catalog
                .ring()
                .is_recoverable(slot, |other| other != slot && catalog.ring().is_sound(other))
        {
            self.supply.take_back(source, buf);
            self.catalog.ring_mut().set_damaged(slot);
            return self.settle();
        }
        // The chunk is still in memory, so another device can have it.
        self.catalog.remove(slot);
        bind_blocks(&mut buf, &mut extent, self.pool, seq);
        let order = |extent: &Extent| (extent.end_element(), extent.row());
        let place = source.queue.partition_point(|other| order(&other.extent) < order(&extent));
        source.queue.insert(
            place,
            Sealed { buf, extent, flush_by, arrived, more_follows, is_hot: false, is_short: false },
        );
        self.settle();
    }

    /// Flushes when a stream's `flush_after` needs it, or at once if someone waits.
    pub(super) fn dispatch_flushes(&mut self, now: Now) -> bool {
        if self.drives.iter().all(|drive| {
            drive.unflushed.is_none() && !drive.step.needs_flush() && !drive.log.needs_flush()
        }) {
            return false;
        }
        let is_awaited =
            self.is_data_awaited() || self.sources.iter().any(|source| source.port.is_none());
        let due = if is_awaited { Tick::NEVER } else { now.tick };
        let mut busy = false;
        for drive in
            self.drives.iter_mut().filter(|drive| drive.flushing.is_none() && drive.is_here())
        {
            if drive.step.start_flush()
                || drive.log.needs_flush()
                || drive.unflushed.is_some_and(|(_, flush_by)| flush_by <= due)
            {
                drive.flushing = Some(drive.unflushed.take().map(|(seq, _)| seq));
                drive.log.begin_flush();
                drive.submit(Op::flush(0), Flight::Flush, now.tick);
                busy = true;
            }
        }
        busy
    }

    pub(super) fn flushed(&mut self, at: usize, result: io::Result<()>, now: Now) {
        if let Err(cause) = result {
            self.fail(at, cause, now);
        }
        self.drives[at].flushing = None;
        self.drives[at].log.end_flush();
        self.flushed_metadata(at);
        self.settle();
    }

    /// Works out how far the pool, and each stream that is being written, is durable.
    pub(super) fn settle(&mut self) {
        let catalog = &mut self.catalog;
        if self.checkpointer.has_begun_run() {
            let volatile = self.drives.iter().filter_map(Drive::oldest_volatile).min();
            catalog.totals_mut().durable_before = volatile.unwrap_or(catalog.totals().seq.next());
        }
        for source in &self.sources {
            let stream = catalog.streams().get(source.stream).expect("a source has a stream");
            let mut chunks =
                catalog.contents(source.stream).chunks_from(stream.record.acknowledged, None);
            let is_volatile = |&id: &SlotId| {
                catalog
                    .ring()
                    .stripe(id)
                    .any(|member| catalog.ring()[member].seq >= catalog.totals().durable_before)
            };
            let volatile = chunks.find(is_volatile).map(|id| &catalog.ring()[id].extent);
            let pending =
                volatile.into_iter().chain(source.queue.iter().map(|sealed| &sealed.extent));
            let end = pending
                .map(|extent| extent.first_element)
                .chain(source.open_stripe)
                .chain(self.journal.first_unsettled(source.stream))
                .fold(stream.end_element(), u64::min);
            drop(chunks);
            let record =
                catalog.streams_mut().record_mut(source.stream).expect("a source has a stream");
            record.acknowledged = record.acknowledged.max(end);
        }
    }

    pub(super) fn online_slots(&self) -> u32 {
        self.drives
            .iter()
            .filter(|drive| drive.is_online())
            .map(|drive| self.catalog.ring().slots_in_use(drive.member()))
            .sum()
    }
}
