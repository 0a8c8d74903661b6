//! Reads the devices' copies of the state, chooses the latest, and checks that all have one history.

use super::members::{Member, too_new};
use crate::{
    device::PAGE_BYTES,
    error::{Error, Result, bail, error},
    layout::{Amendment, Base, Kinship, PoolId, Role, State, Undecodable},
};

/// The latest state on any of the members, unless two of them have different histories.
pub(super) fn latest_state(members: &mut [Member]) -> Result<Option<State>> {
    let (mut latest, mut summaries): (Option<(State, usize)>, _) = (None, Vec::new());
    for (at, member) in members.iter_mut().enumerate() {
        let own = own_state(member)?;
        summaries.push(own.as_ref().map(|own| State {
            totals: own.totals,
            members: own.members.clone(),
            lineage: own.lineage.clone(),
            ..State::default()
        }));
        let both = own.map(|own| (own, at)).into_iter().chain(latest);
        latest = both.max_by_key(|(state, _)| state.totals.generation);
    }
    let Some((mut state, author)) = latest else { return Ok(None) };
    for (member, own) in members.iter().zip(summaries) {
        let (id, author) = (member.superblock.device, &members[author].io.device.path);
        let known = state.members.get(id.index()).filter(|known| known.role != Role::Removed);
        let Some((own, known)) = own.zip(known) else { continue };
        let path = &member.io.device.path;
        if was_written_apart(&own, known.generation, &state) {
            bail!(
                Refused,
                "{author} and {path} were each written while the other was missing, and their histories cannot be merged; list only one side's devices"
            );
        }
        match state.lineage.kinship(&own.lineage, own.totals.generation) {
            Kinship::Diverged => return Err(diverged(path, author)),
            kinship => state.lineage.anchor(id, kinship),
        }
    }
    Ok(Some(state))
}

/// Whether a member has had checkpoints that the pool's `state` knows nothing of. `known` is the last
/// generation that the state says the member was given.
///
/// A crash can leave a member one checkpoint ahead of that. It is further ahead if it had just come back or a
/// device was missing, but then its checkpoint was also meant for a member that has the pool's state.
fn was_written_apart(own: &State, known: u64, state: &State) -> bool {
    let generation = own.totals.generation;
    let is_shared = own.members.iter().zip(&state.members).any(|(then, now)| {
        then.generation == generation && now.generation == state.totals.generation
    });
    !is_shared && generation > known + 1
}

pub(super) fn diverged(path: &str, other: &str) -> Error {
    error!(
        Refused,
        "{path} and {other} have each been written without the other, or are from two copies of the pool, and their histories cannot be merged; list only one side's devices"
    )
}

/// A member's own latest state. Also tells the member which of its copies is the older.
pub(super) fn own_state(member: &mut Member) -> Result<Option<State>> {
    let generation = |state: &Option<State>| state.as_ref().map(|state| state.totals.generation);
    let [a, b] = read_states(member)?;
    member.state_copy = usize::from(generation(&a) > generation(&b));
    Ok(if member.state_copy == 1 { a } else { b })
}

/// The latest state that each copy's base makes.
///
/// A base may have been damaged long ago, and unseen. The amendments that were written after it are then
/// read with the other copy's, and count as that copy's, so that the damaged one is the next to be written.
fn read_states(member: &mut Member) -> Result<[Option<State>; 2]> {
    let [first, second] = [0, 1].map(|copy| read(member, copy, 0, Base::claimed_len, Base::decode));
    let (bases, mut states) = ([first?, second?], [None, None]);
    let ids = bases.each_ref().map(|base| base.as_ref().map(|base| base.id));
    for (own, base) in bases.into_iter().enumerate() {
        let Some(base) = base else { continue };
        let mut amendments = Vec::new();
        for copy in (0..2).filter(|&copy| copy == own || ids[copy] != ids[own]) {
            let offset = base.amendment_offset;
            let found = read(member, copy, offset, Amendment::claimed_len, Amendment::decode)?;
            amendments.extend(found.filter(|amendment| amendment.base == base.id));
        }
        let latest = amendments.into_iter().max_by_key(|amendment| amendment.totals.generation);
        states[own] = latest.map(|amendment| base.amended(amendment));
    }
    Ok(states)
}

/// The structure that starts `offset` into a copy, unless it is absent or damaged.
fn read<T>(
    Member { io, superblock, .. }: &mut Member,
    copy: usize,
    offset: usize,
    claimed_len: fn(&[u8]) -> Option<usize>,
    decode: fn(&[u8], PoolId) -> Result<T, Undecodable>,
) -> Result<Option<T>> {
    let start = superblock.state_offsets()[copy] + offset as u64;
    let len = io.read(start, PAGE_BYTES).ok().and_then(|page| claimed_len(&page));
    let bytes = len
        .filter(|&len| offset + len <= superblock.state_bytes as usize)
        .and_then(|len| io.read(start, len).ok());
    match bytes.map(|bytes| decode(&bytes, superblock.pool)) {
        Some(Err(Undecodable::TooNew)) => Err(too_new(&io.device.path)),
        decoded => Ok(decoded.and_then(Result::ok)),
    }
}
