//! Skip lists of slots, threaded through tables so that no change allocates.
//!
//! Level 0 links every slot of a list, and each higher level about one in 32 of the level below. A slot's
//! number alone says which levels it is on, so a higher level's table needs one place for 32 of the lower's.

use crate::layout::SlotIndex;

pub(super) const LEVELS: usize = 5;
const LEVEL_BITS: usize = 5;

/// A slot's number in the whole pool, as opposed to its [`SlotIndex`] on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SlotId(pub(super) u32);

impl SlotId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }

    /// The slot's place in the table of one of its levels.
    pub(super) fn place(self, level: usize) -> usize {
        self.index() >> (level * LEVEL_BITS)
    }

    /// The highest level that the slot is on. A hash picks which of 32 neighbours goes up a level, so a
    /// stream that gets every nth slot still has its share of slots on the higher levels.
    pub(super) fn height(self) -> usize {
        let goes_up = |&level: &usize| {
            let chosen =
                (self.place(level) as u32 + 1).wrapping_mul(0x9e37_79b9) >> (32 - LEVEL_BITS);
            self.place(level - 1) % (1 << LEVEL_BITS) == chosen as usize
        };
        (1..LEVELS).take_while(goes_up).count()
    }

    /// The slot's levels above level 0, highest first.
    pub(super) fn upper_levels(self) -> impl Iterator<Item = usize> {
        (1..self.height() + 1).rev()
    }
}

/// A run of consecutive slots, such as those of one device.
#[derive(Clone, Copy, Default)]
pub(super) struct SlotRange {
    start: u32,
    end: u32,
}

impl SlotRange {
    pub fn new(first: SlotId, len: u32) -> Self {
        Self { start: first.0, end: first.0 + len }
    }

    pub fn len(self) -> u32 {
        self.end - self.start
    }

    pub fn contains(self, id: SlotId) -> bool {
        (self.start..self.end).contains(&id.0)
    }

    /// Whether every slot of the range comes before `id`.
    pub fn is_before(self, id: SlotId) -> bool {
        self.end <= id.0
    }

    /// The pool-wide number of the slot that has this index within the range.
    pub fn id(self, index: SlotIndex) -> SlotId {
        SlotId(self.start + index.0)
    }

    /// The index within the range of one of its slots.
    pub fn index_of(self, id: SlotId) -> SlotIndex {
        SlotIndex(id.0 - self.start)
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = SlotId> {
        (self.start..self.end).map(SlotId)
    }

    /// Every slot of the range, starting at `first` and wrapping round.
    pub fn rotated(self, first: SlotIndex) -> impl Iterator<Item = SlotId> {
        let first = self.id(first).0;
        (first..self.end).chain(self.start..first).map(SlotId)
    }
}

/// Makes a level's table large enough for this many slots.
pub(super) fn grow_level<T: Clone>(table: &mut Vec<T>, level: usize, slots: usize, blank: T) {
    let places = slots.div_ceil(1 << (level * LEVEL_BITS));
    table.reserve_exact(places - table.len());
    table.resize(places, blank);
}

/// An optional slot in four bytes.
#[derive(Clone, Copy, Debug, Default)]
struct Link(u32);

impl Link {
    fn to(slot: Option<SlotId>) -> Self {
        Self(slot.map_or(0, |slot| slot.0 + 1))
    }

    fn get(self) -> Option<SlotId> {
        self.0.checked_sub(1).map(SlotId)
    }
}

/// The head of one skip list, whose links are in a [`Links`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct List {
    first: [Link; LEVELS],
    last: Link,
    len: u32,
}

impl List {
    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn first(&self) -> Option<SlotId> {
        self.first[0].get()
    }

    pub fn last(&self) -> Option<SlotId> {
        self.last.get()
    }
}

/// The previous and next slot of each slot, on each level. Many lists can share one `Links`, but a slot is
/// in at most one of those lists.
#[derive(Default)]
pub(super) struct Links([Vec<(Link, Link)>; LEVELS]);

impl Links {
    pub fn grow(&mut self, slots: usize) {
        for (level, table) in self.0.iter_mut().enumerate() {
            grow_level(table, level, slots, Default::default());
        }
    }

    pub fn previous_on(&self, level: usize, slot: SlotId) -> Option<SlotId> {
        self.0[level][slot.place(level)].0.get()
    }

    pub fn next_on(&self, level: usize, slot: SlotId) -> Option<SlotId> {
        self.0[level][slot.place(level)].1.get()
    }

    pub fn previous(&self, slot: SlotId) -> Option<SlotId> {
        self.previous_on(0, slot)
    }

    pub fn next(&self, slot: SlotId) -> Option<SlotId> {
        self.next_on(0, slot)
    }

    pub fn forward(&self, from: Option<SlotId>) -> impl Iterator<Item = SlotId> + Clone + '_ {
        std::iter::successors(from, |&slot| self.next(slot))
    }

    pub fn backward(&self, from: Option<SlotId>) -> impl Iterator<Item = SlotId> + '_ {
        std::iter::successors(from, |&slot| self.previous(slot))
    }

    /// The last slot for which `is_early` is true, in a list where all such slots come first. The search
    /// starts at `near`, which is any slot of the list, and takes time logarithmic in the distance from there.
    pub fn last_early(&self, near: SlotId, is_early: impl Fn(SlotId) -> bool) -> Option<SlotId> {
        let mut slot = near;
        while !is_early(slot) {
            let mut skips = slot.upper_levels().filter_map(|level| self.previous_on(level, slot));
            slot = skips.find(|&far| !is_early(far)).or(self.previous(slot))?;
        }
        let further = |&slot: &SlotId| {
            let levels = slot.upper_levels().chain([0]);
            levels.filter_map(|level| self.next_on(level, slot)).find(|&far| is_early(far))
        };
        std::iter::successors(Some(slot), further).last()
    }

    /// Inserts `slot` after `previous`, or at the front if there is no `previous`.
    pub fn insert(&mut self, list: &mut List, mut previous: Option<SlotId>, slot: SlotId) {
        for level in 0..slot.height() + 1 {
            while let Some(low) = previous.filter(|before| level > 0 && before.height() < level) {
                previous = self.previous_on(level - 1, low);
            }
            let next =
                previous.map_or(list.first[level].get(), |before| self.next_on(level, before));
            self.join(list, level, previous, Some(slot));
            self.join(list, level, Some(slot), next);
        }
        list.len += 1;
    }

    pub fn push(&mut self, list: &mut List, slot: SlotId) {
        self.insert(list, list.last(), slot);
    }

    pub fn remove(&mut self, list: &mut List, slot: SlotId) {
        for level in 0..slot.height() + 1 {
            self.join(list, level, self.previous_on(level, slot), self.next_on(level, slot));
        }
        list.len -= 1;
    }

    fn join(&mut self, list: &mut List, level: usize, left: Option<SlotId>, right: Option<SlotId>) {
        let table = &mut self.0[level];
        *left.map_or(&mut list.first[level], |left| &mut table[left.place(level)].1) =
            Link::to(right);
        match right {
            Some(right) => table[right.place(level)].0 = Link::to(left),
            None if level == 0 => list.last = Link::to(left),
            None => {}
        }
    }
}

#[cfg(any(test, feature = "simulation"))]
impl Links {
    /// Panics unless each level links exactly the list's slots of that height or more, in both directions.
    pub fn check_invariants(&self, list: &List) {
        let (mut previous, mut len) = ([None; LEVELS], 0);
        let next_on = |level: usize, previous: Option<SlotId>| {
            previous.map_or(list.first[level].get(), |slot| self.next_on(level, slot))
        };
        for slot in self.forward(list.first()).take(list.len as usize + 1) {
            for (level, previous) in previous.iter_mut().enumerate().take(slot.height() + 1) {
                let links = (next_on(level, *previous), self.previous_on(level, slot));
                assert_eq!(links, (Some(slot), *previous), "level {level} of a list is broken");
                *previous = Some(slot);
            }
            len += 1;
        }
        assert_eq!((list.len, list.last()), (len, previous[0]), "a list's length or end is wrong");
        for (level, last) in previous.into_iter().enumerate() {
            assert_eq!(next_on(level, last), None, "level {level} goes past the end of a list");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_search_takes_few_steps_whichever_slots_a_list_has() {
        for stride in [1, 2, 7, 32, 33] {
            let (mut links, mut list) = (Links::default(), List::default());
            links.grow(100_000 * stride as usize);
            (0..100_000).for_each(|at| links.push(&mut list, SlotId(at * stride)));
            for wanted in (0..100_000).step_by(9_973).map(|at| SlotId(at * stride)) {
                for near in [list.first(), list.last()].into_iter().flatten() {
                    let steps = Cell::new(0);
                    let is_early = |slot| {
                        steps.set(steps.get() + 1);
                        slot <= wanted
                    };
                    assert_eq!(links.last_early(near, is_early), Some(wanted));
                    assert!(steps.get() < 1000, "{} steps at stride {stride}", steps.get());
                }
            }
        }
    }
}
