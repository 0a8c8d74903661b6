//! A made-up telescope: VDIF frames of two-bit noise, with one burst in them.

use std::ops::Range;

use forebay_engine::Timestamp;

pub const FRAME_BYTES: usize = 8032;
pub const FRAME_RATE: u64 = 16_000;
const HEADER_BYTES: usize = 32;
/// 2025-01-01T00:00:00Z, as VDIF's half-years and as Unix seconds.
const EPOCH: (u32, i64) = (50, 1_735_689_600);
pub const BURST: Range<u64> = 2400..2480;
/// The low bit of each sample.
const LOW_BITS: u64 = 0x5555_5555_5555_5555;

pub fn time(frame: u64) -> Timestamp {
    Timestamp::from_unix_nanos(
        EPOCH.1 * 1_000_000_000 + (frame * 1_000_000_000 / FRAME_RATE) as i64,
    )
}

/// The same number always gives the same frame.
pub fn frame(number: u64) -> Vec<u8> {
    let (second, within) = ((number / FRAME_RATE) as u32, (number % FRAME_RATE) as u32);
    let header =
        [second, EPOCH.0 << 24 | within, FRAME_BYTES as u32 / 8, 1 << 26 | 0x4662, 0, 0, 0, 0];
    let mut frame: Vec<u8> = header.iter().flat_map(|word| word.to_le_bytes()).collect();
    let mut rng = fastrand::Rng::with_seed(number);
    while frame.len() < FRAME_BYTES {
        let (sign, a, b) = (rng.u64(..) & LOW_BITS, rng.u64(..), rng.u64(..));
        // The outer two of the four levels, 00 and 11, come a quarter of the time, or three quarters.
        let outer = if BURST.contains(&number) { a | b } else { a & b };
        frame.extend((sign << 1 | (sign ^ !outer) & LOW_BITS).to_le_bytes());
    }
    frame
}

/// The share of a frame's samples that are at an outer level.
pub fn power(frame: &[u8]) -> f64 {
    let words = frame[HEADER_BYTES..].as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes));
    let outer: u32 = words.map(|word| (!(word ^ word >> 1) & LOW_BITS).count_ones()).sum();
    f64::from(outer) / (4 * (frame.len() - HEADER_BYTES)) as f64
}
