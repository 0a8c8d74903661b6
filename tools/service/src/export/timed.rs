//! An export with its times and gaps among the bytes, so that several can be merged.
//!
//! A record is a kind, a time, a length and that many bytes. Numbers are little-endian.

use forebay_engine::{Gap, Timestamp};

const HEAD_BYTES: usize = 13;
const NO_TIME: i64 = i64::MIN;

#[derive(Debug, PartialEq)]
pub enum Record<'a> {
    Element(Option<Timestamp>, &'a [u8]),
    Gap(Gap),
    /// There has been nothing to send for a while. A follower that has caught up may have no more.
    Idle {
        has_caught_up: bool,
    },
    /// The last record. An export that lacks this record was cut short.
    End {
        is_unfinished: bool,
    },
}

impl<'a> Record<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut put = |kind: u8, time: Option<Timestamp>, bytes: &[u8]| {
            out.push(kind);
            out.extend(time.map_or(NO_TIME, Timestamp::unix_nanos).to_le_bytes());
            out.extend((bytes.len() as u32).to_le_bytes());
            out.extend_from_slice(bytes);
        };
        match *self {
            Self::Element(time, bytes) => put(b'e', time, bytes),
            Self::Gap(gap) => put(b'g', None, &serde_json::to_vec(&gap).expect("it is plain data")),
            Self::Idle { has_caught_up } => put(b'i', None, &[has_caught_up.into()]),
            Self::End { is_unfinished } => put(b'z', None, &[is_unfinished.into()]),
        }
    }

    /// The size of the first record, or of its head until that is there.
    fn wanted(bytes: &[u8]) -> usize {
        let len = bytes.get(..HEAD_BYTES).and_then(<[u8]>::last_chunk);
        HEAD_BYTES + len.map_or(0, |len| u32::from_le_bytes(*len) as usize)
    }

    /// The size of the first record, if all of it is there.
    pub fn size(bytes: &[u8]) -> Option<usize> {
        Some(Self::wanted(bytes)).filter(|&size| size <= bytes.len())
    }

    /// How many more bytes an incomplete record needs at least.
    pub fn lack(begun: &[u8]) -> usize {
        Self::wanted(begun) - begun.len()
    }

    /// The first record and its size, if it is whole and makes sense.
    pub fn read(bytes: &'a [u8]) -> Option<(Self, usize)> {
        let size = Self::size(bytes)?;
        let nanos = i64::from_le_bytes(*bytes[1..].first_chunk()?);
        let record = match (bytes[0], &bytes[HEAD_BYTES..size]) {
            (b'e', element) => Self::Element(
                (nanos != NO_TIME).then(|| Timestamp::from_unix_nanos(nanos)),
                element,
            ),
            (b'g', json) => Self::Gap(serde_json::from_slice(json).ok()?),
            (b'i', &[flag]) => Self::Idle { has_caught_up: flag != 0 },
            (b'z', &[flag]) => Self::End { is_unfinished: flag != 0 },
            _ => return None,
        };
        Some((record, size))
    }
}
