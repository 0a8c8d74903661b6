//! Decodes each structure on a device, and uses what is accepted as start-up and readers would.
//!
//! An input is a structure in its envelope, and then whatever that describes. Every checksum is
//! put right first, since no mutation would get past one.

use std::hint::black_box;

use super::encrypted;
use crate::{
    device::PAGE_BYTES,
    frame::KeySet,
    index::Head,
    journal::{Found, merge},
    layout::{
        Amendment, Base, Bounds, ChunkHeader, ChunkSeq, CommitBlock, DeviceId, Directory, Element,
        Extent, HEADER_BYTES, JournalSizes, Label, Manifest, PoolId, Record, Run, Slot, SlotIndex,
        State, Superblock, TablePage, bind_blocks, checksum, is_intact, roster,
    },
    time::{Spans, Window},
};

pub(super) const POOL: PoolId = PoolId(7);
pub(super) const SLOT: Slot = Slot { device: DeviceId(0), index: SlotIndex(0) };
pub(super) const PAGE: TablePage = TablePage { pool: POOL, device: DeviceId(0), number: 0 };
pub(super) const CHUNK_BYTES: usize = 64 << 10;
pub(super) const ENVELOPE_BYTES: usize = 40;
const ROSTER_AT: usize = 1024;
const PARTITION_BYTES: usize = 25;
/// A map with more takes too long to walk.
const SLOTS_WALKED_MAX: u32 = 64;

pub fn check(input: &[u8]) {
    decrypted(input);
}

/// Checks an input, and returns how many things in it decrypted. The last letter of the magic number says
/// what it is. An encrypted period has no envelope in the clear, so one with an `e` is put before it.
pub(super) fn decrypted(input: &[u8]) -> Option<usize> {
    let mut bytes = input.to_vec();
    let len = reseal(&mut bytes)?;
    let (sealed, rest) = bytes.split_at(len);
    match sealed[7] {
        b'd' => superblock(&sealed[..len.min(Superblock::BYTES)]).and(None),
        b's' => state(sealed, rest).as_ref().map(encrypted::queries),
        b't' => table(sealed).and(None),
        b'c' => chunk(sealed, rest).and(encrypted::blocks(sealed, rest)),
        b'j' => journal(sealed).and(encrypted::elements(sealed)),
        b'i' => period(sealed, rest).and(None),
        b'e' => encrypted::partitions(rest),
        _ => None,
    }
}

/// Returns the envelope's length, which becomes all of `bytes` if it claims more.
fn reseal(bytes: &mut [u8]) -> Option<usize> {
    let claimed = u32::from_le_bytes(*bytes.get(12..ENVELOPE_BYTES)?.first_chunk()?);
    let len = (claimed as usize).clamp(ENVELOPE_BYTES, bytes.len());
    bytes[12..16].copy_from_slice(&(len as u32).to_le_bytes());
    let sum = checksum(&bytes[12..len]);
    bytes[8..12].copy_from_slice(&sum.to_le_bytes());
    Some(len)
}

fn superblock(sealed: &[u8]) -> Option<()> {
    let mut found = Superblock::decode(sealed).ok()?;
    let reads_back = |found: &Superblock| {
        assert_eq!(Superblock::decode(&found.encode()).as_ref(), Ok(found));
    };
    reads_back(&found);
    black_box((found.first_slot(), found.journal_sizes(), found.profile.slowest_write_rate()));
    black_box((found.map.usable(&found.profile), found.map.room(&found.profile)));
    if found.map.slots > SLOTS_WALKED_MAX {
        return None;
    }
    // The ring goes round once. Each map that it leaves may be written, and so must read back.
    for index in found.map.indexes() {
        if found.map.is_condemned(index, &found.profile) {
            found.map.retire(index);
        }
        found.map.tidy(&found.profile, drop);
        if found.map.advance(index) {
            reads_back(&found);
        }
    }
    let mut places: Vec<_> = found.map.indexes().filter_map(|at| found.map.place(at)).collect();
    places.sort_by_key(|place| place.start);
    let ends = places.iter().flat_map(|place| [place.start, place.end]);
    let area = &found.map.area;
    assert!([area.start].into_iter().chain(ends).chain([area.end]).is_sorted(), "slots overlap");
    Some(())
}

/// `rest` is the amendment, which is made to name this base.
fn state(sealed: &[u8], rest: &[u8]) -> Option<State> {
    let (base, mut rest) = (Base::decode(sealed, POOL).ok()?, rest.to_vec());
    let id = [&sealed[ENVELOPE_BYTES..][..8], &sealed[8..12]].concat();
    rest.get_mut(ENVELOPE_BYTES..ENVELOPE_BYTES + id.len())?.copy_from_slice(&id);
    reseal(&mut rest);
    let found = base.amended(Amendment::decode(&rest, POOL).ok()?);
    for stream in &found.streams {
        black_box(stream.schema().names(KeySet(!0)));
        black_box(
            stream.tombstones.iter().flat_map(|gone| gone.times.iter()).collect::<Spans<8>>(),
        );
    }
    for hold in &found.holds {
        let Some(search) = &hold.search else { continue };
        black_box((search.text(hold, None), search.kept.lacks(0..u64::MAX)));
    }
    // Decoding sorts and joins spans, and a second time changes nothing.
    let copy = found.encode(POOL);
    let base = Base::decode(&copy, POOL).expect("a base reads back");
    let amendment = Amendment::decode(&copy[base.amendment_offset..], POOL);
    assert_eq!(base.amended(amendment.expect("an amendment reads back")), found);
    Some(found)
}

fn use_extent(extent: &Extent) {
    black_box((extent.element_range(), extent.end_byte(), extent.chunk_bytes()));
    black_box((extent.clock(), extent.matches(Window::ALL)));
}

fn table(sealed: &[u8]) -> Option<()> {
    let (expired_through, entries) = PAGE.decode(sealed, CHUNK_BYTES).ok()?;
    entries.iter().for_each(|entry| use_extent(&entry.extent));
    assert!(entries.iter().all(|entry| entry.extent.chunk_bytes() <= CHUNK_BYTES));
    let mut page = [0; PAGE_BYTES];
    PAGE.encode(expired_through, entries.into_iter(), &mut page);
    assert_eq!(PAGE.decode(&page, CHUNK_BYTES), Ok((expired_through, entries)));
    Some(())
}

/// `rest` is the payload and the directory, or a parity chunk's roster.
pub(super) fn assemble(sealed: &[u8], rest: &[u8]) -> Option<(Vec<u8>, ChunkHeader)> {
    let mut header = ChunkHeader::decode(sealed, POOL, SLOT, CHUNK_BYTES).ok()?;
    let mut chunk = vec![0; header.extent.chunk_bytes()];
    header.encode(POOL, &mut chunk);
    assert_eq!(ChunkHeader::decode(&chunk, POOL, SLOT, CHUNK_BYTES).as_ref(), Ok(&header));

    let body = &mut chunk[if header.extent.row().is_some() { ROSTER_AT } else { HEADER_BYTES }..];
    let len = body.len().min(rest.len());
    body[..len].copy_from_slice(&rest[..len]);
    header.extent.directory_checksum = checksum(&chunk[header.extent.directory()]);
    Some((chunk, header))
}

fn chunk(sealed: &[u8], rest: &[u8]) -> Option<()> {
    let (mut chunk, ChunkHeader { mut extent, seq, .. }) = assemble(sealed, rest)?;
    use_extent(&extent);
    is_intact(&chunk, &extent, POOL, seq);
    if extent.row().is_some() {
        return roster(&chunk).map(|members| members.iter().for_each(use_extent));
    }
    let directory = Directory::decode(&chunk, &extent, POOL, seq)?;
    for block in &directory.blocks {
        for (number, place, mark, supplied) in directory.elements(block) {
            assert!(block.elements.contains(&number) && place.end <= block.payload.end);
            assert_eq!(chunk[place].len(), mark.bytes);
            Label::decode(supplied).inspect(|label| use_extent(&label.run.extent(label.stream)));
        }
    }
    // A rebuild gives the chunk a new number.
    bind_blocks(&mut chunk, &mut extent, POOL, seq);
    Directory::decode(&chunk, &extent, POOL, seq).expect("only its checksums have changed");
    Some(())
}

fn journal(sealed: &[u8]) -> Option<()> {
    let (frame, mut records) = CommitBlock::decode(sealed, POOL)?;
    let sizes = JournalSizes::new(256 << 10, CHUNK_BYTES);
    let found = vec![Found::new(frame, records)];
    merge(found, ChunkSeq(0), Bounds::default(), sizes).log(frame.device, 0, sizes);
    while let Some(record) = Record::first(records) {
        records = &records[record.len()..];
        let Some((record, elements)) = Record::decode(record) else { continue };
        if let Record::Elements { stream, first_element, first_byte, .. } = record {
            let run = Element::all(elements).fold(Run::at(first_element, first_byte), Run::with);
            use_extent(&run.extent(stream));
        }
        let encode = |record: &Record, elements| {
            let mut bytes = vec![0; sealed.len()];
            let len = record.encode(Element::all(elements), &mut bytes);
            bytes.truncate(len);
            bytes
        };
        let once = encode(&record, elements);
        let (record, elements) = Record::decode(&once).expect("a record reads back");
        assert_eq!(encode(&record, elements), once);
    }
    Some(())
}

/// `rest` is the partitions.
fn period(sealed: &[u8], rest: &[u8]) -> Option<()> {
    let (manifest, _) = Manifest::decode(sealed, POOL)?;
    let mut bytes = vec![0; sealed.len()];
    let len = manifest.encode(POOL, &mut bytes);
    // A manifest ends with its partitions' entries, and each of those with a checksum.
    let entries = &mut bytes[len - PARTITION_BYTES * manifest.partitions.len()..len];
    for (entry, (_, place)) in entries.chunks_mut(PARTITION_BYTES).zip(manifest.places()) {
        *entry.last_chunk_mut()? = checksum(rest.get(place)?).to_le_bytes();
    }
    reseal(&mut bytes);
    let head = Head::decode(&bytes, POOL, manifest.stream, None).expect("a manifest reads back");
    let blocks = head.manifest.block_elements().count();
    for (partition, place) in head.manifest.places() {
        partition.decode(&rest[place], blocks, u64::MAX, |_, block| assert!(block < blocks));
    }
    Some(())
}
