//! Turns a set of devices into a running pool.

use std::{iter, sync::Arc};

use bytesize::ByteSize;
use rustix::rand::{GetRandomFlags, getrandom};

use super::{
    Gateway, Pool, PoolOptions,
    members::{Member, Members},
    memory,
    recover::{read_roll, recover},
    replay::read_journal,
};
use crate::{
    admission::{Buffers, Disk, Resources},
    catalog::Catalog,
    device::{Arena, Device, HANG, ReadBufferPool, roll_call},
    error::{Error, Result, bail},
    ingest::StreamOptions,
    journal::Merged,
    layout::{Role, RunToken},
    notice::Notices,
    reactor::{Driver, Placement},
    store::{OpenDevice, Recovered, Store, request::ReplayJournal},
    time::Clock,
};

/// How many slots of a device may be written between checkpoints, and so must be read after a crash.
pub(super) const LEASE_SLOTS: usize = 1024;

/// What start-up reads from the devices.
struct Loaded {
    catalog: Catalog,
    journal: Merged,
    has_state: bool,
    counts: Buffers,
}

/// Reads the pool. If a device hangs meanwhile, what it has told cannot be relied on, so the reading begins
/// again with that device missing.
fn load_without_hung(
    devices: impl Iterator<Item = (String, Result<Device>)>,
    clock: &Clock,
    load: impl Fn(&mut Members) -> Result<Loaded>,
) -> Result<(Members, Loaded)> {
    let mut members = Members::gather(roll_call(devices, clock).into_iter(), clock)?;
    loop {
        members.present.iter_mut().for_each(|member| member.io.time_writes());
        let loaded = load(&mut members);
        let hung: Vec<_> = members.present.extract_if(.., |member| member.io.has_hung()).collect();
        if hung.is_empty() {
            return loaded.map(|loaded| (members, loaded));
        }
        for path in hung.into_iter().map(|member| member.io.into_device().path) {
            let why = format!("{path} has not answered for {HANG:?}");
            if members.present.is_empty() {
                bail!(Io, "{why}");
            }
            members.unopened.push((path, why));
        }
    }
}

fn load(
    members: &mut Members,
    options: &PoolOptions,
    clock: &Clock,
    lease_slots: usize,
    notices: &Notices,
) -> Result<Loaded> {
    let state = read_roll(members)?;
    members.finish_marking();
    let (present, is_simulated) = (&mut members.present, matches!(clock, Clock::Simulated(_)));
    options.check()?;
    let is_active =
        |member: &&Member| state.0.members[member.superblock.device.index()].role == Role::Active;
    let writable = present.iter().filter(is_active).filter(|member| member.failure.is_none());
    let disks =
        writable.map(|member| Disk::of(&member.io.device.path, &member.superblock)).collect();
    let own = state.0.members.iter().filter(|member| member.role == Role::Journal).count();
    let like = present[0].superblock.clone();
    let resources =
        Resources { has_journal_devices: own > like.parity.into(), ..Resources::new(&like, disks) };
    let counts = memory::buffers(options, &resources, !is_simulated)?;
    let (mut journal, has_state) = (read_journal(present, &state.0, state.1), state.1);
    // A pool that has no use for its journal never pays for it, and nor does one with the least memory.
    if journal.backlog.end > 0 && !is_simulated && options.memory_bytes != Some(0) {
        journal.backlog.make_resident();
    }
    let held_slots_max = resources.book(&options.admittees()).held_slots_max();
    let mut catalog =
        recover(present, state, &journal, lease_slots, held_slots_max, notices.clone())?;
    let first = catalog.totals().generation + 1;
    let roll: Vec<_> = catalog.members().iter().map(|(_, member)| *member).collect();
    catalog.lineage_mut().begin_run(new_token(clock, first)?, first, &roll);
    Ok(Loaded { catalog, journal, has_state, counts })
}

/// A simulation's token follows from its clock and the pool's generation, so that a seed replays.
fn new_token(clock: &Clock, generation: u64) -> Result<RunToken> {
    let mut bytes = (clock.now().tick.0 ^ generation.rotate_right(16)).to_le_bytes();
    if matches!(clock, Clock::Real) {
        getrandom(&mut bytes, GetRandomFlags::empty()).map_err(|cause| {
            Error::io("cannot get a random number", std::io::Error::from(cause))
        })?;
    }
    Ok(RunToken { number: u64::from_le_bytes(bytes) })
}

pub(super) fn start(
    devices: impl Iterator<Item = (String, Result<Device>)>,
    options: &PoolOptions,
    clock: Clock,
    lease_slots: usize,
) -> Result<Pool> {
    let placement = Placement::new(&options.cores, options.spin)?;
    let notices = Notices::start().map_err(|cause| Error::io("cannot start a thread", cause))?;
    let load = |members: &mut Members| load(members, options, &clock, lease_slots, &notices);
    let (Members { present, unopened }, loaded) = load_without_hung(devices, &clock, load)?;
    let Loaded { catalog, mut journal, has_state, counts } = loaded;
    unopened.iter().for_each(|(_, why)| tracing::warn!("a device is missing: {why}"));
    let (like, is_simulated) =
        (present[0].superblock.clone(), matches!(clock, Clock::Simulated(_)));
    let (pool, chunk_bytes) = (like.pool, like.chunk_bytes());
    let positions = std::mem::take(&mut journal.positions);

    let chunks = counts.capture + counts.reading;
    let sizes: Vec<_> = iter::repeat_n(chunk_bytes, chunks)
        .chain(iter::repeat_n(OpenDevice::buffer_bytes(&like), present.len()).flatten())
        .collect();
    let (arena, mut buffers) =
        if is_simulated { Arena::untouched(&sizes) } else { Arena::new(&sizes, placement.node()) }
            .map_err(|cause| {
                Error::io(
                    format_args!(
                        "cannot get {} for buffers",
                        ByteSize((chunks * chunk_bytes) as u64)
                    ),
                    cause,
                )
            })?;
    let mut own = buffers.split_off(chunks).into_iter();
    let own = iter::from_fn(|| Some([own.next()?, own.next()?]));
    let read_buffers = ReadBufferPool::new(buffers.split_off(counts.capture));
    let devices = present.into_iter().zip(own).map(|(member, own)| member.into_device(own, &arena));
    let devices = devices.collect();

    let driver = Driver::start(clock, &placement)?;
    let (store, handle) = Store::new(Recovered {
        catalog,
        devices,
        journal,
        capture_buffers: buffers,
        read_buffers: read_buffers.clone(),
        reservations: options.admittees().into_iter().filter(StreamOptions::reserves).collect(),
        bell: driver.reactors[0].bell.clone(),
        notices: notices.clone(),
    });
    driver.reactors[0].add(store);
    let gateway = Gateway {
        driver,
        store: handle,
        read_buffers,
        pool,
        chunk_bytes,
        append_bytes_max: like.journal_sizes().element_bytes_max,
        queued_bytes: Arc::default(),
        listeners: 0.into(),
        repairing: Default::default(),
        consolidating: Default::default(),
    };
    let pool = Pool {
        gateway: Arc::new(gateway),
        arena,
        unopened: unopened.into(),
        joining: Default::default(),
        notices,
    };
    let is_damaged = pool.gateway.load_shared()?;
    pool.gateway.ask(ReplayJournal { positions, has_state, is_damaged })?;
    for stream in options.streams.iter().filter(|stream| stream.key_file.is_some()) {
        // Upkeep needs no key. Whatever does need it is told what went wrong.
        _ = pool.set_key(&stream.name, stream.key_file.as_deref());
    }
    Ok(pool)
}
