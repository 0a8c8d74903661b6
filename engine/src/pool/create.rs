//! Formats devices as a new pool, after making sure that nobody wants what they hold.

use std::{fs, io, path::PathBuf};

use rustix::rand::{GetRandomFlags, getrandom};

use super::profiling::side_by_side;
use crate::{
    device::{
        self, Address, Blocking, PAGE_BYTES, SIGNATURE_BYTES, is_blank, make_file, signature,
    },
    error::{Error, Result, bail},
    layout::{
        DeviceId, Member, PoolId, Profile, RingOrder, Role, Shape, State, Superblock, TablePage,
        Undecodable,
    },
    profile::{Effort, chunk_bytes_for, measure},
    time::Clock,
};

const TABLE_PAGES_AT_ONCE: usize = 512;
const POOL: &str = "a Forebay pool";

/// What a new pool is made of.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewPool {
    /// As in [`PoolOptions::devices`](crate::PoolOptions::devices).
    pub devices: Vec<PathBuf>,
    /// A device that does not exist is made as a file of this size, and with `force` so is a
    /// file of another size.
    pub file_bytes: Option<u64>,
    /// The unit of writing: a multiple of 4 KiB from 64 KiB to 1 GiB. `None` picks one
    /// from the devices' profiles.
    pub chunk_bytes: Option<u64>,
    /// The parity chunks in each stripe, from 0 to 4, unless a stream asks for something else.
    pub parity: u8,
    /// Where on each device the ring starts, and which way it runs.
    pub ring_order: RingOrder,
    /// More devices, each for a copy of the journal and no chunks.
    pub journal_devices: Vec<PathBuf>,
    /// The room for the journal on each device, from 256 KiB to 2 GiB. `None` is a 64th of the smallest
    /// device, up to 64 MiB or four chunks.
    pub journal_bytes: Option<u64>,
    /// Whether to destroy what the devices hold. A mounted device is refused even so.
    pub force: bool,
}

impl NewPool {
    /// These devices, with every other option at its default.
    pub fn new(devices: Vec<PathBuf>) -> Self {
        Self {
            devices,
            file_bytes: None,
            chunk_bytes: None,
            parity: 0,
            ring_order: RingOrder::default(),
            journal_devices: Vec::new(),
            journal_bytes: None,
            force: false,
        }
    }

    pub(super) fn plan(
        &self,
        pool: PoolId,
        devices: &[(&str, &Profile)],
    ) -> Result<Vec<Superblock>> {
        let (devices, own) = devices.split_at(devices.len() - self.journal_devices.len());
        let chunk_bytes = self
            .chunk_bytes
            .unwrap_or_else(|| chunk_bytes_for(devices.iter().map(|&(_, profile)| profile)));
        let mut all = Superblock::plan(
            pool,
            Shape {
                chunk_bytes,
                parity: self.parity,
                order: self.ring_order,
                journal_bytes: self.journal_bytes,
            },
            devices,
        )?;
        let members = all.len() + own.len();
        if members > Superblock::MEMBERS_MAX {
            bail!(Invalid, "a pool has at most {} devices, not {members}", Superblock::MEMBERS_MAX);
        }
        for (name, profile) in own {
            let (device, members) = (DeviceId(all.len() as u16), members as u16);
            all.push(Superblock { device, members, ..all[0].clone() }.for_another(name, profile)?);
        }
        Ok(all)
    }
}

pub(super) fn create(new: &NewPool) -> Result<()> {
    let (mut made, paths): (_, Vec<_>) =
        (Vec::new(), new.devices.iter().chain(&new.journal_devices).collect());
    let mut attempt = || {
        let mut devices = Vec::new();
        for (at, &path) in paths.iter().enumerate() {
            if paths[..at].iter().any(|other| Address::is_same(other, path)) {
                bail!(
                    Invalid,
                    "{} is given twice; a device is one member of a pool",
                    path.display()
                );
            }
            if let (Some(bytes), Address::Path(_)) = (new.file_bytes, Address::parse(path)?) {
                let name = path.display().to_string();
                new.plan(
                    PoolId(0),
                    &vec![(name.as_str(), &Profile::unmeasured(bytes)); paths.len()],
                )?;
                let old = path.symlink_metadata().ok();
                if new.force && old.as_ref().is_some_and(|old| old.is_file() && old.len() != bytes)
                {
                    let _lock = device::open(path)?;
                    fs::remove_file(path)
                        .map_err(|cause| Error::io(format_args!("cannot replace {name}"), cause))?;
                }
                if path.symlink_metadata().is_err() {
                    make_file(path, bytes)?;
                    made.push(path);
                }
            }
            devices.push(Blocking::new(device::open(path)?, &Clock::Real)?);
        }
        let mut id = [0; 16];
        getrandom(&mut id, GetRandomFlags::empty())
            .map_err(|cause| Error::io("cannot name the pool", cause))?;
        format(&mut devices, PoolId(u128::from_le_bytes(id)), new, &Clock::Real)
    };
    attempt().inspect_err(|_| made.into_iter().for_each(|path| drop(fs::remove_file(path))))
}

pub(super) fn format(
    devices: &mut [Blocking],
    pool: PoolId,
    new: &NewPool,
    clock: &Clock,
) -> Result<()> {
    let paths: Vec<_> = devices.iter().map(|io| io.device.path.clone()).collect();
    let plan = |profiles: &[Profile]| {
        new.plan(pool, &paths.iter().map(String::as_str).zip(profiles).collect::<Vec<_>>())
    };
    plan(&devices.iter().map(|io| Profile::unmeasured(io.device.bytes)).collect::<Vec<_>>())?;
    devices.iter_mut().filter(|_| !new.force).try_for_each(|io| check_unwanted(io, None))?;
    let profiles = side_by_side(devices, clock, &mut |_, _| true, first_profile)?;
    let role = |at| {
        if at + new.journal_devices.len() < paths.len() { Role::Active } else { Role::Journal }
    };
    let roll: Vec<_> =
        (0..paths.len()).map(|at| Member { role: role(at), ..Member::default() }).collect();
    devices
        .iter_mut()
        .zip(&plan(&profiles)?)
        .try_for_each(|(io, superblock)| lay_out(io, superblock, &roll))
}

/// A pool that a device is meant to join, and a test of whether a number is that of one of its members.
type Joined<'a> = (PoolId, &'a dyn Fn(DeviceId) -> bool);

fn first_superblock(io: &mut Blocking) -> Option<Superblock> {
    Superblock::decode(&io.read(0, Superblock::BYTES).ok()?).ok()
}

/// Refuses a device that holds anything.
pub(super) fn check_unwanted(io: &mut Blocking, joined: Option<Joined<'_>>) -> Result<()> {
    let ours = joined.and_then(|(pool, is_member)| {
        first_superblock(io).filter(|found| found.pool == pool).map(|found| is_member(found.device))
    });
    let (contents, path) = (contents(io), &io.device.path);
    match contents.map_err(|cause| Error::io(format_args!("cannot read {path}"), cause))? {
        Some(_) if ours == Some(true) => bail!(
            Refused,
            "{path} has been part of this pool; list it and restart to take it back with its data, or use --force to erase it"
        ),
        Some(_) if ours == Some(false) => {
            bail!(Refused, "{path} has been part of this pool; use --force to erase what it has")
        }
        Some(contents) => bail!(Refused, "{path} holds {contents}; use --force to destroy it"),
        None => Ok(()),
    }
}

/// The state that a device is formatted with when it joins a pool. Its first page is the device's label.
fn newcomers_state(like: &Superblock) -> Vec<u8> {
    State::default().encode(like.pool)
}

/// Destroys what the device holds, and labels it so that [`is_half_added`] knows it from then on.
pub(super) fn label(io: &mut Blocking, like: &Superblock) -> Result<()> {
    let mut write = || {
        erase_ends(io)?;
        io.flush()?;
        io.write(like.state_offsets()[0], &newcomers_state(like)[..PAGE_BYTES])?;
        io.flush()
    };
    write().map_err(|cause| Error::io(format_args!("cannot write {}", io.device.path), cause))
}

/// Whether all that a device holds is what an unfinished attempt to add it has left. `like` is the
/// superblock that it would have.
pub(super) fn is_half_added(
    io: &mut Blocking,
    like: &Superblock,
    is_member: impl Fn(DeviceId) -> bool,
) -> bool {
    let (state, [first, second]) = (newcomers_state(like), like.state_offsets());
    let is_foreign = io.read(0, ends_bytes(io)).map_or(true, |start| signature(&start).is_some());
    let found = first_superblock(io);
    let mut has = |offset, bytes: &[u8]| io.read(offset, bytes.len()).is_ok_and(|it| it == bytes);
    !is_foreign
        && match found {
            // A member has had both copies of its state rewritten before it takes any data.
            Some(found) => {
                found.pool == like.pool && !is_member(found.device) && has(second, &state)
            }
            None => has(first, &state[..PAGE_BYTES]),
        }
}

/// Whether the device would be taken for part of a pool, if it were listed.
pub(super) fn has_superblock(io: &mut Blocking) -> bool {
    contents(io).is_ok_and(|contents| contents == Some(POOL))
}

/// Destroys what the device holds.
fn first_profile(io: &mut Blocking, progress: &mut dyn FnMut(u64) -> bool) -> Result<Profile> {
    erase_ends(io)
        .map_err(|cause| Error::io(format_args!("cannot write {}", io.device.path), cause))?;
    profile_between_ends(io, progress)
}

/// The ends stay as they are, so that a device whose profile is cut short needs no --force.
pub(super) fn profile_between_ends(
    io: &mut Blocking,
    progress: &mut dyn FnMut(u64) -> bool,
) -> Result<Profile> {
    let (bytes, end) = (io.device.bytes, (io.device.bytes / 8).min(SIGNATURE_BYTES as u64));
    let [start, end] =
        [end, bytes - end].map(|offset| offset / PAGE_BYTES as u64 * PAGE_BYTES as u64);
    measure(io, start..end, &Profile::unmeasured(bytes), Effort::Quick, progress)
}

/// What the device holds, unless it is blank.
fn contents(io: &mut Blocking) -> io::Result<Option<&'static str>> {
    for offset in Superblock::offsets(io.device.bytes) {
        if Superblock::decode(&io.read(offset, Superblock::BYTES)?) != Err(Undecodable::Bad) {
            return Ok(Some(POOL));
        }
    }
    let start = io.read(0, ends_bytes(io))?;
    Ok(signature(&start).or((!is_blank(&start)).then_some("data of an unknown kind")))
}

/// How much of each end of a device may have someone else's signature.
fn ends_bytes(io: &Blocking) -> usize {
    io.device.bytes.min(SIGNATURE_BYTES as u64) as usize / PAGE_BYTES * PAGE_BYTES
}

pub(super) fn erase_ends(io: &mut Blocking) -> io::Result<()> {
    let (zeros, end) =
        (vec![0; ends_bytes(io)], io.device.bytes / PAGE_BYTES as u64 * PAGE_BYTES as u64);
    io.write(0, &zeros)?;
    io.write(end - zeros.len() as u64, &zeros)
}

/// One that joins a pool later has no `roll` of its own.
pub(super) fn lay_out(io: &mut Blocking, superblock: &Superblock, roll: &[Member]) -> Result<()> {
    write_layout(io, superblock, roll)
        .map_err(|cause| Error::io(format_args!("cannot write {}", io.device.path), cause))
}

/// The superblocks go last, so that a device is never taken for a member before it is whole.
fn write_layout(io: &mut Blocking, superblock: &Superblock, roll: &[Member]) -> io::Result<()> {
    let (mut pages, is_file) =
        (vec![0; TABLE_PAGES_AT_ONCE * PAGE_BYTES], io.device.witness.is_some());
    // The first write to each part of a new file also commits the file system's own journal.
    let area = superblock.journal_offset()..superblock.table_offset(0);
    for offset in area.clone().step_by(pages.len()).filter(|_| is_file) {
        io.write(offset, &pages[..pages.len().min((area.end - offset) as usize)])?;
    }
    for first in (0..superblock.table_pages()).step_by(TABLE_PAGES_AT_ONCE) {
        let numbers = first..superblock.table_pages().min(first + TABLE_PAGES_AT_ONCE as u32);
        for (number, page) in numbers.clone().zip(pages.chunks_exact_mut(PAGE_BYTES)) {
            TablePage { pool: superblock.pool, device: superblock.device, number }.encode(
                Default::default(),
                [].into_iter(),
                page,
            );
        }
        io.write(superblock.table_offset(first), &pages[..numbers.len() * PAGE_BYTES])?;
    }
    let state = State { members: roll.into(), ..State::default() }.encode(superblock.pool);
    for offset in superblock.state_offsets() {
        io.write(offset, &state)?;
    }
    io.flush()?;
    for offset in Superblock::offsets(superblock.device_bytes) {
        io.write(offset, &superblock.encode())?;
    }
    io.flush()
}
