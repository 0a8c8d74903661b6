//! A trigger: one name for a hold on each of several streams, each window shifted by dispersion.

use std::{
    thread,
    time::{Duration, SystemTime},
};

use forebay_config::Config;
use forebay_engine::{Error, ErrorKind, HoldStatus, Pool, Selection, Timestamp, When};
use serde::{Deserialize, Serialize};

use crate::{
    failure::{Doing, Failure, Result},
    part::Part,
};

/// Seconds, for a dispersion measure in pc/cm³ and frequencies in MHz.
const DISPERSION: f64 = 4148.808;
const STREAMS_MAX: usize = 1024;
/// For this long, times from `now` mean what they did at the first try.
const RETRY_NANOS: i64 = 60_000_000_000;
const DELAY_SECONDS_MAX: f64 = 30.0 * 86_400.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Dispersion {
    pub measure: Option<f64>,
    pub error: Option<f64>,
    /// The frequency at which the window is given. By default it is the highest that any of the streams has.
    pub reference_mhz: Option<f64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Trigger {
    pub name: String,
    /// One for each stream.
    pub parts: Vec<Selection>,
    pub lifetime: Option<Duration>,
}

impl Dispersion {
    pub fn check(self) -> Result<()> {
        let is_sound = [self.measure, self.error].into_iter().flatten().all(|dm| dm >= 0.0)
            && self.reference_mhz.is_none_or(|reference| reference > 0.0);
        if self.measure.is_none() && self.error.or(self.reference_mhz).is_some() {
            return Err(Failure::usage(
                "an error and a reference frequency belong to a dispersion measure; give that too",
            ));
        } else if !is_sound {
            return Err(Failure::usage(
                "a dispersion measure and its error are not negative, and a frequency is above zero",
            ));
        }
        Ok(())
    }

    /// The least and the greatest delay of each stream, in nanoseconds.
    fn delays(self, streams: &[String], config: &Config) -> Result<Vec<[i64; 2]>> {
        self.check()?;
        let Some(measure) = self.measure else { return Ok(vec![[0; 2]; streams.len()]) };
        let error = self.error.unwrap_or(0.0);
        let band = |name: &String| {
            config.bands.get(name).ok_or_else(|| {
                Failure::usage(format_args!("a dispersion measure needs the frequencies of {name}; give its [[stream]] a `band`"))
            })
        };
        let bands = streams.iter().map(band).collect::<Result<Vec<_>>>()?;
        let reference = self
            .reference_mhz
            .unwrap_or(bands.iter().map(|band| band.high_mhz).fold(0.0, f64::max));
        let delays = |band: &forebay_config::Band| {
            let at = |mhz: f64| {
                [(measure - error).max(0.0), measure + error]
                    .map(|dm| DISPERSION * dm * (mhz.powi(-2) - reference.powi(-2)))
            };
            let ([a, b], [c, d]) = (at(band.high_mhz), at(band.low_mhz));
            match [a, b, c, d].iter().all(|seconds| seconds.abs() <= DELAY_SECONDS_MAX) {
                true => Ok([(a.min(b) * 1e9).floor() as i64, (c.max(d) * 1e9).ceil() as i64]),
                false => Err(Failure::usage(
                    "that is a delay of over 30 days; check the dispersion measure and the frequencies",
                )),
            }
        };
        bands.into_iter().map(delays).collect()
    }
}

fn shifted(when: When, nanos: i64) -> When {
    match when {
        When::At(time) => {
            Timestamp::from_unix_nanos(time.unix_nanos().saturating_add(nanos)).into()
        }
        When::FromNow(distance) => When::FromNow(distance.saturating_add(nanos)),
        other => other,
    }
}

impl Trigger {
    /// `terms` has the window and the query.
    pub fn new(
        name: String,
        streams: &[String],
        terms: &Selection,
        dispersion: Dispersion,
        lifetime: Option<Duration>,
        config: &Config,
    ) -> Result<Self> {
        Self::check_count(streams.len())?;
        if let Some(at) = (1..streams.len()).find(|&at| streams[..at].contains(&streams[at])) {
            return Err(Failure::usage(format_args!("{} is given twice; remove one", streams[at])));
        }
        let part = |(stream, [least, greatest]): (&String, [i64; 2])| {
            let mut part = terms.clone();
            part.stream = Some(stream.clone());
            (part.from, part.to) = (
                terms.from.map(|from| shifted(from, least)),
                terms.to.map(|to| shifted(to, greatest)),
            );
            part
        };
        Ok(Self {
            name,
            parts: streams.iter().zip(dispersion.delays(streams, config)?).map(part).collect(),
            lifetime,
        })
    }

    pub fn check_count(streams: usize) -> Result<()> {
        match (1..=STREAMS_MAX).contains(&streams) {
            true => Ok(()),
            false => Err(Failure::usage(format_args!(
                "a hold is of 1 to {STREAMS_MAX} streams, not {streams}"
            ))),
        }
    }

    /// Holds every stream at once, and says how each went. `standing` has the holds of this name that there are.
    pub fn make_each(&self, pool: &Pool, standing: &[HoldStatus]) -> Vec<Result<HoldStatus>> {
        let is_taken = |name: &str| standing.iter().any(|hold| hold.name == name);
        let [first, rest @ ..] = &self.parts[..] else { return Vec::new() };
        thread::scope(|scope| {
            let start = |part| {
                thread::Builder::new()
                    .spawn_scoped(scope, move || self.make_part(pool, part, is_taken))
            };
            let others: Vec<_> = rest.iter().map(start).collect();
            let own = self.make_part(pool, first, is_taken);
            let others = others.into_iter().map(|other| {
                other.doing("cannot start a thread")?.join().expect("a panic ends the process")
            });
            [own].into_iter().chain(others).collect()
        })
    }

    /// One stream that is refused does not undo the others, since their data would be lost.
    pub fn make(&self, pool: &Pool) -> Result<Vec<HoldStatus>> {
        let results = self.make_each(pool, &pool.holds(&self.name)?);
        let held = results.iter().flatten().count();
        let all: Result<Vec<_>> = results.into_iter().collect();
        all.map_err(|failure| match held {
            0 => failure,
            _ => failure.and(format_args!(
                "{held} of the {} streams are held; release {} if that is of no use",
                self.parts.len(),
                self.name
            )),
        })
    }

    pub fn is_relative(&self) -> bool {
        self.parts.iter().any(is_relative)
    }

    fn make_part(
        &self,
        pool: &Pool,
        part: &Selection,
        is_taken: impl Fn(&str) -> bool,
    ) -> Result<HoldStatus> {
        let stream = part.stream.as_deref().unwrap_or_default();
        let (whole, own) = (self.name.clone(), format!("{}/{stream}", self.name));
        let (name, other) = if self.parts.len() == 1 { (whole, own) } else { (own, whole) };
        if is_taken(&other) {
            let why =
                format!("there is a hold {other} already; release it, or choose another name");
            return Err(Error::new(ErrorKind::Refused, why).into());
        }
        match pool.hold(&name, part, self.lifetime) {
            // "Now" has moved on since the first try, whose window stands.
            Err(error) if self.is_relative() && error.kind() == ErrorKind::Refused => {
                let first = pool.holds(&name)?.into_iter().find(|hold| hold.name == name);
                let Some(then) = first.and_then(|hold| asked_at(&hold, part)) else {
                    return Err(error.into());
                };
                let clock = pool.stream(stream)?.and_then(|stream| stream.clock);
                if !is_recent(then, clock.unwrap_or_else(machine_time)) {
                    return Err(error.into());
                }
                Ok(pool.hold(&name, &Part::selected(part, then).selection(), self.lifetime)?)
            }
            made => Ok(made?),
        }
    }
}

pub fn is_relative(selection: &Selection) -> bool {
    [selection.from, selection.to].iter().any(|when| matches!(when, Some(When::FromNow(_))))
}

pub fn machine_time() -> Timestamp {
    let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Timestamp::from_unix_nanos(since.as_nanos() as i64)
}

/// Whether a first try may have been made then. A stream's `now` is just past its newest element.
pub fn is_recent(then: Timestamp, now: Timestamp) -> bool {
    (-1..=RETRY_NANOS).contains(&now.unix_nanos().saturating_sub(then.unix_nanos()))
}

/// The `now` at which this selection would have made that hold, if there is one.
fn asked_at(hold: &HoldStatus, part: &Selection) -> Option<Timestamp> {
    let ((Some(When::FromNow(distance)), Some(time), ..)
    | (.., Some(When::FromNow(distance)), Some(time))) = (part.from, hold.from, part.to, hold.to)
    else {
        return None;
    };
    let then = Timestamp::from_unix_nanos(time.unix_nanos().wrapping_sub(distance));
    Part::selected(part, then).is_kept_by(hold).then_some(then)
}

fn is_part(hold: &HoldStatus, name: &str) -> bool {
    let rest = hold.name.strip_prefix(name);
    rest.is_some_and(|rest| rest.is_empty() || rest.strip_prefix('/') == Some(&hold.stream))
}

/// The hold of this name, or the parts of the trigger, if there are any.
pub fn find(pool: &Pool, name: &str) -> Result<Vec<HoldStatus>> {
    let mut holds = pool.holds(name)?;
    holds.retain(|hold| is_part(hold, name));
    Ok(holds)
}

/// The same, where none is a mistake.
pub fn parts(pool: &Pool, name: &str) -> Result<Vec<HoldStatus>> {
    let holds = find(pool, name)?;
    match holds.is_empty() {
        true => Err(Error::new(
            ErrorKind::NotFound,
            format!("there is no hold named {name:?}; `forebay status` lists them"),
        )
        .into()),
        false => Ok(holds),
    }
}

pub fn release(pool: &Pool, name: &str) -> Result<()> {
    parts(pool, name)?.iter().try_for_each(|hold| Ok(pool.release(&hold.name)?))
}

/// Has a selection that names a trigger go through its hold on the selection's stream.
pub fn resolve(pool: &Pool, mut selection: Selection) -> Result<Selection> {
    let Some(name) = &selection.hold else { return Ok(selection) };
    let parts = parts(pool, name)?;
    let own = parts.iter().find(|hold| Some(&hold.stream) == selection.stream.as_ref());
    let Some(hold) = own.or(parts.first().filter(|_| parts.len() == 1)) else {
        let streams: Vec<_> = parts.iter().map(|hold| hold.stream.as_str()).collect();
        return Err(Failure::usage(format_args!(
            "hold {name} keeps {}; name one of those streams",
            streams.join(", ")
        )));
    };
    selection.hold = Some(hold.name.clone());
    Ok(selection)
}
