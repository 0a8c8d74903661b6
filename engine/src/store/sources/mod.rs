//! The store's links to the ingest stages, and the supply of buffers that they fill.
//!
//! A *source* feeds one stream. It takes empty buffers from its link and sends them back as sealed chunks,
//! which wait in its queue until the dispatcher gives each a slot.
//!
//! Invariants:
//! - A stream has at most one source, and a source's stream is in the catalog.
//! - A source's queue is in the order of its elements, with each stripe's parity after its data.
//! - Every capture buffer is free, or counted by exactly one source, or stranded in a hung device.
//! - A source that has closed has only the buffers that are queued or being written.

mod kind;
mod live;
mod slack;
mod source;
mod supply;
#[cfg(test)]
mod tests;

use std::{
    ops::{Index, IndexMut},
    sync::Arc,
    time::Duration,
};

pub(crate) use kind::SourceKind;
pub(super) use live::LiveStream;
use source::Opening;
pub(crate) use source::Outage;
pub(super) use source::Source;
use supply::Supply;

use super::{Effects, Urgency};
use crate::{
    catalog::Catalog,
    cipher::StreamKey,
    device::{Buf, ReadBufferPool},
    error::{Result, bail},
    ingest::{Gauges, Message, Sealed, SourceLink},
    layout::{Extent, PoolId, StreamId, Superblock},
    name::Name,
    notice::{Notice, Notices},
    poller::Doorbell,
    time::Tick,
};

/// A source's place among the sources. It is valid only until a source is opened or retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SourceIndex(usize);

/// A source that is to be opened.
pub(super) struct NewSource {
    pub stream: StreamId,
    pub kind: SourceKind,
    pub key: Option<Arc<StreamKey>>,
    /// `None` leaves it to admission.
    pub flush_after: Option<Duration>,
    /// Wakes the thread that runs the source.
    pub bell: Arc<Doorbell>,
    /// Whether to remove the stream again if the source brings nothing.
    pub is_trial: bool,
}

/// What came of one message from a source.
pub(super) enum Received {
    /// A sealed chunk. The caller queues it, or puts its elements in the journal.
    Chunk(Sealed),
    /// Any other message, which has been dealt with.
    Note,
}

pub(super) struct Sources {
    /// In the order in which they were opened.
    list: Vec<Source>,
    supply: Supply,
    pool: PoolId,
    chunk_bytes: usize,
    store_bell: Arc<Doorbell>,
    notices: Notices,
}

/// Finding sources.
impl Sources {
    /// `window_bytes` has, for each drive, the bytes of writes in flight beyond which more bring no speed.
    pub fn new(
        settings: &Superblock,
        (capture_buffers, read_buffers): (Vec<Buf>, ReadBufferPool),
        window_bytes: &[usize],
        store_bell: Arc<Doorbell>,
        notices: Notices,
    ) -> Self {
        let (pool, chunk_bytes) = (settings.pool, settings.chunk_bytes());
        let windows: Vec<_> = window_bytes.iter().map(|bytes| bytes / chunk_bytes).collect();
        let supply = Supply::new(capture_buffers, read_buffers, &windows);
        Self { list: Vec::new(), supply, pool, chunk_bytes, store_bell, notices }
    }

    /// Wakes the store, and so a source that runs within it.
    pub fn store_bell(&self) -> Arc<Doorbell> {
        self.store_bell.clone()
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn indexes(&self) -> impl Iterator<Item = SourceIndex> + use<> {
        (0..self.list.len()).map(SourceIndex)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Source> {
        self.list.iter()
    }

    pub fn iter_mut(&mut self) -> std::slice::IterMut<'_, Source> {
        self.list.iter_mut()
    }

    pub fn find(&self, stream: StreamId) -> Option<SourceIndex> {
        self.list.iter().position(|source| source.stream() == stream).map(SourceIndex)
    }

    pub fn of(&self, stream: StreamId) -> Option<&Source> {
        self.find(stream).map(|at| &self[at])
    }

    /// A view of a stream that counts its queued chunks. `None` if the catalog has no such stream.
    pub fn live<'a>(&'a self, catalog: &'a Catalog, stream: StreamId) -> Option<LiveStream<'a>> {
        Some(LiveStream::new(catalog, catalog.streams().get(stream)?, self.of(stream)))
    }

    /// Whether the stripe that has these elements has parity still to be written.
    pub fn is_awaiting_parity(&self, extent: &Extent) -> bool {
        self.of(extent.stream).is_some_and(|source| source.is_awaiting_parity(extent.first_element))
    }
}

/// A source's life.
impl Sources {
    /// Opens a source for a stream that is in the catalog and has no open source.
    pub fn open(&mut self, catalog: &mut Catalog, new: NewSource) -> Arc<SourceLink> {
        let NewSource { stream, kind, key, flush_after, bell, is_trial } = new;
        let live = self.live(catalog, stream).expect("the caller has found or made the stream");
        let gauges = Gauges::at_start(live.sealed_end(), live.sealed_end_byte(), live.clock());
        let cut_off =
            live.source().map_or_else(|| catalog.contents(stream).cut_off(), Source::cut_off);
        let record = catalog.streams_mut().record_mut(stream).expect("it was just found");
        record.is_listening |= matches!(kind, SourceKind::Listener(_));
        record.reserve();
        record.end_rates(gauges.end_element);

        let (buffers, bells) = (self.supply.buffers_max(), [self.store_bell.clone(), bell]);
        let link =
            SourceLink::new(self.pool, stream, key, self.chunk_bytes, buffers, bells, gauges);
        let link = Arc::new(link);
        let opening = Opening {
            kind,
            link: link.clone(),
            flush_after,
            cut_off,
            is_trial,
            queue_capacity: buffers,
        };
        let mut source = Source::new(record, opening);
        if let Some(SourceIndex(previous)) = self.find(stream) {
            source.succeed(self.list.remove(previous));
        }
        self.list.push(source);
        link
    }

    /// Reads how far an open source has got, and brings its stream's counters up to date.
    pub fn read_gauges(&self, at: SourceIndex, catalog: &mut Catalog) -> Option<Gauges> {
        let gauges = self[at].link()?.gauges();
        catalog.streams_mut().record_mut(self[at].stream())?.counters = self[at].counters(&gauges);
        Some(gauges)
    }

    /// Takes a source's next message, if it has sent one.
    pub fn receive(
        &mut self,
        SourceIndex(at): SourceIndex,
        catalog: &mut Catalog,
        effects: &mut Effects,
    ) -> Option<Received> {
        let source = &mut self.list[at];
        let message = source.next_message()?;
        let record =
            catalog.streams_mut().record_mut(source.stream()).expect("a source has a stream");
        match message {
            Message::Chunk(sealed) => {
                if let Some(missed) = source.resume(&sealed.extent) {
                    record.add_dropped(missed);
                    effects.want_checkpoint(Urgency::Now);
                }
                return Some(Received::Chunk(sealed));
            }
            Message::Unused(buf) => self.supply.take_back(source, buf),
            Message::Dropped(dropped) => {
                record.add_dropped(dropped);
                effects.want_checkpoint(Urgency::Soon);
                self.notices.post(Notice::Dropped { stream: source.name().clone(), dropped });
            }
            Message::Rate(rate) => {
                record.add_rate(rate);
                effects.want_checkpoint(Urgency::Soon);
            }
            Message::Problem(problem) => {
                source.set_problem(problem);
                // A writer returns the problem to its caller, so only a listener's is logged.
                if matches!(source.kind(), SourceKind::Listener(_)) {
                    self.notices.post(Notice::Problem { stream: source.name().clone(), problem });
                }
            }
            Message::Closed => {
                let link = source.close();
                record.counters = source.counters(&link.gauges());
                while let Some(buf) = link.supply.pop() {
                    self.supply.take_back(source, buf);
                }
            }
        }
        Some(Received::Note)
    }

    /// Frees a chunk whose elements the journal has taken.
    pub fn discard_journaled(&mut self, at: SourceIndex, sealed: Sealed) {
        self[at].set_journaled(&sealed.extent);
        self.take_back(at, sealed.buf);
    }

    /// Counts a chunk that has been written, and logs it if it has missed its deadline.
    pub fn time_write(&mut self, at: SourceIndex, deadline: Tick, now: Tick) {
        if let Some(by) = self[at].time_write(deadline, now) {
            self.notices.post(Notice::Late { stream: self[at].name().clone(), by });
        }
    }

    /// A source that has closed and has nothing left to make durable, or whose stream `is_hopeless`.
    /// A stream's source outlives that of its index, and waits for its successor unless `is_closing`.
    pub fn finished(
        &self,
        catalog: &Catalog,
        is_closing: bool,
        is_hopeless: impl Fn(StreamId) -> bool,
    ) -> Option<SourceIndex> {
        let is_settled = |id: StreamId| {
            catalog.streams().get(id).is_none_or(|stream| {
                stream.record.acknowledged >= stream.end_element() || is_hopeless(id)
            })
        };
        let is_finished = |source: &Source| {
            !source.is_open()
                && (is_closing || !source.is_changing())
                && source.buffers() == 0
                && is_settled(source.stream())
                && (source.stream().is_index() || self.of(source.stream().index()).is_none())
        };
        self.list.iter().position(is_finished).map(SourceIndex)
    }

    /// Forgets a source that has finished.
    pub fn retire(&mut self, at: SourceIndex, catalog: &mut Catalog, effects: &mut Effects) {
        let source = self.list.remove(at.0);
        let stream = source.stream();
        if let Some(record) = catalog.streams_mut().record_mut(stream) {
            record.is_listening = source.cut_off().is_some();
        }
        let is_empty = catalog.streams().get(stream).is_none_or(|stream| stream.end_element() == 0);
        if source.is_trial() && is_empty && !catalog.holds().has_any_of(stream) {
            catalog.remove_stream(stream);
        }
        effects.want_checkpoint(Urgency::Now);
    }
}

/// The capture buffers.
impl Sources {
    /// How many capture buffers the pool has.
    pub fn buffers(&self) -> usize {
        self.supply.capacity()
    }

    /// How many chunk writes one drive may have in flight.
    pub fn writes_max(&self) -> usize {
        self.supply.writes_max()
    }

    /// Refuses a new source whose buffers would break a promise to the sources that are open.
    pub fn check_buffers(&self, name: &Name, needed: usize) -> Result<()> {
        let open = self.iter().filter(|source| source.is_current());
        self.check_buffers_beside(open.map(Source::buffers_min).sum(), name, needed)
    }

    /// The same, if other sources have been promised this many buffers.
    pub fn check_buffers_beside(&self, promised: usize, name: &Name, needed: usize) -> Result<()> {
        let buffers = self.buffers();
        if promised + needed > buffers {
            bail!(
                Refused,
                "{name} needs {needed} buffers, and other streams have {promised} of the {buffers} there are; \
                 raise `memory`, or wait until one ends"
            );
        }
        Ok(())
    }

    pub fn take_back(&mut self, at: SourceIndex, buf: Buf) {
        self.supply.take_back(&mut self.list[at.0], buf);
    }

    /// Lets a source do without a buffer that a hung device has.
    pub fn strand_buffer(&mut self, at: SourceIndex) {
        self.supply.strand(&mut self.list[at.0]);
    }

    pub fn take_back_stranded(&mut self, buf: Buf) {
        self.supply.take_back_stranded(buf);
    }

    /// Returns whether the journal's drain has been given another buffer.
    pub fn lend_to_drain(&mut self) -> bool {
        self.supply.lend_to_drain(&mut self.list)
    }

    /// Keeps a few empty buffers waiting in every link. Returns whether it has given any out.
    pub fn top_up(&mut self) -> bool {
        self.supply.repay_readers(&self.list);
        self.supply.top_up(&mut self.list)
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, catalog: &Catalog, devices: &super::Devices) {
        self.supply.check_invariants(&self.list);
        for (at, source) in self.indexes().zip(self.iter()) {
            let (stream, name) = (source.stream(), source.name());
            assert_eq!(self.find(stream), Some(at), "{name} has two sources");
            assert!(catalog.streams().get(stream).is_some(), "{name} has a source, but no record");
            let operations = devices.iter().flat_map(|drive| drive.queue().operations());
            let writes = operations.filter(|operation| {
                matches!(operation, super::devices::Operation::Write(write) if write.extent.stream == stream)
            });
            source.check_invariants(writes.count());
        }
    }
}

impl Index<SourceIndex> for Sources {
    type Output = Source;

    fn index(&self, at: SourceIndex) -> &Source {
        &self.list[at.0]
    }
}

impl IndexMut<SourceIndex> for Sources {
    fn index_mut(&mut self, at: SourceIndex) -> &mut Source {
        &mut self.list[at.0]
    }
}
