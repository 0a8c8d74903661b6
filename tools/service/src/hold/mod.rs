//! Requests that make, find and release holds.
//!
//! A request for a hold is narrowed in three steps. [`HoldRequest`] is its JSON, [`HoldTerms`] says
//! what is to be kept, and [`Trigger`] has one window for each stream. The engine then makes one hold
//! per stream, named `NAME` if the trigger has one stream and `NAME/STREAM` if it has several.

mod dispersion;
mod json;
mod terms;
#[cfg(test)]
mod tests;
mod trigger;

use std::thread;

use forebay_engine::{ErrorKind, HoldStatus, Selection};

use crate::{Doing, Dump, DumpDirectory, Failure, Result, Service};

pub use self::{
    dispersion::Dispersion,
    json::HoldRequest,
    terms::{HoldTerms, fix_times, is_relative, is_within_retry_window},
    trigger::Trigger,
};

/// A trigger's holds, and its dump if one was asked for.
pub type Held = (Vec<HoldStatus>, Option<Dump>);

impl Service {
    /// Holds every stream of a trigger, and with `dump_to` also asks for their dump.
    pub fn hold(&self, trigger: &Trigger, dump_to: Option<&DumpDirectory>) -> Result<Held> {
        match dump_to {
            Some(directory) => {
                self.hold_and_dump(trigger, directory).map(|(holds, dump)| (holds, Some(dump)))
            }
            None => Ok((self.hold_all(trigger)?, None)),
        }
    }

    /// Fails if any stream is refused. The other streams stay held, because their data could expire
    /// before the user tried again.
    pub(crate) fn hold_all(&self, trigger: &Trigger) -> Result<Vec<HoldStatus>> {
        let results = self.hold_each(trigger, &self.pool.holds(trigger.name())?);
        let (held, streams) = (results.iter().flatten().count(), results.len());
        let all: Result<Vec<_>> = results.into_iter().collect();
        all.map_err(|failure| match held {
            0 => failure,
            _ => failure.and(format_args!(
                "{held} of the {streams} streams are held; release {} if that is of no use",
                trigger.name()
            )),
        })
    }

    /// Holds the trigger's streams in parallel, and returns a result for each, in order. `existing`
    /// must include the pool's holds that have the trigger's name.
    pub fn hold_each(&self, trigger: &Trigger, existing: &[HoldStatus]) -> Vec<Result<HoldStatus>> {
        let [first, rest @ ..] = trigger.parts() else { return Vec::new() };
        thread::scope(|scope| {
            let start = |part| {
                thread::Builder::new()
                    .spawn_scoped(scope, move || self.hold_part(trigger, part, existing))
            };
            let others: Vec<_> = rest.iter().map(start).collect();
            let first = self.hold_part(trigger, first, existing);
            let others = others.into_iter().map(|other| {
                other.doing("cannot start a thread")?.join().expect("a panic ends the process")
            });
            [first].into_iter().chain(others).collect()
        })
    }

    fn hold_part(
        &self,
        trigger: &Trigger,
        part: &Selection,
        existing: &[HoldStatus],
    ) -> Result<HoldStatus> {
        let stream = part.stream.as_deref().unwrap_or_default();
        let (bare, with_stream) =
            (trigger.name().to_owned(), format!("{}/{stream}", trigger.name()));
        let (name, other) =
            if trigger.parts().len() == 1 { (bare, with_stream) } else { (with_stream, bare) };
        if existing.iter().any(|hold| hold.name == other) {
            return Err(Failure::refused(format_args!(
                "there is a hold {other} already; release it, or choose another name"
            )));
        }
        match self.pool.hold(&name, part, trigger.lifetime()) {
            // `now` moves between tries, so the engine takes a retry for another window under the same name.
            Err(error) if trigger.is_relative() && error.kind() == ErrorKind::Refused => {
                let first_try = self.first_try(&name, stream, part)?.ok_or(error)?;
                Ok(self.pool.hold(&name, &first_try, trigger.lifetime())?)
            }
            made => Ok(made?),
        }
    }

    /// If the hold `name` was made by this same relative selection a short while ago, returns the
    /// selection with the absolute times that it had then.
    fn first_try(&self, name: &str, stream: &str, part: &Selection) -> Result<Option<Selection>> {
        let hold = self.pool.holds(name)?.into_iter().find(|hold| hold.name == name);
        let Some(then) = hold.and_then(|hold| HoldTerms::of_selection(part).now_of(&hold)) else {
            return Ok(None);
        };
        let stream_clock = self.stream(stream)?.and_then(|stream| stream.clock);
        let now = stream_clock.unwrap_or_else(|| self.host.clock.now());
        Ok(is_within_retry_window(then, now).then(|| fix_times(part, then)))
    }

    /// Makes one hold with exactly this name, no lifetime and no recognition of retries.
    pub fn hold_exactly(&self, name: &str, selection: &Selection) -> Result<HoldStatus> {
        Ok(self.pool.hold(name, selection, None)?)
    }

    /// The holds of the trigger with this name, which may be none.
    pub fn find_holds(&self, name: &str) -> Result<Vec<HoldStatus>> {
        let mut holds = self.pool.holds(name)?;
        holds.retain(|hold| belongs_to_trigger(hold, name));
        Ok(holds)
    }

    /// The holds of the trigger with this name. It is an error if there are none.
    pub fn holds(&self, name: &str) -> Result<Vec<HoldStatus>> {
        let holds = Some(self.find_holds(name)?).filter(|holds| !holds.is_empty());
        holds.ok_or_else(|| {
            Failure::not_found(format_args!(
                "there is no hold named {name:?}; `forebay status` lists them"
            ))
        })
    }

    /// Releases every hold of the trigger with this name.
    pub fn release(&self, name: &str) -> Result<()> {
        self.holds(name)?.iter().try_for_each(|hold| self.release_exactly(&hold.name))
    }

    /// Releases the one hold that has exactly this name.
    pub fn release_exactly(&self, name: &str) -> Result<()> {
        Ok(self.pool.release(name)?)
    }
}

fn belongs_to_trigger(hold: &HoldStatus, name: &str) -> bool {
    let rest = hold.name.strip_prefix(name);
    rest.is_some_and(|rest| rest.is_empty() || rest.strip_prefix('/') == Some(&hold.stream))
}
