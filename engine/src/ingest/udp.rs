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

use super::{Packer, inlet::Inlet, listener::Turn};
use crate::{
    frame::{Format, Framing, Sample, Sequence},
    layout::DirectoryBuilder,
    notice::Problem,
    poller::{Progress, Wait, Watch},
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

pub(crate) struct UdpIntake {
    inlet: Inlet,
    /// The format of the packer that it feeds.
    format: Format,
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
}

impl UdpIntake {
    pub(super) fn new(inlet: Inlet) -> Self {
        Self {
            inlet,
            format: Format::Raw,
            watch: Watch::default(),
            prefix: 0,
            detects_vtp: false,
            vtp: None,
            stride: 0,
            stride_age: 0,
            backlog: (0..0, None),
            drops: (0, 0),
            starved: false,
            received: Tick::ZERO,
            nap: NAP_MIN,
            nap_until: Tick::ZERO,
            audit_at: Tick::NEVER,
        }
    }

    /// Forgets what it has learned of the frames. The backlog and the kernel's count of drops go on.
    pub(super) fn join(&mut self, packer: &mut Packer, vtp: Option<bool>) {
        let nap_micros = self.inlet.buffer_bytes / BUFFER_BYTES_PER_NAP_MICRO;
        // A raw element's time is when it is taken, so a nap blurs it.
        let nap_max = if packer.framing.is_some() { NAP_MAX } else { NAP_MIN };
        self.nap = Duration::from_micros(nap_micros as u64).clamp(NAP_MIN, nap_max);
        self.prefix = if vtp == Some(true) { VTP_BYTES } else { 0 };
        self.detects_vtp = vtp.is_none() && packer.format.is_recognisable();
        (self.vtp, self.stride) = (None, 0);
        // The rest of a datagram that was divided as another format is no frame of this one.
        if self.format != packer.format && self.backlog.1.take().is_some() {
            self.backlog.0.start += 1;
            packer.counters.dropped += 1;
            packer.note_dropped(1);
        }
        self.format = packer.format;
    }

    /// Takes one batch, and returns whether there was one. With no buffer, it stays in the socket.
    fn receive(&mut self, packer: &mut Packer, now: Now) -> io::Result<bool> {
        let (prefix, stride) = (self.prefix, self.stride);
        let place = stride + DirectoryBuilder::ELEMENT_OVERHEAD;
        let space = if self.backlog.0.is_empty() { packer.space(place) } else { None };
        self.starved = space.is_none();
        let Some(space) = space else { return Ok(false) };
        let room = (space.len() / place).min(BATCH);
        let count = self.inlet.receive(space, prefix, stride, room)?;

        let base = packer.directory.end();
        let in_place = (0..count)
            .take_while(|&i| self.take_in_place(packer, i, base + i * stride, now))
            .count();
        let chunk = packer.chunk.as_deref().expect("the batch lies in a chunk");
        for i in in_place..count {
            if let Some(rest) = self.inlet.datagrams.row(i).get_mut(prefix..) {
                let bytes = rest.len().min(stride);
                rest[..bytes].copy_from_slice(&chunk[base + i * stride..][..bytes]);
            }
        }
        self.backlog.0 = in_place..count;
        self.take_backlog(packer, now);
        self.adapt_stride(packer, count);
        if count < room && now.tick.since(self.received) < 2 * self.nap {
            self.nap_until = now.tick + self.nap;
        }
        self.received = now.tick;
        Ok(true)
    }

    /// Takes datagram `i`, which lies `at` that place in the chunk, if it is exactly one element.
    #[inline]
    fn take_in_place(&mut self, packer: &mut Packer, i: usize, at: usize, now: Now) -> bool {
        let bytes = self.inlet.datagrams.length(i).wrapping_sub(self.prefix);
        let Packer { chunk: Some(chunk), framing, directory, .. } = &mut *packer else {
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
        self.count_drops(packer, self.inlet.dropped_before(i));
        self.count_vtp(packer, i);
        packer.accept(bytes, now);
        true
    }

    /// Copies elements out of the rows for as long as there are buffers.
    fn take_backlog(&mut self, packer: &mut Packer, now: Now) {
        while let Some(i) = self.backlog.0.clone().next() {
            let mut rest = self.backlog.1.take().or_else(|| self.examine(packer, i, now));
            while let Some(range) = rest.take() {
                let bytes = &self.inlet.datagrams.row(i)[range.clone()];
                let framing = packer.framing.as_deref();
                let len = framing.and_then(|framing| framing.measure(bytes)).unwrap_or(bytes.len());
                if len > packer.element_bytes_max() {
                    let bytes_max = packer.element_bytes_max();
                    packer.reject(len, Problem::Oversized { bytes: len, bytes_max }, now);
                } else if !packer.append(&bytes[..len], now) {
                    self.backlog.1 = Some(range);
                    return;
                }
                rest = Some(range.start + len..range.end).filter(|rest| !rest.is_empty());
            }
            self.backlog.0.start += 1;
        }
    }

    /// Finds the part of a gathered datagram that is elements, and counts the rest.
    fn examine(&mut self, packer: &mut Packer, i: usize, now: Now) -> Option<Range<usize>> {
        self.count_drops(packer, self.inlet.dropped_before(i));
        let row = &*self.inlet.datagrams.row(i);
        let good = |prefix: usize| {
            let body = row.get(prefix..)?;
            let bytes =
                packer.framing.as_deref().map_or(Some(body.len()), |f| framed_bytes(f, body))?;
            Some(prefix..prefix + bytes)
        };
        let other = self.detects_vtp.then(|| good(VTP_BYTES - self.prefix)).flatten();
        // Of two readings, the one that explains more wins, and then the one used before.
        let good = other.into_iter().chain(good(self.prefix)).max_by_key(|range| range.end);
        let bad = &row[good.as_ref().map_or(0, |range| range.end)..];
        if good.is_none() || !bad.is_empty() {
            let (format, bytes, sample) = (packer.format, row.len(), Sample::of(row));
            packer.reject(bad.len(), Problem::Datagram { format, bytes, sample }, now);
        }
        self.prefix = good.as_ref()?.start;
        self.count_vtp(packer, i);
        good
    }

    fn adapt_stride(&mut self, packer: &mut Packer, count: usize) {
        let longest = (0..count).map(|i| self.inlet.datagrams.length(i)).max().unwrap_or(0);
        let most = packer.stride_bytes_max().min(DATAGRAM_BYTES_MAX - VTP_BYTES);
        let longest = longest.saturating_sub(self.prefix).min(most);
        self.stride_age += 1;
        if longest >= self.stride || self.stride_age > STRIDE_MEMORY {
            (self.stride, self.stride_age) = (longest, 0);
        }
    }

    #[inline]
    fn count_vtp(&mut self, packer: &mut Packer, i: usize) {
        if self.prefix == VTP_BYTES
            && let Some(number) = self.inlet.datagrams.row(i).first_chunk()
        {
            let number = u64::from_le_bytes(*number);
            let missing = packer.vtp_missing.get_or_insert(0);
            self.vtp.get_or_insert_with(|| Sequence::new(number)).note(
                number,
                VTP_JUMP_MAX,
                missing,
            );
        }
    }

    /// `total` is the kernel's count as of the place that the stream has reached.
    #[inline]
    fn count_drops(&mut self, packer: &mut Packer, total: u32) {
        if let Some(count) = advance(&mut self.drops.0, total) {
            packer.note_dropped(count);
            packer.counters.dropped += advance(&mut self.drops.1, total).unwrap_or(0);
        }
    }

    /// Counts drops while nothing is being received, and places them once the socket is empty.
    fn audit(&mut self, packer: &mut Packer, is_empty: bool, now: Now) {
        let total = self.inlet.dropped();
        packer.counters.dropped += advance(&mut self.drops.1, total).unwrap_or(0);
        self.audit_at = now.tick + AUDIT_INTERVAL;
        if is_empty {
            self.count_drops(packer, total);
            packer.report_dropped(now);
            self.audit_at = Tick::NEVER;
        }
    }

    /// Whatever is still in the socket is lost with it, so it is counted.
    fn abandon(&mut self, packer: &mut Packer, now: Now) {
        let mut left = self.backlog.0.len() as u64;
        let mut receive = || self.inlet.receive(&mut [], 0, 0, BATCH).ok();
        left += std::iter::from_fn(&mut receive).take(4096).sum::<usize>() as u64;
        if left > 0 {
            packer.counters.dropped += left;
            packer.note_dropped(left);
        }
        self.audit(packer, true, now);
    }

    pub(super) fn poll(&mut self, turn: &mut Turn<'_>) -> Progress {
        let now = turn.now;
        self.take_backlog(turn.packer, now);
        let naps = now.tick < self.nap_until && turn.close_by.is_none();
        let received = if naps { Ok(false) } else { self.receive(turn.packer, now) };
        let busy = received.unwrap_or_else(|cause| {
            if !matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
                turn.report(cause);
            }
            false
        });
        if busy || self.starved {
            self.audit_at = self.audit_at.min(now.tick + AUDIT_INTERVAL);
        }
        if now.tick >= self.audit_at {
            let is_empty = !self.starved && now.tick.since(self.received) >= AUDIT_INTERVAL;
            self.audit(turn.packer, is_empty, now);
        }
        if turn.close_by.is_some_and(|close_by| !(busy || self.starved) || now.tick >= close_by) {
            self.abandon(turn.packer, now);
            return Progress::Done;
        }
        Progress::busy_if(busy)
    }

    pub(super) fn wait(&mut self, now: Now, wait: &mut Wait) {
        let naps = now.tick < self.nap_until;
        wait.watch(self.inlet.as_fd(), &mut self.watch, !self.starved && !naps);
        wait.until(if naps { self.nap_until } else { Tick::NEVER });
        wait.until(self.audit_at);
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
