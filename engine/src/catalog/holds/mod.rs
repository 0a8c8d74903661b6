//! Holds: which chunks each one keeps from being overwritten, within the room that capture can spare.
//!
//! A hold keeps a data chunk by putting a pin on it in the [`Ring`]. A hold whose window reaches into the
//! future grows as chunks are stored. If holds run out of room it is *cut*: it keeps what it has, and
//! nothing from that element on, because capture must never stop.
//!
//! # Invariants
//!
//! - A data chunk of a stream that users see has exactly one pin for each hold that covers it.
//! - An index chunk or a shared chunk has at most one pin. A parity chunk has none: its stripe keeps it.
//! - A hold's stream exists, and its count of bytes is the payload of the chunks that it covers.
//! - Only a hold by query can be provisional.
//! - Every hold is found by its name, its stream and its expiry.

mod budget;
#[cfg(any(test, feature = "simulation"))]
mod check;
mod hold;
mod indexes;
mod narrowing;
mod pieces;
mod register;
mod restore;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, ops::Range};

pub(crate) use budget::HoldLimits;
use budget::{Budget, unheld_slots};
pub(crate) use hold::Hold;
pub(super) use indexes::to_consolidate;
pub(crate) use narrowing::Findings;
use register::Register;
use restore::Chains;

use super::{Ring, SlotId, Streams, ring::Hints};
use crate::{
    error::{Result, error},
    layout::{Extent, HoldRecord, StreamId, Superblock},
    name::Name,
    notice::{Notice, Notices},
    ranges::Ranges,
    time::{Span, Timestamp, Window},
};

/// At start-up, a hold whose window matches no more chunks than this visits each of them.
const NARROW_CHUNKS: usize = 32;

/// Every hold of the pool, and the limits on what they may keep.
pub(crate) struct Holds {
    register: Register,
    budget: Budget,
    /// Whether retention may keep more shared chunks. It is decided at the start of each drain.
    may_retain: bool,
    notices: Notices,
}

/// Queries.
impl Holds {
    /// Every hold, oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Hold> + Clone {
        self.register.iter()
    }

    pub fn get(&self, name: &str) -> Option<&Hold> {
        self.register.get(name)
    }

    /// The hold with this name, or an error for the user.
    pub fn find(&self, name: &str) -> Result<&Hold> {
        self.get(name).ok_or_else(|| {
            error!(NotFound, "there is no hold named {name:?}; `forebay status` lists them")
        })
    }

    /// The hold called `name` and those called `name/...`, oldest first.
    pub fn family(&self, name: &str) -> impl Iterator<Item = &Hold> {
        self.register.family(name)
    }

    /// A stream's holds, in order of the ends of their windows.
    pub fn of(&self, stream: StreamId) -> impl ExactSizeIterator<Item = &Hold> {
        self.register.of(stream)
    }

    pub fn has_any_of(&self, stream: StreamId) -> bool {
        self.of(stream).len() > 0
    }

    /// When the next hold expires, and its name.
    pub fn next_expiry(&self) -> Option<(Timestamp, &Name)> {
        self.register.next_expiry()
    }

    /// The most slots that all holds together may keep.
    pub fn slots_max(&self) -> u32 {
        self.budget.limits.slots_max
    }

    /// Whether any hold covers a chunk or piece.
    pub(super) fn covers(&self, extent: &Extent) -> bool {
        self.register.covers(extent)
    }

    /// Returns a test of whether a chunk of `stream` with the given times could be held.
    pub fn may_hold(&self, stream: StreamId) -> impl Fn(Span) -> bool + use<> {
        let mut windows: Vec<Window> = self.of(stream).map(|hold| hold.record.window).collect();
        // The windows are sorted by their ends. Extending each back to the earliest start of any later
        // window lets one binary search answer for all of them.
        for at in (1..windows.len()).rev() {
            windows[at - 1].from = windows[at - 1].from.min(windows[at].from);
        }
        move |span| {
            let first = windows.partition_point(|window| window.to <= span.least);
            stream.is_index() || windows.get(first).is_some_and(|window| window.overlaps(span))
        }
    }
}

/// Making and ending holds.
impl Holds {
    pub(super) fn set_limits(&mut self, limits: HoldLimits) {
        self.budget.limits = limits;
    }

    /// Puts a hold in force, or refuses it for lack of room. A hold by query starts with none of the stored
    /// chunks, and gets its candidates from [`Self::narrow`].
    pub(super) fn add(
        &mut self,
        ring: &mut Ring,
        streams: &mut Streams,
        record: HoldRecord,
    ) -> Result<()> {
        let HoldRecord { stream, window, .. } = record;
        let mut hold = Hold::new(record);
        let end = streams.get(stream).map_or(0, |stream| stream.end_element());
        hold.spared = hold.record.search.as_ref().map(|_| std::iter::once(0..end).collect());
        let chunks = hold.chunks(ring, streams);
        let new = unheld_slots(ring, &chunks) + self.unheld_shared_slots(ring, streams, &hold);
        self.budget.check_pool(&hold.record.name, new, ring.held_slots())?;
        self.budget.check_devices(ring, &hold.record.name, &chunks)?;

        let pieces = hold.pieces(streams).map(|piece| piece.run.element_range());
        let pieces = pieces.reduce(|first, last| first.start..last.end);
        hold.extend_reach(pieces.unwrap_or_default());
        chunks.iter().for_each(|&id| hold.pin(ring, id));
        // Each hold can split the tombstone of expired data. Allocate for that now, not during capture.
        let record = streams.record_mut(stream);
        if let Some(record) = record.filter(|record| record.tombstones.capacity() > 0) {
            record.tombstones.reserve(2 * self.of(stream).len() + 2);
        }
        self.register.insert(hold);
        self.keep_index(ring, streams, stream, elements_of(ring, &chunks));
        self.keep_pieces(ring, streams, stream, window);
        Ok(())
    }

    pub(super) fn release(&mut self, ring: &mut Ring, streams: &mut Streams, name: &Name) {
        let Some(hold) = self.register.remove(name) else { return };
        let HoldRecord { stream, window, .. } = hold.record;
        let (chunks, mut hints) = (hold.chunks(ring, streams), Hints::for_every_device());
        chunks.iter().for_each(|&id| ring.unpin(id, &mut hints));
        self.keep_index(ring, streams, stream, elements_of(ring, &chunks));
        self.keep_pieces(ring, streams, stream, window);
        if let Some(stream) = streams.get_mut(stream) {
            stream.note_released_hold();
        }
    }

    /// Sets when a hold expires, and undoes its cut if there is now room for the rest of its window.
    pub(super) fn renew(
        &mut self,
        ring: &mut Ring,
        streams: &mut Streams,
        name: &Name,
        expires: Timestamp,
    ) {
        self.register.set_expiry(name, expires);
        let record = &self.register[name].record;
        // A hold by query grows again when it is next narrowed.
        let HoldRecord { stream, window, cut_at, search: None, .. } = *record else { return };
        let matching = streams.contents(ring, stream).matching(window);
        let rest: Vec<_> =
            matching.take_while(|&id| ring[id].extent.first_element >= cut_at).collect();
        let uncut = Hold::new(HoldRecord { cut_at: u64::MAX, ..record.clone() });
        let new = unheld_slots(ring, &rest) + self.unheld_shared_slots(ring, streams, &uncut);
        if self.budget.has_room(ring, new) && self.budget.check_devices(ring, name, &rest).is_ok() {
            let hold = &mut self.register[name];
            hold.record.cut_at = u64::MAX;
            rest.into_iter().for_each(|id| hold.pin(ring, id));
            self.keep_index(ring, streams, stream, cut_at..u64::MAX);
            self.keep_pieces(ring, streams, stream, window);
        }
    }

    /// Promises a hold its elements before `element`, even if holds are out of room by the time those get
    /// slots. The promise is made only if there is room now for the `queued` chunks that await slots.
    pub(super) fn promise(&mut self, ring: &Ring, name: &Name, element: u64, queued: u32) {
        let has_room = self.budget.has_room(ring, queued);
        if let Some(hold) = self.register.get_mut(name).filter(|_| has_room) {
            hold.record.owed_before = hold.record.owed_before.max(element);
        }
    }
}

/// Chunks that arrive and leave.
impl Holds {
    /// Pins a newly stored chunk for each hold that covers it. If there is no room, each such hold is cut
    /// instead, unless it was promised the chunk or `must_keep` is set. Returns whether any hold was cut.
    pub(super) fn apply(
        &mut self,
        ring: &mut Ring,
        streams: &Streams,
        id: SlotId,
        must_keep: bool,
    ) -> bool {
        let (extent, mut has_cut) = (ring[id].extent, false);
        let has_parity = || streams.get(extent.stream).is_some_and(|it| it.record.parity > 0);
        let has_room = self.budget.has_room_for_chunk(ring, id, has_parity);
        self.register.each_covering(&extent, |hold| {
            let HoldRecord { owed_before, reach, .. } = &hold.record;
            if has_room || must_keep || extent.first_element < reach.end.max(*owed_before) {
                hold.pin(ring, id);
            } else {
                // Until the cut is durable, recovery takes the chunk to be held, so it must stay readable.
                ring.revoke(id);
                cut(hold, &extent, &self.notices);
                has_cut = true;
            }
        });
        has_cut
    }

    /// Removes every hold's pin from a chunk that is leaving the catalog, for example because it is lost.
    pub(super) fn withdraw(&mut self, ring: &mut Ring, id: SlotId) {
        if ring[id].holds == 0 {
            return;
        }
        let (extent, mut hints) = (ring[id].extent, Hints::for_every_device());
        if extent.stream.is_index() {
            ring.unpin(id, &mut hints);
        }
        self.register.each_covering(&extent, |hold| {
            ring.unpin(id, &mut hints);
            hold.bytes -= u64::from(extent.payload_bytes);
        });
    }
}

/// Checkpoints and recovery.
impl Holds {
    /// The holds of a checkpoint. They pin nothing until [`Self::restore`]. `like` is any member's superblock.
    pub(super) fn load(records: Vec<HoldRecord>, like: &Superblock, notices: Notices) -> Self {
        let mut register = Register::default();
        records.into_iter().for_each(|record| register.insert(Hold::new(record)));
        Self { register, budget: Budget::new(like), may_retain: true, notices }
    }

    /// Pins the chunks of the loaded holds, and returns whether any hold had to be cut.
    ///
    /// `durable_ends` has the end of each stream's durable elements. Chunks before it were held when the pool
    /// stopped, so they are held whatever the limit is now. Later chunks are treated as newly stored.
    pub(super) fn restore(
        &mut self,
        ring: &mut Ring,
        streams: &Streams,
        durable_ends: &BTreeMap<StreamId, u64>,
    ) -> bool {
        let mut has_cut = false;
        for (&stream, &end) in durable_ends {
            self.restore_durable(ring, streams, stream, end);
        }
        for (&stream, &end) in durable_ends {
            let later: Vec<_> = streams.contents(ring, stream).chunks_from(end, None).collect();
            later.into_iter().for_each(|id| has_cut |= self.apply(ring, streams, id, false));
        }
        for &stream in durable_ends.keys() {
            let reaches: Ranges = self.of(stream).map(|hold| hold.record.reach.clone()).collect();
            reaches
                .0
                .into_iter()
                .for_each(|elements| self.keep_index(ring, streams, stream, elements));
        }
        has_cut
    }

    /// Pins a stream's chunks before the element `end` for each hold that covers them.
    fn restore_durable(&mut self, ring: &mut Ring, streams: &Streams, stream: StreamId, end: u64) {
        let names: Vec<_> = self.of(stream).map(|hold| hold.record.name.clone()).collect();
        let mut chains: Option<Chains> = None;
        for name in &names {
            let (hold, contents) = (&mut self.register[name], streams.contents(ring, stream));
            let is_durable = |id: &SlotId| ring[*id].extent.first_element < end;
            // Visiting a few chunks costs less than searching every chain.
            let few = NARROW_CHUNKS * chains.as_ref().map_or(1, Chains::len);
            let mut chunks: Vec<_> = contents.matching(hold.record.window).take(few + 1).collect();
            if chunks.len() > few {
                let new = || Chains::new(ring, contents.chunks().take_while(is_durable));
                chains.get_or_insert_with(new).count(ring, hold);
            } else {
                chunks.retain(|id| is_durable(id) && hold.covers(&ring[*id].extent));
                chunks.into_iter().for_each(|id| hold.pin(ring, id));
            }
        }
        chains.into_iter().for_each(|chains| chains.pin(ring));
    }

    /// Makes a stream's holds forget its elements from `end_element` on. A crash cut those off, and their
    /// numbers will go to new elements that no hold has seen.
    pub(super) fn rewind(&mut self, stream: StreamId, end_element: u64) {
        let names: Vec<_> = self.of(stream).map(|hold| hold.record.name.clone()).collect();
        for name in &names {
            let HoldRecord { owed_before, reach, search, .. } = &mut self.register[name].record;
            (*owed_before, reach.end) = (end_element.min(*owed_before), end_element.min(reach.end));
            if let Some(search) = search {
                search.searched = search.searched.min(end_element);
            }
        }
    }

    /// The records that a base of the state has, each with its hold's number.
    pub(super) fn records(&self) -> impl Iterator<Item = (u64, &HoldRecord)> + Clone {
        self.register.numbered().filter_map(|(id, hold)| Some((id.0, hold.durable_record()?)))
    }

    /// The records that may have changed since `begin_base`, with `None` for a hold that has ended. Returns
    /// `None` if the changes are not known.
    pub(super) fn changes(
        &self,
    ) -> Option<impl ExactSizeIterator<Item = (u64, Option<&HoldRecord>)>> {
        let changes = self.register.changes()?;
        Some(changes.map(|(id, hold)| (id.0, hold.and_then(Hold::durable_record))))
    }

    /// Starts tracking changes from a new base of the state.
    pub(super) fn begin_base(&mut self) {
        self.register.forget_changes();
    }
}

/// Stops a hold from keeping a chunk or piece and everything after it, and tells the operator.
fn cut(hold: &mut Hold, at: &Extent, notices: &Notices) {
    hold.record.cut_at = at.first_element;
    notices.post(Notice::HoldCut { hold: hold.record.name.clone(), at: at.times.hull().least });
}

/// The range from the first element of these chunks, which are in order, to the last.
fn elements_of(ring: &Ring, chunks: &[SlotId]) -> Range<u64> {
    chunks.first().zip(chunks.last()).map_or(0..0, |(&first, &last)| {
        ring[first].extent.first_element..ring[last].extent.end_element()
    })
}
