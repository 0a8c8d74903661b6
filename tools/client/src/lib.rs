//! The protocol of the server's Unix socket: where the socket is, what crosses it, and how to send a
//! request through it.
//!
//! This crate may import `forebay-service`, for the requests and answers, and no other crate under `tools/`.

mod connection;
mod socket;
pub mod wire;

pub use connection::{Caller, Connection};
pub use socket::Socket;
