//! Appends to a stream from the caller's own thread, waiting when the devices fall behind.

use std::{
    os::fd::AsFd,
    sync::{Arc, PoisonError},
    time::Duration,
};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::{Gateway, gzip::Gzip};
use crate::{
    error::{Error, Result, bail},
    frame::{Format, Schema, Supplied},
    index::Period,
    ingest::{Packer, SharedPacker, SourceLink, StreamOptions, Tender},
    layout::StreamId,
    poller::{Doorbell, readable},
    store::{SourceKind, request},
    time::Now,
};

/// How often `append_from` asks its caller whether to go on, while the input is silent.
const INPUT_PATIENCE: Duration = Duration::from_millis(100);
/// How much is read at once of an input that may be packed.
const PACKED_BYTES: usize = 64 << 10;

/// What a [`Writer`] took in all.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recorded {
    /// Elements stored.
    pub elements: u64,
    /// Their size.
    pub bytes: u64,
    /// Frames that, by the numbering of the others, were not in the input.
    pub missing: u64,
    /// Runs of bytes that were not frames.
    pub malformed: u64,
    /// The size of those.
    pub skipped_bytes: u64,
    /// The first thing that was wrong with the input.
    pub problem: Option<String>,
}

/// The source of one stream. What it has taken can be read at once, and is durable within the
/// stream's `flush_after`, or when [`Writer::sync`] or [`Writer::finish`] returns.
pub struct Writer {
    gateway: Arc<Gateway>,
    link: Arc<SourceLink>,
    packer: SharedPacker,
    schema: Schema,
    /// The elements before this one have been acknowledged.
    synced: u64,
    /// A larger element widens the stream's reservation. `None` if that must stay as it is.
    reserved_bytes_max: Option<usize>,
}

impl Writer {
    pub(super) fn open(gateway: Arc<Gateway>, stream: &StreamOptions) -> Result<Self> {
        let links = gateway.attach(stream, SourceKind::Writer, Self::bell()?)?;
        let (schema, packer) = (links.schema.clone(), Packer::new(links, stream));
        let may_widen = stream.format == Format::Raw && stream.element_bytes.is_none();
        let largest = packer.packing.filter(|_| may_widen).map(|packing| packing.largest_bytes);
        let mut writer = Self::new(gateway, schema, packer);
        writer.reserved_bytes_max = largest;
        Ok(writer)
    }

    /// Writes the periods that a stream's index is consolidated into.
    pub(super) fn of_consolidation(gateway: Arc<Gateway>, stream: StreamId) -> Result<Self> {
        let bell = Self::bell()?;
        let links = gateway.ask(request::AttachConsolidation { stream, bell })?;
        Ok(Self::new(gateway, links.schema, Packer::of_hidden(links.data)))
    }

    fn bell() -> Result<Arc<Doorbell>> {
        Doorbell::new().map(Arc::new).map_err(|cause| Error::io("cannot make a writer", cause))
    }

    fn new(gateway: Arc<Gateway>, schema: Schema, packer: Packer) -> Self {
        let (link, (tender, packer)) = (packer.link.clone(), Tender::new(packer));
        gateway.driver.reactors[0].add(tender);
        let synced = link.gauges().end_element;
        Self { synced, gateway, link, packer, schema, reserved_bytes_max: None }
    }

    /// Has the reservation cover an element of `bytes`, if the pool has room. If not, the packer reports it.
    fn cover(&mut self, bytes: usize) -> Result<()> {
        if self.reserved_bytes_max.is_none_or(|most| bytes <= most || bytes > self.link.chunk_bytes)
        {
            return Ok(());
        }
        // The margin keeps sizes that creep up from asking each time.
        let largest_bytes = bytes + bytes / 8;
        self.reserved_bytes_max = Some(largest_bytes);
        let widen = request::WidenReservation { stream: self.link.stream, largest_bytes };
        let Some(packing) = self.gateway.ask(widen)? else { return Ok(()) };
        self.pack(|packer, _| {
            packer.packing = Some(packing);
            Some(())
        })
    }

    /// Runs `work` until it has had the buffer that it needs, which it says by returning `Some`.
    fn pack<T>(&self, mut work: impl FnMut(&mut Packer, Now) -> Option<T>) -> Result<T> {
        let link = &self.link;
        loop {
            let mut guard = self.packer.lock().unwrap_or_else(PoisonError::into_inner);
            let Some(packer) = guard.as_mut().filter(|_| link.stopped().is_none()) else {
                return Err(link.stopped().cloned().unwrap_or_else(Error::closed));
            };
            let now = self.gateway.driver.clock.now();
            let done = work(packer, now);
            packer.tend(now);
            drop(guard);
            if let Some(done) = done {
                return Ok(done);
            }
            let is_ready = || !link.supply.is_empty() || link.stopped().is_some();
            self.gateway.driver.wait_until(&link.source_bell, is_ready);
        }
    }

    /// Appends one element to a raw stream. For any other format, `bytes` is the next part of a
    /// stream of frames, and may begin and end anywhere in one.
    pub fn append(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.cover(bytes.len())?;
        let copy = |place: &mut [u8]| place.copy_from_slice(bytes);
        if self.pack(|packer, now| packer.append_raw(bytes.len(), copy, &[], now))?? {
            return Ok(());
        }
        while !bytes.is_empty() {
            self.pack(|packer, now| packer.pour_from(&mut bytes, now))?;
        }
        Ok(())
    }

    /// Appends one element to a raw stream, with a value for some of the [`StreamOptions::keys`].
    pub fn append_keyed(&mut self, bytes: &[u8], keys: &[(&str, u64)]) -> Result<()> {
        self.cover(bytes.len())?;
        let (keys, copy) =
            (Supplied::new(&self.schema, keys)?, |place: &mut [u8]| place.copy_from_slice(bytes));
        if !self.pack(|packer, now| packer.append_raw(bytes.len(), copy, keys.bytes(), now))?? {
            bail!(Invalid, "only a raw stream takes keys from its producer; use `append`");
        }
        Ok(())
    }

    pub(super) fn append_period(&mut self, period: &Period) -> Result<()> {
        if period.bytes(self.link.key.is_some())
            > self.pack(|packer, _| Some(packer.element_bytes_max()))?
        {
            return Ok(());
        }
        self.pack(|packer, now| packer.append_period(period, now).then_some(()))
    }

    /// Appends one element of `bytes` to a raw stream with no copy: `fill` is given its place in the
    /// pool's buffer, with whatever was there before. The stream is not flushed while `fill` runs.
    pub fn append_with(&mut self, bytes: usize, fill: impl FnOnce(&mut [u8])) -> Result<()> {
        self.cover(bytes)?;
        let mut fill = Some(fill);
        let mut fill = |place: &mut [u8]| fill.take().into_iter().for_each(|fill| fill(place));
        if !self.pack(|packer, now| packer.append_raw(bytes, &mut fill, &[], now))?? {
            bail!(Invalid, "only a raw stream's elements can be filled in place; use `append`");
        }
        Ok(())
    }

    /// Reads a file, pipe or socket straight into the pool's buffers, until it ends or `go_on` says
    /// no. That is told the bytes read so far, at least ten times a second while there are buffers.
    /// In a raw stream, each read is an element. A capture file may be packed with gzip.
    pub fn append_from(
        &mut self,
        input: impl AsFd,
        mut go_on: impl FnMut(u64) -> bool,
    ) -> Result<u64> {
        let (input, mut total) = (input.as_fd(), 0);
        let mut gzip =
            if self.schema.format == Format::Pcap { Gzip::Undecided(Vec::new()) } else { Gzip::No };
        let mut packed = Vec::new();
        while go_on(total) {
            // The wait is outside the lock, so that the open chunk can be sealed and read meanwhile.
            if readable([input], INPUT_PATIENCE) == [false] {
                self.pack(|_, _| Some(()))?;
                continue;
            }
            let read = if matches!(gzip, Gzip::No) {
                self.pack(|packer, now| {
                    let read = rustix::io::read(input, packer.inlet(now)?);
                    if let Ok(bytes @ 1..) = read {
                        packer.pour(bytes, now);
                    }
                    Some(read)
                })?
            } else {
                packed.resize(PACKED_BYTES, 0);
                let read = rustix::io::read(input, &mut packed[..]);
                gzip.pour(&packed[..read.unwrap_or(0)], &mut |bytes| self.append(bytes))?;
                read
            };
            match read {
                Ok(0) => return gzip.finish(&mut |bytes| self.append(bytes)).map(|()| total),
                Ok(bytes) => total += bytes as u64,
                Err(Errno::INTR | Errno::AGAIN) => {}
                Err(cause) => return Err(Error::io("cannot read the input", cause)),
            }
        }
        Ok(total)
    }

    /// Waits until every element so far is durable. A little goes through the journal, and a lot uses up
    /// the rest of its slot.
    pub fn sync(&mut self) -> Result<()> {
        let end = self.pack(|packer, _| {
            packer.seal();
            Some(packer.elements().end)
        })?;
        self.acknowledge(end, false)
    }

    fn acknowledge(&mut self, end: u64, is_final: bool) -> Result<()> {
        let (stream, elements) = (self.link.stream, std::mem::replace(&mut self.synced, end)..end);
        self.gateway.ask(request::WriterSync { stream, elements, is_final })
    }

    /// Ends the input, and waits until everything is durable. Input without one good frame is an error.
    pub fn finish(mut self) -> Result<Recorded> {
        self.pack(|packer, now| packer.end_input(now).then_some(()))?;
        let (recorded, format, end) = self.pack(|packer, _| {
            let (elements, counters) = (packer.elements(), packer.counters);
            let recorded = Recorded {
                elements: elements.end - elements.start,
                bytes: packer.bytes,
                missing: counters.missing,
                malformed: counters.malformed,
                skipped_bytes: counters.skipped_bytes,
                problem: packer.first_problem.map(|problem| problem.to_string()),
            };
            Some((recorded, packer.format, elements.end))
        })?;
        self.close();
        self.acknowledge(end, true)?;
        if let Some(problem) = recorded.problem.as_ref().filter(|_| recorded.elements == 0) {
            bail!(
                BadData,
                "there is no {format} frame in {} bytes; {problem}",
                recorded.skipped_bytes
            );
        }
        Ok(recorded)
    }

    fn close(&self) {
        self.packer.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

/// What was appended is still written, but nobody learns whether that worked.
impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.pack(|packer, now| packer.end_input(now).then_some(()));
        self.close();
    }
}
