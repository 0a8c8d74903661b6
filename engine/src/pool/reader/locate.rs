//! Asks the catalog and the index where a reader's next elements are, and which of them have gone.

use std::ops::Range;

use super::{Reader, Stop};
use crate::{
    error::Result,
    layout::{Fate, Tombstone},
    pool::search::Lookup,
    query::{Gap, GapKind, Place},
    store::request::{Locate, Tail},
    time::{Span, Timestamp},
};

impl Reader {
    /// Goes through the selection with the catalog and the index alone, and returns about how many bytes
    /// of it would be read.
    pub(in crate::pool) fn rehearse(mut self) -> Result<(u64, Option<Lookup>)> {
        let mut ruled_out = 0;
        while self.locate()?.is_none() {
            let pieces = self.pieces.drain(..).map(|piece| piece.run.extent(self.scope.stream));
            for extent in self
                .places
                .drain(..)
                .map(|stop| stop.place.extent)
                .chain(pieces)
                .collect::<Vec<_>>()
            {
                self.consult(extent.element_range())?;
                let (count, left) = (
                    u64::from(extent.elements),
                    self.sieve.ruled_out.lacks(extent.element_range()),
                );
                ruled_out += u64::from(extent.payload_bytes) * (count - left) / count;
            }
        }
        Ok((self.bytes_estimate.saturating_sub(ruled_out), self.lookup))
    }

    /// Has the index say what it can of these elements. The reader has no buffers.
    pub(super) fn consult(&mut self, elements: Range<u64>) -> Result<()> {
        while let Some(lookup) = self.lookup.as_mut().filter(|lookup| lookup.reached < elements.end)
        {
            self.sieve.ruled_out.forget_before(self.wanted.start);
            lookup.advance(elements.start, &mut self.sieve.ruled_out)?;
        }
        Ok(())
    }

    /// Asks the catalog about the next elements, and returns the stream's tail if it has no more.
    pub(super) fn locate(&mut self) -> Result<Option<Tail>> {
        let (scope, elements, hint) = (self.scope, self.located..self.wanted.end, self.hint);
        let (located, mut tail) = self.gateway.ask(Locate { scope, elements, hint })?;
        (self.sieve.rates, self.stream_now) = (std::mem::take(&mut tail.rates), tail.now);
        located.tombstones.into_iter().for_each(|run| self.report_tombstone(run));
        if self.wanted.end == u64::MAX {
            self.tell_drops(&tail);
        }
        let stop =
            |place: Place| Stop { place, directory: None, elements: place.extent.element_range() };
        self.places.extend(located.places.into_iter().map(stop));
        self.pieces.extend(located.pieces);
        self.hint = located.hint;
        Ok((std::mem::replace(&mut self.located, located.reached) == located.reached)
            .then_some(tail))
    }

    /// Reports a gap for the elements of a tombstone that expired or were lost after the reader was opened.
    fn report_tombstone(&mut self, run: Tombstone) {
        let Range { start, end } = run.elements;
        let candidates = self.sieve.ruled_out.holes(start..end);
        let count = candidates.map(|candidates| self.told.lacks(candidates)).sum();
        // Until it has returned something, a reader of "what is there" has missed nothing.
        let is_missed = self.last_time.is_some()
            || !self.fetches.is_empty()
            || end > self.scope.expiry_counts_from;
        if count == 0 || (run.fate == Fate::Expired && !is_missed) {
            return;
        }
        self.told.forget_before(self.wanted.start);
        self.told.insert(start..end);
        // The run may have merged with older ones, and taken on their times.
        let since = self.last_time.unwrap_or(Timestamp::MIN);
        let later = |span: Span| Span { least: span.least.max(since.min(span.greatest)), ..span };
        let has_later = run.times.iter().any(|span| span.greatest >= since);
        let times = run.times.iter().filter(|span| !has_later || span.greatest >= since).map(later);
        self.gaps.extend(Gap::within(self.scope.window, run.fate.into(), times, count));
    }

    fn tell_drops(&mut self, tail: &Tail) {
        let mut total = 0;
        for dropped in &tail.dropped {
            total += dropped.count;
            if total > self.drops_told {
                let count = total - std::mem::replace(&mut self.drops_told, total);
                self.gaps.extend(Gap::within(
                    self.scope.window,
                    GapKind::Dropped,
                    [dropped.span],
                    count,
                ));
            }
        }
    }
}
