//! Builds one consistent catalog from whatever the devices turn out to hold.
//!
//! `pool/` does the reading, and calls this module in the following order.
//!
//! 1. A [`Draft`] takes the latest state, the slot tables, and the headers of leased slots.
//!    [`Draft::finish`] settles their conflicts and returns a [`Catalog`](super::Catalog).
//! 2. [`discard_torn`] takes out the chunks that a crash left half written.
//! 3. [`explain_hidden_gaps`] and [`drop_shared_from`] settle the hidden streams.
//! 4. [`load_shared`] and [`replay`] add the pieces that are in shared chunks and in the journal.
//! 5. [`finish_loading`] gives a tombstone to every element that is still unaccounted for.
//! 6. [`finish_recovery`] prepares each stream to go on from its end.
//!
//! A scavenge of a running pool uses [`adopt`] on every chunk header, and then repeats the steps that find
//! pieces and explain gaps. A device that returns to a running pool has its chunks put back by [`take_back`].
//!
//! # Invariants
//!
//! While a [`Draft`] is being loaded:
//!
//! - Its totals have a chunk number at least as high as any slot's, and a stream id at least as high as any
//!   stream's, so that neither is used again.
//! - No slot is in a list, in a stripe or pinned, so any slot's contents can still be overruled.
//!
//! [`Draft::finish`] checks these in simulations. Once start-up has ended, the invariants of the ring, the
//! streams and the holds apply instead.

mod adopt;
mod claims;
mod draft;
mod gaps;
mod replay;
mod restarts;
mod returning;
mod stripes;
#[cfg(test)]
mod tests;
mod torn;

pub(crate) use adopt::{Adoption, adopt};
pub(crate) use draft::Draft;
pub(crate) use gaps::explain_hidden_gaps;
pub(crate) use replay::{drop_shared_from, finish_loading, finish_recovery, load_shared, replay};
pub(crate) use returning::{add_returning, is_lost, needs_restart, take_back, unlose};
pub(crate) use torn::discard_torn;
