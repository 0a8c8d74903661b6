//! Turns a selection into the chunks to read, and what was read into elements. It does no I/O.

mod filter;
mod gap;
mod language;
mod locate;
mod narrow;
mod sieve;

use serde::{Deserialize, Serialize};

pub(crate) use filter::Filter;
pub use gap::{Gap, GapKind};
pub(crate) use locate::{Located, Place, Scope, TombstonesByTime};
pub use sieve::Batch;
pub(crate) use sieve::Sieve;

use crate::{
    error::{Result, bail},
    time::{Timestamp, When, Window},
};

/// The elements of one stream with `from <= t < to`, by their own time, that match a query.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Selection {
    /// It may be left out if `hold` is given.
    pub stream: Option<String>,
    /// Without it, from the first element.
    pub from: Option<When>,
    /// Without it, to the last.
    pub to: Option<When>,
    /// Narrows the selection to this hold's window and query.
    pub hold: Option<String>,
    /// A condition on keys, such as `thread in 0..3` or `tcp and src net 10.1.0.0/16`.
    pub query: Option<String>,
}

impl Selection {
    /// All of a stream.
    pub fn stream(name: impl Into<String>) -> Self {
        Self { stream: Some(name.into()), from: None, to: None, hold: None, query: None }
    }

    /// All that a hold keeps.
    pub fn hold(name: impl Into<String>) -> Self {
        Self { stream: None, hold: Some(name.into()), ..Self::stream("") }
    }

    /// `latest` is the time of the stream's latest element, which `--to now` includes.
    pub(crate) fn window(&self, latest: Timestamp) -> Result<Window> {
        let end = |when: Option<When>, open| when.map_or(open, |when| when.resolve(latest.plus(1)));
        let window =
            Window { from: end(self.from, Timestamp::MIN), to: end(self.to, Timestamp::MAX) };
        if window.from >= window.to {
            let Window { from, to } = window;
            bail!(Invalid, "the selection ends at {to}, which is not after its start at {from}");
        }
        Ok(window)
    }
}
