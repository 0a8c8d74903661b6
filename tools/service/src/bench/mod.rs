//! Finds the highest rate that a pool sustains, by writing made-up frames to it.

mod frames;
mod search;
mod trial;

pub use frames::{frame_bytes, frame_rate};
pub(crate) use search::search;
pub use search::{Benched, Load, RawRates};
pub use trial::{Outcome, Trial};
