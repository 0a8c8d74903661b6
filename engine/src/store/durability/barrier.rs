//! Requests that wait until something is durable. Every acknowledgement but a journal append's is one.

use std::ops::Range;

use super::{Checkpointer, Ticket};
use crate::{
    ingest::SourceLinks,
    layout::{Features, StreamId},
    name::Name,
    status::HoldStatus,
    store::Reply,
};

/// The elements of a stream before `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct ElementsBefore {
    pub stream: StreamId,
    pub end: u64,
}

impl ElementsBefore {
    /// All that the stream's source will ever send. A barrier on this passes when the source has retired.
    pub fn source_ends(stream: StreamId) -> Self {
        Self { stream, end: u64::MAX }
    }
}

/// A writer's wish that its elements be durable.
#[derive(Clone)]
pub(crate) struct WriterSync {
    pub stream: StreamId,
    pub elements: Range<u64>,
    /// Whether the writer has closed. The state must then record that its elements are durable.
    pub is_final: bool,
}

/// What happens when a barrier has been passed. `Store::resume` does it.
pub(in crate::store) enum Then {
    /// Tells the caller how the wait has ended.
    Reply(Reply<()>),
    /// Gives a new source its links.
    HandOver(SourceLinks, Reply<SourceLinks>),
    /// Ends the reservation of a stream whose listener has drained.
    Unreserve(String, Reply<()>),
    /// Goes on to a writer's data, now that its index is durable.
    SyncData(WriterSync, Reply<()>),
    /// Tells a writer that its elements are durable, unless some were lost.
    Acknowledge(WriterSync, Reply<()>),
    /// Waits for the next of these streams, or replies if there is none left.
    SyncNext(Vec<ElementsBefore>, Reply<()>),
    /// Tries again to remove a stream, now that its source has retired.
    RemoveStream(String, Reply<()>),
    /// Confirms a hold that covers its stream's elements before `end`.
    ConfirmHold { name: Name, end: u64, is_new: bool, reply: Reply<HoldStatus> },
    /// Checks that every drive has been marked for these features.
    ConfirmMark(Features, Reply<()>),
}

pub(in crate::store) struct Barrier {
    pub data: Option<ElementsBefore>,
    pub checkpoint: Option<Ticket>,
    pub then: Then,
}

/// The barriers, in the order in which they were raised.
#[derive(Default)]
pub(in crate::store) struct Barriers(Vec<Barrier>);

impl Barriers {
    pub fn push(&mut self, barrier: Barrier) {
        self.0.push(barrier);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The data that barriers wait for, or have waited for.
    pub fn data(&self) -> impl Iterator<Item = ElementsBefore> {
        self.0.iter().filter_map(|barrier| barrier.data)
    }

    /// Removes the oldest barrier whose checkpoint has ended and whose data is no longer pending.
    pub fn take_passed(
        &mut self,
        checkpointer: &Checkpointer,
        is_pending: impl Fn(ElementsBefore) -> bool,
    ) -> Option<Barrier> {
        let is_passed = |barrier: &Barrier| {
            !barrier.data.is_some_and(&is_pending)
                && barrier.checkpoint.is_none_or(|ticket| checkpointer.has_ended(ticket))
        };
        self.0.iter().position(is_passed).map(|at| self.0.remove(at))
    }

    /// A barrier whose checkpoint nobody will write would keep its caller waiting for ever.
    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, checkpointer: &Checkpointer) {
        let mut tickets = self.0.iter().filter_map(|barrier| barrier.checkpoint);
        assert!(
            tickets.all(|ticket| checkpointer.will_end(ticket)),
            "a barrier waits for a checkpoint that is not wanted"
        );
    }
}
