//! Requests about holds: in force at once, and acknowledged when they and their data are durable.

use std::time::Duration;

use super::{Reply, Store};
use crate::{
    cipher::Encryptor,
    error::{Result, bail, error},
    layout::{Extent, HoldRecord, Search, StreamId},
    name::Name,
    notice::Notice,
    query::Selection,
    status::HoldStatus,
    time::{Now, Tick, Timestamp, Window},
};

/// The machine's clock can be stepped, so a far expiry is looked at again this often.
const EXPIRY_CHECK: Duration = Duration::from_secs(10);

/// An empty stream has no past, but a trigger before this comes from a clock that was never set.
const END_OF_1970: Timestamp = Timestamp::from_unix_nanos(365 * 86_400 * 1_000_000_000);

impl Store {
    pub fn hold(
        &mut self,
        name: Name,
        selection: &Selection,
        lifetime: Option<Duration>,
        now: Now,
        reply: Reply<HoldStatus>,
    ) {
        let is_new = self.catalog.holds().find(name.as_str()).is_err();
        match self.put_in_force(&name, selection, lifetime, now) {
            Ok(()) => self.confirm_hold(name, is_new, now, reply),
            Err(error) => reply.send(Err(error)),
        }
    }

    /// Replies once a hold that is in force is durable, with the data that it covers so far.
    pub fn confirm_hold(&mut self, name: Name, is_new: bool, now: Now, reply: Reply<HoldStatus>) {
        let kept = self
            .catalog
            .holds()
            .find(name.as_str())
            .ok()
            .map(|hold| (hold.record.stream, hold.record.window));
        let data = kept.map(|(stream, window)| {
            let open = self.catch_up(stream, now).filter(|gauges| window.overlaps(gauges.open));
            (stream, self.sealed_end(stream).max(open.map_or(0, |gauges| gauges.end_element)))
        });
        let end = data.map_or(0, |(_, end)| end);
        let queued = kept.map_or(0, |(stream, window)| self.queued_in(stream, window).count());
        self.catalog.promise_hold(&name, end, queued as u32);
        let ticket = self.checkpointer.want_both_copies();
        self.after(data, Some(ticket), move |store, result, _| {
            let result = result.and_then(|()| store.check_writable());
            store.needs_rebuild = true;
            store.catalog.cut_unpromised(&name, end);
            if result.is_err() && is_new {
                store.catalog.release_hold(&name);
            }
            let hold = store.catalog.holds().find(name.as_str());
            let hold = hold.map_err(|_| {
                error!(Refused, "hold {name} had ended before it was durable; hold it for longer")
            });
            reply.send(result.and(hold).map(|hold| store.hold_status(hold)));
        });
    }

    /// The chunks that are waiting for a slot, and may have elements in the window.
    fn queued_in(&self, stream: StreamId, window: Window) -> impl Iterator<Item = &Extent> {
        let queued = self.source(stream).into_iter().flat_map(|source| &source.queue);
        queued.map(|sealed| &sealed.extent).filter(move |extent| extent.matches(window))
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        if self.online_slots() == 0 { Err(self.why_unwritable()) } else { Ok(()) }
    }

    /// The selection's query has been checked.
    pub fn put_in_force(
        &mut self,
        name: &Name,
        selection: &Selection,
        lifetime: Option<Duration>,
        now: Now,
    ) -> Result<()> {
        self.check_writable()?;
        let (scope, gauges) = self.resolve(selection, now)?;
        let (stream, window) = (scope.stream, scope.window);
        let nanos = lifetime.map(|lifetime| lifetime.as_nanos().try_into().unwrap_or(i64::MAX));
        let expires = nanos.map_or(Timestamp::MAX, |nanos| now.utc.plus(nanos));
        let open = gauges.filter(|gauges| window.overlaps(gauges.open));

        match self.catalog.holds().find(name.as_str()).map(|hold| &hold.record) {
            Ok(same)
                if (same.stream, same.window) == (stream, window)
                    && self.query_of(same).is_ok_and(|query| query == selection.query) =>
            {
                self.catalog.renew_hold(name, expires)
            }
            Ok(other) => {
                let (stream, window) = (self.stream_name(other.stream), other.window);
                let query = self
                    .shown_query(other)
                    .map_or(String::new(), |query| format!(" where {query:?}"));
                bail!(
                    Refused,
                    "hold {name} already keeps {stream} {window}{query}; release it, or choose another name"
                );
            }
            Err(_) => {
                if open.is_none() {
                    self.check_worth_holding(stream, window, gauges, now)?;
                }
                let search = selection.query.as_ref().map(|query| {
                    let encryptor = self.key_of(stream)?.map(Encryptor::new);
                    Ok(Search::new(query, stream, name, encryptor))
                });
                let search = search.transpose()?;
                self.claim_room(search.as_ref().map_or(0, |search| search.query.len()))?;
                let gone = self
                    .catalog
                    .streams()
                    .get(stream)
                    .and_then(|stream| stream.record.tombstones.first());
                let first_element =
                    gone.filter(|run| run.elements.start == 0).map_or(0, |run| run.elements.end);
                self.catalog.add_hold(HoldRecord {
                    first_element,
                    name: name.clone(),
                    stream,
                    window,
                    expires,
                    cut_at: u64::MAX,
                    owed_before: 0,
                    reach: 0..0,
                    search,
                })?;
            }
        }
        self.next_expiry = self.next_expiry.min(expires);
        Ok(())
    }

    /// A window in the past that matches nothing is a mistake, and would keep nothing.
    fn check_worth_holding(
        &self,
        stream: StreamId,
        window: Window,
        gauges: Option<crate::ingest::Gauges>,
        now: Now,
    ) -> Result<()> {
        if window.to > self.stream_now(stream, gauges, now).unwrap_or(END_OF_1970)
            || self.queued_in(stream, window).next().is_some()
            || self.catalog.contents(stream).matching_end(window).is_some()
        {
            return Ok(());
        }
        let (name, stored) = (self.stream_name(stream), self.stored_range(stream, gauges));
        if stored.is_empty() {
            bail!(Refused, "{name} has nothing {window}, nor at any other time");
        }
        bail!(
            Refused,
            "{name} has nothing {window}; what it has is from {} to {}",
            stored.least,
            stored.greatest
        )
    }

    pub fn release(&mut self, name: &str, reply: Reply<()>) {
        match self.catalog.holds().find(name).map(|hold| hold.record.name.clone()) {
            Ok(name) => {
                self.catalog.release_hold(&name);
                self.commit((), reply);
            }
            Err(error) => reply.send(Err(error)),
        }
    }

    pub(super) fn expire_holds(&mut self, now: Now) -> bool {
        if now.utc < self.next_expiry {
            return false;
        }
        while let Some((_, name)) =
            self.catalog.holds().next_expiry().filter(|&(at, _)| at <= now.utc)
        {
            let hold = name.clone();
            self.catalog.release_hold(&hold);
            self.checkpointer.want_both_copies();
            self.notices.post(Notice::HoldExpired { hold });
        }
        self.next_expiry = self.catalog.holds().next_expiry().map_or(Timestamp::MAX, |(at, _)| at);
        true
    }

    pub(super) fn expiry_due(&self, now: Now) -> Tick {
        let left =
            |at: Timestamp| Duration::from_nanos(at.0.saturating_sub(now.utc.0).max(0) as u64);
        self.next_expiry.known().map_or(Tick::NEVER, |at| now.tick + left(at).min(EXPIRY_CHECK))
    }
}
