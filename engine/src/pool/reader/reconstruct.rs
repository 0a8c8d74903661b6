//! Gets the elements of a chunk that has failed from the rest of its stripe, or names them as lost.

use super::{Reader, Step};
use crate::{
    error::Result,
    layout::Extent,
    pool::reconstruct::{Reconstructed, Whole},
    query::{Gap, GapKind, Place},
    store::request::StripeToReconstruct,
};

impl Reader {
    /// Gets the next elements from the rest of their stripe, since their own chunk has failed.
    pub(super) fn reconstruct(&mut self, place: Place, is_wrong: bool) -> Result<Step> {
        let (stream, element) = (self.scope.stream, self.wanted.start);
        let has = |whole: &Whole| {
            (whole.extent.first_element..whole.extent.end_element()).contains(&element)
        };
        if !self.reconstructed.iter().any(has) {
            self.reconstructed.clear();
            let damaged = is_wrong.then_some(place);
            let found = self.gateway.ask(StripeToReconstruct { stream, element, damaged })?;
            let borrow = |has: usize| self.gateway.read_buffers.take(has == 0);
            let reconstructed =
                found.as_ref().map_or(Ok(Reconstructed::Moved), |(stripe, _)| {
                    self.gateway.reconstruct(stripe, element, borrow)
                })?;
            self.is_reconstructing = matches!(reconstructed, Reconstructed::NoBuffers);
            match reconstructed {
                Reconstructed::Chunks(chunks) => self.reconstructed = chunks,
                other => {
                    let is_beyond = matches!(other, Reconstructed::Beyond)
                        && found.is_some_and(|(_, is_pending)| !is_pending);
                    self.beyond_repair = is_beyond.then_some(place.extent.first_element);
                    self.look_again(element);
                    return Ok(if is_beyond || matches!(other, Reconstructed::Moved) {
                        Step::Again
                    } else {
                        Step::Idle
                    });
                }
            }
        }
        let at = self.reconstructed.iter().position(has).expect("it has just been reconstructed");
        let Whole { chunk, extent } = self.reconstructed.swap_remove(at);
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
