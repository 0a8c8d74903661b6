//! One hold, and the rule for which chunks and pieces it covers.

use std::ops::Range;

use crate::{
    catalog::{Piece, Ring, SlotId, Streams},
    layout::{Extent, HoldRecord},
    ranges::Ranges,
};

pub(crate) struct Hold {
    /// The part that checkpoints write.
    pub record: HoldRecord,
    /// The payload of the chunks that the hold pins.
    pub(super) bytes: u64,
    /// While the hold is provisional, the unsearched elements that it does not protect.
    pub(super) spared: Option<Ranges>,
}

impl Hold {
    pub(super) fn new(record: HoldRecord) -> Self {
        Self { record, bytes: 0, spared: None }
    }

    /// Whether this is a hold by query whose first search is still running. Checkpoints leave it out.
    pub fn is_provisional(&self) -> bool {
        self.spared.is_some()
    }

    pub(super) fn durable_record(&self) -> Option<&HoldRecord> {
        (!self.is_provisional()).then_some(&self.record)
    }

    /// The payload of the chunks and pieces that the hold keeps.
    pub fn held_bytes(&self, streams: &Streams) -> u64 {
        let pieces = self.pieces(streams).map(|piece| u64::from(piece.run.payload_bytes));
        self.bytes + pieces.sum::<u64>()
    }

    /// The elements that the hold is known to keep, whatever their times.
    pub(in crate::catalog) fn kept_elements(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let HoldRecord { reach, search, cut_at, .. } = &self.record;
        let searched = search.as_ref().map_or(0, |search| search.searched);
        let matching = search.iter().flat_map(|search| search.kept.0.iter().cloned());
        matching.chain(std::iter::once(reach.start.max(searched)..reach.end.min(*cut_at)))
    }

    /// Whether the hold keeps a chunk or piece. That must be in the window and before any cut. For a hold by
    /// query it must also have a match, or unsearched elements that are not spared.
    pub(super) fn covers(&self, extent: &Extent) -> bool {
        extent.stream == self.record.stream
            && extent.first_element < self.record.cut_at
            && extent.matches(self.record.window)
            && self.record.search.as_ref().is_none_or(|search| {
                let unsearched = extent.first_element.max(search.searched)..extent.end_element();
                let is_spared =
                    self.spared.as_ref().is_some_and(|spared| spared.covers(&unsearched));
                search.kept.overlaps(&extent.element_range())
                    || !(unsearched.is_empty() || is_spared)
            })
    }

    /// The chunks that the hold covers, in order.
    pub(super) fn chunks(&self, ring: &Ring, streams: &Streams) -> Vec<SlotId> {
        let matching = streams.contents(ring, self.record.stream).matching(self.record.window);
        let mut chunks: Vec<_> = matching.filter(|&id| self.covers(&ring[id].extent)).collect();
        chunks.reverse();
        chunks
    }

    /// The pieces that the hold covers, in order.
    pub(super) fn pieces<'a>(&'a self, streams: &'a Streams) -> impl Iterator<Item = &'a Piece> {
        let HoldRecord { stream, window, .. } = self.record;
        let all = streams.get(stream).into_iter().map(|stream| stream.pieces());
        let near = all.flat_map(move |all| all.positions_near(window).map(|at| &all[at]));
        near.filter(move |piece| self.covers(&piece.run.extent(stream)))
    }

    /// Pins a chunk for this hold, which from then on is never cut before that chunk.
    pub(super) fn pin(&mut self, ring: &mut Ring, id: SlotId) {
        ring.pin(id);
        let extent = &ring[id].extent;
        self.take(extent, extent, extent.payload_bytes.into());
    }

    /// Counts pinned chunks, from `first` to `last`, that have `bytes` of payload.
    pub(super) fn take(&mut self, first: &Extent, last: &Extent, bytes: u64) {
        self.bytes += bytes;
        self.record.owed_before = self.record.owed_before.max(last.first_element);
        self.extend_reach(first.first_element..last.end_element());
    }

    /// Widens [`HoldRecord::reach`] to include `elements`.
    pub(super) fn extend_reach(&mut self, elements: Range<u64>) {
        let reach = &mut self.record.reach;
        if reach.is_empty() {
            *reach = elements;
        } else if !elements.is_empty() {
            *reach = reach.start.min(elements.start)..reach.end.max(elements.end);
        }
    }
}
