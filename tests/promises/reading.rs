//! Reads selections, and checks every element that comes back: its bytes, its time and its place.

use forebay_engine::{ErrorKind, Gap, Item, Reader, Result, Selection, Timestamp};

use crate::{
    elements::{Query, frame_time},
    model::{Choice, Standing},
    streams::Kind,
    world::World,
};

const SECOND: i64 = 1_000_000_000;
/// No reader takes this long to get any further, in the time that a reservation leaves.
const PATIENCE: i64 = 100 * SECOND;

/// What a reader returned.
#[derive(Default)]
pub struct Reading {
    /// How many elements had been sent when it began.
    pub sent: usize,
    pub ordinals: Vec<usize>,
    pub gaps: Vec<Gap>,
}

impl World {
    /// Mostly a window between two elements' times, which may reach into the future.
    pub fn random_choice(&mut self, at: usize) -> Choice {
        let (stream, rng) = (&self.streams[at], &mut self.rng);
        let count = stream.elements.len();
        let time = |ordinal: usize| match stream.elements.get(ordinal) {
            Some(element) => *element.time.start(),
            None if stream.kind == Kind::Frames => frame_time(ordinal),
            None => self.machine.now() + (ordinal - count) as i64 * SECOND / 20,
        };
        let first = count - rng.usize(..=count.min(150));
        let [from, to] = [first, first + rng.usize(1..100)].map(time);
        Choice {
            stream: at,
            window: (rng.u8(..5) > 0).then_some(from..to.max(from + 1)),
            query: (rng.u8(..3) == 0).then(|| Query::random(rng, stream.has_tags())),
        }
    }

    pub fn read_something(&mut self, at: usize) {
        match self.rng.choice(0..self.holds.len()).filter(|_| self.rng.u8(..3) == 0) {
            Some(hold) => drop(self.read_hold(hold)),
            None => {
                let choice = self.random_choice(at);
                self.read(&choice, &self.streams[at].selection(&choice));
            }
        }
    }

    /// Reads everything, through a window, since only then is expiry named.
    pub fn audit(&mut self) {
        for stream in 0..self.streams.len() {
            let window = Some(frame_time(0) - 100_000 * SECOND..frame_time(0) + 100_000 * SECOND);
            let choice = Choice { stream, window, query: None };
            self.read(&choice, &self.streams[stream].selection(&choice));
        }
        for hold in 0..self.holds.len() {
            if self.holds[hold].choice.query.is_some() || self.rng.u8(..4) == 0 {
                self.read_hold(hold);
            }
        }
    }

    pub fn read_hold(&mut self, at: usize) -> Vec<usize> {
        let hold = &self.holds[at];
        // Far enough from its end that it cannot expire before the reader opens.
        if !hold.is_in_force(self.machine.now() + 1) {
            return Vec::new();
        }
        self.read(&hold.choice.clone(), &Selection::hold(&hold.name))
    }

    /// Returns the ordinals of what was read.
    fn read(&mut self, choice: &Choice, selection: &Selection) -> Vec<usize> {
        self.take_stock();
        self.trace(format_args!("read {choice:?} through {:?}", selection.hold));
        let sent = self.streams[choice.stream].elements.len();
        let mut reading = Reading { sent, ..Reading::default() };
        let answer = match self.pool().reader(selection) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            reader => reader.and_then(|reader| self.drain(reader, choice, &mut reading)),
        };
        if self.heard(usize::MAX, answer).is_none() {
            return Vec::new();
        }
        self.take_stock();
        let runs = reading.ordinals.chunk_by(|a, b| a + 1 == *b);
        let runs: Vec<_> = runs.map(|run| run[0]..=run[run.len() - 1]).collect();
        let gaps: Vec<_> = reading.gaps.iter().map(Gap::to_string).collect();
        self.trace(format_args!("got {runs:?} and {gaps:?}"));
        self.judge(choice, &reading, selection.hold.is_some());
        reading.ordinals
    }

    fn drain(&mut self, mut reader: Reader, choice: &Choice, reading: &mut Reading) -> Result<()> {
        let (mut deadline, mut passed) = (0, None);
        loop {
            // A search may go far without a match.
            if passed.replace(reader.bytes_passed()) != passed {
                deadline = self.machine.now() + PATIENCE;
            }
            let Some(item) = reader.next_item()?.filter(|_| !self.has_crashed()) else { break };
            self.take_arrivals();
            if self.machine.now() > deadline - PATIENCE / 2 {
                self.end_full_booking();
            }
            assert!(self.machine.now() < deadline, "a reader waits for ever");
            match item {
                Item::Data(batch) => {
                    deadline = self.machine.now() + PATIENCE;
                    for (time, bytes) in batch.elements() {
                        let ordinal = self.compare(choice, time, bytes);
                        let last = reading.ordinals.last();
                        if last < Some(&ordinal) {
                            reading.ordinals.push(ordinal);
                        } else {
                            let is_new = !reading.ordinals.contains(&ordinal);
                            assert!(
                                is_new && self.may_come_late(choice, ordinal),
                                "promise 4: {ordinal} came after {last:?}"
                            );
                            self.tally.add("limit: cut-off element back out of order", 1);
                        }
                    }
                }
                Item::Gap(gap) => reading.gaps.push(gap),
                _ => {}
            }
        }
        Ok(())
    }

    /// A reservation of all the disks' time leaves a reader none, until its sender is stopped.
    fn end_full_booking(&mut self) {
        let is_full = self.pool().status().is_ok_and(|status| status.reserved_share > 0.95);
        let reserved = self.streams.iter().find(|stream| stream.kind == Kind::Reserved);
        if let Some(stream) = reserved.filter(|_| is_full) {
            let dismissed = self.pool().dismiss(stream.name());
            self.heard(0, dismissed);
            self.unretained_until = i64::MAX;
            self.tally.add("limit: work waited until a sender stopped", 1);
        }
    }

    /// The state says which elements a crash has cut off. If every disk has been harmed, no copy of it may
    /// say so, and they can come back after those that were sent meanwhile.
    fn may_come_late(&self, choice: &Choice, ordinal: usize) -> bool {
        let element = &self.streams[choice.stream].elements[ordinal];
        element.has_met_crash && !self.is_state_safe(element.life)
    }

    /// Returns the ordinal of an element that is just as it was sent, and belongs in the selection.
    fn compare(&mut self, choice: &Choice, time: Option<Timestamp>, bytes: &[u8]) -> usize {
        let may_be_back = !self.is_state_safe(self.streams[choice.stream].removed_in)
            || self.machine.record().harmed_since(self.streams[choice.stream].removed_in)
                > self.machine.shape.parity.into();
        let stream = &mut self.streams[choice.stream];
        let ordinal = stream.maker.ordinal(bytes).filter(|&n| n < stream.elements.len());
        let ordinal = ordinal.expect("promise 4: an element that was never sent");
        let element = &mut stream.elements[ordinal];
        let mut sent = vec![0; element.bytes];
        stream.maker.fill(ordinal as u64, element.tag, &mut sent);
        assert!(bytes == sent, "promise 4: element {ordinal} has wrong bytes");

        let time = time.expect("every element has a time").unix_nanos();
        assert!(element.time.contains(&time), "promise 4: {ordinal} is at {time}: {element:?}");
        element.time = time..=time;
        assert!(choice.surely_has(element), "promise 4: {ordinal} was not selected: {element:?}");
        let is_removed = element.standing == Standing::Removed;
        assert!(!is_removed || may_be_back, "promise 4: {ordinal} was removed, and is back");
        self.tally.add("4: element compared", 1);
        self.tally.note("4: encrypted element compared", stream.options.key_file.is_some());
        self.tally.note("4: element compared through a query", choice.query.is_some());
        ordinal
    }
}
