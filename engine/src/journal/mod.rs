//! The differential journal's own state: its records in memory, each device's copy, when to commit, and
//! what recovery believes. It does no I/O.

mod backlog;
mod group_commit;
mod log;
mod merge;
mod transcribe;

pub(crate) use backlog::Backlog;
pub(crate) use group_commit::GroupCommit;
pub(crate) use log::Log;
pub(crate) use merge::{Found, Merged, merge};
pub(crate) use transcribe::transcribe;
