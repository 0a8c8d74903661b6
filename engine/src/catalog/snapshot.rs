//! Encodes the catalog's streams, holds, members and totals as the *state* that a checkpoint writes.
//!
//! The state is a *base*, which has every stream and hold, followed by an *amendment*, which has what has
//! changed since the base. Most checkpoints write only a new amendment.

use super::Catalog;
use crate::{
    device::{PAGE_BYTES, whole_pages},
    layout::{Amendment, Base, BaseId, Lineage, PoolId},
};

/// A new base is encoded once the amendments written since the last base total this many times its length.
/// Writing both copies of a base therefore adds at most half to the cost of the amendments. A new base also
/// shortens the amendments, and overwrites any undetected damage to the old base.
const AMENDED_MAX: usize = 4;

/// The encoded state, as it was when the present checkpoint began.
pub(crate) struct Snapshot {
    bytes: Vec<u8>,
    amendment_offset: usize,
    len: usize,
    /// The total size of the amendments to the present base, each rounded up to whole pages.
    amended_bytes: usize,
}

impl Snapshot {
    pub fn new(state_bytes: usize) -> Self {
        Self { bytes: vec![0; state_bytes], amendment_offset: 0, len: 0, amended_bytes: 0 }
    }

    /// The room that a copy of the state needs without any history or lineage. This visits every stream and hold.
    pub fn bytes_min(catalog: &Catalog) -> usize {
        let base = encode_base(catalog, PoolId(0), false, &mut []);
        base + PAGE_BYTES + Amendment::bytes_min(catalog.members.as_slice(), &Lineage::default())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// Where the amendment starts. A device that already has the base needs only the bytes from here on.
    pub fn amendment_offset(&self) -> usize {
        self.amendment_offset
    }

    /// Encodes the catalog as it is now, and returns whether that needed a new base.
    pub fn take(&mut self, catalog: &mut Catalog, pool: PoolId) -> bool {
        catalog.lineage.reach(catalog.totals.generation);
        if self.amended_bytes < AMENDED_MAX * self.amendment_offset && self.amend(catalog, pool) {
            return false;
        }
        let fits =
            [(true, true), (false, true), (false, false)].into_iter().any(|(history, lineage)| {
                if !lineage {
                    catalog.lineage = Lineage::default();
                }
                catalog.streams.begin_base(history);
                catalog.holds.begin_base();
                let len = encode_base(catalog, pool, history, &mut self.bytes);
                (self.amendment_offset, self.amended_bytes) = (whole_pages(len), 0);
                self.bytes.get_mut(len..self.amendment_offset).map(|rest| rest.fill(0)).is_some()
                    && self.amend(catalog, pool)
            });
        assert!(fits, "a stream or a hold is refused if the state has no room for it");
        true
    }

    /// Encodes an amendment to the present base. Returns false if the changes are not known, or do not fit.
    fn amend(&mut self, catalog: &Catalog, pool: PoolId) -> bool {
        let Catalog { totals, members, lineage, streams, holds, .. } = catalog;
        let Some((streams, holds)) = streams.changes().zip(holds.changes()) else { return false };
        let len = Amendment::encode(
            pool,
            BaseId::of(&self.bytes),
            (totals, members.as_slice(), lineage),
            streams.map(|(id, stream)| (id, stream.map(|stream| &stream.record))),
            holds,
            &mut self.bytes[self.amendment_offset..],
        );
        self.len = self.amendment_offset + len;
        self.amended_bytes += whole_pages(len);
        self.len <= self.bytes.len()
    }
}

/// Encodes a base, with or without the streams' history, and returns its length even if it does not fit.
fn encode_base(catalog: &Catalog, pool: PoolId, history: bool, bytes: &mut [u8]) -> usize {
    let streams = catalog.streams.iter().map(|stream| &stream.record);
    Base::encode(pool, catalog.totals.generation, streams, catalog.holds.records(), history, bytes)
}
