//! Requests that make and release holds. A hold is in force at once, and is acknowledged when it and the
//! data that it covers so far are durable.

use std::time::Duration;

use super::{lookups::resolve, status::Report};
use crate::{
    cipher::Encryptor,
    error::{Result, bail, error},
    layout::{HoldRecord, Search, StreamId},
    name::Name,
    query::Selection,
    status::HoldStatus,
    store::{
        Store,
        durability::{ElementsBefore, Then},
        request::{Immediate, Reply, Request},
        sources::LiveStream,
    },
    time::{Now, Timestamp, Window},
};

/// An empty stream has no past, but a trigger before this time comes from a clock that was never set.
const END_OF_1970: Timestamp = Timestamp::from_unix_nanos(365 * 86_400 * 1_000_000_000);

/// Makes a hold, or renews the one that has this name and selection. Answers when it is durable.
pub(crate) struct MakeHold {
    pub name: Name,
    /// Its query, if it has one, has been checked.
    pub selection: Selection,
    pub lifetime: Option<Duration>,
}

impl Request for MakeHold {
    type Answer = HoldStatus;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<HoldStatus>) {
        match self.put_in_force(store, now) {
            Ok(is_new) => ConfirmHold { name: self.name, is_new }.serve(store, now, reply),
            Err(error) => reply.send(Err(error)),
        }
    }
}

impl MakeHold {
    /// Returns whether the hold is new.
    fn put_in_force(&self, store: &mut Store, now: Now) -> Result<bool> {
        store.devices.check_writable(&store.catalog)?;
        let (scope, gauges) = resolve(store, &self.selection, now)?;
        let (name, stream, window) = (&self.name, scope.stream, scope.window);
        let nanos =
            self.lifetime.map(|lifetime| lifetime.as_nanos().try_into().unwrap_or(i64::MAX));
        let expires = nanos.map_or(Timestamp::MAX, |nanos| now.utc.plus(nanos));
        let existing = store.catalog.holds().get(name.as_str());
        let is_new = existing.is_none();
        if let Some(existing) = existing {
            self.check_same(store, &existing.record, stream, window)?;
            store.catalog.renew_hold(name, expires);
        } else {
            check_worth_holding(store.live(stream).with(gauges), window, now)?;
            let record = self.new_record(store, stream, window, expires)?;
            store.catalog.add_hold(record)?;
        }
        store.hold_expiry.expect(expires);
        Ok(is_new)
    }

    /// Refuses a name that a hold of other data has.
    fn check_same(
        &self,
        store: &Store,
        other: &HoldRecord,
        stream: StreamId,
        window: Window,
    ) -> Result<()> {
        let Store { catalog, keyring, .. } = store;
        if (other.stream, other.window) == (stream, window)
            && keyring.query_of(catalog, other).is_ok_and(|query| query == self.selection.query)
        {
            return Ok(());
        }
        let query = keyring.shown_query(catalog, other);
        bail!(
            Refused,
            "hold {} already keeps {} {}{}; release it, or choose another name",
            self.name,
            store.live(other.stream).stored().record.name,
            other.window,
            query.map_or(String::new(), |query| format!(" where {query:?}"))
        )
    }

    /// Makes the record of a new hold, and claims its room in the state.
    fn new_record(
        &self,
        store: &mut Store,
        stream: StreamId,
        window: Window,
        expires: Timestamp,
    ) -> Result<HoldRecord> {
        let (name, mut search) = (self.name.clone(), None);
        if let Some(query) = &self.selection.query {
            let encryptor = store.keyring.key_of(&store.catalog, stream)?.map(Encryptor::new);
            search = Some(Search::new(query, stream, &name, encryptor));
        }
        let query_bytes = search.as_ref().map_or(0, |search| search.query.len());
        store.state_room.claim(&store.catalog, query_bytes)?;
        // The hold does not answer for the start of the stream that had gone before it was made.
        let oldest = store.live(stream).stored().record.tombstones.first();
        let first_element =
            oldest.filter(|run| run.elements.start == 0).map_or(0, |run| run.elements.end);
        let (cut_at, owed_before, reach) = (u64::MAX, 0, 0..0);
        Ok(HoldRecord {
            name,
            stream,
            window,
            expires,
            first_element,
            cut_at,
            owed_before,
            reach,
            search,
        })
    }
}

/// A window in the past that matches nothing is a mistake, and would keep nothing.
fn check_worth_holding(stream: LiveStream<'_>, window: Window, now: Now) -> Result<()> {
    if window.to > stream.now(now).unwrap_or(END_OF_1970) || stream.may_have(window) {
        return Ok(());
    }
    let (name, times) = (&stream.stored().record.name, stream.time_range());
    if times.is_empty() {
        bail!(Refused, "{name} has nothing {window}, nor at any other time");
    }
    bail!(
        Refused,
        "{name} has nothing {window}; what it has is from {} to {}",
        times.least,
        times.greatest
    )
}

/// The first half of [`MakeHold`]: puts a hold in force, and answers whether it is new. A hold by query is
/// searched between this and [`ConfirmHold`].
pub(crate) struct BeginHold(pub MakeHold);

impl Immediate for BeginHold {
    type Answer = bool;

    fn answer(self, store: &mut Store, now: Now) -> Result<bool> {
        let name = &self.0.name;
        if store.catalog.holds().get(name.as_str()).is_some_and(|hold| hold.is_provisional()) {
            bail!(Busy, "hold {name} is still searching; wait until it has been made");
        }
        self.0.put_in_force(store, now)
    }
}

/// The second half of [`MakeHold`]: answers when the hold, and the data that it covers so far, are durable.
pub(crate) struct ConfirmHold {
    pub name: Name,
    /// Whether to release the hold if it cannot be made durable.
    pub is_new: bool,
}

impl Request for ConfirmHold {
    type Answer = HoldStatus;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<HoldStatus>) {
        let Self { name, is_new } = self;
        let (mut data, mut queued) = (None, 0);
        if let Some(hold) = store.catalog.holds().get(name.as_str()) {
            let (stream, window) = (hold.record.stream, hold.record.window);
            let gauges = store.catch_up(stream, now);
            let live = store.live(stream);
            let end = live.with(live.with(gauges).open_in(window)).end();
            (data, queued) = (Some(ElementsBefore { stream, end }), live.queued_in(window));
        }
        let end = data.map_or(0, |data| data.end);
        store.catalog.promise_hold(&name, end, queued as u32);
        let ticket = store.checkpointer.want_both_copies();
        store.after(data, Some(ticket), Then::ConfirmHold { name, end, is_new, reply });
    }
}

/// Ends a [`ConfirmHold`] whose barrier has been passed with `result`.
pub(in crate::store) fn confirm(
    store: &mut Store,
    name: &Name,
    end: u64,
    is_new: bool,
    result: Result<()>,
) -> Result<HoldStatus> {
    let result = result.and_then(|()| store.devices.check_writable(&store.catalog));
    // The hold may cover stripes that have lost parity, which nobody would have rebuilt until now.
    store.effects.rebuild = true;
    store.catalog.cut_unpromised(name, end);
    if result.is_err() && is_new {
        store.catalog.release_hold(name);
    }
    result?;
    let hold = store.catalog.holds().get(name.as_str()).ok_or_else(|| {
        error!(Refused, "hold {name} had ended before it was durable; hold it for longer")
    })?;
    Ok(Report::of(store).hold(hold))
}

/// Ends a hold. Answers when that is durable.
pub(crate) struct ReleaseHold(pub String);

impl Request for ReleaseHold {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        match store.catalog.holds().find(&self.0).map(|hold| hold.record.name.clone()) {
            Ok(name) => {
                store.catalog.release_hold(&name);
                store.commit(reply);
            }
            Err(error) => reply.send(Err(error)),
        }
    }
}

/// Takes back a [`BeginHold`] whose search has failed. The hold has never been in the state.
pub(crate) struct AbandonHold(pub Name);

impl Immediate for AbandonHold {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.catalog.release_hold(&self.0);
        Ok(())
    }
}
