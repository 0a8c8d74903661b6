//! Makes things durable, knows what is, and holds every acknowledgement back until then.
//!
//! - The [`Checkpointer`] writes the catalog to every drive.
//! - [`Watermarks`] track the chunks that are written and not yet flushed.
//! - [`Barriers`] are the requests that wait for either.
//! - [`Losses`] decides what a failure has cost.

mod barrier;
mod checkpoint;
mod loss;
#[cfg(test)]
mod tests;
mod watermarks;

pub(crate) use barrier::WriterSync;
pub(super) use barrier::{Barrier, Barriers, ElementsBefore, Then};
pub(super) use checkpoint::{Checkpointer, Next, Ticket};
pub(super) use loss::{Losses, check_not_lost};
pub(super) use watermarks::Watermarks;
