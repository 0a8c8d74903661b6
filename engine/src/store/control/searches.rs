//! The requests of a hold by query. A caller's thread searches the hold's window, and the store lets go of
//! the chunks in which the search finds no match.

use std::{ops::Range, sync::Arc};

use super::lookups::{Opened, open_scope};
use crate::{
    catalog::{Findings, Hold},
    error::{Result, bail},
    layout::HoldRecord,
    name::Name,
    query::Scope,
    store::{Store, Urgency, request::Immediate},
    time::Now,
};

/// The most runs of chunks that one hold keeps apart.
const RUNS_MAX: usize = 1024;
const RUN_BYTES: usize = size_of::<Range<u64>>();

/// Asks for the holds whose first search is over, and that have new data to search. A hold whose key is not
/// loaded is left out, and keeps all that it has yet to search.
pub(crate) struct HoldsToNarrow;

impl Immediate for HoldsToNarrow {
    type Answer = Vec<Name>;

    fn answer(self, Store { catalog, keyring, .. }: &mut Store, _: Now) -> Result<Vec<Name>> {
        let is_behind = |hold: &&Hold| {
            let record = &hold.record;
            let end = || catalog.contents(record.stream).matching_end(record.window).unwrap_or(0);
            !hold.is_provisional()
                && record.search.as_ref().is_some_and(|search| search.searched < end())
                && keyring.key_of(catalog, record.stream).is_ok()
        };
        Ok(catalog.holds().iter().filter(is_behind).map(|hold| hold.record.name.clone()).collect())
    }
}

/// Opens what a hold by query has yet to search.
pub(crate) struct OpenUnsearched(pub Name);

pub(crate) struct Unsearched {
    /// The hold as it is now.
    pub hold: HoldRecord,
    pub query: Option<String>,
    pub opened: Opened,
}

impl Immediate for OpenUnsearched {
    type Answer = Unsearched;

    fn answer(self, store: &mut Store, now: Now) -> Result<Unsearched> {
        let found = store.catalog.holds().find(self.0.as_str())?;
        let (hold, is_first_search) = (found.record.clone(), found.is_provisional());
        let Some(searched) = hold.search.as_ref().map(|search| search.searched) else {
            bail!(NotFound, "hold {} has been released", self.0);
        };
        let mut scope = Scope::new(hold.stream, hold.window);
        if !is_first_search {
            scope.expiry_counts_from = searched;
        }
        let mut opened = open_scope(store, scope, now)?;
        opened.elements.start = opened.elements.start.max(searched).min(opened.elements.end);
        Ok(Unsearched { query: store.keyring.query_of(&store.catalog, &hold)?, hold, opened })
    }
}

/// Reports what a search has found. Answers false if the hold has gone, or another search has got ahead.
pub(crate) struct Narrow {
    /// The hold as it was when the search began.
    pub hold: Arc<HoldRecord>,
    pub findings: Findings,
}

impl Immediate for Narrow {
    type Answer = bool;

    fn answer(self, store: &mut Store, _: Now) -> Result<bool> {
        let Self { hold, findings } = self;
        let found = store.catalog.holds().get(hold.name.as_str()).map(|other| &other.record);
        let found =
            found.filter(|other| (other.stream, other.window) == (hold.stream, hold.window));
        let search = found.and_then(|other| other.search.as_ref()).filter(|search| {
            search.searched == findings.searched.start
                && hold.search.as_ref().is_some_and(|own| own.query == search.query)
        });
        let Some(runs) = search.map(|search| search.kept.0.len()) else { return Ok(false) };
        let wanted_bytes = RUNS_MAX.saturating_sub(runs) * RUN_BYTES;
        let more = store.state_room.claim_for_search(&store.catalog, wanted_bytes) / RUN_BYTES;
        store.catalog.narrow_hold(&hold.name, &findings, (runs + more).clamp(1, RUNS_MAX))?;
        store.effects.want_checkpoint(Urgency::Soon);
        Ok(true)
    }
}
