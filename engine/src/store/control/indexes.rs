//! Requests about a stream's index: steering it by what queries ask, and consolidating it.
//!
//! An index is a hidden stream with a source of its own. Consolidation writes its partly expired chunks
//! afresh, to a second hidden stream, so that a few holds do not keep a slot of index each.

use std::{collections::BTreeSet, sync::Arc};

use super::streams::hand_over;
use crate::{
    catalog::{Hot, Stream},
    cipher::StreamKey,
    error::{Result, error},
    frame::KeySet,
    ingest::{HIDDEN_FLUSH_AFTER, SourceLink, SourceLinks},
    layout::{Fate, StreamId},
    poller::Doorbell,
    query::Place,
    ranges::Ranges,
    store::{
        Store, Urgency,
        request::{Immediate, Reply, Request},
        sources::{NewSource, SourceKind},
    },
    time::Now,
};

/// Opens a source for an index stream, which is made if it is new.
pub(super) fn open_index_source(
    store: &mut Store,
    stream: StreamId,
    kind: SourceKind,
    key: Option<Arc<StreamKey>>,
    bell: Arc<Doorbell>,
    now: Now,
) -> Arc<SourceLink> {
    store.catch_up(stream, now);
    store.catalog.streams_mut().add_index(stream);
    let flush_after = Some(HIDDEN_FLUSH_AFTER);
    let source = NewSource { stream, kind, key, flush_after, bell, is_trial: false };
    store.sources.open(&mut store.catalog, source)
}

/// Tells the source of a stream's index which keys and values queries have been asking for.
pub(super) fn tell_interest(Store { catalog, sources, .. }: &mut Store, id: StreamId) {
    if let Some((stream, at)) = catalog.streams().get(id).zip(sources.find(id.index())) {
        let has_keys = !stream.record.indexed.is_empty() || !stream.record.queried.is_empty();
        sources[at].set_interest(stream.interest(), has_keys);
    }
}

/// Reports what a query has asked for, which the index then expects to be asked again.
pub(crate) struct Predict {
    pub stream: StreamId,
    pub keys: KeySet,
    pub ranges: Vec<Hot>,
}

impl Immediate for Predict {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let Self { stream: id, keys, ranges } = self;
        store.state_room.claim(&store.catalog, 0)?;
        let has_index = store.catalog.streams().get(id.index()).is_some();
        let Some(stream) = store.catalog.streams_mut().get_mut(id).filter(|_| has_index) else {
            return Ok(());
        };
        if !stream.record.queried.iter().copied().collect::<KeySet>().has_all(keys) {
            store.effects.want_checkpoint(Urgency::Now);
        }
        stream.note_query(keys, &ranges);
        tell_interest(store, id);
        Ok(())
    }
}

/// One stream's index chunks that should be written afresh.
pub(crate) struct Consolidation {
    pub stream: StreamId,
    pub key: Option<Arc<StreamKey>>,
    /// In the order of their own elements.
    pub chunks: Vec<Place>,
    /// The stream's elements that have expired, which the new chunks leave out.
    pub expired: Ranges,
}

/// Asks for every index that should be consolidated. A stream whose key is not loaded keeps its index as it is.
pub(crate) struct Consolidations;

impl Immediate for Consolidations {
    type Answer = Vec<Consolidation>;

    fn answer(self, Store { catalog, keyring, .. }: &mut Store, _: Now) -> Result<Self::Answer> {
        let consolidation = |stream: &Stream| {
            let key = keyring.key_of(catalog, stream.record.id).ok()?;
            let slots = catalog.to_consolidate(stream).into_iter();
            let chunks: Vec<_> = slots.map(|slot| Place::of(catalog, slot)).collect();
            let expired = stream.record.tombstones.iter().filter(|run| run.fate == Fate::Expired);
            (!chunks.is_empty()).then(|| Consolidation {
                stream: stream.record.id,
                key,
                chunks,
                expired: expired.map(|run| run.elements.clone()).collect(),
            })
        };
        let indexes = catalog
            .streams()
            .iter()
            .rev()
            .map(|index| index.record.id)
            .take_while(|id| id.is_index());
        let indexed: BTreeSet<_> = indexes.map(StreamId::data).collect();
        Ok(indexed
            .into_iter()
            .filter_map(|id| catalog.streams().get(id))
            .filter_map(consolidation)
            .collect())
    }
}

/// Opens a source for a stream's consolidated index, which is written on spare time.
pub(crate) struct AttachConsolidation {
    pub stream: StreamId,
    pub bell: Arc<Doorbell>,
}

impl Request for AttachConsolidation {
    type Answer = SourceLinks;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<SourceLinks>) {
        match self.open(store, now) {
            Ok(links) => hand_over(store, links, reply),
            Err(error) => reply.send(Err(error)),
        }
    }
}

impl AttachConsolidation {
    fn open(self, store: &mut Store, now: Now) -> Result<SourceLinks> {
        let (Self { stream, bell }, kind) = (self, SourceKind::Writer);
        let found = store.catalog.streams().get(stream);
        let record = &found.ok_or_else(|| error!(NotFound, "the stream has been removed"))?.record;
        store.sources.check_buffers(&record.name, kind.buffers_min(record.parity.into()))?;
        store.state_room.claim(&store.catalog, 0)?;
        let (schema, key) = (record.schema(), store.keyring.key_of(&store.catalog, stream)?);
        let data = open_index_source(store, stream.consolidated(), kind, key, bell, now);
        Ok(SourceLinks { data, index: None, schema })
    }
}

/// Frees the old chunks of a consolidation whose new ones are durable.
pub(crate) struct EndConsolidation(pub Consolidation);

impl Immediate for EndConsolidation {
    type Answer = ();

    fn answer(self, Store { catalog, effects, .. }: &mut Store, _: Now) -> Result<()> {
        let (Consolidation { stream, chunks, .. }, ring) = (self.0, catalog.ring());
        let can_go = |place: &&Place| {
            (ring[place.slot].seq, ring[place.slot].extent) == (place.seq, place.extent)
                && ring.stripe(place.slot).all(|peer| !ring[peer].writing)
        };
        let slots: Vec<_> = chunks.iter().filter(can_go).map(|place| place.slot).collect();
        catalog.drop_index(stream, slots);
        catalog.streams_mut().get_mut(stream).into_iter().for_each(Stream::note_consolidated);
        // Whatever shared a stripe with the old chunks needs new parity.
        effects.rebuild = true;
        effects.want_checkpoint(Urgency::Soon);
        Ok(())
    }
}
