//! The operations that a drive can have in flight, and what the store needs in order to complete each.

use std::{io, time::Duration};

use crate::{
    catalog::SlotId,
    device::{Buf, Claim, ReadBuffer},
    layout::{ChunkSeq, Extent},
    store::Reply,
    time::Tick,
};

pub(in crate::store) enum Operation {
    Write(ChunkWrite),
    Read(ChunkRead),
    /// A read of part of a slot that is suspected of being slow.
    Examination,
    /// A write of a superblock, of the state or of the slot table, for a checkpoint.
    Metadata,
    /// A write to the journal.
    CommitBlock,
    Flush,
    /// One of the writes and flushes that store a reconstructed chunk.
    Repair,
    /// A read of a failed device's superblock, to see whether the device is back.
    Probe,
    /// An operation of a hung device. Only its buffer is still wanted.
    Abandoned(BufferOwner),
}

impl Operation {
    /// Whether an error takes the device out of service. A failed read harms only the chunk that was read.
    pub fn must_succeed(&self) -> bool {
        matches!(
            self,
            Self::Write(_) | Self::Metadata | Self::CommitBlock | Self::Flush | Self::Repair
        )
    }
}

/// Who gets the buffer of an abandoned operation, if the device ever gives it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum BufferOwner {
    Capture,
    Readers,
    Drive,
    Journal,
    /// A flush has no buffer.
    Nobody,
}

/// The write of a sealed chunk to its slot. It keeps what is needed to queue the chunk again if the write fails.
pub(in crate::store) struct ChunkWrite {
    pub slot: SlotId,
    pub seq: ChunkSeq,
    pub extent: Extent,
    pub flush_by: Tick,
    pub arrived: Tick,
    pub more_follows: bool,
    /// When the stream's reservation promises that the write has ended, or `Tick::NEVER` on spare time.
    pub deadline: Tick,
}

/// A read of part of a slot into a reader's buffer.
pub(in crate::store) struct ChunkRead {
    pub slot: SlotId,
    /// The chunk that the reader expects in the slot, or `None` if it takes whatever is there.
    pub seq: Option<ChunkSeq>,
    /// Present if the buffer counts against a read reservation.
    pub claim: Option<Claim>,
    pub reply: Reply<Fetched>,
}

/// The answer to a read. The reader gets its buffer back whatever the outcome.
pub(crate) struct Fetched {
    pub buffer: ReadBuffer,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The buffer has the bytes that the device gave. The reader must still verify them.
    Read,
    /// The chunk has left its slot since the reader looked it up.
    Moved,
    Unreadable,
}

/// An operation that the device has finished.
pub(in crate::store) struct Completed {
    pub operation: Operation,
    pub buf: Option<Buf>,
    pub result: io::Result<()>,
    pub timing: Timing,
}

#[derive(Clone, Copy)]
pub(in crate::store) struct Timing {
    /// How long the operation had the device.
    pub took: Duration,
    /// By how much that exceeded a generous allowance. It is negative for an operation that was on time.
    pub excess_seconds: f64,
}
