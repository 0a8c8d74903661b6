//! Safe wrappers over hugepages, io_uring, batched sockets, AF_XDP and vector instructions.

mod arena;
#[cfg(feature = "count-allocations")]
pub mod counting;
pub mod galois;
mod op;
mod packet_ring;
mod socket;
mod table;
mod uring;
mod xdp;

pub use arena::{Arena, Buf, PAGE_BYTES, Pages, Registrar};
pub use op::{Action, Completion, Op};
pub use packet_ring::{PacketRing, RingPacket};
pub use socket::{BATCH, DATAGRAM_BYTES_MAX, Datagrams, dropped_datagrams, grow_receive_buffer};
pub use table::large_table;
pub use uring::{Feed, Uring};
pub use xdp::Bypass;
