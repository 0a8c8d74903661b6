//! What users ask about streams and holds, and the little state that the store keeps for them alone.
//!
//! The [`Keyring`], the [`StateRoom`] and the [`HoldExpiry`] are parts. The other files have requests.

mod expiry;
pub(super) mod holds;
pub(super) mod indexes;
mod keyring;
pub(super) mod lookups;
mod picture;
mod room;
pub(super) mod scavenge;
pub(super) mod searches;
#[cfg(feature = "simulation")]
pub(super) mod simulation;
pub(super) mod status;
pub(super) mod streams;
#[cfg(test)]
mod tests;

pub(super) use expiry::HoldExpiry;
pub(super) use keyring::Keyring;
pub use picture::RingPicture;
pub(super) use room::StateRoom;
