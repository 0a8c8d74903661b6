//! Divides a byte stream into frames where it lands, in the chunk, and squeezes out any garbage.

use super::Packer;
use crate::{
    frame::{Cut, Edges, Format, Framing, Sample},
    notice::Problem,
    time::Now,
};

/// The most that is read at once, so that it is still in cache when it is checksummed.
const READ_BYTES_MAX: usize = 256 << 10;
/// A raw read smaller than this is not worth the end of a chunk.
const RAW_READ_BYTES_MIN: usize = 4096;

/// Bytes that have been read but are not yet elements. They lie just after the open chunk's payload.
pub(super) struct Unsplit {
    bytes: usize,
    /// Where they wait between two chunks.
    parked: Vec<u8>,
    /// Their place in the input.
    offset: u64,
    /// Whether they follow a frame or start the input.
    aligned: bool,
    /// How much is still to come of a frame that is too large.
    oversized: usize,
}

impl Unsplit {
    pub fn new(chunk_bytes: usize) -> Self {
        Self {
            bytes: 0,
            parked: Vec::with_capacity(chunk_bytes),
            offset: 0,
            aligned: true,
            oversized: 0,
        }
    }

    pub fn park(&mut self, free: &[u8]) {
        self.parked.extend_from_slice(&free[..self.bytes]);
    }

    pub fn unpark(&mut self, free: &mut [u8]) {
        free[..self.parked.len()].copy_from_slice(&self.parked);
        self.parked.clear();
    }

    fn consume(&mut self, bytes: usize, aligned: bool) {
        self.bytes -= bytes;
        self.offset += bytes as u64;
        self.aligned = aligned;
    }
}

/// How far a packer had got in an input that another packer goes on with.
pub(super) struct Position {
    format: Format,
    framing: Option<Box<dyn Framing>>,
    offset: u64,
    aligned: bool,
    oversized: usize,
}

/// Handing an input over.
impl Packer {
    /// Gives up the bytes that are not yet elements. The packer must be closed next.
    pub(super) fn suspend_input(&mut self) -> (Vec<u8>, Position) {
        self.seal();
        if let Some(chunk) = &self.chunk {
            self.unsplit.park(&chunk[self.directory.end()..]);
        }
        let Unsplit { parked, offset, aligned, oversized, .. } =
            std::mem::replace(&mut self.unsplit, Unsplit::new(0));
        let framing = self.framing.take_if(|_| self.format == Format::Pcap);
        (parked, Position { format: self.format, framing, offset, aligned, oversized })
    }

    /// Goes on from there, if the format is the same. Otherwise the input starts afresh.
    pub(super) fn resume_input(&mut self, position: Position) {
        let Position { format, framing, offset, aligned, oversized } = position;
        if format != self.format {
            return;
        }
        (self.unsplit.offset, self.unsplit.aligned) = (offset, aligned);
        self.unsplit.oversized = oversized;
        // A capture file's packets can be read only with the headers that came before them.
        if let Some(mut framing) = framing {
            framing.set_frame_bytes_max(self.element_bytes_max() - 1);
            self.framing = Some(framing);
        }
    }
}

impl Packer {
    /// Where the next bytes of the input go, or `None` until the store supplies a buffer.
    pub fn inlet(&mut self, now: Now) -> Option<&mut [u8]> {
        if !self.unsplit.parked.is_empty() && !self.split(false, now) {
            return None;
        }
        let waiting = self.unsplit.bytes;
        let least = if self.framing.is_some() { waiting + 1 } else { RAW_READ_BYTES_MIN };
        let free = &mut self.space(least)?[waiting..];
        let bytes = free.len().min(READ_BYTES_MAX);
        Some(&mut free[..bytes])
    }

    /// Takes the start of a caller's input, and returns `None` if it has to wait for a buffer. Packets go
    /// straight to their places, where the inlet would move each again to squeeze out its record's header.
    pub fn pour_from(&mut self, input: &mut &[u8], now: Now) -> Option<()> {
        let before = input.len();
        while before - input.len() < READ_BYTES_MAX
            && self.unsplit.bytes == 0
            && self.unsplit.aligned
            && let Some((len, prefix, packet)) =
                self.framing.as_mut().and_then(|framing| framing.plain(input))
        {
            let bytes = prefix.len() + packet.len();
            let (head, body) = self.space(bytes)?[..bytes].split_at_mut(prefix.len());
            head.copy_from_slice(&prefix);
            body.copy_from_slice(packet);
            self.accept(bytes, now);
            (*input, self.unsplit.offset) = (&input[len..], self.unsplit.offset + len as u64);
        }
        if input.len() < before {
            return Some(());
        }
        let inlet = self.inlet(now)?;
        let mut bytes = inlet.len().min(input.len());
        inlet[..bytes].copy_from_slice(&input[..bytes]);
        self.pour(bytes, now);
        // What is left of a record is taken again with its end, so that those after it can go straight.
        if self.format == Format::Pcap && self.unsplit.bytes < bytes && bytes < input.len() {
            bytes -= std::mem::take(&mut self.unsplit.bytes);
            self.unsplit.parked.clear();
        }
        *input = &input[bytes..];
        Some(())
    }

    /// Takes the bytes just put in the inlet. In a raw stream they are one element.
    pub fn pour(&mut self, bytes: usize, now: Now) {
        if self.framing.is_none() {
            return self.accept(bytes, now);
        }
        self.unsplit.bytes += bytes;
        self.split(false, now);
    }

    /// Takes what is left at the end of an input, and returns false if it has to wait for a buffer.
    pub fn end_input(&mut self, now: Now) -> bool {
        let is_done = self.split(true, now);
        if is_done {
            (self.unsplit.offset, self.unsplit.aligned, self.unsplit.oversized) = (0, true, 0);
            self.framing.iter_mut().for_each(|framing| framing.restart());
        }
        is_done
    }

    /// Returns false if frames are left for lack of a buffer.
    pub fn split(&mut self, ended: bool, now: Now) -> bool {
        while self.unsplit.bytes > 0 {
            if self.space(0).is_none() {
                return false;
            }
            if self.split_in_chunk(ended, now) {
                break;
            }
            self.seal_chunk();
        }
        true
    }

    /// Returns false if it stopped at a frame that the chunk has no room for.
    fn split_in_chunk(&mut self, ended: bool, now: Now) -> bool {
        // Garbage stays in place until the end, so that each good byte moves only once.
        let mut garbage = 0;
        loop {
            let (chunk, framing) =
                self.chunk.as_mut().zip(self.framing.as_mut()).expect("both are there");
            let end = self.directory.end();
            let waiting = end + garbage..end + garbage + self.unsplit.bytes;
            let edges = Edges { aligned: self.unsplit.aligned, ended };
            let cut = if waiting.is_empty() {
                Cut::Wait
            } else {
                framing.cut(&chunk[waiting.clone()], edges)
            };
            match cut {
                Cut::Frame(bytes) if Some(bytes) <= self.directory.room() => {
                    let kept = framing.unwrap(&mut chunk[waiting.start..][..bytes]);
                    if garbage + kept.start > 0 {
                        chunk
                            .copy_within(waiting.start + kept.start..waiting.start + kept.end, end);
                    }
                    self.accept(kept.len(), now);
                    self.unsplit.consume(bytes, true);
                    garbage += bytes - kept.len();
                }
                Cut::Pass(bytes) => {
                    self.unsplit.consume(bytes, true);
                    garbage += bytes;
                }
                Cut::Oversized { bytes, left } => {
                    if self.unsplit.oversized == 0 {
                        let (bytes, bytes_max) = (bytes + left, self.element_bytes_max());
                        self.reject(0, Problem::Oversized { bytes, bytes_max }, now);
                    }
                    self.counters.skipped_bytes += bytes as u64;
                    self.unsplit.oversized = left;
                    self.unsplit.consume(bytes, true);
                    garbage += bytes;
                }
                Cut::Skip(bytes) => {
                    if edges.aligned {
                        let (format, offset) = (self.format, self.unsplit.offset);
                        let sample = Sample::of(&chunk[waiting]);
                        self.reject(0, Problem::Bytes { format, offset, sample }, now);
                    }
                    self.counters.skipped_bytes += bytes as u64;
                    self.unsplit.consume(bytes, false);
                    garbage += bytes;
                }
                Cut::Frame(_) | Cut::Wait => {
                    if garbage > 0 {
                        chunk.copy_within(waiting, end);
                    }
                    return cut == Cut::Wait;
                }
            }
        }
    }
}
