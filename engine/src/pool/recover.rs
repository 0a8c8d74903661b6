//! Rebuilds the catalog from the devices: the checkpoint, and then the chunks written after it.

use super::{
    members::{Member, Members},
    states::latest_state,
};
use crate::{
    catalog::{
        Catalog, Lease, SlotId,
        recovery::{self, Draft},
    },
    device::{Buf, PAGE_BYTES},
    error::{Error, Result},
    journal::Merged,
    layout::{
        ChunkHeader, ChunkSeq, ENTRIES_PER_PAGE, Entry, HEADER_BYTES, Role, Slot, SlotIndex, State,
        StateTotals, Superblock, TablePage, is_intact,
    },
    notice::Notices,
};

const TABLE_PAGES_AT_ONCE: u32 = 512;
/// A write that a crash cut short may have damaged the chunk that it was replacing. Such chunks are
/// the next to be replaced, so the search for them ends after this many in a row are whole.
const WHOLE_VICTIMS: usize = 8;
/// Slots move in order, so the search for those that have ends after this many in a row have not.
const UNMOVED_MAX: usize = 64;

/// The latest state, with every member listed, and whether there was one.
pub(super) fn read_roll(members: &mut Members) -> Result<(State, bool)> {
    let state = latest_state(&mut members.present)?;
    let (has_state, counts) = (
        state.is_some(),
        members.present.iter().map(|member| usize::from(member.superblock.members)),
    );
    if !has_state {
        tracing::warn!(
            "every checkpoint is damaged, so the catalog is rebuilt from the chunks; holds must be made again"
        );
    }
    let mut state = state.unwrap_or_default();
    if state.members.is_empty() {
        state.members.resize(
            if has_state { counts.min() } else { counts.max() }.unwrap_or(0),
            Default::default(),
        );
    }
    members.dismiss_strangers(&state.members)?;
    Ok((state, has_state))
}

pub(super) fn recover(
    members: &mut [Member],
    (state, has_state): (State, bool),
    journal: &Merged,
    lease_slots: usize,
    held_slots_max: u32,
    notices: Notices,
) -> Result<Catalog> {
    let enrolled = state.members.iter().filter(|member| member.role != Role::Removed).count();
    let (recorded, shared_end) = (state.totals.journal, state.totals.shared_end);
    members.iter_mut().for_each(follow_move);
    let mut draft =
        Draft::new(members.iter().map(|member| &member.superblock), lease_slots, state, notices);
    let doubtful = load_tables(members, &mut draft, has_state);
    for (member, slots) in members.iter_mut().zip(&doubtful) {
        load_headers(member, slots, &mut draft)?;
    }
    let has_appended = journal.backlog.end > recorded.durable.max(recorded.start);
    let mut catalog = draft.finish(held_slots_max, has_appended);

    if doubtful.iter().any(|slots| !slots.is_empty()) {
        check_chunks(members, &mut catalog)?;
        catalog.mark_changed();
    }
    recovery::explain_hidden_gaps(&mut catalog, enrolled - members.len());
    // With a state that is stale or lost, there is no telling which shared chunks the journal still covers.
    if has_state && journal.backlog.start == recorded.start {
        recovery::drop_shared_from(&mut catalog, shared_end);
    }
    if has_appended {
        catalog.mark_changed();
    }
    // A run that lacks a member leaves the others too far ahead to pass for a checkpoint cut short.
    catalog.totals_mut().generation +=
        u64::from(members.iter().filter(|member| member.failure.is_none()).count() < enrolled);
    Ok(catalog)
}

/// Finds how far the slots had moved, which the superblock says only as of a checkpoint.
fn follow_move(Member { io, superblock, .. }: &mut Member) {
    let Superblock { pool, device, map, .. } = superblock;
    loop {
        let mut has_moved = |&(index, offset): &(SlotIndex, u64)| {
            let decode = |page: Vec<u8>| {
                ChunkHeader::decode(
                    &page,
                    *pool,
                    Slot { device: *device, index },
                    map.chunk_bytes as usize,
                )
                .is_ok()
            };
            io.read(offset, HEADER_BYTES).is_ok_and(decode)
        };
        let Some(at) = map.moves().take(UNMOVED_MAX).position(|next| has_moved(&next)) else {
            return;
        };
        let moved: Vec<_> = map.moves().take(at + 1).collect();
        moved.into_iter().for_each(|(index, _)| _ = map.advance(index));
    }
}

/// Reads the devices' tables side by side. Returns the slots of each of which its table may be wrong.
fn load_tables(members: &mut [Member], draft: &mut Draft, has_state: bool) -> Vec<Vec<SlotIndex>> {
    let mut doubtful = vec![Vec::new(); members.len()];
    let longest = members.iter().map(|member| member.superblock.table_pages()).max().unwrap_or(0);
    for first in (0..longest).step_by(TABLE_PAGES_AT_ONCE as usize) {
        let numbers = |of: &Superblock| first..of.table_pages().min(first + TABLE_PAGES_AT_ONCE);
        let begin = |Member { io, superblock, .. }: &mut Member| {
            let bytes = numbers(superblock).len() * PAGE_BYTES;
            bytes > 0 && io.begin_read(superblock.table_offset(first), bytes).is_ok()
        };
        let begun: Vec<_> = members.iter_mut().map(begin).collect();
        for ((member, has_begun), doubtful) in members.iter_mut().zip(begun).zip(&mut doubtful) {
            let Member { io, superblock, .. } = member;
            let pages = if has_begun { io.finish_read().unwrap_or_default() } else { &[] };
            let mut pages = pages.chunks_exact(PAGE_BYTES);
            for number in numbers(superblock) {
                load_page(superblock, number, pages.next(), draft, |index, is_trusted| {
                    if !(has_state && is_trusted) {
                        doubtful.push(index);
                    }
                });
            }
        }
    }
    doubtful
}

/// `note` is told each slot that is in use, and whether the page can be trusted about it.
fn load_page(
    Superblock { pool, device, map, .. }: &Superblock,
    number: u32,
    page: Option<&[u8]>,
    draft: &mut Draft,
    mut note: impl FnMut(SlotIndex, bool),
) {
    let (pool, device) = (*pool, *device);
    let decoded = page.and_then(|page| {
        TablePage { pool, device, number }.decode(page, map.chunk_bytes as usize).ok()
    });
    decoded.iter().for_each(|(expired_through, _)| draft.note_expiry(*expired_through));
    let start = number * ENTRIES_PER_PAGE as u32;
    for (at, index) in (start..map.slots).map(SlotIndex).take(ENTRIES_PER_PAGE).enumerate() {
        let (slot, entry) = (Slot { device, index }, decoded.as_ref().map(|(_, all)| all[at]));
        if map.place(index).is_none() {
            draft.leave_out(slot, entry);
            continue;
        }
        match entry {
            Some(entry) => draft.load_entry(slot, entry),
            None => draft.load_unknown(slot),
        }
        note(index, entry.is_some_and(|entry| !entry.leased));
    }
}

fn load_headers(member: &mut Member, slots: &[SlotIndex], draft: &mut Draft) -> Result<()> {
    let Member { io, superblock, .. } = member;
    let offsets = slots.iter().map(|&index| (index.0.into(), superblock.slot_offset(index)));
    let read = io.read_each(offsets, HEADER_BYTES, |index, page| {
        let slot = Slot { device: superblock.device, index: SlotIndex(index as u32) };
        if let Ok(header) =
            ChunkHeader::decode(page, superblock.pool, slot, superblock.chunk_bytes())
        {
            draft.load_header(header);
        }
    });
    read.map_err(|cause| Error::io(&io.device.path, cause))
}

/// Reads the chunks that a crash may have torn, and takes out those that it did.
fn check_chunks(members: &mut [Member], catalog: &mut Catalog) -> Result<()> {
    let buffers = members[0].io.buffers(&[members[0].superblock.chunk_bytes()]);
    let mut buf =
        buffers.map_err(|cause| Error::io("cannot get memory to check chunks", cause))?.pop();
    // After a kill, what is about to be read may be only in a cache, and would not outlast a power cut.
    members.iter_mut().for_each(Member::flush);
    let (ring, durable_before) = (catalog.ring(), catalog.totals().durable_before);
    let is_unsettled =
        |id: &SlotId| ring[*id].seq >= durable_before && !ring[*id].extent.is_empty();
    let mut torn = Vec::new();
    for member in members {
        let device = member.superblock.device;
        torn.extend(
            ring.slots(device)
                .filter(is_unsettled)
                .filter(|&id| !is_whole(member, catalog, id, &mut buf)),
        );

        let mut whole = 0;
        for id in ring.victims(device).filter(|id| {
            !ring[*id].extent.is_empty() && ring[*id].lease != Lease::None && !is_unsettled(id)
        }) {
            whole = if is_whole(member, catalog, id, &mut buf) { whole + 1 } else { 0 };
            match whole {
                0 if member.failure.is_none() => torn.push(id),
                0 | WHOLE_VICTIMS => break,
                _ => {}
            }
        }
    }
    let missed = recovery::discard_torn(catalog, torn);
    if missed > 0 {
        tracing::warn!(
            "the pool was not closed, and {missed} chunks that were being written then are incomplete"
        );
    }
    Ok(())
}

fn is_whole(member: &mut Member, catalog: &Catalog, id: SlotId, buf: &mut Option<Buf>) -> bool {
    let (record, index) = (&catalog.ring()[id], catalog.ring().slot(id).index);
    is_chunk_whole(
        member,
        index,
        &Entry { seq: record.seq, extent: record.extent, leased: false },
        buf,
    )
}

/// Reads a chunk in full, and checks it. A device that hangs keeps `buf`.
pub(super) fn is_chunk_whole(
    Member { io, superblock, .. }: &mut Member,
    index: SlotIndex,
    Entry { seq, extent, .. }: &Entry,
    buf: &mut Option<Buf>,
) -> bool {
    let (slot, pool) = (Slot { device: superblock.device, index }, superblock.pool);
    let read = |buf| io.read_into(superblock.slot_offset(index), buf, extent.chunk_bytes()).ok();
    let Some((chunk, is_read)) = buf.take().and_then(read) else { return false };
    let chunk = buf.insert(chunk);
    is_read
        && ChunkHeader::decode(chunk, pool, slot, chunk.len())
            .is_ok_and(|header| header.seq == *seq)
        && is_intact(chunk, extent, pool, *seq)
}

/// Reads what one device has in each slot, from its slot table and the headers of its leased slots. `totals`
/// are those of its own state, if it has one. Also returns the number below which its chunks are durable.
pub(super) fn read_slots(
    member: &mut Member,
    totals: Option<&StateTotals>,
) -> Result<(Vec<Entry>, ChunkSeq)> {
    follow_move(member);
    let state = State { totals: totals.copied().unwrap_or_default(), ..State::default() };
    let notices = Notices::start().map_err(|cause| Error::io("cannot start a thread", cause))?;
    let mut draft = Draft::new([&member.superblock].into_iter(), 0, state, notices);
    let doubtful = load_tables(std::slice::from_mut(member), &mut draft, totals.is_some());
    load_headers(member, &doubtful[0], &mut draft)?;
    Ok(draft.into_entries())
}
