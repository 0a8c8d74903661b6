//! Copies a reader's elements to an output: byte for byte, as pcapng, or as timed records.
//!
//! When a non-blocking output stalls, the export gives its chunk buffers back to the pool, so that a
//! stuck client does not starve other readers. So does an export whose output is merely slow, if
//! another reader is waiting for a buffer.

pub mod pcapng;
#[cfg(test)]
mod tests;
pub mod timed;

use std::{
    fs::File,
    io::{self, ErrorKind, Write},
    thread,
    time::{Duration, Instant},
};

use forebay_engine::{Batch, Format, Gap, Item, Packet, Reader};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Deserialize, Serialize};

use self::{pcapng::Pcapng, timed::Record};
use crate::{Console, Doing, Failure, Progress, Result, UNWRITABLE, read::report_gap};

/// An output that takes nothing for this long counts as stalled.
const TIMEOUT: Duration = Duration::from_millis(250);
/// How long a stalled export leaves its buffers to other readers at least. They look every 5 ms.
const YIELD: Duration = Duration::from_millis(10);
/// Pcapng blocks and timed records are gathered into writes of about this size.
const PIECE_BYTES: usize = 256 << 10;
/// A timed export that has sent nothing for this long sends an idle record, to show that it is alive.
const IDLE_INTERVAL: Duration = Duration::from_millis(250);
pub const INTERRUPTED: &str = "the export was interrupted before its end";

/// What an export or a replay sent.
#[derive(Default, Serialize, Deserialize)]
pub struct Exported {
    pub elements: u64,
    pub bytes: u64,
    pub gaps: u64,
    /// Whether the output was closed early, as by `forebay export | head`.
    pub is_unwanted: bool,
    /// Whether the stream has yet to reach the selection's end.
    pub is_unfinished: bool,
}

enum Encoding {
    Bytes,
    Pcapng(Pcapng),
    Timed { last_sent: Instant, has_ended: bool },
}

impl Encoding {
    /// The encoding that users get: pcapng for packets, and the bytes as they are for other formats.
    fn for_format(format: Format) -> Self {
        if format == Format::Pcap { Self::Pcapng(Pcapng::default()) } else { Self::Bytes }
    }
}

/// Where an export's bytes go.
trait Sink: Write {
    /// Waits a little for room after a write would have blocked. Returns whether there is room.
    fn has_room(&self) -> bool;
}

impl Sink for File {
    fn has_room(&self) -> bool {
        let timeout = Timespec::try_from(TIMEOUT).ok();
        poll(&mut [PollFd::new(self, PollFlags::OUT)], timeout.as_ref())
            .is_ok_and(|ready| ready > 0)
    }
}

impl Sink for &mut dyn Write {
    fn has_room(&self) -> bool {
        true
    }
}

/// Exports to the console's output. `follows` says whether the reader follows new data.
pub fn export(reader: Reader, follows: bool, console: &mut dyn Console) -> Result<Exported> {
    let encoding = Encoding::for_format(reader.format());
    copy(reader, console.data()?, encoding, follows, console)
}

/// Exports what is stored now to a blocking writer, such as a regular file.
pub fn export_to(
    reader: Reader,
    writer: &mut dyn Write,
    progress: &mut dyn Progress,
) -> Result<Exported> {
    let encoding = Encoding::for_format(reader.format());
    copy(reader, writer, encoding, false, progress)
}

/// Exports as [`timed`] records, for merging with other nodes' exports. Gaps are written among the
/// elements instead of being reported to the console.
pub fn export_timed(reader: Reader, follows: bool, console: &mut dyn Console) -> Result<Exported> {
    let encoding = Encoding::Timed { last_sent: Instant::now(), has_ended: false };
    copy(reader, console.data()?, encoding, follows, console)
}

fn copy(
    mut reader: Reader,
    sink: impl Sink,
    encoding: Encoding,
    follows: bool,
    progress: &mut dyn Progress,
) -> Result<Exported> {
    let mut output = Output::new(sink, encoding, &reader);
    let total = Some(reader.bytes_estimate()).filter(|_| !follows);
    loop {
        let was_stalled = output.is_stalled;
        let written = match was_stalled {
            true => output.retry_stalled().map(|()| 0),
            false => match reader.next_item()? {
                None => match output.finish(Some(&reader)) {
                    Ok(()) if !output.is_stalled => break,
                    other => other.map(|()| 0),
                },
                Some(Item::Data(batch)) => output.write_batch(&batch),
                Some(Item::Gap(gap)) => output.note_gap(gap, &mut reader, progress).map(|()| 0),
                Some(_) => {
                    let has_caught_up = follows && reader.bytes_passed() >= reader.bytes_estimate();
                    output.note_idle(has_caught_up).map(|()| 0)
                }
            },
        };
        let unwritten = match written {
            Err(cause) if cause.kind() == ErrorKind::BrokenPipe => {
                return Ok(Exported { is_unwanted: true, ..output.exported });
            }
            written => written.doing(UNWRITABLE)?,
        };
        if output.is_stalled != was_stalled {
            progress.set_stalled(output.is_stalled);
        }
        if output.is_stalled && !was_stalled {
            reader.rest(unwritten);
            thread::sleep(YIELD);
        }
        if !progress
            .progress(if follows { output.exported.bytes } else { reader.bytes_passed() }, total)
        {
            if follows && !reader.is_unfinished() && output.unsent.is_empty() {
                output.finish(None).doing(UNWRITABLE)?;
                break;
            }
            return Err(Failure::new(INTERRUPTED));
        }
    }
    Ok(Exported { is_unfinished: reader.is_unfinished(), ..output.exported })
}

struct Output<S> {
    sink: S,
    encoding: Encoding,
    /// Encoded bytes that the sink has yet to take, such as the rest of the element at which it stalled.
    unsent: Vec<u8>,
    is_stalled: bool,
    /// How long the sink has been waited for since `has_shortage` was last called.
    waited: Duration,
    has_shortage: Box<dyn FnMut() -> bool>,
    exported: Exported,
}

impl<S: Sink> Output<S> {
    fn new(sink: S, encoding: Encoding, reader: &Reader) -> Self {
        Self {
            sink,
            encoding,
            unsent: Vec::new(),
            is_stalled: false,
            waited: Duration::ZERO,
            has_shortage: Box::new(reader.shortage_watch()),
            exported: Exported::default(),
        }
    }

    /// Returns how many bytes were written, which is all of them unless the sink stalls.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut written = 0;
        while written < bytes.len() && !self.is_stalled {
            match self.sink.write(&bytes[written..]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(more) => written += more,
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                    self.is_stalled = !self.wait_for_room()
                }
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        self.exported.bytes += written as u64;
        Ok(written)
    }

    /// Returns false if the sink has taken nothing for [`TIMEOUT`], or has cost that much in short waits
    /// while another reader lacked a buffer.
    fn wait_for_room(&mut self) -> bool {
        let began = Instant::now();
        let has_room = self.sink.has_room();
        self.waited += began.elapsed();
        if self.waited < TIMEOUT {
            return has_room;
        }
        self.waited = Duration::ZERO;
        !(self.has_shortage)() && has_room
    }

    /// Returns how many of the elements were not begun because the sink stalled, for the reader to
    /// return again.
    fn write_batch(&mut self, batch: &Batch<'_>) -> io::Result<usize> {
        let unwritten = match self.encoding {
            Encoding::Bytes => self.write_bytes(batch)?,
            _ => self.write_wrapped(batch)?,
        };
        let unwritten = if self.is_stalled { unwritten } else { 0 };
        self.exported.elements += (batch.elements().len() - unwritten) as u64;
        Ok(unwritten)
    }

    fn write_wrapped(&mut self, batch: &Batch<'_>) -> io::Result<usize> {
        let mut elements = batch.elements();
        while !self.is_stalled
            && let Some((time, element)) = elements.next()
        {
            match &mut self.encoding {
                Encoding::Pcapng(pcapng) => Packet::from_element(element)
                    .into_iter()
                    .for_each(|packet| pcapng.packet(time, packet, &mut self.unsent)),
                _ => Record::Element(time, element).write(&mut self.unsent),
            }
            if self.unsent.len() >= PIECE_BYTES || elements.len() == 0 {
                self.send_unsent()?;
            }
        }
        Ok(elements.len())
    }

    fn write_bytes(&mut self, batch: &Batch<'_>) -> io::Result<usize> {
        let mut written =
            batch.slices().map(|slice| self.write(slice)).sum::<io::Result<usize>>()?;
        let mut elements = batch.elements();
        while self.is_stalled
            && written > 0
            && let Some((_, bytes)) = elements.next()
        {
            self.unsent = bytes.get(written..).unwrap_or_default().to_vec();
            written = written.saturating_sub(bytes.len());
        }
        Ok(elements.len())
    }

    fn note_gap(
        &mut self,
        gap: Gap,
        reader: &mut Reader,
        progress: &mut dyn Progress,
    ) -> io::Result<()> {
        self.exported.gaps += 1;
        match self.encoding {
            Encoding::Timed { .. } => Record::Gap(gap).write(&mut self.unsent),
            _ => report_gap(gap, reader, progress),
        }
        self.send_unsent()
    }

    fn note_idle(&mut self, has_caught_up: bool) -> io::Result<()> {
        if matches!(self.encoding, Encoding::Timed { last_sent, .. } if last_sent.elapsed() >= IDLE_INTERVAL)
        {
            Record::Idle { has_caught_up }.write(&mut self.unsent);
        }
        self.send_unsent()
    }

    /// Writes the encoding's ending. `reader` is `None` if a follower was interrupted before its end.
    fn finish(&mut self, reader: Option<&Reader>) -> io::Result<()> {
        match (&mut self.encoding, reader) {
            (Encoding::Pcapng(pcapng), _) => pcapng.finish(&mut self.unsent),
            (Encoding::Timed { has_ended: has_ended @ false, .. }, Some(reader)) => {
                Record::End { is_unfinished: reader.is_unfinished() }.write(&mut self.unsent);
                *has_ended = true;
            }
            _ => {}
        }
        self.send_unsent()
    }

    fn retry_stalled(&mut self) -> io::Result<()> {
        self.is_stalled = !self.sink.has_room();
        self.send_unsent()
    }

    fn send_unsent(&mut self) -> io::Result<()> {
        let mut unsent = std::mem::take(&mut self.unsent);
        if let (Encoding::Timed { last_sent, .. }, false) = (&mut self.encoding, unsent.is_empty())
        {
            *last_sent = Instant::now();
        }
        unsent.drain(..self.write(&unsent)?);
        self.unsent = unsent;
        Ok(())
    }
}
