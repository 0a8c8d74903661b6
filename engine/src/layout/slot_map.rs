//! Where on a device each slot is: in runs, around the regions that the profile leaves out.
//!
//! Retiring a slot leaves good space beside the slow region in it. The slots after it then move
//! back over that space one by one, each when the ring comes to write it, so nothing is copied. The
//! space travels to the end of the run, and becomes a slot again if there is then enough of it.

use std::ops::Range;

use super::{Profile, SlotIndex, codec::fields};

/// Slots with consecutive numbers that lie side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Run {
    first: u32,
    slots: u32,
    offset: u64,
}

fields!(Run { first, slots, offset });

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SlotMap {
    pub chunk_bytes: u32,
    /// How many slot numbers there are. Those in no run are out of use.
    pub slots: u32,
    pub area: Range<u64>,
    /// Whether the offsets here count from the area's end, so that the ring runs from the inside out.
    is_mirrored: bool,
    /// In order of number.
    runs: Vec<Run>,
    /// The slot that moves next, which starts a run, and how far back; zero if none does.
    moving: u32,
    back_bytes: u64,
}

fields!(SlotMap { chunk_bytes, slots, area, is_mirrored, runs, moving, back_bytes });

impl SlotMap {
    pub const RUNS_MAX: usize = 256;

    pub fn new(
        chunk_bytes: u32,
        slots: u32,
        area: Range<u64>,
        is_mirrored: bool,
        profile: &Profile,
    ) -> Self {
        let mut map = Self {
            chunk_bytes,
            slots,
            area,
            is_mirrored,
            runs: Vec::new(),
            moving: 0,
            back_bytes: 0,
        };
        map.fill_gaps(profile, |_| {});
        map
    }

    fn end(&self, run: &Run) -> u64 {
        run.offset + u64::from(run.slots) * u64::from(self.chunk_bytes)
    }

    fn run_of(&self, index: u32) -> Option<usize> {
        let at = self.runs.partition_point(|run| run.first + run.slots <= index);
        self.runs.get(at).is_some_and(|run| run.first <= index).then_some(at)
    }

    /// The slot's bytes, unless it is out of use.
    pub fn place(&self, index: SlotIndex) -> Option<Range<u64>> {
        self.logical(index.0).map(|bytes| self.mirror(bytes))
    }

    /// Every slot number, whether it is in use or not.
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn indexes(&self) -> impl Iterator<Item = SlotIndex> + use<> {
        (0..self.slots).map(SlotIndex)
    }

    /// Turns the device's offsets into the map's, or back.
    fn mirror(&self, bytes: Range<u64>) -> Range<u64> {
        let flip = |offset: u64| {
            self.area.start + self.area.end - offset.clamp(self.area.start, self.area.end)
        };
        if self.is_mirrored { flip(bytes.end)..flip(bytes.start) } else { bytes }
    }

    /// What the profile leaves out, in the map's own offsets and in order.
    fn avoided(&self, profile: &Profile) -> impl Iterator<Item = Range<u64>> {
        let mut avoided: Vec<_> = profile.avoided().map(|bytes| self.mirror(bytes)).collect();
        avoided.sort_by_key(|bytes| bytes.start);
        avoided.into_iter()
    }

    /// Each run's slots that lie wholly in `bytes`, from the device's start towards its end.
    pub fn upward(
        &self,
        bytes: Range<u64>,
    ) -> impl Iterator<Item = impl Iterator<Item = SlotIndex>> + '_ {
        let is_mirrored = self.is_mirrored;
        self.within(self.mirror(bytes)).map(move |slots| {
            slots.clone().map(move |index| {
                SlotIndex(if is_mirrored { slots.start + slots.end - 1 - index } else { index })
            })
        })
    }

    fn logical(&self, index: u32) -> Option<Range<u64>> {
        let run = &self.runs[self.run_of(index)?];
        let start = run.offset + u64::from(index - run.first) * u64::from(self.chunk_bytes);
        Some(start..start + u64::from(self.chunk_bytes))
    }

    /// The slots that lie wholly in `bytes`.
    fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u32>> + '_ {
        self.runs.iter().map(move |run| {
            let number = |slots: u64| run.first + slots.min(run.slots.into()) as u32;
            let start = bytes.start.saturating_sub(run.offset).div_ceil(self.chunk_bytes.into());
            number(start)
                ..number(bytes.end.saturating_sub(run.offset) / u64::from(self.chunk_bytes))
        })
    }

    /// How many slots are clear of what the profile leaves out.
    pub fn usable(&self, profile: &Profile) -> u32 {
        let good = gaps(self.area.clone(), self.avoided(profile));
        good.flat_map(|bytes| self.within(bytes)).map(|slots| slots.len() as u32).sum()
    }

    /// How many there can be, once the map has been tidied.
    pub fn room(&self, profile: &Profile) -> u64 {
        let good = gaps(self.area.clone(), self.avoided(profile));
        good.map(|bytes| (bytes.end - bytes.start) / u64::from(self.chunk_bytes))
            .sum::<u64>()
            .min(self.slots.into())
    }

    /// Whether the slot has come to lie in a region that the profile leaves out, and can be retired.
    pub fn is_condemned(&self, index: SlotIndex, profile: &Profile) -> bool {
        let overlaps = |place: Range<u64>| {
            profile.avoided().any(|bad| bad.start < place.end && place.start < bad.end)
        };
        self.place(index).is_some_and(overlaps) && self.runs.len() + 2 < Self::RUNS_MAX
    }

    /// Takes a slot out of use.
    pub fn retire(&mut self, SlotIndex(index): SlotIndex) {
        let (Some(at), Some(place)) = (self.run_of(index), self.logical(index)) else { return };
        let Run { first, slots, offset } = self.runs[at];
        let before = Run { first, slots: index - first, offset };
        let after = Run { first: index + 1, slots: first + slots - index - 1, offset: place.end };
        self.runs.splice(at..=at, [before, after].into_iter().filter(|run| run.slots > 0));
        if self.moving == index {
            self.stop_moving();
        }
    }

    fn insert(&mut self, new: Run) {
        self.runs.insert(self.runs.partition_point(|run| run.first < new.first), new);
        let chunk_bytes = u64::from(self.chunk_bytes);
        self.runs.dedup_by(|next, run| {
            let meets = (run.first + run.slots, run.offset + u64::from(run.slots) * chunk_bytes)
                == (next.first, next.offset);
            run.slots += if meets { next.slots } else { 0 };
            meets
        });
    }

    /// The good space that no slot has.
    fn spare(&self, profile: &Profile) -> Vec<Range<u64>> {
        let mut taken: Vec<_> = self
            .runs
            .iter()
            .map(|run| run.offset..self.end(run))
            .chain(self.avoided(profile))
            .collect();
        taken.sort_by_key(|bytes| bytes.start);
        gaps(self.area.clone(), taken.into_iter()).collect()
    }

    fn fill_gaps(&mut self, profile: &Profile, mut enlist: impl FnMut(SlotIndex)) {
        for mut gap in self.spare(profile) {
            while self.runs.len() < Self::RUNS_MAX / 2 {
                let numbers =
                    self.runs.iter().map(|run| run.first.into()..(run.first + run.slots).into());
                let Some(unused) = gaps(0..self.slots.into(), numbers).next() else { return };
                let slots = (unused.end - unused.start)
                    .min((gap.end - gap.start) / u64::from(self.chunk_bytes));
                if slots == 0 {
                    break;
                }
                let run =
                    Run { first: unused.start as u32, slots: slots as u32, offset: gap.start };
                (run.first..run.first + run.slots).map(SlotIndex).for_each(&mut enlist);
                gap.start = self.end(&run);
                self.insert(run);
            }
        }
    }

    /// Unless slots are moving, makes new ones where there is room, and starts the next move.
    pub fn tidy(&mut self, profile: &Profile, enlist: impl FnMut(SlotIndex)) {
        if self.back_bytes > 0 {
            return;
        }
        self.fill_gaps(profile, enlist);
        let follower = |gap: Range<u64>| {
            let run = self.runs.iter().find(|run| {
                run.offset == gap.end && !self.is_condemned(SlotIndex(run.first), profile)
            })?;
            Some((run.first, gap.end - gap.start))
        };
        (self.moving, self.back_bytes) =
            self.spare(profile).into_iter().find_map(follower).unwrap_or((0, 0));
    }

    pub fn stop_moving(&mut self) {
        (self.moving, self.back_bytes) = (0, 0);
    }

    /// The slots that are still to move, in the order they must, each with its new offset.
    pub fn moves(&self) -> impl Iterator<Item = (SlotIndex, u64)> + '_ {
        self.logical_moves().map(|(index, offset)| {
            (SlotIndex(index), self.mirror(offset..offset + u64::from(self.chunk_bytes)).start)
        })
    }

    fn logical_moves(&self) -> impl Iterator<Item = (u32, u64)> + '_ {
        let run = self.run_of(self.moving).filter(|_| self.back_bytes > 0).map(|at| self.runs[at]);
        let slots = run.map_or(0..0, |run| self.moving..run.first + run.slots);
        slots.filter_map(|index| Some((index, self.logical(index)?.start - self.back_bytes)))
    }

    /// Moves the slot if it is the next to move, and says whether it was.
    pub fn advance(&mut self, SlotIndex(index): SlotIndex) -> bool {
        let mut moves = self.logical_moves();
        let (Some((next, offset)), is_last) = (moves.next(), moves.next().is_none()) else {
            return false;
        };
        drop(moves);
        if next == index {
            let back_bytes = self.back_bytes;
            self.retire(SlotIndex(index));
            self.insert(Run { first: index, slots: 1, offset });
            (self.moving, self.back_bytes) = if is_last { (0, 0) } else { (index + 1, back_bytes) };
        }
        next == index
    }

    pub fn is_sound(&self) -> bool {
        let numbers = self
            .runs
            .iter()
            .flat_map(|run| [run.first.into(), u64::from(run.first) + u64::from(run.slots)]);
        let is_inside =
            |run: &Run| self.area.contains(&run.offset) && self.end(run) <= self.area.end;
        numbers.chain([self.slots.into()]).is_sorted()
            && self.runs.iter().all(|run| run.slots > 0 && is_inside(run))
            && self.is_disjoint()
    }

    /// The slot that moves next has the space that it moves into as well.
    fn is_disjoint(&self) -> bool {
        let mut taken: Vec<_> = self.runs.iter().map(|run| run.offset..self.end(run)).collect();
        if let Some(slot) = self.logical(self.moving).filter(|_| self.back_bytes > 0) {
            let Some(start) = slot.start.checked_sub(self.back_bytes) else { return false };
            taken.push(start..slot.start);
        }
        taken.sort_by_key(|bytes| bytes.start);
        let ends = taken.iter().flat_map(|bytes| [bytes.start, bytes.end]);
        [self.area.start].into_iter().chain(ends).is_sorted()
    }
}

/// The parts of `whole` outside every one of `taken`, which are in order of their starts.
fn gaps(
    whole: Range<u64>,
    taken: impl Iterator<Item = Range<u64>>,
) -> impl Iterator<Item = Range<u64>> {
    let mut start = whole.start;
    taken.chain(std::iter::once(whole.end..u64::MAX)).filter_map(move |range| {
        let gap = start..range.start.min(whole.end);
        start = start.max(range.end);
        (!gap.is_empty()).then_some(gap)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts(map: &SlotMap) -> Vec<Option<u64>> {
        map.indexes().map(|index| map.place(index).map(|place| place.start)).collect()
    }

    /// One turn of the ring, with a checkpoint before each write.
    fn turn(map: &mut SlotMap, profile: &Profile) {
        for index in map.indexes() {
            map.tidy(profile, |_| {});
            if map.is_condemned(index, profile) {
                map.retire(index);
            } else {
                map.advance(index);
            }
            assert!(map.is_sound(), "a superblock with this could not be read: {map:?}");
        }
    }

    #[test]
    fn slots_after_a_slow_region_move_back_and_the_retired_one_returns_at_the_end() {
        let mut profile = Profile::unmeasured(550);
        let mut map = SlotMap::new(100, 5, 0..550, false, &profile);
        profile.add_slow(110..130);
        assert_eq!(map.usable(&profile), 4);
        turn(&mut map, &profile);
        assert_eq!(starts(&map), [Some(0), None, Some(130), Some(230), Some(330)]);
        turn(&mut map, &profile);
        assert_eq!(starts(&map), [Some(0), Some(430), Some(130), Some(230), Some(330)]);
    }

    #[test]
    fn slots_never_overlap_and_end_up_clear_of_slow_regions_with_no_room_wasted() {
        for seed in 0..200 {
            let (mut rng, mut profile) =
                (fastrand::Rng::with_seed(seed), Profile::unmeasured(4000));
            let mut map = SlotMap::new(100, 40, 0..4000, seed % 2 == 1, &profile);
            for cycle in 0..80 {
                if cycle < 6 {
                    let start = rng.u64(..3990);
                    profile.add_slow(start..start + rng.u64(1..150));
                }
                turn(&mut map, &profile);
                let mut all: Vec<_> = starts(&map).into_iter().flatten().collect();
                all.sort_unstable();
                assert!(
                    map.is_sound() && all.windows(2).all(|pair| pair[0] + 100 <= pair[1]),
                    "seed {seed}"
                );
            }
            let fitting: u64 = gaps(0..4000, profile.slow.iter().cloned())
                .map(|good| (good.end - good.start) / 100)
                .sum();
            assert_eq!(
                [map.usable(&profile).into(), starts(&map).iter().flatten().count() as u64],
                [fitting; 2],
                "seed {seed}"
            );
        }
    }

    #[test]
    fn a_ring_that_runs_backwards_is_sound_while_its_last_slot_waits_to_move() {
        let mut profile = Profile::unmeasured(510);
        let mut map = SlotMap::new(100, 5, 0..510, true, &profile);
        profile.add_slow(380..400);
        turn(&mut map, &profile);
        assert_eq!(starts(&map), [Some(410), None, Some(280), Some(180), Some(80)]);
    }

    #[test]
    fn a_map_in_which_slots_overlap_or_would_is_not_sound() {
        let map = |offset, back_bytes| SlotMap {
            runs: vec![Run { first: 0, slots: 1, offset: 0 }, Run { first: 1, slots: 1, offset }],
            moving: 1,
            back_bytes,
            ..SlotMap::new(100, 2, 0..500, false, &Profile::unmeasured(500))
        };
        assert!(map(100, 0).is_sound() && map(150, 50).is_sound());
        assert!(!map(99, 0).is_sound() && !map(150, 51).is_sound() && !map(150, 999).is_sound());
    }

    #[test]
    fn a_map_with_an_empty_run_is_not_sound() {
        // A slot that came into use would be listed before it, and the map would then be out of order.
        let mut map = SlotMap::new(100, 2, 0..500, false, &Profile::unmeasured(500));
        assert!(map.is_sound());
        map.runs.insert(0, Run { first: 0, slots: 0, offset: 0 });
        assert!(!map.is_sound());
    }
}
