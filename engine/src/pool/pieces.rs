//! Reads pieces, and the directories of the shared chunks that have them, on the caller's thread.

use std::{ops::Range, sync::Arc};

use super::{
    Item, Link, Reader,
    mend::{Mended, Whole},
};
use crate::{
    catalog::{Home, Piece, recovery},
    error::Result,
    layout::{ChunkSeq, Directory, Extent, Label, StreamId},
    query::Place,
    scheduler::Mover,
};

/// How many directories are read before the store is given them.
const DIRECTORIES_MAX: usize = 16;
/// One round of tidying moves at most this much, or two chunks.
const MOVED_BYTES_MAX: u64 = 16 << 20;

pub(super) enum Fetch {
    Bytes(Vec<u8>),
    /// It has grown, moved or gone since it was looked up.
    Changed,
    Damaged,
}

type Labels = (Range<u64>, Vec<(u64, Label)>);

impl Link {
    /// A piece's elements, as `Element::all` reads them.
    pub(super) fn read_piece(self: &Arc<Self>, stream: StreamId, piece: Piece) -> Result<Fetch> {
        let is_same = move |store: &crate::scheduler::Store| {
            let now = store
                .catalog
                .streams()
                .get(stream)
                .and_then(|found| found.pieces().starting_at(piece.run.first_element));
            now.is_some_and(|now| now.home == piece.home)
        };
        let number = match piece.home {
            Home::Shared(number) => number,
            Home::Journal(last) => {
                let mut bytes = vec![0; piece.run.stored_bytes as usize];
                // A piece only grows, so its records are good for as long as it is in the journal.
                return self.ask(move |store, _| {
                    let is_there = store.gather(last, &mut bytes);
                    Ok(if is_there { Fetch::Bytes(bytes) } else { Fetch::Changed })
                });
            }
        };
        let (opened, slot) = self.ask(move |store, now| {
            let opened = store.open_elements(StreamId::SHARED, number..number + 1, now)?;
            Ok((opened, store.catalog.streams().shared_slot(store.catalog.ring(), number)))
        })?;
        let mut reader = Reader::new(self.clone(), opened, None, false)?;
        reader.hint = slot;
        while let Some(item) = reader.next_item()? {
            if let Item::Data(batch) = item {
                return Ok(Fetch::Bytes(batch.slices().next().unwrap_or_default().into()));
            }
        }
        self.ask(move |store, _| Ok(if is_same(store) { Fetch::Damaged } else { Fetch::Changed }))
    }

    fn labels(&self, chunk: &[u8], extent: &Extent, seq: ChunkSeq) -> Option<Labels> {
        let directory = Directory::decode(chunk, extent, self.pool, seq)?;
        let pieces = directory.blocks.iter().flat_map(|block| directory.elements(block));
        let labels =
            pieces.filter_map(|(number, _, _, label)| Some((number, Label::decode(label)?)));
        Some((extent.element_range(), labels.collect()))
    }

    /// Tells the catalog the pieces of every shared chunk that it has not read. Returns whether any is lost.
    pub(super) fn load_shared(&self) -> Result<bool> {
        let mut is_damaged = false;
        for chunks in self.ask(|store, _| Ok(store.unread_shared()))?.chunks(DIRECTORIES_MAX) {
            let parts: Vec<_> =
                chunks.iter().map(|place| (*place, place.extent.directory())).collect();
            let (mut found, mut unread) = (Vec::new(), Vec::new());
            self.read_parts(&parts, |at, chunk| {
                let Place { extent, seq, .. } = chunks[at];
                match chunk.and_then(|chunk| self.labels(chunk, &extent, seq)) {
                    Some(labels) => found.push(labels),
                    None => unread.push(extent.element_range()),
                }
            })?;
            for numbers in unread {
                is_damaged |= !self.mend_labels(numbers, &mut found)?;
            }
            found.sort_by_key(|(chunk, _)| chunk.start);
            self.ask(|store, _| {
                let parity = store.parity();
                found.into_iter().for_each(|(chunk, labels)| {
                    recovery::load_shared(&mut store.catalog, chunk, labels, parity)
                });
                Ok(())
            })?;
        }
        Ok(is_damaged)
    }

    /// Returns whether parity gave them all back. A ghost may stand for several chunks.
    fn mend_labels(&self, mut numbers: Range<u64>, found: &mut Vec<Labels>) -> Result<bool> {
        while let Some(first) = numbers.clone().next() {
            let stripe = self.ask(move |store, _| Ok(store.stripe_at(StreamId::SHARED, first)))?;
            let borrow = |has: usize| self.lender.borrow(true).filter(|_| has == 0);
            match stripe.map_or(Ok(Mended::Moved), |stripe| self.mend(&stripe, first, borrow))? {
                Mended::Chunks(chunks) => {
                    let Whole { chunk, extent } = &chunks[0];
                    found.extend(self.labels(chunk, extent, ChunkSeq(0)));
                    numbers.start = extent.end_element();
                }
                Mended::NoBuffers => drop(self.loans(2)?),
                Mended::Moved | Mended::Beyond => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Writes kept pieces afresh together, so that a few small holds do not keep a slot each.
    pub(super) fn consolidate_pieces(self: &Arc<Self>) -> Result<()> {
        let bytes_max = MOVED_BYTES_MAX.max(2 * self.chunk_bytes as u64);
        let sparse = self.ask(move |store, _| {
            Ok(if store.is_draining() {
                Vec::new()
            } else {
                store.catalog.sparse_pieces(bytes_max)
            })
        })?;
        let mut movers = Vec::new();
        for (stream, piece) in sparse {
            match self.read_piece(stream, piece)? {
                Fetch::Bytes(bytes) => movers.push(Mover { stream, piece, bytes }),
                Fetch::Changed => {}
                // It may come back with a device that is away.
                Fetch::Damaged if self.ask(|store, _| Ok(store.lacks_device()))? => return Ok(()),
                Fetch::Damaged => self.tell(move |store, _| {
                    store.catalog.lose_piece(stream, piece.run.first_element)
                })?,
            }
        }
        if !movers.is_empty() {
            self.tell(|store, _| store.move_pieces(movers))?;
            while self.ask(|store, _| Ok(store.is_draining()))? {
                self.driver.sleep(super::reader::PAUSE);
            }
        }
        Ok(())
    }
}
