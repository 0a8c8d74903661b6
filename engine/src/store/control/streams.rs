//! Requests that admit a stream, give it a source, make its elements durable, and remove it.

mod change;

use std::sync::Arc;

pub(crate) use change::*;

use super::indexes::{open_index_source, tell_interest};
pub(crate) use super::keyring::MaybeKey;
pub(crate) use crate::store::durability::WriterSync;
use crate::{
    admission::Resources,
    cipher::KeyFile,
    error::{Result, bail, error},
    frame::{Format, KeySet, Schema},
    ingest::{Packing, SourceLinks, StreamOptions},
    layout::{Coding, State, StreamId},
    name::Name,
    poller::Doorbell,
    store::{
        Store,
        durability::{ElementsBefore, Then, check_not_lost},
        request::{Immediate, Reply, Request},
        sources::{NewSource, Source, SourceKind},
    },
    time::Now,
};

/// Asks what the pool has for admission to share out.
pub(crate) struct PoolResources;

impl Immediate for PoolResources {
    type Answer = Resources;

    fn answer(self, store: &mut Store, _: Now) -> Result<Resources> {
        Ok(store.devices.resources(&store.catalog))
    }
}

/// Reserves what a stream asks for, in place of any reservation of the same name.
pub(crate) struct Admit(pub StreamOptions);

impl Immediate for Admit {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.admit(&self.0)
    }
}

/// Admits a stream's reservation afresh for elements of up to `largest_bytes`. Answers with its new bounds,
/// or with `None` if the reservation has ended or the pool has no room. Nothing has then changed.
pub(crate) struct WidenReservation {
    pub stream: StreamId,
    pub largest_bytes: usize,
}

impl Immediate for WidenReservation {
    type Answer = Option<Packing>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Option<Packing>> {
        let name = store.sources.of(self.stream).map(|source| source.name().as_str());
        let Some(old) = name.and_then(|name| store.reservations.named(name)) else {
            return Ok(None);
        };
        let chunk_bytes = store.devices.settings().chunk_bytes();
        let Packing { smallest_bytes, largest_bytes, .. } = Packing::of(old, chunk_bytes);
        let sizes = smallest_bytes..=largest_bytes.max(self.largest_bytes);
        let new = StreamOptions { element_bytes: Some(sizes), ..old.clone() };
        Ok(store.admit(&new).is_ok().then(|| Packing::of(&new, chunk_bytes)))
    }
}

/// Closes a stream's listener, and ends its reservation once that has drained. The stream's data stays.
pub(crate) struct Dismiss(pub String);

impl Request for Dismiss {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        let Self(name) = self;
        let is_its_listener = |source: &&Source| {
            source.name().as_str() == name && matches!(source.kind(), SourceKind::Listener(_))
        };
        let draining = store.sources.iter().find(is_its_listener).map(|source| {
            source.stop(error!(Closed, "{name} has been dismissed"));
            ElementsBefore::source_ends(source.stream())
        });
        store.after(draining, None, Then::Unreserve(name, reply));
    }
}

/// Loads a stream's key file, or with `None` forgets it.
pub(crate) struct SetKey {
    pub name: Name,
    pub file: Option<KeyFile>,
}

impl Immediate for SetKey {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.keyring.set(&store.catalog, self.name, self.file)
    }
}

/// Opens a source for a stream, which is made if it is new. Answers when the source's chunks can be written.
pub(crate) struct Attach {
    pub options: StreamOptions,
    /// The caller reads this, because the store never waits for a file.
    pub key_file: Option<KeyFile>,
    pub kind: SourceKind,
    /// Wakes the thread that runs the source.
    pub bell: Arc<Doorbell>,
}

impl Request for Attach {
    type Answer = SourceLinks;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<SourceLinks>) {
        match self.open(store, now) {
            Ok(links) => hand_over(store, links, reply),
            Err(error) => reply.send(Err(error)),
        }
    }
}

impl Attach {
    fn open(self, store: &mut Store, now: Now) -> Result<SourceLinks> {
        let Self { options, key_file, kind, bell } = self;
        let terms = Terms::of(store, &options)?;
        terms.existing.map_or(Ok(()), |id| store.check_no_source(id, now))?;
        let key = store.keyring.key_for_source(&store.catalog, &terms.name, key_file)?;
        if terms.needs_new_records {
            let index_bytes = terms.index_kind.as_ref().map_or(0, |_| State::RECORD_BYTES_MAX);
            store.state_room.claim(&store.catalog, index_bytes)?;
        }
        store.devices.call_up_spares(&mut store.catalog, &mut store.effects);
        if options.reserves() || options.parity.is_some() {
            store.admit(&options)?;
        }
        let reserved = store.reservations.buffers_of(&options.name);
        store.sources.check_buffers(&terms.name, terms.buffers_min(&kind).max(reserved))?;
        Ok(terms.open(store, kind, key, bell, now))
    }
}

/// What a source's options come to, given what the pool has stored of its stream.
struct Terms<'a> {
    options: &'a StreamOptions,
    name: Name,
    existing: Option<StreamId>,
    schema: Schema,
    indexed: KeySet,
    index_kind: Option<SourceKind>,
    parity: u8,
    /// Whether the state grows: by a new stream, by new supplied keys, or by a first index.
    needs_new_records: bool,
}

impl<'a> Terms<'a> {
    /// Fails if the options do not suit the pool, or do not continue the stream.
    fn of(Store { catalog, devices, .. }: &Store, options: &'a StreamOptions) -> Result<Self> {
        let name = Name::new(&options.name)?;
        options.check_fit(devices.settings().chunk_bytes())?;
        let known = catalog.streams().named(name.as_str()).map(|stream| &stream.record);
        known.map_or(Ok(()), |known| check_continues(&name, known.format, options.format))?;
        let (schema, indexed) =
            options.schema(known.map_or(Vec::new(), |known| known.supplied.clone()))?;
        let index_kind =
            options.has_index().then_some(SourceKind::Index { is_configured: !indexed.is_empty() });
        let needs_new_records = known.is_none_or(|known| {
            known.supplied != schema.supplied
                || (index_kind.is_some() && catalog.streams().get(known.id.index()).is_none())
        });
        let parity = options.parity.unwrap_or(devices.settings().parity);
        let existing = known.map(|known| known.id);
        Ok(Self { options, name, existing, schema, indexed, index_kind, parity, needs_new_records })
    }

    /// The fewest buffers with which a source of this kind and its index work.
    fn buffers_min(&self, kind: &SourceKind) -> usize {
        self.index_kind.iter().chain([kind]).map(|kind| kind.buffers_min(self.parity.into())).sum()
    }

    /// Opens the source and that of its index, and makes the stream if it is new.
    fn open(
        self,
        store: &mut Store,
        kind: SourceKind,
        key: MaybeKey,
        bell: Arc<Doorbell>,
        now: Now,
    ) -> SourceLinks {
        let Self { options, name, existing, schema, indexed, index_kind, parity, .. } = self;
        let coding =
            Coding { format: options.format, key_check: key.as_ref().map(|key| key.check) };
        let stream = existing.unwrap_or_else(|| store.catalog.add_stream(name, coding));
        store.catalog.cut_index(stream, store.live(stream).sealed_end());
        let record = store.catalog.streams_mut().record_mut(stream).expect("it was found or made");
        (record.format, record.parity) = (options.format, parity);
        (record.supplied, record.indexed) = (schema.supplied.clone(), indexed);
        let is_trial = existing.is_none() && matches!(kind, SourceKind::Writer);
        let flush_after = options.flush_after;
        let source =
            NewSource { stream, kind, key: key.clone(), flush_after, bell: bell.clone(), is_trial };
        let data = store.sources.open(&mut store.catalog, source);
        let index = index_kind
            .map(|kind| (open_index_source(store, stream.index(), kind, key, bell, now), indexed));
        tell_interest(store, stream);
        SourceLinks { data, index, schema }
    }
}

/// Refuses a source whose format would make the stream's stored elements unreadable.
fn check_continues(name: &Name, stored: Format, new: Format) -> Result<()> {
    if new.continues(stored) {
        Ok(())
    } else if stored.to_string() == new.to_string() {
        bail!(
            Invalid,
            "{name} was stored with other keys than {stored} has now; put them back, use another stream, or remove it first"
        )
    } else {
        bail!(Invalid, "{name} is {stored}, not {new}; use another name, or remove it first")
    }
}

/// Gives a new source its links once a checkpoint has recorded its stream and leased it slots.
pub(super) fn hand_over(store: &mut Store, links: SourceLinks, reply: Reply<SourceLinks>) {
    store.effects.replan = true;
    let first = store.checkpointer.want_both_copies();
    let ticket = if store.checkpointer.has_begun_run() { first } else { first.next() };
    store.after(None, Some(ticket), Then::HandOver(links, reply));
}

/// Answers when a writer's elements are durable. A writer that has closed waits for its index first.
impl Request for WriterSync {
    type Answer = ();

    fn serve(self, store: &mut Store, now: Now, reply: Reply<()>) {
        let (stream, index) = (self.stream, self.stream.index());
        store.catch_up(stream, now);
        if self.is_final
            && !stream.is_index()
            && store.catch_up(index, now).is_none()
            && store.sources.of(index).is_some()
        {
            let live = store.live(index);
            let data = ElementsBefore { stream: index, end: live.sealed_end() };
            if live.stored().record.acknowledged < data.end {
                return store.after(Some(data), None, Then::SyncData(self, reply));
            }
        }
        let data = ElementsBefore { stream, end: self.elements.end };
        store.after(Some(data), None, Then::Acknowledge(self, reply));
    }
}

/// Ends a [`WriterSync`] whose barrier has been passed with `result`.
pub(in crate::store) fn acknowledge(
    store: &mut Store,
    WriterSync { stream, elements, is_final }: WriterSync,
    result: Result<()>,
    reply: Reply<()>,
    now: Now,
) {
    let result =
        result.and_then(|()| check_not_lost(&store.catalog, &store.devices, stream, elements));
    if result.is_err() || !is_final {
        return reply.send(result);
    }
    while store.retire_source(now) {}
    let ticket = store.checkpointer.want();
    store.after(None, Some(ticket), Then::Reply(reply));
}

/// Answers when all that every source has taken so far is durable.
pub(crate) struct SyncAll;

impl Request for SyncAll {
    type Answer = ();

    fn serve(self, store: &mut Store, now: Now, reply: Reply<()>) {
        let ends = store.sources.indexes().map(|at| {
            let stream = store.sources[at].stream();
            let gauges = store.catch_up(stream, now);
            ElementsBefore { stream, end: store.live(stream).with(gauges).end() }
        });
        let ends = ends.collect();
        sync_each(store, ends, reply);
    }
}

/// Waits for these elements, one stream after another.
pub(in crate::store) fn sync_each(
    store: &mut Store,
    mut ends: Vec<ElementsBefore>,
    reply: Reply<()>,
) {
    match ends.pop() {
        None => reply.send(Ok(())),
        next => store.after(next, None, Then::SyncNext(ends, reply)),
    }
}

/// Frees all of a stream's chunks and ends its reservation, after closing its listener if it has one.
pub(crate) struct RemoveStream(pub String);

impl Request for RemoveStream {
    type Answer = ();

    fn serve(self, store: &mut Store, now: Now, reply: Reply<()>) {
        let id = match self.check(store, now) {
            Ok(id) => id,
            Err(error) => return reply.send(Err(error)),
        };
        let Self(name) = self;
        if let Some(source) = store.sources.of(id).or(store.sources.of(id.consolidated())) {
            source.stop(error!(Closed, "{name} has been removed"));
            let drained = ElementsBefore::source_ends(source.stream());
            return store.after(Some(drained), None, Then::RemoveStream(name, reply));
        }
        let can_log = store.journal.can_log_removal(&store.catalog, &store.devices, id);
        store.catalog.remove_stream(id);
        if can_log {
            store.journal.log_removal(id, reply, now.tick);
            store.effects.begin_run = true;
        } else {
            store.commit(reply);
        }
        if store.reservations.named(&name).is_some() {
            store.unreserve(&name);
        }
    }
}

impl RemoveStream {
    /// Finds the stream, and refuses if a hold keeps it or a writer has it.
    fn check(&self, store: &mut Store, now: Now) -> Result<StreamId> {
        let Self(name) = self;
        let id = store.catalog.streams().find(name)?.record.id;
        if let Some(hold) = store.catalog.holds().of(id).next() {
            bail!(Refused, "{name} is kept by hold {}; release that first", hold.record.name);
        }
        match store.sources.of(id) {
            Some(source) if source.is_changing() => {
                bail!(Busy, "a reload is starting {name}'s listener; try again")
            }
            Some(source) if matches!(source.kind(), SourceKind::Writer) => {
                store.check_no_source(id, now).map(|()| id)
            }
            _ => Ok(id),
        }
    }
}
