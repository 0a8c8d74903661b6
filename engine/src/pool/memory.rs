//! Decides how many buffers a pool has, and which of them readers get.

use bytesize::ByteSize;

use super::PoolOptions;
use crate::{
    Format,
    admission::{BUFFERS_MAX, Buffers, Resources},
    error::{Result, bail},
    ingest::{ExpectedSource, StreamOptions},
};

/// By default there is this much besides what the reservations need.
const SHARED_BYTES: usize = 256 << 20;
const SHARED_CHUNKS_MIN: usize = 20;
/// By default there is room for this many writers of streams that are not listed.
const UNLISTED_WRITERS: usize = 2;

/// A pool's memory, in chunks.
pub(super) struct Memory {
    pub chunks: usize,
    /// What the reservations need of it, and what they and the other listeners do.
    reserved: Buffers,
    needed: Buffers,
}

impl Memory {
    /// Fails if the options give too little for any pool.
    pub fn of(options: &PoolOptions, resources: &Resources) -> Result<Self> {
        let (booking, chunk_bytes) = (resources.book(&options.admittees()), resources.chunk_bytes);
        let (reserved, needed) =
            (booking.buffers(), resources.needed_buffers(&booking, &options.streams));
        let floor = resources.least_buffers(Buffers::default());
        let chunks = match options.memory_bytes {
            None => {
                let sources: usize = options.streams.iter().map(likely_sources).sum();
                let shared = (SHARED_BYTES / chunk_bytes)
                    .max(SHARED_CHUNKS_MIN)
                    .max(resources.buffers_for(sources + UNLISTED_WRITERS));
                (reserved.total() + shared)
                    .max(needed.total() + resources.buffers_for(UNLISTED_WRITERS))
            }
            Some(0) => {
                let none = Buffers::default();
                return Ok(Self { chunks: floor, reserved: none, needed: none });
            }
            Some(bytes) if bytes < (floor * chunk_bytes) as u64 => bail!(
                Invalid,
                "memory is {}, but this pool needs {floor} buffers of {}; raise it to {}",
                ByteSize(bytes),
                ByteSize(chunk_bytes as u64),
                ByteSize((resources.least_buffers(needed) * chunk_bytes) as u64)
            ),
            Some(bytes) => (bytes / chunk_bytes as u64) as usize,
        };
        Ok(Self { chunks: chunks.min(BUFFERS_MAX), reserved, needed })
    }
}

/// How many sources on spare time the default memory makes room for. A stream with no listener may be
/// recorded. But a raw one with a key has to be listed even for appends, which take no buffers.
fn likely_sources(stream: &StreamOptions) -> usize {
    let is_of_appends = stream.expected_source == ExpectedSource::None
        && stream.format == Format::Raw
        && stream.key_file.is_some();
    if stream.reserves() || is_of_appends { 0 } else { 1 + usize::from(!stream.index.is_empty()) }
}

/// If the streams need more than there is, they are refused when they come to run.
pub(super) fn buffers(
    options: &PoolOptions,
    resources: &Resources,
    is_resident: bool,
) -> Result<Buffers> {
    let Memory { chunks, reserved, needed } = Memory::of(options, resources)?;
    let size = |chunks: usize| ByteSize(chunks as u64 * resources.chunk_bytes as u64);
    if let Some(available) =
        available_bytes().filter(|&available| is_resident && size(chunks).0 > available)
    {
        bail!(
            Refused,
            "the buffers need {}, and this machine has {} free; lower `memory`",
            size(chunks),
            ByteSize(available)
        );
    }
    Ok(match reserved.total() < chunks {
        true => resources.divide(chunks, reserved, needed),
        false => resources.divide(chunks, Buffers::default(), Buffers::default()),
    })
}

/// Touching more than this would summon the kernel's out-of-memory killer instead of an error.
fn available_bytes() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/meminfo").ok()?;
    let figure = |key: &str| {
        text.lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let reserved_kib = figure("HugePages_Free:")
        .zip(figure("Hugepagesize:"))
        .map_or(0, |(pages, kib)| pages * kib);
    Some(figure("MemAvailable:")?.max(reserved_kib) << 10)
}
