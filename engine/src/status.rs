//! What a pool says about itself. These are also the keys of `forebay status --json`.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Format, Gap, Timestamp};

/// A pool at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The identity that all of its devices carry.
    pub pool: String,
    /// The unit of writing.
    pub chunk_bytes: u64,
    /// The parity that a stream gets unless it asks for something else.
    pub parity: u8,
    /// The slots of the devices that take chunks.
    pub capacity_bytes: u64,
    /// The slots that holds keep.
    pub held_bytes: u64,
    /// The most that holds may keep.
    pub held_bytes_max: u64,
    /// The share of the devices' time that is reserved. Above one, reservations no longer fit.
    pub reserved_share: f64,
    /// The size of the buffers.
    pub memory_bytes: u64,
    /// What backs the buffers.
    pub hugepages: Pages,
    /// One for each core in use.
    pub reactors: Vec<ReactorStatus>,
    /// What slow streams go through.
    pub journal: JournalStatus,
    /// In the order they were made.
    pub streams: Vec<StreamStatus>,
    /// Members in the pool's order, and then any that could not be opened.
    pub devices: Vec<DeviceStatus>,
    /// In the order they were made.
    pub holds: Vec<HoldStatus>,
}

/// The journal now, and what it has done since the pool was opened.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JournalStatus {
    /// Those that have a copy of it.
    pub devices: Vec<String>,
    /// The size of one copy, and the most memory that it takes.
    pub capacity_bytes: u64,
    /// What it has that is not yet in shared chunks.
    pub used_bytes: u64,
    /// The largest element that it takes.
    pub element_bytes_max: u64,
    /// Over all copies, padding included.
    pub written_bytes: u64,
    /// Each is a write and a flush on every copy.
    pub commits: u64,
    /// How many times the journal has been drained into shared chunks.
    pub checkpoints: u64,
}

/// The kind of memory behind the buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Pages {
    /// Hugepages that the administrator set aside.
    Reserved,
    /// Hugepages that the kernel assembled on request.
    Transparent,
    /// Ordinary pages, which are slower.
    None,
}

/// One pinned thread.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReactorStatus {
    /// `None` in a simulation.
    pub core: Option<usize>,
    /// Time spent on work since the pool was opened, without any spent spinning.
    pub busy_seconds: f64,
}

/// What a stream has stored now, memory included, and what it has failed to store since it was made.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StreamStatus {
    /// As it was given.
    pub name: String,
    /// As it was given. It is serialised as its name, with any `layout` beside it.
    #[serde(flatten, with = "crate::frame::by_name")]
    pub format: Format,
    /// Whether it is stored encrypted.
    pub encrypted: bool,
    /// Whether the pool has the key that it is encrypted with. If not, `problem` says why.
    pub key_loaded: bool,
    /// Where it is listening now.
    pub listen: Option<String>,
    /// Why it cannot receive, if it is meant to listen and a server has found its interface or address gone.
    pub listen_error: Option<String>,
    /// Elements stored.
    pub elements: u64,
    /// Their size.
    pub bytes: u64,
    /// The least time among them.
    pub oldest: Option<Timestamp>,
    /// The greatest time among them.
    pub newest: Option<Timestamp>,
    /// The time of its latest elements, or the machine's for a raw stream. `now` in a selection is just after it.
    pub clock: Option<Timestamp>,
    /// Elements taken since the stream was made, including those that have expired.
    pub received: u64,
    /// Their size.
    pub received_bytes: u64,
    /// The parity that its last source asked for.
    pub parity: u8,
    /// The bytes a second that are reserved for writing it.
    pub rate: Option<u64>,
    /// Reserved chunks of its present source that were written after their deadline.
    pub late: u64,
    /// The least time to their deadline that those of about the last minute had left. It is negative if one was late.
    pub slack_seconds: Option<f64>,
    /// Datagrams that reached this machine but not the stream.
    pub dropped: u64,
    /// Frames that, by the numbering of the others, never reached this machine.
    pub missing: u64,
    /// Datagrams, or runs of bytes, that were not frames.
    pub malformed: u64,
    /// The size of those.
    pub skipped_bytes: u64,
    /// Its `listen_error`, or else the latest thing wrong with what its present source sends, or else what is wrong with its key.
    pub problem: Option<String>,
    /// The keys that its last source was told to index.
    pub index: Vec<String>,
    /// The others that have been queried, and so are indexed as far as its budget goes.
    pub predicted: Vec<String>,
    /// The size of its index on the devices.
    pub index_bytes: u64,
    /// What was lost or dropped among the elements stored.
    pub gaps: Vec<Gap>,
}

/// Whether a device is doing its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DeviceState {
    /// Written and read.
    Online,
    /// Written and read, but getting slower in a way that endangers reservations.
    Degrading,
    /// Takes no chunks until another fails.
    Spare,
    /// Has a copy of the journal, and no chunks.
    Journal,
    /// Read but given no chunks, on request or because it is being removed.
    Resting,
    /// No longer written. What it has is still read if it can be.
    Failed,
    /// It could not be opened, or is not a member of the pool.
    Missing,
}

impl fmt::Display for DeviceState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One device.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// As it was given; empty for a member that no path led to.
    pub path: String,
    /// Its number in the pool; `None` for a path that leads to no member.
    pub number: Option<u16>,
    /// Whether it is doing its job.
    pub state: DeviceState,
    /// How it is driven, such as "io_uring, direct".
    pub driver: String,
    /// As the disk gives it. This and the next two are `None` for a file.
    pub sector_bytes: Option<u32>,
    /// How many commands it takes at once.
    pub queue_depth: Option<u32>,
    /// Whether it has a cache that a power cut would empty, and that flushes therefore drain.
    pub write_cache: Option<bool>,
    /// Its recent speed over what its profile says.
    pub speed: f64,
    /// How many regions its slot map leaves out as slow.
    pub slow_regions: u64,
    /// Its slots.
    pub capacity_bytes: u64,
    /// Those that have a chunk.
    pub used_bytes: u64,
    /// Chunks written since the pool was opened.
    pub written_bytes: u64,
    /// Chunks read since the pool was opened.
    pub read_bytes: u64,
    /// Why it is not online, or is slower than it could be.
    pub warnings: Vec<String>,
}

impl DeviceStatus {
    pub(crate) fn missing(path: String, number: Option<u16>, why: String) -> Self {
        Self {
            path,
            number,
            state: DeviceState::Missing,
            driver: String::new(),
            sector_bytes: None,
            queue_depth: None,
            write_cache: None,
            speed: 0.0,
            slow_regions: 0,
            capacity_bytes: 0,
            used_bytes: 0,
            written_bytes: 0,
            read_bytes: 0,
            warnings: vec![why],
        }
    }
}

/// One hold.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HoldStatus {
    /// As it was given.
    pub name: String,
    /// The stream's name.
    pub stream: String,
    /// The first time that it keeps.
    pub from: Option<Timestamp>,
    /// The first time after those that it keeps.
    pub to: Option<Timestamp>,
    /// What the elements that it keeps match.
    pub query: Option<String>,
    /// When it is released, by the machine's clock.
    pub expires: Option<Timestamp>,
    /// The payload of the chunks that it keeps, which may reach a little beyond its window.
    pub bytes: u64,
    /// Whether it stopped growing because holds had all the room they may.
    pub cut: bool,
    /// The parts of its window that it cannot keep, because they have gone.
    pub gaps: Vec<Gap>,
}
