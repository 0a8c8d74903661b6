//! Reads parts of an index's periods: just their pages if it can, and otherwise all that a reader would.

use std::{borrow::Cow, collections::VecDeque, ops::Range, sync::Arc};

use crate::{
    cipher::Decryptor,
    device::pages,
    error::Result,
    index::Head,
    layout::{Directory, Manifest, StreamId},
    pool::{Gateway, Item, Reader, reader::PAUSE},
    query::Place,
    store::{Fetched, Outcome, request},
};

/// One period of an index chunk.
#[derive(Clone)]
pub(super) struct Entry {
    pub place: Place,
    /// Its number in the index stream, and where it is in the chunk.
    pub number: u64,
    pub bytes: Range<usize>,
    /// The last element that it covers.
    pub last_element: u64,
}

impl Gateway {
    /// Reads these parts of chunks, as many at once as there are buffers. `take` is given each in turn
    /// with the buffer that has it in its place, or with `None` if it could not be read.
    pub(in crate::pool) fn read_parts(
        &self,
        parts: &[(Place, Range<usize>)],
        mut take: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        let (mut reading, mut done) = (VecDeque::new(), 0);
        while done < parts.len() {
            while let Some((place, range)) = parts.get(done + reading.len())
                && let Some(buffer) = self.read_buffers.take(reading.is_empty())
            {
                reading.push_back(self.read(
                    place.slot,
                    Some(place.seq),
                    pages(range.clone()),
                    buffer,
                )?);
            }
            let Some(fetched) = reading.pop_front() else {
                self.ask(request::Ping)?;
                self.driver.sleep(PAUSE);
                continue;
            };
            let fetched = self.wait(&fetched).ok();
            let read = fetched.filter(|fetched| fetched.outcome == Outcome::Read);
            take(done, read.as_ref().map(|Fetched { buffer, .. }| &buffer[..]));
            done += 1;
        }
        Ok(())
    }

    /// The periods of each of these chunks, or `None` for one whose directory cannot be read.
    pub(super) fn entries(&self, chunks: &[Place]) -> Result<Vec<Option<Vec<Entry>>>> {
        let parts: Vec<_> = chunks.iter().map(|place| (*place, place.extent.directory())).collect();
        let mut all = Vec::new();
        self.read_parts(&parts, |at, chunk| {
            let place = chunks[at];
            let directory = chunk
                .and_then(|chunk| Directory::decode(chunk, &place.extent, self.pool, place.seq));
            all.push(directory.map(|directory| {
                let periods = directory.blocks.iter().flat_map(|block| directory.elements(block));
                let entry = |(number, bytes, mark, _): (_, _, crate::layout::Mark, _)| Entry {
                    place,
                    number,
                    bytes,
                    last_element: mark.time.0 as u64,
                };
                periods.map(entry).collect()
            }));
        })?;
        Ok(all)
    }

    /// Gives `take` each of these periods' manifest and partitions: from memory if they are still there, and
    /// by parity if they are damaged. Those that have gone are left out. Returns the bytes that they took.
    pub(super) fn read_periods(
        self: &Arc<Self>,
        index: StreamId,
        numbers: Range<u64>,
        mut decryptor: Option<Decryptor>,
        mut take: impl FnMut(&Manifest, &[u8]) -> Result<()>,
    ) -> Result<u64> {
        let opened = self.ask(request::OpenElements { stream: index, elements: numbers })?;
        let mut reader = Reader::new(self.clone(), opened, None, false)?;
        let mut bytes = 0;
        while let Some(item) = reader.next_item()? {
            let Item::Data(batch) = item else { continue };
            for (_, period) in batch.elements() {
                bytes += period.len() as u64;
                let head = Head::decode(period, self.pool, index.data(), decryptor.as_mut());
                let Some(head) = head else { continue };
                let mut body = Cow::Borrowed(&period[head.end..]);
                let mut places = head.manifest.places().enumerate();
                let is_readable = decryptor.is_none()
                    || places.all(|(at, (_, place))| {
                        let partition = body.to_mut().get_mut(place);
                        partition
                            .and_then(|bytes| head.decrypt(at, bytes, decryptor.as_mut()))
                            .is_some()
                    });
                if is_readable {
                    take(&head.manifest, &body)?;
                }
            }
        }
        Ok(bytes)
    }
}
