//! Reads a stream as one run of bytes.

use std::{
    io::{self, Read, Seek, SeekFrom},
    sync::Arc,
};

use super::{Gateway, Item, Pool, Reader};
use crate::{
    catalog::SlotId,
    error::{Error, Result, bail},
    layout::StreamId,
    store::request::{self, OpenedBytes},
};

/// It reads ahead by the first of these, and by twice as much each time that it is read straight on.
const AHEAD_BYTES: [u64; 2] = [64 << 10, 32 << 20];

/// A stream's elements end to end, with [`Read`] and [`Seek`]. It sees what is appended while it is open.
///
/// Offsets count from the first byte that the stream ever had, and never change. Reading a part that has
/// expired or been lost is an error, which says where the stream goes on. With a hold on all of it, the
/// stream is a permanent object. Between reads it keeps none of the pool's buffers.
pub struct StreamFile {
    gateway: Arc<Gateway>,
    stream: StreamId,
    name: String,
    position: u64,
    /// What was last read, and its offset.
    bytes: Vec<u8>,
    start: u64,
    ahead_bytes: u64,
    hint: Option<SlotId>,
}

impl Pool {
    /// Opens a stream as a file, at its oldest byte that is still stored.
    pub fn file(&self, stream: &str) -> Result<StreamFile> {
        let (id, position) = self.gateway.ask(request::FindFile(stream.into()))?;
        Ok(StreamFile {
            gateway: self.gateway.clone(),
            stream: id,
            name: stream.into(),
            position,
            bytes: Vec::new(),
            start: 0,
            ahead_bytes: AHEAD_BYTES[0],
            hint: None,
        })
    }
}

impl StreamFile {
    fn buffered(&self) -> &[u8] {
        let at = self.position.checked_sub(self.start);
        at.and_then(|at| self.bytes.get(at as usize..)).unwrap_or_default()
    }

    fn fill(&mut self) -> Result<()> {
        let is_straight =
            !self.bytes.is_empty() && self.position == self.start + self.bytes.len() as u64;
        self.ahead_bytes =
            if is_straight { AHEAD_BYTES[1].min(2 * self.ahead_bytes) } else { AHEAD_BYTES[0] };
        let (stream, hint, position) = (self.stream, self.hint, self.position);
        let bytes = position..position.saturating_add(self.ahead_bytes);
        let OpenedBytes { opened, end_byte: end, hint } =
            self.gateway.ask(request::OpenBytes { stream, bytes, hint })?;
        self.bytes.clear();
        let mut reader = Reader::new(self.gateway.clone(), opened, None, false)?;
        (self.hint, reader.hint) = (hint, hint);
        while position < end
            && (self.buffered().len() as u64) < self.ahead_bytes
            && let Some(item) = reader.next_item()?
        {
            let Item::Data(batch) = item else { continue };
            for (offset, bytes) in batch.runs() {
                if offset != self.start + self.bytes.len() as u64 || self.buffered().is_empty() {
                    if !self.buffered().is_empty() {
                        return Ok(());
                    } else if offset > position {
                        return self.missing(offset);
                    }
                    self.bytes.clear();
                    self.start = offset;
                }
                self.bytes.extend_from_slice(bytes);
            }
        }
        if position < end && self.buffered().is_empty() {
            let next = self.gateway.ask(request::ByteAfter { stream, offset: position })?;
            return self.missing(next.unwrap_or(end));
        }
        Ok(())
    }

    fn missing(&self, next: u64) -> Result<()> {
        let Self { name, position, .. } = self;
        bail!(
            NotFound,
            "byte {position} of {name} has expired or been lost; the stream goes on at {next}"
        )
    }
}

fn to_io(error: Error) -> io::Error {
    let is_gone = error.kind() == crate::ErrorKind::NotFound;
    io::Error::new(if is_gone { io::ErrorKind::NotFound } else { io::ErrorKind::Other }, error)
}

impl Read for StreamFile {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffered().is_empty() && !out.is_empty() {
            self.fill().map_err(to_io)?;
        }
        let count = self.buffered().read(out)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for StreamFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let stream = self.stream;
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => {
                self.gateway.ask(request::EndByte(stream)).map_err(to_io)?.checked_add_signed(step)
            }
        };
        self.position = position.ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidInput, "a seek to before the start")
        })?;
        Ok(self.position)
    }
}
