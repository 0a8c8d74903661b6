//! `scan_set`: which scan, and which part of it, is checked and copied.

use forebay_engine::{Selection, Timestamp};
use forebay_service::Service;

use super::{
    scans::{Scan, Scans},
    survey,
    syntax::{Outcome, Statement, refusal},
    vex::{self, SECOND},
};

/// The scan and window that `scan_set` last chose. The default is the whole of the latest scan.
#[derive(Clone, Default)]
pub struct Pointer {
    label: Option<String>,
    window: Option<(i64, i64)>,
    /// The text that `scan_set = next` searches for in labels.
    search: String,
}

/// A window within one scan, in Unix nanoseconds.
pub struct Part<'a> {
    pub scan: &'a Scan,
    pub from: i64,
    pub to: i64,
}

impl<'a> Part<'a> {
    fn whole(scan: &'a Scan) -> Self {
        let nanos = |time: Option<Timestamp>| time.map_or(0, Timestamp::unix_nanos);
        Self { scan, from: nanos(scan.hold.from), to: nanos(scan.hold.to) }
    }

    pub fn selection(&self) -> Selection {
        let mut selection = Selection::hold(&self.scan.hold.name);
        let at = |nanos| Some(Timestamp::from_unix_nanos(nanos).into());
        (selection.from, selection.to) = (at(self.from), at(self.to));
        selection
    }

    fn narrowed(self, service: &Service, start: &str, stop: &str) -> Outcome<(i64, i64)> {
        // A scan's window begins before its frames do if the sender was idle.
        let first = survey::first(service, &self.selection())?.unwrap_or(self.from);
        let from = match start {
            "" | "s" => self.from,
            "c" => first.midpoint(self.to),
            // An abbreviated time just before the first frame is read as the next hour or day, so parse
            // it again from an earlier base.
            _ => match self.position(start, first)? {
                late if late >= self.to && !start.starts_with('+') => {
                    self.position(start, first.saturating_sub(10 * SECOND))?
                }
                time => time,
            }
            .max(self.from),
        };
        let to = match stop {
            "" => self.to,
            _ => self.position(stop, from.max(first))?.min(self.to),
        };
        if from >= to {
            let (first, end) = (vex::show(first), vex::show(self.to));
            return Err(refusal!(Parameter, "that is no part of a scan from {first} to {end}"));
        }
        Ok((from, to))
    }

    /// Parses a VEX time, `+DURATION` after `base`, or `-DURATION` before the scan's end.
    fn position(&self, text: &str, base: i64) -> Outcome<i64> {
        if text.parse::<i64>().is_ok() {
            return Err(refusal!(Unsupported, "a scan is divided by time, not by bytes"));
        }
        let time = match text.split_at_checked(1) {
            Some(("+", distance)) => vex::duration(distance).map(|by| base.saturating_add(by)),
            Some(("-", distance)) => vex::duration(distance).map(|by| self.to.saturating_sub(by)),
            _ => vex::time(text, base.saturating_sub(base.rem_euclid(SECOND))),
        };
        time.ok_or_else(|| refusal!(Parameter, "{text} is not a time like 13h02m10s, +2s or -2s"))
    }
}

impl Pointer {
    pub fn part<'a>(&self, scans: &'a Scans) -> Outcome<Part<'a>> {
        let scan = match &self.label {
            None => last(scans)?,
            Some(label) => (scans.closed.iter().find(|scan| scan.label == *label))
                .ok_or_else(|| refusal!(Conflict, "scan {label} is not held"))?,
        };
        Ok(self.window.map_or(Part::whole(scan), |(from, to)| Part { scan, from, to }))
    }

    /// Points at the whole of this scan. If the scan was empty, `scan_check?` then fails instead of
    /// checking the scan before it.
    pub fn at(label: &str) -> Self {
        Self { label: Some(label.into()), ..Self::default() }
    }

    /// The pointer after `scan_set = SCAN : START : STOP`.
    pub fn moved(
        &self,
        service: &Service,
        scans: &Scans,
        statement: &Statement<'_>,
    ) -> Outcome<Self> {
        let [wanted, start, stop] = [0, 1, 2].map(|at| statement.field(at).to_ascii_lowercase());
        let count = last(scans)?.number;
        let current = self.part(scans).map_or(count, |part| part.scan.number);
        let nth = |at: usize| &scans.closed[at % count];
        let find = |text: &str, from: usize| {
            let mut round = (from..from + count).map(nth);
            round.find(|scan| scan.label.to_ascii_lowercase().contains(text))
        };
        let mut search = self.search.clone();
        let scan = match (&*wanted, wanted.parse::<usize>()) {
            ("", _) => Some(nth(count - 1)),
            ("inc", _) => Some(nth(current)),
            ("dec", _) => Some(nth(current + 2 * count - 2)),
            ("next", _) => find(&search, current),
            (_, Ok(number)) if (1..=count).contains(&number) => Some(nth(number - 1)),
            _ => {
                search.clone_from(&wanted);
                let exact = scans.closed.iter().find(|scan| scan.label == statement.field(0));
                exact.or_else(|| find(&search, 0))
            }
        };
        let scan = scan.ok_or_else(|| refusal!(Parameter, "no scan matches {search}"))?;
        let is_narrowed = !(start.is_empty() && stop.is_empty());
        let window = is_narrowed.then(|| Part::whole(scan).narrowed(service, &start, &stop));
        Ok(Self { label: Some(scan.label.clone()), window: window.transpose()?, search })
    }
}

fn last(scans: &Scans) -> Outcome<&Scan> {
    scans.closed.last().ok_or_else(|| refusal!(Conflict, "no scan has been recorded"))
}
