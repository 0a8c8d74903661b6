//! Every record that is not yet in a shared chunk, in a ring. Commits, readers and drains all copy
//! from here, so only recovery ever reads a device's journal.

use std::hint::black_box;

use crate::{
    device::PAGE_BYTES,
    layout::{Element, JournalSizes, Record},
};

pub(crate) struct Backlog {
    /// A record is never split. One that passes the ring's end runs on into the room after it.
    bytes: Vec<u8>,
    capacity: u64,
    pub start: u64,
    pub end: u64,
}

impl Backlog {
    pub fn new(sizes: JournalSizes, start: u64) -> Self {
        let bytes = vec![0; sizes.area_bytes + sizes.block_bytes_max];
        Self { bytes, capacity: sizes.area_bytes as u64, start, end: start }
    }

    /// Takes all of its memory now, so that the reactor meets no page faults on its first lap.
    pub fn make_resident(&mut self) {
        self.bytes.iter_mut().step_by(PAGE_BYTES).for_each(|byte| *byte = black_box(*byte));
    }

    pub fn len(&self) -> u64 {
        self.end - self.start
    }

    /// The caller has made sure of room. Returns the record's position.
    pub fn push<'a>(
        &mut self,
        record: &Record,
        elements: impl Iterator<Item = Element<'a>>,
    ) -> u64 {
        let position = self.end;
        self.end +=
            record.encode(elements, &mut self.bytes[(position % self.capacity) as usize..]) as u64;
        assert!(self.len() <= self.capacity);
        position
    }

    /// Puts back a record that recovery has found, and returns false if there can have been no such thing.
    pub fn restore(&mut self, position: u64, record: &[u8]) -> bool {
        let (end, at) = (position + record.len() as u64, (position % self.capacity) as usize);
        let place =
            self.bytes.get_mut(at..at + record.len()).filter(|_| end - self.start <= self.capacity);
        let Some(place) = place else { return false };
        place.copy_from_slice(record);
        self.end = end;
        true
    }

    pub fn record(&self, position: u64) -> &[u8] {
        debug_assert!((self.start..self.end).contains(&position));
        Record::first(&self.bytes[(position % self.capacity) as usize..])
            .expect("a record starts there")
    }

    pub fn records(&self, mut positions: std::ops::Range<u64>) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let record = (!positions.is_empty()).then(|| self.record(positions.start))?;
            positions.start += record.len() as u64;
            Some(record)
        })
    }

    /// Fills `piece` with the elements of the record at `last`, and of those that it leads back to.
    pub fn gather(&self, mut last: u64, mut piece: &mut [u8]) {
        while !piece.is_empty() {
            let Some((Record::Elements { back, .. }, elements)) = Record::decode(self.record(last))
            else {
                unreachable!("a piece is made of elements")
            };
            let place = piece
                .split_off_mut(piece.len() - elements.len()..)
                .expect("it is within the piece");
            place.copy_from_slice(elements);
            last -= back;
        }
    }
}
