//! What queries do beyond reading, all on the caller's thread: consulting the index, narrowing holds,
//! and consolidating.

mod consolidate;
mod holds;
mod lookup;
mod periods;

use serde::{Deserialize, Serialize};

pub(super) use lookup::Lookup;

use super::{Pool, Reader};
use crate::{error::Result, frame::KeySet, query::Selection, store::request::HoldsToNarrow};

/// How a selection would be read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// Its query as it was understood, with a bracket wherever precedence matters.
    pub query: Option<String>,
    /// The query's keys that an index was used for, in at least one period.
    pub indexed: Vec<String>,
    /// Those that are only tested on each element that is read.
    pub scanned: Vec<String>,
    /// The periods of the index that were consulted.
    pub periods: u64,
    /// The partitions of those that were read.
    pub partitions: u64,
    /// The most partitions that one period needed.
    pub partitions_max: u64,
    /// What reading them took.
    pub index_bytes: u64,
    /// The chunks in the selection's window.
    pub stored_bytes: u64,
    /// About how much of those is left to read.
    pub bytes_to_read: u64,
}

impl Pool {
    /// Consults the catalog and the index as a reader of the selection would, and reads no data.
    pub fn explain(&self, selection: &Selection) -> Result<Explanation> {
        let reader = Reader::select(self.gateway.clone(), selection, false)?;
        let stored_bytes = reader.bytes_estimate();
        let (bytes_to_read, lookup) = reader.rehearse()?;
        let explanation = lookup.map(|Lookup { filter, used, tally, .. }| Explanation {
            query: Some(filter.to_string()),
            indexed: filter.schema.names(used),
            scanned: filter.schema.names(KeySet(filter.keys.0 & !used.0)),
            ..tally
        });
        Ok(Explanation { stored_bytes, bytes_to_read, ..explanation.unwrap_or_default() })
    }

    /// Narrows holds by query over what has arrived since they were made, and consolidates held
    /// data's index and shared chunks, on spare time. It returns at once if there is nothing to do, so a server calls it every
    /// second or so. Without it, such holds keep more than they need.
    pub fn tidy(&self) -> Result<()> {
        let names = self.gateway.ask(HoldsToNarrow)?;
        let narrowed = names.into_iter().map(|name| self.gateway.search(name).map(drop));
        let narrowed = narrowed.fold(Ok(()), Result::and);
        self.gateway.consolidate().and(self.gateway.consolidate_pieces()).and(narrowed)
    }
}
