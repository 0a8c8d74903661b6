//! Skip lists of slots, threaded through tables so that no change allocates.
//!
//! Level 0 links every slot of a list, and each higher level about one in 32 of the level below. A slot's
//! number alone says which levels it is on, so a higher level's table needs one place for 32 of the lower's.

pub(super) const LEVELS: usize = 5;
const LEVEL_BITS: usize = 5;

/// A slot's number among all of the pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SlotId(pub(super) u32);

impl SlotId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }

    /// Its place in the table of a level that it is on.
    pub(super) fn place(self, level: usize) -> usize {
        self.index() >> (level * LEVEL_BITS)
    }

    /// The highest level that it is on. Which of 32 neighbours goes up follows from a hash, so that a
    /// stream that gets every nth slot still has its share.
    pub(super) fn height(self) -> usize {
        let goes_up = |&level: &usize| {
            let chosen =
                (self.place(level) as u32 + 1).wrapping_mul(0x9e37_79b9) >> (32 - LEVEL_BITS);
            self.place(level - 1) % (1 << LEVEL_BITS) == chosen as usize
        };
        (1..LEVELS).take_while(goes_up).count()
    }

    /// The levels on which it skips, the fastest first.
    pub(super) fn upper_levels(self) -> impl Iterator<Item = usize> {
        (1..self.height() + 1).rev()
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

/// Each slot's previous and next on each level. A slot is in at most one of the lists that share them.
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

    /// In a list whose early slots all come first, the last of those. The steps that it takes grow with the
    /// logarithm of its distance from `near`, which is any slot of the list.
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

    /// Puts `slot` after `previous`, or first.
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
