//! Structures that pass their checksum, but that nothing could have written.

use super::{
    codec::{Field, Out, take},
    *,
};
use crate::{frame::Format, name::Name, ranges::Ranges};

fn read_back<T: Field>(value: &T) -> Option<T> {
    let mut bytes = [0; 512];
    let len = Out::new(&mut bytes).put(value).len();
    take(&mut &bytes[..len])
}

#[test]
fn a_count_that_would_overflow_when_added_to_is_refused() {
    for (a, b, is_sound) in [(1 << 60, 1 << 60, true), (u64::MAX, 0, false), (0, u64::MAX, false)] {
        let (first_element, first_byte, bounds) = (a, b, Bounds::default());
        let extent = Extent { first_element, first_byte, ..Extent::EMPTY };
        let frame =
            CommitBlock { device: DeviceId(0), page: a, run: ChunkSeq(0), bounds, position: b };
        let record = Record::Elements { stream: StreamId(1), first_element, first_byte, back: 0 };
        let mut bytes = [0; Record::OVERHEAD];
        let len = record.encode(std::iter::empty(), &mut bytes);
        assert_eq!(read_back(&extent).is_some(), is_sound);
        assert_eq!(read_back(&frame).is_some(), is_sound);
        assert_eq!(read_back(&Run::at(a, b)).is_some(), is_sound);
        assert_eq!(Record::decode(&bytes[..len]).is_some(), is_sound);
    }
}

#[test]
fn the_runs_that_a_hold_keeps_are_put_in_order() {
    let disordered = Ranges(vec![20..30, 0..5, 3..8]);
    assert_eq!(read_back(&disordered), Some(Ranges(vec![0..8, 20..30])));
}

#[test]
fn a_stream_with_more_keys_than_there_are_numbers_for_is_refused() {
    let (name, coding) = (Name::new("s").unwrap(), Coding { format: Format::Raw, key_check: None });
    let stream = |keys| StreamRecord {
        supplied: vec![name.clone(); keys],
        ..StreamRecord::new(StreamId(1), name.clone(), coding)
    };
    assert!(read_back(&stream(8)).is_some() && read_back(&stream(9)).is_none());
}

#[test]
fn a_page_of_the_table_with_a_chunk_larger_than_a_slot_is_refused() {
    // The header's page leaves 61,440 bytes of a slot of 64 KiB. Parity has no directory.
    for (payload_bytes, directory_bytes, position, fits) in [
        (61_000, 440, 0, true),
        (61_001, 440, 0, false),
        (0, u32::MAX, 0, false),
        (61_440, 500_000, Extent::PARITY, true),
        (61_441, 0, Extent::PARITY, false),
    ] {
        let extent =
            Extent { elements: 1, payload_bytes, directory_bytes, position, ..Extent::EMPTY };
        let (table, mut page) =
            (TablePage { pool: PoolId(1), device: DeviceId(0), number: 0 }, [0; 4096]);
        table.encode(ChunkSeq(0), [Entry { extent, ..Entry::EMPTY }].into_iter(), &mut page);
        assert_eq!(table.decode(&page, 64 << 10).is_ok(), fits);
    }
}
