//! The reservations in force: admitting one, dropping one, and sharing the pool out afresh.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Drive, Reply, SourceKind, Store};
use crate::{
    admission::{Booking, Buffers, Disk, Grant, Meter, Resources, index_buffers},
    catalog::HoldLimits,
    device::Action,
    error::{Error, ErrorKind, Result, error},
    ingest::StreamOptions,
    layout::StreamId,
    parity::width_max,
    time::Now,
};

pub(super) struct Reservations {
    streams: Vec<StreamOptions>,
    pub booking: Booking,
    /// The grants of those streams that exist, with their meters running.
    grants: BTreeMap<StreamId, Grant>,
}

impl Reservations {
    pub fn none(resources: &Resources) -> Self {
        Self { streams: Vec::new(), booking: Booking::new(resources, &[]), grants: BTreeMap::new() }
    }

    pub fn grant(&self, stream: StreamId) -> Option<&Grant> {
        self.grants.get(&stream)
    }

    pub fn meter(&mut self, stream: StreamId, action: Action) -> Option<&mut Meter> {
        let grant = self.grants.get_mut(&stream)?;
        if action == Action::Read { grant.reads.as_mut() } else { grant.writes.as_mut() }
    }

    pub fn named(&self, name: &str) -> Option<&StreamOptions> {
        self.streams.iter().find(|stream| stream.name == name)
    }

    pub fn journal_rate(&self) -> Option<u64> {
        self.streams.first().filter(|first| first.is_journal())?.rate
    }

    pub fn buffers_of(&self, name: &str) -> usize {
        let at = self.streams.iter().position(|stream| stream.name == name);
        at.map_or(0, |at| self.booking.grants[at].buffers.capture)
    }

    /// Says why the reservations would not all be admitted to `resources`.
    pub fn check_fit(&self, resources: &Resources) -> Result<(), String> {
        let streams: Vec<_> = self.streams.iter().collect();
        (0..streams.len())
            .find_map(|at| resources.objection(&streams[..at], streams[at]))
            .map_or(Ok(()), Err)
    }

    /// With nothing reserved, other work has no reason to stop.
    pub fn period(&self) -> Duration {
        if self.grants.is_empty() { Duration::MAX } else { self.booking.period }
    }

    pub fn deadline(&self) -> Duration {
        self.booking.deadline
    }
}

pub(super) fn disks(drives: &[Drive]) -> Vec<Disk> {
    drives
        .iter()
        .filter(|drive| drive.takes_chunks())
        .map(|drive| Disk::of(&drive.path, &drive.superblock))
        .collect()
}

impl Store {
    pub fn resources(&self) -> Resources {
        let own = self
            .drives
            .iter()
            .filter(|drive| drive.is_journal && drive.is_online() && !drive.is_leaving);
        Resources {
            held_slots: self.catalog.ring().held_slots(),
            has_journal_devices: own.count() > self.parity().into(),
            ..Resources::new(&self.drives[0].superblock, disks(&self.drives))
        }
    }

    /// Reserves what `stream` asks for, in place of any reservation of the same name.
    /// Unless it is about to run, its buffers need not be there.
    pub fn admit(&mut self, stream: &StreamOptions, will_run: bool) -> Result<()> {
        let others: Vec<_> =
            self.reservations.streams.iter().filter(|other| other.name != stream.name).collect();
        if stream.reserves() || stream.parity.is_some() {
            let is_unreserved = |source: &&super::Source| {
                source.name.as_str() != stream.name
                    && self.reservations.named(source.name.as_str()).is_none()
            };
            let taken: usize =
                self.sources.iter().filter(is_unreserved).map(|source| source.buffers_min).sum();
            let buffers = Buffers {
                capture: self.supply.buffers.saturating_sub(taken),
                reading: self.lender.capacity(),
            };
            let resources = Resources { buffers: will_run.then_some(buffers), ..self.resources() };
            if let Some(objection) = resources.objection(&others, stream) {
                return Err(Error::new(ErrorKind::Invalid, objection));
            }
        }
        self.reservations.streams = others
            .into_iter()
            .chain(Some(stream).filter(|stream| stream.reserves()))
            .cloned()
            .collect();
        self.rebook();
        Ok(())
    }

    /// Ends a stream's reservation and closes its listener. Its data stays.
    pub fn dismiss(&mut self, name: String, reply: Reply<()>) {
        let listener = self
            .sources
            .iter()
            .find(|s| s.name.as_str() == name && matches!(s.kind, SourceKind::Listener(_)));
        let draining = listener
            .inspect(|source| source.stop(error!(Closed, "{name} has been dismissed")))
            .map(|source| (source.stream, u64::MAX));
        self.after(draining, None, move |store, _, _: Now| {
            store.unreserve(&name);
            reply.send(Ok(()));
        });
    }

    pub(super) fn unreserve(&mut self, name: &str) {
        self.reservations.streams.retain(|stream| stream.name != name);
        self.rebook();
    }

    /// Brings everything that follows from the reservations up to date, after they or the devices
    /// have changed. If they no longer fit, they stand, and retention is cut to leave capture its room.
    pub(super) fn rebook(&mut self) {
        let streams: Vec<_> = self.reservations.streams.iter().collect();
        let booking = Booking::new(&self.resources(), &streams);
        let room =
            booking.retainable_slots(self.catalog.ring().held_slots()).min(booking.retained_slots);
        let mut grants = BTreeMap::new();
        let granted = streams.iter().zip(&booking.grants).filter_map(|(stream, &grant)| {
            let id = if stream.is_journal() {
                StreamId::SHARED
            } else {
                self.catalog.streams().named(&stream.name)?.record.id
            };
            Some([Some((id, grant)), grant.of_index().map(|grant| (id.index(), grant))])
        });
        for (id, mut grant) in granted.flatten().flatten() {
            let running =
                self.reservations.grant(id).into_iter().flat_map(|old| [old.writes, old.reads]);
            for (new, old) in [&mut grant.writes, &mut grant.reads].into_iter().zip(running) {
                new.iter_mut().zip(old).for_each(|(new, old)| new.clock = old.clock);
            }
            grant.retained_chunks =
                (u64::from(grant.retained_chunks) * room / booking.retained_slots.max(1)) as u32;
            // A fast stream has pieces in place of chunks if it is sent by appends.
            if !grant.is_journaled && self.catalog.streams().has_chunks(id) {
                grant.retained_pieces = (0, 0);
            }
            grants.insert(id, grant);
        }
        for id in self.reservations.grants.keys().chain(grants.keys()) {
            let (chunks, piece_bytes) = grants
                .get(id)
                .map_or((0, 0), |grant| (grant.retained_chunks, grant.retained_pieces.0));
            self.catalog.retain(*id, chunks, piece_bytes);
        }
        let retained_shared_slots =
            grants.values().map(|grant| grant.retained_pieces.1).fold(0, u32::saturating_add);
        for source in &mut self.sources {
            let of_index =
                |grant: &Grant| grant.index.map_or(0, |_| index_buffers(grant.stripe[1]));
            let reserved = grants
                .get(&source.stream)
                .map_or(0, |grant| grant.buffers.capture - of_index(grant));
            source.buffers_min = reserved.max(source.kind.buffers_min(source.parity));
            let flush_after = source.flush_after.unwrap_or(booking.flush_after).as_nanos();
            source.port.iter().for_each(|port| {
                port.flush_after_ns.store(flush_after.try_into().unwrap_or(u64::MAX), Relaxed)
            });
        }

        let needs_each = booking.load > 0.0 || self.drives[0].superblock.parity > 0;
        let retained_share = (needs_each && booking.shares.len() > 1)
            .then(|| room as f64 / f64::from(booking.ring_slots.max(1)));
        self.catalog.set_hold_limits(HoldLimits {
            slots_max: booking.held_slots_max(),
            retained_shared_slots,
            retained_share,
        });
        self.lender.set_aside(booking.buffers().reading);
        for (drive, share) in
            self.drives.iter_mut().filter(|drive| drive.takes_chunks()).zip(&booking.shares)
        {
            drive.quota = share.quota;
            drive.credit = if share.quota.is_some() { drive.credit } else { 0.0 };
        }
        (self.reservations.booking, self.reservations.grants) = (booking, grants);
        self.reshape_stripes();
    }

    /// Tells each source what shape its next stripe has. A sender that cannot wait goes round a
    /// device that has stalled, even if that costs it parity.
    pub(super) fn reshape_stripes(&mut self) {
        self.choose_copies();
        let writable = || self.drives.iter().filter(|drive| drive.takes_chunks());
        let (all, prompt) = (
            writable().count(),
            writable().filter(|drive| drive.vigil.stalled_since.is_none()).count(),
        );
        for (source, port) in
            self.sources.iter().filter_map(|source| Some((source, source.port.as_ref()?)))
        {
            let devices = if source.kind.can_wait() || prompt == 0 { all } else { prompt };
            let parity = source.parity.min(devices.saturating_sub(1));
            let width = self
                .reservations
                .booking
                .width
                .min(devices)
                .saturating_sub(parity)
                .clamp(1, width_max(self.chunk_bytes));
            port.parity.store(parity as u8, Relaxed);
            port.width.store(width as u8, Relaxed);
        }
    }
}
