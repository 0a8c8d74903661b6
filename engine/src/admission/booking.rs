//! Works out what a set of reservations takes of a pool's time, space and memory, in the worst case.

use std::time::Duration;

use super::{
    Buffers, Disk, LOOKAHEAD, Meter, OVERDUE, Resources, index_buffers,
    sharing::{Share, spread},
    train::Train,
};
use crate::{
    device::{Action, PAGE_BYTES},
    ingest::StreamOptions,
    layout::{ENTRIES_PER_PAGE, Profile},
    profile::Cost,
    time::Tick,
};

/// Of each device's time: for checkpoints, the marks of ordinary elements, and catching up after a stall.
const UPKEEP: f64 = 0.003;
/// The part of that which is for checkpoints. Small chunks and small rings need more, which is counted.
const CHECKPOINT_UPKEEP: f64 = 0.001;
/// A checkpoint follows half a lap of a device, but no fewer and no more chunks than these.
const CHECKPOINT_CHUNKS: [u32; 2] = [32, 512];
/// Of each device's time with parity: for waiting until the one that a stripe lacks is free.
const STRIPING: f64 = 0.02;
const PERIOD_SECONDS_MIN: f64 = 0.05;
/// A short profile may have seen no stall, and the machine has its own.
const STALL_SECONDS_MIN: f64 = 0.1;
const FLUSH_AFTER_SECONDS_MIN: f64 = 1.0;
/// A stream's open chunk, and the empty ones that wait in its link.
const BUFFERS_IDLE: usize = 4;
/// Of a device's time: for the seeks and flushes of the journal's commits.
const COMMIT_SHARE: f64 = 0.05;

/// What one stream gets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grant {
    pub writes: Option<Meter>,
    pub reads: Option<Meter>,
    pub buffers: Buffers,
    /// The data chunks that its retention keeps, and their slots with parity.
    pub retained_chunks: u32,
    pub retained_slots: u32,
    /// The payload of the pieces that it keeps, and their part of those slots.
    pub retained_pieces: (u64, u32),
    /// Whether those slots are enough for pieces beside its chunks, and not only in their place.
    pub is_journaled: bool,
    /// The data and the parity chunks of its stripes.
    pub stripe: [usize; 2],
    /// Its part of `Booking::load`.
    pub load: f64,
    /// For its index, whose buffers and slots the figures above include: its writes, and the chunks retained.
    pub index: Option<(Meter, u32)>,
}

impl Grant {
    /// What its index's source gets.
    pub fn of_index(&self) -> Option<Self> {
        let (writes, retained_chunks) = self.index?;
        let buffers = Buffers::default();
        Some(Self {
            writes: Some(writes),
            reads: None,
            buffers,
            retained_chunks,
            retained_pieces: (0, 0),
            index: None,
            ..*self
        })
    }
}

/// The share of a device's time that its copy of the journal may take, at a reserved `rate`.
pub(crate) fn journal_share(rate: u64, profile: &Profile) -> f64 {
    COMMIT_SHARE + rate as f64 / profile.worst_cost(Action::Write).rate
}

pub(crate) struct Booking {
    /// One for each stream.
    pub grants: Vec<Grant>,
    /// The worst that one chunk takes on any device.
    pub chunk_time: Duration,
    /// How long reserved work may be left waiting while other work runs.
    pub period: Duration,
    /// How long after it is sealed a reserved chunk has been written.
    pub deadline: Duration,
    pub stall: Duration,
    /// The least `flush_after` that a reservation can keep, and the one that streams get unless they say.
    pub flush_after_min: Duration,
    pub flush_after: Duration,
    /// The share of the pool's time that is reserved. Above one, it does not fit.
    pub load: f64,
    /// One for each device.
    pub shares: Vec<Share>,
    /// Whether the pool or any reservation has parity, and how many devices a full stripe spans.
    pub has_parity: bool,
    pub width: usize,
    /// The slots that the ring goes through before any device has wrapped.
    pub ring_slots: u32,
    /// The slots that holds and retention may keep between them, and those that retention asks for.
    pub keepable_slots: u32,
    pub retained_slots: u64,
    pub chunks_per_second: f64,
    pub slots_per_second: f64,
    pub written_rate: f64,
}

/// A tenth of the ring is never kept, so that capture always has somewhere to go. That is at least two
/// stripes, and at least one beside a checkpoint of the journal.
fn keepable(slots: u32, width: u32, journal_slots: u32) -> u32 {
    slots.saturating_sub(slots.div_ceil(10).max(width + width.max(journal_slots)))
}

fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

impl Booking {
    pub fn new(resources: &Resources, streams: &[&StreamOptions]) -> Self {
        let Resources { disks, chunk_bytes, .. } = resources;
        let worst = |of: &dyn Fn(&Disk) -> f64| disks.iter().map(of).fold(0.0, f64::max);
        let whole =
            |action| worst(&|disk| disk.profile.worst_cost(action).seconds(*chunk_bytes as f64));
        let chunk_time = whole(Action::Write).max(whole(Action::Read));
        let flush =
            worst(&|disk| (disk.profile.flush_ns + disk.profile.overhead_ns_max) as f64 / 1e9);
        let ahead = 2.0 * chunk_time + LOOKAHEAD.as_secs_f64();
        let period = ahead.max(PERIOD_SECONDS_MIN);

        let parity = streams
            .iter()
            .map(|stream| resources.parity_of(stream.parity))
            .fold(resources.parity_of(None), usize::max);
        let width = resources.width(parity.max(1));
        // A chunk of a stripe has few devices to choose from, and may wait for one that is busy or hung.
        let (ahead, hang) =
            if parity > 0 { (2.5 * ahead, OVERDUE.as_secs_f64()) } else { (ahead, 0.0) };

        let commit = if streams.iter().any(|stream| stream.is_journal()) { flush } else { 0.0 };

        // A longer `flush_after` makes slow streams' chunks larger, which lengthens the deadline.
        let (mut flush_after, mut trains, mut deadline) =
            (FLUSH_AFTER_SECONDS_MIN, Vec::new(), 0.0);
        for _ in 0..100 {
            trains = streams
                .iter()
                .map(|stream| Train::all_of(stream, resources, width, flush_after))
                .collect();
            let burst: f64 =
                trains.iter().flatten().flatten().map(|train| train.burst_seconds(disks)).sum();
            deadline = period + burst.max(chunk_time) + ahead + commit;
            if 2.0 * (deadline + flush) <= flush_after {
                break;
            }
            flush_after = (2.0 * (deadline + flush)).ceil();
        }
        let stall = worst(&|disk| disk.profile.stall_ns_max as f64 / 1e9).max(STALL_SECONDS_MIN);
        let writes = || trains.iter().flat_map(|[data, _, index]| [data, index]).flatten();
        let mut booking = Self {
            grants: Vec::new(),
            chunk_time: seconds(chunk_time),
            period: seconds(period),
            deadline: seconds(deadline),
            stall: seconds(stall + hang),
            has_parity: parity > 0,
            width,
            flush_after_min: seconds(2.0 * (deadline + flush)),
            flush_after: seconds(flush_after),
            load: 0.0,
            shares: Vec::new(),
            ring_slots: 0,
            keepable_slots: 0,
            retained_slots: 0,
            chunks_per_second: writes().map(|train| 1.0 / train.interval_seconds).sum(),
            slots_per_second: writes().map(|train| train.slots_per_second).sum(),
            written_rate: writes().map(|train| train.written_rate).sum::<f64>()
                + journal_rate(resources, streams)
                    .map_or(0.0, |rate| rate as f64 * f64::from(1 + resources.parity)),
        };
        booking.share_out(resources, streams, &trains);
        booking.grant(resources, streams, &trains);
        booking
    }

    /// Devices take chunks in proportion to their size, as far as their time and the stripes allow.
    fn share_out(
        &mut self,
        resources: &Resources,
        streams: &[&StreamOptions],
        trains: &[[Option<Train>; 3]],
    ) {
        let (disks, journal_rate) = (&resources.disks, journal_rate(resources, streams));
        let soonest = streams
            .iter()
            .filter(|stream| stream.rate.is_some())
            .filter_map(|stream| stream.flush_after);
        let flushes = self
            .chunks_per_second
            .min(4.0 / soonest.fold(self.flush_after, Duration::min).as_secs_f64());
        let (width, upkeep) =
            if self.has_parity { (self.width, UPKEEP + STRIPING) } else { (1, UPKEEP) };
        let has_retention = streams.iter().any(|stream| stream.retention.is_some());
        let between = |disk: &Disk| checkpoint_chunks(disk, has_retention);
        let checkpoints = self.chunks_per_second * checkpoints_per_chunk(disks, width, between);
        let fixed = |disk: &Disk| {
            upkeep
                + (checkpoints * checkpoint_seconds(disk, between(disk)) - CHECKPOINT_UPKEEP)
                    .max(0.0)
                + journal_rate.map_or(0.0, |rate| journal_share(rate, &disk.profile))
                + f64::from(disk.profile.stalled_ppm) / 1e6
                + flushes * disk.profile.flush_ns as f64 / 1e9
        };
        let load = |disk: &Disk| {
            trains.iter().flatten().flatten().map(|train| train.load(disk)).sum::<f64>()
        };
        let most: Vec<_> = disks
            .iter()
            .map(|disk| (1.0 - fixed(disk)).max(1e-9) / load(disk).max(1e-12))
            .collect();
        self.load = if trains.iter().flatten().any(Option::is_some) {
            1.0 / spread(most.iter().copied(), width)
        } else {
            0.0
        };

        // A slow device is left half of the margin that the pool as a whole has.
        let by_time = |at: usize| most[at] * self.load.max((1.0 + self.load) / 2.0);
        let by_size = |ring_slots: u64, at: usize| {
            (f64::from(disks[at].slots) / ring_slots as f64).min(1.0 / width as f64)
        };
        let total: u32 = disks.iter().map(|disk| disk.slots).sum();
        let suffices = |ring_slots: u64| {
            (0..disks.len()).map(|at| by_size(ring_slots, at).min(by_time(at))).sum::<f64>()
                >= 1.0 - 1e-9
        };
        let ring_slots = greatest(total.into(), suffices).max(1);
        let share = |(at, disk): (usize, &Disk)| {
            let chunks = by_size(ring_slots, at).min(by_time(at));
            Share {
                chunks,
                time: chunks * load(disk) + fixed(disk),
                quota: Some(by_time(at)).filter(|&most| most < 1.0 / width as f64),
            }
        };
        self.shares = disks.iter().enumerate().map(share).collect();
        self.ring_slots = total.min(ring_slots as u32);
        let journal_slots = resources.journal_chunks * (resources.parity_of(None) as u32 + 1);
        self.keepable_slots = keepable(self.ring_slots, width as u32, journal_slots);
    }

    fn grant(
        &mut self,
        resources: &Resources,
        streams: &[&StreamOptions],
        trains: &[[Option<Train>; 3]],
    ) {
        let disks = || resources.disks.iter().zip(&self.shares);
        let load = |train: &Train| {
            disks().map(|(disk, share)| share.chunks * train.load(disk)).sum::<f64>()
        };
        let all: f64 = trains.iter().flatten().flatten().map(load).sum();
        let meter = |train: Train| {
            let cost = |of: fn(Cost, f64) -> f64| {
                disks()
                    .map(|(disk, share)| {
                        share.chunks * of(disk.profile.worst_cost(train.action), train.bytes)
                    })
                    .sum::<f64>()
            };
            let overhead =
                (cost(|cost, _| cost.overhead_seconds) / cost(Cost::seconds).max(1e-12)).min(1.0);
            let seconds_per_byte = train.interval_seconds * (1.0 - overhead) / train.bytes;
            Meter {
                seconds_each: train.interval_seconds * overhead,
                seconds_per_byte,
                lead: seconds(train.lead_bytes * seconds_per_byte),
                clock: Tick::ZERO,
            }
        };
        let count = |train: &Option<Train>, time: Duration, more: usize| {
            train.map_or(0, |train| {
                (time.as_secs_f64() / train.interval_seconds).ceil().min(1e9) as usize + more
            })
        };
        let grant = |(stream, [write, read, index]): (&&StreamOptions, &[Option<Train>; 3])| {
            let [data, parity] =
                write.map_or([1, resources.parity_of(stream.parity)], |train| train.stripe);
            let retention = stream.retention.map(|time| time.as_secs_f64());
            // The data chunks that are retained, their slots with parity, and the slots of retained pieces.
            let retained = |train: &Option<Train>| {
                train.zip(retention).map_or([0; 3], |(train, retention)| {
                    let [data, parity] = train.stripe;
                    let more = (data + parity) * if train.is_journaled { 3 } else { 1 };
                    let [slots, shared] = train
                        .retained_per_second
                        .map(|slots| (retention * slots).ceil().min(1e9) as usize + more);
                    [slots * data / (data + parity), slots, shared].map(|count| count as u32)
                })
            };
            let [[retained_chunks, slots, shared_slots], [index_chunks, index_slots, _]] =
                [write, index].map(retained);
            // Its flushes have chunks of their own while the journal is behind, so it has room for both.
            let is_journaled = write.is_some_and(|train| train.is_journaled);
            let retained_bytes =
                Train::retained_bytes(retention.unwrap_or(0.0), stream.rate.unwrap_or(0));
            let capture =
                count(write, self.deadline.saturating_add(self.stall), BUFFERS_IDLE + 3 * parity)
                    + index.map_or(0, |_| index_buffers(parity));
            Grant {
                retained_pieces: (retained_bytes, shared_slots),
                is_journaled,
                writes: write.map(meter),
                reads: read.map(meter),
                buffers: Buffers {
                    // With devices missing, a source still has buffers for all of its parity.
                    capture: write.map_or(0, |_| capture.max(resources.unreserved_buffers(stream))),
                    reading: count(read, self.deadline, 2),
                },
                retained_chunks,
                retained_slots: slots
                    .saturating_add(if is_journaled { shared_slots } else { 0 })
                    .saturating_add(index_slots),
                index: index.map(|train| (meter(train), index_chunks)),
                stripe: [data, parity],
                load: self.load * write.iter().chain(read).chain(index).map(load).sum::<f64>()
                    / all.max(1e-12),
            }
        };
        self.grants = streams.iter().zip(trains).map(grant).collect();
        self.retained_slots = self.grants.iter().map(|grant| u64::from(grant.retained_slots)).sum();
    }

    pub fn buffers(&self) -> Buffers {
        let sum =
            |of: fn(&Buffers) -> usize| self.grants.iter().map(|grant| of(&grant.buffers)).sum();
        Buffers { capture: sum(|buffers| buffers.capture), reading: sum(|buffers| buffers.reading) }
    }

    /// The slots that retention may keep beside those that are held. A growing hold keeps whole stripes
    /// and its index, and so ends a little over its limit. That comes out of what is never kept.
    pub fn retainable_slots(&self, held_slots: u32) -> u64 {
        let overshoot = (self.ring_slots - self.keepable_slots) / 2;
        self.keepable_slots.saturating_sub(held_slots.saturating_sub(overshoot)).into()
    }

    /// The most slots that holds may keep.
    pub fn held_slots_max(&self) -> u32 {
        u64::from(self.keepable_slots).saturating_sub(self.retained_slots) as u32
    }
}

/// The fewest chunks that a device takes between two checkpoints. A retained slot has no lease, so with
/// retention the leases last only for the tenth of the ring that is never kept.
fn checkpoint_chunks(disk: &Disk, has_retention: bool) -> f64 {
    let usual = (disk.slots / 2).clamp(CHECKPOINT_CHUNKS[0], CHECKPOINT_CHUNKS[1]);
    f64::from(if has_retention { usual.min((disk.slots / 10).max(2)) } else { usual })
}

/// Every device takes part in a checkpoint, as soon as one of them has had its count of chunks. A device's
/// share of the chunks follows its size or its speed.
fn checkpoints_per_chunk(disks: &[Disk], width: usize, between: impl Fn(&Disk) -> f64) -> f64 {
    let of = |disk: &Disk| [f64::from(disk.slots), disk.profile.slowest_write_rate() as f64];
    let [slots, rate] = [0, 1].map(|at| disks.iter().map(|disk| of(disk)[at]).sum::<f64>());
    let share = |disk| (of(disk)[0] / slots).max(of(disk)[1] / rate).min(1.0 / width as f64);
    disks.iter().map(|disk| share(disk) / between(disk)).fold(0.0, f64::max)
}

/// A checkpoint writes the state, then the table's pages for the slots that were written and for those that
/// it leases, and flushes.
fn checkpoint_seconds(disk: &Disk, chunks: f64) -> f64 {
    let cost = disk.profile.worst_cost(Action::Write);
    let table_pages = (chunks / ENTRIES_PER_PAGE as f64).ceil() + 1.0;
    cost.seconds(2.0 * PAGE_BYTES as f64)
        + 2.0 * cost.seconds(table_pages * PAGE_BYTES as f64)
        + disk.profile.flush_ns as f64 / 1e9
}

/// What is reserved of the devices that have chunks for copies of the journal. Any of them may have to take one.
fn journal_rate(resources: &Resources, streams: &[&StreamOptions]) -> Option<u64> {
    streams.iter().find(|stream| stream.is_journal() && !resources.has_journal_devices)?.rate
}

/// The greatest number up to `most` that `fits`, or zero, given that all smaller ones fit too.
pub(super) fn greatest(most: u64, fits: impl Fn(u64) -> bool) -> u64 {
    let (mut low, mut high) = (0, most);
    while low < high {
        let middle = high - (high - low) / 2;
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}
