//! Stores a pool's holds, and indexes them by name, by stream and by expiry.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, Index, IndexMut, RangeFrom},
};

use super::Hold;
use crate::{
    catalog::tracked::Tracked,
    layout::{Extent, StreamId},
    name::Name,
    time::Timestamp,
};

/// A hold's number. A newer hold has a higher number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HoldId(pub u64);

/// The holds and their indexes. The indexes stay valid because a hold's name, stream and window never change,
/// and its expiry changes only through `set_expiry`.
#[derive(Default)]
pub(super) struct Register {
    all: Tracked<HoldId, Hold>,
    names: BTreeMap<Name, HoldId>,
    /// Each stream's holds, sorted by the end of the window, so that a new chunk skips the holds that have ended.
    streams: BTreeMap<StreamId, BTreeSet<(Timestamp, HoldId)>>,
    expiries: BTreeSet<(Timestamp, HoldId)>,
}

impl Register {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Hold> + Clone {
        self.all.values()
    }

    pub fn numbered(&self) -> impl Iterator<Item = (HoldId, &Hold)> + Clone {
        self.all.iter().map(|(number, hold)| (*number, hold))
    }

    /// The holds that may have changed since `forget_changes`. See [`Tracked::changes`].
    pub fn changes(&self) -> Option<impl ExactSizeIterator<Item = (HoldId, Option<&Hold>)>> {
        self.all.changes()
    }

    pub fn forget_changes(&mut self) {
        self.all.forget_changes();
    }

    pub fn get(&self, name: &str) -> Option<&Hold> {
        self.names.get(name).map(|number| &self.all[number])
    }

    pub fn get_mut(&mut self, name: &Name) -> Option<&mut Hold> {
        self.all.get_mut(self.names.get(name)?)
    }

    /// The hold called `name` and those called `name/...`, oldest first.
    pub fn family(&self, name: &str) -> impl Iterator<Item = &Hold> {
        let prefix = format!("{name}/");
        let later = self.names.range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded));
        let parts = later.take_while(|(name, _)| name.as_str().starts_with(&prefix));
        let numbers: BTreeSet<_> =
            parts.map(|(_, number)| number).chain(self.names.get(name)).collect();
        numbers.into_iter().map(|number| &self.all[number])
    }

    pub fn of(&self, stream: StreamId) -> impl ExactSizeIterator<Item = &Hold> {
        let ends = self.streams.get(&stream).map(BTreeSet::iter).unwrap_or_default();
        ends.map(|(_, number)| &self.all[number])
    }

    pub fn covers(&self, extent: &Extent) -> bool {
        let ends = self.streams.get(&extent.stream);
        ends.is_some_and(|ends| {
            ends.range(late_enough(extent)).any(|(_, number)| self.all[number].covers(extent))
        })
    }

    pub fn each_covering(&mut self, extent: &Extent, mut visit: impl FnMut(&mut Hold)) {
        let Some(ends) = self.streams.get(&extent.stream) else { return };
        for (_, number) in ends.range(late_enough(extent)) {
            if self.all[number].covers(extent) {
                self.all.get_mut(number).map(&mut visit);
            }
        }
    }

    /// The hold that expires first, and when.
    pub fn next_expiry(&self) -> Option<(Timestamp, &Name)> {
        let (at, number) = self.expiries.first()?;
        Some((at.known()?, &self.all[number].record.name))
    }

    pub fn set_expiry(&mut self, name: &Name, expires: Timestamp) {
        let (number, was) =
            (self.names[name], std::mem::replace(&mut self[name].record.expires, expires));
        self.expiries.remove(&(was, number));
        self.expiries.insert((expires, number));
    }

    pub fn insert(&mut self, hold: Hold) {
        let number = self.all.last_key_value().map_or(HoldId(0), |(last, _)| HoldId(last.0 + 1));
        let record = &hold.record;
        self.names.insert(record.name.clone(), number);
        self.streams.entry(record.stream).or_default().insert((record.window.to, number));
        self.expiries.insert((record.expires, number));
        self.all.insert(number, hold);
    }

    pub fn remove(&mut self, name: &Name) -> Option<Hold> {
        let number = self.names.remove(name)?;
        let hold = self.all.remove(&number)?;
        self.expiries.remove(&(hold.record.expires, number));
        let ends = self.streams.get_mut(&hold.record.stream)?;
        ends.remove(&(hold.record.window.to, number));
        if ends.is_empty() {
            self.streams.remove(&hold.record.stream);
        }
        Some(hold)
    }
}

/// The keys in `Register::streams` of the holds whose windows end late enough to match the extent.
fn late_enough(extent: &Extent) -> RangeFrom<(Timestamp, HoldId)> {
    (extent.reach().next().map_or(Timestamp::MAX, |span| span.least), HoldId(0))..
}

impl Index<&Name> for Register {
    type Output = Hold;

    fn index(&self, name: &Name) -> &Hold {
        self.get(name.as_str()).expect("the hold was just found")
    }
}

impl IndexMut<&Name> for Register {
    fn index_mut(&mut self, name: &Name) -> &mut Hold {
        self.get_mut(name).expect("the hold was just found")
    }
}

#[cfg(any(test, feature = "simulation"))]
impl Register {
    /// Panics unless each index lists every hold once, under its present key.
    pub fn check_invariants(&self) {
        for (id, Hold { record, .. }) in self.numbered() {
            let ends = self.streams.get(&record.stream);
            let is_indexed = self.names.get(&record.name) == Some(&id)
                && self.expiries.contains(&(record.expires, id))
                && ends.is_some_and(|ends| ends.contains(&(record.window.to, id)));
            assert!(is_indexed, "hold {} is missing from an index of the register", record.name);
        }
        let by_stream = self.streams.values().map(BTreeSet::len).sum();
        let lens = [self.names.len(), self.expiries.len(), by_stream];
        assert_eq!(lens, [self.all.len(); 3], "an index of the register has a stale entry");
    }
}
