//! Holds a reading to the promises: whatever it lacks needs an excuse, and a gap that names it.

use forebay_engine::{Gap, GapKind};

use crate::{
    model::{Choice, Element, Pledge, Standing},
    reading::Reading,
    streams::Stream,
    tally::Tally,
    world::World,
};

/// How far ahead of the ring start-up may take a damaged chunk for a torn one.
const UNTRACED_WRITES_MAX: u64 = 32;

/// Whether a gap of this kind has the element's time.
fn is_named(gaps: &[Gap], kind: GapKind, element: &Element) -> bool {
    gaps.iter().any(|gap| {
        gap.kind == kind
            && gap.first.is_none_or(|first| first.unix_nanos() <= *element.time.end())
            && gap.last.is_none_or(|last| *element.time.start() <= last.unix_nanos())
    })
}

struct Case<'a> {
    world: &'a World,
    stream: &'a Stream,
    choice: &'a Choice,
    reading: &'a Reading,
    /// With no bounds or through a hold, what expired beforehand is not part of a selection.
    names_expiry: bool,
    tally: Tally,
    /// How many absent elements the gaps must count.
    named: u64,
}

impl World {
    pub fn judge(&mut self, choice: &Choice, reading: &Reading, is_through_hold: bool) {
        let (stream, tally) = (&self.streams[choice.stream], Tally::default());
        let names_expiry = choice.window.is_some() && !(is_through_hold && choice.query.is_some());
        let mut case = Case { world: self, stream, choice, reading, names_expiry, tally, named: 0 };
        for (ordinal, element) in stream.elements[..reading.sent].iter().enumerate() {
            if reading.ordinals.binary_search(&ordinal).is_ok() {
                case.credit(ordinal, element);
            } else if choice.surely_has(element) {
                case.excuse(ordinal, element);
            }
        }
        case.check_gaps();
        let tally = case.tally;
        self.tally.join(tally);
    }

    /// Notes what the ring may have been taking when a crash came.
    pub fn mark_remnants(&mut self) {
        for stream in 0..self.streams.len() {
            for ordinal in 0..self.streams[stream].elements.len() {
                let element = &self.streams[stream].elements[ordinal];
                if self.may_have_expired(element) && !self.is_held(stream, ordinal, element) {
                    self.streams[stream].elements[ordinal].may_be_remnant = true;
                }
            }
        }
    }

    fn chunks_since(&self, element: &Element) -> u64 {
        self.machine.record().chunks_written - element.chunks_before
    }

    fn is_held(&self, stream: usize, ordinal: usize, element: &Element) -> bool {
        self.holds.iter().any(|hold| {
            hold.choice.stream == stream
                && hold.is_in_force(self.machine.now())
                && self.is_state_safe(hold.life)
                && hold.keeps(ordinal, element)
        })
    }

    /// Whether so many more chunks would fill the smallest disk, if all had gone there.
    fn is_full_within(&self, chunks: u64) -> bool {
        self.machine.record().chunks_written + chunks >= self.machine.shape.slots_min()
    }

    /// The oldest goes first, so some disk must have gone through every slot that nothing keeps.
    fn may_have_expired(&self, element: &Element) -> bool {
        let unkept = self.machine.shape.slots_min().saturating_sub(self.kept_slots_max);
        self.is_full_within(0) && self.chunks_since(element) >= unkept
    }
}

impl Case<'_> {
    fn harmed_disks(&self, element: &Element) -> usize {
        self.world.machine.record().harmed_since(element.life)
    }

    fn is_beyond_parity(&self, element: &Element) -> bool {
        let faults = self.world.machine.record().faults_since(element.life);
        faults > if element.may_be_remnant { 0 } else { self.stream.parity }
    }

    fn is_held(&self, ordinal: usize, element: &Element) -> bool {
        self.world.is_held(self.choice.stream, ordinal, element)
    }

    /// Retention is so many of the latest bytes, and a crash or a restart cuts a chunk short.
    fn is_retained(&self, element: &Element) -> bool {
        let Some(retention) = self.stream.options.retention else { return false };
        let newest = self.stream.elements.last().unwrap();
        element.life == newest.life
            && element.sent_at > self.world.unretained_until
            && !self.world.life.lacks_disk
            && ((newest.sent_at - element.sent_at) as u128) < retention.as_nanos()
    }

    /// Start-up cannot tell damage from a write that a crash tore, if the ring was about to reach the chunk.
    fn may_seem_expired(&self, element: &Element) -> bool {
        self.is_beyond_parity(element)
            && element.life < self.world.life.number
            && self.world.is_full_within(UNTRACED_WRITES_MAX)
    }

    /// Whether a later element of the same life was read, which shows that this one is missing.
    fn is_hole(&self, ordinal: usize, element: &Element) -> bool {
        let next = self.reading.ordinals.iter().find(|&&next| next > ordinal);
        next.is_some_and(|&next| self.stream.elements[next].life == element.life)
    }

    fn excuse(&mut self, ordinal: usize, element: &Element) {
        let named = |kind| is_named(&self.reading.gaps, kind, element);
        let why = match element.standing {
            Standing::Removed => return,
            Standing::Doubtful => {
                let is_fresh = !self.world.may_have_expired(element) && element.has_met_crash;
                return self.tally.note("2: unacknowledged element gone after a crash", is_fresh);
            }
            Standing::Dropped if named(GapKind::Dropped) => "4: dropped element named",
            Standing::Dropped if !self.is_hole(ordinal, element) => return,
            _ if self.is_beyond_parity(element) && named(GapKind::Lost) => "4: lost element named",
            _ if self.is_untraceable(ordinal, element) => {
                return self.tally.add("limit: loss that no disk had a trace of", 1);
            }
            _ if self.may_be_misnamed(ordinal, element) => {
                return self
                    .tally
                    .add("limit: loss named with the times of what a crash cut off", 1);
            }
            _ => return self.excuse_as_expired(ordinal, element),
        };
        // A gap may have the time of an element that it knows nothing of.
        let is_unknown = self.is_untraceable(ordinal, element)
            || (!self.names_expiry && self.world.may_have_expired(element));
        self.named += u64::from(!is_unknown);
        self.tally.add(why, 1);
    }

    /// With every copy of a stream's last elements harmed, and no state that counts them, nothing
    /// is left to say that they were ever sent.
    fn is_untraceable(&self, ordinal: usize, element: &Element) -> bool {
        let is_counted = element.standing == Standing::Durable(Pledge::Finished)
            && self.world.is_state_safe(element.life);
        self.is_beyond_parity(element)
            && element.life < self.world.life.number
            && !is_counted
            && !self.is_hole(ordinal, element)
    }

    /// A miswritten chunk that a crash cut off can turn up later, with the numbers of elements that were
    /// sent meanwhile. If those are lost too, the gap has that chunk's times.
    fn may_be_misnamed(&self, ordinal: usize, element: &Element) -> bool {
        let is_named_instead = |earlier: &Element| {
            earlier.life < element.life
                && earlier.has_met_crash
                && is_named(&self.reading.gaps, GapKind::Lost, earlier)
        };
        let previous_life = self.stream.elements[..ordinal].iter().rfind(|e| e.life < element.life);
        self.is_beyond_parity(element) && previous_life.is_some_and(is_named_instead)
    }

    /// A small ring can go round between two checkpoints, and a crash then leaves no trace of a stream's
    /// last chunks.
    fn may_have_expired_unseen(&self, ordinal: usize, element: &Element) -> bool {
        element.may_be_remnant
            && !self.is_hole(ordinal, element)
            && element.standing != Standing::Durable(Pledge::Finished)
    }

    fn excuse_as_expired(&mut self, ordinal: usize, element: &Element) {
        let named = |kind| is_named(&self.reading.gaps, kind, element);
        let harmed = self.harmed_disks(element);
        let was_stored = element.standing != Standing::Dropped;
        let broken = match () {
            () if was_stored && self.is_held(ordinal, element) => "2 or 3: it is held",
            () if was_stored && self.is_retained(element) => "1: it is within its retention",
            () if self.may_seem_expired(element) && named(GapKind::Expired) => {
                let is_early = !self.world.may_have_expired(element);
                return self.tally.note("limit: loss named as expiry", is_early);
            }
            () if self.may_seem_expired(element) && !self.names_expiry => return,
            () if !self.world.may_have_expired(element) => "2 or 3: it cannot have expired",
            () if named(GapKind::Expired) => {
                self.named += u64::from(self.names_expiry);
                return self.tally.add("4: expired element named", 1);
            }
            () if named(GapKind::Lost) => "2 or 3: it is said to be lost",
            () if self.may_have_expired_unseen(ordinal, element) => {
                return self.tally.note("limit: expiry that no checkpoint saw", self.names_expiry);
            }
            () if self.names_expiry => "4: no gap names it",
            () => return,
        };
        let (name, gaps) = (self.stream.name(), &self.reading.gaps);
        panic!(
            "promise {broken}, but {name} lacks {ordinal} with {harmed} disks harmed: {element:?} {gaps:?}"
        );
    }

    /// Counts the promises that an element has been kept by.
    fn credit(&mut self, ordinal: usize, element: &Element) {
        let (harmed, pledge) = (self.harmed_disks(element), element.standing);
        let is_owed = pledge != Standing::Doubtful && !self.is_beyond_parity(element);
        let crashed = |own| element.has_met_crash && pledge == Standing::Durable(own);
        let slots: u64 = self.world.machine.shape.slots.iter().sum();
        let has_wrapped = self.world.machine.record().chunks_written > slots;
        let is_outlived = self.world.chunks_since(element) > slots;
        for (what, is_so) in [
            (
                "1: retained element read after the ring wrapped",
                has_wrapped && self.is_retained(element),
            ),
            ("2: synced element read after a crash", crashed(Pledge::Synced)),
            ("2: appended element read after a crash", crashed(Pledge::Appended)),
            ("2: element older than flush_after read after a crash", crashed(Pledge::Aged)),
            ("3: element read with 1 disk harmed", harmed == 1),
            ("3: element read with more disks harmed", harmed > 1),
            (
                "5: held element read after the ring wrapped",
                is_outlived && self.is_held(ordinal, element),
            ),
        ] {
            self.tally.note(what, is_owed && is_so);
        }
    }

    /// Gaps count all that they name, and raise no false alarm.
    fn check_gaps(&mut self) {
        let (gaps, elements) = (&self.reading.gaps, &self.stream.elements);
        let counted: Option<u64> = gaps.iter().map(|gap| gap.elements).sum();
        let is_certain = elements.iter().all(|element| element.standing != Standing::Doubtful);
        if let Some(counted) = counted.filter(|_| self.named > 0 && is_certain) {
            assert!(counted >= self.named, "promise 4: {} are absent: {gaps:?}", self.named);
            self.tally.add("4: count of gaps checked", 1);
        }
        let may_have_lost = !is_certain
            || elements.iter().any(|element| self.is_beyond_parity(element))
            || (self.world.life.crashes > 0 && !self.stream.has_tags());
        let has_lost = gaps.iter().any(|gap| gap.kind == GapKind::Lost);
        assert!(may_have_lost || !has_lost, "promise 3: a loss is reported for nothing: {gaps:?}");
    }
}
