//! Keeps stale chunks that turn up later from joining the elements that took over their numbers.
//!
//! At start-up each stream goes on numbering from the last element that can be seen. A device may have later
//! elements, written just before a crash: it may be missing, or have lost the write that leased their slots.
//! A [`Restart`] in the stream's record marks those as void, for when they are found.

use std::collections::BTreeSet;

use super::claims::Claim;
use crate::{
    catalog::{Ring, Stream, Streams},
    layout::{ChunkSeq, Restart, StreamRecord},
};

/// The most restarts that a stream remembers. If a device stays away for longer, only the rule that the newer
/// of two overlapping chunks wins is left to protect the stream.
const RESTARTS_MAX: usize = 8;
/// Restarts take room in the state. With more streams than this, a crash records none for those that have
/// only pieces and no listener.
const STREAMS_MAX: usize = 500;
/// The element of a restart that voids nothing, until start-up has found its stream's end.
const UNDECIDED: u64 = u64::MAX;

impl StreamRecord {
    /// Whether chunk `seq`, whose elements end at `end_element`, has any whose numbers have been reused.
    pub(super) fn has_renumbered(&self, seq: ChunkSeq, end_element: u64) -> bool {
        self.restarts.iter().any(|restart| seq < restart.run && end_element > restart.element)
    }

    /// Makes sure that no restart voids chunk `seq`, which a scavenge has taken in.
    pub(super) fn reprieve(&mut self, seq: ChunkSeq, end_element: u64) {
        for restart in self.restarts.iter_mut().filter(|restart| seq < restart.run) {
            restart.element = restart.element.max(end_element);
        }
    }
}

/// Records where each stream goes on from, if the pool has crashed or lacks a device. `run` is the first chunk
/// number of this run of the engine.
pub(super) fn note_restarts(
    streams: &mut Streams,
    run: ChunkSeq,
    has_crashed: bool,
    lacks_device: bool,
) {
    let is_crowded = streams.iter().nth(STREAMS_MAX).is_some();
    let is_of_appends = |stream: &&Stream| stream.chunk_count() == 0 && !stream.record.is_listening;
    let exempt = streams.visible().filter(|_| is_crowded).filter(is_of_appends);
    let exempt: BTreeSet<_> = exempt.map(|stream| stream.record.id).collect();
    for (StreamRecord { id, restarts, .. }, element) in streams.records_mut() {
        let idle = restarts.pop_if(|last| last.element == UNDECIDED).map(|last| last.run);
        let is_new = lacks_device || (has_crashed && !exempt.contains(id));
        let Some(run) = is_new.then_some(run).or(idle) else { continue };
        restarts.retain(|earlier| earlier.element < element);
        restarts.drain(..restarts.len().saturating_sub(RESTARTS_MAX - 1));
        restarts.push(Restart { run, element });
    }
}

/// Suspends each stream's last restart if the stream stored nothing after it. No numbers were reused, so the
/// stream can have back all that the returning device has. Hidden streams keep their restarts, since their
/// chunks have nothing that is not also elsewhere. `claims` are the sorted claims of data and of parity.
pub(super) fn forget_idle_restarts(ring: &Ring, streams: &mut Streams, claims: [&[Claim]; 2]) {
    let records = streams.records_mut().map(|(record, _)| record);
    for StreamRecord { id, restarts, acknowledged, .. } in records.filter(|it| !it.id.is_index()) {
        let is_idle = |last: &&mut Restart| {
            let is_new = |claim: &Claim| ring[claim.slot].seq >= last.run;
            let has_grown = claims.iter().any(|all| {
                let is_early = |c: &Claim| (c.stream, c.first_element) < (*id, last.element);
                let later = &all[all.partition_point(is_early)..];
                later.iter().take_while(|claim| claim.stream == *id).any(is_new)
            });
            *acknowledged <= last.element && !has_grown
        };
        if let Some(last) = restarts.last_mut().filter(is_idle) {
            last.element = UNDECIDED;
        }
    }
}
