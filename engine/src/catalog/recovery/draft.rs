//! Collects what start-up reads from the devices, and turns it into a catalog.

use std::collections::BTreeMap;

use super::{
    claims::{self, Claim},
    restarts::forget_idle_restarts,
    stripes,
};
use crate::{
    catalog::{Catalog, HoldLimits, Holds, MemberTable, Ring, SlotId, Streams, watched::Watched},
    layout::{
        ChunkHeader, ChunkSeq, DeviceId, Entry, Fate, Lineage, Slot, SlotIndex, State, StateTotals,
        StreamRecord, Superblock, Tombstone,
    },
    notice::Notices,
};

/// How many chunks are linked in one batch, whose records should all stay in the cache.
const LINKED_AT_ONCE: usize = 256;

/// A catalog that is still being read from the devices. Its slots are in no list, and may contradict each other.
pub(crate) struct Draft {
    ring: Ring,
    streams: Streams,
    holds: Holds,
    members: MemberTable,
    totals: StateTotals,
    lineage: Lineage,
    /// Each device that is present, and the slot at which its ring starts.
    starts: Vec<(DeviceId, SlotIndex)>,
}

impl Draft {
    /// Starts from the latest `state`, with every slot empty. `devices` are the members that are present.
    pub fn new<'a>(
        devices: impl Iterator<Item = &'a Superblock> + Clone,
        lease_slots: usize,
        state: State,
        notices: Notices,
    ) -> Self {
        let slots = devices.clone().map(|superblock| superblock.map.slots as usize).sum();
        let mut ring = Ring::new(slots, lease_slots);
        devices.clone().for_each(|superblock| ring.add_device(superblock.device, &superblock.map));
        let like = devices.clone().next().expect("a pool has a device");
        Self {
            ring,
            streams: Streams::load(state.streams, state.totals.last_stream),
            holds: Holds::load(state.holds, like, notices),
            members: MemberTable::new(state.members),
            totals: state.totals,
            lineage: state.lineage,
            starts: devices
                .map(|superblock| (superblock.device, superblock.first_slot()))
                .collect(),
        }
    }

    /// Takes a slot's entry in the slot table.
    pub fn load_entry(&mut self, slot: Slot, entry: Entry) {
        self.totals.seq = self.totals.seq.max(entry.seq);
        self.ring.load(self.ring.id(slot), entry);
    }

    /// Takes the entry of a slot that the slot map leaves out. Any chunk that the entry names has expired.
    pub fn leave_out(&mut self, slot: Slot, entry: Option<Entry>) {
        let entry = entry.unwrap_or(Entry::EMPTY);
        if !entry.extent.is_empty() {
            self.note_expiry(entry.seq);
            self.ring.touch(self.ring.id(slot));
        }
        self.load_entry(slot, Entry { seq: entry.seq, ..Entry::EMPTY });
    }

    /// Takes a slot whose page of the slot table is damaged. The slot may have been leased, if any was, and
    /// the next checkpoint rewrites the page.
    pub fn load_unknown(&mut self, slot: Slot) {
        self.load_entry(slot, Entry { leased: self.totals.is_leasing, ..Entry::EMPTY });
        self.ring.touch(self.ring.id(slot));
    }

    /// Records that the ring had expired chunks as young as `through`.
    pub fn note_expiry(&mut self, through: ChunkSeq) {
        self.totals.expired_through = self.totals.expired_through.max(through);
    }

    /// Takes a chunk header. If it is newer than the slot's entry, the entry's chunk has been overwritten.
    pub fn load_header(&mut self, header: ChunkHeader) {
        let Self { ring, totals, streams, .. } = self;
        totals.seq = totals.seq.max(header.seq);
        totals.durable_before = totals.durable_before.max(header.durable_before);
        totals.expired_through = totals.expired_through.max(header.expired_through);
        let stream = header.extent.stream;
        if streams.is_unlisted(stream) {
            totals.last_stream = totals.last_stream.max(stream.data());
            streams.load_unlisted(StreamRecord::new(stream, header.stream_name, header.coding));
        }
        let id = ring.id(header.slot);
        // An older header is no sign of expiry: its chunk may have been moved, and the slot table knows.
        if header.seq > ring[id].seq {
            let old = ring[id].extent;
            ring.correct(id, header.seq, header.extent);
            if let Some(record) = streams.record_mut(old.stream)
                && !old.is_empty()
                && old.row().is_none()
                && record.tombstones_among(old.element_range()).is_empty()
            {
                record.add_tombstone_for(&old, Fate::Expired);
            }
        }
    }

    /// What has been found in each slot, and the number below which chunks are known to be durable.
    pub fn into_entries(self) -> (Vec<Entry>, ChunkSeq) {
        let entry =
            |id| Entry { seq: self.ring[id].seq, extent: self.ring[id].extent, leased: false };
        (self.ring.all_slots().map(entry).collect(), self.totals.durable_before)
    }

    /// Drops the chunks that are no longer valid, links the rest into stripes and streams, and puts the holds
    /// in force. `has_appended` says that the journal has records which are newer than the state.
    pub fn finish(self, held_slots_max: u32, has_appended: bool) -> Catalog {
        #[cfg(any(test, feature = "simulation"))]
        if cfg!(debug_assertions) {
            self.check_invariants();
        }
        let Self { mut ring, mut streams, mut holds, members, totals, lineage, starts } = self;
        streams.resolve_names();
        let (mut data, mut parity) = claims::collect(&ring);
        if !has_appended {
            forget_idle_restarts(&ring, &mut streams, [&data, &parity]);
        }
        claims::drop_dead(&mut ring, &streams, &mut data);
        claims::drop_dead(&mut ring, &streams, &mut parity);
        claims::drop_overlapped(&mut ring, &mut data);

        // Parity with no data left is worth keeping only if its data may return with a missing device.
        let is_device_missing = members.is_any_missing(&ring);
        let awaits_device = |ring: &Ring, parity: SlotId| {
            is_device_missing
                && (ring[parity].seq > totals.expired_through || holds.covers(&ring[parity].extent))
        };
        let found = stripes::find(&mut ring, parity, &data, awaits_device);
        starts.into_iter().for_each(|(device, first)| ring.build_lists(device, first));
        stripes::form(&mut ring, found, &mut data);

        streams.grow(&ring);
        let mut durable_ends = BTreeMap::new();
        for own in data.chunk_by(|a, b| a.stream == b.stream) {
            link_stream(&ring, &mut streams, own);
            let durable = own.iter().rfind(|claim| ring[claim.slot].seq < totals.durable_before);
            durable_ends.insert(own[0].stream, durable.map_or(0, Claim::end_element));
        }
        holds.set_limits(HoldLimits::of_pool(held_slots_max));
        let changed = holds.restore(&mut ring, &streams, &durable_ends);
        let (ring, streams, holds) =
            (Watched::new(ring), Watched::new(streams), Watched::new(holds));
        Catalog {
            ring,
            streams,
            holds,
            members,
            totals,
            lineage,
            changed,
            #[cfg(any(test, feature = "simulation"))]
            checks_to_skip: 0.into(),
        }
    }
}

#[cfg(any(test, feature = "simulation"))]
impl Draft {
    /// Panics if an invariant that the module of recovery lists is broken.
    pub(super) fn check_invariants(&self) {
        let Self { ring, streams, totals, .. } = self;
        for id in ring.all_slots() {
            assert!(
                ring[id].seq <= totals.seq,
                "the number of the chunk in {id:?} could be reused"
            );
            let is_loose = ring[id].holds == 0 && ring.stripe(id).count() == 1;
            assert!(is_loose, "{id:?} is pinned or in a stripe while it may still be overruled");
        }
        for device in ring.devices() {
            assert_eq!(ring.reusable_slots(device), 0, "device {device} has its lists too early");
        }
        for id in streams.iter().map(|stream| stream.record.id) {
            assert!(id.data() <= totals.last_stream, "{id:?} could be given to another stream");
        }
    }
}

/// Gives a stream all of its chunks, which are in order.
fn link_stream(ring: &Ring, streams: &mut Streams, chunks: &[Claim]) {
    let id = chunks[0].stream;
    let record = streams.record_mut(id).expect("every chunk has a stream");
    // A tombstone that overlaps a chunk was for a loss on a device that has since come back.
    record.tombstones.retain(|Tombstone { elements, .. }| {
        let next = chunks.partition_point(|claim| claim.end_element() <= elements.start);
        chunks.get(next).is_none_or(|claim| claim.first_element >= elements.end)
    });
    record.reserve();
    for batch in chunks.chunks(LINKED_AT_ONCE) {
        streams.load_chunks(ring, id, batch.iter().map(|claim| claim.slot));
    }
}
