//! What goes into the journal: synced appends, the short chunks of slow sources, and removals.

use std::{
    iter::{self, Peekable},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use super::{Audience, Item, Unsettled};
use crate::{
    catalog::Home,
    cipher::StreamKey,
    device::Action,
    error::{Result, bail},
    frame::Format,
    ingest::Sealed,
    journal::transcribe,
    layout::{Coding, Element, Extent, Mark, Position, Record, Run, StreamId, elements_of},
    name::Name,
    scheduler::{Reply, Store},
    time::{Now, SECOND, Span, Tick},
};

/// Appends that had to wait are taken this many to a poll.
const APPENDS_MAX: usize = 64;
/// A piece has one span of times, so a frame that is this far from the others is kept apart from them.
const WILD_NANOS: u64 = 3600 * SECOND as u64;

/// An append's share of what callers may have on its way to the journal.
pub(crate) struct Credit(pub Arc<AtomicUsize>, pub usize);

impl Drop for Credit {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

pub(crate) struct Append {
    pub name: Name,
    pub bytes: Vec<u8>,
    pub reply: Reply<u64>,
    pub _credit: Credit,
}

impl Store {
    /// Replies once the element is durable. While the journal is full, appends wait in their order.
    pub fn append(&mut self, append: Append, now: Now) {
        self.journal.waiting.push_back(append);
        self.take_appends(now);
    }

    pub(super) fn take_appends(&mut self, now: Now) -> bool {
        let failure = self.journal_failure();
        let setback = self.journal.setback.as_ref().map(|(error, _)| error.clone());
        for taken in 0..APPENDS_MAX {
            if !self.checkpointer.has_ended(self.journal.awaited) {
                return taken > 0;
            }
            let needed = self.journal.waiting.front().map(|next| self.room_for(next));
            let has_room = needed.is_some_and(|bytes| self.journal.has_room(bytes));
            let failure = failure.clone().or(setback.clone().filter(|_| !has_room));
            let Some(append) = self.journal.waiting.pop_front_if(|_| has_room || failure.is_some())
            else {
                return taken > 0;
            };
            match failure.map_or_else(|| self.stream_to_append(&append.name, now), Err) {
                Ok(_) if !self.checkpointer.has_ended(self.journal.awaited) => {
                    self.journal.waiting.push_front(append)
                }
                Ok(stream) => self.take_append(stream, append, now),
                Err(error) => append.reply.send(Err(error)),
            }
        }
        true
    }

    pub(super) fn room_for(&self, append: &Append) -> usize {
        let is_encrypted = self.keys.contains_key(&append.name);
        append.bytes.len()
            + Record::OVERHEAD
            + if is_encrypted { Element::ENCRYPTION_BYTES } else { 0 }
    }

    fn take_append(&mut self, id: StreamId, mut append: Append, now: Now) {
        let mark = Mark { bytes: append.bytes.len(), time: now.utc, coarse: false };
        let start = Run::at(self.sealed_end(id), self.sealed_end_byte(id));
        let at = Position {
            stream: id,
            first_element: start.first_element,
            first_byte: start.first_byte,
        };
        let element = match self.encryptor(&append.name) {
            Some(encryptor) => Element::encrypted(mark, &mut append.bytes, at, encryptor),
            None => Element { mark, supplied: &[], payload: &append.bytes },
        };
        let audience = Audience::Appender(append.reply, start.first_byte);
        self.log_elements(id, start, iter::once(element).peekable(), audience, now);
    }

    /// It is made if it is new.
    fn stream_to_append(&mut self, name: &Name, now: Now) -> Result<StreamId> {
        let (parity, key_check) =
            (self.parity(), self.key_named(name.as_str())?.map(|key| key.check));
        let Some(record) = self.catalog.streams().named(name.as_str()).map(|stream| &stream.record)
        else {
            self.claim_room_to_append(name)?;
            if key_check.is_some() {
                self.claim_room(0)?;
                // A version without encryption must find the state's flag before it can find these records.
                self.journal.awaited = self.checkpointer.want_both_copies() + 1;
            }
            let id =
                self.catalog.add_stream(name.clone(), Coding { format: Format::Raw, key_check });
            self.catalog.streams_mut().record_mut(id).expect("it was just made").parity = parity;
            if self.reservations.named(name.as_str()).is_some() {
                self.rebook();
            }
            return Ok(id);
        };
        if record.format != Format::Raw {
            bail!(
                Invalid,
                "{name} is {}, and only a raw stream takes single appends; use `record`",
                record.format
            );
        } else if record.parity > parity {
            bail!(
                Invalid,
                "{name} has more parity than the journal, which has the pool's; use `record`"
            );
        }
        let id = record.id;
        self.check_unattached(id, now).map(|()| id)
    }

    /// Puts a short chunk's elements in the journal, and returns false if it should have a slot after all.
    pub(in crate::scheduler) fn take_short(
        &mut self,
        at: usize,
        sealed: &Sealed,
        now: Now,
    ) -> bool {
        let (source, journal, extent) = (&self.sources[at], &self.journal, &sealed.extent);
        let (id, period, times) =
            (extent.stream, self.reservations.booking.period, extent.times.hull());
        let is_prompt =
            journal.unsettled.front().is_none_or(|first| now.tick.since(first.arrived) < period)
                && journal.copies.iter().all(|&at| self.drives[at].log.fullness() < 0.6);
        let grant = self.reservations.grant(id);
        let retains_only_chunks =
            grant.is_some_and(|grant| grant.retained_chunks > 0 && !grant.is_journaled);
        if !(sealed.is_short && is_prompt && source.queue.is_empty())
            || retains_only_chunks
            || id.is_index()
            || journal.copies.len() <= source.parity.min(self.drives.len() - 1)
            || source.parity > self.parity().into()
            || extent.payload_bytes as usize > journal.sizes.flush_bytes_max
            || (!times.is_empty() && times.greatest.0.abs_diff(times.least.0) > WILD_NANOS)
        {
            return false;
        }
        match source.port.as_ref().expect("the chunk came through it").key.clone() {
            Some(key) => self.log_encrypted(sealed, key, now),
            None => self.log_short(extent, || elements_of(&sealed.buf, extent), now),
        }
    }

    fn log_encrypted(
        &mut self,
        Sealed { buf, extent, .. }: &Sealed,
        key: Arc<StreamKey>,
        now: Now,
    ) -> bool {
        let bytes =
            extent.payload_bytes as usize + extent.elements as usize * Element::ENCRYPTION_BYTES;
        bytes <= self.journal.sizes.flush_bytes_max
            && transcribe(buf, extent, key)
                .is_some_and(|stored| self.log_short(extent, || Element::all(&stored), now))
    }

    /// Returns false if the journal has no room for them.
    fn log_short<'a, I: Iterator<Item = Element<'a>>>(
        &mut self,
        extent: &Extent,
        elements: impl Fn() -> I,
        now: Now,
    ) -> bool {
        let (journal, id, period) =
            (&self.journal, extent.stream, self.reservations.booking.period);
        let sizes = elements().map(|element| (element.stored_bytes(), element.payload.len()));
        let (bytes, largest) =
            sizes.fold((0, 0), |(all, most), (stored, own)| (all + stored, own.max(most)));
        let records = 2 * bytes / journal.sizes.piece_bytes + 2;
        if largest > journal.sizes.element_bytes_max
            || !journal.has_room(bytes + records * Record::OVERHEAD)
        {
            return false;
        }
        let start = Run::at(extent.first_element, extent.first_byte);
        self.log_elements(id, start, elements().peekable(), Audience::Nobody, now);
        // The commit has the disk time that the chunk would have had.
        if let Some(meter) = self.reservations.meter(id, Action::Write)
            && meter.eligible(now.tick) <= now.tick + period
        {
            meter.charge(now.tick, extent.payload_bytes as usize, extent.chunk_bytes());
            self.journal.owed =
                (self.journal.backlog.end, self.journal.owed.1.min(now.tick + period));
        }
        true
    }

    /// There is room for them. `next` says where in their stream they start.
    fn log_elements<'a>(
        &mut self,
        id: StreamId,
        mut next: Run,
        mut elements: Peekable<impl Iterator<Item = Element<'a>>>,
        audience: Audience,
        now: Now,
    ) {
        let (journal, first_element) = (&mut self.journal, next.first_element);
        while let Some(&first) = elements.peek() {
            let (stream, piece_bytes) =
                (self.catalog.streams().get(id).expect("it was found"), journal.sizes.piece_bytes);
            let takes = |run: &Run, element: &Element<'_>| {
                let is_near = stream.record.format == Format::Raw
                    || run.times.is_empty()
                    || run.times.distance(Span::at(element.mark.time)) <= WILD_NANOS;
                run.elements == 0
                    || (is_near
                        && run.stored_bytes as usize + element.stored_bytes() <= piece_bytes)
            };
            let last = stream.pieces().iter_from(next.first_element.saturating_sub(1)).next();
            let open = last.and_then(|last| match last.home {
                Home::Journal(at)
                    if at >= journal.cut && last.run.end_element() == next.first_element =>
                {
                    takes(&last.run, &first).then(|| (last.run, journal.backlog.end - at))
                }
                _ => None,
            });
            let (mut run, back) = open.unwrap_or_else(|| {
                let record = Record::Stream(id, stream.record.coding(), stream.record.name.clone());
                journal.backlog.push(&record, iter::empty());
                journal.items.push(Item::new(id, next.first_element));
                (next, 0)
            });
            let Run { first_element, first_byte, .. } = next;
            let taken = iter::from_fn(|| {
                elements
                    .next_if(|element| takes(&run, element))
                    .inspect(|&element| run = run.with(element))
            });
            let position = journal
                .backlog
                .push(&Record::Elements { stream: id, first_element, first_byte, back }, taken);
            self.catalog.put_piece(id, run, Home::Journal(position));
            next = Run::at(run.end_element(), run.first_byte + u64::from(run.payload_bytes));
        }
        self.await_commit(id, first_element..next.first_element, audience, now.tick);
    }

    /// Removes a stream that has nothing but pieces, or hands the reply back if that takes a new state.
    pub(in crate::scheduler) fn log_removal(
        &mut self,
        id: StreamId,
        reply: Reply<()>,
        now: Now,
    ) -> Option<Reply<()>> {
        if self.catalog.streams().has_chunks(id)
            || !self.journal.has_room(Record::OVERHEAD)
            || self.journal_failure().is_some()
        {
            return Some(reply);
        }
        self.catalog.remove_stream(id);
        self.journal.backlog.push(&Record::Removal(id), iter::empty());
        self.await_commit(id, 0..0, Audience::Remover(reply), now.tick);
        None
    }

    fn await_commit(
        &mut self,
        stream: StreamId,
        elements: std::ops::Range<u64>,
        audience: Audience,
        now: Tick,
    ) {
        let (end, end_element) = (self.journal.backlog.end, elements.end);
        if !elements.is_empty() {
            self.journal.unsettled_elements.entry(stream).or_insert(elements).end = end_element;
        }
        self.journal.unsettled.push_back(Unsettled {
            end,
            stream,
            end_element,
            arrived: now,
            audience,
        });
        self.journal.gathering.arrive(now);
        self.begin_run();
    }
}
