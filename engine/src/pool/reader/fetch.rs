//! Reads the chunks and pieces that have been located, ahead of the caller and only the blocks that are wanted.

use std::{ops::Range, sync::Arc};

use super::{Lent, Reader, Step};
use crate::{
    catalog::Piece,
    device::{ReadBuffer, pages},
    error::Result,
    layout::{Block, Directory},
    pool::pieces,
    query::Place,
    store::{Answer, Fetched, Outcome},
};

/// Chunks in a row lie on different devices, so this many are read at once if there are buffers.
const READ_AHEAD_MAX: usize = 64;
/// Wanted blocks with less than this between them are read as one.
const HOLE_BYTES_MAX: usize = 512 << 10;

/// A chunk, or the rest of one, that is still to be read.
pub(super) struct Stop {
    pub place: Place,
    /// The chunk's directory, if that was read first to learn which blocks are wanted.
    pub directory: Option<Arc<Directory>>,
    pub elements: Range<u64>,
}

pub(super) struct Fetch {
    stop: Stop,
    fetched: Answer<Fetched>,
}

impl Reader {
    pub(super) fn step(&mut self) -> Result<Step> {
        let piece = self.pieces.front().map(|piece| piece.run.element_range());
        let next = self
            .places
            .front()
            .map(|stop| stop.elements.clone())
            .or(piece)
            .unwrap_or(self.located..self.located + 1);
        let mut known = self.lookup.as_ref().map_or(u64::MAX, |lookup| lookup.reached);
        if self.fetches.is_empty() && known < next.end {
            self.reconstructed.clear();
            self.consult(next)?;
            known = self.lookup.as_ref().map_or(u64::MAX, |lookup| lookup.reached);
        }
        while self.fetches.len()
            < if self.is_reconstructing { 1 } else { READ_AHEAD_MAX.max(self.reserved_buffers) }
            && let Some(stop) = self.places.front().filter(|stop| stop.elements.end <= known)
        {
            if self.sieve.ruled_out.covers(&stop.elements) {
                self.places.pop_front();
            } else if let Some(buffer) = self.borrow() {
                let stop = self.places.pop_front().expect("it was just found");
                self.fetch(stop, buffer)?;
            } else {
                break;
            }
        }
        if self.places.is_empty()
            && self.pieces.is_empty()
            && !self.fetches.is_empty()
            && self.located < self.wanted.end
        {
            self.locate()?;
        }
        match self.fetches.pop_front() {
            Some(fetch) => self.finish(fetch),
            None if self.places.front().is_some_and(|stop| stop.elements.end > known) => {
                Ok(Step::Again)
            }
            None if !self.places.is_empty() => {
                self.reconstructed.clear();
                Ok(Step::Idle)
            }
            None => match self.pieces.pop_front() {
                Some(piece) => self.read_piece(piece),
                None => self.look_further(),
            },
        }
    }

    pub(super) fn borrow(&self) -> Option<ReadBuffer> {
        let (read_buffers, has) = (&self.gateway.read_buffers, self.fetches.len());
        if has < self.reserved_buffers {
            read_buffers.take_reserved()
        } else {
            read_buffers.take(has == 0)
        }
    }

    /// Starts reading the next run of a chunk's blocks that may be wanted.
    fn fetch(&mut self, mut stop: Stop, mut buffer: ReadBuffer) -> Result<()> {
        let Place { slot, seq, extent } = stop.place;
        let mut range = 0..extent.chunk_bytes();
        if stop.directory.is_none() && !self.sieve.wants_all(&extent, &self.wanted) {
            let fetched = self.gateway.read(slot, Some(seq), pages(extent.directory()), buffer)?;
            let Ok(Fetched { buffer: back, outcome }) = self.gateway.wait(&fetched) else {
                self.fetches.push_back(Fetch { stop, fetched });
                return Ok(());
            };
            buffer = back;
            // If that went wrong, the read of the whole chunk will say how.
            let directory = self.sieve.directory(&buffer, &extent, self.gateway.pool, seq);
            stop.directory = directory.filter(|_| outcome == Outcome::Read).map(Arc::new);
        }
        if let Some(directory) = &stop.directory {
            let elements = stop.elements.start.max(self.wanted.start)..self.wanted.end;
            let mut blocks = directory
                .blocks
                .iter()
                .filter(|block| self.sieve.wants(block, &elements))
                .peekable();
            let Some(first) = blocks.next() else { return Ok(()) };
            let mut last: &Block = first;
            while let Some(next) =
                blocks.next_if(|next| next.payload.start - last.payload.end <= HOLE_BYTES_MAX)
            {
                last = next;
            }
            range = pages(first.payload.start..last.payload.end.max(first.payload.start + 1));
            if blocks.peek().is_some() {
                let rest =
                    last.elements.end..std::mem::replace(&mut stop.elements.end, last.elements.end);
                self.places.push_front(Stop {
                    elements: rest,
                    directory: stop.directory.clone(),
                    ..stop
                });
            }
        }
        let fetched = self.gateway.read(slot, Some(seq), range, buffer)?;
        self.fetches.push_back(Fetch { stop, fetched });
        Ok(())
    }

    fn finish(&mut self, Fetch { stop, fetched }: Fetch) -> Result<Step> {
        let (Stop { place, directory, elements }, fetched) =
            (stop, self.gateway.wait(&fetched).ok());
        let Place { seq, extent, .. } = place;
        self.wanted.start = self.wanted.start.max(elements.start);
        let wanted = self.wanted.start..self.wanted.end.min(elements.end);
        if wanted.is_empty() {
            // An earlier part of its chunk has been reconstructed, and this with it.
            return Ok(Step::Again);
        }
        if fetched.as_ref().is_some_and(|fetched| fetched.outcome == Outcome::Moved) {
            // It has expired, or been written again elsewhere. The catalog knows which.
            self.look_again(self.wanted.start);
            return Ok(Step::Again);
        }
        let read = fetched.filter(|fetched| fetched.outcome == Outcome::Read).and_then(
            |Fetched { mut buffer, .. }| {
                let directory = directory.or_else(|| {
                    self.sieve.directory(&buffer, &extent, self.gateway.pool, seq).map(Arc::new)
                })?;
                Some((self.sieve.sift(&mut buffer, &directory, &wanted), buffer))
            },
        );
        let is_final = self.beyond_repair == Some(extent.first_element);
        match read {
            Some((gaps, chunk)) if gaps.is_empty() || is_final => {
                Ok(self.deliver(Lent::Chunk(chunk), gaps, &extent, elements.end))
            }
            None if is_final => {
                self.give_up(&extent);
                Ok(Step::Again)
            }
            damaged => {
                let is_wrong = damaged.map(drop).is_some();
                self.reconstruct(place, is_wrong)
            }
        }
    }

    fn read_piece(&mut self, piece: Piece) -> Result<Step> {
        let extent = piece.run.extent(self.scope.stream);
        self.wanted.start = self.wanted.start.max(extent.first_element);
        // A piece in the journal may have grown beyond what was located.
        let wanted = self.wanted.start..self.located.min(extent.end_element());
        if self.sieve.ruled_out.covers(&wanted) {
            return Ok(Step::Again);
        }
        self.reconstructed.clear();
        match self.gateway.read_piece(self.scope.stream, piece)? {
            pieces::Fetch::Bytes(bytes) => {
                let (payload, gap) = self.sieve.sift_piece(&bytes, &extent, &wanted);
                return Ok(self.deliver(
                    Lent::Piece(payload),
                    Vec::from_iter(gap),
                    &extent,
                    wanted.end,
                ));
            }
            pieces::Fetch::Changed => self.look_again(wanted.start),
            pieces::Fetch::Damaged => self.give_up(&extent),
        }
        Ok(Step::Again)
    }
}
