//! Takes elements from sockets, files and callers, and packs them into chunks.

mod binding;
mod endpoint;
mod indexing;
mod inlet;
mod interface;
mod link;
mod listener;
mod local;
mod netlink;
mod options;
mod packer;
mod packing;
mod splitter;
mod striping;
#[cfg(feature = "simulation")]
pub(crate) mod synthetic;
mod tcp;
mod timing;
mod udp;

pub(crate) use binding::{Binding, Health};
pub use endpoint::Endpoint;
pub(crate) use link::{Gauges, Message, Peek, Sealed, SourceLink, SourceLinks};
pub(crate) use listener::{Intake, Listener, Order};
pub(crate) use local::{SharedPacker, Tender};
pub use options::StreamOptions;
pub(crate) use options::{ExpectedSource, HIDDEN_FLUSH_AFTER};
pub(crate) use packer::Packer;
pub(crate) use packing::Packing;
