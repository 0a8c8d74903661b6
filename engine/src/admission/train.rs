//! Describes one direction of a reservation as a train of equal operations, at its worst.

use super::{Disk, Resources};
use crate::{
    device::Action,
    ingest::{HIDDEN_FLUSH_AFTER, Packing, StreamOptions},
    parity::width_max,
};

/// A stripe is counted on for only the chunks that fill in this share of its time.
const STRIPE_MARGIN: f64 = 0.9;
/// Of a stream's rate, for each key that it indexes: about four bytes for an average packet.
const INDEX_SHARE: f64 = 0.005;
/// What one element adds to the index of one key, which is the greater share for small elements.
const POSTING_BYTES: f64 = 4.0;
/// A slot is counted on for this share of its size in pieces, which may be kept in sparse chunks for a time.
const PIECE_DENSITY: f64 = 0.5;
/// Marks of up to this share of the payload are written in the time that each device keeps for upkeep.
const UPKEEP_MARK_SHARE: f64 = 0.002;
/// The time that is kept for striping also evens out chunks that differ by this share.
const EVEN_SHARE: f64 = 0.02;
/// Holds and syncs seal chunks early, so retention has this much more room than the best packing takes,
/// and at least this much more than the worst.
const RETENTION_MARGIN: f64 = 1.05;
const RETENTION_MARGIN_MIN: f64 = 1.01;

#[derive(Clone, Copy)]
pub(super) struct Train {
    pub action: Action,
    /// The least average time from one operation to the next, and their average size at that pace.
    pub interval_seconds: f64,
    pub bytes: f64,
    /// The most that their average size is on any one device.
    device_bytes: f64,
    /// By how much elements of unequal size can put the train ahead of that pace.
    pub lead_bytes: f64,
    /// The most that can come at once.
    pub burst_bytes: f64,
    /// The data and the parity chunks of a stripe.
    pub stripe: [usize; 2],
    /// The slots that it fills in a second if its chunks pack well: fewer than its writes, if those go to
    /// the journal.
    pub slots_per_second: f64,
    /// The slots that a second of retention takes for chunks of its own, and for its pieces.
    pub retained_per_second: [f64; 2],
    pub is_journaled: bool,
    /// The bytes that it writes in a second. What goes to the journal is written again by a drain.
    pub written_rate: f64,
    /// The part of `bytes` that upkeep pays for.
    upkeep_share: f64,
}

/// What a train is made from.
#[derive(Clone, Copy)]
struct Flow {
    action: Action,
    rate: f64,
    /// The rate at which its chunks fill, if that is known.
    fill_rate: Option<f64>,
    /// A chunk is sealed when it is full or this old, and so is a stripe.
    seal_after_seconds: f64,
    parity: usize,
    packing: Packing,
    /// Hidden streams always have chunks of their own.
    may_use_journal: bool,
}

impl Train {
    /// A stream's writes, its reads and its index's writes. `width` is that of the pool's stripes.
    pub fn all_of(
        stream: &StreamOptions,
        resources: &Resources,
        width: usize,
        flush_after: f64,
    ) -> [Option<Self>; 3] {
        let (written, chunk_bytes) = (stream.rate.map(|rate| rate as f64), resources.chunk_bytes);
        let flush_after = stream.flush_after.map_or(flush_after, |given| given.as_secs_f64());
        let data = Flow {
            action: Action::Write,
            rate: written.unwrap_or(0.0),
            fill_rate: written,
            seal_after_seconds: flush_after / 2.0,
            parity: resources.parity_of(stream.parity),
            packing: Packing::of(stream, chunk_bytes),
            may_use_journal: !stream.is_journal(),
        };
        let read = |rate| Flow {
            action: Action::Read,
            rate: rate as f64,
            parity: 0,
            may_use_journal: false,
            ..data
        };
        let keys = stream.schema(Vec::new()).map_or(0, |(schema, keys)| schema.names(keys).len());
        let index = |written: f64| {
            let share = INDEX_SHARE.max(POSTING_BYTES / data.packing.smallest_bytes as f64);
            let rate = written * share * keys as f64;
            Flow {
                rate,
                fill_rate: Some(rate),
                seal_after_seconds: HIDDEN_FLUSH_AFTER.as_secs_f64() / 2.0,
                packing: Packing::tight(chunk_bytes, stream.key_file.is_some()),
                may_use_journal: false,
                ..data
            }
        };
        [written.map(|_| data), stream.read_rate.map(read), written.filter(|_| keys > 0).map(index)]
            .map(|flow| flow.map(|flow| Self::new(flow, resources, width)))
    }

    fn new(flow: Flow, resources: &Resources, width: usize) -> Self {
        let Flow { action, packing, parity, .. } = flow;
        let (smallest, largest) = (packing.smallest_bytes as f64, packing.largest_bytes as f64);
        let in_time = flow.fill_rate.map_or(f64::MAX, |rate| rate * flow.seal_after_seconds);
        // The most operations come of the emptiest chunks, and the narrowest stripes of the fullest.
        let [payload, fullest] = [packing.payload_bytes_min, packing.payload_bytes_max]
            .map(|full| full.min(in_time.max(smallest)));
        let members = (STRIPE_MARGIN * flow.seal_after_seconds * flow.rate / fullest) as usize;
        let data = match parity {
            0 => 1,
            _ => {
                members.min(width.saturating_sub(parity)).clamp(1, width_max(resources.chunk_bytes))
            }
        };
        let with_parity = (data + parity) as f64 / data as f64;
        let rate = flow.rate * with_parity;

        let data_bytes = packing.stored_bytes(payload);
        let longest = packing.stored_bytes(packing.payload_bytes_max.min(in_time + largest));
        // A parity chunk is as long as the longest of its stripe's data.
        let parity_bytes = longest.min(data as f64 * data_bytes);
        let mean_bytes = (data_bytes + parity as f64 * parity_bytes / data as f64) / with_parity;
        // A stripe leaves little choice of devices, so one of them may get the fullest chunk every time.
        let device_bytes = match parity {
            0 => mean_bytes,
            _ => mean_bytes.max(packing.stored_bytes(fullest) * (1.0 - EVEN_SHARE)),
        };

        let lead_bytes = (largest - smallest) * with_parity;

        let is_journaled = flow.may_use_journal
            && 2.0 * payload <= resources.flush_bytes_max as f64
            && packing.smallest_bytes <= resources.append_bytes_max
            && parity <= resources.parity.into();
        let per_slot = PIECE_DENSITY * resources.chunk_bytes as f64;
        let slots_per_second = rate / if is_journaled { per_slot } else { fullest };
        let retained = |worst: f64| {
            (RETENTION_MARGIN * slots_per_second).max(RETENTION_MARGIN_MIN * rate / worst)
        };
        let pieces = retained(per_slot / (1.0 + packing.piece_mark_share));
        let chunks = match is_journaled {
            false => retained(payload),
            // A flush with an element that is too large for the journal takes a slot.
            true if packing.largest_bytes > resources.append_bytes_max => {
                retained(payload.max(resources.append_bytes_max as f64))
            }
            true => retained(per_slot),
        };
        Self {
            action,
            interval_seconds: payload / rate,
            bytes: mean_bytes,
            device_bytes,
            lead_bytes,
            burst_bytes: longest.max(data_bytes + lead_bytes),
            stripe: [data, parity],
            slots_per_second,
            retained_per_second: [chunks, if is_journaled { pieces } else { chunks }],
            is_journaled,
            written_rate: rate * (mean_bytes / payload + f64::from(u8::from(is_journaled))),
            upkeep_share: packing.mark_share.min(UPKEEP_MARK_SHARE),
        }
    }

    /// The share of a device's time that it would take if that device had all of it.
    pub fn load(&self, disk: &Disk) -> f64 {
        let seconds = disk.profile.worst_cost(self.action).seconds(self.device_bytes);
        seconds / self.interval_seconds / (1.0 + self.upkeep_share)
    }

    /// How long one burst holds up the pool. Writes spread over it, but a read has one place.
    pub fn burst_seconds(&self, disks: &[Disk]) -> f64 {
        let cost = |disk: &Disk| disk.profile.worst_cost(self.action).seconds(self.burst_bytes);
        let costs = disks.iter().map(cost);
        match self.action {
            Action::Read => costs.fold(0.0, f64::max),
            Action::Write | Action::Flush => {
                1.0 / costs.map(|seconds| 1.0 / seconds).sum::<f64>().max(1e-6)
            }
        }
    }

    /// The payload of the pieces that `retention_seconds` keep at `rate`.
    pub fn retained_bytes(retention_seconds: f64, rate: u64) -> u64 {
        (RETENTION_MARGIN * retention_seconds * rate as f64).ceil() as u64
    }
}
