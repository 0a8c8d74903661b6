//! Made-up input in each format: noise, under headers that count up as a sender's would.

use forebay_engine::Format;

use crate::{Failure, Result};

/// About as much as one receive call takes from a busy socket. A batch stays in the CPU cache, as that
/// data would.
const BATCH_BYTES: usize = 256 << 10;
const FRAME_RATE: u64 = 12_800;
const THREADS: u64 = 4;
/// 2025-01-01, which is VDIF's epoch 50 and a day whose MJD ends in 676.
const START_SECONDS: u64 = 1_735_689_600;
const PCAP_HEADER: [u32; 6] = [0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 65_535, 1];
const PCAP_RECORD_BYTES: usize = 16;

pub struct Frames {
    format: Format,
    /// The size of one frame. For pcap, this includes the record header.
    frame_bytes: usize,
    batch: Vec<u8>,
    made: u64,
}

/// The size of a frame: the usual one, unless another is asked for and the format allows it.
pub fn frame_bytes(format: Format, asked: Option<usize>) -> Result<usize> {
    let (usual, step) = match format {
        Format::Vdif => (8032, Some(8)),
        Format::Pcap => (1500, Some(1)),
        Format::Raw | Format::Spead => (8192, Some(1)),
        Format::Mark5b => (10_016, None),
        Format::Lwa => (4128, None),
        Format::Layout(layout) => (layout.frame_bytes as usize, None),
        other => return Err(Failure::usage(format_args!("{other} frames cannot be made up"))),
    };
    match (asked.filter(|&asked| asked != usual), step) {
        (None, _) => Ok(usual),
        (Some(asked), Some(step)) if (64..=16_384).contains(&asked) && asked % step == 0 => {
            Ok(asked)
        }
        (_, Some(_)) => {
            Err(Failure::usage("a frame has from 64 to 16,384 bytes, and VDIF's a multiple of 8"))
        }
        (_, None) => Err(Failure::usage(format_args!(
            "a {format} frame has {usual} bytes; leave its size out"
        ))),
    }
}

pub fn frame_rate(format: Format) -> Option<u32> {
    matches!(format, Format::Vdif | Format::Mark5b).then_some(FRAME_RATE as u32)
}

impl Frames {
    pub fn new(format: Format, frame_bytes: usize) -> Self {
        let frame_bytes = frame_bytes + if format == Format::Pcap { PCAP_RECORD_BYTES } else { 0 };
        let mut batch = vec![0; frame_bytes * (BATCH_BYTES / frame_bytes).max(1)];
        fastrand::Rng::with_seed(0).fill(&mut batch);
        Self { format, frame_bytes, batch, made: 0 }
    }

    /// The bytes that must come before the first frame, if the format has a file header.
    pub fn preamble(&self) -> Option<Vec<u8>> {
        (self.format == Format::Pcap).then(|| PCAP_HEADER.map(u32::to_le_bytes).concat())
    }

    /// The next frames, in the pieces that they are to be appended in.
    pub fn next(&mut self) -> std::slice::Chunks<'_, u8> {
        for frame in self.batch.chunks_mut(self.frame_bytes) {
            stamp(self.format, frame, self.made);
            self.made += 1;
        }
        self.batch.chunks(if self.format == Format::Raw { self.frame_bytes } else { usize::MAX })
    }
}

fn put<const N: usize>(frame: &mut [u8], words: impl IntoIterator<Item = [u8; N]>) {
    frame.as_chunks_mut().0.iter_mut().zip(words).for_each(|(place, word)| *place = word);
}

fn stamp(format: Format, frame: &mut [u8], ordinal: u64) {
    let (len, little) = (frame.len() as u64, |word: u64| (word as u32).to_le_bytes());
    let (source, step) = (ordinal % THREADS, ordinal / THREADS);
    match format {
        Format::Vdif => {
            let (second, number) = (step / FRAME_RATE, step % FRAME_RATE);
            put(
                frame,
                [second, 50 << 24 | number, len / 8, 1 << 26 | source << 16, 0, 0, 0, 0]
                    .map(little),
            );
        }
        Format::Mark5b => {
            let bcd = |number: u64| {
                (0..8).map(|place| (number / 10u64.pow(place) % 10) << (4 * place)).sum::<u64>()
            };
            let (second, number) = (ordinal / FRAME_RATE % 86_400, ordinal % FRAME_RATE);
            let fraction = bcd(number * 10_000 / FRAME_RATE);
            put(frame, [0xabad_deed, number, bcd(67_600_000 + second), fraction << 16].map(little));
        }
        // DRX: one beam's two tunings and two polarisations, at a tenth of the 196 MHz clock.
        Format::Lwa => {
            let id = 1 | (1 + source % 2) << 3 | (source / 2) << 7;
            let ticks = START_SECONDS * 196_000_000 + step * 40_960;
            put(frame, [0xdec0_de5c << 32 | id << 24, 10 << 16, ticks, 0].map(u64::to_be_bytes));
        }
        // Heaps of four packets.
        Format::Spead => {
            let payload = len - 40;
            let items =
                [(1, step + 1), (2, THREADS * payload), (3, source * payload), (4, payload)];
            let items = items.map(|(id, value): (u64, u64)| 1 << 63 | id << 48 | value);
            put(frame, [0x5304_0206_0000_0004].into_iter().chain(items).map(u64::to_be_bytes));
        }
        // UDP over IPv4, from 1,024 hosts to 65,536.
        Format::Pcap => {
            let (size, mixed) =
                (len - PCAP_RECORD_BYTES as u64, ordinal.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            put(
                frame,
                [START_SECONDS + ordinal / 1_000_000, ordinal % 1_000_000, size, size].map(little),
            );
            let ip = [
                0x0800,
                0x4500,
                size - 14,
                0,
                0,
                0x4011,
                0,
                0x0a00,
                mixed >> 54,
                0x0a01,
                mixed >> 32,
            ];
            let words = ip.into_iter().chain([1024 + source, 2630, size - 34, 0]);
            put(
                &mut frame[PCAP_RECORD_BYTES + 12..],
                words.map(|word| (word as u16).to_be_bytes()),
            );
        }
        Format::Layout(layout) => {
            for field in layout.time.iter().chain(&layout.seconds) {
                frame[field.offset as usize..][..field.width.into()].fill(0);
            }
            frame[layout.sync_offset as usize..][..layout.sync.len()].copy_from_slice(&layout.sync);
        }
        _ => {}
    }
}
