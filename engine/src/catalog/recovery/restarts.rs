//! Keeps stale chunks on a returning device from replacing the elements that took over their numbers.
//!
//! When a pool starts without one of its devices, each stream goes on numbering from the last element that
//! can be seen. The missing device may have later elements, written just before a crash. A [`Restart`] in the
//! stream's record marks those as void, for when the device returns.

use super::claims::Claim;
use crate::{
    catalog::{Ring, Streams},
    layout::{ChunkSeq, Restart, StreamRecord},
};

/// The most restarts that a stream remembers. If a device stays away for longer, only the rule that the newer
/// of two overlapping chunks wins is left to protect the stream.
const RESTARTS_MAX: usize = 8;

impl StreamRecord {
    /// Whether chunk `seq`, whose elements end at `end_element`, has any whose numbers have been reused.
    pub(super) fn has_renumbered(&self, seq: ChunkSeq, end_element: u64) -> bool {
        self.restarts.iter().any(|restart| seq < restart.run && end_element > restart.element)
    }
}

/// Records where each stream goes on from, when the pool starts without a device. `run` is the first chunk
/// number of this run of the engine.
pub(super) fn note_restarts(streams: &mut Streams, run: ChunkSeq) {
    for (StreamRecord { restarts, .. }, element) in streams.records_mut() {
        restarts.retain(|earlier| earlier.element < element);
        restarts.drain(..restarts.len().saturating_sub(RESTARTS_MAX - 1));
        restarts.push(Restart { run, element });
    }
}

/// Forgets each stream's last restart if the stream stored nothing after it. No numbers were reused, so the
/// stream can have back all that the returning device has. Hidden streams keep their restarts, since their
/// chunks have nothing that is not also elsewhere. `claims` are the sorted claims of data and of parity.
pub(super) fn forget_idle_restarts(ring: &Ring, streams: &mut Streams, claims: [&[Claim]; 2]) {
    let records = streams.records_mut().map(|(record, _)| record);
    for StreamRecord { id, restarts, acknowledged, .. } in records.filter(|it| !it.id.is_index()) {
        restarts.pop_if(|last| {
            let is_new = |claim: &Claim| ring[claim.slot].seq >= last.run;
            let has_grown = claims.iter().any(|all| {
                let is_early = |c: &Claim| (c.stream, c.first_element) < (*id, last.element);
                let later = &all[all.partition_point(is_early)..];
                later.iter().take_while(|claim| claim.stream == *id).any(is_new)
            });
            *acknowledged <= last.element && !has_grown
        });
    }
}
