//! Small catalogs and chunks for the unit tests of the catalog's parts.
//!
//! Chunk `n` of a stream has ten elements from `10 * n` on, 1000 bytes of payload, and the times from
//! `100 * n` to `100 * n + 99`.

use std::{
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use super::{Catalog, SlotId, recovery::Draft};
use crate::{
    frame::Format,
    layout::{
        Coding, DeviceId, Extent, Fate, HoldRecord, Member, PoolId, Profile, RingOrder, Shape,
        State, StreamId, Superblock,
    },
    name::Name,
    notice::Notices,
    time::{Span, Spans, Timestamp, Window},
};

/// The stream that [`catalog`] creates.
pub const STREAM: StreamId = StreamId(1);
pub const RAW: Coding = Coding { format: Format::Raw, key_check: None };

pub fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

/// The draft of a pool of three devices, of about twenty slots each. Only the first `present` are there.
pub fn draft(present: usize, state: State) -> Draft {
    let profile = Profile::unmeasured(2 << 20);
    let shape =
        Shape { chunk_bytes: 64 << 10, parity: 0, order: RingOrder::Same, journal_bytes: None };
    let devices = Superblock::plan(PoolId(1), shape, &[("device", &profile); 3]).unwrap();
    let state = State { members: vec![Member::default(); 3], ..state };
    Draft::new(devices[..present].iter(), 2, state, Notices::start().unwrap())
}

/// A catalog with one empty stream, and no limit on holds.
pub fn catalog() -> Catalog {
    let mut catalog = draft(3, State::default()).finish(1000, false);
    assert_eq!(catalog.add_stream(name("sky"), RAW), STREAM);
    catalog
}

/// Chunk `n` of [`STREAM`].
pub fn chunk(n: u64) -> Extent {
    let least = Timestamp(100 * n as i64);
    Extent {
        stream: STREAM,
        first_element: 10 * n,
        first_byte: 1000 * n,
        elements: 10,
        payload_bytes: 1000,
        times: Spans::of(Span { least, greatest: least.plus(99) }),
        ..Extent::EMPTY
    }
}

/// The window that has the times of these chunks.
pub fn window(chunks: Range<i64>) -> Window {
    Window { from: Timestamp(100 * chunks.start), to: Timestamp(100 * chunks.end) }
}

/// A hold on these chunks of [`STREAM`] that never expires.
pub fn hold(text: &str, chunks: Range<i64>) -> HoldRecord {
    HoldRecord {
        name: name(text),
        stream: STREAM,
        window: window(chunks),
        expires: Timestamp::MAX,
        first_element: 0,
        cut_at: u64::MAX,
        owed_before: 0,
        reach: 0..0,
        search: None,
    }
}

/// Stores a chunk in the first device's next slot, as the store does, and checks the invariants.
pub fn write(catalog: &mut Catalog, extent: Extent) -> SlotId {
    let id = catalog.ring.victims(DeviceId(0)).next().unwrap();
    catalog.vacate(id);
    catalog.totals.seq.0 += 1;
    catalog.store(id, catalog.totals.seq, extent);
    catalog.check_invariants();
    id
}

/// Writes these chunks of [`STREAM`], and returns their slots.
pub fn write_all(catalog: &mut Catalog, chunks: impl IntoIterator<Item = u64>) -> Vec<SlotId> {
    chunks.into_iter().map(|n| write(catalog, chunk(n))).collect()
}

/// Has a new stream overwrite every chunk on the first device that nothing keeps.
pub fn flood(catalog: &mut Catalog) {
    let stream = catalog.add_stream(name(&format!("flood{}", catalog.totals.seq.0)), RAW);
    for n in 0..catalog.ring.slots(DeviceId(0)).len() as u64 {
        write(catalog, Extent { stream, ..chunk(n) });
    }
}

/// The numbers of the chunks of [`STREAM`] that are stored, in the stream's order.
pub fn stored(catalog: &Catalog) -> Vec<u64> {
    catalog.contents(STREAM).chunks().map(|id| catalog.ring[id].extent.first_element / 10).collect()
}

/// The elements and fate of each tombstone of [`STREAM`].
pub fn tombstones(catalog: &Catalog) -> Vec<(Range<u64>, Fate)> {
    let tombstones = catalog.streams[STREAM].record.tombstones.iter();
    tombstones.map(|run| (run.elements.clone(), run.fate)).collect()
}

/// Asserts that `check` panics with a message that contains `complaint`.
#[track_caller]
pub fn assert_complains(complaint: &str, check: impl FnOnce()) {
    let Err(panic) = catch_unwind(AssertUnwindSafe(check)) else {
        panic!("the check did not report {complaint:?}");
    };
    let literal = panic.downcast_ref::<&str>().copied();
    let message = literal.or(panic.downcast_ref::<String>().map(String::as_str)).unwrap();
    assert!(message.contains(complaint), "the check reported {message:?}, not {complaint:?}");
}

/// Asserts that a catalog passes its check, and fails it with `complaint` after `corrupt`.
#[track_caller]
pub fn assert_caught(mut catalog: Catalog, complaint: &str, corrupt: impl FnOnce(&mut Catalog)) {
    catalog.check_invariants();
    corrupt(&mut catalog);
    assert_complains(complaint, || catalog.check_invariants());
}
