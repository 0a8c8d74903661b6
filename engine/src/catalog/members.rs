//! The table of every device that the pool has ever had.

use std::ops::{Index, IndexMut};

use super::Ring;
use crate::layout::{DeviceId, Member, Role};

/// The pool's members, indexed by [`DeviceId`]. A removed member keeps its entry, so no id is reused.
pub(crate) struct MemberTable(Vec<Member>);

impl MemberTable {
    pub(super) fn new(members: Vec<Member>) -> Self {
        Self(members)
    }

    /// How many members the pool has had, removed ones included.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Every member's id, in order. The iterator does not borrow the table.
    pub fn ids(&self) -> impl Iterator<Item = DeviceId> + use<> {
        (0..self.0.len() as u16).map(DeviceId)
    }

    pub fn iter(&self) -> impl Iterator<Item = (DeviceId, &Member)> {
        self.ids().zip(&self.0)
    }

    pub(super) fn as_slice(&self) -> &[Member] {
        &self.0
    }

    pub(super) fn push(&mut self, member: Member) {
        self.0.push(member);
    }

    /// Whether a member was missing when the pool was opened, and so has no slots in the ring.
    pub(super) fn is_any_missing(&self, ring: &Ring) -> bool {
        self.iter().any(|(id, member)| member.role != Role::Removed && ring.slots(id).len() == 0)
    }
}

impl Index<DeviceId> for MemberTable {
    type Output = Member;

    fn index(&self, id: DeviceId) -> &Member {
        &self.0[id.index()]
    }
}

impl IndexMut<DeviceId> for MemberTable {
    fn index_mut(&mut self, id: DeviceId) -> &mut Member {
        &mut self.0[id.index()]
    }
}
