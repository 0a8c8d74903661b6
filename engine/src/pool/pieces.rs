//! Reads pieces, and the directories of the shared chunks that have them, on the caller's thread.

use std::{ops::Range, sync::Arc};

use super::{
    Gateway, Item, Reader,
    reconstruct::{Reconstructed, Whole},
};
use crate::{
    catalog::{Home, Piece},
    error::Result,
    layout::{ChunkSeq, Directory, Extent, Label, StreamId},
    query::Place,
    store::request::{self, MovedPiece, SharedChunk},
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

impl Gateway {
    /// A piece's elements, as `Element::all` reads them.
    pub(super) fn read_piece(self: &Arc<Self>, stream: StreamId, piece: Piece) -> Result<Fetch> {
        let number = match piece.home {
            Home::Shared(number) => number,
            Home::Journal(last_record) => {
                let bytes = vec![0; piece.run.stored_bytes as usize];
                let copy = self.ask(request::CopyPiece { last_record, bytes })?;
                return Ok(copy.map_or(Fetch::Changed, Fetch::Bytes));
            }
        };
        let (opened, slot) = self.ask(request::OpenSharedPiece(number))?;
        let mut reader = Reader::new(self.clone(), opened, None, false)?;
        reader.hint = slot;
        while let Some(item) = reader.next_item()? {
            if let Item::Data(batch) = item {
                return Ok(Fetch::Bytes(batch.slices().next().unwrap_or_default().into()));
            }
        }
        let is_unmoved = self.ask(request::IsPieceUnmoved { stream, piece })?;
        Ok(if is_unmoved { Fetch::Damaged } else { Fetch::Changed })
    }

    fn labels(&self, chunk: &[u8], extent: &Extent, seq: ChunkSeq) -> Option<SharedChunk> {
        let directory = Directory::decode(chunk, extent, self.pool, seq)?;
        let pieces = directory.blocks.iter().flat_map(|block| directory.elements(block));
        let labels =
            pieces.filter_map(|(number, _, _, label)| Some((number, Label::decode(label)?)));
        Some(SharedChunk { numbers: extent.element_range(), labels: labels.collect() })
    }

    /// Tells the catalog the pieces of every shared chunk that it has not read. Returns whether any is lost.
    pub(super) fn load_shared(&self) -> Result<bool> {
        let mut is_damaged = false;
        for chunks in self.ask(request::UnreadSharedChunks)?.chunks(DIRECTORIES_MAX) {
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
                is_damaged |= !self.reconstruct_labels(numbers, &mut found)?;
            }
            found.sort_by_key(|chunk| chunk.numbers.start);
            self.ask(request::LoadSharedChunks(found))?;
        }
        Ok(is_damaged)
    }

    /// Returns whether parity gave them all back. An absent chunk may stand for several chunks.
    fn reconstruct_labels(
        &self,
        mut numbers: Range<u64>,
        found: &mut Vec<SharedChunk>,
    ) -> Result<bool> {
        while let Some(first) = numbers.clone().next() {
            let stripe =
                self.ask(request::StripeAt { stream: StreamId::SHARED, element: first })?;
            let borrow = |has: usize| self.read_buffers.take(true).filter(|_| has == 0);
            match stripe.map_or(Ok(Reconstructed::Moved), |stripe| {
                self.reconstruct(&stripe, first, borrow)
            })? {
                Reconstructed::Chunks(chunks) => {
                    let Whole { chunk, extent } = &chunks[0];
                    found.extend(self.labels(chunk, extent, ChunkSeq(0)));
                    numbers.start = extent.end_element();
                }
                Reconstructed::NoBuffers => drop(self.wait_for_buffers(2)?),
                Reconstructed::Moved | Reconstructed::Beyond => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Writes kept pieces afresh together, so that a few small holds do not keep a slot each.
    pub(super) fn consolidate_pieces(self: &Arc<Self>) -> Result<()> {
        let bytes_max = MOVED_BYTES_MAX.max(2 * self.chunk_bytes as u64);
        let sparse = self.ask(request::SparsePieces { bytes_max })?;
        let mut moved = Vec::new();
        for (stream, piece) in sparse {
            match self.read_piece(stream, piece)? {
                Fetch::Bytes(bytes) => moved.push(MovedPiece { stream, piece, bytes }),
                Fetch::Changed => {}
                // It may come back with a device that is away.
                Fetch::Damaged if self.ask(request::LacksMember)? => return Ok(()),
                Fetch::Damaged => self
                    .tell(request::LosePiece { stream, first_element: piece.run.first_element })?,
            }
        }
        if !moved.is_empty() {
            self.tell(request::MovePieces(moved))?;
            while self.ask(request::IsDraining)? {
                self.driver.sleep(super::reader::PAUSE);
            }
        }
        Ok(())
    }
}
