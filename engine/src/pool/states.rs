//! Reads a device's two copies of the state, before the reactors start.

use super::members::{Member, too_new};
use crate::{
    device::PAGE_BYTES,
    error::Result,
    layout::{Amendment, Base, PoolId, State, Undecodable},
};

/// The latest state that each copy's base makes.
///
/// A base may have been damaged long ago, and unseen. The amendments that were written after it are then
/// read with the other copy's, and count as that copy's, so that the damaged one is the next to be written.
pub(super) fn read_states(member: &mut Member) -> Result<[Option<State>; 2]> {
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
