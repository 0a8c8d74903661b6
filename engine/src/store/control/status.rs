//! Requests that describe the pool, its streams and its holds.

use std::collections::BTreeMap;

use super::{Keyring, RingPicture};
use crate::{
    catalog::{Catalog, Hold},
    error::Result,
    ingest::Gauges,
    layout::{DeviceId, Role, StreamId, StreamRecord},
    query::{Gap, Scope, TombstonesByTime},
    status::{HoldStatus, Pages, Status, StreamStatus},
    store::{
        Store,
        request::Immediate,
        schedule::Reservations,
        sources::{LiveStream, Source},
    },
    time::{Now, Window},
};

/// Asks for the pool's status, and for the members that are absent. The caller fills in what the store does
/// not know: the memory, the reactors, and the paths of those members.
pub(crate) struct PoolStatus;

impl Immediate for PoolStatus {
    type Answer = (Status, Vec<DeviceId>);

    fn answer(self, store: &mut Store, now: Now) -> Result<Self::Answer> {
        let ids: Vec<_> =
            store.catalog.streams().visible().map(|stream| stream.record.id).collect();
        let streams = ids.into_iter().map(|id| stream_status(store, id, now)).collect();
        let Store { catalog, devices, reservations, journal, .. } = &*store;
        let (settings, load) = (devices.settings(), reservations.booking().load);
        let bytes = |slots: u32| u64::from(slots) * settings.chunk_bytes() as u64;
        let members =
            devices.iter().filter(|drive| catalog.members()[drive.id()].role != Role::Removed);
        let status = Status {
            pool: format!("{:032x}", settings.pool.0),
            chunk_bytes: bytes(1),
            capacity_bytes: bytes(
                devices.writable().map(|drive| catalog.ring().slots_in_use(drive.id())).sum(),
            ),
            held_bytes: bytes(catalog.ring().held_slots()),
            held_bytes_max: bytes(catalog.holds().slots_max()),
            reserved_share: load,
            parity: settings.parity,
            memory_bytes: 0,
            hugepages: Pages::None,
            reactors: Vec::new(),
            journal: journal.status(devices),
            streams,
            devices: members.map(|drive| drive.status(catalog, load)).collect(),
            holds: Report::of(store).all_holds(),
        };
        Ok((status, devices.absent(catalog).collect()))
    }
}

/// Asks for the status of the stream of this name, if there is one.
pub(crate) struct StatusOfStream(pub String);

impl Immediate for StatusOfStream {
    type Answer = Option<StreamStatus>;

    fn answer(self, store: &mut Store, now: Now) -> Result<Option<StreamStatus>> {
        let id = store.catalog.streams().named(&self.0).map(|stream| stream.record.id);
        Ok(id.map(|id| stream_status(store, id, now)))
    }
}

/// Asks for the status of the hold of this name, and of those named `name/…`.
pub(crate) struct StatusOfHolds(pub String);

impl Immediate for StatusOfHolds {
    type Answer = Vec<HoldStatus>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Vec<HoldStatus>> {
        Ok(store.catalog.holds().family(&self.0).map(|hold| Report::of(store).hold(hold)).collect())
    }
}

/// Asks for a picture of each device's ring.
pub(crate) struct RingPictures;

impl Immediate for RingPictures {
    type Answer = Vec<RingPicture>;

    fn answer(self, Store { catalog, devices, .. }: &mut Store, _: Now) -> Result<Self::Answer> {
        let members = devices.iter().filter(|drive| !drive.queue().is_removed());
        Ok(members.map(|drive| RingPicture::of(drive, catalog)).collect())
    }
}

fn stream_status(store: &mut Store, id: StreamId, now: Now) -> StreamStatus {
    let gauges = store.catch_up(id, now);
    Report::of(store).stream(store.live(id), gauges, now)
}

/// Describes streams and holds.
pub(super) struct Report<'a> {
    catalog: &'a Catalog,
    keyring: &'a Keyring,
    reservations: &'a Reservations,
}

impl<'a> Report<'a> {
    pub fn of(Store { catalog, keyring, reservations, .. }: &'a Store) -> Self {
        Self { catalog, keyring, reservations }
    }

    fn stream(&self, live: LiveStream<'_>, gauges: Option<Gauges>, now: Now) -> StreamStatus {
        let (live, stream, source) = (live.with(gauges), live.stored(), live.source());
        let (record, open_elements) = (&stream.record, live.end() - live.sealed_end());
        let open_bytes = gauges.filter(|_| open_elements > 0).map_or(0, |open| open.open_bytes);
        let queued_elements: u64 =
            live.queued_data().map(|extent| u64::from(extent.elements)).sum();
        let queued_bytes: u64 =
            live.queued_data().map(|extent| u64::from(extent.payload_bytes)).sum();
        let (times, schema) = (live.time_range(), record.schema());
        let key = self.keyring.key_of(self.catalog, record.id);
        let indexes =
            record.id.indexes().into_iter().filter_map(|index| self.catalog.streams().get(index));
        let predicted = record.queried.iter().copied().filter(|&key| !record.indexed.has(key));
        let listen_error = source.and_then(Source::outage).map(String::from);
        StreamStatus {
            name: record.name.to_string(),
            format: record.format,
            encrypted: record.key_check.is_some(),
            key_loaded: matches!(key, Ok(Some(_))),
            listen: source.and_then(Source::endpoint).map(ToString::to_string),
            listen_error: listen_error.clone(),
            elements: stream.elements() + queued_elements + open_elements,
            bytes: stream.bytes() + queued_bytes + open_bytes,
            oldest: times.least.known(),
            newest: times.greatest.known(),
            clock: live.now(now),
            received: live.end(),
            received_bytes: live.end_byte(),
            slack_seconds: source.and_then(|source| source.slack_seconds(now.tick)),
            parity: record.parity,
            rate: self.reservations.named(record.name.as_str()).and_then(|reserved| reserved.rate),
            late: source.map_or(0, Source::late_chunks),
            dropped: record.counters.dropped,
            missing: record.counters.missing,
            malformed: record.counters.malformed,
            skipped_bytes: record.counters.skipped_bytes,
            problem: listen_error
                .or(source.and_then(Source::problem).map(|problem| problem.to_string()))
                .or(key.err().map(|error| error.to_string())),
            index: schema.names(record.indexed),
            predicted: schema.names(predicted.collect()),
            index_bytes: indexes.map(|index| index.bytes()).sum(),
            gaps: Scope::new(record.id, Window::ALL).gaps(record),
        }
    }

    fn held_stream(&self, hold: &Hold) -> &'a StreamRecord {
        &self
            .catalog
            .streams()
            .get(hold.record.stream)
            .expect("a held stream is not removed")
            .record
    }

    pub fn hold(&self, hold: &Hold) -> HoldStatus {
        self.describe_hold(hold, Scope::of_hold(hold, Window::ALL).gaps(self.held_stream(hold)))
    }

    /// Sorts each stream's tombstones by time once, so that many holds do not each search them all.
    fn all_holds(&self) -> Vec<HoldStatus> {
        let mut by_stream = BTreeMap::new();
        let status = |hold: &Hold| {
            let (stream, scope) = (self.held_stream(hold), Scope::of_hold(hold, Window::ALL));
            let tombstones = by_stream
                .entry(stream.id)
                .or_insert_with(|| TombstonesByTime::new(&stream.tombstones));
            self.describe_hold(hold, scope.gaps_among(stream, tombstones.within(scope.window)))
        };
        self.catalog.holds().iter().map(status).collect()
    }

    fn describe_hold(&self, hold: &Hold, gaps: Vec<Gap>) -> HoldStatus {
        let record = &hold.record;
        HoldStatus {
            name: record.name.to_string(),
            stream: self.held_stream(hold).name.to_string(),
            from: record.window.from.known(),
            to: record.window.to.known(),
            query: self.keyring.shown_query(self.catalog, record),
            expires: record.expires.known(),
            bytes: hold.held_bytes(self.catalog.streams()),
            cut: record.cut_at != u64::MAX,
            gaps,
        }
    }
}
