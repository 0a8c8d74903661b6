//! Work that waits until something is durable. Every acknowledgement goes through here.

use super::Store;
use crate::{error::Result, layout::StreamId, time::Now};

type Then = Box<dyn FnOnce(&mut Store, Result<()>, Now) + Send>;

pub(super) struct Barrier {
    /// The stream's elements before this one.
    data: Option<(StreamId, u64)>,
    /// A ticket from the checkpointer.
    checkpoint: Option<u64>,
    then: Then,
}

impl Store {
    /// Runs `then` once both the data and the checkpoint are durable, or the checkpoint has failed.
    /// Data that has been lost counts as settled: the stream's record says so.
    pub(super) fn after(
        &mut self,
        data: Option<(StreamId, u64)>,
        checkpoint: Option<u64>,
        then: impl FnOnce(&mut Store, Result<()>, Now) + Send + 'static,
    ) {
        if let Some((stream, element)) = data
            && let Some(source) = self.source(stream)
        {
            source.seal_before(element);
        }
        self.barriers.push(Barrier { data, checkpoint, then: Box::new(then) });
    }

    fn awaits_data(&self, barrier: &Barrier) -> bool {
        barrier.data.is_some_and(|(stream, element)| {
            let acknowledged =
                self.catalog.streams().get(stream).map(|stream| stream.record.acknowledged);
            let is_coming =
                self.source(stream).is_some() || self.journal.first_unsettled(stream).is_some();
            is_coming
                && acknowledged < Some(element)
                && (element == u64::MAX && self.source(stream).is_some()
                    || self.why_unsettled(stream).is_none())
        })
    }

    pub(super) fn is_data_awaited(&self) -> bool {
        self.barriers.iter().any(|barrier| self.awaits_data(barrier))
    }

    pub(super) fn pass_barriers(&mut self, now: Now) -> bool {
        let is_passed = |barrier: &Barrier| {
            !self.awaits_data(barrier)
                && barrier.checkpoint.is_none_or(|ticket| self.checkpointer.has_ended(ticket))
        };
        let Some(at) = self.barriers.iter().position(is_passed) else { return false };
        let Barrier { data, checkpoint, then } = self.barriers.remove(at);
        let result = checkpoint.map_or(Ok(()), |_| self.checkpointer.outcome());
        let unsettled = data.and_then(|(stream, _)| self.why_unsettled(stream));
        then(self, unsettled.map_or(result, Err), now);
        true
    }

    /// Replies once the catalog as it is now is on the devices, in both copies.
    pub fn commit<T: Send + 'static>(&mut self, value: T, reply: super::Reply<T>) {
        let ticket = self.checkpointer.want_both_copies();
        self.after(None, Some(ticket), |_, result, _| reply.send(result.map(|()| value)));
    }
}
