//! A reader's questions about a stream. The answers count what is still in memory.

use std::{ops::Range, sync::Arc};

use crate::{
    catalog::{Catalog, SlotId},
    cipher::StreamKey,
    error::{Result, bail, error},
    frame::Schema,
    ingest::{Gauges, Peek},
    layout::{Dropped, LearnedRate, Search, StreamId},
    query::{Gap, Located, Scope, Selection},
    ranges::Ranges,
    store::{Store, request::Immediate, sources::LiveStream},
    time::{Now, Span, Timestamp, Window},
};

/// A selection as it stands when a reader opens it.
pub(crate) struct Opened {
    pub scope: Scope,
    /// Every element that matches is in this range.
    pub elements: Range<u64>,
    /// The part of that range that is in matching chunks with a slot.
    pub stored: Range<u64>,
    pub bytes_estimate: u64,
    pub gaps: Vec<Gap>,
    /// Elements whose tombstones the reader must not report. Some had gone already, and `gaps` has them. The
    /// others lie after the last match: when they expire they join an older tombstone and take on its times.
    pub ignored: Ranges,
    /// The buffers that the stream's read reservation has set aside.
    pub reserved_buffers: usize,
    pub tail: Tail,
    pub schema: Schema,
    /// The query and the search of the hold that the selection names, if that is a hold by query.
    pub search: Option<(String, Search)>,
    pub key: Option<Arc<StreamKey>>,
}

/// The moving end of a stream.
pub(crate) struct Tail {
    /// The elements before this one are in sealed chunks, and those from it to `end` are in the open chunk.
    pub sealed_end: u64,
    pub end: u64,
    /// The times that the open chunk can match.
    pub open: Span,
    /// What `now` means for the stream, or `Timestamp::MIN` if no element has had a time.
    pub now: Timestamp,
    pub rates: Vec<LearnedRate>,
    pub dropped: Vec<Dropped>,
}

impl Tail {
    fn of(stream: LiveStream<'_>, now: Now) -> Self {
        Self {
            sealed_end: stream.sealed_end(),
            end: stream.end(),
            open: stream.open_times(),
            now: stream.now(now).unwrap_or(Timestamp::MIN),
            rates: stream.stored().record.rates.clone(),
            dropped: stream.stored().record.dropped.clone(),
        }
    }
}

/// A reader keeps a stream's number between requests, and the stream may have been removed meanwhile.
fn find(store: &Store, stream: StreamId, gauges: Option<Gauges>) -> Result<LiveStream<'_>> {
    let live = store.sources.live(&store.catalog, stream);
    live.map(|live| live.with(gauges)).ok_or_else(|| error!(Closed, "the stream has been removed"))
}

/// Turns a selection's names and relative times into a scope. Also returns the gauges of the stream's source.
pub(super) fn resolve(
    store: &mut Store,
    selection: &Selection,
    now: Now,
) -> Result<(Scope, Option<Gauges>)> {
    let named =
        selection.stream.as_ref().map(|name| store.catalog.streams().find(name)).transpose()?;
    let hold = selection.hold.as_ref().map(|name| store.catalog.holds().find(name)).transpose()?;
    let stream = named.map(|stream| stream.record.id).or(hold.map(|hold| hold.record.stream));
    let stream = stream.ok_or_else(|| error!(Invalid, "a selection names a stream or a hold"))?;
    let gauges = store.catch_up(stream, now);
    let window = selection.window(store.live(stream).with(gauges).now(now).unwrap_or(now.utc))?;
    let Some(name) = &selection.hold else { return Ok((Scope::new(stream, window), gauges)) };
    let hold = store.catalog.holds().find(name)?;
    if hold.record.stream != stream {
        let [kept, named] =
            [hold.record.stream, stream].map(|id| &store.live(id).stored().record.name);
        bail!(Invalid, "hold {name} keeps {kept}, not {named}");
    }
    Ok((Scope::of_hold(hold, window), gauges))
}

pub(super) fn open_scope(store: &mut Store, scope: Scope, now: Now) -> Result<Opened> {
    open(store, scope, |catalog| scope.survey(catalog), now)
}

/// `survey` gives the stored elements that match, and their bytes.
fn open(
    store: &mut Store,
    scope: Scope,
    survey: impl FnOnce(&Catalog) -> (Option<Range<u64>>, u64),
    now: Now,
) -> Result<Opened> {
    let gauges = store.catch_up(scope.stream, now);
    let live = find(store, scope.stream, gauges)?;
    let (record, placed_end) = (&live.stored().record, live.placed_end());
    let (matching, stored_bytes) = survey(&store.catalog);
    let start = matching.as_ref().map_or(placed_end, |elements| elements.start.min(placed_end));
    let unmatched = matching.as_ref().map_or(start, |elements| elements.end)..placed_end;
    let tombstones =
        [start..unmatched.start, placed_end..u64::MAX].map(|part| record.tombstones_among(part));
    let tombstones = tombstones.into_iter().flatten().map(|run| run.elements.clone());
    Ok(Opened {
        scope,
        elements: start..live.end(),
        stored: matching.unwrap_or(start..start),
        bytes_estimate: stored_bytes + live.open_in(scope.window).map_or(0, |open| open.open_bytes),
        gaps: scope.gaps(record),
        ignored: tombstones.chain([unmatched]).collect(),
        reserved_buffers: store
            .reservations
            .grant(scope.stream)
            .map_or(0, |grant| grant.buffers.reading),
        tail: Tail::of(live, now),
        schema: record.schema(),
        search: None,
        key: store.keyring.key_of(&store.catalog, scope.stream)?,
    })
}

/// Opens a user's selection for reading.
pub(crate) struct OpenSelection(pub Selection);

impl Immediate for OpenSelection {
    type Answer = Opened;

    fn answer(self, store: &mut Store, now: Now) -> Result<Opened> {
        let (scope, _) = resolve(store, &self.0, now)?;
        let mut search = None;
        if let Some(name) = &self.0.hold {
            let hold = &store.catalog.holds().find(name)?.record;
            search = store.keyring.query_of(&store.catalog, hold)?.zip(hold.search.clone());
        }
        Ok(Opened { search, ..open_scope(store, scope, now)? })
    }
}

/// Opens as many of these elements as the stream has, whatever their times.
pub(crate) struct OpenElements {
    pub stream: StreamId,
    pub elements: Range<u64>,
}

impl Immediate for OpenElements {
    type Answer = Opened;

    fn answer(self, store: &mut Store, now: Now) -> Result<Opened> {
        let opened = open(store, Scope::new(self.stream, Window::ALL), |_| (None, 0), now)?;
        let elements = self.elements.start..self.elements.end.min(opened.elements.end);
        Ok(Opened { elements, ..opened })
    }
}

/// Opens one piece of the shared stream by its number. Also answers with the slot of its chunk.
pub(crate) struct OpenSharedPiece(pub u64);

impl Immediate for OpenSharedPiece {
    type Answer = (Opened, Option<SlotId>);

    fn answer(self, store: &mut Store, now: Now) -> Result<Self::Answer> {
        let (stream, elements) = (StreamId::SHARED, self.0..self.0 + 1);
        Ok((
            OpenElements { stream, elements }.answer(store, now)?,
            store.catalog.streams().shared_slot(store.catalog.ring(), self.0),
        ))
    }
}

/// Asks where the next of a scope's elements are stored, and which of them have gone.
#[derive(Clone)]
pub(crate) struct Locate {
    pub scope: Scope,
    pub elements: Range<u64>,
    /// From the previous answer. It saves a search if that chunk is still there.
    pub hint: Option<SlotId>,
}

impl Immediate for Locate {
    type Answer = (Located, Tail);

    fn answer(self, store: &mut Store, now: Now) -> Result<(Located, Tail)> {
        let Self { scope, elements, hint } = self;
        let gauges = store.catch_up(scope.stream, now);
        let live = find(store, scope.stream, gauges)?;
        let end = elements.end.min(live.placed_end()).max(elements.start);
        Ok((scope.locate(&store.catalog, elements.start..end, hint), Tail::of(live, now)))
    }
}

/// [`Locate`] for an index, which a stream may not have.
pub(crate) struct LocateInIndex(pub Locate);

impl Immediate for LocateInIndex {
    type Answer = Option<(Located, Tail)>;

    fn answer(self, store: &mut Store, now: Now) -> Result<Self::Answer> {
        let has_index = store.catalog.streams().get(self.0.scope.stream).is_some();
        has_index.then(|| self.0.answer(store, now)).transpose()
    }
}

/// Passes a reader's request for a copy of the open chunk on to the stream's source.
pub(crate) struct PeekOpenChunk {
    pub stream: StreamId,
    pub peek: Peek,
}

impl Immediate for PeekOpenChunk {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        if let Some(source) = store.sources.of(self.stream) {
            source.peek(self.peek);
        }
        Ok(())
    }
}

/// Finds a stream that is to be read as a file. Answers with the offset of its oldest stored byte too.
pub(crate) struct FindFile(pub String);

impl Immediate for FindFile {
    type Answer = (StreamId, u64);

    fn answer(self, store: &mut Store, _: Now) -> Result<(StreamId, u64)> {
        let stream = store.catalog.streams().find(&self.0)?.record.id;
        Ok((stream, store.catalog.contents(stream).first_byte()))
    }
}

/// Asks for the offset after a stream's last byte.
pub(crate) struct EndByte(pub StreamId);

impl Immediate for EndByte {
    type Answer = u64;

    fn answer(self, store: &mut Store, now: Now) -> Result<u64> {
        let gauges = store.catch_up(self.0, now);
        Ok(find(store, self.0, gauges).map_or(0, LiveStream::end_byte))
    }
}

/// Opens the elements that have these bytes of a stream.
pub(crate) struct OpenBytes {
    pub stream: StreamId,
    pub bytes: Range<u64>,
    pub hint: Option<SlotId>,
}

pub(crate) struct OpenedBytes {
    pub opened: Opened,
    pub end_byte: u64,
    pub hint: Option<SlotId>,
}

impl Immediate for OpenBytes {
    type Answer = OpenedBytes;

    fn answer(self, store: &mut Store, now: Now) -> Result<OpenedBytes> {
        let Self { stream, bytes, hint } = self;
        let end_byte = EndByte(stream).answer(store, now)?;
        let (elements, hint) = store.catalog.contents(stream).find_bytes(bytes, hint);
        Ok(OpenedBytes {
            opened: OpenElements { stream, elements }.answer(store, now)?,
            end_byte,
            hint,
        })
    }
}

/// Asks where a stream goes on after a byte that has gone.
pub(crate) struct ByteAfter {
    pub stream: StreamId,
    pub offset: u64,
}

impl Immediate for ByteAfter {
    type Answer = Option<u64>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Option<u64>> {
        Ok(store.catalog.contents(self.stream).byte_after(self.offset))
    }
}
