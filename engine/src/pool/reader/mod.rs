//! Reads a selection in order of arrival: from the devices, and then from the open chunk.

mod fetch;
mod follow;
mod locate;
mod reconstruct;

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use fetch::{Fetch, Stop};

use super::{Gateway, reconstruct::Whole, search::Lookup};
use crate::{
    catalog::{Piece, SlotId},
    cipher::Decryptor,
    device::ReadBuffer,
    error::Result,
    frame::Format,
    layout::{ChunkSeq, Extent, HEADER_BYTES},
    query::{Batch, Filter, Gap, Scope, Selection, Sieve},
    ranges::Ranges,
    store::request::{OpenSelection, Opened},
    time::{Tick, Timestamp},
};

/// How long a reader waits before it looks again for a buffer or for new elements.
pub(super) const PAUSE: Duration = Duration::from_millis(5);
/// How long it works with nothing to return before it says so.
const SILENCE_MAX: Duration = Duration::from_millis(50);

/// The next thing that a [`Reader`] has.
#[non_exhaustive]
pub enum Item<'a> {
    /// Some of the selection's elements.
    Data(Batch<'a>),
    /// A part of the selection that cannot be returned.
    Gap(Gap),
    /// Nothing yet. The reader has waited or searched for some milliseconds, and this is a chance to give up.
    Idle,
}

/// What the last batch is in.
enum Lent {
    Chunk(ReadBuffer),
    Piece(Vec<u8>),
}

enum Step {
    Again,
    Data,
    Idle,
    End,
}

/// Reads one selection, with a bounded share of the pool's buffers. It gets the disk time that its stream's
/// `read_rate` reserves, and whatever capture can spare.
pub struct Reader {
    gateway: Arc<Gateway>,
    scope: Scope,
    format: Format,
    pub(super) sieve: Sieve,
    pub(super) lookup: Option<Lookup>,
    /// The elements that the selection had when the reader was opened. `bytes_estimate` is about their size.
    opened: Range<u64>,
    bytes_estimate: u64,
    reserved_buffers: usize,
    /// The elements still to be returned. A follower's have no end.
    wanted: Range<u64>,
    /// The elements before this one are in `places` or `fetches`, or have been dealt with.
    located: u64,
    pub(super) hint: Option<SlotId>,
    places: VecDeque<Stop>,
    /// These come after all of `places` and `fetches`.
    pieces: VecDeque<Piece>,
    fetches: VecDeque<Fetch>,
    gaps: VecDeque<Gap>,
    /// The elements whose tombstones need no further gap.
    told: Ranges,
    /// How many drops need no further gap.
    drops_told: u64,
    /// The buffer that the last batch borrows, and the offset of that buffer's payload in the stream.
    lent: Option<(Lent, u64)>,
    last_time: Option<Timestamp>,
    /// The elements of the chunk that the last batch came from.
    pub(super) last_chunk: Range<u64>,
    /// The chunks and pieces of which nothing could be read.
    pub(super) unread: Ranges,
    /// Chunks that were rebuilt along with an earlier one of their stripe.
    reconstructed: Vec<Whole>,
    /// Whether the reader has given up reading ahead, to have buffers for repairing.
    is_reconstructing: bool,
    /// The first element of a chunk that cannot be reconstructed, and so is read for what it still has.
    beyond_repair: Option<u64>,
    stream_now: Timestamp,
    /// When a follower stops waiting for more.
    ends_at: Tick,
}

impl Reader {
    pub(super) fn open(
        gateway: Arc<Gateway>,
        selection: &Selection,
        follows: bool,
    ) -> Result<Self> {
        let reader = Self::select(gateway, selection, follows)?;
        reader.lookup.iter().try_for_each(Lookup::predict)?;
        Ok(reader)
    }

    /// Opens a reader without recording its query for the index's predictions.
    pub(super) fn select(
        gateway: Arc<Gateway>,
        selection: &Selection,
        follows: bool,
    ) -> Result<Self> {
        let asked = selection.clone();
        let opened = gateway.ask(OpenSelection(asked))?;
        Self::new(gateway, opened, selection.query.as_deref(), follows)
    }

    pub(super) fn new(
        gateway: Arc<Gateway>,
        opened: Opened,
        query: Option<&str>,
        follows: bool,
    ) -> Result<Self> {
        let Opened {
            mut scope,
            elements,
            bytes_estimate,
            gaps,
            reserved_buffers,
            ignored,
            tail,
            schema,
            stored,
            search,
            key,
        } = opened;
        let (format, queries) =
            (schema.format, search.iter().map(|(query, _)| &**query).chain(query));
        let filter = Filter::new(schema, queries)?.map(Arc::new);
        let mut sieve = Sieve::new(scope.window, filter.clone(), key.clone().map(Decryptor::new));
        sieve
            .ruled_out
            .extend(search.iter().flat_map(|(_, search)| search.kept.holes(0..search.searched)));
        if filter.is_some() {
            // A search covers all that was there when it began.
            scope.expiry_counts_from = scope.expiry_counts_from.min(elements.start);
        }
        Ok(Self {
            lookup: filter.map(|filter| {
                Lookup::new(gateway.clone(), scope.stream, key, filter, stored.clone())
            }),
            gateway,
            scope,
            format,
            sieve,
            last_chunk: 0..0,
            unread: Ranges::default(),
            opened: elements.start..stored.end.max(elements.start),
            bytes_estimate,
            reserved_buffers,
            wanted: elements.start..if follows { u64::MAX } else { elements.end },
            located: elements.start,
            hint: None,
            places: VecDeque::new(),
            pieces: VecDeque::new(),
            fetches: VecDeque::new(),
            gaps: gaps.into(),
            told: ignored,
            drops_told: tail.dropped.iter().map(|dropped| dropped.count).sum(),
            lent: None,
            last_time: None,
            reconstructed: Vec::new(),
            is_reconstructing: false,
            beyond_repair: None,
            stream_now: tail.now,
            ends_at: Tick::NEVER,
        })
    }

    /// About how many bytes the selection had when it was opened: whole chunks are counted.
    pub fn bytes_estimate(&self) -> u64 {
        self.bytes_estimate
    }

    /// About how many of those it has got through, whether it read them or not.
    pub fn bytes_passed(&self) -> u64 {
        let Range { start, end } = self.opened;
        let passed = u128::from(self.wanted.start.clamp(start, end) - start);
        (u128::from(self.bytes_estimate) * passed / u128::from((end - start).max(1))) as u64
    }

    /// Every element before this one has been returned, passed over or named in a gap.
    pub(super) fn settled(&self) -> u64 {
        if self.gaps.is_empty() { self.wanted.start.min(self.wanted.end) } else { 0 }
    }

    /// That of the stream.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Returns `None` at the end of the selection.
    pub fn next_item(&mut self) -> Result<Option<Item<'_>>> {
        self.lent = None;
        let pause_at = self.gateway.driver.clock.now().tick + SILENCE_MAX;
        loop {
            if let Some(gap) = self.gaps.pop_front() {
                return Ok(Some(Item::Gap(gap)));
            }
            match self.step()? {
                Step::Again if self.gateway.driver.clock.now().tick < pause_at => {}
                // A search may go far without a match.
                Step::Again => return Ok(Some(Item::Idle)),
                Step::Data => {
                    return Ok(self.lent.as_ref().map(|(lent, offset)| {
                        Item::Data(match lent {
                            Lent::Chunk(chunk) => {
                                self.sieve.batch(chunk, offset.wrapping_sub(HEADER_BYTES as u64))
                            }
                            Lent::Piece(payload) => self.sieve.batch(payload, *offset),
                        })
                    }));
                }
                Step::Idle => {
                    self.gateway.driver.sleep(PAUSE);
                    return Ok(Some(Item::Idle));
                }
                Step::End => return Ok(None),
            }
        }
    }

    /// Gives back the reader's buffers, and the last `elements` of the last batch, which will be
    /// returned again. Call it before waiting on something slow, so that other readers can go on.
    pub fn rest(&mut self, elements: usize) {
        let again = self.lent.take().and(self.sieve.picked_from_end(elements));
        self.reconstructed.clear();
        self.look_again(again.unwrap_or(self.wanted.start));
    }

    /// Returns a function that says whether any reader has lacked a buffer since its last call. It does
    /// not borrow the reader, so it can be called while a batch is written. No stable interface.
    #[doc(hidden)]
    pub fn shortage_watch(&self) -> impl FnMut() -> bool + use<> {
        let buffers = self.gateway.read_buffers.clone();
        let mut seen = buffers.shortages();
        move || std::mem::replace(&mut seen, buffers.shortages()) != seen
    }

    /// Whether the stream had yet to reach the selection's end, when last looked at.
    pub fn is_unfinished(&self) -> bool {
        self.scope.window.to.known().is_some_and(|to| self.stream_now.plus(1) < to)
    }

    fn look_again(&mut self, from: u64) {
        (self.wanted.start, self.located, self.places, self.fetches) =
            (from, from, VecDeque::new(), VecDeque::new());
        self.pieces.clear();
    }

    /// Takes the wanted elements of a chunk in memory, whose checksums use the placeholder `ChunkSeq(0)`.
    fn sift(&mut self, mut chunk: ReadBuffer, extent: &Extent) -> Step {
        let directory = self
            .sieve
            .directory(&chunk, extent, self.gateway.pool, ChunkSeq(0))
            .expect("it was just made");
        let gaps = self.sieve.sift(&mut chunk, &directory, &self.wanted);
        self.deliver(Lent::Chunk(chunk), gaps, extent, extent.end_element())
    }

    fn deliver(&mut self, lent: Lent, gaps: Vec<Gap>, extent: &Extent, end_element: u64) -> Step {
        if !gaps.is_empty() {
            self.unread.insert(extent.element_range());
        }
        self.gaps.extend(gaps);
        self.wanted.start = end_element;
        self.reconstructed.retain(|whole| whole.extent.first_element >= end_element);
        let Some(time) = self.sieve.last_picked() else { return Step::Again };
        (self.lent, self.last_time, self.last_chunk) =
            (Some((lent, extent.first_byte)), Some(time), extent.element_range());
        Step::Data
    }
}
