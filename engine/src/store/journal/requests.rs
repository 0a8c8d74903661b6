//! Requests that append through the journal, read and move its pieces, and finish loading it.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use super::WaitingAppend;
use crate::{
    catalog::{Piece, recovery},
    error::Result,
    layout::{DeviceId, Label, StreamId},
    name::Name,
    query::Place,
    store::{
        Store,
        request::{Immediate, Reply, Request},
    },
    time::Now,
};

/// Counts bytes as on their way to the journal until it is dropped, so that callers can be held back.
pub(crate) struct QueuedBytes {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

impl QueuedBytes {
    pub fn add(total: &Arc<AtomicUsize>, bytes: usize) -> Self {
        total.fetch_add(bytes, Relaxed);
        Self { total: total.clone(), bytes }
    }
}

impl Drop for QueuedBytes {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

/// Appends one element to a raw stream, which is made if it is new. Answers with the element's offset when
/// it is durable. While the journal is full, appends wait in their order.
pub(crate) struct Append {
    pub name: Name,
    pub bytes: Vec<u8>,
    pub _queued: QueuedBytes,
}

impl Request for Append {
    type Answer = u64;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<u64>) {
        store.journal.waiting.push_back(WaitingAppend { append: self, reply });
        store.take_appends(now);
    }
}

/// Asks for the position after the journal's last record.
pub(crate) struct JournalEnd;

impl Immediate for JournalEnd {
    type Answer = u64;

    fn answer(self, store: &mut Store, _: Now) -> Result<u64> {
        Ok(store.journal.backlog.end)
    }
}

/// Has the journal's copies catch up. Answers whether each has every record before `end`, or never will.
pub(crate) struct Replicate {
    pub end: u64,
}

impl Immediate for Replicate {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        let Store { journal, devices, effects, .. } = store;
        journal.replicate(effects);
        Ok(journal.copies.logs().all(|log| log.durable() >= self.end)
            || journal.failure(devices).is_some())
    }
}

/// Asks whether recovery found committed records on no device. A drain makes the journal whole again.
pub(crate) struct HasJournalHole;

impl Immediate for HasJournalHole {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        Ok(store.journal.whole_from.is_some())
    }
}

/// Asks whether a member that is present may have acknowledged records that no other working device has.
pub(crate) struct HasOnlyJournalCopy(pub DeviceId);

impl Immediate for HasOnlyJournalCopy {
    type Answer = bool;

    fn answer(self, Store { journal, devices, .. }: &mut Store, _: Now) -> Result<bool> {
        let Some(own) = devices.find(self.0) else { return Ok(false) };
        let is_whole = |&at| at != own && journal.copies.area(at).log.durable() >= journal.durable;
        let is_copied = journal.durable <= journal.backlog.start
            || journal.copies.chosen().iter().any(is_whole);
        // A copy that catches up starts after the last hole.
        let is_before_hole = journal.whole_from.is_some() && !journal.drains.is_unused();
        Ok(!is_copied || is_before_hole)
    }
}

/// Has a drain begin.
pub(crate) struct Drain;

impl Immediate for Drain {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.journal.drains.ask();
        Ok(())
    }
}

/// Copies a piece out of the backlog, or answers `None` if a drain has taken it since it was looked up.
/// A piece only grows, so its records stay good for as long as they are in the journal.
pub(crate) struct CopyPiece {
    /// The position of the piece's last record.
    pub last_record: u64,
    /// As long as the piece, so that the reactor need not allocate it.
    pub bytes: Vec<u8>,
}

impl Immediate for CopyPiece {
    type Answer = Option<Vec<u8>>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Option<Vec<u8>>> {
        let (Self { last_record, mut bytes }, backlog) = (self, &store.journal.backlog);
        Ok((backlog.start <= last_record).then(|| {
            backlog.gather(last_record, &mut bytes);
            bytes
        }))
    }
}

/// Asks whether a piece still has the home that it had when it was looked up.
pub(crate) struct IsPieceUnmoved {
    pub stream: StreamId,
    pub piece: Piece,
}

impl Immediate for IsPieceUnmoved {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        let stream = store.catalog.streams().get(self.stream);
        let now =
            stream.and_then(|stream| stream.pieces().starting_at(self.piece.run.first_element));
        Ok(now.is_some_and(|now| now.home == self.piece.home))
    }
}

/// Asks for kept pieces that lie in mostly expired shared chunks. There are none while a drain is under way.
pub(crate) struct SparsePieces {
    pub bytes_max: u64,
}

impl Immediate for SparsePieces {
    type Answer = Vec<(StreamId, Piece)>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Self::Answer> {
        Ok(match store.journal.drains.is_running_or_asked() {
            true => Vec::new(),
            false => store.catalog.sparse_pieces(self.bytes_max),
        })
    }
}

/// One of the [`SparsePieces`], which the caller has read.
pub(crate) struct MovedPiece {
    pub stream: StreamId,
    pub piece: Piece,
    pub bytes: Vec<u8>,
}

/// Begins a drain that writes these pieces afresh, beside the journal's own.
pub(crate) struct MovePieces(pub Vec<MovedPiece>);

impl Immediate for MovePieces {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.journal.drains.add_moved(self.0);
        Ok(())
    }
}

/// Asks whether a drain is under way, or has been asked for and has not failed.
pub(crate) struct IsDraining;

impl Immediate for IsDraining {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        Ok(store.journal.drains.is_running_or_asked())
    }
}

/// Names a piece that cannot be read as lost.
pub(crate) struct LosePiece {
    pub stream: StreamId,
    pub first_element: u64,
}

impl Immediate for LosePiece {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.catalog.lose_piece(self.stream, self.first_element);
        Ok(())
    }
}

/// Asks for the shared chunks whose pieces the catalog does not know yet.
pub(crate) struct UnreadSharedChunks;

impl Immediate for UnreadSharedChunks {
    type Answer = Vec<Place>;

    fn answer(self, Store { catalog, .. }: &mut Store, _: Now) -> Result<Vec<Place>> {
        let slots = catalog.streams().unread_shared(catalog.ring());
        Ok(slots.into_iter().map(|slot| Place::of(catalog, slot)).collect())
    }
}

/// What the directory of a shared chunk says.
pub(crate) struct SharedChunk {
    /// Its elements in the shared stream. Each is one piece.
    pub numbers: Range<u64>,
    pub labels: Vec<(u64, Label)>,
}

/// Tells the catalog the pieces of these shared chunks, which are in order.
pub(crate) struct LoadSharedChunks(pub Vec<SharedChunk>);

impl Immediate for LoadSharedChunks {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        for SharedChunk { numbers, labels } in self.0 {
            recovery::load_shared(
                &mut store.catalog,
                numbers,
                labels,
                store.devices.settings().parity,
            );
        }
        Ok(())
    }
}

/// Start-up's last step: replays the journal's records into the catalog. It follows [`LoadSharedChunks`],
/// which needs a running pool because a damaged shared chunk is read through its parity. Nothing has been
/// written until now, so a crash meanwhile costs nothing.
pub(crate) struct ReplayJournal {
    pub positions: Vec<u64>,
    /// Whether recovery found a state.
    pub has_state: bool,
    /// Whether a shared chunk could not be read.
    pub is_damaged: bool,
}

impl Immediate for ReplayJournal {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let Store { catalog, journal, devices, .. } = store;
        let (parity, absent) = (devices.settings().parity, devices.absent(catalog).count());
        for position in self.positions {
            let (record, is_durable) =
                (journal.backlog.record(position), position < journal.durable);
            if let Some((stream, element)) =
                recovery::replay(catalog, position, record, is_durable, parity)
            {
                journal.drains.add_piece(stream, element);
            }
        }
        recovery::finish_loading(catalog, absent, self.is_damaged || journal.whole_from.is_some());
        recovery::finish_recovery(catalog, self.has_state, absent);
        store.is_loading = false;
        store.effects.replan = true;
        Ok(())
    }
}
