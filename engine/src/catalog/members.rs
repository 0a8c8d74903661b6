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

    /// Uses up the next id. It counts as a removed member's, unless its device goes on to join.
    pub fn reserve_id(&mut self) {
        self.push(Member { role: Role::Removed, ..Member::default() });
    }

    /// Frees the id that was reserved last, for the member that is about to be added.
    pub fn take_reserved_id(&mut self, id: DeviceId) {
        let role = self.0.pop().map(|member| member.role);
        assert_eq!((self.len(), role), (id.index(), Some(Role::Removed)), "it was not reserved");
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
