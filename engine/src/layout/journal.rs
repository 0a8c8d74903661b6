//! The journal, and the pieces that its drains leave in shared chunks.
//!
//! The journal is one run of records, each known by the position of its first byte. A device's copy is a
//! ring of frames. Each frame says which records it has, so copies need not agree on anything else.

use std::ops::Range;

use super::{
    ChunkSeq, Coding, Context, DeviceId, Extent, Mark, PoolId, Position, StreamId,
    codec::{self, Out, Varint, are_counts, fields, take},
};
use crate::{
    cipher::{Decryptor, Encryptor, TRAILER_BYTES},
    name::Name,
    time::{Span, Spans, Timestamp},
};

const MAGIC: &[u8; 8] = b"FOREBAYj";

/// How far the journal had got, in positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bounds {
    /// The records before this one are in shared chunks.
    pub start: u64,
    /// Those before this one were on every copy.
    pub durable: u64,
    /// Where this run of the engine began. What earlier runs wrote from here on was never committed.
    pub run_start: u64,
}

fields!(Bounds { start, durable, run_start });

#[derive(Clone, Copy)]
pub(crate) struct CommitBlock {
    pub device: DeviceId,
    /// Pages are counted on as the ring wraps.
    pub page: u64,
    /// The first chunk number of the run that wrote it.
    pub run: ChunkSeq,
    pub bounds: Bounds,
    /// That of its first record.
    pub position: u64,
}

fields!(CommitBlock { device, page, run, bounds, position }, counts: page, position);

impl CommitBlock {
    pub const HEADER_BYTES: usize = codec::ENVELOPE_BYTES + 50;

    /// Returns its length.
    pub fn encode<'a>(
        &self,
        pool: PoolId,
        records: impl Iterator<Item = &'a [u8]>,
        bytes: &mut [u8],
    ) -> usize {
        codec::seal(bytes, MAGIC, pool, |out| {
            out.put(self);
            records.for_each(|record| out.raw(record));
        })
    }

    /// How long the frame that starts with this page says it is.
    pub fn claimed_len(page: &[u8]) -> Option<usize> {
        codec::claimed_len(page, MAGIC)
    }

    /// Also returns its records.
    pub fn decode(bytes: &[u8], pool: PoolId) -> Option<(Self, &[u8])> {
        let frame = codec::open(bytes, MAGIC, Some(pool), |_, input| take(input)).ok()?;
        Some((frame, &bytes[Self::HEADER_BYTES..Self::claimed_len(bytes)?]))
    }
}

pub(crate) enum Record {
    /// Names a stream, which is made if it is new. One comes before each piece.
    Stream(StreamId, Coding, Name),
    /// The elements follow. `back` is how far back the last record of their piece is, or zero.
    Elements {
        stream: StreamId,
        first_element: u64,
        first_byte: u64,
        back: u64,
    },
    Removal(StreamId),
}

impl Record {
    /// More than a `Stream` and an `Elements` take together, without the elements.
    pub const OVERHEAD: usize = 256;

    /// Returns the length.
    pub fn encode<'a>(
        &self,
        elements: impl Iterator<Item = Element<'a>>,
        bytes: &mut [u8],
    ) -> usize {
        let (head, body) = bytes.split_at_mut(4);
        let (mut out, number) = (Out::new(body), |stream: &StreamId| Varint(stream.0.into()));
        let kind = match self {
            Self::Stream(stream, coding, name) => {
                out.put(&number(stream)).put(coding).put(name);
                0
            }
            Self::Elements { stream, first_element, first_byte, back } => {
                out.put(&number(stream)).put(&Varint(*first_element));
                out.put(&Varint(*first_byte)).put(&Varint(*back));
                elements.for_each(|element| element.put(&mut out));
                1
            }
            Self::Removal(stream) => {
                out.put(&number(stream));
                2
            }
        };
        let len = 4 + out.len();
        head.copy_from_slice(&((len as u32) << 4 | kind).to_le_bytes());
        len
    }

    /// The record that these bytes start with.
    pub fn first(bytes: &[u8]) -> Option<&[u8]> {
        bytes.get(..(take::<u32>(&mut &*bytes)? as usize >> 4).max(4))
    }

    /// Also returns its elements.
    pub fn decode(mut record: &[u8]) -> Option<(Self, &[u8])> {
        let input = &mut record;
        let number = |input: &mut &[u8]| take(input).map(|Varint(number)| number);
        let count = |input: &mut &[u8]| number(input).filter(|&count| are_counts([count]));
        let (kind, stream) = (take::<u32>(input)? & 15, StreamId(number(input)?.try_into().ok()?));
        let decoded = match kind {
            0 => Self::Stream(stream, take(input)?, take(input)?),
            1 => Self::Elements {
                stream,
                first_element: count(input)?,
                first_byte: count(input)?,
                back: number(input)?,
            },
            2 => Self::Removal(stream),
            _ => return None,
        };
        Some((decoded, record))
    }
}

/// An element of a record or of a piece. It stands alone, so a piece is just its records' elements.
#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    pub mark: Mark,
    pub supplied: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Element<'a> {
    fn put(&self, out: &mut Out<'_>) {
        let flags = u64::from(!self.supplied.is_empty()) << 1 | u64::from(self.mark.coarse);
        out.put(&Varint((self.payload.len() as u64) << 2 | flags)).put(&self.mark.time);
        if !self.supplied.is_empty() {
            out.put(&(self.supplied.len() as u8)).raw(self.supplied);
        }
        out.raw(self.payload);
    }

    pub fn stored_bytes(&self) -> usize {
        let mut out = Out::new(&mut []);
        self.put(&mut out);
        out.len()
    }

    /// What encrypting adds to its stored bytes, at most.
    pub const ENCRYPTION_BYTES: usize = 1 + TRAILER_BYTES;

    /// Encrypts in place the payload and then the supplied keys that `message` has. The result is an element
    /// of the same size and time, with a trailer after its supplied keys. So the journal is replayed and its
    /// pieces are moved without the key.
    pub fn encrypted(
        mark: Mark,
        message: &'a mut Vec<u8>,
        at: Position,
        encryptor: &mut Encryptor,
    ) -> Self {
        let trailer = encryptor.encrypt(&Context::of_element(at, mark), message);
        message.extend(trailer);
        let (payload, supplied) = message.split_at(mark.bytes);
        Self { mark, supplied, payload }
    }

    /// Adds it to what `all` reads.
    pub fn store(&self, stored: &mut Vec<u8>) {
        let start = stored.len();
        stored.resize(start + self.stored_bytes(), 0);
        self.put(&mut Out::new(&mut stored[start..]));
    }

    /// Adds its payload and then its supplied keys to `clear`, and returns the element that they make.
    /// `None` if it has been altered or moved.
    pub fn decrypt<'b>(
        &self,
        at: Position,
        decryptor: &mut Decryptor,
        clear: &'b mut Vec<u8>,
    ) -> Option<Element<'b>> {
        let ((supplied, trailer), start) = (self.supplied.split_last_chunk()?, clear.len());
        clear.extend_from_slice(self.payload);
        clear.extend_from_slice(supplied);
        decryptor.decrypt(&Context::of_element(at, self.mark), &mut clear[start..], trailer)?;
        let (payload, supplied) = clear[start..].split_at(self.payload.len());
        Some(Element { mark: self.mark, supplied, payload })
    }

    pub fn all(mut input: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (Varint(size), time) = (take(&mut input)?, take(&mut input)?);
            let supplied_bytes: u8 = if size & 2 == 0 { 0 } else { take(&mut input)? };
            let mark = Mark { bytes: (size >> 2) as usize, time, coarse: size & 1 == 1 };
            let supplied = input.split_off(..supplied_bytes.into())?;
            Some(Self { mark, supplied, payload: input.split_off(..mark.bytes)? })
        })
    }
}

/// What is known of a piece without reading it: a smaller `Extent`, since there are many more of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub first_element: u64,
    pub first_byte: u64,
    pub elements: u32,
    pub payload_bytes: u32,
    /// With each element's size and time.
    pub stored_bytes: u32,
    pub times: Span,
    pub coarse: bool,
    pub untimed: bool,
}

fields!(Run {
    first_element,
    first_byte,
    elements,
    payload_bytes,
    stored_bytes,
    times,
    coarse,
    untimed
}, counts: first_element, first_byte);

impl Run {
    pub fn at(first_element: u64, first_byte: u64) -> Self {
        let (elements, payload_bytes, stored_bytes, coarse, untimed) = Default::default();
        Self {
            first_element,
            first_byte,
            elements,
            payload_bytes,
            stored_bytes,
            times: Span::EMPTY,
            coarse,
            untimed,
        }
    }

    pub fn with(self, element: Element<'_>) -> Self {
        let time = Some(element.mark.time).filter(|&time| time != Timestamp::MIN);
        Self {
            elements: self.elements + 1,
            payload_bytes: self.payload_bytes + element.payload.len() as u32,
            stored_bytes: self.stored_bytes + element.stored_bytes() as u32,
            times: time.map_or(self.times, |time| self.times.join(Span::at(time))),
            coarse: self.coarse || element.mark.coarse,
            untimed: self.untimed || time.is_none(),
            ..self
        }
    }

    pub fn end_element(&self) -> u64 {
        self.first_element + u64::from(self.elements)
    }

    pub fn element_range(&self) -> Range<u64> {
        self.first_element..self.end_element()
    }

    pub fn extent(&self, stream: StreamId) -> Extent {
        let Self { first_element, first_byte, elements, payload_bytes, coarse, untimed, .. } =
            *self;
        let (times, precision) = (Spans::of(self.times), super::Precision::new(coarse, untimed));
        Extent {
            stream,
            first_element,
            first_byte,
            elements,
            payload_bytes,
            times,
            precision,
            ..Extent::EMPTY
        }
    }
}

/// A piece is an element of a shared chunk, and this takes the place of its supplied keys. So the
/// chunk's directory alone says all that the catalog needs.
pub(crate) struct Label {
    pub stream: StreamId,
    pub run: Run,
    pub coding: Coding,
    pub name: Name,
}

fields!(Label { stream, run, coding, name });

impl Label {
    pub const BYTES_MAX: usize = 255;

    pub fn encode<'a>(&self, bytes: &'a mut [u8; Self::BYTES_MAX]) -> &'a [u8] {
        let len = Out::new(bytes).put(self).len();
        &bytes[..len]
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        take(&mut bytes)
    }
}

/// The sizes that follow from a pool's journal and chunks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JournalSizes {
    /// Of each device's copy.
    pub area_bytes: usize,
    pub element_bytes_max: usize,
    /// A piece takes no more elements once it has this much, which bounds what a shared chunk leaves empty.
    pub piece_bytes: usize,
    /// A source's flush of more than this has a slot of its own.
    pub flush_bytes_max: usize,
    pub block_bytes_max: usize,
}

impl JournalSizes {
    pub fn new(area_bytes: usize, chunk_bytes: usize) -> Self {
        let element_bytes_max = (area_bytes / 8).min(chunk_bytes / 4).min(1 << 20);
        Self {
            area_bytes,
            element_bytes_max,
            piece_bytes: (chunk_bytes / 8).min(element_bytes_max),
            flush_bytes_max: (chunk_bytes / 2).min(area_bytes / 4).min(16 << 20),
            block_bytes_max: crate::device::whole_pages(element_bytes_max + 1024),
        }
    }
}
