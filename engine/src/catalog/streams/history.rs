//! What a stream once had or should have had: expired, lost and dropped runs of elements.

use std::ops::Range;

use crate::layout::{Dropped, Extent, Fate, LearnedRate, StreamRecord, Tombstone};

/// The most runs of dropped elements that a stream's record lists.
const DROPS_MAX: usize = 64;
/// The most learned frame rates that a stream's record lists.
const RATES_MAX: usize = 64;
/// Each hold, and each device that lags, splits the tombstone of expired data. There is room for this many
/// tombstones without allocating.
const TOMBSTONES_SPARE: usize = 64;

impl StreamRecord {
    /// Allocates room for tombstones, drops and rates, so that capture does not have to.
    pub fn reserve(&mut self) {
        self.tombstones.reserve(TOMBSTONES_SPARE.saturating_sub(self.tombstones.len()));
        self.dropped.reserve(DROPS_MAX.saturating_sub(self.dropped.len()));
        self.rates.reserve(RATES_MAX.saturating_sub(self.rates.len()));
    }

    /// Turns the losses from `element` on into expiries. Those elements are then not reported as lost, and are
    /// not taken back if their device returns.
    pub(in crate::catalog) fn write_off(&mut self, element: u64) {
        let is_lost = |run: &mut Tombstone| run.fate == Fate::Lost && run.elements.start >= element;
        let lost: Vec<_> = self.tombstones.extract_if(.., is_lost).collect();
        lost.into_iter()
            .for_each(|run| self.add_tombstone(Tombstone { fate: Fate::Expired, ..run }));
    }

    /// Adds a tombstone for the elements of a chunk or piece.
    pub(in crate::catalog) fn add_tombstone_for(&mut self, extent: &Extent, fate: Fate) {
        let elements = extent.first_element..extent.end_element();
        self.add_tombstone(Tombstone { elements, fate, times: extent.reach().collect() });
    }

    pub(in crate::catalog) fn add_tombstone(&mut self, new: Tombstone) {
        let at = self.tombstones.partition_point(|run| run.elements.start < new.elements.start);
        self.tombstones.insert(at, new);
        self.merge_at(at);
        if let Some(before) = at.checked_sub(1) {
            self.merge_at(before);
        }
    }

    /// Merges the tombstone at `at` with the next one, if they are adjacent and have the same fate.
    fn merge_at(&mut self, at: usize) {
        if let Some([run, next]) = self.tombstones.get_mut(at..at + 2)
            && (run.elements.end, run.fate) == (next.elements.start, next.fate)
        {
            run.elements.end = next.elements.end;
            run.times.extend(next.times.iter());
            self.tombstones.remove(at + 1);
        }
    }

    /// Turns a loss that ends at `element`, which has just expired, into an expiry. The lost elements would
    /// have expired by now anyway, unless `was_held` is true of their tombstone.
    pub(in crate::catalog) fn expire_loss_before(
        &mut self,
        element: u64,
        was_held: impl Fn(&Tombstone) -> bool,
    ) {
        let at = self.tombstones.partition_point(|run| run.elements.end < element);
        if let Some(run) = self.tombstones.get(at)
            && (run.elements.end, run.fate) == (element, Fate::Lost)
            && !was_held(run)
        {
            let run = self.tombstones.remove(at);
            self.add_tombstone(Tombstone { fate: Fate::Expired, ..run });
        }
    }

    /// The tombstones that have any of `elements`.
    pub fn tombstones_among(&self, elements: Range<u64>) -> &[Tombstone] {
        // Most queries are about stored elements, which usually come after every tombstone.
        if self.tombstones.last().is_none_or(|last| last.elements.end <= elements.start) {
            return &[];
        }
        let start = self.tombstones.partition_point(|run| run.elements.end <= elements.start);
        let end = self.tombstones.partition_point(|run| run.elements.start < elements.end);
        self.tombstones.get(start..end).filter(|_| !elements.is_empty()).unwrap_or_default()
    }

    /// The element after the last one that has a tombstone.
    pub(in crate::catalog) fn tombstones_end(&self) -> u64 {
        self.tombstones.last().map_or(0, |run| run.elements.end)
    }

    pub(in crate::catalog) fn has_expired_any(&self, elements: Range<u64>) -> bool {
        self.tombstones_among(elements).iter().any(|run| run.fate == Fate::Expired)
    }

    /// How many of `elements` have a tombstone whose fate passes `is_counted`.
    pub(in crate::catalog) fn count_tombstoned(
        &self,
        elements: Range<u64>,
        is_counted: impl Fn(Fate) -> bool,
    ) -> u64 {
        let runs =
            self.tombstones_among(elements.clone()).iter().filter(|run| is_counted(run.fate));
        runs.map(|run| run.elements.end.min(elements.end) - run.elements.start.max(elements.start))
            .sum()
    }

    /// Records a run of dropped elements. If the list is full, the two entries with the fewest stored elements
    /// between them are merged. The total count stays exact, and the merged times cover little stored data.
    pub fn add_dropped(&mut self, new: Dropped) {
        if self.dropped.len() >= DROPS_MAX {
            let distance = |&i: &usize| {
                let between = self.dropped[i].before_element..self.dropped[i + 1].before_element;
                (between.end - between.start)
                    .saturating_sub(self.count_tombstoned(between, |_| true))
            };
            let nearest = (0..self.dropped.len() - 1).min_by_key(distance).unwrap_or(0);
            let first = self.dropped.remove(nearest);
            let second = &mut self.dropped[nearest];
            (second.count, second.span) =
                (second.count + first.count, second.span.join(first.span));
        }
        // After a crash, the stream may go on from an earlier element than a drop that was noted.
        for earlier in &mut self.dropped {
            earlier.before_element = earlier.before_element.min(new.before_element);
        }
        self.dropped.push(new);
    }

    /// Records that the frame rates learned so far do not apply from `element` on.
    pub fn end_rates(&mut self, element: u64) {
        self.rates.retain(|rate| rate.elements.start < element);
        self.rates.iter_mut().for_each(|rate| rate.elements.end = rate.elements.end.min(element));
    }

    /// Records a learned frame rate. A rate of zero only ends the earlier rates.
    pub fn add_rate(&mut self, new: LearnedRate) {
        self.end_rates(new.elements.start);
        if new.frame_rate == 0 {
            return;
        }
        if self.rates.len() >= RATES_MAX {
            self.rates.remove(0);
        }
        self.rates.push(new);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        frame::Format,
        layout::{Coding, StreamId},
        name::Name,
        time::{Span, Spans, Timestamp},
    };

    #[test]
    fn a_full_list_of_drops_is_not_merged_across_what_is_still_stored() {
        let coding = Coding { format: Format::Raw, key_check: None };
        let mut record = StreamRecord::new(StreamId(1), Name::new("s").unwrap(), coding);
        // Element `n` has time `n`, and the two nearest drops lie on either side of the ten that are held.
        for elements in [0..1000, 1010..1_000_000] {
            record.add_tombstone(Tombstone { elements, fate: Fate::Expired, times: Spans::EMPTY });
        }
        for before_element in [995, 1015].into_iter().chain((2..200).map(|n| n * 1000)) {
            let span = Span::at(Timestamp(before_element as i64));
            record.add_dropped(Dropped { before_element, count: 1, span });
        }
        let is_around_held = |span: Span| span.least.0 < 1005 && span.greatest.0 > 1005;
        assert!(!record.dropped.iter().any(|dropped| is_around_held(dropped.span)));
        assert_eq!(record.dropped.iter().map(|dropped| dropped.count).sum::<u64>(), 200);
    }
}
