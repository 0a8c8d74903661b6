//! What a part of the store asks the other parts to do.
//!
//! A part cannot reach its siblings. It records what has become necessary here, and `Store::apply_effects`
//! does it before the next step of the poll.

/// How soon a change must reach the devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// Within a few seconds. Nobody waits for the change.
    Soon,
    /// In the next checkpoint.
    Now,
    /// In the next two checkpoints, so that the change survives the loss of either copy of the state.
    BothCopies,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Effects {
    /// The devices or the streams have changed, so the reservations must be recomputed.
    pub replan: bool,
    /// Chunks have become durable or been lost, so the watermarks may move.
    pub settle: bool,
    /// Held data may have lost redundancy.
    pub rebuild: bool,
    /// There is something to write, which must wait for the first checkpoint since the pool was opened.
    pub begin_run: bool,
    pub checkpoint: Option<Urgency>,
}

impl Effects {
    /// Asks for a checkpoint. Of several such wishes, the most urgent counts.
    pub fn want_checkpoint(&mut self, urgency: Urgency) {
        self.checkpoint = self.checkpoint.max(Some(urgency));
    }
}
