//! A copy of the state: a base that is seldom written, and an amendment that every checkpoint writes.
//!
//! ```text
//! base | zeros to a page boundary | amendment
//! ```
//!
//! An amendment has all that has changed since its base, so there is never more than one. A base is no
//! state without one, so damage to an amendment cannot bring back the time at which the base was made.

use std::collections::BTreeMap;

use super::{
    HoldRecord, Lineage, Member, PoolId, State, StateTotals, StreamId, StreamRecord, Undecodable,
    codec::{self, fields, take},
};
use crate::device::whole_pages;

const BASE_MAGIC: &[u8; 8] = b"FOREBAYs";
const AMENDMENT_MAGIC: &[u8; 8] = b"FOREBAYa";

/// Tells one base from another. Two runs can reach the same generation, if a crash undid the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BaseId {
    generation: u64,
    checksum: u32,
}

fields!(BaseId { generation, checksum });

impl BaseId {
    /// That of a base that has been encoded.
    pub fn of(base: &[u8]) -> Self {
        let generation = take(&mut &base[codec::ENVELOPE_BYTES..]).expect("a base starts with it");
        Self { generation, checksum: codec::claimed_checksum(base) }
    }
}

/// Every stream and every hold, by their numbers.
pub(crate) struct Base {
    pub id: BaseId,
    /// Where in the copy its amendment is.
    pub amendment_offset: usize,
    streams: BTreeMap<StreamId, StreamRecord>,
    holds: BTreeMap<u64, HoldRecord>,
}

impl Base {
    /// Returns the length, and writes nothing of use if that is more than `bytes` holds.
    ///
    /// Without `history`, each stream's lists are left empty. The streams and holds are then still
    /// whole, and start-up estimates what has gone from the chunks on either side.
    pub fn encode<'a>(
        pool: PoolId,
        generation: u64,
        streams: impl ExactSizeIterator<Item = &'a StreamRecord>,
        holds: impl Iterator<Item = (u64, &'a HoldRecord)> + Clone,
        history: bool,
        bytes: &mut [u8],
    ) -> usize {
        codec::seal(bytes, BASE_MAGIC, pool, |out| {
            out.put(&generation).put(&(streams.len() as u32));
            for stream in streams {
                if history {
                    out.put(stream);
                } else {
                    stream.put_bare(out).put(&[0u32; 4]);
                }
            }
            out.put(&(holds.clone().count() as u32));
            for (number, hold) in holds {
                out.put(&number).put(hold);
            }
        })
    }

    /// How long the base that starts with this page says it is.
    pub fn claimed_len(page: &[u8]) -> Option<usize> {
        codec::claimed_len(page, BASE_MAGIC)
    }

    pub fn decode(bytes: &[u8], pool: PoolId) -> Result<Self, Undecodable> {
        codec::open(bytes, BASE_MAGIC, Some(pool), |_, input| {
            let (_, streams, holds): (u64, Vec<StreamRecord>, Vec<_>) =
                (take(input)?, take(input)?, take(input)?);
            Some(Self {
                id: BaseId::of(bytes),
                amendment_offset: whole_pages(Self::claimed_len(bytes)?),
                streams: streams.into_iter().map(|stream| (stream.id, stream)).collect(),
                holds: holds.into_iter().collect(),
            })
        })
    }

    /// The state that it makes with an amendment of its own.
    pub fn amended(mut self, amendment: Amendment) -> State {
        let Amendment { base, totals, members, streams, holds, lineage } = amendment;
        assert_eq!(base, self.id);
        for (id, change) in streams {
            let old = self.streams.remove(&id);
            let Some((unchanged, mut stream)) = change else { continue };
            let old = old.iter().flat_map(|old| old.tombstones.iter()).take(unchanged as usize);
            stream.tombstones.splice(..0, old.cloned());
            self.streams.insert(id, stream);
        }
        for (number, hold) in holds {
            self.holds.remove(&number);
            self.holds.extend(hold.map(|hold| (number, hold)));
        }
        let (streams, holds) = (self.streams.into_values(), self.holds.into_values());
        State { totals, members, streams: streams.collect(), holds: holds.collect(), lineage }
    }
}

/// The totals and the members, and what has become of each stream and hold that may differ from the base's.
pub(crate) struct Amendment {
    pub base: BaseId,
    pub totals: StateTotals,
    members: Vec<Member>,
    /// Each lacks so many of its first runs that have gone, which are the base's.
    streams: Vec<(StreamId, Option<(u32, StreamRecord)>)>,
    holds: Vec<(u64, Option<HoldRecord>)>,
    lineage: Lineage,
}

impl Amendment {
    /// Returns the length, and writes nothing of use if that is more than `bytes` holds.
    pub fn encode<'a>(
        pool: PoolId,
        base: BaseId,
        (totals, members, lineage): (&StateTotals, &[Member], &Lineage),
        streams: impl ExactSizeIterator<Item = (StreamId, Option<&'a StreamRecord>)>,
        holds: impl ExactSizeIterator<Item = (u64, Option<&'a HoldRecord>)>,
        bytes: &mut [u8],
    ) -> usize {
        codec::seal(bytes, AMENDMENT_MAGIC, pool, |out| {
            out.put(&base).put(totals).list(members.iter());
            out.put(&(streams.len() as u32));
            for (id, stream) in streams {
                out.put(&id).put(&stream.is_some());
                if let Some(stream) = stream {
                    let unchanged = stream.tombstones.unchanged();
                    stream.put_from(unchanged, out.put(&(unchanged as u32)));
                }
            }
            out.put(&(holds.len() as u32));
            holds.for_each(|(number, hold)| out.put(&number).optional(hold));
            // Release 0.1.0 ignores these bytes, and does not write them.
            if !lineage.is_empty() {
                out.put(lineage);
            }
        })
    }

    /// The length of an amendment that changes no stream and no hold.
    pub fn bytes_min(members: &[Member], lineage: &Lineage) -> usize {
        let (base, totals) = Default::default();
        let pool = (&totals, members, lineage);
        Self::encode(PoolId(0), base, pool, [].into_iter(), [].into_iter(), &mut [])
    }

    /// How long the amendment that starts with this page says it is.
    pub fn claimed_len(page: &[u8]) -> Option<usize> {
        codec::claimed_len(page, AMENDMENT_MAGIC)
    }

    pub fn decode(bytes: &[u8], pool: PoolId) -> Result<Self, Undecodable> {
        let is_its_own = |(id, stream): &(StreamId, Option<(u32, StreamRecord)>)| {
            stream.as_ref().is_none_or(|(_, stream)| stream.id == *id)
        };
        codec::open(bytes, AMENDMENT_MAGIC, Some(pool), |_, input| {
            Some(Self {
                base: take(input)?,
                totals: take(input)?,
                members: take(input)?,
                streams: take(input).filter(|streams: &Vec<_>| streams.iter().all(is_its_own))?,
                holds: take(input)?,
                lineage: take(input).filter(|it: &Lineage| !it.is_empty()).unwrap_or_default(),
            })
        })
    }
}

impl State {
    /// A whole copy, all of whose streams and holds are in its base.
    pub fn encode(&self, pool: PoolId) -> Vec<u8> {
        let Self { totals, members, streams, holds, lineage } = self;
        let base = |bytes: &mut [u8]| {
            Base::encode(pool, totals.generation, streams.iter(), (0..).zip(holds), true, bytes)
        };
        let offset = whole_pages(base(&mut []));
        let mut bytes = vec![0; offset + Amendment::bytes_min(members, lineage)];
        base(&mut bytes);
        let (id, rest) = (BaseId::of(&bytes), &mut bytes[offset..]);
        Amendment::encode(
            pool,
            id,
            (totals, members, lineage),
            [].into_iter(),
            [].into_iter(),
            rest,
        );
        bytes
    }
}
