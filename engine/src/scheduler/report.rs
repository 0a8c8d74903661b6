//! Describes the store's streams, devices and holds for `status`.

use std::collections::BTreeMap;

use super::{SourceKind, Store};
use crate::{
    catalog::Hold,
    layout::{StreamId, StreamRecord},
    query::{Gap, GoneByTime, Scope},
    status::{DeviceState, DeviceStatus, HoldStatus, Pages, Status, StreamStatus},
    time::{Now, Window},
};

impl Store {
    /// The caller fills in what the store does not know: the memory and the reactors.
    pub fn status(&mut self, now: Now) -> Status {
        let streams: Vec<_> =
            self.catalog.streams().visible().map(|stream| stream.record.id).collect();
        Status {
            pool: format!("{:032x}", self.pool.0),
            chunk_bytes: self.bytes(1),
            capacity_bytes: self.bytes(
                self.drives
                    .iter()
                    .filter(|drive| drive.takes_chunks())
                    .map(|drive| self.catalog.ring().slots_in_use(drive.member()))
                    .sum(),
            ),
            held_bytes: self.bytes(self.catalog.ring().held_slots()),
            held_bytes_max: self.bytes(self.catalog.holds().slots_max()),
            reserved_share: self.reservations.booking.load,
            parity: self.parity(),
            memory_bytes: 0,
            hugepages: Pages::None,
            reactors: Vec::new(),
            journal: self.journal_status(),
            streams: streams.into_iter().map(|stream| self.stream_status(stream, now)).collect(),
            devices: (0..self.drives.len())
                .filter(|&at| {
                    self.catalog.members()[self.drives[at].member()].role
                        != crate::layout::Role::Removed
                })
                .map(|at| self.device_status(at))
                .collect(),
            holds: self.all_hold_statuses(),
        }
    }

    fn bytes(&self, slots: u32) -> u64 {
        u64::from(slots) * self.chunk_bytes as u64
    }

    pub fn stream_status(&mut self, id: StreamId, now: Now) -> StreamStatus {
        let gauges = self.catch_up(id, now);
        let (stream, source) =
            (self.catalog.streams().get(id).expect("it was just listed"), self.source(id));
        let queued = || source.into_iter().flat_map(|source| source.queued());
        let sealed_end = self.sealed_end(id);
        let open = gauges.filter(|gauges| gauges.end_element > sealed_end);
        let received = open.map_or(sealed_end, |gauges| gauges.end_element);
        let range = self.stored_range(id, gauges);
        let (counters, schema) = (stream.record.counters, stream.record.schema());
        let queried = stream.record.queried.iter().copied();
        let key = self.key_of(id);
        StreamStatus {
            name: stream.record.name.to_string(),
            format: stream.record.format,
            encrypted: stream.record.key_check.is_some(),
            key_loaded: matches!(key, Ok(Some(_))),
            listen: source.filter(|_| gauges.is_some()).and_then(|source| match &source.kind {
                SourceKind::Listener(endpoint) => Some(endpoint.to_string()),
                SourceKind::Writer | SourceKind::Index { .. } | SourceKind::Journal => None,
            }),
            elements: stream.elements()
                + queued().map(|e| u64::from(e.elements)).sum::<u64>()
                + (received - sealed_end),
            bytes: stream.bytes()
                + queued().map(|extent| u64::from(extent.payload_bytes)).sum::<u64>()
                + open.map_or(0, |gauges| gauges.open_bytes),
            oldest: range.least.known(),
            newest: range.greatest.known(),
            clock: self.stream_now(id, gauges, now),
            received,
            received_bytes: gauges
                .map_or(0, |gauges| gauges.end_byte)
                .max(self.sealed_end_byte(id)),
            slack_seconds: source.and_then(|source| source.slack.least(now.tick)),
            parity: stream.record.parity,
            rate: self
                .reservations
                .named(stream.record.name.as_str())
                .and_then(|reserved| reserved.rate),
            late: source.map_or(0, |source| source.late),
            dropped: counters.dropped,
            missing: counters.missing,
            malformed: counters.malformed,
            skipped_bytes: counters.skipped_bytes,
            problem: source
                .and_then(|source| source.problem)
                .map(|problem| problem.to_string())
                .or(key.err().map(|error| error.to_string())),
            index: schema.names(stream.record.indexed),
            predicted: schema
                .names(queried.filter(|&key| !stream.record.indexed.has(key)).collect()),
            index_bytes: id
                .indexes()
                .iter()
                .filter_map(|&index| self.catalog.streams().get(index))
                .map(|index| index.bytes())
                .sum(),
            gaps: Scope::new(id, Window::ALL).gaps(&stream.record),
        }
    }

    fn device_status(&self, at: usize) -> DeviceStatus {
        let drive = &self.drives[at];
        let slots = self.catalog.ring().slots_in_use(drive.member());
        let slower = drive.handicaps.iter().map(|why| format!("slower than it could be: {why}"));
        DeviceStatus {
            path: drive.path.to_string(),
            number: Some(drive.superblock.device.0),
            state: match (drive.is_online(), drive.health.is_degrading()) {
                (false, _) => DeviceState::Failed,
                (true, true) => DeviceState::Degrading,
                _ if drive.is_journal && !drive.is_leaving => DeviceState::Journal,
                _ if drive.is_spare => DeviceState::Spare,
                _ if drive.is_resting || drive.is_leaving => DeviceState::Resting,
                (true, false) => DeviceState::Online,
            },
            driver: drive.driver.clone(),
            sector_bytes: drive.geometry.map(|found| found.sector_bytes),
            queue_depth: drive.geometry.map(|found| found.queue_depth),
            write_cache: drive.geometry.map(|found| found.write_cache),
            speed: 1.0 / drive.pace.drift(),
            slow_regions: drive.superblock.profile.slow.len() as u64,
            capacity_bytes: self.bytes(slots),
            used_bytes: self.bytes(slots - self.catalog.ring().free_slots(drive.member())),
            written_bytes: drive.written_bytes,
            read_bytes: drive.read_bytes,
            warnings: drive
                .failure
                .iter()
                .cloned()
                .chain(self.health_warnings(at))
                .chain(slower)
                .collect(),
        }
    }

    fn held_stream(&self, hold: &Hold) -> &StreamRecord {
        &self
            .catalog
            .streams()
            .get(hold.record.stream)
            .expect("a held stream is not removed")
            .record
    }

    fn all_hold_statuses(&self) -> Vec<HoldStatus> {
        let mut gone = BTreeMap::new();
        let status = |hold: &Hold| {
            let stream = self.held_stream(hold);
            let gone = gone.entry(stream.id).or_insert_with(|| GoneByTime::new(&stream.tombstones));
            let scope = Scope::of_hold(hold, Window::ALL);
            self.describe_hold(hold, scope.gaps_among(stream, gone.within(scope.window)))
        };
        self.catalog.holds().iter().map(status).collect()
    }

    pub fn hold_status(&self, hold: &Hold) -> HoldStatus {
        let gaps = Scope::of_hold(hold, Window::ALL).gaps(self.held_stream(hold));
        self.describe_hold(hold, gaps)
    }

    fn describe_hold(&self, hold: &Hold, gaps: Vec<Gap>) -> HoldStatus {
        let (record, stream) = (&hold.record, self.held_stream(hold));
        HoldStatus {
            name: record.name.to_string(),
            stream: stream.name.to_string(),
            from: record.window.from.known(),
            to: record.window.to.known(),
            query: self.shown_query(record),
            expires: record.expires.known(),
            bytes: hold.held_bytes(self.catalog.streams()),
            cut: record.cut_at != u64::MAX,
            gaps,
        }
    }
}
