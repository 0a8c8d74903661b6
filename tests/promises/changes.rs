//! What operators do to a pool's devices: adding, removing, replacing and resting them, and repeating a
//! change that a crash has cut short. A disk is listed before it joins, and until it is known to have left.

use std::path::PathBuf;

use fastrand::Rng;
use forebay_engine::{DeviceState, Error, ErrorKind, GapKind, Repaired, Result, Status};

use crate::{machine::Shape, world::World};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Active,
    Spare,
    Journal,
}

#[derive(Clone, Copy, Debug)]
struct Bay {
    role: Role,
    is_listed: bool,
    /// Its number in the pool, once the pool has shown one.
    number: Option<u16>,
    /// As of the latest status.
    is_member: bool,
    /// Whether the pool has acknowledged that it has joined, and has not been asked to remove it.
    must_be_member: bool,
    /// How many chunks it had been given when it began to rest.
    rests_at: Option<u64>,
}

impl Bay {
    fn new(role: Role, number: Option<u16>) -> Self {
        let is_member = number.is_some();
        Self { role, is_listed: true, number, is_member, must_be_member: is_member, rests_at: None }
    }
}

/// The disk that is to join and the one that is to leave. A replacement has both.
#[derive(Clone, Copy, Debug)]
struct Change {
    new: Option<usize>,
    old: Option<usize>,
    is_forced: bool,
}

pub struct Changes {
    /// Its own, so that a seed without changes runs as if there were none to choose from.
    rng: Rng,
    /// How many steps in a hundred change a device.
    percent: u8,
    /// One for each of the machine's disks.
    bays: Vec<Bay>,
    /// The change that a crash has cut short, and whether it takes out the disk that never goes missing.
    unfinished: Option<(Change, bool)>,
    /// The fewest members that the pool may have had.
    pub members_min: usize,
    has_changed_pool: bool,
    has_forced: bool,
    has_removed_with_disks_away: bool,
}

impl Changes {
    pub fn new(shape: &Shape, seed: u64) -> Self {
        let (mut rng, disks) = (Rng::with_seed(!seed), shape.slots.len());
        Self {
            percent: [0, 0, 8, 20][rng.usize(..4)],
            rng,
            bays: (0..disks as u16).map(|number| Bay::new(Role::Active, Some(number))).collect(),
            unfinished: None,
            members_min: disks,
            has_changed_pool: false,
            has_forced: false,
            has_removed_with_disks_away: false,
        }
    }

    pub fn is_due(&mut self) -> bool {
        self.rng.u8(..100) < self.percent
    }

    fn those(&self, is_wanted: impl Fn(&Bay) -> bool) -> Vec<usize> {
        (0..self.bays.len()).filter(|&disk| is_wanted(&self.bays[disk])).collect()
    }

    pub fn listed(&self) -> Vec<usize> {
        self.those(|bay| bay.is_listed)
    }

    pub fn members(&self) -> Vec<usize> {
        self.those(|bay| bay.is_member)
    }

    /// The disk that has a number in the pool.
    pub fn disk(&self, number: u16) -> usize {
        let found = self.bays.iter().position(|bay| bay.number == Some(number));
        found.or(self.unseen()).unwrap_or_else(|| panic!("no disk has had the number {number}"))
    }

    /// The disk that may have joined without any status having shown it.
    fn unseen(&self) -> Option<usize> {
        self.unfinished.and_then(|(change, _)| change.new)
    }

    /// A disk that has half left must not run alone, or its history would part from the others'.
    pub fn may_miss_disks(&self) -> bool {
        self.unfinished.is_none_or(|(_, takes_anchor)| !takes_anchor)
    }

    /// Whether the pool may have other disks than it was planned with.
    pub fn has_changed_pool(&self) -> bool {
        self.has_changed_pool
    }

    fn name(&self, disk: usize) -> PathBuf {
        self.bays[disk].number.expect("it has been a member").to_string().into()
    }
}

impl World {
    pub fn change_devices(&mut self) {
        let members = self.changes.members();
        let away: Vec<_> =
            members.iter().copied().filter(|&it| self.mischief.is_away(it)).collect();
        let rng = &mut self.changes.rng;
        let prefers_away = !away.is_empty() && rng.bool();
        let disk = *rng.choice(if prefers_away { &away } else { &members }).unwrap();
        let (kind, is_forced) = (rng.u8(..10), rng.u8(..4) == 0);
        let role = [Role::Active, Role::Active, Role::Spare, Role::Journal][rng.usize(..4)];
        let may_leave = disk != self.mischief.anchor || !self.life.lacks_disk;
        let (new, old) = match kind {
            0..2 => return self.rest(disk),
            2..4 if members.len() < 8 => (Some(role), None),
            4..8 if may_leave && !self.is_needed_for_parity(disk, self.life.lacks_disk) => {
                (None, Some(disk))
            }
            _ if may_leave && members.len() < 8 => {
                let is_journal = self.changes.bays[disk].role == Role::Journal;
                (Some(if is_journal { Role::Journal } else { Role::Active }), Some(disk))
            }
            _ => return,
        };
        let new = new.map(|role| self.install(role));
        let change = Change { new, old, is_forced };
        match old.filter(|&old| old != self.mischief.anchor && !self.mischief.is_away(old)) {
            Some(old) if self.machine.shape.parity == 0 && self.changes.rng.bool() => {
                self.change_with_loose_cable(change, old)
            }
            _ => _ = self.make_change(change),
        }
    }

    /// Puts in a blank disk, and lists it.
    fn install(&mut self, role: Role) -> usize {
        self.mischief.add_disk();
        self.changes.bays.push(Bay::new(role, None));
        self.machine.install_newcomer()
    }

    /// Holds something, and has the disk that is to leave fail for as long as the change takes.
    fn change_with_loose_cable(&mut self, change: Change, old: usize) {
        // The first stream is never one whose sender cannot wait.
        for step in [Self::send, Self::send, Self::send, Self::hold, Self::hold] {
            step(self, 0);
            self.take_stock();
            if self.has_crashed() {
                return;
            }
        }
        if self.is_needed_for_parity(old, true) && change.new.is_none() {
            return;
        }
        self.set_dead(old, true);
        if !self.make_change(change) {
            self.set_dead(old, false);
        }
    }

    /// The pool lets a disk that is away go, though the rest are too few for the parity. Its operator
    /// would replace such a disk.
    fn is_needed_for_parity(&self, disk: usize, may_be_away: bool) -> bool {
        let parity = self.streams.iter().map(|stream| stream.parity);
        let active = self.changes.those(|bay| bay.is_member && bay.role == Role::Active).len();
        let is_short = active <= parity.fold(self.machine.shape.parity.into(), usize::max) + 1;
        is_short && (may_be_away || self.changes.bays[disk].role != Role::Active)
    }

    /// Repeats the change that a crash has cut short. An addition may instead be given up for that of
    /// another disk, with the first disk still listed.
    pub fn resume_change(&mut self) {
        let Some((change, _)) = self.changes.unfinished.filter(|_| !self.has_crashed()) else {
            return;
        };
        if change.old.is_none() && self.changes.rng.bool() {
            self.changes.unfinished = None;
            self.tally.add("device: addition given up after a crash", 1);
            let new = Some(self.install(Role::Active));
            self.make_change(Change { new, ..change });
            return;
        }
        let is_made = self.make_change(change);
        self.tally.note("device: change finished after a crash", is_made);
    }

    /// Returns whether the pool has acknowledged the change.
    fn make_change(&mut self, change: Change) -> bool {
        self.trace(format_args!("{change:?}"));
        if self.changes.unfinished.is_none() && self.changes.rng.u8(..3) == 0 {
            let added = change.new.map_or(0, |_| self.machine.newcomer.writes);
            let end = added + if change.old.is_some() { 30 } else { 1 };
            // Little happens during a profile, so most crashes come in the last steps.
            let steps = 10 + 6 * self.changes.members().len() as u64;
            let start = if self.changes.rng.u8(..4) > 0 { added.saturating_sub(steps) } else { 0 };
            let (writes, crash) = (self.changes.rng.u64(start + 1..end), self.random_crash());
            self.trace(format_args!("{crash:?} after {writes} writes"));
            self.machine.simulation.crash_after(writes, crash);
        }
        let is_any_away = self.changes.members().into_iter().any(|it| self.mischief.is_away(it));
        let is_old_away = change.old.is_some_and(|old| self.mischief.is_away(old));
        self.changes.unfinished = Some((change, change.old == Some(self.mischief.anchor)));
        self.changes.has_changed_pool = true;
        let answer = self.ask_for(change);
        self.take_arrivals();
        let is_refused = !self.has_crashed()
            && answer.as_ref().is_err_and(|error| self.is_change_refused(error, change));
        if let Some(old) = change.old.filter(|_| !is_refused) {
            self.note_removal(old, change);
            self.changes.has_removed_with_disks_away |= is_any_away;
        }
        let is_made = !is_refused && self.heard(0, answer).is_some();
        if self.has_crashed() {
            self.tally.note("device: crash while adding", change.new.is_some());
            self.tally.note("device: crash while removing", change.old.is_some());
            return false;
        }
        self.take_stock();
        if self.has_crashed() || !(is_made || is_refused) {
            return false;
        }
        self.changes.unfinished = None;
        if is_made {
            self.confirm(change, is_old_away);
        } else if let Some(old) = change.old {
            assert!(self.changes.bays[old].is_member, "a refusal has removed disk {old}");
        }
        is_made
    }

    fn ask_for(&self, Change { new, old, is_forced }: Change) -> Result<Repaired> {
        let (pool, simulation, bays) = (self.pool(), &self.machine.simulation, &self.changes.bays);
        if let Some(new) = new {
            let disk = &self.machine.disks[new];
            let mut device = simulation.new_device(disk);
            (device.spare, device.journal) =
                (bays[new].role == Role::Spare, bays[new].role == Role::Journal);
            match old.filter(|_| !bays[new].is_member) {
                Some(old) => {
                    let old = self.changes.name(old);
                    return simulation.replace_device(&pool, &old, (disk, &device), is_forced);
                }
                None => simulation.add_device(&pool, disk, &device)?,
            }
        }
        match old.map(|old| self.changes.name(old)) {
            Some(old) if is_forced => pool.force_remove_device(&old, |_, _| true),
            Some(old) => pool.remove_device(&old, |_, _| true),
            None => Ok(Repaired::default()),
        }
    }

    /// A loss is a reason to refuse only if more disks have been harmed than some stream has parity, or if a
    /// hold already names one that a disk which is away may undo.
    fn is_change_refused(&mut self, error: &Error, change: Change) -> bool {
        let text = error.to_string();
        self.trace(format_args!("refused: {text}"));
        if text.contains("would be lost with it") {
            let parity = self.streams.iter().map(|stream| stream.parity);
            let parity = parity.fold(self.machine.shape.parity.into(), usize::min);
            let faults = self.machine.record().faults_since(1);
            let holds = self.pool().status().unwrap().holds;
            let has_loss =
                holds.iter().flat_map(|hold| &hold.gaps).any(|gap| gap.kind == GapKind::Lost);
            let may_return = has_loss && self.life.lacks_disk;
            assert!((faults > parity || may_return) && !change.is_forced, "promise 3: {text}");
            assert!(text.contains("held by") || text.contains("the journal"), "no cost: {text}");
            self.tally.add("device: refused for a loss", 1);
            return true;
        }
        let needs = ["add one first", "cannot do without", "release some", "in another role"];
        let is_needed = needs.into_iter().any(|words| text.contains(words));
        self.tally.note("device: refused for the pool's needs", is_needed);
        // A disk may fail under a rebuild, and a newcomer may be among the next life's victims.
        is_needed || (self.life.lacks_disk && text.contains("fail"))
    }

    /// Enters in the model that a disk may have left.
    fn note_removal(&mut self, old: usize, change: Change) {
        let mut record = self.machine.record();
        record.removals.retain(|&(disk, _)| disk != old);
        record.removals.push((old, self.life.number));
        let changes = &mut self.changes;
        let others = changes.members().into_iter().filter(|&disk| disk != old).count();
        let joins = change.new.is_some_and(|new| !changes.bays[new].is_member);
        changes.members_min = changes.members_min.min(others + usize::from(joins));
        changes.bays[old].must_be_member = false;
        changes.has_forced |= change.is_forced;
    }

    /// Holds the pool to a change that it has acknowledged.
    fn confirm(&mut self, Change { new, old, is_forced }: Change, is_old_away: bool) {
        if let Some(new) = new {
            assert!(self.changes.bays[new].is_member, "disk {new} has not joined");
            self.changes.bays[new].must_be_member = true;
        }
        if let Some(old) = old {
            assert!(!self.changes.bays[old].is_member, "disk {old} has not left");
            // A disk that stays listed must do no harm, whatever it still has.
            self.changes.bays[old].is_listed = self.changes.rng.bool();
            self.changes.bays[old].number = None;
            self.machine.disks[old].cancel_faults();
            self.machine.disks[old].set_dead(false);
            self.mischief.forget(old);
            let active = self.changes.those(|bay| bay.is_member && bay.role == Role::Active);
            let next = active.into_iter().rfind(|&disk| !self.mischief.is_away(disk));
            if let Some(next) = next.filter(|_| old == self.mischief.anchor) {
                self.mischief.anchor = next;
            }
            self.tally.note("device: removed while away", is_old_away);
            self.tally.note("device: removed by force", is_forced);
        }
        let what = match (new, old) {
            (Some(_), None) => "device: added",
            (None, _) => "device: removed",
            _ => "device: replaced",
        };
        self.tally.add(what, 1);
    }

    /// Rests a disk, or wakes it if it is resting.
    fn rest(&mut self, disk: usize) {
        let is_resting = self.changes.bays[disk].rests_at.take().is_none();
        self.trace(format_args!("disk {disk} rests: {is_resting}"));
        let answer = self.pool().rest_device(&self.changes.name(disk), is_resting);
        if answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::Refused) {
            return self.tally.add("device: refused for the pool's needs", 1);
        }
        if self.heard(0, answer).is_some() && is_resting {
            self.changes.bays[disk].rests_at = Some(self.machine.record().chunks_on[disk]);
            self.life.has_rested = true;
            self.tally.add("device: rested", 1);
        }
    }

    /// Learns who the members are, and checks that against what the pool has acknowledged.
    pub fn see_members(&mut self, status: &Status) {
        self.changes.bays.iter_mut().for_each(|bay| bay.is_member = false);
        for device in &status.devices {
            let Some(number) = device.number else { continue };
            let disk = match device.path.strip_prefix("simulated") {
                Some(index) if device.state != DeviceState::Missing => index.parse().unwrap(),
                _ => self.changes.disk(number),
            };
            let others = self.changes.those(|bay| bay.number == Some(number));
            assert!(others.iter().all(|&other| other == disk), "two disks have had {number}");
            let bay = &mut self.changes.bays[disk];
            (bay.number, bay.is_member) = (Some(number), true);
        }
        let is_state_safe = self.is_state_safe(1);
        for (disk, bay) in self.changes.bays.iter_mut().enumerate() {
            assert!(bay.is_member || !bay.must_be_member || !is_state_safe, "disk {disk} has left");
            // A rest ends with the pool's life, and when any disk fails.
            bay.rests_at = bay.rests_at.filter(|_| self.life.has_rested && !self.life.lacks_disk);
            if let Some(chunks) = bay.rests_at {
                assert_eq!(self.machine.record().chunks_on[disk], chunks, "disk {disk} is resting");
                self.tally.add("device: no chunk written while resting", 1);
            }
        }
    }

    /// A disk that was only away has damaged nothing. So once all members are back, a removal that was
    /// not forced has cost the holds nothing, however many disks were away at the time.
    pub fn audit_removals(&mut self) {
        let Changes { has_forced, has_removed_with_disks_away, .. } = self.changes;
        let has_miswritten = self.machine.record().has_miswritten;
        if has_forced || has_miswritten || self.life.lacks_disk || !has_removed_with_disks_away {
            return;
        }
        for at in 0..self.holds.len() {
            let read = self.read_hold(at);
            let hold = &self.holds[at];
            if hold.is_in_force(self.machine.now() + 1) && !self.has_crashed() {
                let lacks = hold.kept.iter().find(|ordinal| read.binary_search(ordinal).is_err());
                assert_eq!(lacks, None, "a removal has given up an element of {hold:?}");
                let kept = hold.kept.len() as u64;
                self.tally.add("device: held element read after a removal with disks away", kept);
            }
        }
    }
}
