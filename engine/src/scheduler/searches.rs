//! The store's part in a hold by query: it says what is still to be searched, and takes the findings.

use std::ops::Range;

use super::{Opened, Store};
use crate::{
    catalog::{Findings, Hold},
    error::{Result, bail},
    layout::HoldRecord,
    name::Name,
    query::Scope,
    time::Now,
};

/// The most runs of chunks that one hold keeps apart.
const RUNS_MAX: usize = 1024;

/// What a hold by query has yet to search.
pub(crate) struct Unsearched {
    /// As it is now.
    pub hold: HoldRecord,
    pub query: Option<String>,
    pub opened: Opened,
}

impl Store {
    /// The holds whose first search is over, and that have more to search. One whose key is not loaded keeps all
    /// that it has yet to search.
    pub fn holds_to_narrow(&self) -> Vec<Name> {
        let is_behind = |hold: &&Hold| {
            let record = &hold.record;
            let end =
                || self.catalog.contents(record.stream).matching_end(record.window).unwrap_or(0);
            !hold.is_provisional()
                && record.search.as_ref().is_some_and(|search| search.searched < end())
                && self.key_of(record.stream).is_ok()
        };
        self.catalog.holds().iter().filter(is_behind).map(|hold| hold.record.name.clone()).collect()
    }

    pub fn unsearched(&mut self, name: &Name, now: Now) -> Result<Unsearched> {
        let hold = self.catalog.holds().find(name.as_str())?;
        let (hold, is_new) = (hold.record.clone(), hold.is_provisional());
        let Some(searched) = hold.search.as_ref().map(|search| search.searched) else {
            bail!(NotFound, "hold {name} has been released");
        };
        let mut scope = Scope::new(hold.stream, hold.window);
        scope.expiry_counts_from = if is_new { scope.expiry_counts_from } else { searched };
        let mut opened = self.open_scope(scope, now)?;
        opened.elements.start = opened.elements.start.max(searched).min(opened.elements.end);
        Ok(Unsearched { query: self.query_of(&hold)?, hold, opened })
    }

    /// Returns false if the hold has gone, or another search of it has got ahead.
    pub fn narrow(&mut self, hold: &HoldRecord, findings: &Findings, now: Now) -> Result<bool> {
        let identity = |hold: &HoldRecord| {
            (
                hold.name.clone(),
                hold.stream,
                hold.window,
                hold.search.as_ref().map(|search| search.query.clone()),
            )
        };
        let found = self.catalog.holds().get(hold.name.as_str()).map(|other| &other.record);
        let search = found.filter(|other| identity(other) == identity(hold));
        let search = search.and_then(|other| other.search.as_ref());
        let Some(search) = search.filter(|search| search.searched == findings.searched.start)
        else {
            return Ok(false);
        };
        let runs = search.kept.0.len();
        let run_bytes = size_of::<Range<u64>>();
        let more = self.claim_room_to_search(RUNS_MAX.saturating_sub(runs) * run_bytes) / run_bytes;
        self.catalog.narrow_hold(&hold.name, findings, (runs + more).clamp(1, RUNS_MAX))?;
        self.checkpointer.want_soon(now);
        Ok(true)
    }
}
