//! Turns synced appends, the short chunks of slow sources, and removals of streams into journal records.

use std::{
    iter::{self, Peekable},
    time::Duration,
};

use super::{
    Journal, WaitingAppend,
    uncommitted::{Batch, Waiter},
};
use crate::{
    admission::Grant,
    catalog::{Catalog, Home, Stream},
    cipher::Encryptor,
    frame::Format,
    ingest::Sealed,
    journal::transcribe,
    layout::{Element, Extent, Mark, Position, Record, Run, StreamId, elements_of},
    store::{Reply, devices::Devices, sources::Source},
    time::{Now, SECOND, Span, Tick},
};

/// A piece has one span of times, so an element this far in time from the others starts another piece.
const WILD_NANOS: u64 = 3600 * SECOND as u64;
/// Short chunks go to the journal only while each copy is less full than this.
const FULLNESS_MAX: f64 = 0.6;

impl Journal {
    /// Logs an append, for which there is room. `start` is the end of the stream.
    pub fn log_append(
        &mut self,
        catalog: &mut Catalog,
        (stream, start): (StreamId, Run),
        WaitingAppend { mut append, reply }: WaitingAppend,
        encryptor: Option<&mut Encryptor>,
        now: Now,
    ) {
        let Run { first_element, first_byte, .. } = start;
        let mark = Mark { bytes: append.bytes.len(), time: now.utc, coarse: false };
        let element = match encryptor {
            Some(encryptor) => {
                let position = Position { stream, first_element, first_byte };
                Element::encrypted(mark, &mut append.bytes, position, encryptor)
            }
            None => Element { mark, supplied: &[], payload: &append.bytes },
        };
        let end = self.log_elements(catalog, stream, start, iter::once(element).peekable());
        let waiter = Waiter::Appender { reply, offset: first_byte };
        self.await_commit(stream, first_element..end, waiter, now.tick);
    }

    /// Whether a sealed chunk should go to the journal instead of a slot, if there is room for it. `grant`
    /// is its stream's reservation, and `period` the scheduler's.
    pub fn wants_chunk(
        &self,
        Sealed { extent, is_short, .. }: &Sealed,
        source: &Source,
        devices: &Devices,
        grant: Option<&Grant>,
        period: Duration,
        now: Tick,
    ) -> bool {
        let is_keeping_up = || {
            self.uncommitted.oldest_arrival().is_none_or(|arrived| now.since(arrived) < period)
                && self.copies.logs().all(|log| log.fullness() < FULLNESS_MAX)
        };
        let is_redundant_enough = || {
            self.copies.chosen().len() > source.parity().min(devices.len() - 1)
                && source.parity() <= devices.settings().parity.into()
        };
        let times = extent.times.hull();
        *is_short
            && source.queue().is_empty()
            && !extent.stream.is_index()
            && extent.payload_bytes as usize <= self.sizes.flush_bytes_max
            && (times.is_empty() || times.greatest.0.abs_diff(times.least.0) <= WILD_NANOS)
            && grant.is_none_or(|grant| grant.retained_chunks == 0 || grant.is_journaled)
            && is_keeping_up()
            && is_redundant_enough()
    }

    /// Logs the elements of a short chunk. Returns false if they do not fit, and the chunk needs a slot.
    pub fn log_chunk(
        &mut self,
        catalog: &mut Catalog,
        Sealed { buf, extent, .. }: &Sealed,
        source: &Source,
        now: Tick,
    ) -> bool {
        let Some(key) = source.link().expect("the chunk came through it").key.clone() else {
            return self.log_if_room(catalog, extent, || elements_of(buf, extent), now);
        };
        // A chunk is encrypted by the block, and the journal by the element.
        let bytes =
            extent.payload_bytes as usize + extent.elements as usize * Element::ENCRYPTION_BYTES;
        bytes <= self.sizes.flush_bytes_max
            && transcribe(buf, extent, key).is_some_and(|stored| {
                self.log_if_room(catalog, extent, || Element::all(&stored), now)
            })
    }

    /// Has everything that is logged so far committed by `due`, on a reserved stream's disk time.
    pub fn owe_commit(&mut self, due: Tick) {
        (self.owed.end, self.owed.due) = (self.backlog.end, self.owed.due.min(due));
    }

    /// Whether a stream can be removed by a record, which is quicker than by a checkpoint.
    pub fn can_log_removal(&self, catalog: &Catalog, devices: &Devices, stream: StreamId) -> bool {
        !catalog.streams().has_chunks(stream)
            && self.has_room(Record::OVERHEAD)
            && self.failure(devices).is_none()
    }

    pub fn log_removal(&mut self, stream: StreamId, reply: Reply<()>, now: Tick) {
        self.backlog.push(&Record::Removal(stream), iter::empty());
        self.await_commit(stream, 0..0, Waiter::Remover(reply), now);
    }

    fn log_if_room<'a, I: Iterator<Item = Element<'a>>>(
        &mut self,
        catalog: &mut Catalog,
        extent: &Extent,
        elements: impl Fn() -> I,
        now: Tick,
    ) -> bool {
        let sizes = elements().map(|element| (element.stored_bytes(), element.payload.len()));
        let (bytes, largest) =
            sizes.fold((0, 0), |(all, most), (stored, own)| (all + stored, own.max(most)));
        let records_max = 2 * bytes / self.sizes.piece_bytes + 2;
        let fits = largest <= self.sizes.element_bytes_max
            && self.has_room(bytes + records_max * Record::OVERHEAD);
        if fits {
            let start = Run::at(extent.first_element, extent.first_byte);
            let end = self.log_elements(catalog, extent.stream, start, elements().peekable());
            self.await_commit(extent.stream, extent.first_element..end, Waiter::Nobody, now);
        }
        fits
    }

    /// Writes one record for each piece that the elements go into. `next` is where they start in their
    /// stream. Returns the number after the last.
    pub(super) fn log_elements<'a>(
        &mut self,
        catalog: &mut Catalog,
        id: StreamId,
        mut next: Run,
        mut elements: Peekable<impl Iterator<Item = Element<'a>>>,
    ) -> u64 {
        while let Some(&first) = elements.peek() {
            let (stream, piece_bytes) = (
                catalog.streams().get(id).expect("the caller has found it"),
                self.sizes.piece_bytes,
            );
            let takes = |piece: &Run, element: &Element<'_>| {
                let is_near = stream.record.format == Format::Raw
                    || piece.times.is_empty()
                    || piece.times.distance(Span::at(element.mark.time)) <= WILD_NANOS;
                let fits = piece.stored_bytes as usize + element.stored_bytes() <= piece_bytes;
                piece.elements == 0 || (is_near && fits)
            };
            // `back` is the distance to the piece's previous record.
            let open = self.open_piece(stream, next.first_element);
            let (mut piece, back) = match open.filter(|(piece, _)| takes(piece, &first)) {
                Some((piece, last_record)) => (piece, self.backlog.end - last_record),
                None => {
                    let (coding, name) = (stream.record.coding(), stream.record.name.clone());
                    self.backlog.push(&Record::Stream(id, coding, name), iter::empty());
                    self.drains.add_piece(id, next.first_element);
                    (next, 0)
                }
            };
            let taken = iter::from_fn(|| {
                let element = elements.next_if(|element| takes(&piece, element))?;
                piece = piece.with(element);
                Some(element)
            });
            let Run { first_element, first_byte, .. } = next;
            let record = Record::Elements { stream: id, first_element, first_byte, back };
            let position = self.backlog.push(&record, taken);
            catalog.put_piece(id, piece, Home::Journal(position));
            next = Run::at(piece.end_element(), piece.first_byte + u64::from(piece.payload_bytes));
        }
        next.first_element
    }

    /// The stream's piece that ends at `element`, with the position of its last record, if it can still grow.
    fn open_piece(&self, stream: &Stream, element: u64) -> Option<(Run, u64)> {
        let last = stream.pieces().iter_from(element.saturating_sub(1)).next()?;
        let Home::Journal(position) = last.home else { return None };
        let can_grow = position >= self.drains.cut() && last.run.end_element() == element;
        can_grow.then_some((last.run, position))
    }

    pub(super) fn await_commit(
        &mut self,
        stream: StreamId,
        elements: std::ops::Range<u64>,
        waiter: Waiter,
        now: Tick,
    ) {
        let end = self.backlog.end;
        self.uncommitted.push(Batch { end, stream, elements, arrived: now, waiter });
        self.group_commit.arrive(now);
    }
}
