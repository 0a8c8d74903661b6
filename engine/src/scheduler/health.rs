//! Goes on profiling a device while it works: finds slots that have turned slow, and says when the
//! whole device has.

use std::{collections::VecDeque, io, ops::Range, time::Duration};

use super::{Store, drive::Flight};
use crate::{
    device::{Buf, Op, PAGE_BYTES},
    layout::SlotIndex,
    notice::Notice,
    time::{Now, Tick},
};

/// A write that takes this much longer than it should, besides positioning, has its slot examined.
const SUSPICIOUS_SECONDS: f64 = 0.02;
const SUSPECTS_MAX: usize = 16;
/// A slot is read in this many pieces. One that is slow in each of the passes is a slow region.
const PIECES: u32 = 16;
const PASSES: u8 = 3;
/// In chunk times: between passes, to outlast the device's cache, and after a false alarm.
const PASS_PAUSE: u32 = 10;
const FALSE_ALARM_PAUSE: u32 = 1000;
/// A device on which this many slots turn slow in one run is wearing out.
const RETIRED_WORRYING: u32 = 3;
const DRIFT_NOISE: f64 = 1.03;

struct Examination {
    place: Range<u64>,
    /// A bit for each piece that has been slow every time, and for each still to be read in this pass.
    suspect: u32,
    unread: u32,
    passes: u8,
}

impl Examination {
    fn piece(&self, number: u32) -> Range<u64> {
        let pages = (self.place.end - self.place.start) / PAGE_BYTES as u64;
        let edge = |number: u32| {
            self.place.start + pages * u64::from(number) / u64::from(PIECES) * PAGE_BYTES as u64
        };
        edge(number)..edge(number + 1)
    }
}

pub(super) struct Health {
    suspects: VecDeque<Examination>,
    is_reading: bool,
    paused_until: Tick,
    slow_found: u32,
    is_drifting: bool,
}

impl Health {
    pub fn new() -> Self {
        Self {
            suspects: VecDeque::with_capacity(SUSPECTS_MAX),
            is_reading: false,
            paused_until: Tick::ZERO,
            slow_found: 0,
            is_drifting: false,
        }
    }

    pub fn is_degrading(&self) -> bool {
        self.is_drifting || self.slow_found >= RETIRED_WORRYING
    }

    /// The next piece to be read, and from when.
    pub fn next_piece(&self) -> Option<(Range<u64>, Tick)> {
        let first = self.suspects.front().filter(|_| !self.is_reading)?;
        Some((first.piece(first.unread.trailing_zeros()), self.paused_until))
    }
}

impl Store {
    /// Looks at a write to slot `index` that took `excess` seconds longer than allowed.
    pub(super) fn watch_write(&mut self, at: usize, index: SlotIndex, excess: f64) {
        let drive = &mut self.drives[at];
        let (health, overhead) =
            (&mut drive.health, drive.superblock.profile.overhead_ns_max as f64 / 1e9);
        if excess > overhead + SUSPICIOUS_SECONDS
            && let Some(place) = drive.superblock.map.place(index)
        {
            if health.suspects.len() == SUSPECTS_MAX {
                health.suspects.remove(1);
            }
            let all = (1 << PIECES) - 1;
            health.suspects.push_back(Examination { place, suspect: all, unread: all, passes: 0 });
        }
        // The flag goes up when the device has used half of the time that admission left spare.
        let (load, drift) = (self.reservations.booking.load, drive.pace.drift());
        let used = if health.is_drifting { 0.25 } else { 0.5 };
        let is_drifting = drift > DRIFT_NOISE && load * drift > load + used * (1.0 - load);
        if is_drifting && !health.is_drifting {
            self.notices.post(Notice::DeviceSlow { path: drive.path.clone(), drift, load });
        }
        health.is_drifting = is_drifting;
    }

    pub(super) fn examine(&mut self, at: usize, now: Now) -> bool {
        let drive = &mut self.drives[at];
        let Some(((piece, _), loan)) = drive.health.next_piece().zip(self.lender.borrow(true))
        else {
            return false;
        };
        drive.health.is_reading = true;
        drive.submit(
            Op::read(piece.start, loan.into_buf(), 0..(piece.end - piece.start) as usize, 0),
            Flight::Examination,
            now.tick,
        );
        true
    }

    /// A piece that cannot be read at all is as bad as a slow one.
    pub(super) fn examined(
        &mut self,
        at: usize,
        buf: Buf,
        took: Duration,
        result: io::Result<()>,
        now: Now,
    ) {
        drop(self.lender.lend(buf));
        let (drive, chunk_time) = (&mut self.drives[at], self.reservations.booking.chunk_time);
        let (health, profile) = (&mut drive.health, &mut drive.superblock.profile);
        let exam = health.suspects.front_mut().expect("it is being read");
        let (number, seconds) =
            (exam.unread.trailing_zeros(), took.as_secs_f64() / drive.pace.drift().max(1.0));
        let piece = exam.piece(number);
        (health.is_reading, exam.unread) = (false, exam.unread & !(1 << number));
        if result.is_ok() && !profile.is_slow(piece.start, piece.end - piece.start, seconds) {
            exam.suspect &= !(1 << number);
        }
        if exam.unread != 0 {
            return;
        }
        (exam.unread, exam.passes) = (exam.suspect, exam.passes + 1);
        health.paused_until =
            now.tick + chunk_time * if exam.suspect == 0 { FALSE_ALARM_PAUSE } else { PASS_PAUSE };
        let Some(exam) =
            health.suspects.pop_front_if(|exam| exam.suspect == 0 || exam.passes == PASSES)
        else {
            return;
        };
        if exam.suspect != 0 && drive.failure.is_none() {
            let region = exam.piece(exam.suspect.trailing_zeros()).start
                ..exam.piece(exam.suspect.ilog2()).end;
            let mut trial = profile.clone();
            trial.add_slow(region.clone());
            health.slow_found += 1;
            // A device that is slow nearly everywhere is still better than none.
            if drive.superblock.map.usable(&trial)
                >= drive.superblock.map.slots.div_ceil(2).min(drive.superblock.map.usable(profile))
            {
                *profile = trial;
                self.notices.post(Notice::SlotRetired { path: drive.path.clone(), region });
                self.reprofiled(at);
            }
        }
    }

    /// Stores a device's changed profile, and draws the consequences.
    pub(super) fn reprofiled(&mut self, at: usize) {
        self.drives[at].reshape();
        self.retire_free_slots(at);
        self.checkpointer.want_both_copies();
        self.rebook();
    }

    pub(super) fn health_warnings(&self, at: usize) -> impl Iterator<Item = String> {
        let (drive, load) = (&self.drives[at], self.reservations.booking.load);
        let drifting =
            drive.health.is_drifting.then(|| Notice::slow_device(drive.pace.drift(), load));
        let found = Some(drive.health.slow_found).filter(|&found| found >= RETIRED_WORRYING);
        drifting.into_iter().chain(found.map(|found| {
            format!("{found} of its slots have turned slow since the pool was opened; replace it")
        }))
    }
}
