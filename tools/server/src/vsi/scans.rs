//! Keeps each VSI-S scan as a hold: `recording.LABEL` while it is open, and `scan.LABEL` once closed.
//!
//! The holds are the only record of the scans, so a restart forgets none.

use forebay_engine::{ErrorKind, HoldStatus, Selection, StreamStatus, Timestamp, When};
use forebay_service::Service;

use super::{
    edge, survey,
    syntax::{Outcome, Statement, refusal},
    vex::SECOND,
};

const OPEN_PREFIX: &str = "recording.";
const CLOSED_PREFIX: &str = "scan.";
/// One byte less than the Field System allows, since a repeated label gets a one-letter suffix.
const LABEL_BYTES_MAX: usize = 63;

pub struct Scan {
    /// The scan's position, from 1, among the scans that are still held, in order of recording.
    pub number: usize,
    pub label: String,
    pub hold: HoldStatus,
}

/// One stream and its scans, at one moment.
pub struct Scans {
    pub stream: StreamStatus,
    pub closed: Vec<Scan>,
    pub open: Option<Scan>,
    /// How many more bytes holds may take, parity included.
    pub free_bytes: u64,
    /// The most bytes that all holds together may take, parity included.
    pub held_bytes_max: u64,
    /// The names of the holds of every stream.
    taken: Vec<String>,
    /// Open holds that a crash kept from being released once their scans were closed.
    stale: Vec<String>,
}

/// What `record = off` kept of the scan.
pub enum Ending {
    Whole,
    Empty,
    /// Part of the scan is missing, for this reason.
    Partial(String),
}

impl Scans {
    pub fn read(service: &Service, name: &str) -> Outcome<Self> {
        let status = service.status()?;
        let stream = status.streams.into_iter().find(|stream| stream.name == name);
        let stream = stream.ok_or_else(|| refusal!(Conflict, "there is no stream {name}"))?;
        let named = |prefix, is_closed: bool| {
            let holds = status.holds.iter().filter(move |hold| {
                hold.stream == name && hold.query.is_none() && hold.to.is_some() == is_closed
            });
            holds.filter_map(move |hold| Some((hold.name.strip_prefix::<&str>(prefix)?, hold)))
        };
        let scan = |number, (label, hold): (&str, &HoldStatus)| Scan {
            number,
            label: label.into(),
            hold: hold.clone(),
        };
        let closed: Vec<_> =
            (1..).zip(named(CLOSED_PREFIX, true)).map(|(at, hold)| scan(at, hold)).collect();
        let (stale, open): (Vec<_>, Vec<_>) = named(OPEN_PREFIX, false)
            .partition(|(label, _)| closed.iter().any(|scan| scan.label == *label));
        Ok(Self {
            stream,
            open: open.first().map(|&hold| scan(closed.len() + 1, hold)),
            closed,
            free_bytes: status.held_bytes_max.saturating_sub(status.held_bytes),
            held_bytes_max: status.held_bytes_max,
            taken: status.holds.iter().map(|hold| hold.name.clone()).collect(),
            stale: stale.iter().map(|(_, hold)| hold.name.clone()).collect(),
        })
    }

    pub fn release_stale(&self, service: &Service) -> Outcome<()> {
        Ok(self.stale.iter().try_for_each(|name| service.release_exactly(name))?)
    }

    /// Where the stream listens.
    pub fn listen(&self) -> Outcome<&str> {
        let name = &self.stream.name;
        self.stream.listen.as_deref().ok_or_else(|| refusal!(Conflict, "{name} is not listening"))
    }

    /// Opens a scan by holding everything from now on. Returns its label, which has a suffix if
    /// `wanted` was taken.
    pub fn begin(&self, service: &Service, wanted: &str) -> Outcome<String> {
        if let Some(open) = &self.open {
            return Err(refusal!(Conflict, "{} is being recorded", open.label));
        }
        self.listen()?;
        if self.free_bytes == 0 {
            return Err(refusal!(Conflict, "holds have all the room they may; release some scans"));
        }
        let is_free = |label: &String| {
            let names = [OPEN_PREFIX, CLOSED_PREFIX].map(|prefix| format!("{prefix}{label}"));
            !names.iter().any(|name| self.taken.contains(name))
        };
        let suffixed = ('a'..='z').chain('A'..='Z').map(|suffix| format!("{wanted}{suffix}"));
        let label = std::iter::once(wanted.to_owned()).chain(suffixed).find(is_free);
        let label =
            label.ok_or_else(|| refusal!(Conflict, "{wanted} is taken, with every suffix"))?;
        let mut selection = Selection::stream(&self.stream.name);
        // An empty stream has no clock yet, and the machine's need not agree with the sender's.
        selection.from =
            self.stream.newest.map(|newest| self.start(service, newest)).transpose()?;
        service.hold_exactly(&format!("{OPEN_PREFIX}{label}"), &selection)?;
        Ok(label)
    }

    /// Where a new scan starts: normally `now`. But until the frame rate is known, frames are timed to
    /// the second and the stream's clock is at that second's end. The scan then starts at `newest`, so
    /// that it includes the rest of the second.
    fn start(&self, service: &Service, newest: Timestamp) -> Outcome<When> {
        let mut second = Selection::stream(&self.stream.name);
        let end = Timestamp::from_unix_nanos(newest.unix_nanos().saturating_add(SECOND - 1));
        (second.from, second.to) = (Some(newest.into()), Some(end.into()));
        let is_coarse =
            newest.unix_nanos() % SECOND == 0 && !service.reader(&second)?.is_unfinished();
        Ok(if is_coarse { newest.into() } else { When::FromNow(0) })
    }

    /// Closes the open scan. Its open hold is released only once the closed hold is durable, and
    /// remains after an error.
    pub fn end(&self, service: &Service, open: &Scan) -> Outcome<Ending> {
        let ending = self.close(service, open)?;
        service.release_exactly(&open.hold.name)?;
        Ok(ending)
    }

    fn close(&self, service: &Service, open: &Scan) -> Outcome<Ending> {
        let (Some(from), Some(newest)) =
            (open.hold.from.or(self.stream.oldest), self.stream.newest)
        else {
            return Ok(Ending::Empty);
        };
        let end = newest.unix_nanos().saturating_add(1);
        let hold = |from: Timestamp, to: When| {
            let mut selection = Selection::stream(&self.stream.name);
            (selection.from, selection.to) = (Some(from.into()), Some(to));
            service.hold_exactly(&format!("{CLOSED_PREFIX}{}", open.label), &selection)
        };
        // A scan must end even if the devices have no time for reading.
        let found = edge::find(service, &self.stream.name, from.unix_nanos(), end);
        let (to, has_jumped) = found.unwrap_or((When::FromNow(0), false));
        let error = match hold(from, to) {
            Ok(_) if has_jumped => {
                return Ok(Ending::Partial("the sender's clock jumped ahead at its end".into()));
            }
            Ok(held) if held.cut => return Ok(Ending::Partial("holds ran out of room".into())),
            Ok(held) => {
                let gap = held.gaps.first();
                return Ok(gap.map_or(Ending::Whole, |gap| Ending::Partial(gap.to_string())));
            }
            Err(error) => error,
        };
        // The open hold may have run out of room since the scans were read.
        let kept = Self::read(service, &self.stream.name)?.open.filter(|open| open.hold.cut);
        match (error.kind(), kept) {
            (Some(ErrorKind::Refused), Some(kept)) => {
                let to = self.reach(service, from, end, kept.hold.bytes)?;
                if to == from {
                    return Ok(Ending::Empty);
                }
                hold(from, to.into())?;
                Ok(Ending::Partial(format!("holds ran out of room, so it ends at {to}")))
            }
            // The stream's clock is not past the scan's start.
            (Some(ErrorKind::Invalid), _) => {
                let Some(first) = survey::first(service, &Selection::hold(&open.hold.name))? else {
                    return Ok(Ending::Empty);
                };
                hold(Timestamp::from_unix_nanos(first), Timestamp::from_unix_nanos(end).into())?;
                Ok(Ending::Partial("the sender's clock went back to before its start".into()))
            }
            _ => Err(error.into()),
        }
    }

    /// The latest time, up to `end`, at which a window from `from` still fits in `bytes` of chunks.
    fn reach(
        &self,
        service: &Service,
        from: Timestamp,
        end: i64,
        bytes: u64,
    ) -> Outcome<Timestamp> {
        let mut selection = Selection::stream(&self.stream.name);
        selection.from = Some(from.into());
        let (mut fits, mut too_far) = (from.unix_nanos(), end);
        while too_far.saturating_sub(fits) > 1 {
            let middle = fits.midpoint(too_far);
            selection.to = Some(Timestamp::from_unix_nanos(middle).into());
            match service.reader(&selection)?.bytes_estimate() <= bytes {
                true => fits = middle,
                false => too_far = middle,
            }
        }
        Ok(Timestamp::from_unix_nanos(fits))
    }
}

/// The label of `record = on : SCAN : EXPERIMENT : STATION`. SCAN alone may be the whole label.
pub fn label(statement: &Statement<'_>) -> Outcome<String> {
    let [scan, experiment, station] = [1, 2, 3].map(|at| statement.field(at));
    let or = |given: &str, default: &str| if given.is_empty() { default } else { given }.to_owned();
    let label = match scan.contains('_') && experiment.is_empty() && station.is_empty() {
        true => scan.to_owned(),
        false => format!("{}_{}_{scan}", or(experiment, "EXP"), or(station, "STN")),
    };
    let is_plain = label.chars().all(|c| c.is_ascii_alphanumeric() || "_+-.".contains(c));
    if scan.is_empty() || label.len() > LABEL_BYTES_MAX || !is_plain {
        return Err(refusal!(
            Parameter,
            "a scan needs a label of up to {LABEL_BYTES_MAX} letters, digits and _+-."
        ));
    }
    Ok(label)
}
