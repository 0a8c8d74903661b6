//! What a stored period starts with: its manifest, and if the stream is encrypted its partitions' trailers.
//!
//! ```text
//! length | manifest, a trailer for each partition | trailer | partition | partition | ...
//! ```
//!
//! Each partition is a message of its own, so a look-up reads as little with encryption as without.

use crate::{
    cipher::{Decryptor, Encryptor, TRAILER_BYTES, Trailer},
    layout::{Context, Manifest, PoolId, StreamId},
};

const LENGTH_BYTES: usize = size_of::<u32>();

pub(crate) struct Head {
    pub manifest: Manifest,
    /// Where in the period its partitions start.
    pub end: usize,
    trailers: Vec<Trailer>,
}

fn overhead(partitions: usize, is_encrypted: bool) -> usize {
    if is_encrypted { LENGTH_BYTES + (partitions + 1) * TRAILER_BYTES } else { 0 }
}

impl Head {
    pub fn bytes_max(is_encrypted: bool) -> usize {
        Manifest::BYTES_MAX + overhead(Manifest::PARTITIONS_MAX, is_encrypted)
    }

    pub fn bytes(manifest: &Manifest, is_encrypted: bool) -> usize {
        manifest.encode(PoolId(0), &mut []) + overhead(manifest.partitions.len(), is_encrypted)
    }

    /// Fills `head`, and encrypts the partitions in `body`.
    pub fn encode(
        manifest: &Manifest,
        pool: PoolId,
        encryptor: Option<&mut Encryptor>,
        head: &mut [u8],
        body: &mut [u8],
    ) {
        let Some(encryptor) = encryptor else {
            manifest.encode(pool, head);
            return;
        };
        let (length, wrapped) = head.split_at_mut(LENGTH_BYTES);
        length.copy_from_slice(&(wrapped.len() as u32).to_le_bytes());
        let len = manifest.encode(pool, wrapped);
        for (trailer, (_, place)) in
            wrapped[len..].as_chunks_mut().0.iter_mut().zip(manifest.places())
        {
            *trailer = encryptor.encrypt(Context::INNER, &mut body[place]);
        }
        encryptor.wrap(&Context::of_manifest(manifest.stream), wrapped);
    }

    /// That of a period of `stream`, given at least that much of it.
    pub fn decode(
        period: &[u8],
        pool: PoolId,
        stream: StreamId,
        decryptor: Option<&mut Decryptor>,
    ) -> Option<Self> {
        let Some(decryptor) = decryptor else {
            let (manifest, end) = Manifest::decode(period, pool)?;
            return Some(Self { manifest, end, trailers: Vec::new() });
        };
        let end = LENGTH_BYTES + u32::from_le_bytes(*period.first_chunk()?) as usize;
        let mut wrapped = period.get(LENGTH_BYTES..end)?.to_vec();
        let message = decryptor.unwrap(&Context::of_manifest(stream), &mut wrapped)?;
        let (manifest, len) = Manifest::decode(message, pool)?;
        Some(Self { manifest, end, trailers: message[len..].as_chunks().0.into() })
    }

    /// Makes the partition `at` that place in the manifest readable. `None` if it has been altered.
    pub fn decrypt(
        &self,
        at: usize,
        bytes: &mut [u8],
        decryptor: Option<&mut Decryptor>,
    ) -> Option<()> {
        match decryptor {
            Some(decryptor) => decryptor.decrypt(Context::INNER, bytes, self.trailers.get(at)?),
            None => Some(()),
        }
    }
}
