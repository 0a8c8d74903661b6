//! The bytes of a simulated disk: those that a read sees, and those that a power cut would leave.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;

use super::Crash;
use crate::device::PAGE_BYTES;

const SECTOR_BYTES: usize = 512;
/// A disk that discards still keeps writes up to this size, as checkpoints are.
const KEPT_BYTES_MAX: usize = 256 << 10;

type Page = [u8; PAGE_BYTES];
/// A page that is not there is zeros.
type Pages = BTreeMap<u64, Arc<Page>>;

/// A write that goes wrong, and is reported as done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing is written.
    Drop,
    /// Only some sectors are written.
    Tear,
    /// One bit is flipped.
    Corrupt,
    /// It goes to a place where a write of the same size went before.
    Misdirect,
}

/// Is shown each write that a disk begins, and what goes wrong with it.
pub(super) type Watcher = Box<dyn FnMut(&[u8], Option<Fault>) + Send>;

struct Write {
    first_page: u64,
    pages: Vec<Arc<Page>>,
}

impl Write {
    fn apply(&self, to: &mut Pages) {
        to.extend((self.first_page..).zip(self.pages.iter().cloned()));
    }

    /// Leaves some sectors as they are in `old`: a random half, or all after a random point.
    fn tear(&mut self, old: &Pages, rng: &mut Rng) {
        let cut = rng.bool().then(|| rng.usize(..=self.pages.len() * PAGE_BYTES / SECTOR_BYTES));
        for (at, page) in self.pages.iter_mut().enumerate() {
            let old = old.get(&(self.first_page + at as u64)).map_or(&[0; PAGE_BYTES], |old| old);
            let sectors = Arc::make_mut(page)
                .chunks_exact_mut(SECTOR_BYTES)
                .zip(old.chunks_exact(SECTOR_BYTES));
            for (number, (new, old)) in (at * PAGE_BYTES / SECTOR_BYTES..).zip(sectors) {
                if cut.map_or_else(|| rng.bool(), |cut| number >= cut) {
                    new.copy_from_slice(old);
                }
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Media {
    pub bytes: u64,
    pub is_dead: bool,
    pub discards: bool,
    pub watcher: Option<Watcher>,
    live: Pages,
    durable: Pages,
    /// Writes under way, by the order in which they began.
    writing: BTreeMap<u64, Write>,
    begun: u64,
    /// Writes that are only in the cache, by the order in which they finished.
    cached: BTreeMap<u64, Write>,
    finished: u64,
    faults: BTreeMap<u64, Fault>,
    /// Where the last write of each number of pages went.
    last_places: BTreeMap<usize, u64>,
}

impl Media {
    pub fn new(bytes: u64) -> Self {
        Self { bytes, ..Self::default() }
    }

    pub fn durable_copy(&self) -> Self {
        Self { live: self.durable.clone(), durable: self.durable.clone(), ..Self::new(self.bytes) }
    }

    pub fn plan_fault(&mut self, writes: u64, fault: Fault) {
        self.faults.insert(self.begun + writes + 1, fault);
    }

    pub fn cancel_faults(&mut self) {
        self.faults.clear();
    }

    pub fn unflushed_writes(&self) -> usize {
        self.writing.len() + self.cached.len()
    }

    fn is_payload(&self, bytes: &[u8]) -> bool {
        self.discards && bytes.len() > KEPT_BYTES_MAX
    }

    /// Returns the number with which to finish it.
    pub fn begin_write(&mut self, offset: u64, bytes: &[u8], rng: &mut Rng) -> u64 {
        self.begun += 1;
        if self.is_payload(bytes) || self.is_dead {
            return self.begun;
        }
        let pages: Vec<_> = bytes.as_chunks().0.iter().map(|page| Arc::new(*page)).collect();
        let mut write = Write { first_page: offset / PAGE_BYTES as u64, pages };
        let last_place = self.last_places.insert(write.pages.len(), write.first_page);
        let fault = self.faults.remove(&self.begun);
        self.watcher.iter_mut().for_each(|watcher| watcher(bytes, fault));
        match fault {
            Some(Fault::Drop) => write.pages.clear(),
            Some(Fault::Tear) => write.tear(&self.live, rng),
            Some(Fault::Corrupt) => {
                let at = rng.usize(..bytes.len());
                Arc::make_mut(&mut write.pages[at / PAGE_BYTES])[at % PAGE_BYTES] ^=
                    1 << rng.u8(..8);
            }
            Some(Fault::Misdirect) => write.first_page = last_place.unwrap_or(0),
            None => {}
        }
        self.writing.insert(self.begun, write);
        self.begun
    }

    pub fn finish_write(&mut self, number: u64) {
        if let Some(write) = self.writing.remove(&number) {
            write.apply(&mut self.live);
            self.finished += 1;
            self.cached.insert(self.finished, write);
        }
    }

    /// Forgets a write that has failed, so that no later crash lays it over newer data.
    pub fn abandon_write(&mut self, number: u64) {
        self.writing.remove(&number);
    }

    pub fn finished_writes(&self) -> u64 {
        self.finished
    }

    /// Makes the first `writes` that finished durable.
    pub fn flush(&mut self, writes: u64) {
        while let Some(entry) = self.cached.first_entry().filter(|entry| *entry.key() <= writes) {
            entry.remove().apply(&mut self.durable);
        }
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8]) {
        let pages = offset / PAGE_BYTES as u64..(offset + bytes.len() as u64) / PAGE_BYTES as u64;
        if self.is_payload(bytes) && self.live.range(pages).count() * PAGE_BYTES < bytes.len() {
            return;
        }
        for (number, page) in (offset / PAGE_BYTES as u64..).zip(bytes.as_chunks_mut().0) {
            *page = self.live.get(&number).map_or([0; PAGE_BYTES], |live| **live);
        }
    }

    pub fn crash(&mut self, crash: Crash, rng: &mut Rng) {
        while let Some((&number, _)) = self.writing.first_key_value() {
            self.finish_write(number);
        }
        if crash == Crash::Kill {
            return;
        }
        for mut write in std::mem::take(&mut self.cached).into_values() {
            match rng.u8(..3) {
                0 => continue,
                1 => write.tear(&self.durable, rng),
                _ => {}
            }
            write.apply(&mut self.durable);
        }
        self.live = self.durable.clone();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sectors of a two-page write of ones that a power cut leaves.
    fn survivors(seed: u64, flushed: bool) -> usize {
        let (mut media, mut rng) = (Media::new(1 << 20), Rng::with_seed(seed));
        let write = media.begin_write(4096, &[1; 8192], &mut rng);
        media.finish_write(write);
        media.flush(if flushed { media.finished_writes() } else { 0 });
        media.crash(Crash::PowerCut, &mut rng);
        let mut bytes = [9; 8192];
        media.read(4096, &mut bytes);
        bytes.chunks(512).filter(|sector| sector == &[1; 512]).count()
    }

    #[test]
    fn a_power_cut_keeps_drops_or_tears_only_what_was_not_flushed() {
        let unflushed: Vec<_> = (0..30).map(|seed| survivors(seed, false)).collect();
        assert!(unflushed.contains(&0) && unflushed.contains(&16));
        assert!(unflushed.iter().any(|sectors| (1..16).contains(sectors)));
        assert!((0..30).all(|seed| survivors(seed, true) == 16));
    }
}
