//! Requests that take a member which was missing at start-up into the running pool.
//!
//! The drive is added offline, so no checkpoint writes its slot table until the catalog has all of its chunks.
//! A crash at any step therefore leaves the device as it was, for the next start-up to read.

use crate::{
    catalog::recovery,
    error::{Result, bail},
    journal::Log,
    layout::{ChunkSeq, DeviceId, Entry, Lineage, Member, Role, Slot, SlotIndex, Superblock},
    store::{
        OpenDevice, Store,
        request::{Immediate, Reply, Request},
    },
    time::Now,
};

/// Asks what a returning device is judged by. The answer is `None` if no member is absent.
pub(crate) struct Absences;

pub(crate) struct Expected {
    pub absent: Vec<DeviceId>,
    pub roll: Vec<Member>,
    pub lineage: Lineage,
    /// The superblock of a member that is present.
    pub settings: Superblock,
}

impl Immediate for Absences {
    type Answer = Option<Expected>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Option<Expected>> {
        let Store { catalog, devices, .. } = store;
        let absent: Vec<_> = devices.absent(catalog).collect();
        Ok((!absent.is_empty()).then(|| Expected {
            absent,
            roll: catalog.members().iter().map(|(_, member)| *member).collect(),
            lineage: catalog.lineage().clone(),
            settings: devices.settings().clone(),
        }))
    }
}

/// A chunk that a returning device has.
#[derive(Clone, Copy)]
pub(crate) struct ReturningChunk {
    pub index: SlotIndex,
    pub entry: Entry,
}

/// Asks whether any of these chunks would be given up now, and kept by a start-up with their device.
pub(crate) struct NeedsRestart(pub Vec<ReturningChunk>);

impl Immediate for NeedsRestart {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        let mut entries = self.0.iter().map(|chunk| &chunk.entry);
        Ok(entries.any(|entry| recovery::needs_restart(&store.catalog, entry.seq, &entry.extent)))
    }
}

/// Adds the drive, offline and with every slot free.
pub(crate) struct BeginReturn {
    pub device: OpenDevice,
    /// The last chunk that was written to each slot.
    pub seqs: Vec<ChunkSeq>,
    /// The generation and lineage of the device's own state.
    pub generation: u64,
    pub lineage: Lineage,
    /// The page of its journal after the last commit block.
    pub journal_page: u64,
}

impl Immediate for BeginReturn {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let Self { mut device, seqs, generation, lineage, journal_page } = self;
        let (id, catalog) = (device.superblock.device, &mut store.catalog);
        if store.devices.find(id).is_some() || catalog.members()[id].role == Role::Removed {
            bail!(Refused, "{} is no longer a missing member of the pool", device.device.path);
        }
        let kinship = catalog.lineage().kinship(&lineage, generation);
        catalog.lineage_mut().anchor(id, kinship);
        catalog.totals_mut().generation = catalog.totals().generation.max(generation);
        catalog.members_mut()[id].journal_page = journal_page;
        recovery::add_returning(catalog, &device.superblock, &seqs);
        let (sizes, pages) = (device.superblock.journal_sizes(), journal_page..journal_page);
        device.failure = Some("it has appeared, and is being taken in".into());
        store.add_drive(device, Log::new(sizes, pages, store.journal.first_position()));
        Ok(())
    }
}

/// Puts some of a returning device's chunks in the catalog. See [`recovery::take_back`] for their order.
pub(crate) struct TakeBack {
    pub device: DeviceId,
    pub chunks: Vec<ReturningChunk>,
}

impl Immediate for TakeBack {
    type Answer = ();

    fn answer(self, Store { catalog, .. }: &mut Store, _: Now) -> Result<()> {
        for ReturningChunk { index, entry } in self.chunks {
            let id = catalog.ring().id(Slot { device: self.device, index });
            recovery::take_back(catalog, id, entry.seq, entry.extent);
        }
        Ok(())
    }
}

/// Puts a returning drive online. Answers when it has been given the state and its whole slot table.
pub(crate) struct EndReturn(pub DeviceId);

impl Request for EndReturn {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        let at = store.devices.find(self.0).expect("the return has begun");
        let Store { catalog, devices, effects, .. } = store;
        if !devices[at].queue().is_removed() && catalog.members()[self.0].role != Role::Removed {
            devices[at].come_online(catalog, effects);
        }
        store.commit(reply);
    }
}
