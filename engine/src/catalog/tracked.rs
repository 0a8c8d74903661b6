//! A map that knows which of its entries may have changed, so that a checkpoint need not visit the rest.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::{Deref, DerefMut},
};

/// The most changed keys that are listed. Beyond this every key counts as changed, so that noting a change
/// never allocates.
const CHANGES_MAX: usize = 1024;

/// A `BTreeMap` that notes the key of every entry that is borrowed mutably, inserted or removed.
pub(super) struct Tracked<K, V> {
    map: BTreeMap<K, V>,
    /// The keys that may have changed, sorted.
    changed: Vec<K>,
    /// Whether entries that `changed` does not list may have changed too.
    has_lost_count: bool,
}

impl<K: Ord + Copy, V> Tracked<K, V> {
    fn note(&mut self, key: K) -> &mut BTreeMap<K, V> {
        if !self.has_lost_count
            && let Err(at) = self.changed.binary_search(&key)
        {
            match self.changed.len() {
                CHANGES_MAX => self.has_lost_count = true,
                _ => self.changed.insert(at, key),
            }
        }
        &mut self.map
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.note(*key).get_mut(key)
    }

    pub fn entry(&mut self, key: K) -> Entry<'_, K, V> {
        self.note(key).entry(key)
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.note(key).insert(key, value)
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.note(*key).remove(key)
    }

    /// Each key that may have changed since `forget_changes`, with its present value if it has one. Returns
    /// `None` if any entry at all may have changed.
    pub fn changes(&self) -> Option<impl ExactSizeIterator<Item = (K, Option<&V>)>> {
        (!self.has_lost_count).then(|| self.changed.iter().map(|key| (*key, self.map.get(key))))
    }

    pub fn forget_changes(&mut self) {
        self.changed.clear();
        self.has_lost_count = false;
    }
}

/// Every entry of a new map counts as changed until `forget_changes` is called.
impl<K, V> From<BTreeMap<K, V>> for Tracked<K, V> {
    fn from(map: BTreeMap<K, V>) -> Self {
        Self { map, changed: Vec::with_capacity(CHANGES_MAX), has_lost_count: true }
    }
}

impl<K, V> Default for Tracked<K, V> {
    fn default() -> Self {
        BTreeMap::new().into()
    }
}

impl<K, V> Deref for Tracked<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}

/// Mutable access to the whole map counts as a change to every entry, so the next checkpoint writes a new base.
impl<K, V> DerefMut for Tracked<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.has_lost_count = true;
        &mut self.map
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_listed_changes_bring_an_old_copy_up_to_date_unless_the_map_has_lost_count() {
        let (mut rng, mut tracked) = (fastrand::Rng::with_seed(1), Tracked::<u32, u32>::default());
        for (steps, is_swept, keeps_count) in
            [(900, false, true), (9000, false, false), (9, true, false), (900, false, true)]
        {
            tracked.forget_changes();
            let mut copy = BTreeMap::clone(&tracked);
            for step in 0..steps {
                let key = rng.u32(..2000);
                match step % 4 {
                    0 => _ = tracked.insert(key, step),
                    1 => _ = tracked.remove(&key),
                    2 => *tracked.entry(key).or_default() += 1,
                    _ => tracked.get_mut(&key).into_iter().for_each(|value| *value += 1),
                }
            }
            if is_swept {
                tracked.retain(|key, _| key % 2 == 0);
            }
            assert_eq!(tracked.changes().is_some(), keeps_count);
            for (key, value) in tracked.changes().into_iter().flatten() {
                copy.remove(&key);
                copy.extend(value.map(|&value| (key, value)));
            }
            assert_eq!(copy == *tracked, keeps_count);
            assert_eq!(tracked.changed.capacity(), CHANGES_MAX);
        }
    }
}
