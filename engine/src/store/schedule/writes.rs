//! The dispatcher's writes: it gives a sealed or a reconstructed chunk a slot, a number and a header.

use super::{
    Dispatcher, expiry,
    placement::{Choice, Conditions, Priority},
};
use crate::{
    catalog::{Catalog, SlotId, Stream},
    device::{Action, Op},
    error::error,
    ingest::Sealed,
    layout::{ChunkHeader, ChunkSeq, Extent, HEADER_BYTES, PoolId, StateTotals, bind_blocks},
    store::{
        Urgency,
        devices::{ChunkWrite, DriveIndex, Operation},
        durability::Losses,
        repair::Target,
        sources::{Source, SourceIndex},
    },
    time::Tick,
};

pub(super) enum Placement {
    At(DriveIndex, SlotId),
    Later,
    Nowhere,
}

impl Dispatcher<'_> {
    /// Finds a slot for a source's next chunk. `is_ready` says whether a drive may be given it now.
    pub(super) fn place_next_of(
        &mut self,
        source: SourceIndex,
        priority: Priority,
        is_ready: impl Fn(&Self, DriveIndex) -> bool,
    ) -> Placement {
        let Sealed { extent, is_hot, .. } = &self.sources[source].queue()[0];
        self.placer.avoid_stripe(self.catalog, extent);
        self.place(Priority { is_hot: *is_hot, ..priority }, is_ready)
    }

    /// Asks the placer, and does what it needs done first.
    fn place(
        &mut self,
        priority: Priority,
        is_ready: impl Fn(&Self, DriveIndex) -> bool,
    ) -> Placement {
        let conditions = Conditions {
            has_begun_run: self.checkpointer.has_begun_run(),
            has_parity: self.reservations.booking().has_parity,
        };
        loop {
            let has_room = |at| {
                let queue = self.devices[at].queue();
                queue.is_here() && queue.writes() < self.sources.writes_max() && is_ready(self, at)
            };
            match self.placer.choose(self.catalog, self.devices, priority, conditions, has_room) {
                Choice::At(at, slot) => return Placement::At(at, slot),
                Choice::Retire(at, slot) => {
                    self.devices[at].retire_slot(self.catalog, slot, self.effects)
                }
                Choice::NeedsLease => {
                    self.hasten_lease(priority);
                    return Placement::Later;
                }
                Choice::Later => return Placement::Later,
                Choice::Nowhere => return Placement::Nowhere,
            }
        }
    }

    /// Asks for the checkpoint that renews the leases. If one is under way and the sender cannot wait, that
    /// checkpoint stops waiting for stalled drives, as far as every stream's parity can stand in for them.
    fn hasten_lease(&mut self, priority: Priority) {
        if self.checkpointer.is_idle() && self.effects.checkpoint < Some(Urgency::Now) {
            self.effects.want_checkpoint(Urgency::Now);
        } else if priority.is_live {
            let parity = self.sources.iter().map(Source::parity).min().unwrap_or(usize::MAX);
            let is_awaited = |at| self.checkpointer.is_writing(at);
            self.devices.stop_waiting_for_stalled(self.catalog, parity, is_awaited);
        }
    }

    /// Empties a slot for a chunk that is about to be written, and returns that chunk's number.
    fn take_slot(&mut self, at: DriveIndex, slot: SlotId) -> ChunkSeq {
        expiry::vacate(self.catalog, self.devices, slot);
        self.devices[at].superblocks_mut().advance_move(self.catalog.ring().slot(slot).index);
        self.checkpointer.count_chunk(at, &self.devices[at], self.catalog);
        let totals = self.catalog.totals_mut();
        totals.journal_age += u32::from(self.journal.has_undrained());
        totals.seq = totals.seq.next();
        totals.seq
    }

    /// Submits a source's next chunk to a slot that `place_next_of` has found.
    pub(super) fn write_chunk(
        &mut self,
        source: SourceIndex,
        at: DriveIndex,
        slot: SlotId,
        deadline: Tick,
    ) {
        let (seq, pool) = (self.take_slot(at, slot), self.devices.settings().pool);
        let Sealed { mut buf, mut extent, flush_by, arrived, more_follows, is_hot, .. } =
            self.sources[source].dequeue();
        if extent.row().is_some() && !self.catalog.stripes().wants_parity(&extent) {
            self.sources.take_back(source, buf);
            self.effects.settle = true;
            return self.losses().forgo_parity(&extent);
        }
        if is_hot {
            self.placer.count_hot(at, self.catalog, self.devices);
        }
        bind_blocks(&mut buf, &mut extent, pool, seq);
        self.catalog.store(slot, seq, extent);
        self.catalog.ring_mut().set_writing(slot, true);
        write_header(self.catalog, pool, &mut buf, slot, seq, extent);

        let drive = &mut self.devices[at];
        let op = Op::write(drive.slot_offset(self.catalog, slot), buf, 0..extent.chunk_bytes(), 0);
        let write = ChunkWrite { slot, seq, extent, flush_by, arrived, more_follows, deadline };
        drive.submit(op, Operation::Write(write), self.now);
        if extent.row().is_some() {
            self.losses().judge_stripe(slot);
        }
    }

    /// Gives up a source's next chunk, which no drive can take. A sender that can wait is stopped.
    pub(super) fn forfeit_chunk(&mut self, source: SourceIndex) {
        let Sealed { buf, extent, .. } = self.sources[source].dequeue();
        self.sources.take_back(source, buf);
        if self.sources[source].kind().can_wait() {
            self.sources[source].stop(self.devices.why_unwritable());
        }
        match extent.row() {
            Some(_) => self.losses().forgo_parity(&extent),
            None => self.catalog.lose_unplaced(&extent),
        }
        self.effects.settle = true;
    }

    fn losses(&mut self) -> Losses<'_> {
        Losses::new(self.catalog, self.devices, self.sources)
    }

    /// Starts a repair's next step. Its first needs a slot, and spare time for a whole chunk.
    pub(super) fn spare_repair(&mut self) -> bool {
        if let Some((extent, avoid)) = self.repairer.unplaced() {
            self.placer.avoid_for_repair(self.catalog, extent, avoid);
            let placement = match self.has_room_to_repair() {
                true => self.place(Priority::default(), |_, _| true),
                false => Placement::Nowhere,
            };
            match placement {
                Placement::At(at, slot) if self.has_time_for_chunk(at) => {
                    self.claim_for_repair(at, slot)
                }
                Placement::At(..) | Placement::Later => return false,
                Placement::Nowhere => {
                    self.repairer.refuse(error!(
                        Refused,
                        "holds leave no room to rebuild in; release some, or add a device"
                    ));
                    return true;
                }
            }
        }
        self.repairer.submit_step(self.catalog, self.devices, self.now)
    }

    /// Rebuilding may take half of the room that holds must leave for capture.
    fn has_room_to_repair(&self) -> bool {
        let (booking, ring) = (self.reservations.booking(), self.catalog.ring());
        let reusable: u32 =
            self.devices.writable().map(|drive| ring.reusable_slots(drive.id())).sum();
        reusable > (booking.ring_slots - booking.keepable_slots) / 2
    }

    /// Whether a drive has spare time for a whole chunk in its slowest zone.
    fn has_time_for_chunk(&mut self, at: DriveIndex) -> bool {
        let (drive, superblock) = (&self.devices[at], self.devices[at].superblock());
        let time = drive.worst_time(
            Action::Write,
            superblock.profile.used_bytes,
            superblock.chunk_bytes(),
        );
        self.allows_spare(at, time)
    }

    fn claim_for_repair(&mut self, at: DriveIndex, slot: SlotId) {
        let (seq, pool) = (self.take_slot(at, slot), self.devices.settings().pool);
        self.catalog.ring_mut().claim(slot);
        let (chunk, extent) = self.repairer.place(Target { drive: at, slot, seq });
        bind_blocks(chunk, extent, pool, seq);
        write_header(self.catalog, pool, chunk, slot, seq, *extent);
    }
}

fn write_header(
    catalog: &Catalog,
    pool: PoolId,
    chunk: &mut [u8],
    slot: SlotId,
    seq: ChunkSeq,
    extent: Extent,
) {
    // A stream can be removed while one of its chunks is being rebuilt.
    let Some(Stream { record, .. }) = catalog.streams().get(extent.stream) else {
        return chunk[..HEADER_BYTES].fill(0);
    };
    let (slot, StateTotals { durable_before, expired_through, .. }) =
        (catalog.ring().slot(slot), *catalog.totals());
    let (stream_name, coding) = (record.name.clone(), record.coding());
    ChunkHeader { seq, slot, durable_before, expired_through, extent, stream_name, coding }
        .encode(pool, chunk);
}
