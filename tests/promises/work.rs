//! What users do: sending in every way that there is, waiting, removing streams, and upkeep.

use std::{ops::RangeInclusive, time::Duration};

use forebay_engine::{ErrorKind, Result, Timestamp, simulation::Load};

use crate::{
    elements::{TAGS, frame_time},
    machine::CHUNK_BYTES,
    model::{Element, Pledge, Standing},
    streams::Kind,
    world::World,
};

/// A sender stops once this many have come during one call. A known limit is that a reservation can
/// leave one disk no spare time, for as long as it runs. A call that still does not end is a bug.
const ARRIVALS_MAX: usize = 3000;
const FLOOD_RATE: u64 = 2_000_000;

impl World {
    pub fn send(&mut self, at: usize) {
        match self.streams[at].kind {
            Kind::Frames | Kind::Keyed => self.record(at),
            Kind::Log => self.append(at),
            Kind::Reserved => self.pause(),
            Kind::Flood => self.flood(),
        }
    }

    pub fn pause(&mut self) {
        let is_long = self.rng.u8(..3) == 0;
        let time = Duration::from_micros(self.rng.u64(..if is_long { 2_500_000 } else { 300_000 }));
        self.trace(format_args!("sleep for {time:?}"));
        self.machine.simulation.sleep(&self.pool(), time);
    }

    /// Adds an element to the model, and returns its bytes.
    fn enter(&mut self, at: usize, bytes: usize, tag: u64, time: RangeInclusive<i64>) -> Vec<u8> {
        let (stream, mut element) = (&mut self.streams[at], vec![0; bytes]);
        stream.maker.fill(stream.elements.len() as u64, tag, &mut element);
        stream.elements.push(Element {
            bytes,
            tag,
            time,
            sent_at: self.machine.now(),
            life: self.life.number,
            chunks_before: self.machine.record().chunks_written,
            standing: Standing::Taken,
            has_met_crash: false,
            may_be_remnant: false,
        });
        element
    }

    /// Sends a writer a little, which goes to the journal, or enough for some chunks.
    fn record(&mut self, at: usize) {
        if self.streams[at].writer.is_none() {
            let writer = self.pool().writer(&self.streams[at].options);
            self.streams[at].writer = self.heard(self.streams[at].parity, writer);
            self.streams[at].writer_start = self.streams[at].elements.len();
        }
        let Some(mut writer) = self.streams[at].writer.take() else { return };
        let most = if self.rng.bool() { 0 } else { 7 * CHUNK_BYTES as usize };
        let count = self.rng.usize(2..4 + most / self.streams[at].element_bytes);
        let (ending, first) = (self.rng.u8(..8), self.streams[at].elements.len());
        let (name, end) = (self.streams[at].name(), first + count);
        self.trace(format_args!("write {name} {first}..{end}, ending {ending}"));
        let mut tag = self.rng.u64(..TAGS);
        let sent = (0..count).try_for_each(|_| {
            tag = if self.rng.u8(..12) == 0 { self.rng.u64(..TAGS) } else { tag };
            self.write_one(at, &mut writer, tag)
        });
        let (answer, pledge, writer) = match ending {
            0..3 => (sent.and_then(|()| writer.sync()), Some(Pledge::Synced), Some(writer)),
            3 => (sent.and_then(|()| writer.finish().map(drop)), Some(Pledge::Finished), None),
            _ => (sent, None, Some(writer)),
        };
        let is_heard = self.heard(self.streams[at].parity, answer).is_some();
        let stream = &mut self.streams[at];
        stream.writer = writer.filter(|_| is_heard);
        for element in &mut stream.elements[stream.writer_start..] {
            match pledge {
                _ if !is_heard => element.doubt(),
                Some(pledge) => element.pledge(pledge),
                None => {}
            }
        }
    }

    fn write_one(
        &mut self,
        at: usize,
        writer: &mut forebay_engine::Writer,
        tag: u64,
    ) -> Result<()> {
        let (bytes, ordinal) = (self.streams[at].element_bytes, self.streams[at].elements.len());
        if self.streams[at].kind == Kind::Frames {
            let time = frame_time(ordinal);
            return writer.append(&self.enter(at, bytes, tag, time..=time));
        }
        // A real clock never stands still.
        self.machine.simulation.sleep(&self.pool(), Duration::from_micros(1));
        let (bytes, before) = (self.rng.usize(8..=bytes), self.machine.now());
        let answer = writer.append_keyed(&self.enter(at, bytes, tag, 0..=0), &[("tag", tag)]);
        self.streams[at].elements[ordinal].time = before..=self.machine.now();
        answer
    }

    fn append(&mut self, at: usize) {
        let (pool, first, mut pending) = (self.pool(), self.streams[at].elements.len(), Vec::new());
        let end = first + self.rng.usize(1..16);
        self.trace(format_args!("append {} {first}..{end}", self.streams[at].name()));
        for _ in first..end {
            let most = if self.rng.bool() { 300 } else { pool.append_bytes_max() };
            let (bytes, now) = (self.rng.usize(8..=most), self.machine.now());
            let element = self.enter(at, bytes, 0, now..=now);
            pending.push(pool.submit(self.streams[at].name(), &element));
            self.machine.simulation.sleep(&pool, Duration::from_micros(self.rng.u64(1..500)));
        }
        for (ordinal, pending) in (first..).zip(pending) {
            let answer = pending.and_then(|pending| pending.wait());
            let is_heard = self.heard(self.streams[at].parity, answer).is_some();
            let element = &mut self.streams[at].elements[ordinal];
            element.time = element.sent_at..=self.machine.now();
            if is_heard { element.pledge(Pledge::Appended) } else { element.doubt() }
        }
    }

    fn start_sender(&mut self, at: usize, rate: u64) -> Result<()> {
        let stream = &self.streams[at];
        let (maker, arrivals, first) =
            (stream.maker, stream.arrivals.clone(), stream.elements.len() as u64);
        let sender = move |sent, time: Timestamp, place: Option<&mut [u8]>| {
            let mut arrivals = arrivals.lock().unwrap();
            arrivals.push((time.unix_nanos(), place.is_some()));
            place.into_iter().for_each(|place| maker.fill(first + sent, 0, place));
            arrivals.len() < ARRIVALS_MAX
        };
        let load = Load { rate, element_bytes: stream.element_bytes, has_payload: true };
        self.trace(format_args!("feed {} from {first} at {rate} B/s", stream.name()));
        self.machine.simulation.feed_from(&self.pool(), &stream.options, load, sender)
    }

    pub fn start_reserved(&mut self) {
        let Some(at) = self.streams.iter().position(|s| s.kind == Kind::Reserved) else { return };
        // With disks missing it may still be admitted, and leave other work hardly any time.
        if self
            .pool()
            .status()
            .is_ok_and(|status| self.life.lacks_disk && status.reserved_share > 0.7)
        {
            return;
        }
        match self.start_sender(at, self.streams[at].options.rate.unwrap()) {
            // Fewer disks may have no room for it, and holds may then take what it had.
            Err(error)
                if error.kind() == ErrorKind::Invalid
                    && (self.unretained_until > 0 || self.changes.has_changed_pool()) =>
            {
                self.trace(format_args!("not admitted: {error}"));
                self.unretained_until = i64::MAX;
            }
            answer => _ = self.heard(self.streams[at].parity, answer),
        }
    }

    /// Reservations that no longer fit stand, and leave other work no time at all. So one that
    /// may not outlast the loss of another disk is ended first, as its operator would end it.
    pub fn shed_load(&mut self) {
        let Some(stream) = self.streams.iter().find(|s| s.kind == Kind::Reserved) else { return };

        let harmed = self.machine.record().harmed_since(self.life.number);
        let survives = stream.options.survives_failures && harmed <= stream.parity;
        if self.machine.shape.is_slow && !survives {
            let dismissed = self.pool().dismiss(stream.name());
            self.heard(0, dismissed);
        }
    }

    /// All of the floods come at once.
    fn flood(&mut self) {
        let (pool, mut started) = (self.pool(), Vec::new());
        for at in 0..self.streams.len() {
            if self.streams[at].kind == Kind::Flood {
                let answer = self.start_sender(at, FLOOD_RATE);
                started.extend(self.heard(self.streams[at].parity, answer).map(|()| at));
            }
        }
        if !started.is_empty() {
            self.machine.simulation.sleep(&pool, Duration::from_millis(self.rng.u64(200..2000)));
        }
        for at in started {
            let dismissed = pool.dismiss(self.streams[at].name());
            self.heard(self.streams[at].parity, dismissed);
        }
    }

    /// Enters what the senders that cannot wait have sent since the last step.
    pub fn take_arrivals(&mut self) {
        let (has_crashed, life) = (self.has_crashed(), &mut self.life);
        let harmed = self.machine.record().harmed_since(life.number);
        for stream in self.streams.iter_mut().rev() {
            let survives = stream.options.survives_failures && harmed <= stream.parity;
            let is_promised = stream.kind == Kind::Reserved
                && !(has_crashed || life.has_hung)
                && (survives || !life.lacks_disk);
            let arrivals = std::mem::take(&mut *stream.arrivals.lock().unwrap());
            self.tally
                .note("limit: work waited until a sender stopped", arrivals.len() >= ARRIVALS_MAX);
            for (time, is_taken) in arrivals {
                let ordinal = stream.elements.len();
                assert!(is_taken || !is_promised, "promise 1: element {ordinal} was dropped");
                life.has_dropped |= !is_taken;
                stream.elements.push(Element {
                    bytes: stream.element_bytes,
                    tag: 0,
                    time: time..=time,
                    sent_at: time,
                    life: life.number,
                    chunks_before: self.chunks_at_last_stock,
                    standing: if is_taken { Standing::Taken } else { Standing::Dropped },
                    has_met_crash: false,
                    may_be_remnant: false,
                });
                for (what, is_so) in [
                    ("1: element taken within its reservation", true),
                    ("1: the same while another stream dropped", life.has_dropped),
                    ("1: the same with a disk dead", life.lacks_disk),
                    ("5: element taken with the holds' room full", life.is_room_full),
                ] {
                    self.tally.note(what, is_promised && is_so);
                }
            }
        }
        self.chunks_at_last_stock = self.machine.record().chunks_written;
    }

    pub fn keep_house(&mut self) {
        let (pool, chore) = (self.pool(), self.rng.u8(..5));
        self.trace(format_args!("chore {chore}"));
        let written = match chore {
            0 => pool.scrub(|_, _| true).map(|repaired| repaired.written),
            1 | 2 => pool.rebuild(|_, _| true).map(|repaired| repaired.written),
            _ => pool.tidy().map(|()| 0),
        };
        // What a hold by query has matched since may not fit, and nor may a rebuild.
        let lacks_room =
            |text: String| text.contains("may keep only") || text.contains("no room to");
        let written = written.or_else(|e| if lacks_room(e.to_string()) { Ok(0) } else { Err(e) });
        let written = self.heard(0, written).unwrap_or(0);
        self.tally.add("work: chunk repaired", written);
    }

    pub fn remove(&mut self, at: usize) {
        let is_held = self.holds.iter().any(|hold| hold.choice.stream == at);
        if is_held || self.streams[at].kind == Kind::Reserved {
            return;
        }
        self.trace(format_args!("remove {}", self.streams[at].name()));
        self.streams[at].writer = None;
        let answer = match self.pool().remove_stream(self.streams[at].name()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return,
            answer => answer,
        };
        let is_heard = self.heard(self.streams[at].parity, answer).is_some();
        for element in self.streams[at].elements.iter_mut() {
            if element.standing != Standing::Removed {
                element.standing = if is_heard { Standing::Removed } else { Standing::Doubtful };
            }
        }
        self.streams[at].removed_in = self.life.number;
        self.tally.note("work: stream removed", is_heard);
    }
}
