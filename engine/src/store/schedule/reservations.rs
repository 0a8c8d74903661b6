//! The reservations in force, and what each stream is granted of the pool's time, space and memory.
//!
//! Invariants:
//! - A name has at most one reservation, and the booking has one grant for each reservation, in order.
//! - A stream's meters run on through every recomputation, so changing the plan earns nobody credit.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    admission::{Booking, Buffers, Grant, Resources, index_buffers},
    catalog::{Catalog, HoldLimits},
    error::{Error, ErrorKind, Result},
    ingest::StreamOptions,
    layout::{StreamId, Superblock},
    store::sources::{Source, Sources},
};

pub(in crate::store) struct Reservations {
    /// In the order of their admission. The journal's reservation, if there is one, is the first.
    streams: Vec<StreamOptions>,
    booking: Booking,
    /// The grants of the reserved streams that exist, and of their indexes, with their meters running.
    grants: BTreeMap<StreamId, Grant>,
}

impl Reservations {
    /// No reservations, and no drives to share out until the first `recompute`.
    pub fn none(settings: &Superblock) -> Self {
        let booking = Booking::new(&Resources::new(settings, Vec::new()), &[]);
        Self { streams: Vec::new(), booking, grants: BTreeMap::new() }
    }

    pub fn booking(&self) -> &Booking {
        &self.booking
    }

    pub fn grant(&self, stream: StreamId) -> Option<&Grant> {
        self.grants.get(&stream)
    }

    pub fn grant_mut(&mut self, stream: StreamId) -> Option<&mut Grant> {
        self.grants.get_mut(&stream)
    }

    pub fn streams(&self) -> &[StreamOptions] {
        &self.streams
    }

    pub fn named(&self, name: &str) -> Option<&StreamOptions> {
        self.streams.iter().find(|stream| stream.name == name)
    }

    pub(super) fn journal_rate(&self) -> Option<u64> {
        self.streams.first().filter(|first| first.is_journal())?.rate
    }

    /// The capture buffers that are reserved for a stream and its index. The stream need not exist yet.
    pub fn buffers_of(&self, name: &str) -> usize {
        let at = self.streams.iter().position(|stream| stream.name == name);
        at.map_or(0, |at| self.booking.grants[at].buffers.capture)
    }

    /// The capture buffers that are reserved for a stream's own source.
    pub fn source_buffers(&self, stream: StreamId) -> usize {
        self.grant(stream).map_or(0, |grant| {
            grant.buffers.capture - grant.index.map_or(0, |_| index_buffers(grant.stripe[1]))
        })
    }

    /// How long spare work may keep a reserved write waiting. Unbounded while nothing is reserved.
    pub(super) fn period(&self) -> Duration {
        if self.grants.is_empty() { Duration::MAX } else { self.booking.period }
    }

    /// How long capture can do without a device that the profiler has borrowed.
    pub fn longest_turn(&self, sources: &Sources) -> Duration {
        if sources.is_empty() { Duration::MAX } else { self.booking.period / 2 }
    }

    /// Says why the reservations would not all be admitted to `resources`.
    pub fn check_fit(&self, resources: &Resources) -> Result<(), String> {
        let streams: Vec<_> = self.streams.iter().collect();
        (0..streams.len())
            .find_map(|at| resources.objection(&streams[..at], streams[at]))
            .map_or(Ok(()), Err)
    }

    /// The buffers that reservations can have: all but those of the unreserved sources other than `name`.
    pub fn reservable_buffers(&self, name: &str, sources: &Sources, reading: usize) -> Buffers {
        let is_unreserved = |source: &&Source| {
            let rate = self.named(source.name().as_str()).and_then(|stream| stream.rate);
            source.name().as_str() != name && rate.is_none()
        };
        let taken: usize = sources.iter().filter(is_unreserved).map(Source::buffers_min).sum();
        Buffers { capture: sources.buffers().saturating_sub(taken), reading }
    }

    /// Reserves what `stream` asks for, in place of any reservation of the same name. A refusal changes
    /// nothing. After a success the caller must `recompute`.
    pub fn admit(&mut self, stream: &StreamOptions, resources: &Resources) -> Result<()> {
        if stream.reserves() || stream.parity.is_some() {
            let others: Vec<_> =
                self.streams.iter().filter(|other| other.name != stream.name).collect();
            if let Some(objection) = resources.objection(&others, stream) {
                return Err(Error::new(ErrorKind::Invalid, objection));
            }
        }
        self.put(stream);
        Ok(())
    }

    /// The same for a stream that has been found to fit.
    pub fn put(&mut self, stream: &StreamOptions) {
        self.cancel(&stream.name);
        self.streams.extend(stream.reserves().then(|| stream.clone()));
    }

    /// Ends a reservation. The caller must then `recompute`.
    pub fn cancel(&mut self, name: &str) {
        self.streams.retain(|stream| stream.name != name);
    }

    /// Shares the pool out afresh, and tells the catalog how much to retain and how much holds may keep.
    /// Reservations that no longer fit still stand, and retention is cut to leave capture its room.
    pub fn recompute(&mut self, resources: &Resources, catalog: &mut Catalog) {
        let streams: Vec<_> = self.streams.iter().collect();
        let booking = Booking::new(resources, &streams);
        let room = booking.retainable_slots(resources.held_slots).min(booking.retained_slots);
        let grants = self.regrant(&booking, room, catalog);
        for &id in self.grants.keys().chain(grants.keys()) {
            let retained =
                grants.get(&id).map(|grant| (grant.retained_chunks, grant.retained_pieces.0));
            let (chunks, piece_bytes) = retained.unwrap_or_default();
            catalog.retain(id, chunks, piece_bytes);
        }
        let shared_slots = grants.values().map(|grant| grant.retained_pieces.1);
        let needs_every_drive = booking.load > 0.0 || resources.parity > 0;
        catalog.set_hold_limits(HoldLimits {
            slots_max: booking.held_slots_max(),
            retained_shared_slots: shared_slots.fold(0, u32::saturating_add),
            retained_share: (needs_every_drive && booking.shares.len() > 1)
                .then(|| room as f64 / f64::from(booking.ring_slots.max(1))),
        });
        (self.booking, self.grants) = (booking, grants);
    }

    /// The new booking's grants for the streams that exist, with retention cut to `room` slots in all.
    fn regrant(
        &self,
        booking: &Booking,
        room: u64,
        catalog: &Catalog,
    ) -> BTreeMap<StreamId, Grant> {
        let granted = self.streams.iter().zip(&booking.grants).filter_map(|(stream, &grant)| {
            let id = match stream.is_journal() {
                true => StreamId::SHARED,
                false => catalog.streams().named(&stream.name)?.record.id,
            };
            Some([Some((id, grant)), grant.of_index().map(|grant| (id.index(), grant))])
        });
        let adjust = |(id, mut grant): (StreamId, Grant)| {
            let running = self.grant(id).into_iter().flat_map(|old| [old.writes, old.reads]);
            for (new, old) in [&mut grant.writes, &mut grant.reads].into_iter().zip(running) {
                new.iter_mut().zip(old).for_each(|(new, old)| new.clock = old.clock);
            }
            grant.retained_chunks =
                (u64::from(grant.retained_chunks) * room / booking.retained_slots.max(1)) as u32;
            // A fast stream's slots hold either chunks or, if it is sent by appends, pieces.
            if !grant.is_journaled && catalog.streams().has_chunks(id) {
                grant.retained_pieces = (0, 0);
            }
            (id, grant)
        };
        granted.flatten().flatten().map(adjust).collect()
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self) {
        assert_eq!(self.streams.len(), self.booking.grants.len(), "the booking is out of date");
        for (at, stream) in self.streams.iter().enumerate() {
            let is_repeated = self.streams[..at].iter().any(|other| other.name == stream.name);
            assert!(!is_repeated, "{} has two reservations", stream.name);
        }
    }
}
