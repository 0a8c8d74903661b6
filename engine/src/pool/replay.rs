//! Reads each device's copy of the journal, before the reactors start.

use super::members::Member;
use crate::{
    device::PAGE_BYTES,
    journal::{Found, Log, Merged, merge},
    layout::{CommitBlock, State},
};

/// With no state, every page is read.
pub(super) fn read_journal(members: &mut [Member], state: &State, has_state: bool) -> Merged {
    let mut blocks = Vec::new();
    for member in members.iter_mut() {
        let tail = state.members[member.superblock.device.index()].journal_page;
        scan(member, tail, !has_state, &mut blocks);
    }
    let merged = merge(
        blocks,
        state.totals.seq.run(),
        state.totals.journal,
        members[0].superblock.journal_sizes(),
    );
    if merged.backlog.end > state.totals.journal.durable.max(state.totals.journal.start) {
        // After a kill, what was read may be only in a cache, and would not outlast a power cut.
        members.iter_mut().for_each(Member::flush);
    }
    merged
}

/// Goes round the ring from page `tail`, until it has found nothing for longer than a crash can explain.
pub(super) fn scan(member: &mut Member, tail: u64, is_thorough: bool, blocks: &mut Vec<Found>) {
    let (sizes, pool, device) =
        (member.superblock.journal_sizes(), member.superblock.pool, member.superblock.device);
    let [pages, block_pages] =
        [sizes.area_bytes, sizes.block_bytes_max].map(|bytes| (bytes / PAGE_BYTES) as u64);
    // The end of the ring may be left empty too.
    let reach = (Log::UNFLUSHED_MAX as u64 + 1) * block_pages;
    let (mut page, mut found_until) = (tail, tail);
    while page < tail + pages && (is_thorough || page < found_until + reach) {
        let first = page % pages;
        let bytes = read(member, first, reach.min(pages - first));
        let mut rest = &bytes[..];
        while !rest.is_empty() && page < tail + pages {
            let is_cut = CommitBlock::claimed_len(rest)
                .is_some_and(|len| (rest.len() + 1..=sizes.block_bytes_max).contains(&len));
            if is_cut && rest.len() < bytes.len() {
                break;
            }
            let is_meant = |block: &CommitBlock| {
                block.device == device && block.page >= tail && block.page % pages == page % pages
            };
            let found = CommitBlock::decode(rest, pool).filter(|(block, _)| is_meant(block));
            let found = found.map(|(block, records)| Found::new(block, records));
            let step = found.as_ref().map_or(1, |found| found.end_page() - found.block.page);
            (page, rest) = (page + step, &rest[step as usize * PAGE_BYTES..]);
            found_until = if found.is_some() { page } else { found_until };
            blocks.extend(found);
        }
    }
}

/// A page that cannot be read comes back as zeros.
fn read(Member { io, superblock, .. }: &mut Member, first: u64, pages: u64) -> Vec<u8> {
    let offset = |page: u64| superblock.journal_offset() + page * PAGE_BYTES as u64;
    io.read(offset(first), pages as usize * PAGE_BYTES).unwrap_or_else(|_| {
        let each = (first..first + pages).map(|page| io.read(offset(page), PAGE_BYTES));
        each.flat_map(|page| page.unwrap_or_else(|_| vec![0; PAGE_BYTES])).collect()
    })
}
