//! Every structure on a device, to the byte. `docs/disk-format.md` describes the same.

mod chunk;
mod codec;
mod context;
mod copy;
mod directory;
mod features;
mod format;
mod journal;
mod lineage;
mod period;
mod profile;
mod slot_map;
mod state;
mod stripe;
mod superblock;
mod table;
#[cfg(test)]
mod tests;
mod tombstones;

pub(crate) use chunk::{ChunkHeader, Extent, HEADER_BYTES, Precision};
pub(crate) use codec::Undecodable;
pub(crate) use context::{Context, Position};
pub(crate) use copy::{Amendment, Base, BaseId};
pub(crate) use directory::{Block, Directory, DirectoryBuilder, Mark, bind_blocks, elements_of};
pub(crate) use features::Features;
pub(crate) use format::{Coding, IDENTITY_BYTES_MAX, identity_bytes};
pub(crate) use journal::{Bounds, CommitBlock, Element, JournalSizes, Label, Record, Run};
pub(crate) use lineage::{Kinship, Lineage, RunToken};
pub(crate) use period::{Manifest, Partition, Posting};
pub use profile::{Profile, Zone};
pub(crate) use slot_map::SlotMap;
pub(crate) use state::{
    Counters, Dropped, Fate, HoldRecord, LearnedRate, Member, Restart, Role, Search, State,
    StateTotals, StreamRecord, Tombstone,
};
pub(crate) use stripe::{is_intact, roster, seal_parity, unbound};
pub use superblock::RingOrder;
pub(crate) use superblock::{PARITY_MAX, Shape, Superblock, WIDTH_MAX};
pub(crate) use table::{ENTRIES_PER_PAGE, Entry, TablePage};

/// Random, and made when the pool is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PoolId(pub u128);

/// Orders a pool's chunks by age. It is never used twice, and zero is "none".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChunkSeq(pub u64);

impl ChunkSeq {
    const RUN_BITS: u32 = 36;

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// The first number of its run of the engine.
    pub fn run(self) -> Self {
        Self(self.0 >> Self::RUN_BITS << Self::RUN_BITS)
    }

    /// The first number after a restart, beyond any that a write lost in a crash could have had.
    pub fn next_run(self) -> Self {
        Self(self.run().0 + (1 << Self::RUN_BITS))
    }
}

/// Never used twice, so that a removed stream's chunks cannot pass for a new stream's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct StreamId(pub u32);

/// A stream's index is itself stored as two streams, which users never see. They have its name, and its
/// number with a high bit set.
impl StreamId {
    const INDEX: u32 = 1 << 30;
    const CONSOLIDATED: u32 = 1 << 31;
    /// The stream of shared chunks is hidden as an index is, though there is no stream zero.
    pub const SHARED: Self = Self(Self::INDEX);

    /// The index as it was written during capture.
    pub fn index(self) -> Self {
        Self(self.0 | Self::INDEX)
    }

    /// What is left of old parts of the index, which covers held data.
    pub fn consolidated(self) -> Self {
        Self(self.0 | Self::CONSOLIDATED)
    }

    pub fn indexes(self) -> [Self; 2] {
        [self.consolidated(), self.index()]
    }

    /// The stream that this one indexes, or itself.
    pub fn data(self) -> Self {
        Self(self.0 % Self::INDEX)
    }

    pub fn is_index(self) -> bool {
        self != self.data()
    }
}

/// A member's number in its pool. Members are numbered from zero as they join, and no number is reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DeviceId(pub u16);

impl DeviceId {
    /// The device's position in a table that has an entry for every member.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl std::fmt::Display for DeviceId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// A slot's number on its own device, which the device's [`SlotMap`] turns into a byte offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SlotIndex(pub u32);

/// The place of one chunk in the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub device: DeviceId,
    pub index: SlotIndex,
}

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}
