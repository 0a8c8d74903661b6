//! What a stream once had or should have had: expired, lost and dropped runs of elements.

use std::ops::Range;

use crate::{
    layout::{Dropped, Extent, Fate, Gone, LearnedRate, StreamRecord},
    time::{Span, Spans, Timestamp},
};

const DROPS_MAX: usize = 64;
const RATES_MAX: usize = 64;
/// Holds and a device that lags each split the expired run. This many splits need no allocation.
const GONE_SPARE: usize = 64;

impl StreamRecord {
    /// Takes the memory that the data path will need.
    pub fn reserve(&mut self) {
        self.gone.reserve(GONE_SPARE.saturating_sub(self.gone.len()));
        self.dropped.reserve(DROPS_MAX.saturating_sub(self.dropped.len()));
        self.rates.reserve(RATES_MAX.saturating_sub(self.rates.len()));
    }

    /// Takes what was lost from `element` on for expired, so that it is not missed and cannot come back.
    pub(super) fn write_off(&mut self, element: u64) {
        let is_lost = |run: &mut Gone| run.fate == Fate::Lost && run.elements.start >= element;
        let lost: Vec<_> = self.gone.extract_if(.., is_lost).collect();
        lost.into_iter().for_each(|run| self.add_gone(Gone { fate: Fate::Expired, ..run }));
    }

    /// Records that an extent has gone.
    pub(super) fn forget(&mut self, extent: &Extent, fate: Fate) {
        let elements = extent.first_element..extent.end_element();
        self.add_gone(Gone { elements, fate, times: extent.reach().collect() });
    }

    pub(super) fn add_gone(&mut self, new: Gone) {
        let at = self.gone.partition_point(|run| run.elements.start < new.elements.start);
        self.gone.insert(at, new);
        self.merge_at(at);
        if let Some(before) = at.checked_sub(1) {
            self.merge_at(before);
        }
    }

    /// Makes one run of the run at `at` and the next, if they meet and share a fate.
    fn merge_at(&mut self, at: usize) {
        if let Some([run, next]) = self.gone.get_mut(at..at + 2)
            && (run.elements.end, run.fate) == (next.elements.start, next.fate)
        {
            run.elements.end = next.elements.end;
            run.times.extend(next.times.iter());
            self.gone.remove(at + 1);
        }
    }

    /// The ring has reached `element`. A loss just before it would have expired by now anyway,
    /// unless it `was_held`.
    pub(super) fn outlive_loss(&mut self, element: u64, was_held: impl Fn(&Gone) -> bool) {
        let at = self.gone.partition_point(|run| run.elements.end < element);
        if let Some(run) = self.gone.get(at)
            && (run.elements.end, run.fate) == (element, Fate::Lost)
            && !was_held(run)
        {
            let run = self.gone.remove(at);
            self.add_gone(Gone { fate: Fate::Expired, ..run });
        }
    }

    /// The runs that have any of `elements`.
    pub fn gone_among(&self, elements: Range<u64>) -> &[Gone] {
        // Most questions are about what is still stored, which is mostly later than every run.
        if self.gone.last().is_none_or(|last| last.elements.end <= elements.start) {
            return &[];
        }
        let start = self.gone.partition_point(|run| run.elements.end <= elements.start);
        let end = self.gone.partition_point(|run| run.elements.start < elements.end);
        self.gone.get(start..end).filter(|_| !elements.is_empty()).unwrap_or_default()
    }

    /// How many of `elements` have met a fate that `is_counted`.
    pub(super) fn count_gone(
        &self,
        elements: Range<u64>,
        is_counted: impl Fn(Fate) -> bool,
    ) -> u64 {
        let runs = self.gone_among(elements.clone()).iter().filter(|run| is_counted(run.fate));
        runs.map(|run| run.elements.end.min(elements.end) - run.elements.start.max(elements.start))
            .sum()
    }

    /// When the list is full, the two entries with the least stored between them become one. So the count
    /// is always whole, and the times take in as little as they can that was not dropped.
    pub fn add_dropped(&mut self, new: Dropped) {
        if self.dropped.len() >= DROPS_MAX {
            let distance = |&i: &usize| {
                let between = self.dropped[i].before_element..self.dropped[i + 1].before_element;
                (between.end - between.start).saturating_sub(self.count_gone(between, |_| true))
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

    /// Says that the rates learned so far do not apply from `element` on.
    pub fn end_rates(&mut self, element: u64) {
        self.rates.retain(|rate| rate.elements.start < element);
        self.rates.iter_mut().for_each(|rate| rate.elements.end = rate.elements.end.min(element));
    }

    /// A rate of zero takes back what had been learned.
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

/// Guesses the times of elements that left no record, from the times on either side of them.
pub(super) fn times_between(before: &[Span], after: &[Span]) -> Spans<8> {
    let (start, end) = (Timestamp::MIN.plus(1), Timestamp::MAX.plus(-1));
    // An earlier guess that was open on this side says nothing of it.
    let edge = |spans: &[Span], open: Timestamp| {
        let is_closed = |span: &Span| span.least != open && span.greatest != open;
        let closed: Vec<_> = spans.iter().copied().filter(is_closed).collect();
        Some(closed).filter(|closed| !closed.is_empty())
    };
    let before = edge(before, end).unwrap_or(vec![Span::at(start)]);
    let after = edge(after, start).unwrap_or(vec![Span::at(end)]);
    // The nearest pair is the one that no wild time is part of.
    let pairs = before.iter().flat_map(|&early| after.iter().map(move |&late| (early, late)));
    let (early, late) =
        pairs.min_by_key(|(early, late)| early.distance(*late)).expect("neither is empty");
    // Frames of one instant may lie on both sides of an edge.
    Spans::of(Span::at(early.greatest).join(Span::at(late.least)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        frame::Format,
        layout::{Coding, StreamId},
        name::Name,
    };

    #[test]
    fn a_full_list_of_drops_is_not_merged_across_what_is_still_stored() {
        let coding = Coding { format: Format::Raw, key_check: None };
        let mut record = StreamRecord::new(StreamId(1), Name::new("s").unwrap(), coding);
        // Element `n` has time `n`, and the two nearest drops lie on either side of the ten that are held.
        for elements in [0..1000, 1010..1_000_000] {
            record.add_gone(Gone { elements, fate: Fate::Expired, times: Spans::EMPTY });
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
