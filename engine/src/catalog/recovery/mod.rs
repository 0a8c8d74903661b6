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
//! pieces and explain gaps.

mod adopt;
mod claims;
mod draft;
mod gaps;
mod replay;
mod restarts;
mod stripes;
mod torn;

pub(crate) use adopt::{Adoption, adopt};
pub(crate) use draft::Draft;
pub(crate) use gaps::explain_hidden_gaps;
pub(crate) use replay::{drop_shared_from, finish_loading, finish_recovery, load_shared, replay};
pub(crate) use torn::discard_torn;
