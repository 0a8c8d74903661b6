//! Makes one journal of the blocks that the devices turn out to have.

use std::cmp::Reverse;

use super::{Backlog, Log};
use crate::{
    device::PAGE_BYTES,
    layout::{Bounds, ChunkSeq, CommitBlock, DeviceId, JournalSizes, Record},
};

pub(crate) struct Found {
    pub block: CommitBlock,
    pub records: Vec<u8>,
    /// As it was written.
    pages: u64,
}

impl Found {
    pub fn new(block: CommitBlock, records: &[u8]) -> Self {
        let pages = (CommitBlock::HEADER_BYTES + records.len()).div_ceil(PAGE_BYTES) as u64;
        Self { block, records: records.into(), pages }
    }

    fn end(&self) -> u64 {
        self.block.position + self.records.len() as u64
    }

    pub fn end_page(&self) -> u64 {
        self.block.page + self.pages
    }
}

pub(crate) struct Merged {
    pub backlog: Backlog,
    /// Those of its records, in order.
    pub positions: Vec<u64>,
    pub durable: u64,
    /// Where the last hole ends, if committed records are on no device.
    pub whole_from: Option<u64>,
    pub latest_run: ChunkSeq,
    blocks: Vec<Found>,
}

/// `run` wrote the state that has `bounds`.
pub(crate) fn merge(
    mut blocks: Vec<Found>,
    run: ChunkSeq,
    bounds: Bounds,
    sizes: JournalSizes,
) -> Merged {
    let all = blocks.iter().map(|found| (found.block.run, found.block.bounds));
    let mut runs: Vec<_> = all.chain([(run, bounds)]).collect();
    let start = runs.iter().map(|(_, bounds)| bounds.start).fold(0, u64::max);
    let durable = runs.iter().map(|(_, bounds)| bounds.durable).fold(start, u64::max);
    runs.sort_by_key(|&(run, _)| Reverse(run));
    runs.dedup_by_key(|&mut (run, _)| run);
    for Found { block, records, .. } in &mut blocks {
        let later = runs.iter().take_while(|&&(run, _)| run > block.run);
        let end = later.map(|(_, bounds)| bounds.run_start).fold(u64::MAX, u64::min);
        records.truncate(end.saturating_sub(block.position) as usize);
    }
    blocks.sort_by_key(|found| found.block.position);

    let (mut backlog, mut positions, mut whole_from) =
        (Backlog::new(sizes, start), Vec::new(), None);
    // A hole beyond what was durable is a commit that a power cut tore, and nothing after it counts.
    for Found { block, records, .. } in blocks.iter().filter(|found| !found.records.is_empty()) {
        if block.position > backlog.end.max(durable) {
            break;
        } else if block.position > backlog.end {
            whole_from = Some(block.position);
        }
        let (mut position, mut rest) = (block.position, &records[..]);
        while let Some(record) = Record::first(rest) {
            if position >= backlog.end && backlog.restore(position, record) {
                positions.push(position);
            }
            (position, rest) = (position + record.len() as u64, &rest[record.len()..]);
        }
    }
    if backlog.end < durable {
        (backlog.end, whole_from) = (durable, Some(durable));
    }
    Merged { backlog, positions, durable, whole_from, latest_run: runs[0].0, blocks }
}

impl Merged {
    /// A device's copy, which the state had starting at page `tail`. It goes on from the first record that it lacks.
    pub fn log(&self, device: DeviceId, tail: u64, sizes: JournalSizes) -> Log {
        let own = || self.blocks.iter().filter(|found| found.block.device == device);
        let head = own().map(Found::end_page).fold(tail, u64::max);
        let needed =
            own().filter(|found| found.end() > self.backlog.start && !found.records.is_empty());
        let reach = |end: u64, found: &Found| {
            if found.block.position <= end { end.max(found.end()) } else { end }
        };
        let end = needed.clone().fold(self.whole_from.unwrap_or(self.backlog.start), reach);
        let tail = needed.map(|found| found.block.page).fold(head, u64::min);
        Log::new(sizes, tail..head, end.min(self.backlog.end))
    }
}
