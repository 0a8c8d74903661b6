//! The requests of a rebuild, a scrub, and a reader that has met a damaged chunk.

pub(crate) use super::leaving::{CostOfAbsence, CostOfStripe, Loss};
use super::{Stripe, Stripes, WalkCursor, Wanted};
use crate::{
    catalog::Guard,
    device::ReadBuffer,
    error::Result,
    layout::{ChunkSeq, DeviceId, Extent, StreamId},
    query::{Gap, GapKind, Place},
    store::{
        Store,
        request::{Immediate, Reply, Request},
    },
    time::{Now, Window},
};

fn stripes(Store { catalog, devices, .. }: &Store) -> Stripes<'_> {
    Stripes { catalog, devices }
}

/// Gets the pool ready for a rebuild. Answers whether anything has happened that calls for one.
pub(crate) struct BeginRebuild;

impl Immediate for BeginRebuild {
    type Answer = bool;

    fn answer(self, store: &mut Store, now: Now) -> Result<bool> {
        store.devices.call_up_spares(&mut store.catalog, &mut store.effects);
        store.effects.replan = true;
        store.apply_effects(now);
        store.journal.replicate(&mut store.effects);
        Ok(std::mem::take(&mut store.repairer.needs_rebuild))
    }
}

/// Has the next [`BeginRebuild`] answer yes, because a rebuild has not finished.
pub(crate) struct WantRebuild;

impl Immediate for WantRebuild {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        store.repairer.want_rebuild();
        Ok(())
    }
}

/// Asks about how many chunks a walk will visit, and for the number of the newest chunk.
pub(crate) struct SurveyWalk(pub Wanted);

impl Immediate for SurveyWalk {
    type Answer = (u64, ChunkSeq);

    fn answer(self, store: &mut Store, _: Now) -> Result<(u64, ChunkSeq)> {
        Ok((stripes(store).chunks_to_walk(self.0), store.catalog.totals().seq))
    }
}

/// Asks for the next wanted stripe, if one is near the cursor, and for the next cursor, unless the walk is over.
pub(crate) struct NextStripe {
    pub cursor: WalkCursor,
    pub wanted: Wanted,
}

impl Immediate for NextStripe {
    type Answer = (Option<Stripe>, Option<WalkCursor>);

    fn answer(self, store: &mut Store, _: Now) -> Result<Self::Answer> {
        Ok(stripes(store).next(self.cursor, self.wanted, &store.sources))
    }
}

/// Asks for the stripe that has an element.
pub(crate) struct StripeAt {
    pub stream: StreamId,
    pub element: u64,
}

impl Immediate for StripeAt {
    type Answer = Option<Stripe>;

    fn answer(self, store: &mut Store, _: Now) -> Result<Option<Stripe>> {
        Ok(stripes(store).at(self.stream, self.element))
    }
}

/// A reader asks for the stripe from which to reconstruct an element, and whether its parity is still to be
/// written. If so, the stream's source is told to finish the stripe.
pub(crate) struct StripeToReconstruct {
    pub stream: StreamId,
    pub element: u64,
    /// The element's chunk, if it was read and found wrong.
    pub damaged: Option<Place>,
}

impl Immediate for StripeToReconstruct {
    type Answer = Option<(Stripe, bool)>;

    fn answer(self, store: &mut Store, now: Now) -> Result<Self::Answer> {
        self.damaged.map_or(Ok(()), |place| MarkDamaged(place).answer(store, now))?;
        let Some(stripe) = stripes(store).at(self.stream, self.element) else { return Ok(None) };
        let is_pending = store.sources.is_awaiting_parity(&stripe.chunks[0].place.extent);
        if let Some(source) = store.sources.of(self.stream).filter(|_| is_pending) {
            source.seal_before(self.element + 1);
        }
        Ok(Some((stripe, is_pending)))
    }
}

/// Reports a chunk that was read and found wrong.
pub(crate) struct MarkDamaged(pub Place);

impl Immediate for MarkDamaged {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        let Place { slot, seq, .. } = self.0;
        let record = &store.catalog.ring()[slot];
        if record.seq == seq && !record.extent.is_empty() && !record.is_damaged {
            store.effects.rebuild |= record.guard == Guard::Held;
            store.catalog.ring_mut().set_damaged(slot);
        }
        Ok(())
    }
}

/// Reports a chunk that has been read and found good, after an earlier read of it had failed.
pub(crate) struct MarkSound(pub Place);

impl Immediate for MarkSound {
    type Answer = ();

    fn answer(self, store: &mut Store, _: Now) -> Result<()> {
        if store.catalog.ring()[self.0.slot].seq == self.0.seq {
            store.catalog.ring_mut().clear_damaged(self.0.slot);
        }
        Ok(())
    }
}

/// Writes a reconstructed chunk to a new slot, on spare time. Answers when it is durable. A caller must wait
/// for the answer before anyone sends another.
pub(crate) struct WriteRepair {
    pub chunk: ReadBuffer,
    /// The chunk's blocks are not bound to a chunk number yet.
    pub extent: Extent,
    /// The devices that the chunk should keep off.
    pub avoid: Vec<DeviceId>,
}

impl Request for WriteRepair {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        store.repairer.start(self, reply);
    }
}

/// Asks what users miss if a chunk is lost, with each stream's name. A lost index only makes queries scan.
pub(crate) struct CostOfLosing(pub Extent);

impl Immediate for CostOfLosing {
    type Answer = Vec<(String, Gap)>;

    fn answer(self, Store { catalog, .. }: &mut Store, _: Now) -> Result<Self::Answer> {
        let gaps = Loss::of_chunk(catalog, self.0).into_iter().filter_map(|loss| {
            Some((loss.stream, Gap::within(Window::ALL, GapKind::Lost, [loss.times], 0)?))
        });
        Ok(gaps.collect())
    }
}
