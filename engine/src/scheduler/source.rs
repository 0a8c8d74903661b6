//! The store's side of one source: the chunks that it has sealed, and what it has reported.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{Store, pace::Slack};
use crate::{
    admission::index_buffers,
    catalog::Stream,
    error::Error,
    ingest::{Endpoint, Gauges, Parcel, Port, Sealed},
    layout::{Counters, Dropped, StreamId},
    name::Name,
    notice::{Notice, Problem},
    time::{Now, Span},
};

#[derive(Clone)]
pub(crate) enum SourceKind {
    /// A caller's own thread.
    Writer,
    Listener(Endpoint),
    /// The index of another source. One with no keys of its own is promised nothing.
    Index {
        is_configured: bool,
    },
    /// The journal's checkpoint, which borrows its buffers.
    Journal,
}

impl SourceKind {
    /// Whether its sender waits when there is no buffer.
    pub fn can_wait(&self) -> bool {
        match self {
            Self::Writer | Self::Index { .. } | Self::Journal => true,
            Self::Listener(endpoint) => endpoint.is_tcp(),
        }
    }

    /// How many buffers wait in its port.
    pub fn buffers_waiting(&self, parity: usize) -> usize {
        match self {
            Self::Index { .. } => 1 + parity,
            _ => self.buffers_min(parity),
        }
    }

    /// The fewest buffers that it works with.
    pub fn buffers_min(&self, parity: usize) -> usize {
        match self {
            Self::Index { is_configured } => usize::from(*is_configured) * index_buffers(parity),
            Self::Journal => 0,
            _ => parity + if self.can_wait() { 2 } else { 3 },
        }
    }
}

pub(super) struct Source {
    pub stream: StreamId,
    pub name: Name,
    pub kind: SourceKind,
    /// `None` once it has closed. The entry stays until its chunks are durable.
    pub port: Option<Arc<Port>>,
    /// In the order of their elements.
    pub queue: VecDeque<Sealed>,
    /// How many buffers it has, wherever they are on their way to a device.
    pub buffers: usize,
    /// How many it can count on, whatever other sources do.
    pub buffers_min: usize,
    pub parity: usize,
    /// The first element of the stripe whose parity it has yet to send.
    pub open_stripe: Option<u64>,
    /// The first element of the last chunk that went to the journal, whose parity is of no use.
    pub journaled: Option<u64>,
    /// As its options have it.
    pub flush_after: Option<std::time::Duration>,
    /// When it was last served from spare time.
    pub last_turn: u64,
    /// How many of its reserved chunks have missed their deadline.
    pub late: u64,
    pub slack: Slack,
    /// The stream's counters when the port was opened.
    pub counters_before: Counters,
    pub problem: Option<Problem>,
    /// After a crash, the time at which the stream should have gone on, until it has gone on.
    pub cut_off: Option<crate::time::Timestamp>,
    /// Whether the stream was made for this source, and so goes if it brings nothing.
    pub is_trial: bool,
    /// Whether it is an index with no keys yet, and so has no use for buffers.
    pub is_dormant: bool,
}

impl Source {
    /// The data chunks in its queue.
    pub fn queued(&self) -> impl DoubleEndedIterator<Item = &crate::layout::Extent> {
        self.queue.iter().map(|sealed| &sealed.extent).filter(|extent| extent.row().is_none())
    }

    pub fn stop(&self, why: Error) {
        self.port.iter().for_each(|port| port.stop(why.clone()));
    }

    /// Has the open chunk sealed now if it has an element before `element`.
    pub fn seal_before(&self, element: u64) {
        if let Some(port) = &self.port {
            port.seal_before.fetch_max(element, Relaxed);
            port.source_bell.ring();
        }
    }
}

/// Nobody is left waiting on a store that has gone.
impl Drop for Source {
    fn drop(&mut self) {
        self.stop(Error::closed());
        self.port.iter().for_each(|port| while port.peeks.pop().is_some() {});
    }
}

impl Store {
    pub(super) fn source_at(&self, stream: StreamId) -> Option<usize> {
        self.sources.iter().position(|source| source.stream == stream)
    }

    pub(super) fn source(&self, stream: StreamId) -> Option<&Source> {
        self.source_at(stream).map(|at| &self.sources[at])
    }

    /// Empties every port's outbox.
    pub(super) fn collect(&mut self, now: Now) -> bool {
        (0..self.sources.len()).fold(false, |busy, at| self.collect_from(at, now) | busy)
    }

    fn collect_from(&mut self, at: usize, now: Now) -> bool {
        let (mut busy, source) = (false, &self.sources[at]);
        if let Some(port) = source.port.as_ref().filter(|_| source.stream.is_index()) {
            port.is_behind.store(!source.queue.is_empty(), Relaxed);
        }
        while let Some(parcel) = self.sources[at].port.as_ref().and_then(|port| port.outbox.pop()) {
            busy = true;
            let source = &mut self.sources[at];
            let record = self
                .catalog
                .streams_mut()
                .record_mut(source.stream)
                .expect("a source has a stream");
            match parcel {
                Parcel::Chunk(sealed) => self.take_chunk(at, sealed, now),
                Parcel::Unused(buf) => self.supply.take_back(source, buf),
                Parcel::Dropped(dropped) => {
                    record.add_dropped(dropped);
                    self.checkpointer.want_soon(now);
                    self.notices.post(Notice::Dropped { stream: source.name.clone(), dropped });
                }
                Parcel::Rate(rate) => {
                    record.add_rate(rate);
                    self.checkpointer.want_soon(now);
                }
                Parcel::Problem(problem) => {
                    source.problem = Some(problem);
                    // A writer's caller is told by the writer.
                    if matches!(source.kind, SourceKind::Listener(_)) {
                        self.notices.post(Notice::Problem { stream: source.name.clone(), problem });
                    }
                }
                Parcel::Closed => {
                    let port = source.port.take().expect("the parcel came through it");
                    record.counters = source.counters_before.plus(port.gauges().counters);
                    port.stop(Error::closed());
                    while let Some(buf) = port.supply.pop() {
                        self.supply.take_back(source, buf);
                    }
                    while port.peeks.pop().is_some() {}
                }
            }
        }
        busy
    }

    fn take_chunk(&mut self, at: usize, sealed: Sealed, now: Now) {
        let (source, extent) = (&mut self.sources[at], sealed.extent);
        let (before_element, resumed) = (extent.first_element, extent.times.hull().least);
        if let Some(least) =
            source.cut_off.take().filter(|&least| least < resumed && resumed.known().is_some())
        {
            let span = Span { least, greatest: resumed.plus(-1) };
            let record = self
                .catalog
                .streams_mut()
                .record_mut(source.stream)
                .expect("a source has a stream");
            record.add_dropped(Dropped { before_element, count: 0, span });
            self.checkpointer.want();
        }
        let is_journaled =
            source.journaled == Some(before_element) || self.take_short(at, &sealed, now);
        let source = &mut self.sources[at];
        if is_journaled {
            source.journaled = Some(before_element);
            return self.supply.take_back(source, sealed.buf);
        }
        source.open_stripe =
            sealed.more_follows.then(|| source.open_stripe.unwrap_or(before_element));
        source.queue.push_back(Sealed { arrived: now.tick, ..sealed });
    }

    /// Catches up with a stream's source, and returns how far it has got if it is still open.
    /// Every element that the gauges count is then in the catalog, the queue or the open chunk.
    pub(super) fn catch_up(&mut self, stream: StreamId, now: Now) -> Option<Gauges> {
        let at = self.source_at(stream)?;
        let gauges = self.sources[at].port.as_ref()?.gauges();
        self.catalog.streams_mut().record_mut(stream)?.counters =
            self.sources[at].counters_before.plus(gauges.counters);
        self.collect_from(at, now);
        self.sources[at].port.is_some().then_some(gauges)
    }

    /// The element after the last of a stream's sealed chunks.
    pub(super) fn sealed_end(&self, stream: StreamId) -> u64 {
        let queued = self.source(stream).and_then(|source| source.queue.back());
        let placed = self.catalog.streams().get(stream).map_or(0, |stream| stream.end_element());
        queued.map_or(placed, |sealed| sealed.extent.end_element().max(placed))
    }

    /// The offset of that element.
    pub(super) fn sealed_end_byte(&self, stream: StreamId) -> u64 {
        let queued = self.source(stream).and_then(|source| source.queued().next_back());
        let placed = self.catalog.streams().get(stream).map_or(0, |stream| stream.record.end_byte);
        queued.map_or(placed, |extent| extent.end_byte().max(placed))
    }

    /// Forgets the sources that have closed and have nothing left to make durable.
    pub(super) fn retire_sources(&mut self) -> bool {
        let is_settled = |stream: &Stream| {
            stream.record.acknowledged >= stream.end_element()
                || self.online_slots() == 0
                || self.why_unsettled(stream.record.id).is_some()
        };
        let is_done = |source: &Source| {
            source.port.is_none()
                && source.buffers == 0
                && self.catalog.streams().get(source.stream).is_none_or(is_settled)
                && (source.stream.is_index() || self.source(source.stream.index()).is_none())
        };
        let Some(at) = self.sources.iter().position(is_done) else { return false };
        let source = self.sources.remove(at);
        if let Some(record) = self.catalog.streams_mut().record_mut(source.stream) {
            record.is_listening = source.cut_off.is_some();
        }
        let is_held = self.catalog.holds().has_any_of(source.stream);
        if source.is_trial && !is_held && self.sealed_end(source.stream) == 0 {
            self.catalog.remove_stream(source.stream);
        }
        self.checkpointer.want();
        true
    }
}
