//! Shares out the state's room among streams and holds, while seldom measuring it: that visits them all.

use super::Store;
use crate::{
    catalog::Snapshot,
    error::{Result, bail},
    layout::State,
    name::Name,
};

/// One part in this many is kept from the streams that appends make, for holds.
const KEPT_SHARE: usize = 8;
/// One search may take one part in this many of what is left. The rest is for other holds, and for
/// what has expired between its runs.
const SEARCH_SHARE: usize = 16;

impl Store {
    /// Claims room for a stream or a hold and `more_bytes`, or refuses if the state might have none.
    pub(super) fn claim_room(&mut self, more_bytes: usize) -> Result<()> {
        let needed = State::RECORD_BYTES_MAX + more_bytes;
        self.take_room(needed, needed)
    }

    /// The same for a stream in the clear that an append makes.
    pub(super) fn claim_room_to_append(&mut self, name: &Name) -> Result<()> {
        let least = State::RECORD_BYTES_MAX + self.kept_bytes();
        self.take_room(State::STREAM_BYTES + name.as_str().len(), least)
    }

    /// Claims what a search may add to its hold, up to `bytes_max`.
    pub(super) fn claim_room_to_search(&mut self, bytes_max: usize) -> usize {
        let room = self.room_beyond(State::RECORD_BYTES_MAX + SEARCH_SHARE * bytes_max);
        let bytes = bytes_max.min(room.saturating_sub(State::RECORD_BYTES_MAX) / SEARCH_SHARE);
        self.state_room = room - bytes;
        bytes
    }

    /// Takes `bytes`, if there are at `least` so many.
    fn take_room(&mut self, bytes: usize, least: usize) -> Result<()> {
        // A caller's estimate may be short, so near the end each claim is measured.
        let room = self.room_beyond(least.max(bytes + self.kept_bytes()));
        if room < least {
            let (streams, holds) =
                (self.catalog.streams().visible().count(), self.catalog.holds().iter().len());
            bail!(
                Refused,
                "the pool's {streams} streams and {holds} holds fill its record of them; remove some"
            );
        }
        self.state_room = room - bytes;
        Ok(())
    }

    fn kept_bytes(&self) -> usize {
        self.checkpointer.state_bytes() / KEPT_SHARE
    }

    /// What the state can still grow by, once the holds that are being made are in it. It is measured
    /// only if fewer than `enough` bytes are known to be left.
    fn room_beyond(&mut self, enough: usize) -> usize {
        if self.state_room < enough {
            let unwritten = self.catalog.holds().iter().filter(|hold| hold.is_provisional());
            let searches = unwritten.filter_map(|hold| hold.record.search.as_ref());
            let promised = searches.map(|search| {
                State::RECORD_BYTES_MAX + search.query.len() + size_of_val(&*search.kept.0)
            });
            let used = Snapshot::bytes_min(&self.catalog) + promised.sum::<usize>();
            self.state_room = self.checkpointer.state_bytes().saturating_sub(used);
        }
        self.state_room
    }
}
