//! What a stream is, and what it asks of the pool.

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use super::Endpoint;
use crate::{
    error::{Result, bail},
    frame::{Format, FrameOptions, KeySet, Schema},
    layout::{DirectoryBuilder, IDENTITY_BYTES_MAX, identity_bytes},
    name::Name,
    time::{Timebase, Timestamp},
};

const FLUSH_AFTER_MIN: Duration = Duration::from_millis(10);
/// A chunk of an index or of pieces is sealed after half of this. What a crash takes of an index is only
/// scanned, and pieces are still in the journal.
pub(crate) const HIDDEN_FLUSH_AFTER: Duration = Duration::from_secs(1200);
/// VDIF numbers the frames of a second with 24 bits.
const FRAME_RATE_MAX: u32 = 1 << 24;
/// Its frame number has 15 bits.
const MARK5B_FRAME_RATE_MAX: u32 = 1 << 15;
const FRAME_BYTES_MAX: usize = 8 << 20;
/// The IDs below are SPEAD's own, and those above fit no flavour.
const SPEAD_ITEMS: std::ops::Range<u64> = 7..1 << 55;
const INDEX_MEMORY: std::ops::RangeInclusive<u64> = 256 << 10..=16 << 30;

/// What will feed a stream, as far as is known when it is planned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ExpectedSource {
    /// A listener for datagrams or packets, whose sender cannot wait. No other source needs more.
    #[default]
    Datagrams,
    Tcp,
    /// No listener: appends, and at times a recording.
    None,
}

/// A stream, and how to read what it is sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StreamOptions {
    /// Up to 200 bytes of any text that prints on one line.
    pub name: String,
    /// Fixed when the stream is made.
    pub format: Format,
    /// Frames a second, of Mark5B or of each VDIF thread. Without it, the rate is read from the headers or learned.
    pub frame_rate: Option<u32>,
    /// Whether VDIF's seconds count leap seconds, as the standard says. On by default.
    pub leap_seconds: bool,
    /// A time within 500 days of Mark5B's frames, whose date repeats every 1,000. Without it, they
    /// have the latest date that is not more than a week ahead of the machine's.
    pub reference_date: Option<Timestamp>,
    /// The ID of the SPEAD item that has a heap's time, and what it counts. Without it, a heap is timed by its arrival.
    pub time_item: Option<(u64, Timebase)>,
    /// How far a SPEAD sender's heap counter goes up each time: 1 by default, and 0 if its gaps mean nothing.
    pub heap_step: Option<u64>,
    /// Whether datagrams start with a VTP sequence number. It is detected unless the format is raw, or a layout with no sync word.
    pub vtp: Option<bool>,
    /// The most that a power cut may take of what was never acknowledged. By default it is one
    /// second, or on slow devices as long as the plan needs.
    pub flush_after: Option<Duration>,
    /// Bytes a second that are reserved for writing it. Without them, it runs on spare time.
    pub rate: Option<u64>,
    /// Bytes a second that are reserved for reading it.
    pub read_rate: Option<u64>,
    /// How much of it, at `rate`, is kept whatever other streams write.
    pub retention: Option<Duration>,
    /// How many parity chunks each stripe has, from 0 to 4, if not as many as the pool's.
    pub parity: Option<u8>,
    /// Whether it is admitted only if every reservation still holds with that many devices gone.
    pub survives_failures: bool,
    /// The names of the keys that come with a raw stream's elements, through [`Writer::append_keyed`](crate::Writer::append_keyed).
    pub keys: Vec<String>,
    /// The keys that are indexed. A query may use any other too, and then scans.
    pub index: Vec<String>,
    /// The most memory that building its index takes. By default it is 32 MiB.
    pub index_memory: u64,
    /// The share of the stream's size, from 0 to 1, that may go to indexing other keys once they have been
    /// queried. By default it is 0.01 for a stream of packets or with an index, and otherwise nothing.
    pub index_budget: Option<f64>,
    /// A file of 64 hexadecimal digits, with which it is encrypted. Whether it is, and with what key, is fixed
    /// when the stream is made.
    pub key_file: Option<PathBuf>,
    /// The sizes for which its reservation holds: the least that its elements have on average, and the largest.
    /// By default they are 1 KiB and 64 KiB, and a [`Writer`](crate::Writer) widens the reservation for a larger
    /// element if the pool has room. Mark5B and layouts have a size of their own.
    #[serde(default)]
    pub element_bytes: Option<RangeInclusive<usize>>,
    /// Not sent to a server, since an earlier release would refuse the request. The server reads it from the config.
    #[serde(skip)]
    pub(crate) expected_source: ExpectedSource,
}

impl StreamOptions {
    /// A stream with every other option at its default.
    pub fn new(name: impl Into<String>, format: Format) -> Self {
        Self {
            name: name.into(),
            format,
            frame_rate: None,
            leap_seconds: true,
            reference_date: None,
            time_item: None,
            heap_step: None,
            vtp: None,
            flush_after: None,
            rate: None,
            read_rate: None,
            retention: None,
            parity: None,
            survives_failures: false,
            keys: Vec::new(),
            index: Vec::new(),
            index_memory: 32 << 20,
            index_budget: None,
            key_file: None,
            element_bytes: None,
            expected_source: ExpectedSource::Datagrams,
        }
    }

    /// Tells a plan where the stream will listen, or with `None` that it takes only appends and recordings.
    /// Its buffers and its default [`element_bytes`](Self::element_bytes) are then for that source alone.
    pub fn expect_listener(&mut self, endpoint: Option<&Endpoint>) {
        self.expected_source = match endpoint {
            None => ExpectedSource::None,
            Some(endpoint) if endpoint.is_tcp() => ExpectedSource::Tcp,
            Some(_) => ExpectedSource::Datagrams,
        };
    }

    pub(crate) const RATE_MAX: u64 = 10_000_000_000_000;

    /// The journal's reservation. As a stream's would, this covers its shared chunks, which are written whole.
    pub(crate) fn of_journal(rate: u64) -> Self {
        Self {
            rate: Some(rate),
            flush_after: Some(HIDDEN_FLUSH_AFTER),
            ..Self::new(Name::JOURNAL, Format::Raw)
        }
    }

    pub(crate) fn is_journal(&self) -> bool {
        self.name == Name::JOURNAL
    }

    pub(crate) fn reserves(&self) -> bool {
        self.rate.is_some() || self.read_rate.is_some()
    }

    pub(crate) fn prediction_budget(&self) -> f64 {
        let is_expected = self.format == Format::Pcap || !self.index.is_empty();
        self.index_budget.unwrap_or(if is_expected { 0.01 } else { 0.0 })
    }

    pub(crate) fn has_index(&self) -> bool {
        !self.index.is_empty() || self.prediction_budget() > 0.0
    }

    /// Its keys and which are indexed, given those that its producers have supplied before.
    pub(crate) fn schema(&self, supplied: Vec<Name>) -> Result<(Schema, KeySet)> {
        let mut schema = Schema { format: self.format, supplied };
        schema.supply(&self.keys)?;
        let indexed = schema.keys_named(&self.index)?;
        Ok((schema, indexed))
    }

    pub(crate) fn frame_options(&self, chunk_bytes: usize) -> FrameOptions {
        let Self { frame_rate, leap_seconds, reference_date, time_item, .. } = *self;
        let frame_bytes_max = match self.format {
            Format::Pcap => DirectoryBuilder::capacity(chunk_bytes, self.key_file.is_some()) - 1,
            // Telling a frame from garbage can take two of them, which must fit one chunk.
            _ => (chunk_bytes / 4).min(FRAME_BYTES_MAX),
        };
        let heap_step = self.heap_step.unwrap_or(1);
        FrameOptions {
            frame_rate,
            leap_seconds,
            reference_date,
            time_item,
            heap_step,
            frame_bytes_max,
        }
    }

    /// Whether its frames suit a pool with such chunks.
    pub(crate) fn check_fit(&self, chunk_bytes: usize) -> Result<()> {
        let most = self.frame_options(chunk_bytes).frame_bytes_max;
        match self.format.frame_bytes().filter(|&bytes| bytes > most) {
            Some(bytes) => bail!(
                Invalid,
                "a {} frame of {bytes} bytes is over this pool's limit of {most}; use larger chunks",
                self.format
            ),
            None => Ok(()),
        }
    }

    /// The options that only some formats have.
    fn check_format(&self, name: &Name) -> Result<()> {
        let format = self.format;
        format.layout().iter().try_for_each(|layout| layout.check())?;
        let excess = identity_bytes(format, self.key_file.is_some(), &self.name)
            .saturating_sub(IDENTITY_BYTES_MAX);
        match self.time_item {
            _ if excess > 0 && format.layout().is_none() => {
                bail!(
                    Invalid,
                    "{name} is {excess} bytes too long for the name of an encrypted stream; shorten it"
                )
            }
            _ if excess > 0 => bail!(
                Invalid,
                "{name} and its layout are {excess} bytes too long to store; shorten the names of the stream, the layout or its keys"
            ),
            _ if self.reference_date.is_some() && format != Format::Mark5b => {
                bail!(Invalid, "{name} is {format}, and only mark5b takes a reference date")
            }
            _ if self.heap_step.is_some() && format != Format::Spead => {
                bail!(Invalid, "{name} is {format}, and only spead takes a heap step")
            }
            Some(_) if format != Format::Spead => {
                bail!(Invalid, "{name} is {format}, and only spead takes a time item")
            }
            Some((id, _)) if !SPEAD_ITEMS.contains(&id) => {
                bail!(Invalid, "item {id:#x} cannot have a time; give {name} an ID such as 0x1600")
            }
            Some((_, timebase)) => timebase.check(),
            None => Ok(()),
        }
    }

    fn check_element_bytes(&self, name: &Name) -> Result<()> {
        let Some(sizes) = &self.element_bytes else { return Ok(()) };
        match self.format.frame_bytes() {
            _ if sizes.is_empty() || *sizes.start() == 0 => {
                bail!(Invalid, "element sizes start at 1 B, with the least first; correct {name}'s")
            }
            Some(bytes) if *sizes != (bytes..=bytes) => {
                bail!(
                    Invalid,
                    "every {} frame has {bytes} bytes; leave {name}'s size out",
                    self.format
                )
            }
            _ => Ok(()),
        }
    }

    /// Says what is wrong with these options, if anything is.
    pub fn check(&self) -> Result<()> {
        let name = Name::of_stream(&self.name)?;
        self.check_format(&name)?;
        self.check_element_bytes(&name)?;
        match self.frame_rate {
            Some(_) if !matches!(self.format, Format::Vdif | Format::Mark5b) => {
                bail!(
                    Invalid,
                    "{name} is {}, and only vdif and mark5b take a frame rate",
                    self.format
                )
            }
            Some(rate) if !(1..=FRAME_RATE_MAX).contains(&rate) => {
                bail!(Invalid, "a frame rate is from 1 to {FRAME_RATE_MAX}, and {name} has {rate}")
            }
            Some(rate) if self.format == Format::Mark5b && rate > MARK5B_FRAME_RATE_MAX => {
                bail!(
                    Invalid,
                    "Mark5B numbers at most {MARK5B_FRAME_RATE_MAX} frames a second, and {name} has {rate}; \
                     leave its frame rate out, and frames are timed by their fractions"
                )
            }
            _ if [self.rate, self.read_rate]
                .iter()
                .flatten()
                .any(|rate| !(1..=Self::RATE_MAX).contains(rate)) =>
            {
                bail!(
                    Invalid,
                    "a rate is from 1 B/s to 10 TB/s; correct {name}'s, or leave it out to reserve nothing"
                )
            }
            _ if usize::from(self.parity.unwrap_or(0)) > crate::parity::PARITY_MAX => {
                bail!(Invalid, "parity is from 0 to {}; lower {name}'s", crate::parity::PARITY_MAX)
            }
            _ if self.survives_failures && !self.reserves() => {
                bail!(Invalid, "it is a reservation that survives failures; give {name} a rate too")
            }
            _ if self.retention.is_some() && self.rate.is_none() => {
                bail!(Invalid, "retention is space for a time at a rate; give {name} a rate too")
            }
            _ if self.flush_after.is_some_and(|time| time < FLUSH_AFTER_MIN) => {
                bail!(Invalid, "flush_after is at least {FLUSH_AFTER_MIN:?}; raise {name}'s")
            }
            _ if !INDEX_MEMORY.contains(&self.index_memory) => {
                bail!(Invalid, "index_memory is from 256 KiB to 16 GiB; correct {name}'s")
            }
            _ if !(0.0..=1.0).contains(&self.prediction_budget()) => {
                bail!(Invalid, "index_budget is from 0% to 100%; correct {name}'s")
            }
            _ => self.schema(Vec::new()).map(drop),
        }
    }
}
