//! Drains the journal: writes each of its pieces to shared chunks, stream by stream, and frees its room.
//!
//! A drain takes the records before a *cut*, and appends go on after the cut meanwhile. It has four phases:
//! pack the pieces into chunks, wait for those to be durable, record that in the state, and point the
//! catalog at the pieces' new homes. The journal is the truth until the state has that record, so a crash
//! before then only wastes the chunks.

use std::{ops::Range, sync::Arc, time::Duration};

use super::{Journal, requests::MovedPiece};
use crate::{
    catalog::{Catalog, Home, Piece},
    error::{Error, Result},
    ingest::{Packer, SourceLink},
    journal::Backlog,
    layout::{Label, StreamId},
    store::{
        devices::Devices,
        durability::{Checkpointer, Ticket, check_not_lost},
        sources::Sources,
    },
    time::{Now, Tick},
};

/// One poll packs about this many bytes, or rehomes this many pieces.
const PACKED_BYTES_MAX: usize = 256 << 10;
const REHOMED_PIECES_MAX: usize = 256;
/// In a small ring, the journal is drained after no fewer chunks than this.
const AGE_SLOTS_MIN: u32 = 8;
const RETRY: Duration = Duration::from_secs(1);
/// Nobody announces that a reader has given a buffer back, so a drain that lacks one looks this often.
const BUFFER_PAUSE: Duration = Duration::from_millis(2);

/// The parts of the store that a drain works with.
pub(in crate::store) struct DrainParts<'a> {
    pub catalog: &'a mut Catalog,
    pub devices: &'a Devices,
    pub sources: &'a mut Sources,
    pub checkpointer: &'a mut Checkpointer,
}

/// A piece that a drain writes.
struct Item {
    stream: StreamId,
    first_element: u64,
    /// The bytes of a piece that comes from a sparse shared chunk. `None` for one in the journal.
    moved_bytes: Option<Vec<u8>>,
    /// Its element number in the shared stream, once it has been packed.
    number: Option<u64>,
}

enum Phase {
    Packing { packer: Box<Packer>, retry_at: Tick },
    Writing,
    Recording(Ticket),
    Rehoming,
}

/// A drain that is under way.
struct Drain {
    phase: Phase,
    link: Arc<SourceLink>,
    items: Vec<Item>,
    /// The next item to pack or to rehome.
    next: usize,
    /// The elements of the shared stream that it has packed.
    numbers: Range<u64>,
    /// Whether holds may keep the chunks that it writes.
    has_room_to_hold: bool,
}

/// The drain that is under way, and what the next one will take.
pub(super) struct Drains {
    running: Option<Drain>,
    items: Vec<Item>,
    /// Where the latest drain ends. A piece with a record before this takes no more elements.
    cut: u64,
    /// Whether a drain is wanted however empty the journal is.
    is_asked: bool,
    /// Why the last drain failed, and when the next may begin.
    setback: Option<(Error, Tick)>,
    completed: u64,
}

impl Drains {
    pub fn new(cut: u64) -> Self {
        Self { running: None, items: Vec::new(), cut, is_asked: false, setback: None, completed: 0 }
    }

    /// Has the next drain take a piece that has begun in the journal.
    pub fn add_piece(&mut self, stream: StreamId, first_element: u64) {
        self.items.push(Item { stream, first_element, moved_bytes: None, number: None });
    }

    /// Has a drain begin now, however empty the journal is.
    pub fn ask(&mut self) {
        self.is_asked = true;
    }

    /// Has the next drain take these pieces too, and begin now.
    pub fn add_moved(&mut self, pieces: Vec<MovedPiece>) {
        self.is_asked |= !pieces.is_empty();
        self.items.extend(pieces.into_iter().map(|MovedPiece { stream, piece, bytes }| Item {
            stream,
            first_element: piece.run.first_element,
            moved_bytes: Some(bytes),
            number: None,
        }));
    }

    pub fn cut(&self) -> u64 {
        self.cut
    }

    pub fn completed(&self) -> u64 {
        self.completed
    }

    pub fn last_error(&self) -> Option<&Error> {
        self.setback.as_ref().map(|(error, _)| error)
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Whether a drain is under way, or has been asked for and has not failed.
    pub fn is_running_or_asked(&self) -> bool {
        self.is_running() || (self.is_asked && self.setback.is_none())
    }

    pub fn is_unused(&self) -> bool {
        self.items.is_empty() && !self.is_running() && self.setback.is_none()
    }

    pub fn due(&self) -> Tick {
        match (&self.running, &self.setback) {
            (Some(Drain { phase: Phase::Packing { retry_at, .. }, .. }), _) => *retry_at,
            (_, Some((_, retry_at))) => *retry_at,
            _ => Tick::NEVER,
        }
    }
}

impl Journal {
    pub fn is_draining(&self) -> bool {
        self.drains.is_running()
    }

    /// Whether half of the backlog's room or of a copy is in use, or the ring has gone a quarter of the way
    /// round since the last drain. The last makes pieces expire in about the order of their arrival.
    pub fn is_ripe(&self, catalog: &Catalog, ring_slots: u32) -> bool {
        let has_records_after_hole =
            self.whole_from.is_some() && self.backlog.end > catalog.totals().journal.run_start;
        self.backlog.len() >= self.backlog_bytes_max / 2
            || self.copies.logs().any(|log| log.fullness() >= 0.5)
            || catalog.totals().journal_age >= (ring_slots / 4).max(AGE_SLOTS_MIN)
            || has_records_after_hole
    }

    /// Whether to begin a drain now. A pool that is closing does not try again after a failure.
    pub fn should_drain(&mut self, is_needed: bool, is_closing: bool, now: Tick) -> bool {
        let drains = &mut self.drains;
        let is_retry = drains.setback.take_if(|(_, retry_at)| *retry_at <= now).is_some();
        (is_needed || drains.is_asked)
            && drains.setback.is_none()
            && !self.copies.chosen().is_empty()
            && !(is_closing && is_retry)
    }

    /// Cuts the backlog at its end. The drain that begins next takes every record before the cut.
    pub fn cut_backlog(&mut self, catalog: &mut Catalog) {
        // Pieces that are kept go first and so lie together, in few chunks.
        let items = &mut self.drains.items;
        let keeps = |stream| catalog.holds().keeps_pieces_of(catalog.streams(), stream);
        items.sort_by_cached_key(|item| (!keeps(item.stream), item.stream, item.first_element));
        items.dedup_by_key(|item| (item.stream, item.first_element));

        (self.drains.cut, self.drains.is_asked) = (self.backlog.end, false);
        catalog.totals_mut().journal_age = 0;
        self.copies.all_logs_mut().for_each(|log| log.cut());
    }

    /// Begins a drain after `cut_backlog`. `link` feeds the shared stream from element `first`.
    pub fn begin_drain(&mut self, catalog: &mut Catalog, link: Arc<SourceLink>, first: u64) {
        let items = std::mem::take(&mut self.drains.items);
        let pieces = items.iter().map(|item| (item.stream, item.first_element));
        let has_room_to_hold = catalog.begin_drain(first, pieces);
        let packer = Box::new(Packer::of_hidden(link.clone()));
        let (phase, numbers) = (Phase::Packing { packer, retry_at: Tick::NEVER }, first..first);
        self.drains.running =
            Some(Drain { phase, link, items, next: 0, numbers, has_room_to_hold });
    }

    /// Does a bounded part of the drain that is under way. Returns whether there was anything to do.
    pub fn advance_drain(&mut self, mut parts: DrainParts<'_>, now: Now) -> bool {
        let mut drain = self.drains.running.take().expect("a drain is under way");
        let step = match drain.phase {
            Phase::Packing { .. } => drain.pack(&self.backlog, &mut parts, now),
            Phase::Writing if parts.sources.of(StreamId::SHARED).is_some() => Ok(false),
            Phase::Writing => self.record_drain(&mut drain, &mut parts).map(|()| true),
            Phase::Recording(ticket) if !parts.checkpointer.has_ended(ticket) => Ok(false),
            Phase::Recording(_) => {
                drain.phase = Phase::Rehoming;
                parts.checkpointer.outcome().map(|()| true)
            }
            Phase::Rehoming if drain.next < drain.items.len() => {
                drain.rehome(parts.catalog, parts.sources);
                Ok(true)
            }
            Phase::Rehoming => {
                self.free_drained();
                parts.catalog.end_drain();
                return true;
            }
        };
        match step {
            Ok(busy) => {
                self.drains.running = Some(drain);
                busy
            }
            Err(error) => {
                parts.catalog.end_drain();
                let in_journal = drain.items.into_iter().filter(|item| item.moved_bytes.is_none());
                self.drains.items.extend(in_journal);
                self.drains.setback = Some((error, now.tick + RETRY));
                true
            }
        }
    }

    /// Has the state say that the journal starts at the cut, now that the drain's chunks are durable.
    fn record_drain(&self, drain: &mut Drain, parts: &mut DrainParts<'_>) -> Result<()> {
        let DrainParts { catalog, devices, checkpointer, .. } = parts;
        check_not_lost(catalog, devices, StreamId::SHARED, drain.numbers.clone())?;
        devices.check_writable(catalog)?;
        catalog.totals_mut().journal.start = self.drains.cut;
        catalog.totals_mut().shared_end = drain.numbers.end;
        for at in devices.indexes() {
            catalog.members_mut()[devices[at].id()].journal_page =
                self.copies.area(at).log.next_tail;
        }
        // Both copies of the state must have it. The older would lead recovery to pages that are reused.
        drain.phase = Phase::Recording(checkpointer.want_both_copies().next());
        Ok(())
    }

    fn free_drained(&mut self) {
        let cut = self.drains.cut;
        (self.backlog.start, self.whole_from) = (cut, None);
        self.copies.all_logs_mut().for_each(|log| log.free(cut));
        self.drains.completed += 1;
    }
}

impl Drain {
    /// Packs the next pieces into shared chunks. Dropping the packer after the last closes its source.
    fn pack(&mut self, backlog: &Backlog, parts: &mut DrainParts<'_>, now: Now) -> Result<bool> {
        self.link.stopped().cloned().map_or(Ok(()), Err)?;
        let Phase::Packing { packer, retry_at } = &mut self.phase else {
            unreachable!("the drain is packing")
        };
        let (mut packed_bytes, first) = (0, self.next);
        while packed_bytes < PACKED_BYTES_MAX
            && let Some(item) = self.items.get_mut(self.next)
        {
            item.number = None;
            if let Some(stream) = parts.catalog.streams().get(item.stream)
                && let Some(&Piece { run, home, .. }) =
                    stream.pieces().starting_at(item.first_element)
            {
                let (coding, name) = (stream.record.coding(), stream.record.name.clone());
                let label = Label { stream: item.stream, run, coding, name };
                let fill = |place: &mut [u8]| match (home, &item.moved_bytes) {
                    (Home::Journal(last), _) => backlog.gather(last, place),
                    (Home::Shared(_), bytes) => {
                        place.copy_from_slice(bytes.as_ref().expect("it has been read"))
                    }
                };
                let (bytes, room) = (run.stored_bytes as usize, &mut [0; Label::BYTES_MAX]);
                if packer.append_raw(bytes, fill, label.encode(room), now).transpose()?.is_none() {
                    *retry_at = now.tick + BUFFER_PAUSE;
                    return Ok(parts.sources.lend_to_drain() || self.next > first);
                }
                item.number = Some(self.numbers.end);
                self.numbers.end += 1;
                // A piece costs about as much as copying 256 bytes, however small it is.
                packed_bytes += bytes + 256;
            }
            self.next += 1;
        }
        if self.next == self.items.len() {
            (self.phase, self.next) = (Phase::Writing, 0);
        }
        Ok(true)
    }

    /// Points the catalog at the new homes of the next pieces.
    fn rehome(&mut self, catalog: &mut Catalog, sources: &Sources) {
        let (items, mut hint) = (&self.items[self.next..], None);
        for (at, item) in items.iter().enumerate().take(REHOMED_PIECES_MAX) {
            self.next += 1;
            let stream = catalog.streams().get(item.stream);
            let piece = stream.and_then(|stream| stream.pieces().starting_at(item.first_element));
            let Some((piece, number)) = piece.copied().zip(item.number) else { continue };
            let is_from_journal = item.moved_bytes.is_none();
            hint = catalog.contents(StreamId::SHARED).chunks_from(number, hint).next();
            let chunk = hint.map(|slot| catalog.ring()[slot].extent.element_range());
            match chunk.filter(|chunk| chunk.contains(&number)) {
                Some(chunk) => catalog.put_shared_piece(item.stream, piece.run, number, chunk),
                None if is_from_journal => catalog.lose_piece(item.stream, item.first_element),
                None => {}
            }
            // Nothing else acknowledges what a crash left in the journal, and its expiry would go unnamed.
            if sources.of(item.stream).is_none()
                && let Some(record) = catalog.streams_mut().record_mut(item.stream)
            {
                record.acknowledged = record.acknowledged.max(piece.run.end_element());
            }
            if !self.has_room_to_hold && is_from_journal {
                catalog.cut_holds_at(item.stream, &piece);
            }
            if items.get(at + 1).is_none_or(|next| next.stream != item.stream) {
                catalog.keep_new_pieces(item.stream);
            }
        }
    }
}
