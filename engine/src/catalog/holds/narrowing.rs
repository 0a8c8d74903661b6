//! Narrows a hold by query as its search advances.
//!
//! Behind the search, the hold keeps only the chunks that match. Ahead of it, the hold keeps the
//! *candidates*, which are all the chunks in its window, as far as there is room for them.

use std::ops::Range;

use super::{Hold, Holds, unheld_slots};
use crate::{
    catalog::{Ring, SlotId, Streams, ring::Hints},
    error::Result,
    layout::{Fate, HoldRecord, Search, StreamRecord},
    name::Name,
    ranges::Ranges,
    time::Spans,
};

/// What a search has learned since its last report.
#[derive(Clone)]
pub(crate) struct Findings {
    /// The elements searched since the last report.
    pub searched: Range<u64>,
    /// The elements that match the query.
    pub matching: Ranges,
    /// The times of elements that expired before they could be searched.
    pub missed: Spans<4>,
    /// Unsearched elements that the index shows cannot match.
    pub ruled_out: Ranges,
    /// Whether the search has finished.
    pub is_last: bool,
}

/// The chunks whose pins one call of [`Holds::narrow`] may change, in order.
struct Affected {
    chunks: Vec<SlotId>,
    /// How many slots all holds kept before the call.
    held_before: u32,
}

impl Affected {
    fn covered_by(&self, ring: &Ring, hold: &Hold) -> Vec<SlotId> {
        self.chunks.iter().copied().filter(|&id| hold.covers(&ring[id].extent)).collect()
    }
}

impl Holds {
    /// Applies a search's findings to its hold. If the matches do not fit, the hold is left as it was and
    /// this returns an error. Beyond `runs_max` runs of matches, the closest runs are merged.
    pub(in crate::catalog) fn narrow(
        &mut self,
        ring: &mut Ring,
        streams: &mut Streams,
        name: &Name,
        findings: &Findings,
        runs_max: usize,
    ) -> Result<()> {
        let old = &self.register[name];
        let HoldRecord { stream, window, .. } = old.record;
        let mut new = Hold::new(old.record.clone());
        let from = add_findings(&mut new.record, &streams[stream].record, findings, runs_max);
        let matching = streams.contents(ring, stream).matching(window);
        let mut chunks: Vec<_> =
            matching.take_while(|&id| ring[id].extent.end_element() > from).collect();
        chunks.reverse();
        let affected = Affected { chunks, held_before: ring.held_slots() };

        // Unpin first, so that the room which the hold gives up counts towards what it needs.
        let (before, mut hints) = (affected.covered_by(ring, old), Hints::for_every_device());
        before.iter().for_each(|&id| ring.unpin(id, &mut hints));
        let is_provisional = old.is_provisional() && !findings.is_last;
        let result = self.fit(ring, streams, &mut new, &affected, findings, is_provisional);
        if result.is_ok() {
            let bytes = |chunks: &[SlotId]| -> u64 {
                chunks.iter().map(|&id| u64::from(ring[id].extent.payload_bytes)).sum()
            };
            let after = affected.covered_by(ring, &new);
            new.bytes = old.bytes + bytes(&after) - bytes(&before);
            let last = after.last().map_or(0, |&id| ring[id].extent.first_element);
            new.record.owed_before = new.record.owed_before.max(last).max(findings.searched.end);
            self.register[name] = new;
        }
        affected.covered_by(ring, &self.register[name]).into_iter().for_each(|id| ring.pin(id));
        self.keep_index(ring, streams, stream, from..u64::MAX);
        self.keep_pieces(ring, streams, stream, window);
        // Each run can split the tombstone of expired data. Allocate for that now, not during capture.
        if let Some(record) = streams.record_mut(stream) {
            record.tombstones.reserve(2 * runs_max.min(affected.chunks.len()));
        }
        result
    }

    /// Checks that a hold's known matches fit, and then gives it as many candidates as there is room for. A
    /// provisional hold spares those that do not fit, and any other hold is cut where the search has got to.
    fn fit(
        &self,
        ring: &Ring,
        streams: &Streams,
        hold: &mut Hold,
        affected: &Affected,
        findings: &Findings,
        is_provisional: bool,
    ) -> Result<()> {
        let held = ring.held_slots();
        let slots_needed = |hold: &Hold| {
            let chunks = affected.covered_by(ring, hold);
            let slots = unheld_slots(ring, &chunks) + self.unheld_shared_slots(ring, streams, hold);
            if held + slots > affected.held_before {
                self.budget.check_pool(&hold.record.name, slots, held)?;
                self.budget.check_devices(ring, &hold.record.name, &chunks)?;
            }
            Result::Ok(slots)
        };
        // A reader that has gaps to report finds matches beyond what counts as searched. Cutting the hold
        // after those and sparing everything between them leaves just the matches.
        let matches = hold.record.search.as_ref().and_then(|search| search.kept.0.last());
        let ahead = findings.searched.end..matches.map_or(0, |last| last.end);
        hold.record.cut_at = ahead.start.max(ahead.end);
        hold.spared = Some(std::iter::once(ahead).collect());
        let held_with_matches = held + slots_needed(hold)?;

        (hold.record.cut_at, hold.spared) = (u64::MAX, None);
        if is_provisional {
            // Candidates may take half of the remaining room, since triggers may need the rest.
            let room = self.slots_max().saturating_sub(held_with_matches) / 2;
            hold.spared = Some(to_spare(ring, &affected.chunks, findings, room));
            let shared = self.unheld_shared_slots(ring, streams, hold);
            if held_with_matches + 2 * shared > self.slots_max() {
                let last = streams[hold.record.stream].pieces().iter().next_back();
                let end = last.map_or(0, |last| last.run.end_element());
                hold.spared.iter_mut().for_each(|spared| spared.insert(0..end));
            }
        } else if slots_needed(hold).is_err() {
            hold.record.cut_at = findings.searched.end;
        }
        Ok(())
    }
}

/// Merges findings into a hold's record. Returns the first element whose chunk may gain or lose its pin.
fn add_findings(
    hold: &mut HoldRecord,
    stream: &StreamRecord,
    findings: &Findings,
    runs_max: usize,
) -> u64 {
    let Search { searched, kept, missed, .. } = hold.search.as_mut().expect("the hold is by query");
    *searched = findings.searched.end;
    kept.extend(findings.matching.0.iter().cloned());
    // Lost elements may match too, and may come back with their device.
    let passed = stream.tombstones_among(findings.searched.clone()).iter();
    kept.extend(passed.filter(|run| run.fate == Fate::Lost).map(|run| run.elements.clone()));
    missed.extend(findings.missed.iter());
    let expired = stream.tombstones.iter().filter(|run| run.fate == Fate::Expired);
    let expired: Ranges = expired.map(|run| run.elements.clone()).collect();
    let first_merged = kept.coarsen(runs_max, |hole| expired.lacks(hole.clone()));
    let first_match = findings.matching.0.first().map(|first| first.start);
    first_merged
        .into_iter()
        .chain(first_match)
        .fold(findings.searched.start.min(hold.cut_at), u64::min)
}

/// The elements that a provisional hold leaves unprotected so that its candidates fit in `room` slots.
///
/// The oldest candidates are spared. The search reaches them first, and protecting them would only make the
/// ring overwrite newer ones.
fn to_spare(ring: &Ring, chunks: &[SlotId], findings: &Findings, mut room: u32) -> Ranges {
    let (mut spared, mut last) = (findings.ruled_out.clone(), None);
    for &id in chunks.iter().rev() {
        let extent = &ring[id].extent;
        if extent.end_element() <= findings.searched.end {
            break;
        } else if spared.covers(&extent.element_range())
            || ring.stripe(id).any(|peer| Some(peer) == last)
        {
            continue;
        }
        let Some(left) = room.checked_sub(unheld_slots(ring, &[id])) else {
            spared.insert(0..extent.end_element());
            break;
        };
        (room, last) = (left, Some(id));
    }
    spared
}
