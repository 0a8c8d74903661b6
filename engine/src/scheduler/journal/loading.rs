//! Start-up's last step. It waits until the pool runs, since reading a shared chunk may take its parity.

use super::Item;
use crate::{catalog::recovery, query::Place, scheduler::Store};

impl Store {
    pub fn unread_shared(&self) -> Vec<Place> {
        self.catalog
            .streams()
            .unread_shared(self.catalog.ring())
            .into_iter()
            .map(|slot| Place::of(&self.catalog, slot))
            .collect()
    }

    /// Replays the records at `positions`. Nothing has been written until now, so a crash meanwhile costs nothing.
    pub fn replay(&mut self, positions: &[u64], has_state: bool, is_damaged: bool) {
        let (parity, missing) = (self.parity(), self.absent().count());
        let (catalog, journal) = (&mut self.catalog, &mut self.journal);
        for &position in positions {
            let begun = recovery::replay(
                catalog,
                position,
                journal.backlog.record(position),
                position < journal.durable,
                parity,
            );
            journal
                .items
                .extend(begun.map(|(stream, first_element)| Item::new(stream, first_element)));
        }
        recovery::finish_loading(catalog, missing, is_damaged || journal.whole_from.is_some());
        recovery::finish_recovery(catalog, has_state, missing);
        self.is_loading = false;
        self.rebook();
    }
}
