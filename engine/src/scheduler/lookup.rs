//! Answers a reader's questions about a stream, counting what is still in memory.

use std::{ops::Range, sync::Arc};

use super::Store;
use crate::{
    catalog::{Catalog, SlotId},
    cipher::StreamKey,
    error::{Result, bail, error},
    frame::{Format, Schema},
    ingest::{Gauges, Peek},
    layout::{Dropped, LearnedRate, Search, StreamId},
    name::Name,
    query::{Gap, Located, Scope, Selection},
    ranges::Ranges,
    time::{Now, Span, Timestamp, Window},
};

/// A selection as it stands when a reader opens it.
pub(crate) struct Opened {
    pub scope: Scope,
    /// The elements among which all that match are.
    pub elements: Range<u64>,
    pub bytes_estimate: u64,
    pub gaps: Vec<Gap>,
    /// The buffers that the stream's read reservation has set aside.
    pub reserved_buffers: usize,
    /// The runs that had gone already, of which `gaps` says all there is to say, and the chunks after the last
    /// that matches. When those go they join an older run and take on its times, but nobody misses them.
    pub gone: Ranges,
    pub tail: Tail,
    pub schema: Schema,
    /// The elements in chunks that match and have a slot.
    pub stored: Range<u64>,
    /// That of the hold that it is read through, after its query.
    pub search: Option<(String, Search)>,
    pub key: Option<Arc<StreamKey>>,
}

/// The moving end of a stream.
pub(crate) struct Tail {
    /// The elements before this one are in sealed chunks, and the rest in the open one.
    pub sealed_end: u64,
    pub end: u64,
    /// The times that the open chunk can match.
    pub open: Span,
    pub now: Timestamp,
    pub rates: Vec<LearnedRate>,
    pub dropped: Vec<Dropped>,
}

impl Store {
    pub(super) fn stream_name(&self, stream: StreamId) -> &Name {
        &self.catalog.streams().get(stream).expect("the stream was just found").record.name
    }

    /// The time of the stream's latest elements.
    pub(super) fn stream_clock(
        &self,
        stream: StreamId,
        gauges: Option<Gauges>,
    ) -> Option<Timestamp> {
        let queued =
            || self.source(stream)?.queue.iter().rev().find_map(|sealed| sealed.extent.clock());
        let stored = || self.catalog.contents(stream).clock();
        gauges.and_then(|gauges| gauges.clock.known()).or_else(queued).or_else(stored)
    }

    /// What "now" means to a stream: the machine's time if it is timed by arrival, and nothing yet if
    /// it has a clock of its own that no element has shown.
    pub(super) fn stream_now(
        &self,
        stream: StreamId,
        gauges: Option<Gauges>,
        now: Now,
    ) -> Option<Timestamp> {
        let has_own_clock =
            self.catalog.streams().get(stream).is_some_and(|s| s.record.format != Format::Raw);
        if has_own_clock { self.stream_clock(stream, gauges) } else { Some(now.utc) }
    }

    /// The least and greatest time that the stream has.
    pub(super) fn stored_range(&self, stream: StreamId, gauges: Option<Gauges>) -> Span {
        let stored =
            self.catalog.streams().get(stream).map(|_| self.catalog.contents(stream).time_range());
        let queued = self.source(stream).into_iter().flat_map(|source| &source.queue);
        let open = gauges.and_then(|gauges| {
            let greatest = gauges.newest.known()?;
            Some(Span {
                least: gauges.open.least.known().unwrap_or(greatest).min(greatest),
                greatest,
            })
        });
        queued
            .map(|sealed| sealed.extent.times.hull())
            .chain(stored)
            .chain(open)
            .fold(Span::EMPTY, Span::join)
    }

    pub(super) fn resolve(
        &mut self,
        selection: &Selection,
        now: Now,
    ) -> Result<(Scope, Option<Gauges>)> {
        let named =
            selection.stream.as_ref().map(|name| self.catalog.streams().find(name)).transpose()?;
        let named = named.map(|stream| stream.record.id);
        let hold =
            selection.hold.as_ref().map(|name| self.catalog.holds().find(name)).transpose()?;
        let hold = hold.map(|hold| (hold.record.name.clone(), hold.record.stream));
        let stream = named.or(hold.as_ref().map(|&(_, held)| held));
        let stream =
            stream.ok_or_else(|| error!(Invalid, "a selection names a stream or a hold"))?;
        let gauges = self.catch_up(stream, now);
        let window = selection.window(self.stream_now(stream, gauges, now).unwrap_or(now.utc))?;
        let Some((name, held)) = hold else { return Ok((Scope::new(stream, window), gauges)) };
        if held != stream {
            bail!(
                Invalid,
                "hold {name} keeps {}, not {}",
                self.stream_name(held),
                self.stream_name(stream)
            );
        }
        Ok((Scope::of_hold(self.catalog.holds().find(name.as_str())?, window), gauges))
    }

    pub fn open_selection(&mut self, selection: &Selection, now: Now) -> Result<Opened> {
        let (scope, _) = self.resolve(selection, now)?;
        let hold =
            selection.hold.as_ref().map(|name| self.catalog.holds().find(name)).transpose()?;
        let query = hold.map_or(Ok(None), |hold| self.query_of(&hold.record))?;
        let search = query.zip(hold.and_then(|hold| hold.record.search.clone()));
        Ok(Opened { search, ..self.open_scope(scope, now)? })
    }

    pub fn open_scope(&mut self, scope: Scope, now: Now) -> Result<Opened> {
        self.open_surveyed(scope, |catalog| scope.survey(catalog), now)
    }

    /// As many of these as the stream has, whatever their times.
    pub fn open_elements(
        &mut self,
        stream: StreamId,
        elements: Range<u64>,
        now: Now,
    ) -> Result<Opened> {
        let opened = self.open_surveyed(Scope::new(stream, Window::ALL), |_| (None, 0), now)?;
        Ok(Opened { elements: elements.start..elements.end.min(opened.elements.end), ..opened })
    }

    /// The offset after the stream's last byte, memory included.
    pub fn end_byte(&mut self, stream: StreamId, now: Now) -> u64 {
        let open = self.catch_up(stream, now).map_or(0, |gauges| gauges.end_byte);
        open.max(self.sealed_end_byte(stream))
    }

    fn open_surveyed(
        &mut self,
        scope: Scope,
        survey: impl FnOnce(&Catalog) -> (Option<Range<u64>>, u64),
        now: Now,
    ) -> Result<Opened> {
        let gauges = self.catch_up(scope.stream, now);
        let tail = self.tail(scope.stream, gauges, now)?;
        let (matching, stored_bytes) = survey(&self.catalog);
        let placed_end = self.placed_end(scope.stream);
        let start = matching.as_ref().map_or(placed_end, |elements| elements.start.min(placed_end));
        let record = &self.catalog.streams().get(scope.stream).expect("it was just found").record;
        let unwanted = matching.as_ref().map_or(start, |elements| elements.end)..placed_end;
        let runs =
            [start..unwanted.start, placed_end..u64::MAX].map(|part| record.tombstones_among(part));
        Ok(Opened {
            scope,
            elements: start..tail.end,
            bytes_estimate: stored_bytes
                + gauges.filter(|g| scope.window.overlaps(g.open)).map_or(0, |g| g.open_bytes),
            gaps: scope.gaps(record),
            reserved_buffers: self
                .reservations
                .grant(scope.stream)
                .map_or(0, |grant| grant.buffers.reading),
            gone: runs
                .into_iter()
                .flatten()
                .map(|run| run.elements.clone())
                .chain([unwanted])
                .collect(),
            tail,
            schema: record.schema(),
            stored: matching.unwrap_or(start..start),
            search: None,
            key: self.key_of(scope.stream)?,
        })
    }

    /// Every element before this one has a slot or has gone.
    fn placed_end(&self, stream: StreamId) -> u64 {
        let queued = self.source(stream).and_then(|source| source.queued().next());
        queued.map_or(self.sealed_end(stream), |extent| extent.first_element)
    }

    fn tail(&self, stream: StreamId, gauges: Option<Gauges>, now: Now) -> Result<Tail> {
        let found = self
            .catalog
            .streams()
            .get(stream)
            .ok_or_else(|| error!(Closed, "the stream has been removed"))?;
        let sealed_end = self.sealed_end(stream);
        Ok(Tail {
            sealed_end,
            end: sealed_end.max(gauges.map_or(0, |gauges| gauges.end_element)),
            open: gauges.map_or(Span::EMPTY, |gauges| gauges.open),
            now: self.stream_now(stream, gauges, now).unwrap_or(Timestamp::MIN),
            rates: found.record.rates.clone(),
            dropped: found.record.dropped.clone(),
        })
    }

    pub fn locate(
        &mut self,
        scope: Scope,
        elements: Range<u64>,
        hint: Option<SlotId>,
        now: Now,
    ) -> Result<(Located, Tail)> {
        let gauges = self.catch_up(scope.stream, now);
        let tail = self.tail(scope.stream, gauges, now)?;
        let end = elements.end.min(self.placed_end(scope.stream)).max(elements.start);
        Ok((scope.locate(&self.catalog, elements.start..end, hint), tail))
    }

    /// Passes a request for the open chunk on to its source. If there is none, the reader looks again.
    pub fn peek(&mut self, stream: StreamId, peek: Peek) {
        if let Some(port) = self.source(stream).and_then(|source| source.port.as_ref())
            && port.peeks.push(peek).is_ok()
        {
            port.source_bell.ring();
        }
    }
}
