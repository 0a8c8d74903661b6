//! Requests about a stream's index: giving it a source, steering it by queries, and consolidating it.

use std::{collections::BTreeSet, sync::Arc};

use super::{Reply, SourceKind, Store};
use crate::{
    catalog::{Hot, Stream},
    cipher::StreamKey,
    error::error,
    frame::KeySet,
    ingest::{HIDDEN_FLUSH_AFTER, Port, Ports},
    layout::{Fate, StreamId},
    poller::Doorbell,
    query::Place,
    ranges::Ranges,
    time::Now,
};

/// Index chunks that should be written afresh, in the order of their own elements.
pub(crate) struct Consolidation {
    pub stream: StreamId,
    pub key: Option<Arc<StreamKey>>,
    pub chunks: Vec<Place>,
    /// The stream's elements of which they need say nothing.
    pub expired: Ranges,
}

impl Store {
    pub(super) fn add_index_source(
        &mut self,
        index: StreamId,
        key: Option<Arc<StreamKey>>,
        kind: SourceKind,
        bell: Arc<Doorbell>,
        now: Now,
    ) -> Arc<Port> {
        self.catch_up(index, now);
        self.catalog.streams_mut().add_index(index);
        self.add_source(index, key, kind, Some(HIDDEN_FLUSH_AFTER), bell)
    }

    /// Predicts that what a query has asked for will be asked for again.
    pub fn predict(&mut self, id: StreamId, keys: KeySet, ranges: &[Hot]) {
        let has_room = self.claim_room(0).is_ok();
        let has_index = self.catalog.streams().get(id.index()).is_some();
        let Some(stream) = self.catalog.streams_mut().get_mut(id).filter(|_| has_index && has_room)
        else {
            return;
        };
        if !stream.record.queried.iter().copied().collect::<KeySet>().has_all(keys) {
            self.checkpointer.want();
        }
        stream.note_query(keys, ranges);
        self.tell_interest(id);
    }

    pub(super) fn tell_interest(&mut self, id: StreamId) {
        let Some((stream, at)) = self.catalog.streams().get(id).zip(self.source_at(id.index()))
        else {
            return;
        };
        let (source, record) = (&mut self.sources[at], &stream.record);
        source.is_dormant = record.indexed.is_empty() && record.queried.is_empty();
        if let Some(port) = &source.port {
            port.interests.force_push(stream.interest());
            port.source_bell.ring();
        }
    }

    pub fn consolidations(&self) -> Vec<Consolidation> {
        let work = |stream: &Stream| {
            // Without its key, a stream keeps its index as it is.
            let key = self.key_of(stream.record.id).ok()?;
            let place = |slot| Place::of(&self.catalog, slot);
            let chunks: Vec<_> =
                self.catalog.to_consolidate(stream).into_iter().map(place).collect();
            let expired = stream.record.tombstones.iter().filter(|run| run.fate == Fate::Expired);
            (!chunks.is_empty()).then(|| Consolidation {
                stream: stream.record.id,
                key,
                chunks,
                expired: expired.map(|run| run.elements.clone()).collect(),
            })
        };
        let indexed = self
            .catalog
            .streams()
            .iter()
            .rev()
            .map(|index| index.record.id)
            .take_while(|id| id.is_index());
        let indexed: BTreeSet<_> = indexed.map(StreamId::data).collect();
        indexed
            .into_iter()
            .filter_map(|id| self.catalog.streams().get(id))
            .filter_map(work)
            .collect()
    }

    /// Opens a port for consolidated periods, which are written on spare time.
    pub fn attach_consolidation(
        &mut self,
        id: StreamId,
        bell: Arc<Doorbell>,
        now: Now,
        reply: Reply<Ports>,
    ) {
        let Some(record) = self.catalog.streams().get(id).map(|stream| &stream.record) else {
            return reply.send(Err(error!(NotFound, "the stream has been removed")));
        };
        let (kind, schema) = (SourceKind::Writer, record.schema());
        let checked = self.check_buffers(&record.name, kind.buffers_min(record.parity.into()), 0);
        let key = match checked.and_then(|()| self.claim_room(0)).and_then(|()| self.key_of(id)) {
            Ok(key) => key,
            Err(error) => return reply.send(Err(error)),
        };
        let data = self.add_index_source(id.consolidated(), key, kind, bell, now);
        self.hand_over(Ports { data, index: None, schema }, reply);
    }

    /// Frees the chunks of a consolidation whose new periods are durable.
    pub fn end_consolidation(&mut self, done: &Consolidation, now: Now) {
        let ring = self.catalog.ring();
        let is_there = |place: &&Place| {
            (ring[place.slot].seq, ring[place.slot].extent) == (place.seq, place.extent)
                && ring.stripe(place.slot).all(|member| !ring[member].writing)
        };
        let chunks: Vec<_> = done.chunks.iter().filter(is_there).map(|place| place.slot).collect();
        self.catalog.drop_index(done.stream, chunks);
        self.catalog
            .streams_mut()
            .get_mut(done.stream)
            .into_iter()
            .for_each(Stream::note_consolidated);
        // Whatever shared a stripe with them needs new parity.
        self.needs_rebuild = true;
        self.checkpointer.want_soon(now);
    }
}
