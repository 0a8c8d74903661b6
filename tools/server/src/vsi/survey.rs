//! Describes a selection for `scan_check?` and `mode?`, by reading only the frames at its two ends.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use forebay_engine::{Format, Item, Selection, Timestamp};
use forebay_service::Service;

use super::{
    mode::Mode,
    syntax::{Outcome, known, refusal},
    vex::{self, SECOND},
};

const HEAD_BYTES: u64 = 8 << 20;
/// How long a survey may read. Reads get only spare disk time, and the Field System does not wait long.
const TIMEOUT: Duration = Duration::from_secs(3);
const MARK5B_HEADER_BYTES: usize = 16;

/// Calls `visit` on each timed frame until it returns false. Returns whether every frame was visited.
fn walk(
    service: &Service,
    selection: &Selection,
    deadline: Instant,
    mut visit: impl FnMut(i64, &[u8]) -> bool,
) -> Outcome<bool> {
    let mut reader = service.reader(selection)?;
    while let Some(item) = reader.next_item()? {
        if let Item::Data(batch) = item {
            let mut timed = batch.elements().filter_map(|(time, frame)| Some((time?, frame)));
            if !timed.all(|(time, frame)| visit(time.unix_nanos(), frame)) {
                return Ok(false);
            }
        }
        if Instant::now() > deadline {
            return Err(refusal!(Busy, "the devices have no time to spare for reading; try again"));
        }
    }
    Ok(true)
}

/// The time of the selection's first frame.
pub fn first(service: &Service, selection: &Selection) -> Outcome<Option<i64>> {
    let mut first = None;
    walk(service, selection, Instant::now() + TIMEOUT, |time, _| {
        first = Some(time);
        false
    })?;
    Ok(first)
}

/// What a VDIF header says of its frame.
struct Vdif {
    thread: u32,
    header_bytes: usize,
    channels: u64,
    /// Bits per sample, counting both parts of a complex sample.
    bits: u64,
}

impl Vdif {
    /// Parses a frame's header. Returns `None` if the frame is marked invalid, since its fields may be
    /// blank.
    fn read(frame: &[u8]) -> Option<Self> {
        let (words, _) = frame.first_chunk::<16>()?.as_chunks::<4>();
        let word = |at: usize| u32::from_le_bytes(words[at]);
        (word(0) >> 31 == 0).then(|| Self {
            thread: word(3) >> 16 & 0x3ff,
            header_bytes: if word(0) >> 30 == 1 { 16 } else { 32 },
            channels: 1 << (word(2) >> 24 & 31),
            bits: u64::from((word(3) >> 26 & 31) + 1) << (word(3) >> 31),
        })
    }
}

/// The first frames of a selection.
pub struct Head {
    format: Format,
    times: BTreeSet<i64>,
    threads: BTreeSet<u32>,
    vdif: Option<Vdif>,
    frame_bytes: usize,
    bytes: u64,
    /// Whether these frames are the whole selection.
    is_all: bool,
    deadline: Instant,
}

impl Head {
    pub fn read(service: &Service, selection: &Selection, format: Format) -> Outcome<Self> {
        let mut head = Self {
            format,
            times: BTreeSet::new(),
            threads: BTreeSet::new(),
            vdif: None,
            frame_bytes: 0,
            bytes: 0,
            is_all: false,
            deadline: Instant::now() + TIMEOUT,
        };
        head.is_all = walk(service, selection, head.deadline, |time, frame| {
            if let Some(vdif) = Vdif::read(frame).filter(|_| format == Format::Vdif) {
                head.threads.insert(vdif.thread);
                head.vdif = Some(vdif);
            }
            head.times.insert(time);
            (head.frame_bytes, head.bytes) = (frame.len(), head.bytes + frame.len() as u64);
            head.bytes < HEAD_BYTES
        })?;
        Ok(head)
    }

    fn threads(&self) -> u64 {
        self.threads.len().max(1) as u64
    }

    /// Frames per second in each thread. Timestamps are rounded, so the rate is averaged over every
    /// step between consecutive frames.
    fn frame_rate(&self) -> Option<u64> {
        let steps =
            || self.times.iter().zip(self.times.iter().skip(1)).map(|(a, b)| b.abs_diff(*a));
        let least = steps().min().filter(|&least| least < SECOND as u64)?;
        let unbroken = || steps().filter(|&step| step < least + least.div_ceil(2));
        let (count, nanos) = (unbroken().count() as u64, unbroken().sum::<u64>());
        Some((count * SECOND as u64 + nanos / 2) / nanos)
    }

    fn payload_bytes(&self) -> usize {
        let is_mark5b = self.format == Format::Mark5b;
        let other = if is_mark5b { MARK5B_HEADER_BYTES } else { 0 };
        self.frame_bytes.saturating_sub(self.vdif.as_ref().map_or(other, |vdif| vdif.header_bytes))
    }

    fn mbps(&self) -> Option<f64> {
        let frames = self.frame_rate()? * self.threads();
        Some(frames as f64 * self.payload_bytes() as f64 * 8.0 / 1e6)
    }

    /// The mode that the frames' headers imply. Only VDIF headers carry enough to tell.
    pub fn mode(&self) -> Option<Mode> {
        let vdif = self.vdif.as_ref()?;
        Some(Mode {
            family: if vdif.header_bytes == 16 { "VDIFL" } else { "VDIF" },
            payload_bytes: self.payload_bytes() as u64,
            mbps: self.mbps()?,
            channels: vdif.channels * self.threads(),
            bits: vdif.bits,
        })
    }

    /// The greatest frame time in a selection that ends at `to`. Reads ever longer windows before `to`
    /// until one has a frame.
    fn last(&self, service: &Service, selection: &Selection, to: i64) -> Outcome<Option<i64>> {
        let (mut tail, mut last, mut length) = (selection.clone(), None, SECOND / 1000);
        let seen = self.times.last().copied();
        let mut from = to;
        while !self.is_all && last.is_none() && seen.is_some_and(|seen| from > seen) {
            (from, length) = (to.saturating_sub(length), length.saturating_mul(2));
            tail.from = Some(Timestamp::from_unix_nanos(from).into());
            walk(service, &tail, self.deadline, |time, _| {
                last = last.max(Some(time));
                true
            })?;
        }
        Ok(last.max(seen))
    }

    /// The fields of `scan_check?` that follow the label, for a selection that ends at `to`.
    pub fn check(&self, service: &Service, selection: &Selection, to: i64) -> Outcome<Vec<String>> {
        let Some((&first, last)) = self.times.first().zip(self.last(service, selection, to)?)
        else {
            return Ok(vec!["?".into()]);
        };
        // An exact count would read the whole scan. The estimate counts whole chunks, so it can only
        // understate a loss.
        let stored =
            if self.is_all { self.bytes } else { service.reader(selection)?.bytes_estimate() };
        let (span, second) = (i128::from(last.abs_diff(first)), i128::from(SECOND));
        let extent = self.frame_rate().map(i128::from).map(|rate| {
            let frames = (span * rate + second / 2) / second + 1;
            let expected = frames * i128::from(self.threads()) * self.frame_bytes as i128;
            (frames * second / rate, expected - i128::from(stored))
        });
        let length = extent.and_then(|(nanos, _)| i64::try_from(nanos).ok());
        let missing = extent.map(|(_, bytes)| if self.is_all { bytes } else { bytes.max(0) });
        let tracks = self.vdif.as_ref().map(|vdif| vdif.channels * vdif.bits * self.threads());
        let mut fields = vec![
            self.format.to_string(),
            known(tracks),
            vex::show(first),
            known(length.map(vex::show_seconds)),
            known(self.mbps().map(|mbps| format!("{mbps}Mbps"))),
            known(missing),
        ];
        fields.extend(self.vdif.as_ref().map(|_| self.frame_bytes.to_string()));
        Ok(fields)
    }
}
