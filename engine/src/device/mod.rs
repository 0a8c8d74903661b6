//! Devices, each seen as one asynchronous queue of reads, writes and flushes.

mod address;
mod block;
mod blocking;
#[cfg(feature = "simulation")]
pub(crate) mod conformance;
mod file;
mod inspect;
#[cfg(feature = "spdk")]
mod nvme;
mod pci;
mod read_buffers;
mod roll_call;
#[cfg(feature = "simulation")]
#[allow(missing_docs)]
pub(crate) mod simulated;
mod threads;
mod uring;

use std::{
    io,
    path::Path,
    thread,
    time::{Duration, Instant},
};

pub use address::Address;
pub use block::Block;
pub(crate) use blocking::Blocking;
pub(crate) use file::{Witness, make_file};
pub(crate) use forebay_sys::{Action, Arena, Buf, Completion, Op, PAGE_BYTES};
pub(crate) use inspect::{SIGNATURE_BYTES, is_blank, signature};
pub use pci::{Function, Obstacle};
pub(crate) use read_buffers::{Claim, ReadBuffer, ReadBufferPool};
pub(crate) use roll_call::roll_call;

use crate::{
    error::Result,
    poller::Wait,
    time::{Now, Tick},
};

/// The most operations that a queue is given at once.
pub(crate) const QUEUE_DEPTH: usize = 32;

/// A device that answers nothing for this long has hung.
pub(crate) const HANG: Duration = Duration::from_secs(10);

/// A killed process keeps its lock until the kernel has finished its last writes.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// Operations may complete in any order, and a write is durable only after a later flush. A write
/// or a flush that fails leaves every unflushed write in doubt.
pub(crate) trait Queue: Send {
    /// Offsets and ranges are whole pages. The operation starts by the next `complete`.
    fn submit(&mut self, op: Op, now: Tick);

    /// Returns one finished operation, if there is any. Never blocks.
    fn complete(&mut self, now: Tick) -> Option<Completion>;

    /// Says what announces the next completion.
    fn wait(&mut self, now: Now, wait: &mut Wait);

    /// Forgets the `Wait` it was last given, before it moves to another thread.
    fn unwatch(&mut self) {}

    /// The writes under way beyond which more bring no speed.
    fn window_bytes(&self) -> usize {
        usize::MAX
    }

    /// Prepares for I/O on the arena's buffers. The error says why that I/O will be slower.
    fn register(&mut self, _arena: &Arena) -> Result<(), String> {
        Ok(())
    }
}

pub(crate) struct Device {
    pub path: String,
    pub bytes: u64,
    pub queue: Box<dyn Queue>,
    /// How it is driven, such as "io_uring, direct".
    pub driver: String,
    /// `None` for a file.
    pub geometry: Option<Geometry>,
    /// Why it is slower than it could be.
    pub handicaps: Vec<String>,
    pub witness: Option<Witness>,
}

/// What a disk says of itself.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub sector_bytes: u32,
    pub queue_depth: u32,
    pub write_cache: bool,
}

/// Opens a file, a block device or an NVMe namespace, for this process alone.
pub(crate) fn open(name: &Path) -> Result<Device> {
    match Address::parse(name)? {
        Address::Path(path) => file::open(&path),
        #[cfg(feature = "spdk")]
        uri => nvme::open(&uri),
        #[cfg(not(feature = "spdk"))]
        uri => Err(crate::error::error!(
            Refused,
            "{uri} needs SPDK, and this build has none; install SPDK as docs/nvme.md says, and then \
             Forebay with `cargo install --locked --path . --features spdk`"
        )),
    }
}

/// Tries for a lock until its last owner has had time to go. `None` if someone still has it.
fn patiently<T>(mut try_lock: impl FnMut() -> io::Result<Option<T>>) -> io::Result<Option<T>> {
    let start = Instant::now();
    while start.elapsed() < LOCK_PATIENCE {
        if let Some(lock) = try_lock()? {
            return Ok(Some(lock));
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(None)
}

/// The whole pages that have these bytes.
pub(crate) fn pages(bytes: std::ops::Range<usize>) -> std::ops::Range<usize> {
    bytes.start / PAGE_BYTES * PAGE_BYTES..whole_pages(bytes.end)
}

pub(crate) fn whole_pages(bytes: usize) -> usize {
    bytes.next_multiple_of(PAGE_BYTES)
}
