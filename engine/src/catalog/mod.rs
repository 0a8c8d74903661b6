//! What the pool holds now: streams, their chunks in order, and holds. It does no I/O.

mod disorder;
mod gaps;
mod history;
mod holds;
mod indexes;
mod interest;
mod keeping;
mod list;
mod narrowing;
mod offsets;
mod pieces;
mod rebuild;
mod register;
mod replay;
mod retention;
mod ring;
mod sharing;
mod snapshot;
mod spread;
mod stripes;
mod timeline;
mod tracked;

use std::collections::{BTreeMap, VecDeque};

use disorder::Disorder;
pub(crate) use holds::Hold;
use interest::Asked;
pub(crate) use interest::{Hot, Interest};
pub(crate) use keeping::Guard;
pub(crate) use list::SlotId;
use list::{Links, List};
pub(crate) use narrowing::Findings;
use pieces::Lodgers;
pub(crate) use pieces::{Home, Piece};
pub(crate) use rebuild::{Adoption, Draft};
use register::Register;
use retention::Retention;
pub(crate) use ring::{Lease, Ring};
pub(crate) use snapshot::Snapshot;
use timeline::Summaries;
use tracked::Tracked;

use crate::{
    error::{Result, error},
    layout::{
        ChunkSeq, Coding, Extent, Fate, Gone, Member, StateTotals, StreamId, StreamRecord,
        Superblock,
    },
    name::Name,
    notice::Notices,
    time::{Span, Timestamp, Window},
};

pub(crate) struct Stream {
    pub record: StreamRecord,
    /// Its chunks, in the order of their elements.
    chunks: List,
    /// The rest of what it has, likewise.
    pieces: VecDeque<Piece>,
    disorder: Disorder,
    /// Its retention keeps this much of its newest pieces.
    retained_bytes: u64,
    pub elements: u64,
    pub bytes: u64,
    /// The element after the last that has ever had a slot or been in the journal.
    pub end_element: u64,
    /// How many neighbouring chunks are out of order in time. While none are, its ends have its extremes.
    inversions: u32,
    retention: Retention,
    pub asked: Asked,
    /// Whether a hold has let go of anything since its index was last consolidated.
    pub is_loose: bool,
}

impl Stream {
    fn new(record: StreamRecord) -> Self {
        let end_element =
            record.gone.last().map_or(0, |run| run.elements.end).max(record.acknowledged);
        Self {
            record,
            chunks: List::default(),
            pieces: VecDeque::new(),
            disorder: Disorder::default(),
            retained_bytes: 0,
            elements: 0,
            bytes: 0,
            end_element,
            inversions: 0,
            retention: Retention::default(),
            asked: Asked::default(),
            is_loose: false,
        }
    }

    /// Counts a chunk or a piece that it has been given.
    fn count(&mut self, extent: &Extent) {
        self.elements += u64::from(extent.elements);
        self.bytes += u64::from(extent.payload_bytes);
        self.pass(extent);
    }

    fn pass(&mut self, extent: &Extent) {
        self.end_element = self.end_element.max(extent.end_element());
        self.record.end_byte = self.record.end_byte.max(extent.end_byte());
    }
}

/// Whether these times of neighbouring chunks are out of order.
fn is_inversion(early: Span, late: Span) -> bool {
    early.least > late.least || early.greatest > late.greatest
}

pub(crate) struct Catalog {
    pub ring: Ring,
    pub totals: StateTotals,
    /// See `State::members`.
    pub members: Vec<Member>,
    /// Whether something happened that the next checkpoint should not wait to record.
    pub changed: bool,
    links: Links,
    summaries: Summaries,
    streams: Tracked<StreamId, Stream>,
    names: BTreeMap<Name, StreamId>,
    /// A stream up to this one that is not there has been removed.
    listed_through: StreamId,
    holds: Register,
    held_slots_max: u32,
    /// By the number of each shared chunk's first piece.
    lodgers: BTreeMap<u64, Lodgers>,
    /// The first piece of the journal's checkpoint, while one is under way.
    draining_from: u64,
    /// The shared chunks that retention has reserved, and whether it may keep more of them now.
    pub retained_shared_slots: u32,
    may_retain: bool,
    /// If reservations or parity need every device: the share of each that retention takes.
    pub retained_share: Option<f64>,
    chunk_bytes: u64,
    /// How many chunks a full journal comes to, and how many slots each may take.
    journal_chunks: u32,
    journal_copies: u32,
    notices: Notices,
}

impl Catalog {
    /// Indexes come after all the rest.
    pub fn streams(&self) -> impl DoubleEndedIterator<Item = &Stream> + Clone {
        self.streams.values()
    }

    /// The first stream from this number on that has chunks.
    pub fn stream_from(&self, id: StreamId) -> Option<&Stream> {
        self.streams.range(id..).map(|(_, stream)| stream).find(|stream| stream.chunks.len > 0)
    }

    /// Those that users see.
    pub fn data_streams(&self) -> impl Iterator<Item = &Stream> {
        self.streams().take_while(|stream| !stream.record.id.is_index())
    }

    pub fn stream_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.streams.get_mut(&id)
    }

    pub fn stream(&self, id: StreamId) -> Option<&Stream> {
        self.streams.get(&id)
    }

    pub fn record_mut(&mut self, id: StreamId) -> Option<&mut StreamRecord> {
        self.streams.get_mut(&id).map(|stream| &mut stream.record)
    }

    pub fn named(&self, name: &str) -> Option<&Stream> {
        self.stream(*self.names.get(name)?)
    }

    pub fn find_stream(&self, name: &str) -> Result<&Stream> {
        self.named(name).ok_or_else(|| {
            let names: Vec<_> =
                self.data_streams().take(20).map(|stream| stream.record.name.as_str()).collect();
            let known = if names.is_empty() { "none".into() } else { names.join(", ") };
            error!(NotFound, "there is no stream named {name:?}; the pool has {known}")
        })
    }

    pub fn add_stream(&mut self, name: Name, coding: Coding) -> StreamId {
        self.totals.last_stream.0 += 1;
        let id = self.totals.last_stream;
        self.listed_through = id;
        self.names.insert(name.clone(), id);
        self.streams.insert(id, Stream::new(StreamRecord::new(id, name, coding)));
        id
    }

    /// Frees every chunk of a stream that no hold names, and of its index.
    pub fn remove_stream(&mut self, id: StreamId) {
        if !id.is_index() {
            id.indexes().into_iter().for_each(|index| self.remove_stream(index));
        }
        while let Some(slot) = self.streams.get(&id).and_then(|stream| stream.chunks.first()) {
            self.remove(slot);
        }
        while let Some(last) = self.stream(id).and_then(|stream| stream.pieces.len().checked_sub(1))
        {
            self.take_piece(id, last);
        }
        if let Some(stream) = self.streams.remove(&id).filter(|_| !id.is_index()) {
            self.names.remove(&stream.record.name);
        }
    }

    /// Whether it or its index has any of its own.
    pub fn has_chunks(&self, id: StreamId) -> bool {
        id.indexes().into_iter().chain([id]).any(|stream| self.chunks(stream).len > 0)
    }

    /// Makes room for the slots of a device that has just joined.
    pub fn add_member(&mut self, member: Member, superblock: &Superblock) {
        self.members.push(member);
        self.add_slots(superblock);
        self.ring.order(superblock.device.into(), superblock.first_slot());
    }

    fn add_slots(&mut self, Superblock { device, map, .. }: &Superblock) {
        self.ring.add_device((*device).into(), map.slots);
        self.grow_tables();
        for (id, _) in self
            .ring
            .slots((*device).into())
            .zip(0..)
            .filter(|&(_, index)| map.place(index).is_none())
        {
            self.ring.leave_out(id);
        }
    }

    fn grow_tables(&mut self) {
        self.links.grow(self.ring.all_slots().len());
        self.summaries.grow(self.ring.all_slots().len());
    }

    /// Gives a free slot to a new chunk.
    pub fn store(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        self.enter(id, seq, extent);
        self.weave(id);
    }

    fn enter(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        self.ring.fill(id, seq, extent);
        if extent.row().is_none() {
            self.link(id);
            // A hold can be cut only at its end, so a chunk that comes late is kept like those after it.
            self.apply_holds(id, self.links.next(id).is_some());
            self.apply_retention(id);
            self.keep_index_with(id);
        }
    }

    /// Gives a free slot to a chunk that has been rebuilt, if what it stands for is still there.
    pub fn replace(&mut self, id: SlotId, seq: ChunkSeq, extent: Extent) {
        if extent.row().is_some() {
            if self.wants_parity(&extent) {
                self.store(id, seq, extent);
            }
            return;
        }
        let old = self.chunks_from(extent.stream, extent.first_element, None).next();
        let Some(old) =
            old.filter(|&old| self.ring[old].extent.first_element == extent.first_element)
        else {
            return;
        };
        self.enter(id, seq, extent);
        self.ring.weave(id, old);
        let (old_seq, was) = (self.ring[old].seq, self.remove(old));
        // A crash that found its slot written again would take the chunk for expired.
        self.ring.revoke(old);
        // A ghost may stand for several chunks.
        if let elements @ 1.. = was.elements.saturating_sub(extent.elements) {
            let payload_bytes = was.payload_bytes.saturating_sub(extent.payload_bytes);
            self.enter(
                old,
                old_seq,
                Extent {
                    first_element: extent.end_element(),
                    first_byte: extent.end_byte(),
                    elements,
                    payload_bytes,
                    ..was
                },
            );
            self.ring.weave(id, old);
        }
    }

    /// Takes a slot out of use, and expires its chunk if it has one.
    pub fn retire(&mut self, id: SlotId) {
        self.vacate(id);
        self.ring.retire(id);
    }

    /// Expires the slot's chunk, if it has one, with the rest of its stripe.
    pub fn vacate(&mut self, id: SlotId) {
        assert!(self.ring[id].guard == Guard::None, "a chunk that is kept is never a victim");
        let youngest = self
            .ring
            .stripe(id)
            .filter(|&id| !self.ring[id].extent.is_empty())
            .map(|id| self.ring[id].seq)
            .max();
        self.totals.expired_through = self.totals.expired_through.max(youngest.unwrap_or_default());
        // The last data chunk to go takes the parity with it.
        while !self.ring[id].extent.is_empty() {
            let data =
                self.ring.stripe(id).filter(|&id| self.ring[id].extent.row().is_none()).last();
            self.expire(data.expect("every stripe has data"));
        }
    }

    fn expire(&mut self, id: SlotId) {
        let extent = self.remove(id);
        self.expire_pieces_before(extent.stream, extent.first_element);
        self.forget(&extent, Fate::Expired);
    }

    /// Records that a chunk or a piece has gone.
    fn forget(&mut self, extent: &Extent, fate: Fate) {
        let Some(stream) = self.streams.get_mut(&extent.stream) else { return };
        let was_held = |run: &Gone| {
            let mut holds = self.holds.of(extent.stream);
            holds.any(|hold| run.times.iter().any(|span| hold.record.window.overlaps(span)))
        };
        if fate == Fate::Expired {
            stream.record.outlive_loss(extent.first_element, was_held);
        }
        stream.record.forget(extent, fate);
        if extent.stream == StreamId::SHARED {
            self.evict(extent.element_range(), fate);
        }
    }

    /// Records that a chunk cannot be read any more.
    pub fn lose(&mut self, id: SlotId) {
        let extent = self.remove(id);
        if extent.row().is_none() {
            self.forget(&extent, Fate::Lost);
        }
        self.changed = true;
    }

    /// The same for every chunk of a stripe that is damaged or a ghost.
    pub fn lose_damaged(&mut self, id: SlotId) {
        for id in self.ring.stripe(id).collect::<Vec<_>>() {
            if !self.is_sound(id) && !self.ring[id].extent.is_empty() {
                self.lose(id);
            }
        }
    }

    /// Records that a chunk was lost before it had a slot.
    pub fn forfeit(&mut self, extent: &Extent) {
        let stream = self.streams.get_mut(&extent.stream).expect("every chunk has a stream");
        stream.record.forget(extent, Fate::Lost);
        stream.pass(extent);
    }

    /// Takes a chunk out and leaves no trace, as for one that will be written elsewhere.
    pub fn remove(&mut self, id: SlotId) -> Extent {
        let extent = self.ring[id].extent;
        if extent.row().is_some() {
            self.ring.clear(id);
            return extent;
        }
        self.withdraw_holds(id);
        self.withdraw_retention(id);
        if self.ring.stripe(id).skip(1).all(|other| self.ring[other].extent.row().is_some()) {
            // Parity that is still being written stays until it has been, and no longer.
            while let Some(parity) = { self.ring.stripe(id).nth(1) } {
                if self.ring[parity].writing {
                    self.ring.unweave(parity)
                } else {
                    self.ring.clear(parity)
                }
            }
        }
        let (inversions, next) = (self.inversions_around(id), self.links.next(id));
        let stream = self.streams.get_mut(&extent.stream).expect("every chunk has a stream");
        self.links.remove(&mut stream.chunks, id);
        stream.inversions -= inversions;
        stream.elements -= u64::from(extent.elements);
        stream.bytes -= u64::from(extent.payload_bytes);
        self.ring.clear(id);
        // The stretches that it ended are now part of the next.
        self.summarise_around(None, next.filter(|_| id.height() > 0));
        extent
    }

    /// Puts a filled slot in its stream's order.
    fn link(&mut self, id: SlotId) {
        let extent = self.ring[id].extent;
        let previous = self.last_before(extent.stream, extent.first_element);
        let stream = self.streams.get_mut(&extent.stream).expect("every chunk has a stream");
        self.links.insert(&mut stream.chunks, previous, id);
        stream.count(&extent);
        stream.record.reserve();
        let inversions = self.inversions_around(id);
        self.streams.entry(extent.stream).and_modify(|stream| stream.inversions += inversions);
        self.summarise_around(Some(id), self.links.next(id));
    }

    /// How many more inversions the stream has with this chunk in it than without.
    fn inversions_around(&self, id: SlotId) -> u32 {
        let hull = |id: SlotId| self.ring[id].extent.times.hull();
        let inverted = |early: Option<SlotId>, late: Option<SlotId>| {
            early.zip(late).is_some_and(|(early, late)| is_inversion(hull(early), hull(late)))
        };
        let (previous, next) = (self.links.previous(id), self.links.next(id));
        u32::from(inverted(previous, Some(id))) + u32::from(inverted(Some(id), next))
            - u32::from(inverted(previous, next))
    }

    /// The data chunk before this one in its stream.
    pub fn previous(&self, id: SlotId) -> Option<SlotId> {
        self.links.previous(id)
    }

    fn chunks(&self, stream: StreamId) -> List {
        self.streams.get(&stream).map(|stream| stream.chunks).unwrap_or_default()
    }

    /// The last of a stream's chunks that is early, if those all come first. `hint` is a slot that once had
    /// a chunk near there.
    fn last_early(
        &self,
        stream: StreamId,
        hint: Option<SlotId>,
        is_early: impl Fn(&Extent) -> bool,
    ) -> Option<SlotId> {
        let is_early = |id: SlotId| is_early(&self.ring[id].extent);
        let is_own = |&id: &SlotId| {
            let extent = &self.ring[id].extent;
            !extent.is_empty() && extent.row().is_none() && extent.stream == stream
        };
        let chunks = self.chunks(stream);
        chunks.first().filter(|&first| is_early(first))?;
        self.links.last_early(hint.filter(is_own).or(chunks.last())?, is_early)
    }

    /// The stream's last chunk that starts before `element`.
    fn last_before(&self, stream: StreamId, element: u64) -> Option<SlotId> {
        self.last_early(stream, None, |extent| extent.first_element < element)
    }

    /// The stream's chunks in order, from the one that has `element` or the first after it.
    /// `hint` is a chunk that was near there.
    pub fn chunks_from(
        &self,
        stream: StreamId,
        element: u64,
        hint: Option<SlotId>,
    ) -> impl Iterator<Item = SlotId> + '_ {
        let start = self.last_early(stream, hint, |extent| extent.first_element < element);
        let chunks = self.links.forward(start.or_else(|| self.chunks(stream).first()));
        chunks.skip_while(move |&id| self.ring[id].extent.end_element() <= element)
    }

    /// Whether a chunk or a piece may have elements in the window, and if so where the last such ends.
    pub fn matching_end(&self, stream: StreamId, window: Window) -> Option<u64> {
        let chunk = self.matching(stream, window).next().map(|id| self.ring[id].extent);
        let piece = self.stream(stream).and_then(|stream| stream.pieces_in(window).next_back());
        chunk.into_iter().chain(piece).map(|extent| extent.end_element()).max()
    }

    /// The stream's last chunk or piece that has a time.
    fn last_timed(&self, stream: &Stream) -> Option<Extent> {
        let is_timed = |extent: &Extent| extent.clock().is_some();
        let chunk =
            self.links.backward(stream.chunks.last()).map(|id| self.ring[id].extent).find(is_timed);
        let piece = stream.pieces_in(Window::ALL).rfind(is_timed);
        chunk.into_iter().chain(piece).max_by_key(|extent| extent.first_element)
    }

    /// If a crash stopped the stream's listener, when its next element was due at its last chunk's pace.
    pub fn cut_off(&self, stream: StreamId) -> Option<Timestamp> {
        let last =
            self.last_timed(self.stream(stream).filter(|stream| stream.record.is_listening)?)?;
        let span = last.times.iter().nth(last.last_span.into())?;
        let step =
            span.greatest.0.abs_diff(span.least.0).div_ceil(u64::from(last.elements.max(2) - 1));
        Some(last.clock()?.plus(step as i64 + 1))
    }

    /// The time of the stream's latest elements that have a slot or are in the journal.
    pub fn clock(&self, stream: &Stream) -> Option<Timestamp> {
        let stored = self.last_timed(stream).and_then(|extent| extent.clock());
        stored.or_else(|| stream.record.gone.last()?.times.hull().greatest.known())
    }
}
