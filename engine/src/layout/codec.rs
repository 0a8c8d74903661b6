//! Little-endian fields, and the envelope that gives each structure its magic, version and checksum.

use super::{PoolId, checksum};
use crate::{
    name::Name,
    ranges::Ranges,
    time::{Span, Spans, Timestamp},
};

const VERSION: u32 = 1;
/// The feature flag of a structure that names an encrypted stream.
pub(super) const ENCRYPTION: u32 = 1;
/// The feature flags that this version understands.
const KNOWN_FEATURES: u32 = ENCRYPTION | super::Features::KNOWN.0;
pub(super) const ENVELOPE_BYTES: usize = 40;

/// Whether these counts of elements or bytes could have been reached. Adding to such a count cannot overflow.
pub(super) fn are_counts<const N: usize>(counts: [u64; N]) -> bool {
    counts.iter().all(|&count| count < 1 << 62)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Undecodable {
    /// Absent, damaged, or part of another pool.
    Bad,
    /// Sound, but written with a version or a feature that this one does not know.
    TooNew,
}

/// A value with one encoding. `take` returns `None` if the bytes run out or make no sense.
pub(super) trait Field: Sized {
    fn put(&self, out: &mut Out<'_>);
    fn take(input: &mut &[u8]) -> Option<Self>;
}

/// Writes into a slice, and goes on counting if it overflows.
pub(super) struct Out<'a> {
    bytes: &'a mut [u8],
    len: usize,
    /// What a reader must know of, to make sense of what has been written.
    pub features: u32,
}

impl<'a> Out<'a> {
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self { bytes, len: 0, features: 0 }
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        if let Some(place) = self.bytes.get_mut(self.len..self.len + bytes.len()) {
            place.copy_from_slice(bytes);
        }
        self.len += bytes.len();
    }

    pub fn put(&mut self, field: &impl Field) -> &mut Self {
        field.put(self);
        self
    }

    /// A count and then the items, as a `Vec` is encoded.
    pub fn list<'i, T: Field + 'i>(&mut self, items: impl Iterator<Item = &'i T> + Clone) {
        self.put(&(items.clone().count() as u32));
        items.for_each(|item| item.put(self));
    }

    /// Whether there is an item and then that, as an `Option` is encoded.
    pub fn optional(&mut self, item: Option<&impl Field>) {
        self.put(&item.is_some());
        item.into_iter().for_each(|item| item.put(self));
    }

    pub fn len(&self) -> usize {
        self.len
    }
}

pub(super) fn take<T: Field>(input: &mut &[u8]) -> Option<T> {
    T::take(input)
}

/// Writes an envelope and its body, and returns their length, which may be more than `bytes` holds.
pub(super) fn seal(
    bytes: &mut [u8],
    magic: &[u8; 8],
    pool: PoolId,
    body: impl FnOnce(&mut Out<'_>),
) -> usize {
    let mut out = Out { len: ENVELOPE_BYTES, ..Out::new(bytes) };
    body(&mut out);
    let Out { len, features, .. } = out;
    if len <= bytes.len() {
        let mut out = Out::new(bytes);
        out.raw(magic);
        out.put(&0u32).put(&(len as u32)).put(&VERSION).put(&features).put(&pool.0);
        let sum = checksum(&bytes[12..len]);
        bytes[8..12].copy_from_slice(&sum.to_le_bytes());
    }
    len
}

/// The length that an envelope claims, before anything is checked but its magic.
pub(super) fn claimed_len(bytes: &[u8], magic: &[u8; 8]) -> Option<usize> {
    take::<u32>(&mut bytes.strip_prefix(magic)?.get(4..)?).map(|len| len as usize)
}

/// The checksum that an envelope has.
pub(super) fn claimed_checksum(envelope: &[u8]) -> u32 {
    take(&mut &envelope[8..]).expect("an envelope has one")
}

/// The feature flags that an envelope has.
pub(super) fn claimed_features(envelope: &[u8]) -> u32 {
    take(&mut &envelope[20..]).expect("an envelope has them")
}

/// Checks an envelope, and decodes its body. With `pool`, it must belong to that pool.
pub(super) fn open<T>(
    bytes: &[u8],
    magic: &[u8; 8],
    pool: Option<PoolId>,
    body: impl FnOnce(PoolId, &mut &[u8]) -> Option<T>,
) -> Result<T, Undecodable> {
    let checked = || {
        let mut input = bytes.get(8..claimed_len(bytes, magic)?)?;
        let sum: u32 = take(&mut input)?;
        (sum == checksum(input)).then_some(())?;
        let [_, version, features]: [u32; 3] = take(&mut input)?;
        let owner = PoolId(take(&mut input)?);
        pool.is_none_or(|pool| pool == owner).then_some((version, features, owner, input))
    };
    let (version, features, owner, mut input) = checked().ok_or(Undecodable::Bad)?;
    if version > VERSION || features & !KNOWN_FEATURES != 0 {
        return Err(Undecodable::TooNew);
    }
    body(owner, &mut input).ok_or(Undecodable::Bad)
}

macro_rules! integers {
    ($($type:ty),+) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Out<'_>) {
                out.raw(&self.to_le_bytes());
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                let (bytes, rest) = input.split_first_chunk()?;
                *input = rest;
                Some(Self::from_le_bytes(*bytes))
            }
        }
    )+};
}
integers!(u8, u16, u32, u64, u128, i64);

/// Encodes a struct as the fields listed, in that order. Any named after `counts` must pass `are_counts`.
macro_rules! fields {
    ($type:ty { $($field:tt),+ $(,)? } $(, counts: $($count:ident),+)?) => {
        impl $crate::layout::codec::Field for $type {
            fn put(&self, out: &mut $crate::layout::codec::Out<'_>) {
                $(out.put(&self.$field);)+
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                let taken = Self { $($field: $crate::layout::codec::take(input)?),+ };
                $($crate::layout::codec::are_counts([$(taken.$count),+]).then_some(())?;)?
                Some(taken)
            }
        }
    };
}
pub(super) use fields;

/// Encodes an enum as one byte.
macro_rules! codes {
    ($type:ty { $($code:literal => $value:path),+ $(,)? }) => {
        impl $crate::layout::codec::Field for $type {
            fn put(&self, out: &mut $crate::layout::codec::Out<'_>) {
                out.raw(&[match self { $($value => $code),+ }]);
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match $crate::layout::codec::take::<u8>(input)? {
                    $($code => Some($value),)+
                    _ => None,
                }
            }
        }
    };
}
pub(super) use codes;

fields!(Timestamp { 0 });
fields!(Span { least, greatest });
fields!(super::ChunkSeq { 0 });
fields!(super::StreamId { 0 });
fields!(super::DeviceId { 0 });
fields!(super::SlotIndex { 0 });
fields!(super::Slot { device, index });
fields!(std::ops::Range<u64> { start, end });

/// LEB128.
pub(super) struct Varint(pub u64);

impl Field for Varint {
    #[inline]
    fn put(&self, out: &mut Out<'_>) {
        let mut number = self.0;
        while number >= 0x80 {
            out.raw(&[number as u8 | 0x80]);
            number >>= 7;
        }
        out.raw(&[number as u8]);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Option<Self> {
        let len = input.iter().take(10).position(|&byte| byte < 0x80)? + 1;
        let bytes = input.split_off(..len)?;
        Some(Self(bytes.iter().rev().fold(0, |number, &byte| number << 7 | u64::from(byte & 0x7f))))
    }
}

impl Field for bool {
    fn put(&self, out: &mut Out<'_>) {
        out.put(&u8::from(*self));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take::<u8>(input).map(|byte| byte != 0)
    }
}

impl<const N: usize> Field for [u32; N] {
    fn put(&self, out: &mut Out<'_>) {
        self.iter().for_each(|word| word.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mut words = [0; N];
        for word in &mut words {
            *word = take(input)?;
        }
        Some(words)
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Out<'_>) {
        out.list(self.iter());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        (0..take::<u32>(input)?).map(|_| take(input)).collect()
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Out<'_>) {
        out.optional(self.as_ref());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        if take(input)? { take(input).map(Some) } else { Some(None) }
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn put(&self, out: &mut Out<'_>) {
        out.put(&self.0).put(&self.1);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some((take(input)?, take(input)?))
    }
}

impl<const N: usize> Field for Spans<N> {
    fn put(&self, out: &mut Out<'_>) {
        self.iter().chain([Span::EMPTY; N]).take(N).for_each(|span| span.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mut spans = [Span::EMPTY; N];
        for span in &mut spans {
            *span = take(input)?;
        }
        Some(Self::from_array(spans))
    }
}

impl Field for Ranges {
    fn put(&self, out: &mut Out<'_>) {
        out.put(&self.0);
    }

    /// Collecting them puts them in order, which every use of the set relies on.
    fn take(input: &mut &[u8]) -> Option<Self> {
        take::<Vec<_>>(input).map(Self::from_iter)
    }
}

impl Field for Name {
    fn put(&self, out: &mut Out<'_>) {
        out.put(&(self.as_str().len() as u8)).raw(self.as_str().as_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let len = take::<u8>(input)?.into();
        Self::new(str::from_utf8(input.split_off(..len)?).ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAGIC: &[u8; 8] = b"FOREtest";

    fn sealed() -> Vec<u8> {
        let mut bytes = vec![0; 44];
        assert_eq!(seal(&mut bytes, MAGIC, PoolId(7), |out| 0x0102_0304u32.put(out)), 44);
        bytes
    }

    fn opened(bytes: &[u8], pool: u128) -> Result<u32, Undecodable> {
        open(bytes, MAGIC, Some(PoolId(pool)), |_, input| take(input))
    }

    #[test]
    fn the_checksum_is_crc32c() {
        // The check value from the catalogue of CRC algorithms.
        assert_eq!(checksum(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn any_flipped_bit_or_another_pool_is_refused() {
        assert_eq!(sealed()[40..], [4, 3, 2, 1]);
        assert_eq!(opened(&sealed(), 7), Ok(0x0102_0304));
        assert_eq!(opened(&sealed(), 8), Err(Undecodable::Bad));
        for bit in 0..44 * 8 {
            let mut bytes = sealed();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(opened(&bytes, 7), Err(Undecodable::Bad), "bit {bit}");
        }
    }

    #[test]
    fn a_later_version_or_an_unknown_feature_is_too_new() {
        for offset in [16, 20] {
            let mut bytes = sealed();
            bytes[offset] += 2;
            let sum = checksum(&bytes[12..]);
            bytes[8..12].copy_from_slice(&sum.to_le_bytes());
            assert_eq!(opened(&bytes, 7), Err(Undecodable::TooNew));
        }
    }
}
