//! Holds: which chunks each one keeps, and the room that they must leave for capture.

use std::{collections::BTreeMap, ops::Range};

use bytesize::ByteSize;

use super::{Catalog, Guard, Register, Ring, SlotId};
use crate::{
    error::{Result, bail, error},
    layout::{Extent, HoldRecord, StreamId},
    name::Name,
    notice::Notice,
    ranges::Ranges,
    time::{Span, Timestamp, Window},
};

pub(crate) struct Hold {
    pub record: HoldRecord,
    /// The payload of the chunks that it keeps.
    pub bytes: u64,
    /// While a new hold's first search runs, the elements that it does not protect meanwhile. Until
    /// that has ended, the hold is not written to the devices.
    pub spared: Option<Ranges>,
}

impl Hold {
    pub(super) fn new(record: HoldRecord) -> Self {
        Self { record, bytes: 0, spared: None }
    }

    /// Counts a chunk that has been pinned for it, which it is then never cut before.
    fn gain(&mut self, extent: &Extent) {
        self.bytes += u64::from(extent.payload_bytes);
        self.record.owed_before = self.record.owed_before.max(extent.first_element);
        self.reach(extent.element_range());
    }

    pub(super) fn reach(&mut self, elements: Range<u64>) {
        let reach = &mut self.record.reach;
        if reach.is_empty() {
            *reach = elements;
        } else if !elements.is_empty() {
            *reach = reach.start.min(elements.start)..reach.end.max(elements.end);
        }
    }

    /// The elements that it is known to keep, whatever their times.
    pub(super) fn kept(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let HoldRecord { reach, search, cut_at, .. } = &self.record;
        let searched = search.as_ref().map_or(0, |search| search.searched);
        let matching = search.iter().flat_map(|search| search.kept.0.iter().cloned());
        matching.chain(std::iter::once(reach.start.max(searched)..reach.end.min(*cut_at)))
    }

    pub(super) fn covers(&self, extent: &Extent) -> bool {
        extent.stream == self.record.stream
            && extent.first_element < self.record.cut_at
            && extent.matches(self.record.window)
            && self.record.search.as_ref().is_none_or(|search| {
                let unsearched = extent.first_element.max(search.searched)..extent.end_element();
                let is_spared =
                    self.spared.as_ref().is_some_and(|spared| spared.covers(&unsearched));
                search.kept.overlaps(&extent.element_range())
                    || !(unsearched.is_empty() || is_spared)
            })
    }
}

impl Catalog {
    pub fn holds(&self) -> &Register {
        &self.holds
    }

    pub fn hold(&self, name: &str) -> Result<&Hold> {
        self.holds.get(name).ok_or_else(|| {
            error!(NotFound, "there is no hold named {name:?}; `forebay status` lists them")
        })
    }

    /// The most slots that holds may keep between them.
    pub fn held_slots_max(&self) -> u32 {
        self.held_slots_max
    }

    pub fn limit_holds(&mut self, slots: u32) {
        self.held_slots_max = slots;
    }

    /// Puts a hold in force, unless that would leave too little of the ring for capture. One by query
    /// starts with nothing, and is given its candidates by `narrow`.
    pub fn add_hold(&mut self, record: HoldRecord) -> Result<()> {
        let mut hold = Hold::new(record);
        let end = self.stream(hold.record.stream).map_or(0, |stream| stream.end_element);
        hold.spared = hold.record.search.as_ref().map(|_| std::iter::once(0..end).collect());
        let slots = self.covered(&hold);
        let new = self.unheld_slots(&slots) + self.unheld_shared_slots(&hold);
        self.check_room(&hold.record.name, new, self.ring.held_slots())?;
        self.check_spread(&hold.record.name, &slots)?;
        let elements = self.elements_of(&slots);
        hold.reach(self.elements_of_pieces(&hold));
        for id in slots {
            self.ring.pin(id);
            hold.gain(&self.ring[id].extent);
        }
        if let Some(stream) = self
            .streams
            .get_mut(&hold.record.stream)
            .filter(|stream| stream.record.gone.capacity() > 0)
        {
            stream.record.gone.reserve(2 * self.holds.of(hold.record.stream).len() + 2);
        }
        let HoldRecord { stream, window, .. } = hold.record;
        self.holds.insert(hold);
        self.keep_index(stream, elements);
        self.keep_pieces_in(stream, window);
        Ok(())
    }

    /// Refuses `new` slots beside those that are `held`, if holds may not keep so many.
    pub(super) fn check_room(&self, name: &Name, new: u32, held: u32) -> Result<()> {
        if new > 0 && held.saturating_add(new) > self.held_slots_max {
            let size = |slots: u32| ByteSize(u64::from(slots) * self.chunk_bytes);
            bail!(
                Refused,
                "hold {name} needs {}, but holds may keep only {} of this pool and have {} already; \
                 narrow it or release another",
                size(new),
                size(self.held_slots_max),
                size(held),
            );
        }
        Ok(())
    }

    /// From the first element of these chunks, which are in order, to the last.
    fn elements_of(&self, chunks: &[SlotId]) -> Range<u64> {
        let ends = chunks.first().zip(chunks.last());
        ends.map_or(0..0, |(&first, &last)| {
            self.ring[first].extent.first_element..self.ring[last].extent.end_element()
        })
    }

    /// How many more slots would be held if these chunks were, which are neighbours in their stream.
    pub(super) fn unheld_slots(&self, chunks: &[SlotId]) -> u32 {
        let stripes = chunks
            .chunk_by(|&a, &b| self.ring.stripe(a).any(|member| member == b))
            .map(|run| run[0]);
        stripes
            .filter(|&id| self.ring[id].guard != Guard::Held)
            .map(|id| self.ring.stripe(id).count() as u32)
            .sum()
    }

    pub fn release_hold(&mut self, name: &Name) {
        let Some(hold) = self.holds.remove(name) else { return };
        let mut hints = vec![None; Ring::DEVICES];
        let slots = self.covered(&hold);
        slots.iter().for_each(|&id| self.ring.unpin(id, &mut hints));
        self.keep_index(hold.record.stream, self.elements_of(&slots));
        self.keep_pieces_in(hold.record.stream, hold.record.window);
        self.streams.entry(hold.record.stream).and_modify(|stream| stream.is_loose = true);
    }

    /// Sets when a hold expires. One that was cut grows again, if there is now room for the rest.
    pub fn renew_hold(&mut self, name: &Name, expires: Timestamp) {
        self.holds.set_expiry(name, expires);
        // A hold by query grows again as it is narrowed.
        let HoldRecord { stream, window, cut_at, search: None, .. } = self.holds[name].record
        else {
            return;
        };
        let rest: Vec<_> = self
            .matching(stream, window)
            .take_while(|&id| self.ring[id].extent.first_element >= cut_at)
            .collect();
        let whole = Hold::new(HoldRecord { cut_at: u64::MAX, ..self.holds[name].record.clone() });
        if self.has_room_to_hold(self.unheld_slots(&rest) + self.unheld_shared_slots(&whole))
            && self.check_spread(name, &rest).is_ok()
        {
            self.holds[name].record.cut_at = u64::MAX;
            for id in rest {
                self.ring.pin(id);
                self.holds[name].gain(&self.ring[id].extent);
            }
            self.keep_index(stream, cut_at..u64::MAX);
            self.keep_pieces_in(stream, window);
        }
    }

    /// Puts the holds of a pool that is being opened in force. Each stream's elements before `owed_before`
    /// were durable, and so were held whatever the limit on held space says now.
    pub(super) fn restore_holds(&mut self, owed_before: &BTreeMap<StreamId, u64>) {
        let names: Vec<_> = self.holds.iter().map(|hold| hold.record.name.clone()).collect();
        let mut covered = Vec::new();
        for name in &names {
            let (stream, slots) = (self.holds[name].record.stream, self.covered(&self.holds[name]));
            covered.push((stream, self.elements_of(&slots)));
            for id in slots {
                if Some(&self.ring[id].extent.first_element) < owed_before.get(&stream) {
                    self.ring.pin(id);
                    self.holds[name].gain(&self.ring[id].extent);
                }
            }
        }
        for (&stream, &element) in owed_before {
            let doubtful: Vec<_> = self.chunks_from(stream, element, None).collect();
            doubtful.into_iter().for_each(|id| self.apply_holds(id, false));
        }
        covered.into_iter().for_each(|(stream, elements)| self.keep_index(stream, elements));
    }

    /// Tells whether a stream's chunks may be held, by their times.
    pub fn may_hold(&self, stream: StreamId) -> impl Fn(Span) -> bool + use<> {
        let mut windows: Vec<Window> = self.holds.of(stream).map(|h| h.record.window).collect();
        // They are in the order of their ends, and each is given the earliest start from it on.
        for at in (1..windows.len()).rev() {
            windows[at - 1].from = windows[at - 1].from.min(windows[at].from);
        }
        move |span| {
            let first = windows.partition_point(|window| window.to <= span.least);
            stream.is_index() || windows.get(first).is_some_and(|window| window.overlaps(span))
        }
    }

    /// The hold's chunks, in the stream's order.
    fn covered(&self, hold: &Hold) -> Vec<SlotId> {
        let matching = self.matching(hold.record.stream, hold.record.window);
        let mut slots: Vec<_> = matching.filter(|&id| hold.covers(&self.ring[id].extent)).collect();
        slots.reverse();
        slots
    }

    /// Applies every hold to a chunk that has just been stored. A hold that reaches into the future
    /// stops growing when holds have all the room they may, since capture must go on, but it
    /// always keeps a chunk that `is_owed` to it.
    pub(super) fn apply_holds(&mut self, id: SlotId, is_owed: bool) {
        let extent = self.ring[id].extent;
        let has_room = self.ring.held_slots() < self.held_slots_max
            && (self.retained_share.is_none() || self.has_room_on_device(id));
        self.holds.each_covering(&extent, |hold| {
            let HoldRecord { owed_before, reach, .. } = &hold.record;
            if has_room || is_owed || extent.first_element < reach.end.max(*owed_before) {
                self.ring.pin(id);
                hold.gain(&extent);
            } else {
                hold.record.cut_at = extent.first_element;
                // Until the cut is durable, a crash must find the chunk, or it would be missed.
                self.ring.revoke(id);
                self.notices.post(Notice::HoldCut {
                    hold: hold.record.name.clone(),
                    at: extent.times.hull().least,
                });
                self.changed = true;
            }
        });
    }

    /// Lets go of a chunk that is leaving the catalog in spite of its holds.
    pub(super) fn withdraw_holds(&mut self, id: SlotId) {
        if self.ring[id].holds == 0 {
            return;
        }
        let (extent, mut hints) = (self.ring[id].extent, vec![None; Ring::DEVICES]);
        if extent.stream.is_index() {
            self.ring.unpin(id, &mut hints);
        }
        self.holds.each_covering(&extent, |hold| {
            self.ring.unpin(id, &mut hints);
            hold.bytes -= u64::from(extent.payload_bytes);
        });
    }
}
