//! A device's superblock as it is in memory, and how far the two copies on the device lag behind it.
//!
//! Each checkpoint writes at most one copy, and the copies take turns, so a crash leaves one of them whole.
//!
//! Invariants:
//! - A change to the superblock leaves both copies stale.
//! - A feature counts as marked only when both copies have it and both have been flushed.

use crate::layout::{Features, Profile, SlotIndex, Superblock};

pub(in crate::store) struct SuperblockCopies {
    superblock: Superblock,
    /// The older copy, which is the next to be written.
    next_copy: usize,
    stale_copies: u8,
    /// The features that each copy has durably.
    marked: [Features; 2],
    /// The copy that the present checkpoint has written, with the features that it had.
    unflushed: Option<(usize, Features)>,
    /// Whether the device knows of the move that the slot map has begun, so that recovery will look for it.
    may_move_slots: bool,
}

impl SuperblockCopies {
    /// Both copies on the device already have the superblock's features.
    pub(super) fn new(superblock: Superblock, next_copy: usize) -> Self {
        Self {
            next_copy,
            // The first checkpoint then looks for slots to move.
            stale_copies: 1,
            marked: [superblock.features; 2],
            unflushed: None,
            may_move_slots: false,
            superblock,
        }
    }

    pub fn get(&self) -> &Superblock {
        &self.superblock
    }

    fn change(&mut self) -> &mut Superblock {
        self.stale_copies = 2;
        &mut self.superblock
    }

    pub fn is_stale(&self) -> bool {
        self.stale_copies > 0
    }

    pub(super) fn set_profile(&mut self, profile: Profile) {
        self.change().profile = profile;
    }

    /// Gives up a move of slots, because the profile that called for it is being replaced.
    pub(super) fn stop_moving_slots(&mut self) {
        self.change().map.stop_moving();
    }

    pub(super) fn retire_slot(&mut self, index: SlotIndex) {
        self.change().map.retire(index);
    }

    /// Moves a slot that is about to be written, if it is the next of a move that the device knows of.
    pub fn advance_move(&mut self, index: SlotIndex) {
        if self.may_move_slots && self.superblock.map.advance(index) {
            self.change();
        }
    }

    /// Fits the slot map to the profile. `enlist` is told each slot that comes into use. Returns whether a
    /// move of slots has begun.
    pub fn tidy_map(&mut self, enlist: impl FnMut(SlotIndex)) -> bool {
        let Superblock { map, profile, .. } = &mut self.superblock;
        let was_moving = map.moves().next().is_some();
        map.tidy(profile, enlist);
        self.may_move_slots &= was_moving;
        !was_moving && map.moves().next().is_some()
    }

    /// Has the next two checkpoints write both copies.
    pub fn rewrite(&mut self) {
        self.change();
    }

    /// Forgets what was written and not flushed, because the device has failed.
    pub(super) fn forget_unflushed(&mut self) {
        self.unflushed = None;
    }

    /// Trusts neither copy of a device that has come back after a failure.
    pub(super) fn distrust(&mut self) {
        self.may_move_slots = false;
        self.rewrite();
    }

    /// Encodes the next copy into `buf`, and returns the offset at which to write it.
    pub fn encode_next(&mut self, buf: &mut [u8]) -> u64 {
        self.superblock.generation += 1;
        buf[..Superblock::BYTES].copy_from_slice(&self.superblock.encode());
        let copy = self.next_copy;
        (self.next_copy, self.stale_copies) = (1 - copy, self.stale_copies - 1);
        self.unflushed = Some((copy, self.superblock.features));
        Superblock::offsets(self.superblock.device_bytes)[copy]
    }

    pub fn checkpoint_flushed(&mut self) {
        self.may_move_slots = true;
        if let Some((copy, features)) = self.unflushed.take() {
            self.marked[copy] = features;
        }
    }

    /// Adds features, which reach the device with the next two checkpoints.
    pub(super) fn mark(&mut self, features: Features) {
        let superblock = self.change();
        superblock.features = superblock.features.with(features);
    }

    pub(super) fn is_marked(&self, features: Features) -> bool {
        self.marked.iter().all(|marked| marked.contains(features))
    }

    #[cfg(any(test, feature = "simulation"))]
    pub(super) fn check_invariants(&self) {
        assert!(self.next_copy < 2 && self.stale_copies <= 2, "a superblock has two copies");
        let is_known = |&marked: &Features| self.superblock.features.contains(marked);
        assert!(self.marked.iter().all(is_known), "a superblock has lost a feature's mark");
    }
}
