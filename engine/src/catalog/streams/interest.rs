//! Remembers what recent queries of a stream asked for, so that its index can favour similar queries.

use crate::{
    frame::{Key, KeySet},
    layout::Posting,
};

/// The most keys that are indexed because they have been queried.
const PREDICTED_MAX: usize = 12;
/// The most hot ranges that a source is told of.
const HOT_MAX: usize = 8;
/// How many of the most recently queried ranges are remembered.
const RANGES_MAX: usize = 64;

/// A range of one key's values, in the index's encoding. A range is *hot* once it has been queried twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hot {
    pub key: Key,
    pub least: u64,
    pub greatest: u64,
}

impl Hot {
    pub fn has(&self, posting: Posting) -> bool {
        posting.key() == self.key && (self.least..=self.greatest).contains(&posting.value())
    }
}

/// The keys and hot ranges that a stream's source should index. It has no heap memory, so that capture frees
/// nothing when it gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interest {
    /// The queried keys, most recent first.
    keys: [Option<Key>; PREDICTED_MAX],
    hot: [Option<Hot>; HOT_MAX],
}

impl Interest {
    pub fn keys(&self) -> impl Iterator<Item = Key> + '_ {
        self.keys.iter().map_while(|key| *key)
    }

    pub fn hot(&self) -> impl Iterator<Item = &Hot> {
        self.hot.iter().map_while(Option::as_ref)
    }
}

/// The queried ranges, most recent first, each with whether it has been queried more than once.
#[derive(Default)]
pub(super) struct RecentQueries(Vec<(Hot, bool)>);

impl RecentQueries {
    /// Notes one query, and moves its keys to the front of `queried`.
    pub fn note(&mut self, keys: KeySet, ranges: &[Hot], queried: &mut Vec<Key>) {
        queried.retain(|&key| !keys.has(key));
        queried.splice(..0, keys.iter());
        queried.truncate(PREDICTED_MAX);
        let is_known = |range: &Hot| self.0.iter().any(|(known, _)| known == range);
        let latest: Vec<_> =
            ranges.iter().take(RANGES_MAX).map(|new| (*new, is_known(new))).collect();
        self.0.retain(|(old, _)| latest.iter().all(|(new, _)| new != old));
        self.0.splice(..0, latest);
        self.0.truncate(RANGES_MAX);
    }

    pub fn interest(&self, queried: &[Key]) -> Interest {
        let mut hot = self.0.iter().filter(|(_, is_hot)| *is_hot).map(|(range, _)| *range);
        Interest {
            keys: std::array::from_fn(|at| queried.get(at).copied()),
            hot: std::array::from_fn(|_| hot.next()),
        }
    }
}
