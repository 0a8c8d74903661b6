//! The requests of a scavenge, which checks the catalog against the header of every slot.

use crate::{
    catalog::{
        SlotId,
        recovery::{self, Adoption},
    },
    error::Result,
    layout::{ChunkHeader, ChunkSeq},
    store::{Store, request::Immediate},
    time::Now,
};

/// Asks for every slot of the pool, and for the number of the newest chunk.
pub(crate) struct AllSlots;

impl Immediate for AllSlots {
    type Answer = (Box<dyn ExactSizeIterator<Item = SlotId> + Send>, ChunkSeq);

    fn answer(self, store: &mut Store, _: Now) -> Result<Self::Answer> {
        Ok((Box::new(store.catalog.ring().all_slots()), store.catalog.totals().seq))
    }
}

/// Takes in the chunks that these headers describe and the catalog lacks.
pub(crate) struct AdoptHeaders {
    /// Each slot's first page. It is empty if it could not be read.
    pub pages: Vec<(SlotId, Vec<u8>)>,
    /// The newest chunk when the scavenge began. A later chunk's header may have been read before its write.
    pub newest: ChunkSeq,
}

/// What [`AdoptHeaders`] has found. The counts are those of `Scavenged`.
#[derive(Default)]
pub(crate) struct Adopted {
    pub slots: u64,
    pub chunks: u64,
    pub adopted: u64,
    pub damaged: u64,
    /// Parity is of use only beside all of its data, which may be still to come. These go to
    /// [`AdoptParity`] at the end.
    pub parity: Vec<ChunkHeader>,
}

impl Immediate for AdoptHeaders {
    type Answer = Adopted;

    fn answer(self, Store { catalog, devices, .. }: &mut Store, _: Now) -> Result<Adopted> {
        let (pool, chunk_bytes) = (devices.settings().pool, devices.settings().chunk_bytes());
        let mut found = Adopted::default();
        for (slot, page) in self.pages {
            let header =
                ChunkHeader::decode(&page, pool, catalog.ring().slot(slot), chunk_bytes).ok();
            let adoption =
                header.as_ref().map_or(Adoption::Stale, |header| recovery::adopt(catalog, header));
            let (record, is_real) = (catalog.ring()[slot], !catalog.ring().is_absent(slot));
            let is_used = !record.extent.is_empty() && is_real;
            let is_new_parity =
                |header: &ChunkHeader| header.extent.row().is_some() && header.seq > record.seq;
            found.parity.extend(header.filter(is_new_parity));
            catalog.ring_mut().touch(slot);
            found.slots += u64::from(is_real);
            found.chunks += u64::from(is_used);
            found.adopted += u64::from(adoption == Adoption::Adopted);
            found.damaged +=
                u64::from(adoption == Adoption::Stale && is_used && record.seq <= self.newest);
        }
        Ok(found)
    }
}

/// Takes in a parity chunk if its data is there, and answers whether it has.
pub(crate) struct AdoptParity(pub ChunkHeader);

impl Immediate for AdoptParity {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        Ok(recovery::adopt(&mut store.catalog, &self.0) == Adoption::Adopted)
    }
}

/// Accounts for whatever is still absent among the chunks that a scavenge has taken in.
pub(crate) struct EndScavenge {
    /// Whether a shared chunk could not be read.
    pub is_damaged: bool,
}

impl Immediate for EndScavenge {
    type Answer = ();

    fn answer(self, Store { catalog, devices, .. }: &mut Store, _: Now) -> Result<()> {
        let absent = devices.absent(catalog).count();
        recovery::explain_hidden_gaps(catalog, absent);
        recovery::finish_loading(catalog, absent, self.is_damaged);
        Ok(())
    }
}
