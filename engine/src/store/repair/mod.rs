//! The store's part in rebuild and scrub: it finds the stripes that need repair, and writes the chunks that
//! a caller has reconstructed. The reading and the arithmetic are on the caller's thread, in `pool/`.
//!
//! A reconstructed chunk's header is written only once its body is durable, and the chunk that it replaces
//! leaves the catalog only once the header is. So at every moment a crash finds one good copy.
//!
//! Invariants:
//! - At most one chunk is being repaired, and at most one of its steps is in flight.
//! - The repair has its buffer, unless a write of it is in flight.

mod leaving;
pub(super) mod requests;
mod stripe;
#[cfg(test)]
mod tests;
mod walk;

use requests::WriteRepair;
pub(crate) use stripe::{Stripe, StripeChunk};
use walk::Stripes;
pub(crate) use walk::{WalkCursor, Wanted};

use super::{
    Effects, Reply, Urgency,
    devices::{Devices, Drive, DriveIndex, Operation},
};
use crate::{
    catalog::{Catalog, SlotId},
    device::{Op, ReadBuffer},
    error::{Error, error},
    layout::{ChunkSeq, DeviceId, Extent, HEADER_BYTES},
    time::Tick,
};

/// The slot that a repair has claimed.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub drive: DriveIndex,
    pub slot: SlotId,
    pub seq: ChunkSeq,
}

/// The four steps of a repair, in order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    WriteBody,
    FlushBody,
    WriteHeader,
    FlushHeader,
}

struct Repair {
    /// `None` while the device has it.
    chunk: Option<ReadBuffer>,
    extent: Extent,
    avoid: Vec<DeviceId>,
    reply: Reply<()>,
    target: Option<Target>,
    step: Step,
    is_in_flight: bool,
}

pub(super) struct Repairer {
    repair: Option<Repair>,
    /// Whether anything has happened since the last rebuild that may call for another.
    needs_rebuild: bool,
}

impl Repairer {
    pub fn new() -> Self {
        Self { repair: None, needs_rebuild: true }
    }

    pub fn want_rebuild(&mut self) {
        self.needs_rebuild = true;
    }

    pub fn is_busy(&self) -> bool {
        self.repair.is_some()
    }

    fn start(&mut self, WriteRepair { chunk, extent, avoid }: WriteRepair, reply: Reply<()>) {
        assert!(!self.is_busy(), "callers repair under a lock");
        let (chunk, step) = (Some(chunk), Step::WriteBody);
        self.repair =
            Some(Repair { chunk, extent, avoid, reply, target: None, step, is_in_flight: false });
    }

    /// A chunk that waits for a slot, and the devices that it should keep off.
    pub fn unplaced(&self) -> Option<(&Extent, &[DeviceId])> {
        let repair = self.repair.as_ref().filter(|repair| repair.target.is_none())?;
        Some((&repair.extent, &repair.avoid))
    }

    /// Gives the chunk its slot. Returns the chunk, for the caller to write its header into.
    pub fn place(&mut self, target: Target) -> (&mut [u8], &mut Extent) {
        let repair = self.repair.as_mut().expect("a chunk waits for a slot");
        repair.target = Some(target);
        (repair.chunk.as_mut().expect("nothing has been written"), &mut repair.extent)
    }

    /// Gives up on a chunk for which there is no slot.
    pub fn refuse(&mut self, why: Error) {
        self.repair.take().expect("a chunk waits for a slot").reply.send(Err(why));
    }

    /// Submits the next step, if the last has finished and the device is not lent. Returns whether it has.
    pub fn submit_step(&mut self, catalog: &Catalog, devices: &mut Devices, now: Tick) -> bool {
        let Some(repair) = self.repair.as_mut().filter(|repair| !repair.is_in_flight) else {
            return false;
        };
        let Target { drive, slot, .. } = repair.target.expect("the chunk has been placed");
        let drive = &mut devices[drive];
        if !drive.queue().is_here() {
            return false;
        }
        let range = match repair.step {
            Step::WriteBody => Some(HEADER_BYTES..repair.extent.chunk_bytes()),
            Step::WriteHeader => Some(0..HEADER_BYTES),
            Step::FlushBody | Step::FlushHeader => None,
        };
        let op = range.map_or(Op::flush(0), |range| {
            let buf = repair.chunk.take().expect("no write is in flight").into_buf();
            Op::write(drive.slot_offset(catalog, slot) + range.start as u64, buf, range, 0)
        });
        repair.is_in_flight = true;
        drive.submit(op, Operation::Repair, now);
        true
    }

    /// Hears that a step has ended. After the last, the chunk takes the place of the one that it replaces.
    pub fn end_step(
        &mut self,
        chunk: Option<ReadBuffer>,
        drive: &mut Drive,
        catalog: &mut Catalog,
        effects: &mut Effects,
    ) {
        if !drive.is_online() {
            return self.abort(drive, catalog);
        }
        let repair = self.repair.as_mut().expect("its step was in flight");
        (repair.chunk, repair.is_in_flight) = (chunk.or(repair.chunk.take()), false);
        repair.step = match repair.step {
            Step::WriteBody => Step::FlushBody,
            Step::FlushBody => Step::WriteHeader,
            Step::WriteHeader => Step::FlushHeader,
            Step::FlushHeader => {
                let (Target { slot, seq, .. }, repair) = self.release_slot(catalog);
                catalog.replace(slot, seq, repair.extent);
                drive.count_repair(repair.extent.chunk_bytes());
                effects.want_checkpoint(Urgency::Soon);
                return repair.reply.send(Ok(()));
            }
        };
    }

    /// Gives up on a repair whose drive has failed.
    pub fn abort(&mut self, drive: &Drive, catalog: &mut Catalog) {
        let why = error!(Io, "{} failed while a chunk was being rebuilt on it", drive.path());
        self.release_slot(catalog).1.reply.send(Err(why));
    }

    fn release_slot(&mut self, catalog: &mut Catalog) -> (Target, Repair) {
        let repair = self.repair.take().expect("its step was in flight");
        let target = repair.target.expect("the chunk has been placed");
        catalog.ring_mut().unclaim(target.slot, target.seq);
        (target, repair)
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, devices: &Devices) {
        let operations = devices.iter().flat_map(|drive| drive.queue().operations());
        let steps = operations.filter(|operation| matches!(operation, Operation::Repair)).count();
        let is_in_flight = self.repair.as_ref().is_some_and(|repair| repair.is_in_flight);
        assert_eq!(steps, usize::from(is_in_flight), "a repair has lost track of its step");
        if let Some(repair) = &self.repair {
            let is_writing =
                is_in_flight && matches!(repair.step, Step::WriteBody | Step::WriteHeader);
            assert_eq!(repair.chunk.is_none(), is_writing, "a repair has lost its buffer");
        }
    }
}
