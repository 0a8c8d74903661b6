//! The index stage of one source: it sees each element, and writes periods to the stream's index stream.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{Packer, SourceLink, StreamOptions};
use crate::{
    frame::{KeySet, Stamp},
    index::{Collector, Period, Sorter},
    time::{Now, Span, Timestamp},
};

pub(crate) struct Indexing {
    pub packer: Packer,
    collector: Collector,
    sorter: Sorter,
    configured: KeySet,
    predicts: bool,
    /// Whether the sorter has a period that is still to be written.
    is_sorting: bool,
    /// When the last element came, and the number of the next.
    latest: Option<Now>,
    next_element: u64,
}

impl Indexing {
    pub fn new(
        link: Arc<SourceLink>,
        options: &StreamOptions,
        configured: KeySet,
        first_element: u64,
    ) -> Self {
        let postings_max =
            Sorter::postings_max(options.index_memory, link.chunk_bytes, link.key.is_some());
        let mut collector = Collector::new(options.format, postings_max);
        collector.keys = configured;
        collector.begin(first_element);
        let mut indexing = Self {
            collector,
            sorter: Sorter::new(
                link.stream.data(),
                postings_max,
                configured,
                options.prediction_budget(),
            ),
            packer: Packer::of_hidden(link),
            configured,
            predicts: options.prediction_budget() > 0.0,
            is_sorting: false,
            latest: None,
            next_element: first_element,
        };
        indexing.follow_interest();
        indexing
    }

    #[inline]
    pub fn add(&mut self, element: &[u8], supplied: &[u8], ends_block: bool, now: Now) {
        (self.next_element, self.latest) = (self.next_element + 1, Some(now));
        if self.collector.keys.is_empty() {
            return;
        }
        self.collector.add(element, supplied);
        if ends_block {
            self.collector.end_block();
        }
        if self.collector.is_full() {
            self.end_period();
        }
    }

    /// Returns whether the chunk has a value that is often asked for.
    pub fn end_chunk(&mut self) -> bool {
        self.collector.end_block();
        if self.collector.is_full() {
            self.end_period();
        }
        self.collector.take_heat()
    }

    /// Capture never waits for its index: a period that has found no buffer by now is given up.
    fn end_period(&mut self) {
        self.collector.end_block();
        if !self.collector.is_empty() {
            while self.step() {}
            self.sorter.load(&self.collector, !self.packer.link.is_behind.load(Relaxed));
            self.is_sorting = true;
        }
        self.collector.begin(self.next_element);
    }

    /// Returns whether it did anything.
    fn step(&mut self) -> bool {
        let Some(now) = self.latest.filter(|_| self.is_sorting) else { return false };
        let Some(period) = self.sorter.step() else { return true };
        self.is_sorting =
            !(period.manifest.keys.is_empty() || self.packer.append_period(period, now));
        !self.is_sorting
    }

    fn follow_interest(&mut self) {
        let Some(interest) = self.packer.link.interests.pop() else { return };
        let keys = self.configured.with(interest.keys().filter(|_| self.predicts).collect());
        if keys != self.collector.keys {
            self.end_period();
        }
        (self.collector.keys, self.collector.interest) = (keys, interest);
    }

    /// Returns whether it was busy.
    pub fn tend(&mut self, now: Now) -> bool {
        self.follow_interest();
        self.step() | self.packer.tend(now)
    }
}

impl Drop for Indexing {
    fn drop(&mut self) {
        self.end_period();
        while self.step() {}
    }
}

impl Packer {
    /// Adds a period to an index stream, and returns false if it has to wait for a buffer. Its "times" are
    /// the numbers of the elements that it covers, which lets the catalog find it as it finds data.
    pub fn append_period(&mut self, period: &Period, now: Now) -> bool {
        let (bytes, pool, elements) =
            (period.bytes(self.link.key.is_some()), self.link.pool, period.manifest.elements());
        let mut encryptor = self.period_encryptor.take();
        let encoded =
            self.space(bytes).map(|space| period.encode(pool, encryptor.as_deref_mut(), space));
        self.period_encryptor = encryptor;
        if encoded.is_none() {
            return false;
        }
        let [least, greatest] = [elements.start, elements.end - 1].map(Timestamp::of_element);
        self.directory.widen(Span { least, greatest });
        self.accept_as(bytes, Stamp::Exact(greatest), &[], now);
        true
    }
}
