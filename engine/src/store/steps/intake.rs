//! Takes in what the sources have sent, and retires the sources that have finished.

use crate::{
    error::{Result, bail},
    ingest::{Gauges, Sealed},
    layout::StreamId,
    store::{
        Store,
        sources::{LiveStream, Received, SourceIndex, SourceKind},
    },
    time::Now,
};

impl Store {
    /// Takes every message from every source.
    pub(in crate::store) fn collect_chunks(&mut self, now: Now) -> bool {
        self.sources.indexes().fold(false, |busy, at| self.collect_from(at, now) | busy)
    }

    fn collect_from(&mut self, at: SourceIndex, now: Now) -> bool {
        self.sources[at].report_backlog();
        let mut busy = false;
        while let Some(received) = self.sources.receive(at, &mut self.catalog, &mut self.effects) {
            if let Received::Chunk(sealed) = received {
                if self.sources[at].is_journaled(&sealed.extent)
                    || self.try_journal(at, &sealed, now)
                {
                    self.sources.discard_journaled(at, sealed);
                } else {
                    self.sources[at].enqueue(sealed, now.tick);
                }
            }
            self.apply_effects(now);
            busy = true;
        }
        busy
    }

    /// Puts a short chunk's elements in the journal. Returns false if the chunk should have a slot instead.
    fn try_journal(
        &mut self,
        at: SourceIndex,
        sealed: &Sealed,
        Now { tick: now, .. }: Now,
    ) -> bool {
        let (source, period) = (&self.sources[at], self.reservations.booking().period);
        let grant = self.reservations.grant_mut(source.stream());
        let is_logged =
            self.journal.wants_chunk(sealed, source, &self.devices, grant.as_deref(), period, now)
                && self.journal.log_chunk(&mut self.catalog, sealed, source, now);
        self.effects.begin_run |= is_logged;
        // The commit has the disk time that the chunk would have had.
        if is_logged
            && let Some(meter) = grant.and_then(|grant| grant.writes.as_mut())
            && meter.eligible(now) <= now + period
        {
            meter.charge(now, sealed.extent.chunk_bytes());
            self.journal.owe_commit(now + period);
        }
        is_logged
    }

    /// Catches up with a stream's source, and returns how far that has got if it is still open. Every
    /// element that the gauges count is then in the catalog, in the source's queue or in its open chunk.
    pub(in crate::store) fn catch_up(&mut self, stream: StreamId, now: Now) -> Option<Gauges> {
        let at = self.sources.find(stream)?;
        let gauges = self.sources.read_gauges(at, &mut self.catalog)?;
        self.collect_from(at, now);
        self.sources[at].is_open().then_some(gauges)
    }

    /// A view of a stream that is known to be in the catalog, without its open chunk.
    pub(in crate::store) fn live(&self, stream: StreamId) -> LiveStream<'_> {
        self.sources.live(&self.catalog, stream).expect("the caller has found the stream")
    }

    /// Refuses a second source for a stream.
    pub(in crate::store) fn check_no_source(&mut self, stream: StreamId, now: Now) -> Result<()> {
        self.catch_up(stream, now);
        let Some(source) = self.sources.of(stream).filter(|source| source.is_current()) else {
            return Ok(());
        };
        let name = source.name();
        match source.kind() {
            SourceKind::Listener(endpoint) => {
                bail!(
                    Busy,
                    "{name} is listening on {endpoint}, and a stream has one source at a time"
                )
            }
            _ => bail!(Busy, "{name} is being recorded; wait until that ends"),
        }
    }

    /// Forgets one source that has closed and has nothing left that can still become durable.
    pub(in crate::store) fn retire_source(&mut self, now: Now) -> bool {
        let is_hopeless = |stream| {
            !self.devices.is_writable(&self.catalog)
                || self.journal.failure_for(stream, &self.devices).is_some()
        };
        let finished = self.sources.finished(&self.catalog, self.closing.is_some(), is_hopeless);
        let Some(at) = finished else { return false };
        self.sources.retire(at, &mut self.catalog, &mut self.effects);
        self.apply_effects(now);
        true
    }
}
