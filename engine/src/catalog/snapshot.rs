//! The bytes of the state that a checkpoint writes: an amendment, and now and then a new base.

use super::{Catalog, Hold};
use crate::{
    device::{PAGE_BYTES, whole_pages},
    layout::{Amendment, Base, BaseId, HoldRecord, PoolId},
};

/// A base is made afresh once its amendments have cost this many times its own length. So its two copies
/// add at most half to what they cost, and neither long amendments nor unseen damage to a base last.
const AMENDED_MAX: usize = 4;

/// A copy of the state, as it was when the present checkpoint began.
pub(crate) struct Snapshot {
    bytes: Vec<u8>,
    amendment_offset: usize,
    len: usize,
    /// The pages of all of this base's amendments, in bytes.
    amended_bytes: usize,
}

impl Snapshot {
    pub fn new(state_bytes: usize) -> Self {
        Self { bytes: vec![0; state_bytes], amendment_offset: 0, len: 0, amended_bytes: 0 }
    }

    /// The most that a copy may take.
    pub fn capacity(&self) -> usize {
        self.bytes.len()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// A copy that has the base already is written from here.
    pub fn amendment_offset(&self) -> usize {
        self.amendment_offset
    }

    /// Brings it up to date, and returns whether that took a new base.
    pub fn take(&mut self, catalog: &mut Catalog, pool: PoolId) -> bool {
        if self.amended_bytes < AMENDED_MAX * self.amendment_offset && self.amend(catalog, pool) {
            return false;
        }
        let fits = [true, false].into_iter().any(|history| {
            catalog.streams.values_mut().for_each(|stream| stream.record.gone.note_base(history));
            catalog.streams.forget_changes();
            catalog.holds.forget_changes();
            let len = catalog.encode_base(pool, history, &mut self.bytes);
            (self.amendment_offset, self.amended_bytes) = (whole_pages(len), 0);
            self.bytes.get_mut(len..self.amendment_offset).map(|rest| rest.fill(0)).is_some()
                && self.amend(catalog, pool)
        });
        assert!(fits, "a stream or a hold is refused if the state has no room for it");
        true
    }

    /// Returns false if the changes are not known, or do not fit.
    fn amend(&mut self, catalog: &Catalog, pool: PoolId) -> bool {
        let Catalog { totals, members, streams, holds, .. } = catalog;
        let Some((streams, holds)) = streams.changes().zip(holds.changes()) else { return false };
        let len = Amendment::encode(
            pool,
            BaseId::of(&self.bytes),
            totals,
            members,
            streams.map(|(id, stream)| (id, stream.map(|stream| &stream.record))),
            holds.map(|(number, hold)| (number, hold.and_then(written))),
            &mut self.bytes[self.amendment_offset..],
        );
        self.len = self.amendment_offset + len;
        self.amended_bytes += whole_pages(len);
        self.len <= self.bytes.len()
    }
}

fn written(hold: &Hold) -> Option<&HoldRecord> {
    hold.spared.is_none().then_some(&hold.record)
}

impl Catalog {
    fn encode_base(&self, pool: PoolId, history: bool, bytes: &mut [u8]) -> usize {
        let streams = self.streams.values().map(|stream| &stream.record);
        let holds = self.holds.numbered().filter_map(|(at, hold)| Some((at, written(hold)?)));
        Base::encode(pool, self.totals.generation, streams, holds, history, bytes)
    }

    /// The room that a copy of the state needs, without its history. It visits every stream and hold.
    pub fn state_bytes_min(&self) -> usize {
        let base = self.encode_base(PoolId(0), false, &mut []);
        base + PAGE_BYTES + Amendment::bytes_min(&self.members)
    }
}
