//! Admission's whole answer to a list of streams, as `forebay plan` shows it.

use serde::{Deserialize, Serialize};

use super::{Booking, Buffers, Resources, objection::shown_rate, sharing::Share};
use crate::ingest::StreamOptions;

/// What a pool can promise a list of streams. All times are worst cases.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// The unit of writing.
    pub chunk_bytes: u64,
    /// In the order given, which is the order of admission.
    pub streams: Vec<StreamPlan>,
    /// Those that can be written.
    pub devices: Vec<DevicePlan>,
    /// The share of the pool's time that is reserved.
    pub time_share: f64,
    /// Bytes a second that one more stream could reserve, with the default sizes of elements.
    pub unreserved_rate: u64,
    /// How long reserved writes may wait while readers have a device.
    pub period_seconds: f64,
    /// How long after it is sealed a reserved chunk has been written.
    pub deadline_seconds: f64,
    /// The stall that the buffers ride out.
    pub stall_seconds: f64,
    /// How far back the ring reaches at the reserved rates, beside what is held now. A stream whose
    /// elements vary in size is taken to fill its chunks.
    pub history_seconds: Option<f64>,
    /// The most that holds may keep.
    pub held_bytes_max: u64,
    /// The least that the buffers may be, for the reservations and the listeners.
    pub memory_bytes_min: u64,
}

/// Admission's answer to one stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StreamPlan {
    /// As it was given.
    pub name: String,
    /// Whether it gets what it asked for. One that reserves nothing needs only its parity and its buffers.
    pub admitted: bool,
    /// Why, with the numbers, and what would fit if it does not.
    pub reason: String,
    /// The share of the pool's time that it takes.
    pub time_share: f64,
    /// The data chunks in each of its stripes at its reserved rate, or else at most.
    pub stripe_data: usize,
    /// The parity chunks in each.
    pub stripe_parity: usize,
    /// Whether every reservation still holds with that many devices gone, whichever they are.
    pub survives_failures: bool,
    /// The space that its retention takes.
    pub retained_bytes: u64,
    /// The buffers that are set aside for it.
    pub memory_bytes: u64,
    /// As it was given, or else as the pool chose it.
    pub flush_after_seconds: f64,
}

/// One device's part in a plan.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DevicePlan {
    /// As it was given.
    pub path: String,
    /// Its slots.
    pub capacity_bytes: u64,
    /// Bytes a second in its slowest zone.
    pub slowest_write_rate: u64,
    /// The share of its time that is reserved.
    pub time_share: f64,
    /// What the reserved streams write to it.
    pub bytes_per_day: u64,
    /// The same over its size, which is how an SSD's endurance is rated.
    pub drive_writes_per_day: f64,
}

/// What comes of admitting a list of streams in order.
struct Verdicts<'a> {
    /// Those that have a reservation.
    admitted: Vec<&'a StreamOptions>,
    /// One for each stream.
    objections: Vec<Option<String>>,
    least_buffers: usize,
}

impl Resources {
    /// Admits the streams in order, to `chunks` of memory if that is given.
    pub fn plan(&self, streams: &[StreamOptions], chunks: Option<usize>) -> Plan {
        let Verdicts { admitted, objections, least_buffers } = self.admit_in_order(streams, chunks);
        let (booking, chunk_bytes) = (Booking::new(self, &admitted), self.chunk_bytes as u64);
        let stream_plan = |(stream, objection): (&StreamOptions, Option<String>)| {
            let grant = admitted
                .iter()
                .position(|other| other.name == stream.name)
                .map(|at| booking.grants[at]);
            let parity = self.parity_of(stream.parity);
            let widest = if parity == 0 { 1 } else { booking.width.saturating_sub(parity).max(1) };
            StreamPlan {
                stripe_data: grant
                    .filter(|grant| grant.writes.is_some())
                    .map_or(widest, |grant| grant.stripe[0]),
                stripe_parity: parity,
                survives_failures: parity > 0
                    && objection.is_none()
                    && Booking::new(&self.without_fastest(parity), &admitted).load <= 1.0,
                name: stream.name.clone(),
                admitted: objection.is_none(),
                reason: objection
                    .unwrap_or_else(|| reason(stream, grant.map_or(0.0, |grant| grant.load))),
                time_share: grant.map_or(0.0, |grant| grant.load),
                retained_bytes: grant
                    .map_or(0, |grant| u64::from(grant.retained_slots) * chunk_bytes),
                memory_bytes: grant.map_or(0, |grant| grant.buffers.total() as u64 * chunk_bytes),
                flush_after_seconds: stream
                    .flush_after
                    .unwrap_or(booking.flush_after)
                    .as_secs_f64(),
            }
        };
        let ring_slots = booking.ring_slots.saturating_sub(self.held_slots);
        Plan {
            chunk_bytes,
            streams: streams.iter().zip(objections).map(stream_plan).collect(),
            devices: self.device_plans(&booking),
            time_share: booking.load,
            unreserved_rate: self.unreserved_rate(&admitted),
            period_seconds: booking.period.as_secs_f64(),
            deadline_seconds: booking.deadline.as_secs_f64(),
            stall_seconds: booking.stall.as_secs_f64(),
            history_seconds: (booking.slots_per_second > 0.0)
                .then(|| f64::from(ring_slots) / booking.slots_per_second),
            held_bytes_max: u64::from(booking.held_slots_max()) * chunk_bytes,
            memory_bytes_min: least_buffers as u64 * chunk_bytes,
        }
    }

    fn admit_in_order<'a>(
        &self,
        streams: &'a [StreamOptions],
        chunks: Option<usize>,
    ) -> Verdicts<'a> {
        let (mut objections, mut short) = (Vec::new(), Vec::new());
        // The streams that lack only memory count towards the least, which is then enough for them too.
        let (mut fitting, mut reserved, mut unreserved) = (Vec::new(), Buffers::default(), 0);
        let (mut least_buffers, mut rebuilding) = (self.least_buffers(reserved), 0);
        for (at, stream) in streams.iter().enumerate() {
            let is_judged = stream.reserves() || stream.parity.is_some();
            let objection = is_judged.then(|| self.objection(&fitting, stream)).flatten();
            let own = if stream.rate.is_none() { self.unreserved_buffers(stream) } else { 0 };
            if objection.is_none() && (is_judged || own > 0) {
                if stream.reserves() {
                    fitting.push(stream);
                    reserved = Booking::new(self, &fitting).buffers();
                }
                unreserved += own;
                rebuilding = rebuilding.max(self.rebuilding_buffers(stream));
                let needed = Buffers {
                    capture: reserved.capture + unreserved,
                    reading: reserved.reading + rebuilding,
                };
                least_buffers = least_buffers.max(self.least_buffers(needed));
                short.extend(chunks.filter(|&chunks| chunks < least_buffers).map(|it| (at, it)));
            }
            objections.push(objection);
        }
        for (at, chunks) in short {
            objections[at] = Some(self.lack_of_buffers(&streams[at].name, chunks, least_buffers));
        }
        let verdicts = streams.iter().zip(&objections);
        let admitted = verdicts.filter(|(stream, why)| stream.reserves() && why.is_none());
        let admitted = admitted.map(|(stream, _)| stream).collect();
        Verdicts { admitted, objections, least_buffers }
    }

    /// The booking of those streams that can be admitted, in this order.
    pub fn book(&self, streams: &[StreamOptions]) -> Booking {
        let mut admitted = Vec::new();
        for stream in streams.iter().filter(|stream| stream.reserves()) {
            admitted.extend(self.objection(&admitted, stream).is_none().then_some(stream));
        }
        Booking::new(self, &admitted)
    }

    fn device_plans(&self, booking: &Booking) -> Vec<DevicePlan> {
        let plans = self.disks.iter().zip(&booking.shares).map(
            |(disk, &Share { chunks: share, time: time_share, .. })| {
                let bytes_per_day = (share * booking.written_rate * 86_400.0) as u64;
                DevicePlan {
                    path: disk.path.clone(),
                    capacity_bytes: u64::from(disk.slots) * self.chunk_bytes as u64,
                    slowest_write_rate: disk.profile.slowest_write_rate(),
                    time_share: if booking.load > 0.0 { time_share } else { 0.0 },
                    bytes_per_day,
                    drive_writes_per_day: bytes_per_day as f64 / disk.profile.device_bytes as f64,
                }
            },
        );
        plans.collect()
    }
}

fn reason(stream: &StreamOptions, load: f64) -> String {
    let parts = [(stream.rate, "writes"), (stream.read_rate, "reads")];
    let parts: Vec<_> = parts
        .iter()
        .filter_map(|(rate, what)| Some(format!("{} of {what}", shown_rate((*rate)?))))
        .collect();
    match parts.is_empty() {
        true => "it reserves nothing, and runs on spare time".into(),
        false => {
            format!("{} take at most {:.1}% of the pool's time", parts.join(" and "), 100.0 * load)
        }
    }
}
