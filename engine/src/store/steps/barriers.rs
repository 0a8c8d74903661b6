//! Raises barriers, and resumes the requests whose barriers have been passed.

use crate::{
    error::{Result, error},
    ingest::Message,
    store::{
        Reply, Store,
        control::{holds, streams},
        durability::{Barrier, ElementsBefore, Then, Ticket},
        request::{RemoveStream, Request},
    },
    time::Now,
};

impl Store {
    /// Does `then` once both the data and the checkpoint are durable, or cannot become so. Data that has
    /// been lost counts as settled, because the stream's record then says that it is lost.
    pub(in crate::store) fn after(
        &mut self,
        data: Option<ElementsBefore>,
        checkpoint: Option<Ticket>,
        then: Then,
    ) {
        if let Some(ElementsBefore { stream, end }) = data
            && let Some(source) = self.sources.of(stream)
        {
            source.seal_before(end);
        }
        self.barriers.push(Barrier { data, checkpoint, then });
    }

    /// Replies when the catalog as it is now is durable. The other copy of the state follows at once.
    pub(in crate::store) fn commit(&mut self, reply: Reply<()>) {
        let ticket = self.checkpointer.want_both_copies();
        self.after(None, Some(ticket), Then::Reply(reply));
    }

    /// Whether these elements are not durable yet, and still may become so.
    pub(super) fn is_pending(&self, data: ElementsBefore) -> bool {
        is_pending(data, &self.catalog, &self.sources, &self.journal, &self.devices)
    }

    /// Resumes one request whose barrier has been passed.
    pub(in crate::store) fn pass_barrier(&mut self, now: Now) -> bool {
        let Self { barriers, checkpointer, catalog, sources, journal, devices, .. } = self;
        let passed = barriers
            .take_passed(checkpointer, |data| is_pending(data, catalog, sources, journal, devices));
        let Some(Barrier { data, checkpoint, then }) = passed else { return false };
        let result = match data.and_then(|data| journal.failure_for(data.stream, devices)) {
            Some(error) => Err(error),
            None => checkpoint.map_or(Ok(()), |_| checkpointer.outcome()),
        };
        self.resume(then, result, now);
        self.apply_effects(now);
        true
    }

    /// `result` says whether what the barrier waited for has become durable.
    fn resume(&mut self, then: Then, result: Result<()>, now: Now) {
        match then {
            Then::Reply(reply) => reply.send(result),
            Then::HandOver(links, reply) => {
                if result.is_err() {
                    let all = links.index.iter().map(|(link, _)| link).chain([&links.data]);
                    all.for_each(|link| link.send(Message::Closed));
                }
                reply.send(result.map(|()| links));
            }
            Then::Unreserve(name, reply) => {
                self.unreserve(&name);
                reply.send(Ok(()));
            }
            Then::SyncData(sync, reply) => sync.serve(self, now, reply),
            Then::Acknowledge(sync, reply) => streams::acknowledge(self, sync, result, reply, now),
            Then::SyncNext(rest, reply) if result.is_ok() => streams::sync_each(self, rest, reply),
            Then::SyncNext(_, reply) => reply.send(result),
            Then::RemoveStream(name, reply) => RemoveStream(name).serve(self, now, reply),
            Then::ConfirmHold { name, end, is_new, reply } => {
                reply.send(holds::confirm(self, &name, end, is_new, result))
            }
            Then::ConfirmMark(features, reply) => {
                let unmarked = self.devices.first_unmarked(features).map(|drive| {
                    error!(
                        Io,
                        "{} failed while the pool was being marked for a new on-disk feature; \
                         bring it back or remove it, and try again",
                        drive.path()
                    )
                });
                reply.send(unmarked.map_or(result, Err));
            }
        }
    }
}

fn is_pending(
    ElementsBefore { stream, end }: ElementsBefore,
    catalog: &crate::catalog::Catalog,
    sources: &crate::store::Sources,
    journal: &crate::store::Journal,
    devices: &crate::store::Devices,
) -> bool {
    let has_source = sources.of(stream).is_some();
    let is_coming = has_source || journal.first_uncommitted(stream).is_some();
    let acknowledged = catalog.streams().get(stream).map(|stream| stream.record.acknowledged);
    // A wait for a source to end goes on even if the journal has failed.
    let is_hopeless =
        || !(end == u64::MAX && has_source) && journal.failure_for(stream, devices).is_some();
    is_coming && acknowledged < Some(end) && !is_hopeless()
}
