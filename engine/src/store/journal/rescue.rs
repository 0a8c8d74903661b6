//! Logs again the records that a returning device has, and that the pool started without.
//!
//! The journal has gone on meanwhile, and may have been drained past them. So they are not put back in their
//! old places. Their elements, which the catalog names as lost, become new records at the journal's end.

use super::uncommitted::Waiter;
use crate::{
    catalog::recovery,
    error::Result,
    layout::{ChunkSeq, Element, Record, Run},
    store::{Store, request::Immediate},
    time::Now,
};

/// Logs the elements of an old record if they are lost. Answers false if it must be sent again, because the
/// journal has no room yet.
pub(crate) struct RescueRecord {
    pub record: Vec<u8>,
    /// The latest run of the engine that wrote to the device.
    pub run: ChunkSeq,
}

impl Immediate for RescueRecord {
    type Answer = bool;

    fn answer(self, store: &mut Store, now: Now) -> Result<bool> {
        let Store { catalog, journal, devices, effects, .. } = store;
        let Some((Record::Elements { stream, first_element, first_byte, .. }, stored)) =
            Record::decode(&self.record)
        else {
            return Ok(true);
        };
        let start = Run::at(first_element, first_byte);
        let extent = Element::all(stored).fold(start, Run::with).extent(stream);
        if !recovery::is_lost(catalog, self.run, &extent) {
            return Ok(true);
        }
        journal.failure(devices).map_or(Ok(()), Err)?;
        effects.begin_run = true;
        // The elements may end one piece and begin another, which takes a record for the stream too.
        if !journal.has_room(stored.len() + 4 * Record::OVERHEAD) {
            journal.drains.ask();
            return Ok(false);
        }
        recovery::unlose(catalog, &extent);
        journal.log_elements(catalog, stream, start, Element::all(stored).peekable());
        journal.await_commit(stream, 0..0, Waiter::Nobody, now.tick);
        Ok(true)
    }
}
