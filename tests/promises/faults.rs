//! What goes wrong: bad writes, stalls, disks that die or go missing and return, and crashes.

use std::time::Duration;

use fastrand::Rng;
use forebay_engine::{
    DeviceState, Status,
    simulation::{Crash, Disk, Fault},
};

use crate::{machine::Shape, world::World};

/// The least stall that a plan allows for.
const SHORT_STALL_MILLIS: u64 = 100;

pub struct Mischief {
    /// How many disks may be harmed in one life. Mostly that is the parity, so that nothing may be lost.
    victims_max: usize,
    victims: Vec<usize>,
    /// This disk never leaves. Two sets that were each written without the other cannot be opened.
    pub anchor: usize,
    is_dead: Vec<bool>,
    is_missing: Vec<bool>,
    has_failed: Vec<bool>,
}

impl Mischief {
    pub fn new(shape: &Shape, rng: &mut Rng) -> Self {
        let disks = shape.slots.len();
        Self {
            victims_max: usize::from(shape.parity) + usize::from(rng.u8(..4) == 0),
            victims: Vec::new(),
            anchor: rng.usize(..disks),
            is_dead: vec![false; disks],
            is_missing: vec![false; disks],
            has_failed: vec![false; disks],
        }
    }

    pub fn add_disk(&mut self) {
        [&mut self.is_dead, &mut self.is_missing, &mut self.has_failed]
            .into_iter()
            .for_each(|flags| flags.push(false));
    }

    pub fn forget(&mut self, disk: usize) {
        self.victims.retain(|&victim| victim != disk);
        (self.is_dead[disk], self.is_missing[disk]) = (false, false);
    }

    pub fn is_away(&self, disk: usize) -> bool {
        self.is_dead[disk] || self.is_missing[disk] || self.has_failed[disk]
    }
}

impl World {
    pub fn random_crash(&mut self) -> Crash {
        if self.rng.u8(..4) == 0 { Crash::Kill } else { Crash::PowerCut }
    }

    pub fn plan_crash(&mut self) {
        let (writes, crash) = (self.rng.u64(1..40), self.random_crash());
        self.trace(format_args!("{crash:?} after {writes} writes"));
        self.machine.simulation.crash_after(writes, crash);
    }

    pub fn make_mischief(&mut self) {
        let Some(&victim) = self.rng.choice(&self.mischief.victims) else {
            return if self.rng.u8(..4) == 0 {
                self.stall_any()
            };
        };
        match self.rng.u8(..12) {
            0 => self.stall_any(),
            _ if self.mischief.is_dead[victim] => self.set_dead(victim, false),
            1..=3 if victim != self.mischief.anchor => self.set_dead(victim, true),
            4 if victim != self.mischief.anchor => self.hang(victim),
            _ => self.miswrite(victim),
        }
    }

    fn miswrite(&mut self, disk: usize) {
        for _ in 0..self.rng.u8(1..=3) {
            let faults = [Fault::Drop, Fault::Tear, Fault::Corrupt, Fault::Misdirect];
            let (writes, fault) = (self.rng.u64(..12), faults[self.rng.usize(..4)]);
            self.trace(format_args!("{fault:?} on disk {disk} after {writes} writes"));
            self.machine.disks[disk].plan_fault(writes, fault);
        }
    }

    fn stall(&mut self, disk: usize, millis: u64) {
        self.trace(format_args!("disk {disk} stalls for {millis} ms"));
        self.machine.simulation.stall(&self.machine.disks[disk], Duration::from_millis(millis));
        // Two short stalls may run together.
        self.life.has_hung |= self.life.has_stalled || millis > SHORT_STALL_MILLIS;
        self.life.has_stalled = true;
        let is_short = millis <= SHORT_STALL_MILLIS;
        self.tally.add(if is_short { "fault: short stall" } else { "fault: long stall" }, 1);
    }

    /// A stall that costs no stripe its parity, and so is no excuse for a loss.
    fn stall_any(&mut self) {
        let has_parity = self.streams.iter().any(|stream| stream.parity > 0);
        let most = if has_parity || self.rng.bool() { SHORT_STALL_MILLIS } else { 3000 };
        let members = self.changes.members();
        let (disk, millis) = (members[self.rng.usize(..members.len())], self.rng.u64(1..=most));
        self.stall(disk, millis);
    }

    /// Long enough to be gone round, and sometimes to be given up on.
    fn hang(&mut self, disk: usize) {
        let millis = if self.rng.bool() { self.rng.u64(600..3000) } else { 12_000 };
        self.machine.record().harm(disk);
        self.life.lacks_disk = true;
        self.shed_load();
        self.stall(disk, millis);
        self.machine.record().returned_in[disk] = Some(self.life.number);
    }

    pub fn set_dead(&mut self, disk: usize, is_dead: bool) {
        self.trace(format_args!("disk {disk} is dead: {is_dead}"));
        self.machine.record().harm(disk);
        (self.mischief.is_dead[disk], self.life.lacks_disk) = (is_dead, true);
        self.shed_load();
        self.machine.disks[disk].set_dead(is_dead);
        self.machine.record().returned_in[disk] = (!is_dead).then_some(self.life.number);
    }

    /// Chooses the victims of a new life, and which of them are there.
    pub fn disks_at_start_up(&mut self) -> Vec<Disk> {
        let (members, may_miss) = (self.changes.members(), self.changes.may_miss_disks());
        if self.life.number == 1 || self.rng.u8(..4) == 0 {
            self.machine.disks.iter().for_each(Disk::cancel_faults);
            self.mischief.victims =
                self.rng.choose_multiple(members.iter().copied(), self.mischief.victims_max);
        }
        for disk in self.changes.listed() {
            let Mischief { victims, anchor, is_dead, is_missing, .. } = &mut self.mischief;
            let was_away = is_dead[disk] || is_missing[disk];
            let may_leave = victims.contains(&disk) && disk != *anchor && may_miss;
            let is_away = may_leave && self.rng.u8(..if was_away { 2 } else { 4 }) == 0;
            (is_dead[disk], is_missing[disk]) = (false, is_away);
            self.machine.disks[disk].set_dead(false);
            if is_away {
                self.machine.record().harm(disk);
                self.life.lacks_disk = true;
            }
            self.tally.note("fault: disk missing at start-up", is_away);
            self.tally.note("fault: disk back at start-up", was_away && !is_away);
        }
        self.mischief.has_failed.fill(false);
        self.trace(format_args!("open, missing: {:?}", self.mischief.is_missing));
        let present =
            self.changes.listed().into_iter().filter(|&disk| !self.mischief.is_missing[disk]);
        present.map(|disk| self.machine.disks[disk].clone()).collect()
    }

    pub fn see_devices(&mut self, status: &Status) {
        self.see_members(status);
        for device in &status.devices {
            let Some(disk) = device.number.map(|number| self.changes.disk(number)) else {
                continue;
            };
            if device.state == DeviceState::Missing && !self.mischief.is_missing[disk] {
                assert!(self.machine.record().harmed_in[disk] > 0, "{device:?} has gone");
                self.tally.note("fault: disk unusable after bad writes", !self.life.lacks_disk);
                self.machine.record().harm(disk);
                self.life.lacks_disk = true;
            }
            let has_failed = device.state == DeviceState::Failed;
            let had_failed = std::mem::replace(&mut self.mischief.has_failed[disk], has_failed);
            assert!(!has_failed || self.life.lacks_disk, "a good disk has failed: {device:?}");
            self.tally.note("fault: disk seen to fail", has_failed && !had_failed);
            self.tally.note("fault: disk taken back while running", had_failed && !has_failed);
        }
    }
}
