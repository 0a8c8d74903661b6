//! What the chunks cannot say: the streams, the holds, and what has gone. Every device has it all.

use std::ops::Range;

use super::{
    Bounds, ChunkSeq, Coding, Context, StreamId,
    codec::{Field, Out, codes, fields, take},
    tombstones::Tombstones,
};
use crate::{
    cipher::{Decryptor, Encryptor, KeyCheck, TRAILER_BYTES},
    frame::{Format, Key, KeySet, Schema},
    name::Name,
    ranges::Ranges,
    time::{Span, Spans, Timestamp, Window},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StateTotals {
    /// The copy with the highest generation is the state.
    pub generation: u64,
    /// A chunk number of the latest run of the engine.
    pub seq: ChunkSeq,
    pub durable_before: ChunkSeq,
    pub expired_through: ChunkSeq,
    /// A stream up to this one that is not listed has been removed.
    pub last_stream: StreamId,
    /// Whether slots were leased, and so may have been written since.
    pub is_leasing: bool,
    pub journal: Bounds,
    /// Shared chunks from this piece on belong to a drain of the journal that has not ended.
    pub shared_end: u64,
    /// How many slots have been written since the journal's oldest record.
    pub journal_age: u32,
}

fields!(StateTotals {
    generation,
    seq,
    durable_before,
    expired_through,
    last_stream,
    is_leasing,
    journal,
    shared_end,
    journal_age
});

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Active,
    Spare,
    Removed,
    /// It has a copy of the journal, and no chunks.
    Journal,
}

codes!(Role { 0 => Role::Active, 1 => Role::Spare, 2 => Role::Removed, 3 => Role::Journal });

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Member {
    /// The last generation of the state that it was given.
    pub generation: u64,
    pub role: Role,
    /// Whether a spare has been called up in its place.
    pub is_covered: bool,
    /// Where its copy of the journal starts.
    pub journal_page: u64,
}

fields!(Member { generation, role, is_covered, journal_page });

/// What a stream has failed to store, since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    pub dropped: u64,
    pub missing: u64,
    pub malformed: u64,
    pub skipped_bytes: u64,
}

fields!(Counters { dropped, missing, malformed, skipped_bytes });

impl Counters {
    pub fn plus(self, other: Self) -> Self {
        Self {
            dropped: self.dropped + other.dropped,
            missing: self.missing + other.missing,
            malformed: self.malformed + other.malformed,
            skipped_bytes: self.skipped_bytes + other.skipped_bytes,
        }
    }
}

/// The frame rate of those among these elements that were timed only to their second.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LearnedRate {
    pub elements: Range<u64>,
    pub frame_rate: u32,
}

fields!(LearnedRate { elements, frame_rate });

/// Datagrams that reached the machine but never the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dropped {
    /// The first element after them.
    pub before_element: u64,
    /// Zero for the unknown number that a crash took.
    pub count: u64,
    pub span: Span,
}

fields!(Dropped { before_element, count, span });

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Expired,
    Lost,
}

codes!(Fate { 0 => Fate::Expired, 1 => Fate::Lost });

/// A run of elements that were stored and no longer are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tombstone {
    pub elements: Range<u64>,
    pub fate: Fate,
    pub times: Spans<8>,
}

fields!(Tombstone { elements, fate, times });

/// A run of the engine that lacked a device, and the element from which a stream then went on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Restart {
    pub run: ChunkSeq,
    pub element: u64,
}

fields!(Restart { run, element });

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StreamRecord {
    pub id: StreamId,
    pub name: Name,
    pub format: Format,
    /// If it is encrypted.
    pub key_check: Option<KeyCheck>,
    /// The parity that its last source asked for.
    pub parity: u8,
    /// The elements before this one were acknowledged as durable.
    pub acknowledged: u64,
    /// The offset after the last byte that has had a slot or been in the journal.
    pub end_byte: u64,
    pub counters: Counters,
    /// Whether a listener has it, or had it when the pool last stopped without closing.
    pub is_listening: bool,
    /// The names of the keys that its producer supplies.
    pub supplied: Vec<Name>,
    /// The keys that its last source was told to index, and those that were last queried, the latest first.
    pub indexed: KeySet,
    pub queried: Vec<Key>,
    pub rates: Vec<LearnedRate>,
    pub dropped: Vec<Dropped>,
    pub tombstones: Tombstones,
    pub restarts: Vec<Restart>,
}

impl Field for StreamRecord {
    fn put(&self, out: &mut Out<'_>) {
        self.put_from(0, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let (id, name, Coding { format, key_check }) = (take(input)?, take(input)?, take(input)?);
        Some(Self {
            id,
            name,
            format,
            key_check,
            parity: take(input)?,
            acknowledged: take(input)?,
            end_byte: take(input)?,
            counters: take(input)?,
            is_listening: take(input)?,
            supplied: take(input).filter(|names: &Vec<Name>| names.len() <= Key::SUPPLIED_MAX)?,
            indexed: take(input)?,
            queried: take(input)
                .filter(|keys: &Vec<Key>| keys.iter().all(|key| usize::from(key.0) < Key::COUNT))?,
            rates: take(input)?,
            dropped: take(input)?,
            tombstones: take::<Vec<_>>(input)?.into(),
            restarts: take(input)?,
        })
    }
}

impl StreamRecord {
    pub fn new(id: StreamId, name: Name, Coding { format, key_check }: Coding) -> Self {
        let (supplied, indexed, queried, rates, dropped, tombstones, restarts) = Default::default();
        Self {
            id,
            name,
            format,
            key_check,
            acknowledged: 0,
            end_byte: 0,
            counters: Counters::default(),
            is_listening: false,
            parity: 0,
            supplied,
            indexed,
            queried,
            rates,
            dropped,
            tombstones,
            restarts,
        }
    }

    pub fn coding(&self) -> Coding {
        Coding { format: self.format, key_check: self.key_check }
    }

    pub fn schema(&self) -> Schema {
        Schema { format: self.format, supplied: self.supplied.clone() }
    }

    /// All but the runs that have gone before this one.
    pub(super) fn put_from(&self, run: usize, out: &mut Out<'_>) {
        self.put_bare(out).put(&self.rates).put(&self.dropped).list(self.tombstones[run..].iter());
        out.put(&self.restarts);
    }

    /// All but its history.
    pub(super) fn put_bare<'a, 'b>(&self, out: &'a mut Out<'b>) -> &'a mut Out<'b> {
        out.put(&self.id).put(&self.name).put(&self.coding()).put(&self.parity);
        out.put(&self.acknowledged).put(&self.end_byte).put(&self.counters).put(&self.is_listening);
        out.put(&self.supplied).put(&self.indexed).put(&self.queried)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HoldRecord {
    pub name: Name,
    pub stream: StreamId,
    pub window: Window,
    /// By the machine's clock; `Timestamp::MAX` for never.
    pub expires: Timestamp,
    /// The stream's first element that had not expired when the hold was made.
    pub first_element: u64,
    /// The element at which it stopped growing for lack of room; `u64::MAX` if it has not.
    pub cut_at: u64,
    /// It is not cut before this element, since it has been acknowledged with that or keeps a later chunk.
    /// This is a promise: it may lie past the window, and past elements that have no slot yet.
    pub owed_before: u64,
    /// From the first element that it has kept to the last. Whatever is missing in there was lost.
    pub reach: Range<u64>,
    pub search: Option<Search>,
}

/// How far a hold by query has been narrowed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Search {
    /// As it is stored, which is encrypted if the stream is: it has values that the data has.
    pub query: Vec<u8>,
    /// The elements before this one have been searched. The rest of the window is all kept.
    pub searched: u64,
    /// Among those, every one that matches.
    pub kept: Ranges,
    /// The times of those that had expired before they could be searched.
    pub missed: Spans<4>,
}

fields!(Search { query, searched, kept, missed });

impl Search {
    pub fn new(query: &str, stream: StreamId, hold: &Name, encryptor: Option<Encryptor>) -> Self {
        let mut query = query.as_bytes().to_vec();
        if let Some(mut encryptor) = encryptor {
            query.extend([0; TRAILER_BYTES]);
            encryptor.wrap(&Context::of_query(stream, hold.as_str()), &mut query);
        }
        Self { query, searched: 0, kept: Ranges::default(), missed: Spans::EMPTY }
    }

    /// Its query, unless that has been altered.
    pub fn text(&self, hold: &HoldRecord, decryptor: Option<Decryptor>) -> Option<String> {
        let (mut query, context) =
            (self.query.clone(), Context::of_query(hold.stream, hold.name.as_str()));
        let text = match decryptor {
            Some(mut decryptor) => decryptor.unwrap(&context, &mut query)?,
            None => &query,
        };
        str::from_utf8(text).ok().map(String::from)
    }
}

fields!(Window { from, to });
fields!(HoldRecord {
    name,
    stream,
    window,
    expires,
    first_element,
    cut_at,
    owed_before,
    reach,
    search
});

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct State {
    pub totals: StateTotals,
    /// By number. A device that has just joined has none listed, and superblocks say how many there are.
    pub members: Vec<Member>,
    pub streams: Vec<StreamRecord>,
    pub holds: Vec<HoldRecord>,
    pub lineage: super::Lineage,
}

impl State {
    /// More than one stream or hold takes, without its history or its search.
    pub const RECORD_BYTES_MAX: usize = 1024;

    /// What a new stream takes besides its name, unless it is encrypted.
    pub const STREAM_BYTES: usize = 84;
}
