//! One small example of each structure on a device, from its own encoder.

use super::{
    disk::{CHUNK_BYTES, ENVELOPE_BYTES, PAGE, POOL, SLOT, decrypted},
    encrypted::key,
};
use crate::{
    cipher::{Encryptor, KeyCheck},
    device::PAGE_BYTES,
    frame::{Format, Key, KeySet},
    index::Head,
    layout::{
        Amendment, Base, BaseId, Bounds, ChunkHeader, ChunkSeq, Coding, CommitBlock, DeviceId,
        DirectoryBuilder, Dropped, Element, Entry, Extent, Fate, HEADER_BYTES, HoldRecord, Label,
        LearnedRate, Manifest, Mark, Member, Partition, Position, Posting, Profile, Record,
        RingOrder, Run, Search, Shape, SlotIndex, StreamId, StreamRecord, Superblock, Tombstone,
        seal_parity,
    },
    name::Name,
    time::{Span, Spans, Timestamp, Window},
};

pub(super) const STREAM: StreamId = StreamId(1);
const MARK: Mark = Mark { bytes: 5, time: Timestamp(1 << 60), coarse: false };
pub(super) const ELEMENT: Element = Element { mark: MARK, supplied: &[1, 9], payload: b"hello" };
/// How many of those an encrypted stream has.
pub(super) const ELEMENTS: u64 = 2;
pub(super) const QUERY: &str = "len = 5";

/// The streams among them have this format.
pub fn all(format: Format) -> Vec<Vec<u8>> {
    let coding = Coding { format, key_check: format.layout().map(|_| KeyCheck(3)) };
    let clear = vec![state(coding, None), journal(coding), period()];
    let encrypted = vec![
        state(coding, Some(Encryptor::new(key()))),
        encrypted_chunk(coding),
        encrypted_journal(),
        encrypted_period(),
    ];
    assert!(encrypted.iter().all(|seed| decrypted(seed) > Some(0)), "a seed does not decrypt");
    [superblocks(), chunks(coding), clear, encrypted].concat()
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
        let slot = map.place(SlotIndex(2)).unwrap();
        profile.add_slow(slot.start + 32_768..slot.start + 36_864);
        map.retire(SlotIndex(2));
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
    let data = data(extent, coding, &chunk);
    let parity = seal_parity(&mut chunk, extent.chunk_bytes(), 0, &[extent], true);
    let parity = [&header(parity, coding), &chunk[1024..1152]].concat();
    PAGE.encode(seq, [Entry { seq, extent, leased: true }].into_iter(), &mut page);
    vec![data, parity, page]
}

fn header(extent: Extent, coding: Coding) -> Vec<u8> {
    let (seq, slot, mut page) = (ChunkSeq(1), SLOT, [0; HEADER_BYTES]);
    let (durable_before, expired_through, stream_name) = (seq, seq, name());
    ChunkHeader { seq, slot, durable_before, expired_through, extent, stream_name, coding }
        .encode(POOL, &mut page);
    sealed(&page).to_vec()
}

fn data(extent: Extent, coding: Coding, chunk: &[u8]) -> Vec<u8> {
    [&header(extent, coding), &chunk[HEADER_BYTES..extent.directory().end]].concat()
}

/// Each element has a block to itself.
fn encrypted_chunk(coding: Coding) -> Vec<u8> {
    let (mut chunk, extent) = (vec![0; CHUNK_BYTES], Extent { stream: STREAM, ..Extent::EMPTY });
    let mut directory = DirectoryBuilder::new(CHUNK_BYTES, extent, Some(Encryptor::new(key())));
    for _ in 0..ELEMENTS {
        chunk[directory.end()..][..MARK.bytes].copy_from_slice(ELEMENT.payload);
        directory.push(MARK, ELEMENT.supplied);
        directory.end_block(&mut chunk, |_, _| 0);
    }
    data(directory.finish(&mut chunk), coding, &chunk)
}

/// A base, and an amendment that changes one stream and one hold and removes another of each.
fn state(coding: Coding, encryptor: Option<Encryptor>) -> Vec<u8> {
    let span = Span::at(MARK.time);
    let stream = StreamRecord {
        supplied: vec![name(); if coding.format == Format::Raw { Key::SUPPLIED_MAX } else { 0 }],
        queried: vec![Key::LEN],
        rates: vec![LearnedRate { elements: 0..9, frame_rate: 1000 }],
        dropped: vec![Dropped { before_element: 3, count: 1, span }],
        tombstones: vec![Tombstone { elements: 0..2, fate: Fate::Expired, times: Spans::of(span) }]
            .into(),
        ..StreamRecord::new(STREAM, name(), coding)
    };
    let mut search = Search::new(QUERY, STREAM, &name(), encryptor);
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
    let (mut base, mut amendment) = ([0; PAGE_BYTES], [0; PAGE_BYTES]);
    let other = StreamRecord::new(StreamId(2), name(), coding);
    let holds = [(0, &hold), (1, &hold)].into_iter();
    Base::encode(POOL, 1, [&stream, &other].into_iter(), holds, true, &mut base);
    let mut lineage = crate::layout::Lineage::default();
    lineage.begin_run(Default::default(), 1, &[]);
    Amendment::encode(
        POOL,
        BaseId::of(&base),
        (&Default::default(), &[Member::default()], &lineage),
        [(STREAM, Some(&stream)), (other.id, None)].into_iter(),
        [(0, None), (2, Some(&hold))].into_iter(),
        &mut amendment,
    );
    [sealed(&base), sealed(&amendment)].concat()
}

fn journal(coding: Coding) -> Vec<u8> {
    let records = [
        Record::Stream(STREAM, coding, name()),
        Record::Elements { stream: STREAM, first_element: 1 << 56, first_byte: 1 << 56, back: 0 },
        Record::Removal(STREAM),
    ];
    frame(&records, &[ELEMENT; 2])
}

fn encrypted_journal() -> Vec<u8> {
    let (mut stored, mut encryptor) = (Vec::new(), Encryptor::new(key()));
    let mut at = Position { stream: STREAM, first_element: 0, first_byte: 0 };
    for _ in 0..ELEMENTS {
        let mut message = [ELEMENT.payload, ELEMENT.supplied].concat();
        Element::encrypted(MARK, &mut message, at, &mut encryptor).store(&mut stored);
        at = at.after(1, MARK.bytes as u32);
    }
    let record = Record::Elements { stream: STREAM, first_element: 0, first_byte: 0, back: 0 };
    frame(&[record], &Vec::from_iter(Element::all(&stored)))
}

fn frame(records: &[Record], elements: &[Element<'_>]) -> Vec<u8> {
    let encode = |record: &Record| {
        let mut bytes = [0; 2 * Record::OVERHEAD];
        let len = record.encode(elements.iter().copied(), &mut bytes);
        bytes[..len].to_vec()
    };
    let records: Vec<_> = records.iter().map(encode).collect();
    let (bounds, mut page) = (Bounds::default(), [0; PAGE_BYTES]);
    let frame = CommitBlock { device: DeviceId(0), page: 0, run: ChunkSeq(0), bounds, position: 0 };
    frame.encode(POOL, records.iter().map(Vec::as_slice), &mut page);
    sealed(&page).into()
}

pub(super) fn period_in_the_clear() -> (Manifest, [u8; 64]) {
    let postings =
        [(5, 0), (5, 2), (900, 1)].map(|(len, block)| Posting::new(Key::LEN, len, block));
    let mut body = [0; 64];
    let partitions = vec![Partition::encode(&postings, 3, &mut body).unwrap()];
    let (keys, blocks) = (KeySet::of(&[Key::LEN]), vec![4; 3]);
    (Manifest { stream: STREAM, first_element: 0, keys, blocks, partitions }, body)
}

fn period() -> Vec<u8> {
    let ((manifest, body), mut head) = (period_in_the_clear(), [0; PAGE_BYTES]);
    manifest.encode(POOL, &mut head);
    [sealed(&head), &body].concat()
}

fn encrypted_period() -> Vec<u8> {
    let (manifest, mut body) = period_in_the_clear();
    let (mut envelope, mut head) = ([0; ENVELOPE_BYTES], vec![0; Head::bytes(&manifest, true)]);
    envelope[7] = b'e';
    Head::encode(&manifest, POOL, Some(&mut Encryptor::new(key())), &mut head, &mut body);
    [&envelope[..], &head, &body].concat()
}
