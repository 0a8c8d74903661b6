//! Pins the chunks of many holds at start-up, in about as many steps as there are holds and chunks.
//!
//! Thousands of holds may each cover millions of chunks, so a wide hold must not visit its chunks. A stream's
//! chunks are split into *chains*, in each of which the times only rise. A hold covers a few runs of a chain,
//! which binary searches find, and one sweep along the chain then counts every chunk's pins. A stream with
//! one steady clock makes one chain.

use std::ops::Range;

use super::Hold;
use crate::{
    catalog::{Ring, SlotId},
    layout::Extent,
    ranges::Ranges,
    time::{Span, Window},
};

/// A chunk is tried against this many of the most recently extended chains before it starts another.
const CHAINS_TRIED: usize = 16;

/// Chunks in element order, each with as many spans of time as the first, and none earlier than the previous.
struct Chain {
    slots: Vec<SlotId>,
    /// The payload of the chunks before each place, and of all at the end.
    bytes_before: Vec<u64>,
    /// How many more holds cover the chunk at each place than the one before it.
    steps: Vec<i32>,
}

fn can_follow(early: &Extent, late: &Extent) -> bool {
    let rises = |(a, b): (Span, Span)| a.least <= b.least && a.greatest <= b.greatest;
    early.reach().count() == late.reach().count() && early.reach().zip(late.reach()).all(rises)
}

impl Chain {
    fn new() -> Self {
        Self { slots: Vec::new(), bytes_before: vec![0], steps: vec![0] }
    }

    fn push(&mut self, id: SlotId, extent: &Extent) {
        self.bytes_before
            .push(self.bytes_before[self.slots.len()] + u64::from(extent.payload_bytes));
        self.slots.push(id);
        self.steps.push(0);
    }

    /// The place of the first chunk that is not `is_early`.
    fn place(&self, ring: &Ring, is_early: impl Fn(&Extent) -> bool) -> u64 {
        self.slots.partition_point(|&id| is_early(&ring[id].extent)) as u64
    }

    /// The places of the chunks that match a window.
    fn matching(&self, ring: &Ring, window: Window) -> Ranges {
        let by_span = |number: usize| {
            let span = |extent: &Extent| extent.reach().nth(number).expect("each has as many");
            self.place(ring, |extent| span(extent).greatest < window.from)
                ..self.place(ring, |extent| span(extent).least < window.to)
        };
        (0..ring[self.slots[0]].extent.reach().count()).map(by_span).collect()
    }

    /// The places of the chunks that a hold covers. This must agree with [`Hold::covers`].
    fn covered(&self, ring: &Ring, hold: &Hold) -> Vec<Range<u64>> {
        let record = &hold.record;
        let having = |elements: &Range<u64>| {
            self.place(ring, |extent| extent.end_element() <= elements.start)
                ..self.place(ring, |extent| extent.first_element < elements.end)
        };
        let uncut = self.place(ring, |extent| extent.first_element < record.cut_at);
        let mut excluded: Ranges = std::iter::once(uncut..u64::MAX).collect();
        if let Some(search) = &record.search {
            let unsearched = search.searched..u64::MAX;
            let kept: Ranges = search.kept.0.iter().chain([&unsearched]).map(having).collect();
            excluded.extend(kept.holes(0..uncut));
        }
        let matching = self.matching(ring, record.window);
        matching.0.into_iter().flat_map(|places| excluded.holes(places)).collect()
    }
}

/// One stream's chunks, with the pins that its wide holds are about to put on them.
pub(super) struct Chains(Vec<Chain>);

impl Chains {
    /// `slots` has the chunks in element order.
    pub fn new(ring: &Ring, slots: impl Iterator<Item = SlotId>) -> Self {
        let mut chains: Vec<Chain> = Vec::new();
        for id in slots {
            let extent = &ring[id].extent;
            let fits = |chain: &Chain| {
                can_follow(&ring[chain.slots[chain.slots.len() - 1]].extent, extent)
            };
            let found = chains.iter().rev().take(CHAINS_TRIED).position(fits);
            let mut chain =
                found.map_or_else(Chain::new, |back| chains.remove(chains.len() - 1 - back));
            chain.push(id, extent);
            chains.push(chain);
        }
        Self(chains)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Gives a hold the chunks that it covers. Their pins follow in [`Self::pin`].
    pub fn count(&mut self, ring: &Ring, hold: &mut Hold) {
        for chain in &mut self.0 {
            for places in chain.covered(ring, hold) {
                let (start, end) = (places.start as usize, places.end as usize);
                chain.steps[start] += 1;
                chain.steps[end] -= 1;
                let [first, last] = [start, end - 1].map(|at| &ring[chain.slots[at]].extent);
                hold.take(first, last, chain.bytes_before[end] - chain.bytes_before[start]);
            }
        }
    }

    pub fn pin(self, ring: &mut Ring) {
        for Chain { slots, steps, .. } in self.0 {
            let mut pins = 0;
            for (id, step) in slots.into_iter().zip(steps) {
                pins += step;
                if pins > 0 {
                    ring.add_pins(id, pins as u32);
                }
            }
        }
    }
}
