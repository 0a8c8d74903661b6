//! Gets a stripe's lost data chunks back from the rest, on the caller's thread.
//!
//! Every chunk that goes in has passed its own checksums and matches the parity's list of them, and
//! so does every chunk that comes out. A stale or torn one can therefore only count as lost.

use std::collections::VecDeque;

use super::Gateway;
use crate::{
    device::ReadBuffer,
    error::Result,
    layout::{ChunkSeq, Extent, bind_blocks, is_intact, roster, unbound},
    parity::{Shard, Sums, recipes},
    query::Place,
    store::{Answer, Fetched, Outcome, Stripe, request},
};

/// A data chunk in memory, with its blocks bound to chunk number zero.
pub(super) struct Whole {
    pub chunk: ReadBuffer,
    pub extent: Extent,
}

pub(super) enum Reconstructed {
    /// The chunk that was asked for, and then any others that there were buffers for.
    Chunks(Vec<Whole>),
    /// The stripe has expired or changed.
    Moved,
    Beyond,
    NoBuffers,
}

pub(super) enum Checked {
    /// Unbound, and with zeros after its directory, as it was when its parity was made.
    Good(ReadBuffer, Extent),
    Bad,
    Moved,
}

impl Gateway {
    /// Waits for a read of a whole chunk, and checks it.
    pub(super) fn check(&self, place: &Place, fetched: &Answer<Fetched>) -> Result<Checked> {
        let Ok(Fetched { mut buffer, outcome }) = self.wait(fetched) else {
            // Its device has hung with the buffer, unless the pool has closed.
            return self.ask(request::Ping).map(|()| Checked::Bad);
        };
        let mut extent = place.extent;
        if outcome == Outcome::Moved {
            return Ok(Checked::Moved);
        } else if outcome == Outcome::Unreadable {
            return Ok(Checked::Bad);
        } else if !is_intact(&buffer, &extent, self.pool, place.seq) {
            let place = *place;
            return self.tell(request::MarkDamaged(place)).map(|()| Checked::Bad);
        }
        bind_blocks(&mut buffer, &mut extent, self.pool, place.seq);
        buffer[extent.directory().end..extent.chunk_bytes()].fill(0);
        Ok(Checked::Good(buffer, extent))
    }

    pub(super) fn read_whole(&self, place: &Place, buffer: ReadBuffer) -> Result<Answer<Fetched>> {
        self.read(place.slot, Some(place.seq), 0..place.extent.chunk_bytes(), buffer)
    }

    /// Rebuilds the data chunk that has `element`. `borrow` is told how many buffers have been had.
    pub(super) fn reconstruct(
        &self,
        stripe: &Stripe,
        element: u64,
        borrow: impl Fn(usize) -> Option<ReadBuffer>,
    ) -> Result<Reconstructed> {
        let has = |extent: &Extent| (extent.first_element..extent.end_element()).contains(&element);
        let is_good = |place: &Place| place.extent.row().is_some() || !has(&place.extent);
        let mut good: Vec<_> = stripe
            .chunks
            .iter()
            .filter(|part| part.is_readable)
            .map(|part| part.place)
            .filter(is_good)
            .collect();
        loop {
            match self.attempt(&good, &has, &borrow)? {
                Ok(reconstructed) => return Ok(reconstructed),
                Err(bad) => good.retain(|place| place.slot != bad.slot),
            }
        }
    }

    /// The inner error is a chunk that has turned out to be bad, without which another attempt may work.
    fn attempt(
        &self,
        good: &[Place],
        is_wanted: &dyn Fn(&Extent) -> bool,
        borrow: &dyn Fn(usize) -> Option<ReadBuffer>,
    ) -> Result<Result<Reconstructed, Place>> {
        let parity = || good.iter().filter(|place| place.extent.row().is_some());
        let Some(first) = parity().next().filter(|first| good.len() >= first.extent.width.into())
        else {
            return Ok(Ok(Reconstructed::Beyond));
        };
        let Some((output, input)) = borrow(0).zip(borrow(0)) else {
            return Ok(Ok(Reconstructed::NoBuffers));
        };
        let (first_chunk, members) = match self.check(first, &self.read_whole(first, input)?)? {
            Checked::Good(chunk, _) => {
                let members =
                    roster(&chunk).filter(|members| members.len() == first.extent.width.into());
                let Some(members) = members else { return Ok(Err(*first)) };
                (chunk, members)
            }
            Checked::Moved => return Ok(Ok(Reconstructed::Moved)),
            Checked::Bad => return Ok(Err(*first)),
        };
        let place_of = |shard| match shard {
            Shard::Parity(row) => parity().find(|place| place.extent.row() == Some(row)),
            Shard::Data(at) => good
                .iter()
                .find(|place| place.extent.row().is_none() && is_same(&place.extent, &members[at])),
        };
        let mut lost: Vec<_> =
            (0..members.len()).filter(|&at| place_of(Shard::Data(at)).is_none()).collect();
        lost.sort_by_key(|&at| !is_wanted(&members[at]));
        let rows: Vec<_> =
            parity().filter_map(|place| place.extent.row()).take(lost.len()).collect();
        if rows.len() < lost.len() || !lost.first().is_some_and(|&at| is_wanted(&members[at])) {
            return Ok(Ok(Reconstructed::Beyond));
        }
        let recipes = recipes(members.len(), &lost, &rows);
        let mut sums = Sums::new(
            [output]
                .into_iter()
                .chain((1..lost.len()).map_while(|more| borrow(more + 1)))
                .collect(),
        );
        let mut add = |chunk: &[u8], extent: &Extent, shard: Shard| {
            let factor = |sum: usize| {
                recipes[sum]
                    .iter()
                    .find(|(other, _)| *other == shard)
                    .map_or(0, |&(_, factor)| factor)
            };
            sums.add(chunk, crate::layout::HEADER_BYTES..extent.chunk_bytes(), factor);
        };
        add(&first_chunk, &first.extent, Shard::Parity(rows[0]));

        let others = recipes[0]
            .iter()
            .map(|&(shard, _)| shard)
            .filter(|&shard| shard != Shard::Parity(rows[0]));
        let (mut others, mut spare, mut reading) =
            (others.peekable(), Some(first_chunk), VecDeque::new());
        while others.peek().is_some() || !reading.is_empty() {
            while others.peek().is_some()
                && let Some(buffer) =
                    spare.take().or_else(|| borrow(lost.len() + reading.len() + 1))
                && let Some((shard, place)) =
                    others.next().and_then(|shard| Some((shard, place_of(shard)?)))
            {
                reading.push_back((shard, place, self.read_whole(place, buffer)?));
            }
            let (shard, place, fetched) = reading.pop_front().expect("the spare buffer was used");
            match (self.check(place, &fetched)?, shard) {
                (Checked::Good(_, extent), Shard::Data(at))
                    if extent.directory_checksum != members[at].directory_checksum =>
                {
                    return Ok(Err(*place));
                }
                (Checked::Good(chunk, _), Shard::Parity(_))
                    if roster(&chunk).as_ref() != Some(&members) =>
                {
                    return Ok(Err(*place));
                }
                (Checked::Good(chunk, extent), _) => add(spare.insert(chunk), &extent, shard),
                (Checked::Moved, _) => return Ok(Ok(Reconstructed::Moved)),
                (Checked::Bad, _) => return Ok(Err(*place)),
            }
        }
        let chunks: Option<Vec<_>> = sums
            .buffers
            .into_iter()
            .zip(lost)
            .map(|(chunk, at)| self.whole(chunk, members[at]))
            .collect();
        Ok(Ok(chunks.map_or(Reconstructed::Beyond, Reconstructed::Chunks)))
    }

    fn whole(&self, mut chunk: ReadBuffer, mut extent: Extent) -> Option<Whole> {
        (unbound(&chunk, &extent) == extent).then_some(())?;
        bind_blocks(&mut chunk, &mut extent, self.pool, ChunkSeq(0));
        is_intact(&chunk, &extent, self.pool, ChunkSeq(0)).then_some(Whole { chunk, extent })
    }
}

fn is_same(a: &Extent, b: &Extent) -> bool {
    (a.first_element, a.elements, a.payload_bytes) == (b.first_element, b.elements, b.payload_bytes)
}
