//! A node registration: what a node publishes in etcd about its address, streams and capacity.

use forebay_engine::Timestamp;
use forebay_service::machine_time;
use serde::{Deserialize, Serialize};

/// A stream whose clock is this close to the machine's is live, and may define `now` for the cluster.
const LIVE_NANOS: u64 = 2_000_000_000;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub node: String,
    pub url: String,
    /// The identity of the node's pool, which tells the node from another with the same name or
    /// address.
    pub pool: String,
    /// The node's streams, with those in its config first. At most a thousand are listed.
    pub streams: Vec<RegisteredStream>,
    #[serde(flatten)]
    pub room: Option<Capacity>,
}

/// A node's capacity, and how much of it is free.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Capacity {
    /// Bytes a second that one more stream could reserve.
    pub unreserved_rate: u64,
    pub reserved_share: f64,
    pub capacity_bytes: u64,
    /// How many more bytes holds could keep.
    pub holdable_bytes: u64,
}

/// One stream in a registration.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RegisteredStream {
    pub name: String,
    pub format: String,
    pub rate: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub high_mhz: Option<f64>,
    #[serde(flatten)]
    pub stored: Option<StoredTimes>,
}

/// The times that a stream has stored, and its clock.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct StoredTimes {
    pub oldest: Timestamp,
    pub newest: Timestamp,
    pub clock: Timestamp,
}

impl Registration {
    /// This registration without the times and the capacity, which change as data arrives.
    pub fn stable_part(&self) -> Self {
        let streams =
            self.streams.iter().map(|stream| RegisteredStream { stored: None, ..stream.clone() });
        Self { streams: streams.collect(), room: None, ..self.clone() }
    }

    /// The node's streams that are in `names`, or all its streams if `names` is empty.
    pub fn streams_among<'a>(
        &'a self,
        names: &'a [String],
    ) -> impl Iterator<Item = &'a RegisteredStream> {
        self.streams.iter().filter(|stream| names.is_empty() || names.contains(&stream.name))
    }
}

/// The stream clock that is nearest to the machine's. The other streams may have stopped or drifted.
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
