//! Consults a stream's index a few periods ahead of a reader, and rules out what cannot match.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use super::{Explanation, periods::Entry};
use crate::{
    catalog::SlotId,
    cipher::{Decryptor, StreamKey},
    device::pages,
    error::Result,
    frame::KeySet,
    index::Head,
    layout::{Manifest, StreamId},
    pool::Gateway,
    query::{Filter, Place, Scope},
    ranges::Ranges,
    store::request,
    time::{Timestamp, Window},
};

/// How many chunks' directories, and how many periods, are read in one go.
const CHUNKS_MAX: usize = 8;
const PERIODS_MAX: usize = 16;

pub(in crate::pool) struct Lookup {
    gateway: Arc<Gateway>,
    stream: StreamId,
    key: Option<Arc<StreamKey>>,
    pub filter: Arc<Filter>,
    /// The index has said all that it can of the elements before this one.
    pub reached: u64,
    /// Those that the reader may want.
    elements: Range<u64>,
    /// The index streams that are still to be gone through. The consolidated one is in no order, so all
    /// of it comes first.
    indexes: VecDeque<StreamId>,
    /// The periods of the first, before this one, are in `chunks` or `entries` or have been dealt with.
    located: (u64, Option<SlotId>),
    chunks: VecDeque<Place>,
    entries: VecDeque<Entry>,
    /// The keys whose index has been of use, and the work so far.
    pub used: KeySet,
    pub tally: Explanation,
}

impl Lookup {
    pub fn new(
        gateway: Arc<Gateway>,
        stream: StreamId,
        key: Option<Arc<StreamKey>>,
        filter: Arc<Filter>,
        elements: Range<u64>,
    ) -> Self {
        let is_of_use = !filter.useful_keys(filter.keys).is_empty() && !elements.is_empty();
        Self {
            gateway,
            stream,
            key,
            filter,
            reached: if is_of_use { 0 } else { u64::MAX },
            elements,
            indexes: stream.indexes().into(),
            located: (0, None),
            chunks: VecDeque::new(),
            entries: VecDeque::new(),
            used: KeySet::default(),
            tally: Explanation::default(),
        }
    }

    /// Tells the store what has been asked for.
    pub fn predict(&self) -> Result<()> {
        let (stream, keys, ranges) =
            (self.stream, self.filter.useful_keys(self.filter.keys), self.filter.ranges());
        self.gateway.tell(request::Predict { stream, keys, ranges })
    }

    /// Does the next bounded piece of work. The reader has no more use for elements before `from`.
    pub fn advance(&mut self, from: u64, ruled_out: &mut Ranges) -> Result<()> {
        self.elements.start = self.elements.start.max(from);
        let index =
            self.indexes.front().copied().filter(|_| self.reached.max(from) < self.elements.end);
        let Some(index) = index else {
            self.reached = u64::MAX;
            return Ok(());
        };
        if !self.entries.is_empty() {
            let entries: Vec<_> =
                self.entries.drain(..self.entries.len().min(PERIODS_MAX)).collect();
            self.consult(index, &entries, ruled_out)?;
            if index == self.stream.index() {
                self.reached = entries[entries.len() - 1].last_element + 1;
            }
        } else if !self.chunks.is_empty() {
            let chunks: Vec<_> = self.chunks.drain(..self.chunks.len().min(CHUNKS_MAX)).collect();
            for (place, entries) in chunks.iter().zip(self.gateway.entries(&chunks)?) {
                match entries {
                    Some(all) => self
                        .entries
                        .extend(all.into_iter().filter(|entry| entry.last_element >= from)),
                    None => self.consult_whole(index, place.extent.element_range(), ruled_out)?,
                }
            }
        } else {
            self.locate(index, ruled_out)?;
        }
        Ok(())
    }

    /// Finds the next chunks of an index, or finishes it with what is still in memory.
    fn locate(&mut self, index: StreamId, ruled_out: &mut Ranges) -> Result<()> {
        let [from, to] = [self.elements.start, self.elements.end].map(Timestamp::of_element);
        let (scope, (next, hint)) = (Scope::new(index, Window { from, to }), self.located);
        let locate = request::Locate { scope, elements: next..u64::MAX, hint };
        let found = self.gateway.ask(request::LocateInIndex(locate))?;
        match found {
            Some((located, _)) if located.reached > next => {
                self.chunks.extend(located.places);
                self.located = (located.reached, located.hint);
                return Ok(());
            }
            Some((_, tail)) if next < tail.sealed_end || scope.window.overlaps(tail.open) => {
                self.consult_whole(index, next..tail.end, ruled_out)?;
            }
            _ => {}
        }
        self.indexes.pop_front();
        self.located = (0, None);
        Ok(())
    }

    /// Reads each period's manifest, and then the partitions that the query needs.
    fn consult(
        &mut self,
        index: StreamId,
        entries: &[Entry],
        ruled_out: &mut Ranges,
    ) -> Result<()> {
        let mut decryptor = self.key.clone().map(Decryptor::new);
        let head = |Entry { place, bytes, .. }: &Entry| {
            (*place, bytes.start..bytes.end.min(bytes.start + Head::bytes_max(self.key.is_some())))
        };
        let (heads, mut manifests): (Vec<_>, _) = (entries.iter().map(head).collect(), Vec::new());
        self.gateway.read_parts(&heads, |at, chunk| {
            let found = chunk.and_then(|chunk| {
                Head::decode(
                    &chunk[heads[at].1.clone()],
                    self.gateway.pool,
                    self.stream,
                    decryptor.as_mut(),
                )
            });
            // What an earlier chunk left in the slot has a good checksum too.
            let is_meant = |manifest: &Manifest| {
                manifest.stream == self.stream
                    && manifest.elements().end == entries[at].last_element + 1
            };
            manifests.push(found.filter(|head| is_meant(&head.manifest)));
        })?;

        let (mut parts, mut owners) = (Vec::new(), Vec::new());
        for (period, (entry, found)) in entries.iter().zip(&manifests).enumerate() {
            let Some(head @ Head { manifest, end, .. }) = found else { continue };
            let (start, places): (_, Vec<_>) =
                (entry.bytes.start + end, manifest.places().collect());
            for at in self.filter.partitions(manifest) {
                let bytes = start + places[at].1.start..start + places[at].1.end;
                if bytes.end <= entry.bytes.end {
                    parts.push((entry.place, bytes));
                    owners.push(((period, at), head));
                }
            }
        }
        let mut partitions = Vec::new();
        self.gateway.read_parts(&parts, |at, chunk| {
            let (((_, place), head), bytes) =
                (owners[at], chunk.map(|chunk| chunk[parts[at].1.clone()].to_vec()));
            partitions.push(bytes.and_then(|mut bytes| {
                head.decrypt(place, &mut bytes, decryptor.as_mut()).map(|()| bytes)
            }))
        })?;
        self.tally.index_bytes += heads
            .iter()
            .chain(&parts)
            .map(|(_, bytes)| pages(bytes.clone()).len() as u64)
            .sum::<u64>();

        for (period, (entry, found)) in entries.iter().zip(&manifests).enumerate() {
            let bytes_of = |at| {
                partitions[owners.binary_search_by_key(&(period, at), |owner| owner.0).ok()?]
                    .as_deref()
            };
            if found
                .as_ref()
                .and_then(|head| self.apply(&head.manifest, bytes_of, ruled_out))
                .is_none()
            {
                self.consult_whole(index, entry.number..entry.number + 1, ruled_out)?;
            }
        }
        Ok(())
    }

    fn consult_whole(
        &mut self,
        index: StreamId,
        numbers: Range<u64>,
        ruled_out: &mut Ranges,
    ) -> Result<()> {
        let (gateway, decryptor) = (self.gateway.clone(), self.key.clone().map(Decryptor::new));
        self.tally.index_bytes +=
            gateway.read_periods(index, numbers, decryptor, |manifest, body| {
                self.apply(manifest, |at| body.get(manifest.places().nth(at)?.1), ruled_out);
                Ok(())
            })?;
        Ok(())
    }

    /// `None` if a partition is lacking or damaged.
    fn apply<'a>(
        &mut self,
        manifest: &Manifest,
        bytes_of: impl Fn(usize) -> Option<&'a [u8]>,
        ruled_out: &mut Ranges,
    ) -> Option<()> {
        ruled_out.extend(self.filter.ruled_out(manifest, bytes_of)?);
        let (tally, partitions) = (&mut self.tally, self.filter.partitions(manifest).len() as u64);
        (tally.periods, tally.partitions) = (tally.periods + 1, tally.partitions + partitions);
        tally.partitions_max = tally.partitions_max.max(partitions);
        self.used = self.used.with(self.filter.useful_keys(manifest.keys));
        Some(())
    }
}
