//! One small example of each structure on a device, from its own encoder.

use super::disk::{CHUNK_BYTES, PAGE, POOL, SLOT, encode_state};
use crate::{
    cipher::KeyCheck,
    device::PAGE_BYTES,
    frame::{Format, Key, KeySet},
    layout::{
        Bounds, ChunkHeader, ChunkSeq, Coding, DirectoryBuilder, Dropped, Element, Entry, Extent,
        Fate, Frame, Gone, HEADER_BYTES, HoldRecord, Label, LearnedRate, Manifest, Mark, Member,
        Partition, Posting, Profile, Record, RingOrder, Run, Search, Shape, State, StreamId,
        StreamRecord, Superblock, seal_parity,
    },
    name::Name,
    time::{Span, Spans, Timestamp, Window},
};

const STREAM: StreamId = StreamId(1);
const MARK: Mark = Mark { bytes: 5, time: Timestamp(1 << 60), coarse: false };
const ELEMENT: Element = Element { mark: MARK, supplied: &[1, 9], payload: b"hello" };

/// The streams among them have this format.
pub fn all(format: Format) -> Vec<Vec<u8>> {
    let coding = Coding { format, key_check: format.layout().map(|_| KeyCheck(3)) };
    [superblocks(), chunks(coding), vec![state(coding), journal(coding), period()]].concat()
}

fn name() -> Name {
    Name::new("s").unwrap()
}

/// The envelope that these bytes start with.
fn sealed(bytes: &[u8]) -> &[u8] {
    &bytes[..u32::from_le_bytes(*bytes[12..].first_chunk().unwrap()) as usize]
}

/// A ring that runs forwards and one that runs backwards, each with slots about to move past a slow region.
fn superblocks() -> Vec<Vec<u8>> {
    let (chunk_bytes, profile) = (CHUNK_BYTES as u64, Profile::unmeasured(2 << 20));
    let shape = Shape { chunk_bytes, parity: 1, order: RingOrder::Both, journal_bytes: None };
    let planned = Superblock::plan(POOL, shape, &[("a", &profile), ("b", &profile)]).unwrap();
    let encode = |mut superblock: Superblock| {
        let Superblock { map, profile, .. } = &mut superblock;
        let slot = map.place(2).unwrap();
        profile.add_slow(slot.start + 32_768..slot.start + 36_864);
        map.retire(2);
        map.tidy(profile, drop);
        sealed(&superblock.encode()).to_vec()
    };
    planned.into_iter().map(encode).collect()
}

/// A shared chunk, its parity, and a page of the table that lists it.
fn chunks(coding: Coding) -> Vec<Vec<u8>> {
    let (mut chunk, mut label) = (vec![0; CHUNK_BYTES], [0; Label::BYTES_MAX]);
    let mut directory = DirectoryBuilder::new(CHUNK_BYTES, Extent::EMPTY, None);
    let run = Run::at(0, 0).with(ELEMENT);
    directory.push(MARK, Label { stream: STREAM, run, coding, name: name() }.encode(&mut label));
    directory.end_block(&mut chunk, |_, _| 0);
    directory.push(Mark { coarse: true, ..MARK }, &[]);
    let extent = directory.finish(&mut chunk);
    let (seq, mut page) = (ChunkSeq(1), vec![0; PAGE_BYTES]);
    let header = |extent| {
        let (durable_before, expired_through, stream_name) = (seq, seq, name());
        let (slot, mut page) = (SLOT, [0; HEADER_BYTES]);
        ChunkHeader { seq, slot, durable_before, expired_through, extent, stream_name, coding }
            .encode(POOL, &mut page);
        sealed(&page).to_vec()
    };
    let data = [&header(extent), &chunk[HEADER_BYTES..extent.directory().end]].concat();
    let parity = seal_parity(&mut chunk, extent.chunk_bytes(), 0, &[extent], true);
    let parity = [&header(parity), &chunk[1024..1152]].concat();
    PAGE.encode(seq, [Entry { seq, extent, leased: true }].into_iter(), &mut page);
    vec![data, parity, page]
}

fn state(coding: Coding) -> Vec<u8> {
    let span = Span::at(MARK.time);
    let stream = StreamRecord {
        supplied: vec![name(); if coding.format == Format::Raw { Key::SUPPLIED_MAX } else { 0 }],
        queried: vec![Key::LEN],
        rates: vec![LearnedRate { elements: 0..9, frame_rate: 1000 }],
        dropped: vec![Dropped { before_element: 3, count: 1, span }],
        gone: vec![Gone { elements: 0..2, fate: Fate::Expired, times: Spans::of(span) }],
        ..StreamRecord::new(STREAM, name(), coding)
    };
    let mut search = Search::new("len = 5", STREAM, &name(), None);
    search.kept.extend([2..4, 6..8]);
    let hold = HoldRecord {
        name: name(),
        stream: STREAM,
        window: Window::ALL,
        expires: Timestamp::MAX,
        first_element: 2,
        cut_at: u64::MAX,
        owed_before: 0,
        reach: 0..0,
        search: Some(search),
    };
    let (members, streams, holds) = (vec![Member::default()], vec![stream], vec![hold]);
    encode_state(&State { members, streams, holds, ..State::default() })
}

fn journal(coding: Coding) -> Vec<u8> {
    let records = [
        Record::Stream(STREAM, coding, name()),
        Record::Elements { stream: STREAM, first_element: 1 << 56, first_byte: 1 << 56, back: 0 },
        Record::Removal(STREAM),
    ];
    let records = records.map(|record| {
        let mut bytes = [0; 2 * Record::OVERHEAD];
        let len = record.encode([ELEMENT; 2].into_iter(), &mut bytes);
        bytes[..len].to_vec()
    });
    let (bounds, mut page) = (Bounds::default(), [0; PAGE_BYTES]);
    let frame = Frame { device: 0, page: 0, run: ChunkSeq(0), bounds, position: 0 };
    frame.encode(POOL, records.iter().map(Vec::as_slice), &mut page);
    sealed(&page).into()
}

fn period() -> Vec<u8> {
    let postings =
        [(5, 0), (5, 2), (900, 1)].map(|(len, block)| Posting::new(Key::LEN, len, block));
    let (mut head, mut body) = ([0; PAGE_BYTES], [0; 64]);
    let partitions = vec![Partition::encode(&postings, 3, &mut body).unwrap()];
    let (keys, blocks) = (KeySet::of(&[Key::LEN]), vec![4; 3]);
    Manifest { stream: STREAM, first_element: 0, keys, blocks, partitions }.encode(POOL, &mut head);
    [sealed(&head), &body].concat()
}
