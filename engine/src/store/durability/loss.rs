//! Decides what a failed write or flush has cost: nothing if parity can stand in, or else a named loss.

use std::ops::Range;

use crate::{
    catalog::{Catalog, SlotId},
    error::{Result, bail},
    layout::{ChunkSeq, DeviceId, Extent, Fate, StreamId},
    query::Gap,
    store::{devices::Devices, sources::Sources},
    time::Window,
};

/// Writes chunks off in the catalog. The verdict on a stripe waits until all of its parity is written.
pub(in crate::store) struct Losses<'a> {
    catalog: &'a mut Catalog,
    devices: &'a Devices,
    sources: &'a Sources,
}

impl<'a> Losses<'a> {
    pub fn new(catalog: &'a mut Catalog, devices: &'a Devices, sources: &'a Sources) -> Self {
        Self { catalog, devices, sources }
    }

    /// Doubts the chunks from `oldest` on that a failed device had taken and not flushed.
    pub fn doubt_unflushed(&mut self, device: DeviceId, oldest: ChunkSeq) {
        for slot in self.catalog.ring().slots(device) {
            let record = &self.catalog.ring()[slot];
            if record.seq >= oldest && !record.writing && !record.extent.is_empty() {
                self.doubt(slot);
            }
        }
    }

    /// Gives up on a chunk that may not have reached its device, unless its stripe can stand in for it.
    pub fn doubt(&mut self, slot: SlotId) {
        self.catalog.ring_mut().set_damaged(slot);
        let is_parity = self.catalog.ring()[slot].extent.row().is_some();
        if is_parity && self.catalog.ring().stripe(slot).count() == 1 {
            self.catalog.remove(slot);
        } else {
            self.judge_stripe(slot);
        }
    }

    /// Names a stripe's damaged chunks as lost, if the stripe is complete and the rest cannot give them back.
    pub fn judge_stripe(&mut self, slot: SlotId) {
        if !self.sources.is_awaiting_parity(&self.catalog.ring()[slot].extent) {
            self.write_off(slot);
        }
    }

    /// Judges a stripe whose chunk `parity` will never be written.
    pub fn forgo_parity(&mut self, parity: &Extent) {
        if self.sources.is_awaiting_parity(parity) {
            return;
        }
        let data = self.catalog.stripes().data_of(parity);
        for slot in data.filter(|&slot| !self.catalog.ring().is_sound(slot)).collect::<Vec<_>>() {
            if !self.catalog.ring()[slot].extent.is_empty() {
                self.write_off(slot);
            }
        }
    }

    fn write_off(&mut self, slot: SlotId) {
        let catalog = &*self.catalog;
        let is_harmed = catalog.ring().stripe(slot).any(|peer| !catalog.ring().is_sound(peer));
        if is_harmed
            && !catalog.ring().is_recoverable(slot, |peer| self.devices.can_read(catalog, peer))
        {
            self.catalog.lose_damaged(slot);
        }
    }
}

/// Fails if any of these elements has been lost, with an error that names the times and the cause.
pub(in crate::store) fn check_not_lost(
    catalog: &Catalog,
    devices: &Devices,
    stream: StreamId,
    elements: Range<u64>,
) -> Result<()> {
    let Some(record) = catalog.streams().get(stream).map(|stream| &stream.record) else {
        return Ok(());
    };
    let lost = record.tombstones_among(elements).iter().find(|run| run.fate == Fate::Lost);
    let gap = lost.and_then(|run| {
        let count = run.elements.end - run.elements.start;
        Gap::within(Window::ALL, run.fate.into(), run.times.iter(), count)
    });
    let Some(gap) = gap else { return Ok(()) };
    let cause = match devices.first_failure() {
        Some((path, why)) => format!("{path} has failed: {why}"),
        None => devices.why_unwritable().to_string(),
    };
    bail!(Io, "{} {gap}, because {cause}", record.name)
}
