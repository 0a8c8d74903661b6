//! The journal's checkpoint: every piece in it is written to shared chunks, stream by stream, and then
//! its room is free again. Appends go on meanwhile, into the other half.
//!
//! The journal is the truth until the state says that the checkpoint has ended. A crash before that
//! only wastes the chunks.

use std::{sync::Arc, time::Duration};

use super::Journal;
use crate::{
    catalog::{Home, Piece},
    error::Error,
    ingest::{HIDDEN_FLUSH_AFTER, Packer, Port},
    layout::{Label, StreamId},
    scheduler::{SourceKind, Store},
    time::{Now, Tick},
};

/// One poll copies about this much, or moves this many pieces in the catalog.
const STEP: (usize, usize) = (256 << 10, 256);
const AGE_SLOTS_MIN: u32 = 8;
const RETRY: Duration = Duration::from_secs(1);
/// Nobody announces that a reader has given a buffer back, so one is looked for this often.
const BUFFER_PAUSE: Duration = Duration::from_millis(2);

/// A piece that is kept in a sparse chunk, and has been read to be written afresh.
pub(crate) struct Mover {
    pub stream: StreamId,
    pub piece: Piece,
    pub bytes: Vec<u8>,
}

pub(super) struct Item {
    stream: StreamId,
    first_element: u64,
    /// A mover's bytes.
    bytes: Option<Vec<u8>>,
    /// Its number in the shared stream, once it has been packed.
    number: Option<u64>,
}

impl Item {
    pub fn new(stream: StreamId, first_element: u64) -> Self {
        Self { stream, first_element, bytes: None, number: None }
    }
}

enum Phase {
    /// With when to look for a buffer again.
    Packing(Box<Packer>, Tick),
    Writing,
    /// With a ticket for the state.
    Recording(u64),
    Moving,
}

pub(super) struct Drain {
    phase: Phase,
    port: Arc<Port>,
    items: Vec<Item>,
    /// The next to pack or to move.
    next: usize,
    numbers: std::ops::Range<u64>,
    has_room_to_hold: bool,
}

impl Store {
    /// Has the next checkpoint take these too, and begin now.
    pub fn move_pieces(&mut self, movers: Vec<Mover>) {
        let item = |Mover { stream, piece, bytes }| Item {
            bytes: Some(bytes),
            ..Item::new(stream, piece.run.first_element)
        };
        self.journal.is_asked |= !movers.is_empty();
        self.journal.items.extend(movers.into_iter().map(item));
    }

    /// Whether a checkpoint is under way, or has been asked for and has not failed.
    pub fn is_draining(&self) -> bool {
        self.journal.drain.is_some() || (self.journal.is_asked && self.journal.setback.is_none())
    }

    pub(super) fn drain_due(&self) -> Tick {
        match self.journal.drain {
            Some(Drain { phase: Phase::Packing(_, due), .. }) => due,
            _ => Tick::NEVER,
        }
    }

    /// It begins when half of the memory or of a device's copy is in use, or when the ring has gone a
    /// quarter of the way round, so that pieces expire in about the order of their arrival.
    fn needs_drain(&self) -> bool {
        let Journal { backlog, limit, copies, waiting, whole_from, .. } = &self.journal;
        let is_pressed = backlog.len() >= limit / 2
            || self.catalog.totals().journal_age
                >= (self.reservations.booking.ring_slots / 4).max(AGE_SLOTS_MIN)
            || copies.iter().any(|&at| self.drives[at].log.fullness() >= 0.5)
            || (whole_from.is_some() && backlog.end > self.catalog.totals().journal.run_start);
        let is_full =
            waiting.front().is_some_and(|next| !self.journal.has_room(self.room_for(next)));
        self.journal.is_asked || is_full || (is_pressed && self.checkpointer.has_begun_run())
    }

    pub(super) fn drain(&mut self, now: Now) -> bool {
        let Some(mut drain) = self.journal.drain.take() else {
            let is_closing = self.closing.is_some();
            let has_rested = self.journal.setback.take_if(|(_, at)| *at <= now.tick).is_some();
            let begins = self.journal.setback.is_none()
                && self.needs_drain()
                && !self.journal.copies.is_empty()
                && !(is_closing && has_rested);
            self.journal.drain = begins.then(|| self.begin_drain(now));
            return begins;
        };
        let step = match &mut drain.phase {
            Phase::Packing(..) => self.pack(&mut drain, now),
            Phase::Writing => self.await_chunks(&mut drain),
            &mut Phase::Recording(ticket) => self.await_state(&mut drain, ticket),
            Phase::Moving if drain.next < drain.items.len() => {
                self.move_some(&mut drain);
                Ok(true)
            }
            Phase::Moving => {
                self.end_drain();
                return true;
            }
        };
        match step {
            Ok(busy) => {
                self.journal.drain = Some(drain);
                busy
            }
            Err(error) => {
                self.catalog.end_drain();
                self.journal
                    .items
                    .extend(drain.items.into_iter().filter(|item| item.bytes.is_none()));
                self.journal.setback = Some((error, now.tick + RETRY));
                true
            }
        }
    }

    /// Kept pieces go first, so that they keep few chunks.
    fn begin_drain(&mut self, now: Now) -> Drain {
        let mut items = std::mem::take(&mut self.journal.items);
        let keeps = |id| self.catalog.holds().keeps_pieces_of(self.catalog.streams(), id);
        items.sort_by_cached_key(|item| (!keeps(item.stream), item.stream, item.first_element));
        items.dedup_by_key(|item| (item.stream, item.first_element));

        (self.journal.cut, self.journal.is_asked) = (self.journal.backlog.end, false);
        self.catalog.totals_mut().journal_age = 0;
        self.drives.iter_mut().for_each(|drive| drive.log.cut());

        self.catch_up(StreamId::SHARED, now);
        let record =
            self.catalog.streams_mut().record_mut(StreamId::SHARED).expect("every pool has it");
        record.parity = self.drives[0].superblock.parity;
        let port = self.add_source(
            StreamId::SHARED,
            None,
            SourceKind::Journal,
            Some(HIDDEN_FLUSH_AFTER),
            self.bell.clone(),
        );
        self.rebook();
        self.checkpointer.want();
        let first = self.sealed_end(StreamId::SHARED);
        let pieces = items.iter().map(|item| (item.stream, item.first_element));
        let has_room_to_hold = self.catalog.begin_drain(first, pieces);
        Drain {
            phase: Phase::Packing(Box::new(Packer::of_hidden(port.clone())), Tick::NEVER),
            port,
            items,
            next: 0,
            numbers: first..first,
            has_room_to_hold,
        }
    }

    fn pack(&mut self, drain: &mut Drain, now: Now) -> Result<bool, Error> {
        drain.port.stopped().cloned().map_or(Ok(()), Err)?;
        let Phase::Packing(packer, due) = &mut drain.phase else { unreachable!("it is packing") };
        let (mut copied, first) = (0, drain.next);
        while let Some(item) = drain.items.get_mut(drain.next).filter(|_| copied < STEP.0) {
            item.number = None;
            let stream = self.catalog.streams().get(item.stream);
            let found = stream.and_then(|stream| {
                Some((&stream.record, *stream.pieces().starting_at(item.first_element)?))
            });
            if let Some((record, Piece { run, home, .. })) = found {
                let label = Label {
                    stream: item.stream,
                    run,
                    coding: record.coding(),
                    name: record.name.clone(),
                };
                let fill = |place: &mut [u8]| match (home, &item.bytes) {
                    (Home::Journal(last), _) => self.journal.backlog.gather(last, place),
                    (Home::Shared(_), bytes) => {
                        place.copy_from_slice(bytes.as_ref().expect("it is a mover"))
                    }
                };
                let (bytes, room) = (run.stored_bytes as usize, &mut [0; Label::BYTES_MAX]);
                if packer.append_raw(bytes, fill, label.encode(room), now).transpose()?.is_none() {
                    let is_supplied = self.supply.lend_to_journal(&mut self.sources, &self.lender);
                    *due = now.tick + BUFFER_PAUSE;
                    return Ok(is_supplied || drain.next > first);
                }
                (item.number, copied) = (Some(drain.numbers.end), copied + bytes + 256);
                drain.numbers.end += 1;
            }
            drain.next += 1;
        }
        if drain.next == drain.items.len() {
            (drain.phase, drain.next) = (Phase::Writing, 0);
        }
        Ok(true)
    }

    fn await_chunks(&mut self, drain: &mut Drain) -> Result<bool, Error> {
        if self.source(StreamId::SHARED).is_some() {
            return Ok(false);
        }
        self.first_loss(StreamId::SHARED, drain.numbers.clone()).map_or(Ok(()), Err)?;
        self.check_writable()?;
        let (catalog, cut) = (&mut self.catalog, self.journal.cut);
        let totals = catalog.totals_mut();
        (totals.journal.start, totals.shared_end) = (cut, drain.numbers.end);
        self.drives.iter().for_each(|drive| {
            catalog.members_mut()[drive.member()].journal_page = drive.log.next_tail
        });
        // The older copy of the state must not lead recovery to pages that have been written again.
        drain.phase = Phase::Recording(self.checkpointer.want_both_copies() + 1);
        Ok(true)
    }

    fn await_state(&mut self, drain: &mut Drain, ticket: u64) -> Result<bool, Error> {
        if !self.checkpointer.has_ended(ticket) {
            return Ok(false);
        }
        drain.phase = Phase::Moving;
        self.checkpointer.outcome().map(|()| true)
    }

    fn move_some(&mut self, drain: &mut Drain) {
        let (catalog, mut hint) = (&mut self.catalog, None);
        let items = &drain.items[drain.next..];
        for (at, item) in items.iter().enumerate().take(STEP.1) {
            drain.next += 1;
            let piece = catalog
                .streams()
                .get(item.stream)
                .and_then(|stream| stream.pieces().starting_at(item.first_element));
            let Some((piece, number)) = piece.copied().zip(item.number) else { continue };
            hint = catalog.contents(StreamId::SHARED).chunks_from(number, hint).next();
            let chunk = hint.map(|slot| catalog.ring()[slot].extent.element_range());
            match chunk.filter(|chunk| chunk.contains(&number)) {
                Some(chunk) => catalog.put_shared_piece(item.stream, piece.run, number, chunk),
                None if item.bytes.is_none() => catalog.lose_piece(item.stream, item.first_element),
                None => {}
            }
            // Nothing else counts what a crash left in the journal, and its expiry would go unnamed.
            let is_idle = !self.sources.iter().any(|source| source.stream == item.stream);
            if let Some(record) = catalog.streams_mut().record_mut(item.stream).filter(|_| is_idle)
            {
                record.acknowledged = record.acknowledged.max(piece.run.end_element());
            }
            if !drain.has_room_to_hold && item.bytes.is_none() {
                catalog.cut_holds_at(item.stream, &piece);
            }
            if items.get(at + 1).is_none_or(|next| next.stream != item.stream) {
                catalog.keep_new_pieces(item.stream);
            }
        }
    }

    fn end_drain(&mut self) {
        let journal = &mut self.journal;
        (journal.backlog.start, journal.whole_from) = (journal.cut, None);
        journal.checkpoints += 1;
        self.drives.iter_mut().for_each(|drive| drive.log.free(journal.cut));
        self.catalog.end_drain();
    }
}
