//! The kinds of source, and how many buffers each needs.

use crate::{
    admission::{index_buffers, source_buffers},
    ingest::Endpoint,
};

#[derive(Clone)]
pub(crate) enum SourceKind {
    /// A caller that appends on its own thread.
    Writer,
    Listener(Endpoint),
    /// The index of another source. Unless the config gives it keys, it is promised no buffers.
    Index {
        is_configured: bool,
    },
    /// The journal's drain, which borrows its buffers one at a time.
    Journal,
}

impl SourceKind {
    /// Whether the sender waits when there is no buffer. A sender that cannot wait loses data.
    pub fn can_wait(&self) -> bool {
        match self {
            Self::Writer | Self::Index { .. } | Self::Journal => true,
            Self::Listener(endpoint) => endpoint.is_tcp(),
        }
    }

    /// How many empty buffers the store keeps waiting in the source's link.
    pub(super) fn buffers_waiting(&self, parity: usize) -> usize {
        match self {
            Self::Index { .. } => 1 + parity,
            _ => self.buffers_min(parity),
        }
    }

    /// The fewest buffers with which the source works.
    pub fn buffers_min(&self, parity: usize) -> usize {
        match self {
            Self::Index { is_configured } => usize::from(*is_configured) * index_buffers(parity),
            Self::Journal => 0,
            _ => source_buffers(self.can_wait(), parity),
        }
    }
}
