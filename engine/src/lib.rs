//! Keeps the last hours of an instrument's output on raw disks, and saves any part of that past.
//!
//! A [`Pool`] is a ring of chunks over one or more devices. Streams flow in through
//! [`Pool::listen`] or a [`Writer`], the oldest data makes way for the newest, and
//! [`Pool::hold`] keeps a window of time from being overwritten. A [`Reader`] gets it back.
//! Slow streams need no source: [`Pool::append`] makes one element durable, and [`Pool::file`] reads it.
//!
//! ```
//! use forebay_engine::{Format, Item, NewPool, Pool, PoolOptions, Selection, StreamOptions};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! let devices = vec![dir.path().join("disk0.img")];
//! let mut new = NewPool::new(devices.clone());
//! (new.file_bytes, new.chunk_bytes) = (Some(16 << 20), Some(256 << 10));
//! Pool::create(&new)?;
//!
//! let pool = Pool::open(&PoolOptions::new(devices))?;
//! let mut writer = pool.writer(&StreamOptions::new("weather", Format::Raw))?;
//! writer.append(b"wind 12 m/s")?;
//! writer.finish()?;
//!
//! let mut storm = Selection::stream("weather");
//! storm.from = Some("now-5min".parse()?);
//! storm.to = Some("now+5min".parse()?);
//! pool.hold("storm", &storm, None)?;
//!
//! let (mut reader, mut read) = (pool.reader(&Selection::hold("storm"))?, Vec::new());
//! while let Some(item) = reader.next_item()? {
//!     if let Item::Data(batch) = item {
//!         read.extend(batch.elements().map(|(_time, bytes)| bytes.to_vec()));
//!     }
//! }
//! assert_eq!(read, [b"wind 12 m/s"]);
//! pool.close()?;
//! # Ok(()) }
//! ```

#![warn(missing_docs)]

mod admission;
mod catalog;
mod cipher;
mod device;
mod error;
mod frame;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod index;
mod ingest;
mod journal;
mod layout;
mod name;
mod notice;
mod parity;
mod poller;
mod pool;
mod profile;
mod query;
mod ranges;
mod reactor;
mod status;
mod store;
mod time;

#[doc(hidden)]
pub use admission::shown_rate;
pub use admission::{DevicePlan, Plan, StreamPlan};
/// What the command needs to know of devices that are not open. No stable interface.
#[doc(hidden)]
pub mod hardware {
    pub use crate::device::{Address, Block, Function, Obstacle};
}
pub use error::{Error, ErrorKind, Result};
pub use frame::{Format, Layout, LayoutField, Packet};
pub use ingest::{Endpoint, StreamOptions};
pub use layout::{Profile, RingOrder, Zone};
/// For the server. No stable interface.
#[doc(hidden)]
pub use pool::lineup;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use pool::simulation;
/// For the server and the C library. No stable interface.
#[doc(hidden)]
pub use pool::upkeep;
pub use pool::{
    DeviceProfile, Explanation, Item, NewDevice, NewPool, Pending, Pool, PoolOptions, Reader,
    Recorded, Repaired, Scavenged, StreamFile, Writer,
};
pub use profile::Effort;
pub use query::{Batch, Gap, GapKind, Selection};
pub use status::{
    DeviceState, DeviceStatus, HoldStatus, JournalStatus, Pages, ReactorStatus, Status,
    StreamStatus,
};
pub use time::{Timebase, Timestamp, When};
