//! A store on devices that a test controls, for the unit tests of its parts.
//!
//! [`Fixture::run`] polls the store until it is idle, and checks every invariant after each poll. Time
//! passes only in [`Fixture::wait`].

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use super::{
    Answer, DriveIndex, Handle, OpenDevice, Recovered, SourceKind, Store,
    request::{Attach, ReplayJournal, Request},
};
use crate::{
    catalog::{SlotId, recovery::Draft},
    device::{Action, Arena, Completion, Device, Op, Queue, ReadBufferPool},
    error::Result,
    frame::Format,
    ingest::{Packer, StreamOptions},
    journal::merge,
    layout::{Member, PoolId, Profile, RingOrder, Shape, State, StreamId, Superblock, Zone},
    notice::Notices,
    poller::{Doorbell, Poller, Progress, Wait},
    time::{Now, SECOND, Tick, Timestamp},
};

pub const CHUNK_BYTES: usize = 64 << 10;
/// One element of this size fills a chunk, and is too large for the journal.
pub const ELEMENT_BYTES: usize = 60_000;
pub const CAPTURE_BUFFERS: usize = 16;
const READ_BUFFERS: usize = 4;
const DEVICE_BYTES: u64 = 2 << 20;
const DEVICE_RATE: u64 = 100_000_000;

/// How a test's device answers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Works,
    /// Keeps every operation.
    Hangs,
    /// Keeps its flushes, and finishes the rest.
    KeepsFlushes,
    Fails,
}

/// Where on a device an operation went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Io {
    Superblock,
    State,
    Table,
    Journal,
    /// A write that starts at this offset in its slot.
    Slot(u64),
    Read,
    Flush,
}

pub struct Disk {
    pub mode: Mode,
    /// Every operation that has been submitted.
    pub log: Vec<Io>,
    pub bytes: Vec<u8>,
    superblock: Superblock,
    pending: VecDeque<Op>,
}

impl Disk {
    fn classify(&self, op: &Op) -> Io {
        let (superblock, at) = (&self.superblock, op.offset);
        let is_in = |start: u64, bytes: u32| (start..start + u64::from(bytes)).contains(&at);
        let is_in_state = |start| is_in(start, superblock.state_bytes);
        match op.action {
            Action::Flush => Io::Flush,
            Action::Read => Io::Read,
            _ if Superblock::offsets(DEVICE_BYTES).contains(&at) => Io::Superblock,
            _ if superblock.state_offsets().into_iter().any(is_in_state) => Io::State,
            _ if is_in(superblock.journal_offset(), superblock.journal_bytes) => Io::Journal,
            _ if at < superblock.map.area.start => Io::Table,
            _ => Io::Slot((at - superblock.map.area.start) % CHUNK_BYTES as u64),
        }
    }
}

impl Queue for Arc<Mutex<Disk>> {
    fn submit(&mut self, op: Op, _: Tick) {
        let mut disk = self.lock().unwrap();
        let io = disk.classify(&op);
        disk.log.push(io);
        disk.pending.push_back(op);
    }

    fn complete(&mut self, _: Tick) -> Option<Completion> {
        let Disk { mode, pending, bytes, .. } = &mut *self.lock().unwrap();
        let is_answered = |op: &Op| match mode {
            Mode::Hangs => false,
            Mode::KeepsFlushes => op.action != Action::Flush,
            Mode::Works | Mode::Fails => true,
        };
        let mut op = pending.remove(pending.iter().position(is_answered)?)?;
        if *mode == Mode::Fails {
            return Some(Completion { op, result: Err(io::Error::other("the test broke it")) });
        }
        let stored = &mut bytes[op.offset as usize..][..op.range.len()];
        match (op.action, &mut op.buf) {
            (Action::Write, Some(buf)) => stored.copy_from_slice(&buf[op.range.clone()]),
            (Action::Read, Some(buf)) => buf[op.range.clone()].copy_from_slice(stored),
            _ => {}
        }
        Some(Completion { op, result: Ok(()) })
    }

    fn wait(&mut self, _: Now, _: &mut Wait) {}
}

pub struct Fixture {
    pub store: Store,
    pub now: Now,
    handle: Handle,
    disks: Vec<Arc<Mutex<Disk>>>,
}

fn plan(drives: usize, parity: u8) -> Vec<Superblock> {
    let zones = vec![Zone { offset: 0, write_rate: DEVICE_RATE, read_rate: DEVICE_RATE }];
    let profile = Profile { zones, ..Profile::unmeasured(DEVICE_BYTES) };
    let (chunk_bytes, order) = (CHUNK_BYTES as u64, RingOrder::Same);
    let shape = Shape { chunk_bytes, parity, order, journal_bytes: None };
    Superblock::plan(PoolId(1), shape, &vec![("disk", &profile); drives]).unwrap()
}

fn open(superblock: &Superblock) -> (OpenDevice, Arc<Mutex<Disk>>) {
    let mut bytes = vec![0; DEVICE_BYTES as usize];
    bytes[..Superblock::BYTES].copy_from_slice(&superblock.encode());
    let (superblock, (mode, log, pending)) = (superblock.clone(), Default::default());
    let disk = Disk { mode, log, bytes, superblock: superblock.clone(), pending };
    let disk = Arc::new(Mutex::new(disk));
    let device = Device {
        path: format!("disk{}", superblock.device),
        bytes: DEVICE_BYTES,
        queue: Box::new(disk.clone()),
        driver: "test".into(),
        geometry: None,
        handicaps: Vec::new(),
        witness: None,
    };
    let (_, mut own) = Arena::untouched(&OpenDevice::buffer_bytes(&superblock)).unwrap();
    let buffers = [own.remove(0), own.remove(0)];
    let (state_copy, superblock_copy, failure) = (0, 0, None);
    (OpenDevice { device, superblock, state_copy, superblock_copy, failure, buffers }, disk)
}

impl Fixture {
    /// A new pool of 2 MiB devices that write 100 MB/s, which has been opened and has written nothing.
    pub fn new(drives: usize, parity: u8) -> Self {
        let (superblocks, notices) = (plan(drives, parity), Notices::start().unwrap());
        let state = State { members: vec![Member::default(); drives], ..State::default() };
        let (totals, sizes) = (state.totals, superblocks[0].journal_sizes());
        let draft = Draft::new(superblocks.iter(), 1024, state, notices.clone());
        let (devices, disks) = superblocks.iter().map(open).unzip();
        let (_, mut buffers) =
            Arena::untouched(&[CHUNK_BYTES; CAPTURE_BUFFERS + READ_BUFFERS]).unwrap();
        let (store, handle) = Store::new(Recovered {
            catalog: draft.finish(0, false),
            devices,
            journal: merge(Vec::new(), totals.seq, totals.journal, sizes),
            read_buffers: ReadBufferPool::new(buffers.split_off(CAPTURE_BUFFERS)),
            capture_buffers: buffers,
            reservations: Vec::new(),
            bell: Arc::new(Doorbell::new().unwrap()),
            notices,
        });
        let now = Now { tick: Tick::ZERO, utc: Timestamp(1_800_000_000 * SECOND) };
        let mut fixture = Self { store, now, handle, disks };
        let replay = ReplayJournal { positions: Vec::new(), has_state: true, is_damaged: false };
        fixture.ask(replay).unwrap();
        fixture
    }

    pub fn disk(&self, number: usize) -> MutexGuard<'_, Disk> {
        self.disks[number].lock().unwrap()
    }

    pub fn drive(&self, number: usize) -> DriveIndex {
        self.store.devices.indexes().nth(number).unwrap()
    }

    /// Sets how a device answers from now on, and lets the store hear it.
    pub fn set_mode(&mut self, number: usize, mode: Mode) {
        self.disk(number).mode = mode;
        self.run();
    }

    /// The operations that a device has been given since this was last asked.
    pub fn take_log(&self, number: usize) -> Vec<Io> {
        std::mem::take(&mut self.disk(number).log)
    }

    pub fn run(&mut self) {
        while self.store.poll(self.now) == Progress::Busy {
            self.store.check_invariants();
        }
    }

    /// Lets time pass, in steps of at most 100 ms.
    pub fn wait(&mut self, mut left: Duration) {
        while !left.is_zero() {
            let step = left.min(Duration::from_millis(100));
            let utc = self.now.utc.plus(step.as_nanos() as i64);
            (self.now, left) = (Now { tick: self.now.tick + step, utc }, left - step);
            self.run();
        }
    }

    /// Sends a request, and runs the store. The answer may be still to come.
    pub fn submit<R: Request>(&mut self, request: R) -> Answer<R::Answer> {
        let answer = self.handle.submit(request).unwrap();
        self.run();
        answer
    }

    /// Sends a request that must be answered before any time passes.
    #[track_caller]
    pub fn ask<R: Request>(&mut self, request: R) -> Result<R::Answer> {
        self.submit(request).try_recv().expect("the store has not answered")
    }

    pub fn attach(&mut self, options: &StreamOptions, kind: SourceKind) -> Result<Packer> {
        let bell = self.store.sources.store_bell();
        let links = self.ask(Attach { options: options.clone(), key_file: None, kind, bell })?;
        Ok(Packer::new(links, options))
    }

    pub fn writer(&mut self, name: &str) -> Packer {
        self.attach(&raw(name), SourceKind::Writer).unwrap()
    }

    /// Sends whole chunks of one element each, and closes their stripe. Every byte is the element's number.
    pub fn write(&mut self, packer: &mut Packer, chunks: usize) {
        for _ in 0..chunks {
            let element = [packer.elements().end as u8; ELEMENT_BYTES];
            let has_buffer = packer.append(&element, self.now) || {
                self.run();
                packer.append(&element, self.now)
            };
            assert!(has_buffer, "the source has no buffer");
        }
        packer.seal();
        packer.tend(self.now);
        self.run();
    }

    pub fn stream(&self, name: &str) -> StreamId {
        self.store.catalog.streams().find(name).unwrap().record.id
    }

    /// The slots of a stream's data chunks, oldest first.
    pub fn slots(&self, name: &str) -> Vec<SlotId> {
        self.store.catalog.contents(self.stream(name)).chunks_from(0, None).collect()
    }

    /// The number of the device that has a slot.
    pub fn device_of(&self, slot: SlotId) -> usize {
        self.store.catalog.ring().slot(slot).device.index()
    }
}

/// A raw stream that is not flushed unless someone waits for it, or a minute passes.
pub fn raw(name: &str) -> StreamOptions {
    let mut options = StreamOptions::new(name, Format::Raw);
    options.flush_after = Some(Duration::from_secs(60));
    options
}

pub fn udp_listener() -> SourceKind {
    SourceKind::Listener("udp://127.0.0.1:0".parse().unwrap())
}

/// The message of a result that must be an error.
#[track_caller]
pub fn refusal<T>(result: Result<T>) -> String {
    result.err().expect("the request was granted").to_string()
}
