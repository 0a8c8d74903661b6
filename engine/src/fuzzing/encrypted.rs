//! Reads each structure as an encrypted stream's. No mutation can put a tag right, so whatever decrypts
//! must be just what a seed has, and where the seed has it.

use std::{hint::black_box, sync::Arc};

use super::{
    disk::{POOL, assemble},
    disk_seeds::{ELEMENT, ELEMENTS, QUERY, STREAM, period_in_the_clear},
};
use crate::{
    cipher::{Decryptor, StreamKey},
    index::Head,
    layout::{CommitBlock, Element, Position, Record, Run, State},
    query::Sieve,
    time::Window,
};

pub(super) fn key() -> Arc<StreamKey> {
    Arc::new(StreamKey::new(&[1; 32], POOL.0, "s"))
}

fn decryptor() -> Decryptor {
    Decryptor::new(key())
}

fn sieve() -> Sieve {
    Sieve::new(Window::ALL, None, Some(decryptor()))
}

fn assert_authentic(at: Position, Element { mark, supplied, payload }: Element<'_>) {
    assert!(at.stream == STREAM && at.first_element < ELEMENTS);
    assert_eq!(at.first_byte, at.first_element * ELEMENT.payload.len() as u64);
    assert!((mark, supplied, payload) == (ELEMENT.mark, ELEMENT.supplied, ELEMENT.payload));
}

/// This and the others return how many things decrypted.
pub(super) fn queries(state: &State) -> usize {
    let holds = state.holds.iter();
    let texts = holds.filter_map(|hold| {
        let text = hold.search.as_ref()?.text(hold, Some(decryptor()))?;
        Some((text, hold.name.as_str(), hold.stream))
    });
    texts.map(|found| assert_eq!(found, (QUERY.into(), "s", STREAM))).count()
}

pub(super) fn blocks(sealed: &[u8], rest: &[u8]) -> Option<usize> {
    let (mut chunk, header) = assemble(sealed, rest)?;
    let extent = Some(header.extent).filter(|extent| extent.row().is_none())?;
    let mut sieve = sieve();
    let directory = sieve.directory(&chunk, &extent, POOL, header.seq)?;
    black_box(sieve.sift(&mut chunk.clone(), &directory, &extent.element_range()));
    let (mut at, mut count) = (extent.position(), 0);
    for block in &directory.blocks {
        if block.decrypt(&mut chunk, &mut decryptor()) {
            for (_, place, mark, supplied) in directory.elements(block) {
                assert_authentic(at, Element { mark, supplied, payload: &chunk[place] });
                count += 1;
            }
        }
        at = at.after(block.elements.clone().count() as u32, block.payload.len() as u32);
    }
    Some(count)
}

/// A record's elements are stored as a piece's are.
pub(super) fn elements(sealed: &[u8]) -> Option<usize> {
    let ((_, mut records), mut count) = (CommitBlock::decode(sealed, POOL)?, 0);
    while let Some(record) = Record::first(records) {
        records = &records[record.len()..];
        let Some((Record::Elements { stream, first_element, first_byte, .. }, piece)) =
            Record::decode(record)
        else {
            continue;
        };
        let run = Element::all(piece).fold(Run::at(first_element, first_byte), Run::with);
        black_box(sieve().sift_piece(piece, &run.extent(stream), &run.element_range()));
        let mut at = Position { stream, first_element, first_byte };
        for element in Element::all(piece) {
            if let Some(clear) = element.decrypt(at, &mut decryptor(), &mut Vec::new()) {
                assert_authentic(at, clear);
                count += 1;
            }
            at = at.after(1, element.payload.len() as u32);
        }
    }
    Some(count)
}

pub(super) fn partitions(period: &[u8]) -> Option<usize> {
    let head = Head::decode(period, POOL, STREAM, Some(&mut decryptor()))?;
    let ((manifest, body), mut count) = (period_in_the_clear(), 0);
    assert_eq!(head.manifest.elements(), manifest.elements());
    for (at, (_, place)) in head.manifest.places().enumerate() {
        let mut bytes = period[head.end..].get(place.clone())?.to_vec();
        if head.decrypt(at, &mut bytes, Some(&mut decryptor())).is_some() {
            assert_eq!(bytes, body[place]);
            count += 1;
        }
    }
    Some(count)
}
