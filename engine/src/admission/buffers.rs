//! Counts the buffers that streams need, and divides a pool's memory between capture and readers.
//!
//! `plan` and start-up both count with this, so a list of streams runs exactly if its plan admits it.

use bytesize::ByteSize;

use super::{Booking, Resources};
use crate::ingest::{ExpectedSource, StreamOptions};

/// io_uring registers at most 16,384 buffers, and each device has one for its checkpoints.
pub(crate) const BUFFERS_MAX: usize = 15_000;

/// Counts of chunk buffers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Buffers {
    pub capture: usize,
    pub reading: usize,
}

impl Buffers {
    pub fn total(self) -> usize {
        self.capture + self.reading
    }
}

/// The fewest buffers with which a source works: its open chunk, the next one or two, and their parity.
pub(crate) fn source_buffers(can_wait: bool, parity: usize) -> usize {
    parity + if can_wait { 2 } else { 3 }
}

/// An index's open chunk and the next, each with its parity.
pub(crate) fn index_buffers(parity: usize) -> usize {
    2 * (1 + parity)
}

impl Resources {
    /// The read buffers that no reservation may take: enough to make a stripe's parity afresh.
    pub fn reading_spare(&self) -> usize {
        usize::from(self.parity).max(1) + 1
    }

    /// The buffers that a stream's source has with no reservation. A stream with no listener has none: a
    /// writer takes them while it runs, and appends never do.
    pub(super) fn unreserved_buffers(&self, stream: &StreamOptions) -> usize {
        let parity = stream.parity.unwrap_or(self.parity).into();
        let index = if stream.index.is_empty() { 0 } else { index_buffers(parity) };
        match stream.expected_source {
            ExpectedSource::None => 0,
            source => source_buffers(source == ExpectedSource::Tcp, parity) + index,
        }
    }

    /// The further read buffers that it takes to rebuild a stream with more parity than the pool's.
    pub(super) fn rebuilding_buffers(&self, stream: &StreamOptions) -> usize {
        (self.parity_of(stream.parity) + 1).saturating_sub(self.reading_spare())
    }

    /// The buffers that `booking` sets aside, and those that `streams` need without a reservation.
    pub fn needed_buffers(&self, booking: &Booking, streams: &[StreamOptions]) -> Buffers {
        let unreserved = streams.iter().filter(|stream| stream.rate.is_none());
        let more: usize = unreserved.map(|stream| self.unreserved_buffers(stream)).sum();
        let reserved = booking.buffers();
        let rebuilding = streams.iter().map(|stream| self.rebuilding_buffers(stream)).max();
        Buffers {
            capture: reserved.capture + more,
            reading: reserved.reading + rebuilding.unwrap_or(0),
        }
    }

    /// Buffers enough for this many listeners with the pool's parity, after readers have taken their quarter.
    pub fn buffers_for(&self, listeners: usize) -> usize {
        let each = (4 * source_buffers(false, self.parity.into())).div_ceil(3);
        (each * listeners).max(each + 2) + self.reading_spare()
    }

    /// The fewest buffers with which the pool meets these needs.
    pub fn least_buffers(&self, needed: Buffers) -> usize {
        (needed.total() + self.reading_spare()).max(self.buffers_for(0))
    }

    /// Divides `chunks`. Readers get a quarter of what is not `reserved`, as far as other sources leave it.
    pub fn divide(&self, chunks: usize, reserved: Buffers, needed: Buffers) -> Buffers {
        let quarter = chunks.saturating_sub(reserved.total()) / 4;
        let most = (reserved.reading + quarter).min(chunks.saturating_sub(needed.capture));
        let reading = most.max(needed.reading + self.reading_spare());
        Buffers { capture: chunks.saturating_sub(reading), reading: reading.min(chunks) }
    }

    /// What to do about a pool that needs `chunks` buffers and has fewer.
    pub(super) fn memory_advice(&self, chunks: usize) -> String {
        match chunks > BUFFERS_MAX {
            true => format!(
                "a pool has at most {BUFFERS_MAX} buffers, so use fewer streams or larger chunks"
            ),
            false => {
                format!(
                    "raise `memory` to {} MiB or more",
                    (chunks * self.chunk_bytes).div_ceil(1 << 20)
                )
            }
        }
    }

    /// Says that `chunks` of memory leave a stream without its buffers. All the streams need `least`.
    pub(super) fn lack_of_buffers(&self, name: &str, chunks: usize, least: usize) -> String {
        let [has, needs] = [chunks, least].map(|it| ByteSize(it as u64 * self.chunk_bytes as u64));
        let advice = self.memory_advice(least);
        format!(
            "{name} has no buffers, because the streams need {needs} and there are {has}; {advice}"
        )
    }
}
