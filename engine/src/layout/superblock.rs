//! A device's identity, its profile, and where everything else on it is.
//!
//! ```text
//! superblock | state 0 | journal | slot table | slots ... | state 1 | superblock
//! ```

use bytesize::ByteSize;

use super::{
    DeviceId, ENTRIES_PER_PAGE, Features, JournalSizes, PoolId, Profile, SlotIndex, SlotMap,
    Undecodable,
    codec::{self, codes, take},
};
use crate::{
    device::PAGE_BYTES,
    error::{Result, bail},
};

/// The most parity chunks in a stripe.
pub(crate) const PARITY_MAX: usize = forebay_sys::galois::OUTPUTS_MAX;
/// The most data chunks in a stripe.
pub(crate) const WIDTH_MAX: usize = 16;

const MAGIC: &[u8; 8] = b"FOREBAYd";
const PAGE: u64 = PAGE_BYTES as u64;
const OWN_BYTES: u64 = Superblock::BYTES as u64;
const CHUNK_BYTES: std::ops::RangeInclusive<u64> = 64 << 10..=1 << 30;
const JOURNAL_BYTES: std::ops::RangeInclusive<u64> = 256 << 10..=2 << 30;
/// Leaves the catalog room to number the slots of every device with a `u32`.
const SLOTS_MAX: u64 = 1 << 28;

/// Where on each disk the ring starts, and which way it runs. A disk is slowest at its end, so with
/// every disk in the same place the time left for readers swings most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RingOrder {
    /// Every disk from its start.
    Same,
    /// Each disk from further in than the last.
    #[default]
    Shifted,
    /// Every other disk backwards, from its end.
    Reversed,
    /// Shifted, and every other disk backwards.
    Both,
}

codes!(RingOrder { 0 => RingOrder::Same, 1 => RingOrder::Shifted, 2 => RingOrder::Reversed, 3 => RingOrder::Both });

/// What is chosen when a pool is made.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub chunk_bytes: u64,
    pub parity: u8,
    pub order: RingOrder,
    pub journal_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    pub pool: PoolId,
    /// The on-disk features that the pool has been marked for.
    pub features: Features,
    /// What a stream gets unless it asks for something else.
    pub parity: u8,
    pub order: RingOrder,
    /// The two copies are rewritten in turn, and the one with the higher generation counts.
    pub generation: u64,
    /// This device's number, and how many members the pool had had when it joined.
    pub device: DeviceId,
    pub members: u16,
    /// The room for one copy of the state, the same on every member.
    pub state_bytes: u32,
    /// The room for a copy of the journal, likewise.
    pub journal_bytes: u32,
    pub device_bytes: u64,
    pub map: SlotMap,
    pub profile: Profile,
}

impl Superblock {
    pub const BYTES: usize = 2 * PAGE_BYTES;
    pub const MEMBERS_MAX: usize = 1024;
    pub const SLOTS_MIN: u32 = 4;

    /// Lays out a new pool over devices of these names and profiles.
    pub fn plan(pool: PoolId, shape: Shape, devices: &[(&str, &Profile)]) -> Result<Vec<Self>> {
        let Shape { chunk_bytes, parity, order, journal_bytes } = shape;
        let chunk = ByteSize(chunk_bytes);
        if !CHUNK_BYTES.contains(&chunk_bytes) || !chunk_bytes.is_multiple_of(PAGE) {
            let rule = "a multiple of 4 KiB from 64 KiB to 1 GiB, such as 4MiB";
            bail!(Invalid, "a chunk is {rule}, and {chunk_bytes} bytes is not");
        }
        if !(1..=Self::MEMBERS_MAX).contains(&devices.len()) {
            bail!(Invalid, "a pool has 1 to {} devices, not {}", Self::MEMBERS_MAX, devices.len());
        }
        let smallest = devices.iter().map(|(_, profile)| profile.device_bytes).min().unwrap_or(0);
        let state_bytes = (smallest / 256 / PAGE * PAGE).clamp(256 << 10, 8 << 20);
        let usual = (smallest / 64 / PAGE * PAGE)
            .clamp(256 << 10, (4 * chunk_bytes).clamp(64 << 20, 1 << 30));
        let journal_bytes = journal_bytes.map_or(usual, |bytes| bytes / PAGE * PAGE);
        if !JOURNAL_BYTES.contains(&journal_bytes) {
            bail!(
                Invalid,
                "a journal is from 256 KiB to 2 GiB, and {} is not",
                ByteSize(journal_bytes)
            );
        }
        if usize::from(parity) > PARITY_MAX.min(devices.len() - 1) {
            bail!(
                Invalid,
                "parity is from 0 to {PARITY_MAX}, and less than the number of devices; {parity} on {} is not",
                devices.len()
            );
        }
        if devices.iter().map(|(_, profile)| profile.device_bytes / chunk_bytes).sum::<u64>()
            > SLOTS_MAX
        {
            bail!(Invalid, "a pool has at most {SLOTS_MAX} chunks; use chunks above {chunk}");
        }
        let (members, state_bytes, profile) =
            (devices.len() as u16, state_bytes as u32, devices[0].1.clone());
        let map = SlotMap::new(chunk_bytes as u32, 0, 0..0, false, &profile);
        let like = Self {
            pool,
            features: Features::NONE,
            parity,
            order,
            generation: 0,
            device: DeviceId(0),
            members,
            state_bytes,
            journal_bytes: journal_bytes as u32,
            device_bytes: 0,
            map,
            profile,
        };
        devices
            .iter()
            .zip((0..).map(DeviceId))
            .map(|(&(name, profile), device)| {
                Self { device, ..like.clone() }.for_another(name, profile)
            })
            .collect()
    }

    /// Lays out a device of this profile, with this superblock's pool and number.
    pub fn for_another(&self, name: &str, profile: &Profile) -> Result<Self> {
        let (device_bytes, ends) =
            (profile.device_bytes / PAGE * PAGE, OWN_BYTES + u64::from(self.state_bytes));
        let (room, chunk_bytes) = (
            device_bytes.saturating_sub(2 * ends + u64::from(self.journal_bytes) + PAGE),
            self.map.chunk_bytes,
        );
        let slots =
            SLOTS_MAX.min(room / (u64::from(chunk_bytes) + PAGE.div_ceil(ENTRIES_PER_PAGE as u64)));
        let area = self.table_offset(slots.div_ceil(ENTRIES_PER_PAGE as u64) as u32)
            ..device_bytes.saturating_sub(ends).max(ends);
        let is_mirrored =
            matches!(self.order, RingOrder::Reversed | RingOrder::Both) && self.device.0 % 2 == 1;
        let map = SlotMap::new(chunk_bytes, slots as u32, area, is_mirrored, profile);
        if map.usable(profile) < Self::SLOTS_MIN {
            let ([size, chunk], advice) = (
                [profile.device_bytes, chunk_bytes.into()].map(ByteSize),
                "use a larger device or a smaller chunk",
            );
            bail!(
                Invalid,
                "{name} ({size}) holds fewer than {} chunks of {chunk}; {advice}",
                Self::SLOTS_MIN
            );
        }
        Ok(Self { device_bytes, map, profile: profile.clone(), ..self.clone() })
    }

    /// The slot at which the ring starts on this device.
    pub fn first_slot(&self) -> SlotIndex {
        let is_shifted = matches!(self.order, RingOrder::Shifted | RingOrder::Both);
        let shift = u64::from(self.map.slots) * u64::from(self.device.0) / u64::from(self.members);
        SlotIndex(if is_shifted { shift as u32 } else { 0 })
    }

    /// Where the two copies are on a device of this size.
    pub fn offsets(device_bytes: u64) -> [u64; 2] {
        [0, (device_bytes / PAGE * PAGE).saturating_sub(OWN_BYTES)]
    }

    pub fn chunk_bytes(&self) -> usize {
        self.map.chunk_bytes as usize
    }

    pub fn state_offsets(&self) -> [u64; 2] {
        [OWN_BYTES, self.map.area.end]
    }

    pub fn table_pages(&self) -> u32 {
        self.map.slots.div_ceil(ENTRIES_PER_PAGE as u32)
    }

    pub fn journal_offset(&self) -> u64 {
        OWN_BYTES + u64::from(self.state_bytes)
    }

    /// How many chunks a full journal comes to.
    pub fn journal_chunks(&self) -> u32 {
        self.journal_bytes.div_ceil(self.map.chunk_bytes)
    }

    pub fn journal_sizes(&self) -> JournalSizes {
        JournalSizes::new(self.journal_bytes as usize, self.chunk_bytes())
    }

    pub fn table_offset(&self, page: u32) -> u64 {
        self.journal_offset() + u64::from(self.journal_bytes) + u64::from(page) * PAGE
    }

    /// Where a slot that is in use starts.
    pub fn slot_offset(&self, index: SlotIndex) -> u64 {
        self.map.place(index).expect("the slot is in use").start
    }

    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let len = codec::seal(&mut bytes, MAGIC, self.pool, |out| {
            out.features |= self.features.0;
            out.put(&self.generation)
                .put(&self.device)
                .put(&self.members)
                .put(&self.parity)
                .put(&self.order);
            out.put(&self.state_bytes)
                .put(&self.journal_bytes)
                .put(&self.device_bytes)
                .put(&self.map)
                .put(&self.profile);
        });
        assert!(len <= Self::BYTES, "the limits on runs, zones and slow regions fit a superblock");
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Undecodable> {
        codec::open(bytes, MAGIC, None, |pool, input| {
            let decoded = Self {
                pool,
                features: Features(codec::claimed_features(bytes)),
                generation: take(input)?,
                device: take(input)?,
                members: take(input)?,
                parity: take(input)?,
                order: take(input)?,
                state_bytes: take(input)?,
                journal_bytes: take(input)?,
                device_bytes: take(input)?,
                map: take(input)?,
                profile: take(input)?,
            };
            decoded.is_sound().then_some(decoded)
        })
    }

    fn is_sound(&self) -> bool {
        let (map, tail) = (&self.map, OWN_BYTES + u64::from(self.state_bytes));
        self.device.0 < self.members
            && codec::are_counts([self.device_bytes])
            && usize::from(self.members) <= Self::MEMBERS_MAX
            && usize::from(self.parity) <= PARITY_MAX
            && CHUNK_BYTES.contains(&map.chunk_bytes.into())
            && JOURNAL_BYTES.contains(&self.journal_bytes.into())
            && [map.chunk_bytes, self.state_bytes, self.journal_bytes]
                .iter()
                .all(|&n| u64::from(n) % PAGE == 0)
            && (Self::SLOTS_MIN.into()..=SLOTS_MAX).contains(&map.slots.into())
            && map.area
                == (self.table_offset(self.table_pages())..self.device_bytes.saturating_sub(tail))
            && map.is_sound()
            && self.profile.is_sound()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(chunk_bytes: u64) -> Shape {
        Shape { chunk_bytes, parity: 0, order: RingOrder::Same, journal_bytes: Some(256 << 10) }
    }

    #[test]
    fn every_planned_layout_fits_its_device_and_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let chunk = rng.u64(16..4096) * 4096;
            let profile =
                Profile::unmeasured((1 << 20) + chunk * rng.u64(5..100_000) + rng.u64(..chunk));
            let planned =
                Superblock::plan(PoolId(1), shape(chunk), &[("d", &profile)]).unwrap().remove(0);
            assert!(
                planned.slot_offset(SlotIndex(planned.map.slots - 1)) + chunk
                    <= planned.state_offsets()[1]
            );
            assert_eq!(Superblock::decode(&planned.encode()), Ok(planned));
        }
    }

    #[test]
    fn the_largest_map_and_profile_fit() {
        let mut profile = Profile::unmeasured(1 << 40);
        profile.zones = vec![profile.zones[0]; Profile::ZONES_MAX];
        (1..200).for_each(|n| profile.add_slow(n << 32..(n << 32) + 4096));
        let mut planned =
            Superblock::plan(PoolId(1), shape(1 << 20), &[("d", &profile)]).unwrap().remove(0);
        (0..SlotMap::RUNS_MAX - Profile::SLOW_MAX - 1)
            .for_each(|n| planned.map.retire(SlotIndex(2 * n as u32 + 1)));
        assert_eq!(Superblock::decode(&planned.encode()), Ok(planned));
    }
}
