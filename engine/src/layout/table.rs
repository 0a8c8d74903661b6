//! The catalog's checkpoint: a table of a device's slots, in pages that each stand alone.

use super::{
    ChunkSeq, DeviceId, Extent, PoolId, Undecodable,
    codec::{self, fields, take},
};

const MAGIC: &[u8; 8] = b"FOREBAYt";
pub(crate) const ENTRIES_PER_PAGE: usize = 41;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The last chunk written here, even if it has since been removed.
    pub seq: ChunkSeq,
    pub extent: Extent,
    /// Whether the slot may have been written since, so that start-up must read its header.
    pub leased: bool,
}

fields!(Entry { seq, extent, leased });

impl Entry {
    pub const EMPTY: Self = Self { seq: ChunkSeq(0), extent: Extent::EMPTY, leased: false };
}

/// Which page of which device's table.
#[derive(Clone, Copy)]
pub(crate) struct TablePage {
    pub pool: PoolId,
    pub device: DeviceId,
    pub number: u32,
}

impl TablePage {
    /// A page may become durable before the state does, so it too says how far expiry had got.
    pub fn encode(
        self,
        expired_through: ChunkSeq,
        entries: impl Iterator<Item = Entry>,
        page: &mut [u8],
    ) {
        let len = codec::seal(page, MAGIC, self.pool, |out| {
            out.put(&self.device).put(&self.number).put(&expired_through);
            for entry in entries.chain([Entry::EMPTY; ENTRIES_PER_PAGE]).take(ENTRIES_PER_PAGE) {
                out.put(&entry);
            }
        });
        page[len..].fill(0);
    }

    /// The pool has chunks of `chunk_bytes`.
    pub fn decode(
        self,
        page: &[u8],
        chunk_bytes: usize,
    ) -> Result<(ChunkSeq, [Entry; ENTRIES_PER_PAGE]), Undecodable> {
        codec::open(page, MAGIC, Some(self.pool), |_, input| {
            ((take(input)?, take(input)?) == (self.device, self.number)).then_some(())?;
            let (expired_through, mut entries) = (take(input)?, [Entry::EMPTY; ENTRIES_PER_PAGE]);
            for entry in &mut entries {
                *entry = take(input).filter(|it: &Entry| it.extent.chunk_bytes() <= chunk_bytes)?;
            }
            Some((expired_through, entries))
        })
    }
}
