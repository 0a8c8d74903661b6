//! One member of the pool as the store sees it: its queue, its superblock, its duty and its health.

use std::{collections::VecDeque, io, ops::Range, sync::Arc, time::Duration};

use super::{
    Borrower, Completed, DriveQueue, Lent, Operation, SuperblockCopies, Timing,
    health::{Health, Verdict},
    lending::free_stretch,
    review::Review,
    watchdog::Watchdog,
};
use crate::{
    admission::OVERDUE,
    catalog::{Catalog, SlotId},
    device::{Action, Buf, Device, Geometry, HANG, Op, ReadBuffer, Witness},
    layout::{DeviceId, Profile, Role, Superblock},
    notice::{Notice, Notices},
    poller::Wait,
    status::{DeviceState, DeviceStatus},
    store::{Effects, Urgency},
    time::{Now, Tick},
};

/// A write that takes this much longer than it should, apart from its seek, has its slot examined.
const SUSPICIOUS_SECONDS: f64 = 0.02;

/// What the device's driver said of it when it was opened.
struct Description {
    path: Arc<str>,
    driver: String,
    geometry: Option<Geometry>,
    handicaps: Vec<String>,
    witness: Option<Witness>,
}

/// The reasons for which a drive that works may take no chunks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) struct Duty {
    /// It stands by until another drive fails.
    pub is_spare: bool,
    /// It is for the journal alone.
    pub is_journal: bool,
    /// An operator has given all of its time to reads.
    pub is_resting: bool,
    /// It is being removed, and a rebuild moves off it what matters.
    pub is_leaving: bool,
}

/// What the watchdog has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Alarm {
    /// A stall has begun or ended.
    StallChanged,
    Hung,
    /// The drive has failed, and has now been sent a probe.
    Probing,
}

pub(in crate::store) struct Drive {
    description: Description,
    queue: DriveQueue,
    superblocks: SuperblockCopies,
    duty: Duty,
    /// Why the drive is no longer written. `None` while it is online.
    failure: Option<String>,
    watchdog: Watchdog,
    health: Health,
    review: Review,
    /// The buffer for checkpoints and probes. `None` while one of them is in flight.
    metadata_buffer: Option<Buf>,
    /// The profilers that wait for a turn with the device.
    borrowers: VecDeque<Borrower>,
    written_bytes: u64,
    read_bytes: u64,
    notices: Notices,
}

/// What the drive is, and what it may be asked to do.
impl Drive {
    pub fn new(
        device: Device,
        superblock: Superblock,
        next_superblock_copy: usize,
        role: Role,
        failure: Option<String>,
        metadata_buffer: Buf,
        notices: Notices,
    ) -> Self {
        let (is_spare, is_journal) = (role == Role::Spare, role == Role::Journal);
        Self {
            description: Description {
                path: device.path.as_str().into(),
                driver: device.driver.clone(),
                geometry: device.geometry,
                handicaps: device.handicaps.clone(),
                witness: device.witness.clone(),
            },
            queue: DriveQueue::new(device, &superblock.profile, superblock.chunk_bytes()),
            superblocks: SuperblockCopies::new(superblock, next_superblock_copy),
            duty: Duty { is_spare, is_journal, ..Duty::default() },
            failure,
            watchdog: Watchdog::default(),
            health: Health::new(),
            review: Review::new(),
            metadata_buffer: Some(metadata_buffer),
            borrowers: VecDeque::new(),
            written_bytes: 0,
            read_bytes: 0,
            notices,
        }
    }

    /// The drive's number in the pool, by which the catalog knows it.
    pub fn id(&self) -> DeviceId {
        self.superblock().device
    }

    pub fn path(&self) -> &Arc<str> {
        &self.description.path
    }

    pub(super) fn witness(&self) -> Option<&Witness> {
        self.description.witness.as_ref()
    }

    pub fn superblock(&self) -> &Superblock {
        self.superblocks.get()
    }

    pub fn superblocks(&self) -> &SuperblockCopies {
        &self.superblocks
    }

    pub fn superblocks_mut(&mut self) -> &mut SuperblockCopies {
        &mut self.superblocks
    }

    pub fn queue(&self) -> &DriveQueue {
        &self.queue
    }

    pub fn duty(&self) -> Duty {
        self.duty
    }

    pub(super) fn duty_mut(&mut self) -> &mut Duty {
        &mut self.duty
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub fn is_online(&self) -> bool {
        self.failure.is_none()
    }

    pub fn is_stalled(&self) -> bool {
        self.watchdog.is_stalled()
    }

    pub fn takes_chunks(&self) -> bool {
        self.is_online() && self.duty == Duty::default()
    }

    /// A failed drive is still read, unless it has hung.
    pub fn can_be_read(&self) -> bool {
        !self.queue.is_removed() && !self.queue.has_hung()
    }

    /// `load` is the share of each device's time that reservations take.
    pub fn status(&self, catalog: &Catalog, load: f64) -> DeviceStatus {
        let (Description { path, driver, geometry, handicaps, .. }, duty) =
            (&self.description, self.duty);
        let bytes = |slots: u32| u64::from(slots) * self.superblock().chunk_bytes() as u64;
        let (slots, drift) = (catalog.ring().slots_in_use(self.id()), self.queue.pace().drift());
        let slower = handicaps.iter().map(|why| format!("slower than it could be: {why}"));
        let warnings = self.failure.iter().cloned().chain(self.health.warnings(drift, load));
        DeviceStatus {
            path: path.to_string(),
            number: Some(self.id().0),
            state: match () {
                () if !self.is_online() => DeviceState::Failed,
                () if self.health.is_degrading() => DeviceState::Degrading,
                () if duty.is_journal && !duty.is_leaving => DeviceState::Journal,
                () if duty.is_spare => DeviceState::Spare,
                () if duty.is_resting || duty.is_leaving => DeviceState::Resting,
                () => DeviceState::Online,
            },
            driver: driver.clone(),
            sector_bytes: geometry.map(|found| found.sector_bytes),
            queue_depth: geometry.map(|found| found.queue_depth),
            write_cache: geometry.map(|found| found.write_cache),
            speed: 1.0 / drift,
            slow_regions: self.superblock().profile.slow.len() as u64,
            capacity_bytes: bytes(slots),
            used_bytes: bytes(slots - catalog.ring().free_slots(self.id())),
            written_bytes: self.written_bytes,
            read_bytes: self.read_bytes,
            warnings: warnings.chain(slower).collect(),
        }
    }
}

/// I/O.
impl Drive {
    /// The longest that an operation at `offset` should take.
    pub fn worst_time(&self, action: Action, offset: u64, bytes: usize) -> Duration {
        self.queue.pace().worst(&self.superblock().profile, action, offset, bytes)
    }

    pub fn slot_offset(&self, catalog: &Catalog, slot: SlotId) -> u64 {
        self.superblock().slot_offset(catalog.ring().slot(slot).index)
    }

    pub fn submit(&mut self, op: Op, operation: Operation, now: Tick) {
        self.queue.submit(op, operation, &self.superblocks.get().profile, now);
    }

    /// Starts what has been submitted, and returns one operation that has finished.
    pub fn complete(&mut self, now: Tick) -> Option<Completed> {
        let (completed, moved_bytes) = self.queue.complete(now)?;
        match completed.operation {
            Operation::Write(_) | Operation::CommitBlock => self.written_bytes += moved_bytes,
            Operation::Read(_) => self.read_bytes += moved_bytes,
            _ => {}
        }
        Some(completed)
    }

    /// Counts a reconstructed chunk, whose header and body were written apart.
    pub fn count_repair(&mut self, bytes: usize) {
        self.written_bytes += bytes as u64;
    }

    pub fn take_metadata_buffer(&mut self) -> Option<Buf> {
        self.metadata_buffer.take()
    }

    pub fn return_metadata_buffer(&mut self, buf: Buf) {
        self.metadata_buffer = Some(buf);
    }

    pub fn wait(&mut self, now: Now, wait: &mut Wait) {
        if self.queue.is_here() {
            self.queue.wait(now, wait);
            wait.until(self.watchdog_due());
        }
    }
}

/// Stalls, failure and return.
impl Drive {
    fn overdue_at(&self) -> Tick {
        let longest_stall = Duration::from_nanos(self.superblock().profile.stall_ns_max);
        self.queue.pace().due() + OVERDUE + longest_stall
    }

    /// When `watch` next has something to report.
    fn watchdog_due(&self) -> Tick {
        if self.is_online() {
            self.watchdog.hangs_at().unwrap_or_else(|| self.overdue_at())
        } else if self.queue.is_empty() && self.queue.is_here() {
            self.watchdog.retry_at()
        } else {
            Tick::NEVER
        }
    }

    /// Runs the watchdog.
    pub fn watch(&mut self, now: Tick) -> Option<Alarm> {
        let is_stalled = self.is_online() && now >= self.overdue_at();
        if self.watchdog.set_stalled(is_stalled, now) {
            Some(Alarm::StallChanged)
        } else if now < self.watchdog_due() {
            None
        } else if is_stalled {
            Some(Alarm::Hung)
        } else {
            self.watchdog.postpone_retry(now);
            let buf = self.take_metadata_buffer().expect("nothing is in flight");
            self.submit(Op::read(0, buf, 0..Superblock::BYTES, 0), Operation::Probe, now);
            Some(Alarm::Probing)
        }
    }

    pub(super) fn watchdog_mut(&mut self) -> &mut Watchdog {
        &mut self.watchdog
    }

    /// The failure to record for a drive that has hung.
    pub fn hang_error(&self) -> io::Error {
        let why = match self.watchdog.blocks_capture() {
            true => "it has stalled, and capture cannot go on while it does".into(),
            false => format!("it has not answered for {HANG:?}"),
        };
        io::Error::new(io::ErrorKind::TimedOut, why)
    }

    pub(super) fn fail(&mut self, cause: io::Error, now: Tick) {
        self.failure = Some(cause.to_string());
        self.watchdog.count_failure(now);
        self.superblocks.forget_unflushed();
        self.notices.post(Notice::DeviceFailed { path: self.path().clone(), cause });
    }

    /// Stops waiting for one operation of a hung drive, and returns it. Call this until it returns `None`.
    pub fn abandon_next(&mut self) -> Option<Operation> {
        let operation = self.queue.abandon_next();
        if operation.is_none() {
            self.borrowers.clear();
            self.health = Health::new();
        }
        operation
    }

    /// Whether a probe has read the drive's own superblock, so that the drive can come back online.
    pub fn end_probe(&mut self, buf: Buf, is_read: bool) -> bool {
        let found = is_read.then(|| Superblock::decode(&buf[..Superblock::BYTES]).ok()).flatten();
        self.return_metadata_buffer(buf);
        let own = (self.superblock().pool, self.id());
        found.is_some_and(|found| (found.pool, found.device) == own) && !self.duty.is_leaving
    }

    /// Starts writing a drive that has missed checkpoints. The catalog is the truth, and the drive's own
    /// superblocks, state and slot table are all rewritten.
    pub fn come_online(&mut self, catalog: &mut Catalog, effects: &mut Effects) {
        self.failure = None;
        self.superblocks.distrust();
        catalog.ring_mut().distrust(self.id());
        effects.want_checkpoint(Urgency::BothCopies);
        (effects.rebuild, effects.replan) = (true, true);
        self.notices.post(Notice::DeviceBack { path: self.path().clone() });
    }

    /// Takes the drive out of use for good. Returns its device, unless that has been removed before.
    pub(super) fn remove(&mut self) -> Option<Device> {
        self.failure.get_or_insert_with(|| "it has been removed".into());
        self.borrowers.clear();
        self.queue.remove()
    }
}

/// Slow slots and the profile.
impl Drive {
    /// Judges the drive by a write to `slot`. `load` is the share of its time that reservations take.
    pub fn watch_write(
        &mut self,
        catalog: &Catalog,
        slot: SlotId,
        timing: Timing,
        load: f64,
        now: Tick,
    ) {
        let Superblock { map, profile, .. } = self.superblocks.get();
        if timing.excess_seconds > profile.overhead_ns_max as f64 / 1e9 + SUSPICIOUS_SECONDS
            && let Some(place) = map.place(catalog.ring().slot(slot).index)
        {
            self.health.suspect(place);
        }
        if self.health.is_idle()
            && let Some(piece) = self.review.next_piece(&profile.slow, map, now)
        {
            self.health.review(piece);
        }
        let drift = self.queue.pace().drift();
        if self.health.note_drift(drift, load) {
            self.notices.post(Notice::DeviceSlow { path: self.path().clone(), drift, load });
        }
    }

    /// The bytes that an examination wants to read next, and the earliest time to read them.
    pub fn next_examination(&self) -> Option<(Range<u64>, Tick)> {
        self.health.next_segment()
    }

    pub fn begin_examination(&mut self, segment: Range<u64>, buffer: ReadBuffer, now: Tick) {
        self.health.begin_read();
        let range = 0..(segment.end - segment.start) as usize;
        let op = Op::read(segment.start, buffer.into_buf(), range, 0);
        self.submit(op, Operation::Examination, now);
    }

    /// `took` is `None` for a segment that could not be read, which is as bad as a slow one. Returns the
    /// drive's new profile if a region has turned slow, or is no longer slow.
    pub fn end_examination(
        &mut self,
        took: Option<Duration>,
        chunk_time: Duration,
        now: Tick,
    ) -> Option<Profile> {
        let (Superblock { map, profile, .. }, drift) =
            (self.superblocks.get(), self.queue.pace().drift().max(1.0));
        let is_slow = |Range { start, end }| {
            took.is_none_or(|took| profile.is_slow(start, end - start, took.as_secs_f64() / drift))
        };
        let verdict =
            self.health.end_read(is_slow, chunk_time, now).filter(|_| self.is_online())?;
        let mut changed = profile.clone();
        let region = match verdict {
            Verdict::Slow(region) => region,
            Verdict::Recovered(piece) => {
                self.health.count_recovery();
                return changed.remove_slow(piece).then_some(changed);
            }
        };
        self.health.count_slow_slot();
        self.review.restart(now);
        changed.add_slow(region.clone());
        // A device that is slow nearly everywhere is still better than none.
        if map.usable(&changed) < map.slots.div_ceil(2).min(map.usable(profile)) {
            return None;
        }
        self.notices.post(Notice::SlotRetired { path: self.path().clone(), region });
        Some(changed)
    }

    /// Takes a profile that has been measured afresh, or whose share in use an operator has changed.
    pub(super) fn reprofile(
        &mut self,
        profile: Profile,
        catalog: &mut Catalog,
        effects: &mut Effects,
    ) {
        let (old, chunk_bytes) = (&self.superblock().profile, self.superblock().chunk_bytes());
        if (&profile.slow, profile.used_bytes) != (&old.slow, old.used_bytes) {
            self.superblocks.stop_moving_slots();
        }
        self.queue.restart_pace(&profile, chunk_bytes);
        self.set_profile(profile, catalog, effects);
    }

    /// Retires the free slots that the profile leaves out. The others go when the ring reaches them.
    pub fn set_profile(&mut self, profile: Profile, catalog: &mut Catalog, effects: &mut Effects) {
        self.superblocks.set_profile(profile);
        for slot in catalog.ring().slots(self.id()) {
            if catalog.ring()[slot].is_free() && self.is_condemned(catalog, slot) {
                self.retire_slot(catalog, slot, effects);
            }
        }
        effects.want_checkpoint(Urgency::BothCopies);
        effects.replan = true;
    }

    /// Whether the profile says that a slot should not be written again.
    pub fn is_condemned(&self, catalog: &Catalog, slot: SlotId) -> bool {
        let Superblock { map, profile, .. } = self.superblock();
        map.is_condemned(catalog.ring().slot(slot).index, profile)
    }

    /// Takes a slot out of use, and expires its chunk if it has one.
    pub fn retire_slot(&mut self, catalog: &mut Catalog, slot: SlotId, effects: &mut Effects) {
        catalog.retire(slot);
        self.superblocks.retire_slot(catalog.ring().slot(slot).index);
        effects.want_checkpoint(Urgency::BothCopies);
    }
}

/// Lending the device to the profiler.
impl Drive {
    pub(super) fn add_borrower(&mut self, borrower: Borrower) {
        self.borrowers.push_back(borrower);
    }

    pub fn has_borrower(&self) -> bool {
        !self.borrowers.is_empty()
    }

    /// Gives the device, which has nothing in flight, to the profiler that has waited longest.
    pub fn lend(&mut self, catalog: &Catalog) {
        let Borrower { near, bytes, reply } = self.borrowers.pop_front().expect("a profiler waits");
        let free = free_stretch(catalog, self.superblock(), near, bytes);
        let (device, home) = self.queue.lend();
        reply.send(Ok(Lent { device, free, home }));
    }

    /// Returns whether a lent device has come back.
    pub(super) fn take_back(&mut self) -> bool {
        self.queue.take_back().unwrap_or_else(|_| panic!("the profiler has lost {}", self.path()))
    }

    #[cfg(any(test, feature = "simulation"))]
    pub(super) fn check_invariants(&self) {
        self.queue.check_invariants();
        self.superblocks.check_invariants();
        let has_the_buffer = |operation: &&Operation| {
            use Operation::{Abandoned, Metadata, Probe};
            matches!(operation, Metadata | Probe | Abandoned(super::BufferOwner::Drive))
        };
        let buffers = self.queue.operations().filter(has_the_buffer).count()
            + usize::from(self.metadata_buffer.is_some());
        assert_eq!(buffers, 1, "{} has lost its metadata buffer", self.path());
        let is_out = self.queue.is_removed() || self.queue.has_hung();
        assert!(!(is_out && self.is_online()), "{} is online, but removed or hung", self.path());
        assert!(self.is_online() || !self.is_stalled(), "{} is failed and stalled", self.path());
    }
}
