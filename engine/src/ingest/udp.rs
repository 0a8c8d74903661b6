//! Receives datagrams in batches, straight into the open chunk.
//!
//! The kernel is told to put each datagram where it would go if it were the size of the last.
//! Anything else (a new size, several frames, garbage) is gathered whole and taken one by one.

use std::{
    io::{self, ErrorKind},
    ops::Range,
    os::fd::AsFd,
    time::Duration,
};

use forebay_sys::{BATCH, DATAGRAM_BYTES_MAX};

use super::{Packer, inlet::Inlet, tcp::DRAIN};
use crate::{
    frame::{Framing, Sample, Sequence},
    layout::DirectoryBuilder,
    name::Name,
    notice::{Notice, Notices, Problem},
    poller::{Poller, Progress, Wait, Watch},
    time::{Now, Tick},
};

const VTP_BYTES: usize = 8;
/// A longer jump in VTP's numbers is a new start and no loss.
const VTP_JUMP_MAX: u64 = 1 << 28;
/// After this many batches, one long datagram no longer sets the stride.
const STRIDE_MEMORY: u32 = 256;
/// How often the kernel is asked for drops that no later datagram has reported.
const AUDIT_INTERVAL: Duration = Duration::from_millis(100);
/// While datagrams come faster than a nap, sleeping through some beats being woken for each.
const NAP_MIN: Duration = Duration::from_micros(200);
const NAP_MAX: Duration = Duration::from_millis(1);
/// With this much buffer for each microsecond of a nap, 100 Gb/s fills only a fifth of it.
const BUFFER_BYTES_PER_NAP_MICRO: usize = 64 << 10;

pub(crate) struct UdpSource {
    /// It is dropped before the packer, whose end tells the store that the port is free.
    inlet: Inlet,
    packer: Packer,
    name: Name,
    notices: Notices,
    watch: Watch,
    /// The bytes before the frames: none, or VTP's.
    prefix: usize,
    detects_vtp: bool,
    vtp: Option<Sequence>,
    stride: usize,
    stride_age: u32,
    /// The last batch's datagrams that are still in scratch buffers, and the unpacked bytes of the first.
    backlog: (Range<usize>, Option<Range<usize>>),
    /// The kernel's count of drops as of the last datagram taken, and as of the last look.
    drops: (u32, u32),
    starved: bool,
    /// When the last batch came.
    received: Tick,
    nap: Duration,
    /// Until then the socket is left to fill, since chasing the sender makes for tiny batches.
    nap_until: Tick,
    audit_at: Tick,
    stop_by: Tick,
}

impl UdpSource {
    pub fn new(
        inlet: Inlet,
        packer: Packer,
        vtp: Option<bool>,
        name: Name,
        notices: Notices,
    ) -> Self {
        let nap = Duration::from_micros((inlet.buffer_bytes / BUFFER_BYTES_PER_NAP_MICRO) as u64);
        // A raw element's time is when it is taken, so a nap blurs it.
        let nap_max = if packer.framing.is_some() { NAP_MAX } else { NAP_MIN };
        Self {
            nap: nap.clamp(NAP_MIN, nap_max),
            nap_until: Tick::ZERO,
            prefix: if vtp == Some(true) { VTP_BYTES } else { 0 },
            detects_vtp: vtp.is_none() && packer.format.is_recognisable(),
            packer,
            name,
            notices,
            inlet,
            watch: Watch::default(),
            vtp: None,
            stride: 0,
            stride_age: 0,
            backlog: (0..0, None),
            drops: (0, 0),
            starved: false,
            received: Tick::ZERO,
            audit_at: Tick::NEVER,
            stop_by: Tick::NEVER,
        }
    }

    /// Takes one batch, and returns whether there was one. With no buffer, it stays in the socket.
    fn receive(&mut self, now: Now) -> io::Result<bool> {
        if now.tick < self.nap_until && self.packer.link.stopped().is_none() {
            return Ok(false);
        }
        let (prefix, stride) = (self.prefix, self.stride);
        let place = stride + DirectoryBuilder::ELEMENT_OVERHEAD;
        let space = if self.backlog.0.is_empty() { self.packer.space(place) } else { None };
        self.starved = space.is_none();
        let Some(space) = space else { return Ok(false) };
        let room = (space.len() / place).min(BATCH);
        let count = self.inlet.receive(space, prefix, stride, room)?;

        let base = self.packer.directory.end();
        let in_place =
            (0..count).take_while(|&i| self.take_in_place(i, base + i * stride, now)).count();
        let chunk = self.packer.chunk.as_deref().expect("the batch lies in a chunk");
        for i in in_place..count {
            if let Some(rest) = self.inlet.datagrams.row(i).get_mut(prefix..) {
                let bytes = rest.len().min(stride);
                rest[..bytes].copy_from_slice(&chunk[base + i * stride..][..bytes]);
            }
        }
        self.backlog.0 = in_place..count;
        self.take_backlog(now);
        self.adapt_stride(count);
        if count < room && now.tick.since(self.received) < 2 * self.nap {
            self.nap_until = now.tick + self.nap;
        }
        self.received = now.tick;
        Ok(true)
    }

    /// Takes datagram `i`, which lies `at` that place in the chunk, if it is exactly one element.
    #[inline]
    fn take_in_place(&mut self, i: usize, at: usize, now: Now) -> bool {
        let bytes = self.inlet.datagrams.length(i).wrapping_sub(self.prefix);
        let Packer { chunk: Some(chunk), framing, directory, .. } = &mut self.packer else {
            return false;
        };
        let is_frame =
            |framing: &dyn Framing| framing.measure(&chunk[at..][..bytes]) == Some(bytes);
        if bytes > self.stride || !framing.as_deref().is_none_or(is_frame) {
            return false;
        }
        if at != directory.end() {
            chunk.copy_within(at..at + bytes, directory.end());
        }
        self.count_drops(self.inlet.dropped_before(i));
        self.count_vtp(i);
        self.packer.accept(bytes, now);
        true
    }

    /// Copies elements out of the rows for as long as there are buffers.
    fn take_backlog(&mut self, now: Now) {
        while let Some(i) = self.backlog.0.clone().next() {
            let mut rest = self.backlog.1.take().or_else(|| self.examine(i, now));
            while let Some(range) = rest.take() {
                let bytes = &self.inlet.datagrams.row(i)[range.clone()];
                let framing = self.packer.framing.as_deref();
                let len = framing.and_then(|framing| framing.measure(bytes)).unwrap_or(bytes.len());
                if len > self.packer.element_bytes_max() {
                    let bytes_max = self.packer.element_bytes_max();
                    self.packer.reject(len, Problem::Oversized { bytes: len, bytes_max }, now);
                } else if !self.packer.append(&bytes[..len], now) {
                    self.backlog.1 = Some(range);
                    return;
                }
                rest = Some(range.start + len..range.end).filter(|rest| !rest.is_empty());
            }
            self.backlog.0.start += 1;
        }
    }

    /// Finds the part of a gathered datagram that is elements, and counts the rest.
    fn examine(&mut self, i: usize, now: Now) -> Option<Range<usize>> {
        self.count_drops(self.inlet.dropped_before(i));
        let row = &*self.inlet.datagrams.row(i);
        let good = |prefix: usize| {
            let body = row.get(prefix..)?;
            let bytes = self
                .packer
                .framing
                .as_deref()
                .map_or(Some(body.len()), |f| framed_bytes(f, body))?;
            Some(prefix..prefix + bytes)
        };
        let other = self.detects_vtp.then(|| good(VTP_BYTES - self.prefix)).flatten();
        // Of two readings, the one that explains more wins, and then the one used before.
        let good = other.into_iter().chain(good(self.prefix)).max_by_key(|range| range.end);
        let bad = &row[good.as_ref().map_or(0, |range| range.end)..];
        if good.is_none() || !bad.is_empty() {
            let (format, bytes, sample) = (self.packer.format, row.len(), Sample::of(row));
            self.packer.reject(bad.len(), Problem::Datagram { format, bytes, sample }, now);
        }
        self.prefix = good.as_ref()?.start;
        self.count_vtp(i);
        good
    }

    fn adapt_stride(&mut self, count: usize) {
        let longest = (0..count).map(|i| self.inlet.datagrams.length(i)).max().unwrap_or(0);
        let most = (self.packer.element_bytes_max() / 2).min(DATAGRAM_BYTES_MAX - VTP_BYTES);
        let longest = longest.saturating_sub(self.prefix).min(most);
        self.stride_age += 1;
        if longest >= self.stride || self.stride_age > STRIDE_MEMORY {
            (self.stride, self.stride_age) = (longest, 0);
        }
    }

    #[inline]
    fn count_vtp(&mut self, i: usize) {
        if self.prefix == VTP_BYTES
            && let Some(number) = self.inlet.datagrams.row(i).first_chunk()
        {
            let number = u64::from_le_bytes(*number);
            let missing = self.packer.vtp_missing.get_or_insert(0);
            self.vtp.get_or_insert_with(|| Sequence::new(number)).note(
                number,
                VTP_JUMP_MAX,
                missing,
            );
        }
    }

    /// `total` is the kernel's count as of the place that the stream has reached.
    #[inline]
    fn count_drops(&mut self, total: u32) {
        if let Some(count) = advance(&mut self.drops.0, total) {
            self.packer.note_dropped(count);
            self.packer.counters.dropped += advance(&mut self.drops.1, total).unwrap_or(0);
        }
    }

    /// Counts drops while nothing is being received, and places them once the socket is empty.
    fn audit(&mut self, is_empty: bool, now: Now) {
        let total = self.inlet.dropped();
        self.packer.counters.dropped += advance(&mut self.drops.1, total).unwrap_or(0);
        self.audit_at = now.tick + AUDIT_INTERVAL;
        if is_empty {
            self.count_drops(total);
            self.packer.report_dropped(now);
            self.audit_at = Tick::NEVER;
        }
    }

    /// Whatever is still in the socket is lost with it, so it is counted.
    fn abandon(&mut self, now: Now) {
        let mut left = self.backlog.0.len() as u64;
        let mut receive = || self.inlet.receive(&mut [], 0, 0, BATCH).ok();
        left += std::iter::from_fn(&mut receive).take(4096).sum::<usize>() as u64;
        if left > 0 {
            self.packer.counters.dropped += left;
            self.packer.note_dropped(left);
        }
        self.audit(true, now);
    }
}

/// How many bytes at the start of a datagram are whole frames, if they are most of it.
fn framed_bytes(framing: &dyn Framing, datagram: &[u8]) -> Option<usize> {
    let mut bytes = 0;
    while let Some(len) = framing.measure(&datagram[bytes..]) {
        bytes += len;
    }
    (bytes > datagram.len() / 2).then_some(bytes)
}

/// Moves a wrapping counter forward to `total`, and returns how far, unless it is there already.
#[inline]
fn advance(counter: &mut u32, total: u32) -> Option<u64> {
    let step = total.wrapping_sub(*counter);
    (step as i32 > 0).then(|| {
        *counter = total;
        step.into()
    })
}

impl Poller for UdpSource {
    fn poll(&mut self, now: Now) -> Progress {
        self.take_backlog(now);
        let busy = self.receive(now).unwrap_or_else(|cause| {
            if !matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
                self.notices.post(Notice::Socket { stream: self.name.clone(), cause });
            }
            false
        });
        if busy || self.starved {
            self.audit_at = self.audit_at.min(now.tick + AUDIT_INTERVAL);
        }
        if now.tick >= self.audit_at {
            self.audit(!self.starved && now.tick.since(self.received) >= AUDIT_INTERVAL, now);
        }
        if self.packer.link.stopped().is_some() {
            self.stop_by = self.stop_by.min(now.tick + DRAIN);
            if !(busy || self.starved) || now.tick >= self.stop_by {
                self.abandon(now);
                return Progress::Done;
            }
        }
        Progress::busy_if(self.packer.tend(now) | busy)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        let naps = now.tick < self.nap_until;
        wait.watch(self.inlet.as_fd(), &mut self.watch, !self.starved && !naps);
        wait.until(if naps { self.nap_until } else { Tick::NEVER });
        wait.until(self.packer.due().min(self.audit_at).min(self.stop_by));
    }
}
