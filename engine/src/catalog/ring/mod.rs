//! The slots of every device, and the order in which they are reused.
//!
//! Each device has two lists of slots. Writes take slots from the *free* list first, and then from the
//! *aging* list, which has the chunks that nothing keeps, oldest first. The next slot to be written is the
//! device's *victim*.
//!
//! # Invariants
//!
//! - A device's free list has its empty slots, except for retired ones and one that a repair has claimed.
//! - A device's aging list has exactly its chunks whose guard is [`Guard::None`], in order of age.
//! - The chunks of a stripe form a circular list. They are of one stream and have one guard: `Held` if any of
//!   them is pinned, otherwise `Retained` if any is retained, and otherwise `None`.
//! - An empty slot has no guard and no stripe. A retired slot is empty.
//! - A guarded slot has no usable lease, so it cannot be overwritten. Each device lists each of its leases once.
//! - The counts of held and retired slots match the records.

#[cfg(any(test, feature = "simulation"))]
mod check;
mod devices;
mod dirty;
mod leases;
mod stripes;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use devices::DeviceSet;
pub(super) use devices::Hints;
use devices::{ABSENT, DEVICES};
use dirty::DirtyPages;
use forebay_sys::large_table;
pub(crate) use leases::Lease;
pub(crate) use stripes::Guard;

use super::list::{Links, List, SlotId, SlotRange};
use crate::layout::{
    ChunkSeq, DeviceId, ENTRIES_PER_PAGE, Entry, Extent, Slot, SlotIndex, SlotMap,
};

/// What the catalog knows about one slot. Only [`Ring`] can change a record.
#[derive(Clone, Copy)]
pub(crate) struct SlotRecord {
    /// The last chunk written here, even if it has since been removed.
    pub seq: ChunkSeq,
    /// The chunk's elements, or an empty extent if the slot has no chunk.
    pub extent: Extent,
    /// The number of pins on the chunk: one for each hold that covers it. An index chunk or a shared chunk
    /// has at most one.
    pub holds: u32,
    pub lease: Lease,
    /// Whether a write to the slot is in flight.
    pub writing: bool,
    /// Whether the chunk is within its stream's reserved retention.
    pub is_retained: bool,
    /// Whether the device's slot map leaves the slot out.
    pub is_retired: bool,
    /// Whether the chunk has failed a check, or may never have reached its device.
    pub is_damaged: bool,
    pub guard: Guard,
    /// A stripe's chunks form a circular list. Any other slot points to itself.
    next_in_stripe: SlotId,
}

impl SlotRecord {
    fn empty(id: SlotId, is_retired: bool) -> Self {
        Self {
            seq: Entry::EMPTY.seq,
            extent: Extent::EMPTY,
            holds: 0,
            lease: Lease::None,
            writing: false,
            is_retained: false,
            is_retired,
            is_damaged: false,
            guard: Guard::None,
            next_in_stripe: id,
        }
    }

    pub fn is_free(&self) -> bool {
        self.extent.is_empty() && !self.writing
    }

    fn is_aging(&self) -> bool {
        self.guard == Guard::None && !self.extent.is_empty()
    }
}

const _: () =
    assert!(size_of::<SlotRecord>() + 2 * 8 <= 128, "with two lists, at most 128 bytes a chunk");

/// One device's share of the ring.
#[derive(Default)]
struct DeviceRing {
    slots: SlotRange,
    retired: u32,
    held: u32,
    free: List,
    /// The chunks that nothing keeps, oldest first.
    aging: List,
    /// The slots that have a lease.
    leased: Vec<SlotId>,
    dirty: DirtyPages,
}

/// Every slot of the pool. `ring[id]` is a slot's record.
pub(crate) struct Ring {
    records: Vec<SlotRecord>,
    /// The links of every device's free and aging lists.
    links: Links,
    /// Indexed by [`DeviceId`]. A device that the pool does not have has no slots.
    devices: Vec<DeviceRing>,
    /// The devices that have been added, in the order of their slots.
    added: Vec<DeviceId>,
    held: u32,
    /// How many of each device's next victims are leased ahead.
    lease_slots: usize,
}

/// Loading. Add a device, load its records, and then build its lists.
impl Ring {
    /// A ring with no devices, and memory reserved for `slots` records.
    pub(super) fn new(slots: usize, lease_slots: usize) -> Self {
        Self {
            records: large_table(slots),
            links: Links::default(),
            devices: (0..DEVICES).map(|_| DeviceRing::default()).collect(),
            added: Vec::new(),
            held: 0,
            lease_slots,
        }
    }

    /// Adds a device's slots, empty and in no list yet. Those that `map` leaves out are retired.
    pub(super) fn add_device(&mut self, device: DeviceId, map: &SlotMap) {
        self.add_slots(device, map.slots, |index| map.place(index).is_none());
    }

    fn add_slots(&mut self, device: DeviceId, count: u32, is_retired: impl Fn(SlotIndex) -> bool) {
        let slots = SlotRange::new(SlotId(self.records.len() as u32), count);
        let record = |id| SlotRecord::empty(id, is_retired(slots.index_of(id)));
        self.records.reserve_exact(count as usize);
        self.records.extend(slots.iter().map(record));
        self.links.grow(self.records.len());
        self.added.push(device);
        self.devices[device.index()] = DeviceRing {
            slots,
            leased: Vec::with_capacity(4 * self.lease_slots),
            dirty: DirtyPages::new((count as usize).div_ceil(ENTRIES_PER_PAGE)),
            ..DeviceRing::default()
        };
    }

    /// Adds a slot for each absent chunk, and returns the slots in the same order. Call it once.
    pub(super) fn add_absent_chunks(
        &mut self,
        chunks: &[(ChunkSeq, Extent)],
    ) -> impl Iterator<Item = SlotId> + use<> {
        self.add_slots(ABSENT, chunks.len() as u32, |_| false);
        for (id, &(seq, extent)) in self.slots(ABSENT).zip(chunks) {
            self.load(id, Entry { seq, extent, leased: false });
        }
        self.build_lists(ABSENT, SlotIndex(0));
        self.slots(ABSENT)
    }

    /// Sets a slot's record from its entry in the slot table.
    pub(super) fn load(&mut self, id: SlotId, entry: Entry) {
        let record = &mut self.records[id.index()];
        (record.seq, record.extent) = (entry.seq, entry.extent);
        if entry.leased {
            record.lease = Lease::Used;
            self.lists(id).1.leased.push(id);
        }
    }

    /// Overrules the slot table about a slot that is in no list yet. `extent` may be empty.
    pub(super) fn correct(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        let record = self.edit(id);
        (record.seq, record.extent) = (seq, extent);
    }

    /// Puts a device's loaded slots in its lists. Slots that were never written are used from `first` on.
    pub(super) fn build_lists(&mut self, device: DeviceId, first: SlotIndex) {
        let device = &mut self.devices[device.index()];
        let mut slots = Vec::with_capacity(device.slots.len() as usize);
        for (id, record) in device.slots.rotated(first).map(|id| (id, &self.records[id.index()])) {
            if !record.is_retired {
                slots.push((record.seq, id, record.extent.is_empty()));
            }
        }
        slots.sort_by_key(|&(seq, ..)| seq);
        device.retired = device.slots.len() - slots.len() as u32;
        for (_, id, is_free) in slots {
            self.links.push(if is_free { &mut device.free } else { &mut device.aging }, id);
        }
    }
}

/// Queries.
impl Ring {
    /// The pool-wide number of a device's slot.
    pub fn id(&self, slot: Slot) -> SlotId {
        self.devices[slot.device.index()].slots.id(slot.index)
    }

    /// The device that has a slot, and the slot's index on it.
    pub fn slot(&self, id: SlotId) -> Slot {
        let slots = |device: DeviceId| self.devices[device.index()].slots;
        let device = self.added[self.added.partition_point(|&device| slots(device).is_before(id))];
        Slot { device, index: slots(device).index_of(id) }
    }

    /// All of a device's slots, retired ones included.
    pub fn slots(&self, device: DeviceId) -> impl ExactSizeIterator<Item = SlotId> + use<> {
        self.devices[device.index()].slots.iter()
    }

    /// Every slot, including those of absent chunks.
    pub fn all_slots(&self) -> impl ExactSizeIterator<Item = SlotId> + use<> {
        (0..self.records.len() as u32).map(SlotId)
    }

    /// The real devices that have slots.
    pub(super) fn devices(&self) -> impl Iterator<Item = DeviceId> + '_ {
        self.added.iter().copied().filter(|&device| device != ABSENT)
    }

    /// Whether the slot is on no device, and only stands in for an absent chunk.
    pub fn is_absent(&self, id: SlotId) -> bool {
        self.devices[ABSENT.index()].slots.contains(id)
    }

    /// Whether the slot's chunk is on a device and not known to be damaged.
    pub fn is_sound(&self, id: SlotId) -> bool {
        !self.is_absent(id) && !self[id].is_damaged
    }

    /// How many slots holds keep in the whole pool, parity included.
    pub fn held_slots(&self) -> u32 {
        self.held
    }

    pub(super) fn held_slots_on(&self, device: DeviceId) -> u32 {
        self.devices[device.index()].held
    }

    pub fn free_slots(&self, device: DeviceId) -> u32 {
        self.devices[device.index()].free.len()
    }

    /// How many of a device's slots are free, or have a chunk that nothing keeps.
    pub fn reusable_slots(&self, device: DeviceId) -> u32 {
        self.free_slots(device) + self.devices[device.index()].aging.len()
    }

    /// How many of a device's slots are not retired.
    pub fn slots_in_use(&self, device: DeviceId) -> u32 {
        let device = &self.devices[device.index()];
        device.slots.len() - device.retired
    }

    /// The oldest chunk that nothing keeps on each device, and the oldest such absent chunk.
    pub fn oldest_on_each_device(&self) -> impl Iterator<Item = SlotId> + '_ {
        self.added.iter().filter_map(|device| self.devices[device.index()].aging.first())
    }

    /// A device's slots in the order in which they will be written: the free list, then the aging list.
    pub fn victims(&self, device: DeviceId) -> impl Iterator<Item = SlotId> + Clone + '_ {
        let device = &self.devices[device.index()];
        self.links.forward(device.free.first()).chain(self.links.forward(device.aging.first()))
    }
}

/// Changes to one slot.
impl Ring {
    /// The record of a slot, for a change that the next checkpoint must write to the slot table.
    fn edit(&mut self, id: SlotId) -> &mut SlotRecord {
        self.touch(id);
        &mut self.records[id.index()]
    }

    /// The links, and the device whose lists a slot belongs in.
    fn lists(&mut self, id: SlotId) -> (&mut Links, &mut DeviceRing) {
        let device = self.slot(id).device;
        (&mut self.links, &mut self.devices[device.index()])
    }

    /// Puts a chunk in a free slot.
    pub(super) fn fill(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        let record = self.edit(id);
        assert!(record.extent.is_empty() && !extent.is_empty());
        (record.seq, record.extent) = (seq, extent);
        if matches!(record.lease, Lease::Granted | Lease::Renewed) {
            record.lease = Lease::Used;
        }
        let (links, device) = self.lists(id);
        links.remove(&mut device.free, id);
        self.insert_by_age(id, None);
    }

    /// Takes a chunk out of its stripe and frees its slot. The chunk must not be pinned or retained.
    pub(super) fn clear(&mut self, id: SlotId) {
        self.leave_stripe(id);
        let record = self.edit(id);
        assert!(record.is_aging());
        (record.extent, record.is_damaged) = (Extent::EMPTY, false);
        let (links, device) = self.lists(id);
        links.remove(&mut device.aging, id);
        links.push(&mut device.free, id);
    }

    /// Inserts a chunk into its device's aging list, searching from `hint` or else from the youngest chunk.
    fn insert_by_age(&mut self, id: SlotId, hint: Option<SlotId>) {
        let device = self.slot(id).device;
        let (aging, seq) = (self.devices[device.index()].aging, self[id].seq);
        let is_older = |other: SlotId| self[other].seq < seq;
        let near = hint.filter(|&hint| is_older(hint) && self[hint].is_aging()).or(aging.last());
        let previous = near.and_then(|near| self.links.last_early(near, is_older));
        self.links.insert(&mut self.devices[device.index()].aging, previous, id);
    }

    pub fn set_writing(&mut self, id: SlotId, writing: bool) {
        self.records[id.index()].writing = writing;
    }

    pub fn set_damaged(&mut self, id: SlotId) {
        self.records[id.index()].is_damaged = true;
    }

    pub fn clear_damaged(&mut self, id: SlotId) {
        self.records[id.index()].is_damaged = false;
    }

    /// Takes a free slot out of use.
    pub(super) fn retire(&mut self, id: SlotId) {
        let record = self.edit(id);
        assert!(record.extent.is_empty() && !record.is_retired);
        (record.is_retired, record.lease) = (true, Lease::None);
        let (links, device) = self.lists(id);
        links.remove(&mut device.free, id);
        device.retired += 1;
    }

    /// Puts a retired slot back in use.
    pub fn enlist(&mut self, id: SlotId) {
        assert!(std::mem::take(&mut self.edit(id).is_retired));
        let (links, device) = self.lists(id);
        links.push(&mut device.free, id);
        device.retired -= 1;
    }

    /// Sets a free slot aside for a repair, whose chunk enters the catalog only once it is durable.
    pub fn claim(&mut self, id: SlotId) {
        let record = &mut self.records[id.index()];
        (record.writing, record.lease) = (true, Lease::Used);
        let (links, device) = self.lists(id);
        links.remove(&mut device.free, id);
    }

    /// Returns a claimed slot to the front of the free list. Chunk `seq` may have been written to it.
    pub fn unclaim(&mut self, id: SlotId, seq: ChunkSeq) {
        let record = self.edit(id);
        (record.writing, record.seq) = (false, seq);
        let (links, device) = self.lists(id);
        links.insert(&mut device.free, None, id);
    }
}

/// The slot table, which is each device's checkpoint of its own records.
impl Ring {
    /// Makes the next checkpoint write the page of the slot table that has this slot.
    pub fn touch(&mut self, id: SlotId) {
        let Slot { device, index } = self.slot(id);
        self.devices[device.index()].dirty.insert(index.0 / ENTRIES_PER_PAGE as u32);
    }

    /// Marks clean, and returns, a device's first run of up to `most` dirty pages at or after page `from`.
    pub fn take_dirty_pages(
        &mut self,
        device: DeviceId,
        from: u32,
        most: u32,
    ) -> Option<Range<u32>> {
        self.devices[device.index()].dirty.take_run(from, most)
    }

    /// The entries of one page of a device's slot table.
    pub fn page(&self, device: DeviceId, page: u32) -> impl Iterator<Item = Entry> + '_ {
        let slots = self.devices[device.index()].slots;
        let first = SlotIndex(page * ENTRIES_PER_PAGE as u32);
        let len = ENTRIES_PER_PAGE.min((slots.len() - first.0) as usize);
        self.records[slots.id(first).index()..][..len].iter().map(|record| Entry {
            seq: record.seq,
            extent: record.extent,
            leased: record.lease != Lease::None,
        })
    }
}

impl std::ops::Index<SlotId> for Ring {
    type Output = SlotRecord;

    fn index(&self, id: SlotId) -> &SlotRecord {
        &self.records[id.index()]
    }
}
