//! SPDK's NVMe driver, behind one safe type: a [`Channel`] to a namespace.
//!
//! A channel is polled by its owner and never waits. All that can wait, from connecting and
//! keep-alives to resets, is done by one supervisor thread for each controller.

#![cfg(feature = "installed")]

mod channel;
mod controller;
mod env;
mod memory;
mod pair;
mod pair_state;
mod supervisor;

#[allow(warnings, unsafe_op_in_unsafe_fn, clippy::all, clippy::undocumented_unsafe_blocks)]
mod raw {
    include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
}

pub use channel::Channel;
pub use controller::Target;
pub use env::version;
pub use pair::Namespace;
