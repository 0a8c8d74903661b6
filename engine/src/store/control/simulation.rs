//! Requests that only simulations and benchmarks send.

use crate::{
    catalog::Catalog,
    device::ReadBuffer,
    error::Result,
    layout::{DeviceId, Slot, SlotIndex, StreamId},
    store::{
        Fetched, Store,
        request::{Immediate, ReadSlot, Reply, Request},
    },
    time::Now,
};

/// How many slots [`ReadAtRandom`] tries before it gives up.
const TRIES: usize = 1000;

/// Reads one whole data chunk of a stream, chosen at random. There is no answer if none is found.
pub(crate) struct ReadAtRandom {
    pub stream: StreamId,
    /// Which of how many concurrent reads this is. If there are enough, each keeps to one device.
    pub number: usize,
    pub depth: usize,
    pub rng: fastrand::Rng,
    pub buffer: ReadBuffer,
}

impl Request for ReadAtRandom {
    type Answer = Fetched;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<Fetched>) {
        let Self { stream, number, depth, mut rng, buffer } = self;
        let (ring, members) = (store.catalog.ring(), store.catalog.members().len());
        let device = if depth >= members { number % members } else { rng.usize(..members) };
        let device = DeviceId(device as u16);
        let slots = ring.slots(device).len() as u32;
        let tries = if slots > 0 { TRIES } else { 0 };
        let found = (0..tries)
            .map(|_| ring.id(Slot { device, index: SlotIndex(rng.u32(..slots)) }))
            .find(|&slot| {
                let extent = &ring[slot].extent;
                !extent.is_empty() && extent.row().is_none() && extent.stream == stream
            });
        if let Some(slot) = found {
            let (seq, range) = (Some(ring[slot].seq), 0..store.devices.settings().chunk_bytes());
            ReadSlot { slot, seq, range, buffer }.serve(store, now, reply);
        }
    }
}

/// Makes up a history for the catalog, without writing its chunks.
pub(crate) trait History: Send + 'static {
    fn add_to(self, catalog: &mut Catalog);
}

/// Adds a history to the catalog, as if all of its chunks were durable.
pub(crate) struct FillCatalog<H>(pub H);

impl<H: History> Immediate for FillCatalog<H> {
    type Answer = ();

    fn answer(self, Store { catalog, .. }: &mut Store, _: Now) -> Result<()> {
        self.0.add_to(catalog);
        catalog.totals_mut().durable_before = catalog.totals().seq.next();
        catalog.mark_changed();
        Ok(())
    }
}
