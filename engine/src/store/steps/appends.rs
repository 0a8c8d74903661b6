//! Tends the journal: acknowledges commits, runs the drain, and takes the appends that wait.

use crate::{
    error::{Result, bail},
    frame::Format,
    ingest::HIDDEN_FLUSH_AFTER,
    layout::{Coding, Element, Record, Run, StreamId},
    name::Name,
    store::{
        Store,
        durability::Ticket,
        journal::DrainParts,
        sources::{NewSource, SourceKind},
    },
    time::Now,
};

/// How many waiting appends one poll takes.
const APPENDS_MAX: usize = 64;

impl Store {
    pub(in crate::store) fn tend_journal(&mut self, now: Now) -> bool {
        if self.journal.is_unused() {
            return false;
        }
        let Self { journal, catalog, devices, sources, effects, .. } = self;
        let busy = journal.acknowledge(catalog, devices, sources, effects, now.tick);
        self.apply_effects(now);
        busy | self.drain_journal(now) | self.take_appends(now)
    }

    /// Whether the journal has room for the oldest waiting append. `None` if none waits.
    fn has_room_to_append(&self) -> Option<bool> {
        let append = self.journal.next_append()?;
        let trailer =
            if self.keyring.has_key_file(&append.name) { Element::ENCRYPTION_BYTES } else { 0 };
        Some(self.journal.has_room(append.bytes.len() + Record::OVERHEAD + trailer))
    }

    fn drain_journal(&mut self, now: Now) -> bool {
        if self.journal.is_draining() {
            let Self { journal, catalog, devices, sources, checkpointer, .. } = self;
            return journal
                .advance_drain(DrainParts { catalog, devices, sources, checkpointer }, now);
        }
        let is_needed = self.has_room_to_append() == Some(false)
            || (self.checkpointer.has_begun_run()
                && self.journal.is_ripe(&self.catalog, self.reservations.booking().ring_slots));
        let begins = self.journal.should_drain(is_needed, self.closing.is_some(), now.tick);
        if begins {
            self.begin_drain(now);
        }
        begins
    }

    /// A drain is a source like any other, of the stream that has the shared chunks.
    fn begin_drain(&mut self, now: Now) {
        let stream = StreamId::SHARED;
        self.journal.cut_backlog(&mut self.catalog);
        self.catch_up(stream, now);
        let record = self
            .catalog
            .streams_mut()
            .record_mut(stream)
            .expect("every pool has the shared stream");
        record.parity = self.devices.settings().parity;
        let source = NewSource {
            stream,
            kind: SourceKind::Journal,
            key: None,
            flush_after: Some(HIDDEN_FLUSH_AFTER),
            bell: self.sources.store_bell(),
            is_trial: false,
        };
        let link = self.sources.open(&mut self.catalog, source);
        self.replan();
        self.checkpointer.want();
        let first = self.live(stream).sealed_end();
        self.journal.begin_drain(&mut self.catalog, link, first);
    }

    /// Logs or refuses waiting appends, in order, until one has to go on waiting.
    pub(in crate::store) fn take_appends(&mut self, now: Now) -> bool {
        let failure = self.journal.failure(&self.devices);
        for taken in 0..APPENDS_MAX {
            let has_room = self.has_room_to_append();
            let Some(has_room) =
                has_room.filter(|_| !self.journal.are_appends_deferred(&self.checkpointer))
            else {
                return taken > 0;
            };
            let refusal =
                failure.as_ref().or(self.journal.drain_error().filter(|_| !has_room)).cloned();
            if !has_room && refusal.is_none() {
                return taken > 0;
            }
            let waiting = self.journal.pop_append().expect("it was just measured");
            match refusal.map_or_else(|| self.stream_to_append(&waiting.append.name, now), Err) {
                Err(error) => waiting.reply.send(Err(error)),
                Ok((_, Some(ticket))) => self.journal.defer_append(waiting, ticket),
                Ok((stream, None)) => {
                    let live = self.live(stream);
                    let start = (stream, Run::at(live.sealed_end(), live.sealed_end_byte()));
                    let encryptor = self.keyring.encryptor(&waiting.append.name);
                    self.journal.log_append(&mut self.catalog, start, waiting, encryptor, now);
                    self.checkpointer.begin_run();
                }
            }
        }
        true
    }

    /// Finds or makes the stream for an append. With a ticket, the append must wait for that checkpoint.
    fn stream_to_append(&mut self, name: &Name, now: Now) -> Result<(StreamId, Option<Ticket>)> {
        let parity = self.devices.settings().parity;
        let key_check = self.keyring.key_named(&self.catalog, name.as_str())?.map(|key| key.check);
        let Some(record) = self.catalog.streams().named(name.as_str()).map(|stream| &stream.record)
        else {
            self.state_room.claim_for_append(&self.catalog, name)?;
            let mut ticket = None;
            if key_check.is_some() {
                self.state_room.claim(&self.catalog, 0)?;
                // A version without encryption must find the state's flag before it can find these records.
                ticket = Some(self.checkpointer.want_both_copies().next());
            }
            let id =
                self.catalog.add_stream(name.clone(), Coding { format: Format::Raw, key_check });
            self.catalog.streams_mut().record_mut(id).expect("it was just made").parity = parity;
            if self.reservations.named(name.as_str()).is_some() {
                self.replan();
            }
            return Ok((id, ticket));
        };
        if record.format != Format::Raw {
            bail!(
                Invalid,
                "{name} is {}, and only a raw stream takes single appends; use `record`",
                record.format
            );
        } else if record.parity > parity {
            bail!(
                Invalid,
                "{name} has more parity than the journal, which has the pool's; use `record`"
            );
        }
        let id = record.id;
        self.check_no_source(id, now).map(|()| (id, None))
    }
}
