//! Fills one stream's chunks: every kind of source puts its elements in place, and this does the rest.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    Gauges, Message, Packing, Peek, SourceLink, SourceLinks, StreamOptions, indexing::Indexing,
    packing::SizeSample, splitter::Unsplit, striping::Striping, timing::Timing,
};
use crate::{
    cipher::Encryptor,
    device::Buf,
    error::{Result, error},
    frame::{Estimate, Format, Framing, Stamp, framing},
    layout::{Counters, DirectoryBuilder, Dropped, Extent, LearnedRate},
    notice::Problem,
    time::{Now, Span, Tick, Timestamp},
};

/// Bounds the time that a reader's copy takes from capture.
const PEEK_BYTES_MAX: usize = 1 << 20;
const PROBLEM_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Packer {
    pub link: Arc<SourceLink>,
    pub format: Format,
    pub(super) framing: Option<Box<dyn Framing>>,
    pub(super) chunk: Option<Buf>,
    pub(super) directory: DirectoryBuilder,
    pub(super) unsplit: Unsplit,
    pub(super) striping: Striping,
    pub(super) indexing: Option<Box<Indexing>>,
    /// For the index of an encrypted stream. A period is encrypted in parts, so that each can be read alone.
    pub(super) period_encryptor: Option<Box<Encryptor>>,
    /// When the last element came.
    pub(super) latest: Tick,
    pub counters: Counters,
    /// Losses that VTP's numbering shows, which is better evidence than the frames'.
    pub(super) vtp_missing: Option<u64>,
    pub first_problem: Option<Problem>,
    /// The payload taken since this source began.
    pub bytes: u64,
    /// What the stream's reservation counts on, if it has one.
    pub packing: Option<Packing>,
    sample: SizeSample,
    /// The average size of elements that were outside those bounds, until that is reported.
    misfit_bytes: Option<usize>,
    timing: Timing,
    /// As of when the open chunk got its first element.
    flush_after: Duration,
    /// When the open chunk got its first element.
    opened: Tick,
    /// Whether the last chunk was sealed for being full.
    is_fast: bool,
    first_element: u64,
    learned_rate: Estimate,
    beyond_rate: Option<u32>,
    absent_item: Option<u64>,
    /// Drops that the store has not been told of.
    dropped: Option<Dropped>,
    quiet_until: Tick,
}

impl Packer {
    pub fn new(
        SourceLinks { data: link, index, .. }: SourceLinks,
        options: &StreamOptions,
    ) -> Self {
        let frame_options = options.frame_options(link.chunk_bytes);
        let mut packer = Self::of_hidden(link);
        packer.format = options.format;
        packer.packing = options.rate.map(|_| Packing::of(options, packer.link.chunk_bytes));
        packer.framing = framing(options.format, frame_options);
        packer.indexing = index
            .map(|(link, keys)| Box::new(Indexing::new(link, options, keys, packer.first_element)));
        packer
    }

    /// A hidden stream has no frames, and no index of its own.
    pub fn of_hidden(link: Arc<SourceLink>) -> Self {
        let Gauges { end_element, end_byte, clock, .. } = link.gauges();
        let extent = Extent {
            stream: link.stream,
            first_element: end_element,
            first_byte: end_byte,
            ..Extent::EMPTY
        };
        let mut encryptor = link.key.clone().map(Encryptor::new);
        Self {
            period_encryptor: encryptor.take_if(|_| link.stream.is_index()).map(Box::new),
            format: Format::Raw,
            framing: None,
            indexing: None,
            chunk: None,
            directory: DirectoryBuilder::new(link.chunk_bytes, extent, encryptor),
            unsplit: Unsplit::new(link.chunk_bytes),
            striping: Striping::new(),
            latest: Tick::ZERO,
            counters: Counters::default(),
            vtp_missing: None,
            first_problem: None,
            bytes: 0,
            packing: None,
            sample: SizeSample::default(),
            misfit_bytes: None,
            timing: Timing::new(clock),
            flush_after: Duration::ZERO,
            opened: Tick::NEVER,
            is_fast: false,
            first_element: end_element,
            learned_rate: Estimate::default(),
            beyond_rate: None,
            absent_item: None,
            dropped: None,
            quiet_until: Tick::ZERO,
            link,
        }
    }

    pub fn element_bytes_max(&self) -> usize {
        self.directory.element_bytes_max()
    }

    /// The most room to keep for a datagram that has yet to come. More than a reservation's largest element
    /// would seal chunks emptier than the reservation counts on.
    pub(super) fn stride_bytes_max(&self) -> usize {
        (self.element_bytes_max() / 2).min(self.packing.map_or(usize::MAX, |it| it.largest_bytes))
    }

    /// The elements that this source has added.
    pub fn elements(&self) -> std::ops::Range<u64> {
        self.first_element..self.directory.elements().end
    }

    /// The free part of a chunk that has at least `bytes` free, or `None` until the store supplies one.
    pub fn space(&mut self, bytes: usize) -> Option<&mut [u8]> {
        if self.directory.room() < Some(bytes) {
            self.seal_chunk();
        }
        if self.opened == Tick::NEVER && !self.prepare_stripe() {
            return None;
        }
        if self.chunk.is_none() {
            let mut chunk = self.link.supply.pop()?;
            self.unsplit.unpark(&mut chunk[self.directory.end()..]);
            self.chunk = Some(chunk);
            self.link.store_bell.ring();
        }
        let room = self.directory.room()?;
        Some(&mut self.chunk.as_mut()?[self.directory.end()..][..room])
    }

    /// Takes the element that lies at the start of the free space.
    #[inline]
    pub fn accept(&mut self, bytes: usize, now: Now) {
        let chunk = self.chunk.as_deref().expect("an element lies in a chunk");
        let stamp = match &mut self.framing {
            Some(framing) => framing.stamp(&chunk[self.directory.end()..][..bytes], now.utc),
            None => Stamp::Exact(now.utc),
        };
        self.accept_as(bytes, stamp, &[], now);
    }

    /// The same for one whose time is known, and that may have come with keys.
    #[inline]
    pub(super) fn accept_as(&mut self, bytes: usize, stamp: Stamp, supplied: &[u8], now: Now) {
        let chunk = self.chunk.as_deref_mut().expect("an element lies in a chunk");
        let (element, mark) =
            (&chunk[self.directory.end()..][..bytes], self.timing.mark(bytes, stamp));
        let ends_block = self.directory.push(mark, supplied);
        if let Some(indexing) = &mut self.indexing {
            indexing.add(element, supplied, ends_block, now);
        }
        // The index has seen the element, so now it may be encrypted.
        if ends_block {
            self.directory
                .end_block(chunk, |chunk, block| self.striping.encoder.add_block(chunk, block));
        }
        (self.bytes, self.latest) = (self.bytes + bytes as u64, now.tick);
        if let Some(dropped) = self.dropped.take() {
            let dropped = Dropped { span: dropped.span.join(mark.reach()), ..dropped };
            self.dropped = (!self.link.note(Message::Dropped(dropped))).then_some(dropped);
        }
        if self.opened == Tick::NEVER {
            self.opened = now.tick;
            self.flush_after = Duration::from_nanos(self.link.flush_after_ns.load(Relaxed));
            self.link.seal_at.store(self.seal_at().0, Relaxed);
            self.link.store_bell.ring();
        }
    }

    /// Copies one element in, and returns false if it has to wait for a buffer.
    pub fn append(&mut self, element: &[u8], now: Now) -> bool {
        let Some(space) = self.space(element.len()) else { return false };
        space[..element.len()].copy_from_slice(element);
        self.accept(element.len(), now);
        true
    }

    /// The same for a caller's append, which is one element only in a raw stream. Returns whether
    /// it was taken, or `None` if it has to wait for a buffer.
    pub fn append_raw(
        &mut self,
        bytes: usize,
        fill: impl FnOnce(&mut [u8]),
        supplied: &[u8],
        now: Now,
    ) -> Option<Result<bool>> {
        let bytes_max = self.element_bytes_max() - supplied.len();
        if self.framing.is_some() {
            Some(Ok(false))
        } else if bytes > bytes_max {
            Some(Err(error!(
                Invalid,
                "an element of {bytes} bytes is over this pool's limit of {bytes_max}; use larger chunks"
            )))
        } else {
            fill(&mut self.space(bytes + supplied.len())?[..bytes]);
            self.accept_as(bytes, Stamp::Exact(now.utc), supplied, now);
            Some(Ok(true))
        }
    }

    /// A chunk waits for half of `flush_after`. Its write has a quarter, and its flush the last.
    fn seal_at(&self) -> Tick {
        self.striping.close_at.min(self.opened + self.flush_after / 2)
    }

    /// When it must next be tended, if nothing comes.
    pub fn due(&self) -> Tick {
        self.indexing.iter().map(|indexing| indexing.packer.due()).fold(self.seal_at(), Tick::min)
    }

    /// Its own, and its index's.
    pub fn links(&self) -> Vec<Arc<SourceLink>> {
        let index = self.indexing.iter().map(|indexing| indexing.packer.link.clone());
        [self.link.clone()].into_iter().chain(index).collect()
    }

    /// Sends everything that has been taken to the store, with its parity.
    pub fn seal(&mut self) {
        self.finish_chunk(false);
        self.close_stripe();
        self.link.seal_at.store(Tick::NEVER.0, Relaxed);
    }

    /// The open chunk has no room for the next element.
    pub(super) fn seal_chunk(&mut self) {
        self.finish_chunk(true);
    }

    fn finish_chunk(&mut self, is_full: bool) {
        let Some(mut buf) = self.chunk.take_if(|_| self.opened != Tick::NEVER) else { return };
        self.unsplit.park(&buf[self.directory.end()..]);
        let (extent, opened) =
            (self.directory.finish(&mut buf), std::mem::replace(&mut self.opened, Tick::NEVER));
        let seal_at = opened + self.flush_after / 2;
        // An index chunk has waited long enough, and would hold up what is known to be durable.
        let flush_by =
            if extent.stream.is_index() { Tick::ZERO } else { seal_at + self.flush_after / 4 };
        let is_short = !std::mem::replace(&mut self.is_fast, is_full) && !is_full;
        if let Some(packing) = self.packing.filter(|_| is_full) {
            self.misfit_bytes =
                packing.misfit_bytes(&mut self.sample, &extent).or(self.misfit_bytes);
        }
        self.send_chunk(buf, extent, is_short, [opened, seal_at, flush_by]);
        self.link.seal_at.store(self.seal_at().0, Relaxed);
        self.publish();
    }

    /// Does what the time or the store asks for, publishes the gauges, and says whether it was busy.
    /// Sources call it after every batch.
    pub fn tend(&mut self, now: Now) -> bool {
        let is_wanted = self.unsealed_from() < self.link.seal_before.load(Relaxed);
        let is_due = self.seal_at() != Tick::NEVER && (is_wanted || now.tick >= self.seal_at());
        if is_due {
            self.seal();
        }
        self.report_timing(now);
        if let Some(bytes) = self.misfit_bytes.take() {
            self.tell_store(Problem::Misfit { bytes }, now);
        }
        self.publish();
        let is_busy = self.indexing.as_mut().is_some_and(|indexing| indexing.tend(now)) || is_due;
        let Some(Peek { from, mut buffer, reply }) = self.link.peeks.pop() else { return is_busy };
        let extent = match &self.chunk {
            Some(chunk) => self.directory.copy(chunk, from, PEEK_BYTES_MAX, &mut buffer),
            None => Extent::EMPTY,
        };
        let _ = reply.try_send((buffer, extent));
        true
    }

    fn report_timing(&mut self, now: Now) {
        let Some(framing) = &self.framing else { return };
        let (learned, beyond) = (framing.learned_rate(), framing.beyond_rate());
        let absent = framing.absent_item();
        let rate = LearnedRate {
            elements: self.first_element + learned.since..u64::MAX,
            frame_rate: learned.frame_rate,
        };
        if learned != self.learned_rate && self.link.note(Message::Rate(rate)) {
            self.learned_rate = learned;
        }
        if let Some(number) = beyond.filter(|_| beyond != self.beyond_rate) {
            self.beyond_rate = beyond;
            self.report(Problem::BeyondRate { number }, now);
        }
        if let Some(id) = absent.filter(|_| absent != self.absent_item) {
            self.absent_item = absent;
            self.report(Problem::AbsentItem { id }, now);
        }
    }

    fn publish(&mut self) {
        let by_frames = || self.framing.as_ref().map_or(0, |framing| framing.missing());
        // What was dropped here leaves gaps too, but is not the sender's or the network's fault.
        let gaps = self.vtp_missing.unwrap_or_else(by_frames);
        self.counters.missing = gaps.saturating_sub(self.counters.dropped);
        self.link.publish(Gauges {
            end_element: self.elements().end,
            end_byte: self.directory.end_byte(),
            open_bytes: self.directory.payload_bytes() as u64,
            open: self.directory.reach(),
            newest: self.directory.hull().greatest,
            clock: self.timing.clock,
            counters: self.counters,
        });
    }

    /// Counts bytes that are no element.
    pub(super) fn reject(&mut self, bytes: usize, problem: Problem, now: Now) {
        self.counters.malformed += 1;
        self.counters.skipped_bytes += bytes as u64;
        self.report(problem, now);
    }

    fn report(&mut self, problem: Problem, now: Now) {
        self.first_problem.get_or_insert(problem);
        self.tell_store(problem, now);
    }

    fn tell_store(&mut self, problem: Problem, now: Now) {
        if now.tick >= self.quiet_until && self.link.note(Message::Problem(problem)) {
            self.quiet_until = now.tick + PROBLEM_INTERVAL;
        }
    }

    /// Notes datagrams dropped since the last element. The next one says how long the gap was.
    pub(super) fn note_dropped(&mut self, count: u64) {
        let span = if self.timing.last.time == Timestamp::MIN {
            Span::EMPTY
        } else {
            self.timing.last.reach()
        };
        let before_element = self.elements().end;
        self.dropped.get_or_insert(Dropped { before_element, count: 0, span }).count += count;
    }

    /// Reports drops that no element has followed.
    pub(super) fn report_dropped(&mut self, now: Now) {
        let Some(dropped) = self.dropped else { return };
        let end = match self.framing.is_some() && !dropped.span.is_empty() {
            true => self.timing.extrapolate(dropped.count),
            false => Span::at(now.utc),
        };
        if self.link.note(Message::Dropped(Dropped { span: dropped.span.join(end), ..dropped })) {
            self.dropped = None;
        }
    }
}

/// However a source ends, its elements reach the store.
impl Drop for Packer {
    fn drop(&mut self) {
        self.seal();
        self.publish();
        self.indexing = None;
        for buf in self.chunk.take().into_iter().chain(self.striping.encoder.sums.buffers.drain(..))
        {
            self.link.send(Message::Unused(buf));
        }
        self.link.send(Message::Closed);
    }
}
