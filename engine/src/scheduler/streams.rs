//! Requests about streams: giving one a source, making its elements durable, and removing it.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use super::{Reply, Source, SourceKind, Store};
use crate::{
    cipher::{KeyFile, StreamKey},
    error::{Error, Result, bail, error},
    ingest::{Gauges, Port, Ports, StreamOptions},
    layout::{Coding, Fate, State, StreamId},
    name::Name,
    poller::Doorbell,
    query::Gap,
    time::{Now, Window},
};

impl Store {
    /// Opens a port to a stream, which is made if it is new. The reply waits until chunks can be written.
    pub fn attach(
        &mut self,
        options: &StreamOptions,
        key_file: Option<KeyFile>,
        kind: SourceKind,
        source_bell: Arc<Doorbell>,
        now: Now,
        reply: Reply<Ports>,
    ) {
        match self.open_ports(options, key_file, kind, source_bell, now) {
            Ok(ports) => self.hand_over(ports, reply),
            Err(error) => reply.send(Err(error)),
        }
    }

    pub(super) fn hand_over(&mut self, ports: Ports, reply: Reply<Ports>) {
        self.rebook();
        let ticket = self.checkpointer.want_both_copies();
        self.after(None, Some(ticket), |_, result, _| {
            if result.is_err() {
                let all = ports.index.iter().map(|(port, _)| port).chain([&ports.data]);
                all.for_each(|port| port.send(crate::ingest::Parcel::Closed));
            }
            reply.send(result.map(|()| ports));
        });
    }

    fn open_ports(
        &mut self,
        options: &StreamOptions,
        key_file: Option<KeyFile>,
        kind: SourceKind,
        source_bell: Arc<Doorbell>,
        now: Now,
    ) -> Result<Ports> {
        let name = Name::new(&options.name)?;
        options.check_fit(self.chunk_bytes)?;
        let existing =
            self.catalog.streams().named(name.as_str()).map(|s| (s.record.id, s.record.format));
        match existing {
            Some((_, format)) if !options.format.continues(format) => {
                if format.to_string() == options.format.to_string() {
                    bail!(
                        Invalid,
                        "{name} was stored with other keys than {format} has now; put them back, use another stream, or remove it first"
                    );
                }
                bail!(
                    Invalid,
                    "{name} is {format}, not {}; use another name, or remove it first",
                    options.format
                )
            }
            Some((id, _)) => self.check_unattached(id, now)?,
            None => {}
        }
        let key = self.key_for_source(&name, key_file)?;
        let coding =
            Coding { format: options.format, key_check: key.as_ref().map(|key| key.check) };
        let known = existing
            .and_then(|(id, _)| self.catalog.streams().get(id))
            .map(|stream| &stream.record);
        let (schema, indexed) =
            options.schema(known.map_or(Vec::new(), |known| known.supplied.clone()))?;
        let index =
            options.has_index().then_some(SourceKind::Index { is_configured: !indexed.is_empty() });
        let has_index =
            known.is_some_and(|known| self.catalog.streams().get(known.id.index()).is_some());
        if known.is_none_or(|known| known.supplied != schema.supplied)
            || (index.is_some() && !has_index)
        {
            // Its index has a record too.
            self.claim_room(index.as_ref().map_or(0, |_| State::RECORD_BYTES_MAX))?;
        }
        self.call_up_spares();
        if options.reserves() || options.parity.is_some() {
            self.admit(options, true)?;
        }
        let parity = options.parity.unwrap_or(self.parity());
        self.check_buffers(
            &name,
            index.iter().chain([&kind]).map(|kind| kind.buffers_min(parity.into())).sum(),
            self.reservations.buffers_of(name.as_str()),
        )?;
        let stream =
            existing.map_or_else(|| self.catalog.add_stream(name.clone(), coding), |(id, _)| id);

        let end_element = self.sealed_end(stream);
        self.catalog.cut_index(stream, end_element);
        let record = self.catalog.streams_mut().record_mut(stream).expect("it was found or made");
        record.format = options.format;
        (record.parity, record.supplied, record.indexed) =
            (parity, schema.supplied.clone(), indexed);
        let is_trial = existing.is_none() && matches!(kind, SourceKind::Writer);
        let data =
            self.add_source(stream, key.clone(), kind, options.flush_after, source_bell.clone());
        self.sources.last_mut().expect("it was just added").is_trial = is_trial;
        let index = index.map(|kind| {
            (self.add_index_source(stream.index(), key, kind, source_bell, now), indexed)
        });
        self.tell_interest(stream);
        Ok(Ports { data, index, schema })
    }

    pub(super) fn add_source(
        &mut self,
        stream: StreamId,
        key: Option<Arc<StreamKey>>,
        kind: SourceKind,
        flush_after: Option<Duration>,
        source_bell: Arc<Doorbell>,
    ) -> Arc<Port> {
        let gauges = Gauges::at_start(
            self.sealed_end(stream),
            self.sealed_end_byte(stream),
            self.stream_clock(stream, None),
        );
        let cut_off = self
            .source(stream)
            .map_or_else(|| self.catalog.contents(stream).cut_off(), |last| last.cut_off);
        let record = self.catalog.streams_mut().record_mut(stream).expect("it was found or made");
        record.is_listening |= matches!(kind, SourceKind::Listener(_));
        record.reserve();
        record.end_rates(gauges.end_element);
        let (name, parity, counters_before) =
            (record.name.clone(), record.parity.into(), record.counters);
        let buffers = self.supply.buffers + self.lender.capacity();
        let port = Arc::new(Port::new(
            self.pool,
            stream,
            key,
            self.chunk_bytes,
            buffers,
            [self.bell.clone(), source_bell],
            gauges,
        ));
        let mut source = Source {
            stream,
            name,
            is_trial: false,
            is_dormant: matches!(kind, SourceKind::Journal),
            journaled: None,
            buffers_min: kind.buffers_min(parity),
            kind,
            flush_after,
            last_turn: 0,
            late: 0,
            slack: Default::default(),
            parity,
            open_stripe: None,
            port: Some(port.clone()),
            queue: VecDeque::with_capacity(buffers),
            buffers: 0,
            counters_before,
            cut_off,
            problem: None,
        };
        if let Some(at) = self.source_at(stream) {
            // The last source's chunks are still on their way.
            let mut last = self.sources.remove(at);
            source.queue.append(&mut last.queue);
            source.buffers = last.buffers;
        }
        self.sources.push(source);
        port
    }

    pub(super) fn check_unattached(&mut self, stream: StreamId, now: Now) -> Result<()> {
        match self.catch_up(stream, now).and(self.source(stream)) {
            Some(Source { name, kind: SourceKind::Listener(endpoint), .. }) => {
                bail!(
                    Busy,
                    "{name} is listening on {endpoint}, and a stream has one source at a time"
                )
            }
            Some(Source { name, .. }) => {
                bail!(Busy, "{name} is being recorded; wait until that ends")
            }
            None => Ok(()),
        }
    }

    pub(super) fn check_buffers(&self, name: &Name, least: usize, reserved: usize) -> Result<()> {
        let open = self.sources.iter().filter(|source| source.port.is_some());
        let promised: usize = open.map(|source| source.buffers_min).sum();
        let needed = least.max(reserved);
        if promised + needed > self.supply.buffers {
            let buffers = self.supply.buffers;
            bail!(
                Refused,
                "{name} needs {needed} buffers, and other streams have {promised} of the {buffers} there are; \
                 raise `memory`, or wait until one ends"
            );
        }
        Ok(())
    }

    /// Replies once `elements` are durable. With `is_final`, the state then records that they are.
    pub fn sync(
        &mut self,
        stream: StreamId,
        elements: Range<u64>,
        is_final: bool,
        now: Now,
        reply: Reply<()>,
    ) {
        self.catch_up(stream, now);
        let index = stream.index();
        // A source that has closed has sent the last of its index too.
        if is_final && !stream.is_index() && self.catch_up(index, now).is_none() {
            let end = self.sealed_end(index);
            if self.source(index).is_some()
                && self
                    .catalog
                    .streams()
                    .get(index)
                    .is_some_and(|index| index.record.acknowledged < end)
            {
                return self.after(Some((index, end)), None, move |store, _, now| {
                    store.sync(stream, elements, true, now, reply)
                });
            }
        }
        self.after(Some((stream, elements.end)), None, move |store, result, _| {
            match result.err().or_else(|| store.first_loss(stream, elements)) {
                Some(error) => reply.send(Err(error)),
                None if is_final => {
                    while store.retire_sources() {}
                    let ticket = store.checkpointer.want();
                    store.after(None, Some(ticket), |_, result, _| reply.send(result));
                }
                None => reply.send(Ok(())),
            }
        });
    }

    /// Replies once all that every source has taken so far is durable.
    pub fn sync_all(&mut self, now: Now, reply: Reply<()>) {
        let streams: Vec<_> = self.sources.iter().map(|source| source.stream).collect();
        let end = |stream| {
            (
                stream,
                self.catch_up(stream, now)
                    .map_or(0, |gauges| gauges.end_element)
                    .max(self.sealed_end(stream)),
            )
        };
        let ends = streams.into_iter().map(end).collect();
        self.sync_each(ends, reply);
    }

    fn sync_each(&mut self, mut ends: Vec<(StreamId, u64)>, reply: Reply<()>) {
        match ends.pop() {
            None => reply.send(Ok(())),
            next => self.after(next, None, |store, result, _| match result {
                Ok(()) => store.sync_each(ends, reply),
                failed => reply.send(failed),
            }),
        }
    }

    pub(super) fn first_loss(&self, stream: StreamId, elements: Range<u64>) -> Option<Error> {
        let record = &self.catalog.streams().get(stream)?.record;
        let run = record.tombstones_among(elements).iter().find(|run| run.fate == Fate::Lost)?;
        let gap = Gap::within(
            Window::ALL,
            run.fate.into(),
            run.times.iter(),
            run.elements.end - run.elements.start,
        )?;
        let failed = self.drives.iter().find_map(|drive| {
            Some(format!("{} has failed: {}", drive.path, drive.failure.as_ref()?))
        });
        Some(error!(
            Io,
            "{} {gap}, because {}",
            record.name,
            failed.unwrap_or_else(|| self.why_unwritable().to_string())
        ))
    }

    /// Frees all of a stream's chunks, after closing its listener if it has one.
    pub fn remove_stream(&mut self, name: String, now: Now, reply: Reply<()>) {
        let id = match self.check_removable(&name, now) {
            Ok(id) => id,
            Err(error) => return reply.send(Err(error)),
        };
        if let Some(source) = self.source(id).or(self.source(id.consolidated())) {
            source.stop(error!(Closed, "{name} has been removed"));
            return self.after(Some((source.stream, u64::MAX)), None, |store, _, now| {
                store.remove_stream(name, now, reply)
            });
        }
        if let Some(reply) = self.log_removal(id, reply, now) {
            self.catalog.remove_stream(id);
            self.commit((), reply);
        }
        if self.reservations.named(&name).is_some() {
            self.unreserve(&name);
        }
    }

    fn check_removable(&mut self, name: &str, now: Now) -> Result<StreamId> {
        let id = self.catalog.streams().find(name)?.record.id;
        if let Some(hold) = self.catalog.holds().of(id).next() {
            bail!(Refused, "{name} is kept by hold {}; release that first", hold.record.name);
        }
        if self.source(id).is_some_and(|source| matches!(source.kind, SourceKind::Writer)) {
            self.check_unattached(id, now)?;
        }
        Ok(id)
    }
}
