//! A stream as a whole: its stored chunks, its chunks that wait for a slot, and its open chunk.

use super::Source;
use crate::{
    catalog::{Catalog, Stream},
    frame::Format,
    ingest::Gauges,
    layout::Extent,
    time::{Now, Span, Timestamp, Window},
};

/// A view of a stream that counts what is still in memory.
#[derive(Clone, Copy)]
pub(in crate::store) struct LiveStream<'a> {
    catalog: &'a Catalog,
    stored: &'a Stream,
    source: Option<&'a Source>,
    /// `None` if the stream has no open chunk, or the caller does not want it counted.
    gauges: Option<Gauges>,
}

impl<'a> LiveStream<'a> {
    pub(super) fn new(
        catalog: &'a Catalog,
        stored: &'a Stream,
        source: Option<&'a Source>,
    ) -> Self {
        Self { catalog, stored, source, gauges: None }
    }

    /// Counts the open chunk too. `gauges` come from `Store::catch_up`.
    pub fn with(self, gauges: Option<Gauges>) -> Self {
        Self { gauges, ..self }
    }

    pub fn stored(self) -> &'a Stream {
        self.stored
    }

    pub fn source(self) -> Option<&'a Source> {
        self.source
    }

    /// The chunks that wait for a slot, parity included.
    fn queued(self) -> impl DoubleEndedIterator<Item = &'a Extent> {
        self.source.into_iter().flat_map(Source::queue).map(|sealed| &sealed.extent)
    }

    pub fn queued_data(self) -> impl DoubleEndedIterator<Item = &'a Extent> {
        self.source.into_iter().flat_map(Source::queued_data)
    }

    /// How many chunks wait for a slot and may have elements in the window.
    pub fn queued_in(self, window: Window) -> usize {
        self.queued().filter(|extent| extent.matches(window)).count()
    }

    /// The open chunk's gauges, if it may have elements in the window.
    pub fn open_in(self, window: Window) -> Option<Gauges> {
        self.gauges.filter(|gauges| window.overlaps(gauges.open))
    }

    /// Whether any chunk or piece, stored or in memory, may have elements in the window.
    pub fn may_have(self, window: Window) -> bool {
        self.open_in(window).is_some()
            || self.queued_in(window) > 0
            || self.catalog.contents(self.stored.record.id).matching_end(window).is_some()
    }

    /// The times that the open chunk can match.
    pub fn open_times(self) -> Span {
        self.gauges.map_or(Span::EMPTY, |gauges| gauges.open)
    }

    /// Every element before this one has a slot or has gone.
    pub fn placed_end(self) -> u64 {
        self.queued_data().next().map_or(self.sealed_end(), |extent| extent.first_element)
    }

    /// The element after the last one in a sealed chunk.
    pub fn sealed_end(self) -> u64 {
        self.queued().next_back().map_or(0, Extent::end_element).max(self.stored.end_element())
    }

    /// The offset of that element in the stream.
    pub fn sealed_end_byte(self) -> u64 {
        self.queued_data().next_back().map_or(0, Extent::end_byte).max(self.stored.record.end_byte)
    }

    /// The element after the last one that has arrived.
    pub fn end(self) -> u64 {
        self.sealed_end().max(self.gauges.map_or(0, |gauges| gauges.end_element))
    }

    /// The offset after the last byte that has arrived.
    pub fn end_byte(self) -> u64 {
        self.sealed_end_byte().max(self.gauges.map_or(0, |gauges| gauges.end_byte))
    }

    /// The time of the stream's latest elements, if any has had one.
    pub fn clock(self) -> Option<Timestamp> {
        let open = self.gauges.and_then(|gauges| gauges.clock.known());
        open.or_else(|| self.queued().rev().find_map(Extent::clock))
            .or_else(|| self.catalog.contents(self.stored.record.id).clock())
    }

    /// What `now` means for this stream: the machine's time if it is timed on arrival, or else its clock.
    pub fn now(self, now: Now) -> Option<Timestamp> {
        if self.stored.record.format == Format::Raw { Some(now.utc) } else { self.clock() }
    }

    /// The least and the greatest time that the stream has.
    pub fn time_range(self) -> Span {
        let open = self.gauges.and_then(|gauges| {
            let greatest = gauges.newest.known()?;
            Some(Span {
                least: gauges.open.least.known().unwrap_or(greatest).min(greatest),
                greatest,
            })
        });
        let queued = self.queued().map(|extent| extent.times.hull());
        queued
            .chain([self.catalog.contents(self.stored.record.id).time_range()])
            .chain(open)
            .fold(Span::EMPTY, Span::join)
    }
}
