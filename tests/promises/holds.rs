//! Making and releasing holds, and checking that the pool has those that it acknowledged and no others.

use std::time::Duration;

use forebay_engine::{Error, ErrorKind, Status};

use crate::{
    machine::CHUNK_BYTES,
    model::{Hold, Pledge},
    world::World,
};

impl World {
    pub fn hold(&mut self, at: usize) {
        let (choice, name) = (self.random_choice(at), format!("h{}", self.holds_made));
        let lifetime = (self.rng.u8(..5) == 0).then(|| self.rng.u64(2000..20_000));
        self.holds_made += 1;
        self.trace(format_args!("hold {name} of {choice:?} for {lifetime:?} ms"));
        let (sent, selection) =
            (self.streams[at].elements.len(), self.streams[at].selection(&choice));
        let expires = lifetime.map_or(i64::MAX, |ms| self.machine.now() + ms as i64 * 1_000_000);
        let answer = self.pool().hold(&name, &selection, lifetime.map(Duration::from_millis));
        // While it searches, and until it ends, a hold keeps more than any status may show.
        if choice.query.is_some() || lifetime.is_some() {
            self.kept_slots_max = u64::MAX;
        }
        let is_cut = answer.as_ref().is_ok_and(|status| status.cut);
        let is_certain = match answer {
            Err(error) if !self.has_crashed() && self.is_refusal(&error, expires) => return,
            answer => self.heard(self.streams[at].parity, answer).is_some(),
        };
        self.take_arrivals();
        let elements = &mut self.streams[at].elements;
        let covered = elements[..sent].iter_mut().filter(|e| is_certain && choice.surely_has(e));
        covered.for_each(|element| element.pledge(Pledge::Synced));
        self.tally.note("work: hold by query", is_certain && choice.query.is_some());
        let (life, future, kept) = (self.life.number, elements.len(), Vec::new());
        self.holds.push(Hold { name, choice, life, expires, is_certain, kept, future, is_cut });
        // One that is cut from the start says so, and does not say where.
        self.tally.note("5: hold cut", is_cut);
        if is_certain && !is_cut {
            let kept = self.read_hold(self.holds.len() - 1);
            // If it is cut later, it still keeps what it was acknowledged with.
            self.holds.last_mut().unwrap().kept = kept.into_iter().filter(|&n| n < sent).collect();
        }
    }

    fn is_refusal(&mut self, error: &Error, expires: i64) -> bool {
        let text = error.to_string();
        self.trace(format_args!("refused: {text}"));
        if text.contains("holds may keep only") {
            let sizes = text.split(' ').filter(|word| word.parse::<f64>().is_ok()).count();
            assert!(sizes >= 3, "promise 5: a refusal lacks the numbers: {text}");
            self.tally.add("5: hold refused with the numbers", 1);
            self.life.is_room_full = true;
            return true;
        }
        error.kind() == ErrorKind::NotFound
            || text.contains("has nothing")
            || (text.contains("had ended") && self.machine.now() >= expires)
    }

    pub fn release(&mut self) {
        let Some(at) = self.rng.choice(0..self.holds.len()) else { return };
        self.trace(format_args!("release {}", self.holds[at].name));
        let was_in_force = |world: &Self| world.holds[at].is_in_force(world.machine.now());
        let is_heard = match self.pool().release(&self.holds[at].name) {
            Err(error) if error.kind() == ErrorKind::NotFound && !was_in_force(self) => return,
            answer => self.heard(0, answer).is_some(),
        };
        self.life.is_room_full = false;
        if is_heard {
            let hold = self.holds.remove(at);
            self.released.push((hold.name, self.life.number));
        } else {
            self.holds[at].is_certain = false;
        }
    }

    /// Whether any disk has been sound since `life`, and so must have what the state then said.
    pub fn is_state_safe(&self, life: u32) -> bool {
        self.machine.record().harmed_since(life) < self.changes.members_min
    }

    pub fn see_holds(&mut self, status: &Status) {
        let find = |name: &str| status.holds.iter().find(|hold| hold.name == name);
        for (name, life) in &self.released {
            assert!(find(name).is_none() || !self.is_state_safe(*life), "{name} is back");
        }
        for at in 0..self.holds.len() {
            let is_safe = self.is_state_safe(self.holds[at].life);
            let (hold, now) = (&mut self.holds[at], self.machine.now());
            let Some(found) = find(&hold.name) else {
                assert!(!(hold.is_in_force(now) && is_safe), "promise 2: {hold:?} has gone");
                hold.is_certain = false;
                continue;
            };
            self.tally.note("5: hold cut", found.cut && !hold.is_cut);
            hold.is_cut |= found.cut;
            self.life.is_room_full |= found.cut;
            let has_met_crash = hold.life < self.life.number && self.life.crashes > 0;
            self.tally.note("2: hold found after a crash", hold.is_certain && has_met_crash);
        }
        let has_retention = self.streams.iter().any(|stream| stream.options.retention.is_some());
        let unholdable = status.capacity_bytes.saturating_sub(status.held_bytes_max);
        let kept = status.held_bytes + if has_retention { unholdable } else { 0 };
        self.kept_slots_max = self.kept_slots_max.max(kept / CHUNK_BYTES);
        if self.life.lacks_disk {
            self.unretained_until = self.unretained_until.max(self.machine.now());
        }
    }
}
