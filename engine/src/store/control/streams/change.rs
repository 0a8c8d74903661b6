//! Requests that change many streams together, all or nothing, as a reload does.
//!
//! [`BeginChange`] checks the whole change and is the last step that can refuse it. From then on each stream
//! that gets a new listener is kept for that listener. After a checkpoint of any new records,
//! [`SwitchReservations`] and one [`OpenListener`] for each complete the change.

use std::{collections::BTreeSet, sync::Arc};

use super::{MaybeKey, Terms, sync_each};
pub(crate) use crate::store::sources::Outage;
use crate::{
    admission::{Booking, Buffers},
    cipher::KeyFile,
    error::{Error, ErrorKind, Result, bail},
    ingest::{Endpoint, Message, SourceLinks, StreamOptions},
    layout::{State, StreamId, identity_bytes},
    name::Name,
    poller::Doorbell,
    store::{
        Store, Urgency,
        durability::ElementsBefore,
        request::{Immediate, Reply, Request},
        sources::{Source, SourceKind},
    },
    time::Now,
};

/// One stream as it is to be.
pub(crate) struct WantedStream {
    pub options: StreamOptions,
    pub key_file: Option<KeyFile>,
    pub listen: Option<Endpoint>,
    /// Whether it is new, or differs from what is running.
    pub is_changed: bool,
    /// Whether it gets a new listener.
    pub is_starting: bool,
}

pub(crate) struct StreamsChange {
    /// In the order of admission.
    pub streams: Vec<WantedStream>,
    /// The streams that lose their reservations and their keys.
    pub dismissed: Vec<Name>,
    /// The streams whose present listeners the caller will end.
    pub ending: BTreeSet<String>,
}

impl StreamsChange {
    fn starting(&self) -> impl Iterator<Item = (&WantedStream, SourceKind)> {
        let starting = self.streams.iter().filter(|stream| stream.is_starting);
        starting.filter_map(|stream| Some((stream, SourceKind::Listener(stream.listen.clone()?))))
    }

    /// Whether this is a listener that the caller will end, or the source of its index.
    fn ends(&self, source: &Source) -> bool {
        !matches!(source.kind(), SourceKind::Writer) && self.ending.contains(source.name().as_str())
    }

    /// Says why the change cannot be made, if it cannot.
    fn check(&self, store: &mut Store, now: Now) -> Result<()> {
        for stream in self.streams.iter().filter(|stream| stream.listen.is_some()) {
            let name = Name::new(&stream.options.name)?;
            store.keyring.key_with(&store.catalog, &name, stream.key_file.clone())?;
        }
        let mut record_bytes = 0;
        for (stream, _) in self.starting() {
            let terms = Terms::of(store, &stream.options)?;
            terms.existing.map_or(Ok(()), |id| self.check_free(store, id, now))?;
            record_bytes += new_record_bytes(&terms);
        }
        if record_bytes > 0 {
            store.state_room.claim(&store.catalog, record_bytes)?;
        }
        if self.starting().next().is_some() {
            store.devices.call_up_spares(&mut store.catalog, &mut store.effects);
            store.devices.check_writable(&store.catalog)?;
        }
        self.check_buffers(store, &self.admit(store)?)
    }

    /// Refuses a new listener for a stream that has a source which stays, or that is being removed.
    fn check_free(&self, store: &mut Store, id: StreamId, now: Now) -> Result<()> {
        let Some(source) = store.sources.of(id) else { return Ok(()) };
        if store.barriers.data().any(|data| data == ElementsBefore::source_ends(id)) {
            bail!(Busy, "{} is being removed or dismissed; try again", source.name());
        }
        if self.ends(source) { Ok(()) } else { store.check_no_source(id, now) }
    }

    /// Admits the changed streams in order, beside all that stay. Returns every reservation that there would be.
    fn admit<'a>(&'a self, store: &'a Store) -> Result<Vec<&'a StreamOptions>> {
        let needs_admission = |stream: &WantedStream| {
            let WantedStream { options, is_changed, .. } = stream;
            let wanted = Some(options).filter(|options| options.reserves());
            *is_changed || store.reservations.named(&options.name) != wanted
        };
        let changed = self.streams.iter().filter(|stream| needs_admission(stream));
        let replaced = changed.map(|stream| stream.options.name.as_str());
        let gone: BTreeSet<_> = replaced.chain(self.dismissed.iter().map(Name::as_str)).collect();
        let present = store.reservations.streams().iter();
        let mut admitted: Vec<_> = present.filter(|it| !gone.contains(it.name.as_str())).collect();

        let is_unreserved = |source: &&Source| match self.options_of(source.name().as_str()) {
            Some(options) => !options.reserves(),
            None => admitted.iter().all(|other| other.name != source.name().as_str()),
        };
        let staying = store.sources.iter().filter(|source| source.is_open() && !self.ends(source));
        let mut taken: usize = staying.filter(is_unreserved).map(Source::buffers_min).sum();
        let (reading, mut resources) =
            (store.read_buffers.capacity(), store.devices.resources(&store.catalog));
        for stream in self.streams.iter().filter(|stream| needs_admission(stream)) {
            let (options, capture) =
                (&stream.options, store.sources.buffers().saturating_sub(taken));
            resources.buffers = Some(Buffers { capture, reading });
            if (options.reserves() || options.parity.is_some())
                && let Some(objection) = resources.objection(&admitted, options)
            {
                return Err(Error::new(ErrorKind::Invalid, objection));
            }
            if options.reserves() {
                admitted.push(options);
            } else if let Some(endpoint) = stream.listen.clone().filter(|_| stream.is_starting) {
                taken += Terms::of(store, options)?.buffers_min(&SourceKind::Listener(endpoint));
            }
        }
        Ok(admitted)
    }

    fn options_of(&self, name: &str) -> Option<&StreamOptions> {
        self.streams.iter().map(|stream| &stream.options).find(|options| options.name == name)
    }

    /// Refuses new listeners whose buffers would break a promise to any source that there would be.
    fn check_buffers(&self, store: &Store, reservations: &[&StreamOptions]) -> Result<()> {
        let resources = store.devices.resources(&store.catalog);
        let grants = Booking::new(&resources, reservations).grants;
        let reserved = |name: &str| {
            let at = reservations.iter().position(|options| options.name == name);
            at.map_or(0, |at| grants[at].buffers.capture)
        };
        let least = |source: &Source| source.kind().buffers_min(source.parity());
        let stays = |source: &&Source| source.is_open() && !self.ends(source);
        // A reservation's buffers include those of its index.
        let promise = |source: &Source| match reserved(source.name().as_str()) {
            0 => least(source),
            _ if matches!(source.kind(), SourceKind::Index { .. }) => 0,
            _ if source.stream().is_index() => least(source),
            reserved => reserved.max(least(source)),
        };
        let mut promised = store.sources.iter().filter(stays).map(promise).sum();
        for (stream, kind) in self.starting() {
            let terms = Terms::of(store, &stream.options)?;
            let needed = terms.buffers_min(&kind).max(reserved(terms.name.as_str()));
            store.sources.check_buffers_beside(promised, &terms.name, needed)?;
            promised += needed;
        }
        Ok(())
    }
}

/// The most that a new source's records add to the state.
fn new_record_bytes(Terms { options, schema, index_kind, needs_new_records, .. }: &Terms) -> usize {
    let identity = identity_bytes(options.format, options.key_file.is_some(), &options.name);
    let keys: usize = schema.supplied.iter().map(|key| key.as_str().len() + size_of::<u32>()).sum();
    let records = usize::from(*needs_new_records) * (1 + index_kind.iter().len());
    records * (State::STREAM_BYTES + identity + keys)
}

/// Asks whether a stream could be used with this key file, or with none. It changes nothing.
pub(crate) struct CheckKey {
    pub name: Name,
    pub file: Option<KeyFile>,
}

impl Immediate for CheckKey {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.keyring.key_with(&store.catalog, &self.name, self.file).map(drop)
    }
}

/// Asks whether a change could be made now. It changes nothing.
pub(crate) struct CheckChange(pub Arc<StreamsChange>);

impl Immediate for CheckChange {
    type Answer = ();

    fn answer(self, store: &mut Store, now: Now) -> Result<()> {
        self.0.check(store, now)
    }
}

/// Checks a change again, and commits the store to it: loads and forgets keys, makes new streams, and keeps
/// each stream that is starting for its new listener. The present listeners go on meanwhile.
pub(crate) struct BeginChange(pub Arc<StreamsChange>);

pub(crate) struct Begun {
    /// The keys of the streams that are starting, in order.
    pub keys: Vec<MaybeKey>,
    /// What is wrong with the keys of streams that do not listen.
    pub warnings: Vec<Error>,
    /// Whether a checkpoint must record some stream before its listener is opened.
    pub needs_checkpoint: bool,
}

impl Immediate for BeginChange {
    type Answer = Begun;

    fn answer(self, store: &mut Store, now: Now) -> Result<Begun> {
        let Self(change) = self;
        change.check(store, now)?;
        let mut begun = Begun { keys: Vec::new(), warnings: Vec::new(), needs_checkpoint: false };
        for name in &change.dismissed {
            store.keyring.set(&store.catalog, name.clone(), None)?;
        }
        for WantedStream { options, key_file, .. } in &change.streams {
            let set =
                store.keyring.set(&store.catalog, Name::new(&options.name)?, key_file.clone());
            begun.warnings.extend(set.err());
        }
        for (stream, kind) in change.starting() {
            let terms = Terms::of(store, &stream.options)?;
            let key = store.keyring.key_named(&store.catalog, terms.name.as_str())?;
            begun.keys.push(key.clone());
            begun.needs_checkpoint |= keep_for_listener(store, terms, kind, key, now);
        }
        Ok(begun)
    }
}

/// Keeps a stream for a new listener, and makes the records that it needs. Returns whether a checkpoint must
/// write them first.
fn keep_for_listener(
    store: &mut Store,
    terms: Terms<'_>,
    kind: SourceKind,
    key: MaybeKey,
    now: Now,
) -> bool {
    let running = terms.existing.filter(|&id| store.catch_up(id, now).is_some());
    let needs_checkpoint = terms.needs_new_records || running.is_none();
    let id = running.unwrap_or_else(|| {
        // A source that is closed at once takes no buffers from the listener whose socket it may inherit.
        let terms = Terms::of(store, terms.options).expect("the terms have just been accepted");
        let links = terms.open(store, kind, key, store.sources.store_bell(), now);
        for link in links.index.iter().map(|(link, _)| link).chain([&links.data]) {
            link.send(Message::Closed);
            store.catch_up(link.stream, now);
        }
        links.data.stream
    });
    if terms.index_kind.is_some() && store.catalog.streams().get(id.index()).is_none() {
        store.catalog.streams_mut().add_index(id.index());
    }
    let at = store.sources.find(id).expect("the stream has been given a source");
    store.sources[at].expect_successor();
    needs_checkpoint
}

/// Puts a begun change's reservations in force, and the `flush_after` of the listeners that run on.
pub(crate) struct SwitchReservations(pub Arc<StreamsChange>);

impl Immediate for SwitchReservations {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let Self(change) = self;
        change.dismissed.iter().for_each(|name| store.reservations.cancel(name.as_str()));
        for WantedStream { options, .. } in &change.streams {
            if store.reservations.named(&options.name) != Some(options) {
                store.reservations.put(options);
            }
            if let Some(source) = listener_of(store, &options.name) {
                source.set_flush_after(options.flush_after);
            }
        }
        store.replan();
        Ok(())
    }
}

fn listener_of<'a>(store: &'a mut Store, name: &str) -> Option<&'a mut Source> {
    let at = store.sources.find(store.catalog.streams().named(name)?.record.id)?;
    Some(&mut store.sources[at]).filter(|source| matches!(source.kind(), SourceKind::Listener(_)))
}

/// Opens the new listener of a stream in a begun change. Any listener before it must have closed its packer.
pub(crate) struct OpenListener {
    pub options: StreamOptions,
    pub key: MaybeKey,
    pub endpoint: Endpoint,
    pub outage: Option<Outage>,
    /// Wakes the reactor that will run the listener.
    pub bell: Arc<Doorbell>,
}

impl Immediate for OpenListener {
    type Answer = SourceLinks;

    fn answer(self, store: &mut Store, now: Now) -> Result<SourceLinks> {
        let Self { options, key, endpoint, outage, bell } = self;
        let terms = Terms::of(store, &options)?;
        let is_open = terms.existing.is_some_and(|id| store.catch_up(id, now).is_some());
        assert!(!is_open, "{} still has its previous source", terms.name);
        let links = terms.open(store, SourceKind::Listener(endpoint.clone()), key, bell, now);
        store.replan();
        store.effects.want_checkpoint(Urgency::Now);
        ReportSocket { name: options.name, endpoint, outage }.answer(store, now).map(|()| links)
    }
}

/// Tells the store what has become of a listener's socket, for the status.
pub(crate) struct ReportSocket {
    pub name: String,
    pub endpoint: Endpoint,
    pub outage: Option<Outage>,
}

impl Immediate for ReportSocket {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        if let Some(source) = listener_of(store, &self.name) {
            source.set_socket(self.endpoint, self.outage);
        }
        Ok(())
    }
}

/// Answers when all that these streams' listeners took before they ended is durable.
pub(crate) struct SyncEnded(pub Vec<String>);

impl Request for SyncEnded {
    type Answer = ();

    fn serve(self, store: &mut Store, now: Now, reply: Reply<()>) {
        let end_of = |name: &String| {
            let stream = store.catalog.streams().named(name)?.record.id;
            store.catch_up(stream, now);
            Some(ElementsBefore { stream, end: store.live(stream).sealed_end() })
        };
        let ends = self.0.iter().filter_map(end_of).collect();
        sync_each(store, ends, reply);
    }
}
