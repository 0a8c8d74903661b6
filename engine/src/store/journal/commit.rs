//! Writes commit blocks to the journal's copies, and acknowledges the records that all of them have flushed.

use super::Journal;
use crate::{
    catalog::Catalog,
    device::{Buf, Op, whole_pages},
    layout::{Bounds, CommitBlock},
    store::{
        Effects,
        devices::{Devices, Drive, DriveIndex, Operation},
        sources::Sources,
    },
    time::Tick,
};

/// A commit block that a copy of the journal is ready for.
pub(in crate::store) struct ReadyBlock {
    pub drive: DriveIndex,
    pub bytes: usize,
    /// When the journal's own reservation allows it, if the journal has one.
    pub reserved_at: Tick,
    /// When it must go for the sake of a reserved stream, or `Tick::NEVER`.
    pub owed_at: Tick,
}

impl Journal {
    /// How many copies there are to ask `ready_block` about. Zero if the backlog is empty.
    pub fn copies_to_write(&self) -> usize {
        if self.backlog.len() == 0 { 0 } else { self.copies.chosen().len() }
    }

    /// The next block for copy number `copy`, if it lacks released records and has room for them.
    pub fn ready_block(&self, copy: usize) -> Option<ReadyBlock> {
        let (drive, released) = (self.copies.chosen()[copy], self.group_commit.released);
        let area = self.copies.area(drive);
        let is_ready = area.buffer.is_some()
            && area.log.wants_block(released)
            && area.log.room(&self.backlog).is_some();
        is_ready.then(|| ReadyBlock {
            drive,
            bytes: whole_pages(area.log.lacks(released) as usize).min(self.sizes.block_bytes_max),
            reserved_at: area.reserved_at,
            owed_at: self.owed.due,
        })
    }

    /// Charges a block to the journal's reservation, which allows the drive's next one at `next_at`.
    pub fn charge_reservation(&mut self, at: DriveIndex, next_at: Tick) {
        self.copies.area_mut(at).reserved_at = next_at;
    }

    /// Submits the block that `ready_block` has announced.
    pub fn write_block(&mut self, at: DriveIndex, drive: &mut Drive, catalog: &Catalog, now: Tick) {
        let bounds =
            Bounds { start: self.backlog.start, durable: self.durable, ..catalog.totals().journal };
        let header =
            CommitBlock { device: drive.id(), page: 0, run: self.run, bounds, position: 0 };
        let (area, released) = (self.copies.area_mut(at), self.group_commit.released);
        let mut buf = area.buffer.take().expect("the copy is ready");
        let pool = drive.superblock().pool;
        let place = area.log.encode_block(header, pool, &self.backlog, released, &mut buf);
        let (offset, bytes) =
            (drive.superblock().journal_offset() + place.start, place.end - place.start);
        self.written_bytes += bytes;
        drive.submit(Op::write(offset, buf, 0..bytes as usize, 0), Operation::CommitBlock, now);
    }

    /// Takes back the buffer of a block that has been written, or has failed or been abandoned.
    pub fn end_write(&mut self, at: DriveIndex, buf: Buf, is_written: bool) {
        let area = self.copies.area_mut(at);
        area.buffer = Some(buf);
        if is_written {
            area.log.wrote();
        }
    }

    pub fn needs_flush(&self, at: DriveIndex) -> bool {
        self.copies.area(at).log.needs_flush()
    }

    /// Hears that a drive has been sent a flush, for whatever reason.
    pub fn begin_flush(&mut self, at: DriveIndex) {
        self.copies.area_mut(at).log.begin_flush();
    }

    pub fn end_flush(&mut self, at: DriveIndex) {
        self.copies.area_mut(at).log.end_flush();
    }

    /// Forgets the blocks that a failed drive had not flushed.
    pub fn forget_unflushed(&mut self, at: DriveIndex) {
        self.copies.area_mut(at).log.doubt();
    }

    /// Has a copy that lacks records catch up, even if nothing else is being written.
    pub fn replicate(&self, effects: &mut Effects) {
        effects.begin_run |= self.copies.logs().any(|log| log.durable() < self.backlog.end);
    }

    /// Acknowledges the records that every copy has flushed, and releases the next group to be committed.
    pub fn acknowledge(
        &mut self,
        catalog: &mut Catalog,
        devices: &Devices,
        sources: &Sources,
        effects: &mut Effects,
        now: Tick,
    ) -> bool {
        let flushed = self.copies.logs().map(|log| log.durable()).min();
        self.durable = self.durable.max(flushed.unwrap_or(0)).max(self.backlog.start);
        if self.durable >= self.owed.end {
            self.owed.due = Tick::NEVER;
        }
        let mut busy = false;
        while let Some((stream, end)) = self.uncommitted.acknowledge_next(self.durable) {
            if sources.of(stream).is_some() {
                effects.settle = true;
            } else if let Some(record) = catalog.streams_mut().record_mut(stream) {
                record.acknowledged = record.acknowledged.max(end);
            }
            busy = true;
        }
        if let Some(error) = self.failure(devices) {
            self.uncommitted.fail_all(&error);
        }
        self.group_commit.advance(self.durable, self.backlog.end, now) | busy
    }
}
