//! What a node tells the cluster about itself.

use forebay_engine::Timestamp;
use forebay_service::machine_time;
use serde::{Deserialize, Serialize};

/// A stream whose clock is this near the machine's is as good as any other for saying when `now` is.
const LIVE_NANOS: u64 = 2_000_000_000;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub node: String,
    pub url: String,
    /// The identity of its pool, which tells it from another that has its name or its address.
    pub pool: String,
    /// The config's first, and no more than a thousand.
    pub streams: Vec<Listed>,
    #[serde(flatten)]
    pub room: Option<Room>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Room {
    /// Bytes a second that one more stream could reserve.
    pub unreserved_rate: u64,
    pub reserved_share: f64,
    pub capacity_bytes: u64,
    /// What holds could still keep.
    pub holdable_bytes: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub format: String,
    pub rate: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub high_mhz: Option<f64>,
    #[serde(flatten)]
    pub stored: Option<Stored>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Stored {
    pub oldest: Timestamp,
    pub newest: Timestamp,
    pub clock: Timestamp,
}

impl Registration {
    /// Without what changes by itself.
    pub fn lasting(&self) -> Self {
        let streams = self.streams.iter().map(|stream| Listed { stored: None, ..stream.clone() });
        Self { streams: streams.collect(), room: None, ..self.clone() }
    }

    /// With no names, all of them.
    pub fn streams_among<'a>(&'a self, names: &'a [String]) -> impl Iterator<Item = &'a Listed> {
        self.streams.iter().filter(|stream| names.is_empty() || names.contains(&stream.name))
    }
}

/// Of these streams' clocks, the one nearest to the machine's, since the others have stopped or strayed.
pub fn best_clock<'a>(
    registrations: impl IntoIterator<Item = &'a Registration>,
    streams: &'a [String],
) -> Option<Timestamp> {
    let now = machine_time().unix_nanos();
    let listed =
        registrations.into_iter().flat_map(|registration| registration.streams_among(streams));
    listed
        .filter_map(|stream| Some(stream.stored?.clock))
        .min_by_key(|clock| clock.unix_nanos().abs_diff(now))
}

pub fn is_live(clock: Timestamp) -> bool {
    clock.unix_nanos().abs_diff(machine_time().unix_nanos()) <= LIVE_NANOS
}
