//! Bounds how well a stream's elements fill its chunks, so that a reservation holds for their sizes.
//!
//! An element is never split, so a large one can leave the end of a chunk empty. Each element also has a
//! mark in the chunk's directory, which matters for small ones. `docs/admission.md` has the table of sizes.

use std::ops::RangeInclusive;

use forebay_sys::DATAGRAM_BYTES_MAX;

use super::{ExpectedSource, StreamOptions};
use crate::{
    frame::Format,
    layout::{DirectoryBuilder, Element, Extent, HEADER_BYTES},
};

/// The least average size that a reservation counts on unless it is told, for a sender that cannot wait.
const SMALLEST_BYTES: usize = 1024;
/// The same for a sender that can. Smaller elements only slow it by the share of their marks.
const PATIENT_SMALLEST_BYTES: usize = 4096;
/// The mark of an element that has the size of the one before it, and a time within 17 s of that one's.
const MARK_BYTES: usize = 6;
/// The same for an element that is timed by its arrival, where only a pause has a step of over 0.1 s.
const RAW_MARK_BYTES: usize = 5;
/// The shortest mark: neither the size nor the time has changed.
const MARK_BYTES_MIN: usize = 2;
/// A supplied key's place and its longest value.
const KEY_BYTES: usize = 9;
/// The first mark of each block has a whole size and a whole time.
const BLOCK_MARK_SHARE: f64 = 16.0 / 65_536.0;
/// A source may want this much room beyond an element, as for a capture file's record header.
const SLACK_BYTES: usize = 80;
/// The journal gives each element a whole size and a whole time.
const PIECE_MARK_BYTES: usize = 12;
/// A chunk's directory may take this much more of its payload than planned before that is reported.
const REPORTED_EXCESS: f64 = 0.01;
/// Sizes are judged by their average over this many full chunks.
const SAMPLE_CHUNKS: u32 = 8;

/// The sums of a source's latest full chunks.
#[derive(Default)]
pub(super) struct SizeSample {
    chunks: u32,
    elements: u64,
    payload_bytes: u64,
    directory_bytes: u64,
}

/// What a stream's chunks can be like.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packing {
    /// The least average size of its elements, and the size of the largest.
    pub smallest_bytes: usize,
    pub largest_bytes: usize,
    /// The least average payload of the chunks that are sealed for being full, and the most of any chunk.
    pub payload_bytes_min: f64,
    pub payload_bytes_max: f64,
    /// The most that marks add to a byte of payload in a chunk, and in a piece.
    pub mark_share: f64,
    pub piece_mark_share: f64,
    /// The room in a chunk for payload and marks.
    capacity_bytes: usize,
    chunk_bytes: usize,
}

impl Packing {
    pub fn of(stream: &StreamOptions, chunk_bytes: usize) -> Self {
        let is_encrypted = stream.key_file.is_some();
        let tight = Self::tight(chunk_bytes, is_encrypted);
        if stream.is_journal() {
            return tight;
        }
        let capacity = tight.capacity_bytes;
        let (smallest, largest) = Self::sizes(stream, chunk_bytes).into_inner();
        let (smallest, largest) = (smallest.min(largest).min(capacity), largest.min(capacity));
        let keys = stream.keys.len() * KEY_BYTES + usize::from(!stream.keys.is_empty());
        let mark = if stream.format == Format::Raw { RAW_MARK_BYTES } else { MARK_BYTES };
        let mark = mark + usize::from(smallest < largest) + keys;
        let mark_share = mark as f64 / smallest as f64 + BLOCK_MARK_SHARE;
        let piece_mark =
            PIECE_MARK_BYTES + keys + if is_encrypted { Element::ENCRYPTION_BYTES } else { 0 };

        let room = (capacity - SLACK_BYTES) as f64 * (1.0 - BLOCK_MARK_SHARE);
        let widest = (largest + mark) as f64;
        let by_count = (room / widest).floor().max(1.0) * smallest as f64;
        // A full chunk and the element that it had no room for are together more than a chunk. So however
        // large the elements are, chunks are on average half full.
        let by_room = (room - widest).max(room / 2.0) / (1.0 + mark as f64 / smallest as f64);
        let most = match smallest == largest {
            true => (capacity + MARK_BYTES_MIN) / (largest + MARK_BYTES_MIN) * largest,
            false => capacity,
        };
        Self {
            smallest_bytes: smallest,
            largest_bytes: largest,
            payload_bytes_min: by_count.max(by_room).min(most as f64),
            payload_bytes_max: most as f64,
            mark_share,
            piece_mark_share: piece_mark as f64 / smallest as f64,
            ..tight
        }
    }

    /// For a hidden stream, whose chunks are counted as full.
    pub fn tight(chunk_bytes: usize, is_encrypted: bool) -> Self {
        let capacity_bytes = DirectoryBuilder::capacity(chunk_bytes, is_encrypted);
        Self {
            smallest_bytes: 0,
            largest_bytes: 0,
            payload_bytes_min: capacity_bytes as f64,
            payload_bytes_max: capacity_bytes as f64,
            mark_share: 0.0,
            piece_mark_share: 0.0,
            capacity_bytes,
            chunk_bytes,
        }
    }

    /// The sizes that a stream declares or its format fixes, or else those that its source may bring.
    fn sizes(stream: &StreamOptions, chunk_bytes: usize) -> RangeInclusive<usize> {
        let fixed = stream.format.frame_bytes().map(|bytes| bytes..=bytes);
        fixed.or_else(|| stream.element_bytes.clone()).unwrap_or_else(|| {
            let smallest = match stream.expected_source {
                ExpectedSource::Datagrams => SMALLEST_BYTES,
                ExpectedSource::Tcp | ExpectedSource::None => PATIENT_SMALLEST_BYTES,
            };
            let largest = match stream.format {
                // Longer reads of a raw stream fill what is left of a chunk.
                Format::Raw => DATAGRAM_BYTES_MAX,
                _ => DATAGRAM_BYTES_MAX.min(stream.frame_options(chunk_bytes).frame_bytes_max),
            };
            smallest..=largest
        })
    }

    /// The most of its slot that a chunk with this payload fills: with its header, and up to a page of padding.
    pub fn stored_bytes(&self, payload_bytes: f64) -> f64 {
        let with_descriptors =
            (self.chunk_bytes - HEADER_BYTES) as f64 / self.capacity_bytes as f64;
        let body = payload_bytes * (1.0 + self.mark_share) * with_descriptors;
        (body + 2.0 * HEADER_BYTES as f64).min(self.chunk_bytes as f64)
    }

    /// Adds a full chunk to `sample`. Whenever that completes it, returns the average size of its elements
    /// if they have made chunks dearer than these bounds allow.
    pub(super) fn misfit_bytes(&self, sample: &mut SizeSample, full: &Extent) -> Option<usize> {
        sample.chunks += 1;
        sample.elements += u64::from(full.elements);
        sample.payload_bytes += u64::from(full.payload_bytes);
        sample.directory_bytes += u64::from(full.directory_bytes);
        let sample = (sample.chunks == SAMPLE_CHUNKS).then(|| std::mem::take(sample))?;
        let average = (sample.payload_bytes / sample.elements.max(1)) as usize;
        let [payload, directory] = [sample.payload_bytes, sample.directory_bytes]
            .map(|sum| sum as f64 / f64::from(SAMPLE_CHUNKS));
        let descriptors = (self.chunk_bytes - HEADER_BYTES - self.capacity_bytes) as f64;
        let directory_max = payload * (self.mark_share + REPORTED_EXCESS) + descriptors;
        let is_small = average < self.smallest_bytes && directory > directory_max;
        let is_large = average > self.largest_bytes && payload < self.payload_bytes_min;
        (is_small || is_large).then_some(average)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{layout::Mark, time::Timestamp};

    /// The extents of 12 full chunks, as a datagram listener seals them.
    fn packed(chunk_bytes: usize, mut next: impl FnMut() -> Mark) -> Vec<Extent> {
        let mut builder = DirectoryBuilder::new(chunk_bytes, Extent::EMPTY, None);
        let (mut chunk, mut extents) = (vec![0; chunk_bytes], Vec::new());
        while extents.len() < 12 {
            let mark = next();
            let is_empty = builder.elements().is_empty();
            if !is_empty && builder.room() < Some(mark.bytes + DirectoryBuilder::ELEMENT_OVERHEAD) {
                extents.push(builder.finish(&mut chunk));
            }
            if builder.push(mark, &[]) {
                builder.end_block(&mut chunk, |_, _| 0);
            }
        }
        extents
    }

    fn declared(sizes: RangeInclusive<usize>, chunk_bytes: usize) -> Packing {
        let mut stream = StreamOptions::new("s", Format::Vdif);
        stream.element_bytes = Some(sizes);
        Packing::of(&stream, chunk_bytes)
    }

    fn misfit(packing: &Packing, extents: &[Extent]) -> Option<usize> {
        let mut sample = SizeSample::default();
        extents.iter().find_map(|extent| packing.misfit_bytes(&mut sample, extent))
    }

    #[test]
    fn real_chunks_are_within_the_bounds_for_any_sizes() {
        for seed in 0..400 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let chunk_bytes = (64 << 10) << rng.u32(..4);
            let capacity = DirectoryBuilder::capacity(chunk_bytes, false);
            let mut size = || match rng.bool() {
                true => (capacity >> rng.u32(..14)).saturating_sub(rng.usize(..40)).max(1),
                false => (capacity / rng.usize(1..9) + rng.usize(..9)).min(capacity),
            };
            let (one, other) = (size(), size());
            let sizes = if rng.bool() { one..=one } else { one.min(other)..=one.max(other) };
            let (packing, mut time) = (declared(sizes.clone(), chunk_bytes), 1 << 60);
            let extents = packed(chunk_bytes, || {
                time += rng.i64(-16_000_000_000..16_000_000_000);
                let choices = [*sizes.start(), *sizes.end(), rng.usize(sizes.clone())];
                Mark { bytes: choices[rng.usize(..3)], time: Timestamp(time), coarse: false }
            });
            let payloads = || extents.iter().map(|extent| f64::from(extent.payload_bytes));
            // The last chunk may have been sealed for an element that is in none of them.
            let least = 12.0 * packing.payload_bytes_min - (sizes.end() - sizes.start()) as f64;
            assert!(payloads().sum::<f64>() >= least, "seed {seed}: {packing:?}");
            for (extent, payload) in extents.iter().zip(payloads()) {
                assert!(payload <= packing.payload_bytes_max, "seed {seed}");
                assert!(
                    extent.chunk_bytes() as f64 <= packing.stored_bytes(payload),
                    "seed {seed}"
                );
            }
            assert_eq!(misfit(&packing, &extents), None, "seed {seed}");
        }
    }

    #[test]
    fn a_known_size_is_counted_exactly() {
        let payload = |bytes| declared(bytes..=bytes, 64 << 10).payload_bytes_min;
        assert_eq!([8032, 9000, 31_000].map(payload), [7.0 * 8032.0, 6.0 * 9000.0, 31_000.0]);
        let mark5b = Packing::of(&StreamOptions::new("s", Format::Mark5b), 64 << 10);
        assert_eq!(mark5b.payload_bytes_min, 6.0 * 10_016.0);
    }

    #[test]
    fn elements_far_outside_the_sizes_are_a_misfit() {
        let packing = declared(2000..=4000, 64 << 10);
        for bytes in [16, 40_000] {
            let extents = packed(64 << 10, || Mark { bytes, time: Timestamp(1), coarse: false });
            assert_eq!(misfit(&packing, &extents), Some(bytes));
        }
    }
}
