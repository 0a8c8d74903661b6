//! Gets the elements of a chunk that has failed from the rest of its stripe, or names them as lost.

use super::{Reader, Step};
use crate::{
    error::Result,
    layout::Extent,
    pool::mend::{Mended, Whole},
    query::{Gap, GapKind, Place},
};

impl Reader {
    /// Gets the next elements from the rest of their stripe, since their own chunk has failed.
    pub(super) fn mend(&mut self, place: Place, is_wrong: bool) -> Result<Step> {
        let (stream, element) = (self.scope.stream, self.wanted.start);
        let has = |whole: &Whole| {
            (whole.extent.first_element..whole.extent.end_element()).contains(&element)
        };
        if !self.mended.iter().any(has) {
            self.mended.clear();
            let found = self.link.ask(move |store, _| {
                is_wrong.then(|| store.mark_damaged(&place));
                Ok(store.stripe_to_mend(stream, element))
            })?;
            let borrow = |has: usize| self.link.lender.borrow(has == 0);
            let mended = found
                .as_ref()
                .map_or(Ok(Mended::Moved), |(stripe, _)| self.link.mend(stripe, element, borrow))?;
            self.is_mending = matches!(mended, Mended::NoBuffers);
            match mended {
                Mended::Chunks(chunks) => self.mended = chunks,
                other => {
                    let is_beyond = matches!(other, Mended::Beyond)
                        && found.is_some_and(|(_, is_pending)| !is_pending);
                    self.beyond_mending = is_beyond.then_some(place.extent.first_element);
                    self.look_again(element);
                    return Ok(if is_beyond || matches!(other, Mended::Moved) {
                        Step::Again
                    } else {
                        Step::Idle
                    });
                }
            }
        }
        let at = self.mended.iter().position(has).expect("it has just been mended");
        let Whole { chunk, extent } = self.mended.swap_remove(at);
        if extent.end_element() < place.extent.end_element() {
            self.look_again(element);
            self.located = extent.end_element();
        }
        Ok(self.sift(chunk, &extent))
    }

    pub(super) fn give_up(&mut self, extent: &Extent) {
        self.unread.insert(extent.element_range());
        self.gaps.extend(Gap::within(
            self.scope.window,
            GapKind::Lost,
            extent.reach(),
            extent.elements.into(),
        ));
        self.wanted.start = extent.end_element();
    }
}
