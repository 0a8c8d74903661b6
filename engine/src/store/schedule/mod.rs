//! Decides what each device does next, and where each chunk goes.
//!
//! - [`Reservations`] are the promises in force, with a meter for each.
//! - The [`Dispatcher`] starts one operation at a time, by earliest deadline, within a [`TimeSlice`].
//! - The [`Placer`] chooses a chunk's slot.
//! - [`ReadQueues`] hold the reads that wait for a device.
//!
//! `docs/admission.md` derives why these rules keep every admitted reservation.

mod dispatch;
mod expiry;
mod placement;
mod reads;
mod reservations;
mod slice;
#[cfg(test)]
mod tests;
mod writes;

pub(super) use dispatch::Dispatcher;
pub(super) use placement::Placer;
pub(crate) use reads::ReadSlot;
pub(super) use reads::{ReadQueues, end_read};
pub(super) use reservations::Reservations;
pub(super) use slice::TimeSlice;
