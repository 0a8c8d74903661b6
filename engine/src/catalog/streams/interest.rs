//! What recent queries of a stream have asked for, from which the next ones are predicted.

use crate::{
    frame::{Key, KeySet},
    layout::Posting,
};

/// The most keys that are indexed for having been queried, and the most ranges that are hot.
const PREDICTED_MAX: usize = 12;
const HOT_MAX: usize = 8;
/// How many of the latest ranges are remembered.
const RANGES_MAX: usize = 64;

/// Values of one key, as the index keeps them.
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

/// What a source is told. It is passed by value, so that the data path frees nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interest {
    /// The latest first.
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

/// The ranges that were asked for, the latest first, and whether each has been more than once.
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
