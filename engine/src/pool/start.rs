//! Turns a set of devices into a running pool.

use std::{iter, sync::Arc};

use bytesize::ByteSize;

use super::{
    Gateway, Pool, PoolOptions,
    members::{Member, Members},
    memory,
    recover::{read_roll, recover},
    replay::read_journal,
};
use crate::{
    admission::{Disk, Resources},
    device::{Arena, Device, ReadBufferPool},
    error::{Error, Result},
    ingest::StreamOptions,
    layout::Role,
    notice::Notices,
    reactor::{Driver, Placement},
    store::{OpenDevice, Recovered, Store, request::ReplayJournal},
    time::Clock,
};

/// How many slots of a device may be written between checkpoints, and so must be read after a crash.
pub(super) const LEASE_SLOTS: usize = 1024;

pub(super) fn start(
    devices: impl Iterator<Item = (String, Result<Device>)>,
    options: &PoolOptions,
    clock: Clock,
    lease_slots: usize,
) -> Result<Pool> {
    let placement = Placement::new(&options.cores, options.spin)?;
    let mut members = Members::gather(devices, &clock)?;
    let state = read_roll(&mut members)?;
    members.finish_marking();
    let Members { mut present, unopened } = members;
    unopened.iter().for_each(|(_, why)| tracing::warn!("a device is missing: {why}"));
    let is_simulated = matches!(clock, Clock::Simulated(_));
    let (pool, chunk_bytes) = (present[0].superblock.pool, present[0].superblock.chunk_bytes());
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
    let notices = Notices::start().map_err(|cause| Error::io("cannot start a thread", cause))?;
    let (mut journal, has_state) = (read_journal(&mut present, &state.0, state.1), state.1);
    // A pool that has no use for its journal never pays for it, and nor does one with the least memory.
    if journal.backlog.end > 0 && !is_simulated && options.memory_bytes != Some(0) {
        journal.backlog.make_resident();
    }
    let positions = std::mem::take(&mut journal.positions);
    let catalog = recover(
        &mut present,
        state,
        &journal,
        lease_slots,
        resources.book(&options.admittees()).held_slots_max(),
        notices.clone(),
    )?;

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
