//! Turns a set of devices into a running pool.

use std::{iter, sync::Arc};

use bytesize::ByteSize;
use crossbeam::channel::unbounded;

use super::{
    Link, Pool, PoolOptions,
    members::{Member, Members},
    memory,
    recover::{read_roll, recover},
    replay::read_journal,
};
use crate::{
    admission::{Disk, Resources},
    device::{Arena, Blocking, Buf, Device, Lender},
    error::{Error, Result},
    layout::{Role, Superblock},
    notice::Notices,
    reactor::{Driver, Placement},
    scheduler::{Drive, Parts, Store},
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
        .chain(iter::repeat_n(Drive::buffer_bytes(&like), present.len()).flatten())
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
    let metas = iter::from_fn(|| Some([own.next()?, own.next()?]));
    let lender = Lender::new(buffers.split_off(counts.capture));
    let drives = present
        .into_iter()
        .zip(metas)
        .map(|(m, meta)| {
            drive(m.io, m.superblock, [m.state_copy, m.superblock_copy], m.failure, meta, &arena)
        })
        .collect();

    let driver = Driver::start(clock, &placement)?;
    let (sender, requests) = unbounded();
    let bell = driver.reactors[0].bell.clone();
    let parts = Parts {
        catalog,
        drives,
        journal,
        buffers,
        lender: lender.clone(),
        requests,
        bell,
        notices: notices.clone(),
    };
    let mut store = Store::new(parts);
    // A stream that does not fit must not stop its data from being read. It is refused when it comes to run.
    options
        .admittees()
        .iter()
        .filter(|stream| stream.reserves())
        .for_each(|stream| _ = store.admit(stream, false));
    driver.reactors[0].add(store);
    let link = Link {
        driver,
        requests: sender,
        lender,
        pool,
        chunk_bytes,
        append_bytes_max: like.journal_sizes().element_bytes_max,
        queued_bytes: Arc::default(),
        listeners: 0.into(),
        mending: Default::default(),
        consolidating: Default::default(),
    };
    let pool = Pool {
        link: Arc::new(link),
        arena,
        unopened: unopened.into(),
        joining: Default::default(),
        notices,
    };
    let is_damaged = pool.link.load_shared()?;
    pool.link.ask(move |store, _| {
        store.replay(&positions, has_state, is_damaged);
        Ok(())
    })?;
    for stream in options.streams.iter().filter(|stream| stream.key_file.is_some()) {
        // Upkeep needs no key. Whatever does need it is told what went wrong.
        _ = pool.set_key(&stream.name, stream.key_file.as_deref());
    }
    Ok(pool)
}

pub(super) fn drive(
    io: Blocking,
    superblock: Superblock,
    copies: [usize; 2],
    failure: Option<String>,
    meta: [Buf; 2],
    arena: &Arena,
) -> Drive {
    let mut device = io.into_device();
    device.handicaps.extend(device.queue.register(arena).err());
    if let Some(failure) = &failure {
        tracing::warn!("{} is not written: {failure}", device.path);
    }
    Drive::new(device, superblock, copies, meta, failure)
}
