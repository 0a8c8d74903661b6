//! What can be asked of a pool: exports, appends, triggers, dumps, reloads and upkeep.
//!
//! The command, HTTP, VSI-S and the cluster agent all reach the engine through a [`Service`], which
//! keeps its pool private. Code in the same process calls the typed methods. The command sends a
//! [`Request`], the serialisable form of those methods, and gets an [`Answer`].
//!
//! Triggers, dumps and reloads take the time and their files from a [`Host`], so a test or a
//! simulation can supply its own. Exports, replays and benchmarks pace real descriptors, and use the
//! machine's clock directly.
//!
//! Of the crates under `tools/`, this one may import only `forebay-client`, whose error and progress
//! types it re-exports.

mod append;
pub mod bench;
pub mod describe;
mod dump;
mod export;
mod hold;
mod host;
mod read;
mod reload;
mod replay;
mod request;
mod service;
#[cfg(test)]
mod testing;
mod threads;

pub use append::{Appended, require_raw};
pub use dump::{Dump, DumpDirectory, DumpScheduler, DumpState, DumpedFile, export_name};
pub use export::{Exported, INTERRUPTED, export, export_timed, export_to, pcapng, timed};
pub use forebay_client::{Console, Doing, Exit, Failure, Progress, Result, UNWRITABLE};
pub use hold::{
    Dispersion, Held, HoldRequest, HoldTerms, Trigger, fix_times, is_relative,
    is_within_retry_window,
};
pub use host::{AcceptStream, Clock, ConfigFile, FileSystem, Host, NewFile, machine_time};
pub use read::{Counted, Found};
pub use reload::{Unbound, require_admitted};
pub use request::{Answer, Request};
pub use service::Service;
pub use threads::{lock, spawn};
