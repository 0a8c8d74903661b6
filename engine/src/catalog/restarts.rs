//! A stream that goes on without one of its devices numbers its elements afresh from the last that it has.
//! What a crash left beyond that on the device must not then come back in their place.

use super::{Catalog, rebuild::Claim};
use crate::layout::{ChunkSeq, Restart, StreamRecord};

/// A device that stays away for more of a stream's runs than this is left to the rule that the later chunk is true.
const RESTARTS_MAX: usize = 8;
/// A crash may have left this many new streams known only to the device that is away.
const STREAMS_UNSEEN_MAX: u32 = 256;

impl StreamRecord {
    /// Whether elements up to `end_element` in chunk `seq` have had their numbers given to others.
    pub(super) fn has_renumbered(&self, seq: ChunkSeq, end_element: u64) -> bool {
        self.restarts.iter().any(|restart| seq < restart.run && end_element > restart.element)
    }
}

impl Catalog {
    /// Notes where each stream goes on from, in a run that lacks a device.
    pub(super) fn note_restarts(&mut self) {
        let run = self.totals.seq.run();
        for stream in self.streams.values_mut() {
            let (restarts, element) = (&mut stream.record.restarts, stream.end_element);
            restarts.retain(|earlier| earlier.element < element);
            restarts.drain(..restarts.len().saturating_sub(RESTARTS_MAX - 1));
            restarts.push(Restart { run, element });
        }
        self.totals.last_stream.0 += if self.changed { STREAMS_UNSEEN_MAX } else { 0 };
    }

    /// Forgets the restarts after which a stream took nothing, so that it has back all that its device had.
    /// `claims` are each in order. An index or a shared chunk has nothing that is not elsewhere.
    pub(super) fn forget_idle_restarts(&mut self, claims: [&[Claim]; 2]) {
        let data = self.streams.values_mut().filter(|stream| !stream.record.id.is_index());
        for StreamRecord { id, restarts, acknowledged, .. } in data.map(|stream| &mut stream.record)
        {
            restarts.pop_if(|last| {
                let is_new = |claim: &Claim| self.ring[claim.slot].seq >= last.run;
                let has_grown = claims.iter().any(|all| {
                    let early = |c: &Claim| (c.stream, c.first_element) < (*id, last.element);
                    let later = &all[all.partition_point(early)..];
                    later.iter().take_while(|claim| claim.stream == *id).any(is_new)
                });
                *acknowledged <= last.element && !has_grown
            });
        }
    }
}
