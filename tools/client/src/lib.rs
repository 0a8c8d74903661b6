//! The protocol of the server's Unix socket: where the socket is, what crosses it, and how to send a
//! request through it.
//!
//! This is the bottom crate under `tools/`, and imports none of the others, so a program can link it
//! without the server. It defines what every request shares: [`Failure`], [`Progress`] and the passing
//! of descriptors. The request and the answer may be any serialisable types. `forebay-service` defines
//! the ones that the server understands.

mod connection;
mod console;
mod failure;
mod identity;
mod options;
mod relay;
mod socket;
pub mod wire;

pub use connection::{Caller, Connection};
pub use console::{Console, Progress, UNWRITABLE};
pub use failure::{Doing, Exit, Failure, Result};
pub use identity::{names_pool, open_files};
pub use options::parse_request;
pub use socket::{Listener, Socket};
