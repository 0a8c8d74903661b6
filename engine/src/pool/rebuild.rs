//! Rebuild and scrub: walks the stripes on spare time, and gives those that need it new chunks.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use super::{
    Gateway, Pool,
    reader::PAUSE,
    reconstruct::{Checked, Reconstructed, Whole},
};
use crate::{
    device::ReadBuffer,
    error::{Result, bail},
    layout::{ChunkSeq, DeviceId, Extent, bind_blocks},
    parity::Encoder,
    query::{Gap, GapKind},
    store::{Stripe, StripeChunk, WalkCursor, Wanted, request},
};

/// For this many pauses a repair keeps the buffers that it has while it waits for the rest.
const GATHERING_PAUSES: usize = 200;

/// Lets one walk at a time repair a stripe. A walk that waits goes next, so a scrub of many hours does
/// not keep a rebuild out by taking the lock again at once.
#[derive(Default)]
pub(super) struct RepairLock {
    next: Mutex<()>,
    current: Mutex<()>,
}

impl RepairLock {
    fn lock(&self) -> MutexGuard<'_, ()> {
        let _next = self.next.lock().unwrap_or_else(PoisonError::into_inner);
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What a rebuild or a scrub did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Repaired {
    /// Chunks that a scrub read and checked.
    pub checked: u64,
    /// Those of them that were wrong or could not be read.
    pub damaged: u64,
    /// Chunks of data and of parity that were written afresh.
    pub written: u64,
    /// What could not be had, with each stream's name.
    pub lost: Vec<(String, Gap)>,
}

impl Pool {
    /// Gives held data all its parity back, after a device has gone or a read has found damage. The
    /// rest will expire, and is left. It returns at once if nothing has happened that calls for it, so
    /// a server calls it every second or so, which also notices a file that has been deleted.
    /// `progress` is told the chunks done and of about how many,
    /// and returns false to give up.
    pub fn rebuild(&self, progress: impl FnMut(u64, u64) -> bool) -> Result<Repaired> {
        for (drive, witness) in self.gateway.ask(request::Witnesses)? {
            witness
                .harm()
                .map_or(Ok(()), |why| self.gateway.tell(request::Condemn { drive, why }))?;
        }
        match self.gateway.ask(request::BeginRebuild)? {
            true => self
                .gateway
                .walk(Wanted::Needy, progress)
                .inspect_err(|_| _ = self.gateway.tell(request::WantRebuild)),
            false => Ok(Repaired::default()),
        }
    }

    /// Reads and checks every chunk, on spare time, and repairs what is damaged.
    pub fn scrub(&self, progress: impl FnMut(u64, u64) -> bool) -> Result<Repaired> {
        // A rebuild that is due stays due, because a scrub is slow and may never finish.
        if self.gateway.ask(request::BeginRebuild)? {
            self.gateway.tell(request::WantRebuild)?;
        }
        let mut repaired = self.gateway.walk(Wanted::All, progress)?;
        for stream in self.status()?.streams {
            let lost = stream.gaps.into_iter().filter(|gap| gap.kind == GapKind::Lost);
            repaired.lost.extend(lost.map(|gap| (stream.name.clone(), gap)));
        }
        Ok(repaired)
    }
}

/// How many of these data chunks make the first stripe, if all are to be about as wide and none over `width`.
fn first_stripe(data: &[StripeChunk], width: usize) -> usize {
    let follows = |&at: &usize| {
        data[..at].iter().all(|other| other.device != data[at].device)
            && data[at - 1].place.extent.end_element() == data[at].place.extent.first_element
    };
    let even = data.len().div_ceil(data.len().div_ceil(width).max(1));
    1 + (1..even).take_while(follows).count()
}

impl Gateway {
    pub(super) fn walk(
        &self,
        wanted: Wanted,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Repaired> {
        let (total, seq) = self.ask(request::SurveyWalk(wanted))?;
        let (mut repaired, mut cursor, mut done) =
            (Repaired::default(), Some(WalkCursor::START), 0);
        while let Some(from) = cursor {
            let repairing = self.repairing.lock();
            let stripe;
            (stripe, cursor) = self.ask(request::NextStripe { cursor: from, wanted })?;
            match stripe {
                // A scrub that went on into what is written meanwhile might never end.
                Some(stripe)
                    if wanted == Wanted::All
                        && !stripe.is_held
                        && stripe.chunks.iter().all(|part| part.place.seq > seq) =>
                {
                    cursor = Some(WalkCursor::after(stripe.chunks[0].place.extent.stream));
                }
                Some(mut stripe) => {
                    // What stays must be known to be good, before a device that could reconstruct it leaves.
                    let is_leaving = stripe.is_leaving();
                    let is_checked =
                        wanted == Wanted::All || (is_leaving && stripe.chunks.len() > 1);
                    let is_damaged =
                        is_checked && self.verify(&mut stripe.chunks, &mut repaired)?;
                    if is_damaged
                        || (is_leaving && !stripe.is_recoverable())
                        || (stripe.is_held && !stripe.is_sound())
                    {
                        self.restore(&stripe, &mut repaired)?;
                    }
                    done += stripe.chunks.len() as u64;
                }
                None => {}
            }
            // `progress` is the caller's code, and may block for any time.
            drop(repairing);
            if !progress(done, total.max(done)) {
                bail!(
                    Closed,
                    "interrupted after {} chunks were written; run it again to finish",
                    repaired.written
                );
            }
        }
        match repaired.written {
            0 => Ok(repaired),
            _ => self.ask(request::Commit).map(|()| repaired),
        }
    }

    /// Waits for `count` buffers. They are gathered one by one, since busy readers never leave several
    /// spare at once. Now and then all go back, so that two who gather cannot wait for each other.
    pub(super) fn wait_for_buffers(&self, count: usize) -> Result<Vec<ReadBuffer>> {
        if count > self.read_buffers.unreserved() {
            bail!(
                Refused,
                "rebuilding needs {count} read buffers, and there are {}; raise `memory`",
                self.read_buffers.unreserved()
            );
        }
        loop {
            let mut buffers = Vec::new();
            for _ in 0..GATHERING_PAUSES {
                buffers.extend((buffers.len()..count).map_while(|_| self.read_buffers.take(true)));
                if buffers.len() == count {
                    return Ok(buffers);
                }
                self.ask(request::Ping)?;
                self.driver.sleep(PAUSE);
            }
            drop(buffers);
            self.driver.sleep(2 * PAUSE);
        }
    }

    fn fetch(&self, part: &StripeChunk, buffer: ReadBuffer) -> Result<Checked> {
        self.check(&part.place, &self.read_whole(&part.place, buffer)?)
    }

    /// Returns whether a device that is there has damaged any of them.
    fn verify<'a>(
        &self,
        parts: impl IntoIterator<Item = &'a mut StripeChunk>,
        repaired: &mut Repaired,
    ) -> Result<bool> {
        let (before, mut reading) = (repaired.damaged, std::collections::VecDeque::new());
        let mut parts = parts.into_iter().filter(|part| part.is_present).peekable();
        while parts.peek().is_some() || !reading.is_empty() {
            while parts.peek().is_some()
                && let Some(buffer) = if reading.is_empty() {
                    self.wait_for_buffers(1)?.pop()
                } else {
                    self.read_buffers.take(false)
                }
                && let Some(part) = parts.next()
            {
                reading.push_back((self.read_whole(&part.place, buffer)?, part));
            }
            let (fetched, part) = reading.pop_front().expect("the first read waits for its buffer");
            repaired.checked += 1;
            if matches!(self.check(&part.place, &fetched)?, Checked::Bad) {
                (part.is_readable, part.is_safe, repaired.damaged) =
                    (false, false, repaired.damaged + 1);
                let place = part.place;
                self.tell(request::MarkDamaged(place))?;
            }
        }
        Ok(repaired.damaged > before)
    }

    fn write(
        &self,
        chunk: ReadBuffer,
        extent: Extent,
        avoid: Vec<DeviceId>,
        repaired: &mut Repaired,
    ) -> Result<()> {
        repaired.written += 1;
        self.ask(request::WriteRepair { chunk, extent, avoid })
    }

    /// Puts every data chunk somewhere safe, and then makes new parity for whatever lacks it.
    fn restore(&self, stripe: &Stripe, repaired: &mut Repaired) -> Result<()> {
        let (Some(first), Some(last)) = (stripe.data().next(), stripe.data().last()) else {
            return Ok(());
        };
        let (stream, end) = (first.place.extent.stream, last.place.extent.end_element());
        let look = |element| self.ask(request::StripeAt { stream, element });
        let mut is_whole = !stripe.is_waiting;
        for part in stripe.data().filter(|part| !part.is_safe) {
            let mut element = part.place.extent.first_element;
            while let Some(now) =
                look(element)?.filter(|_| element < part.place.extent.end_element())
            {
                let Some(end) = self.relocate(&now, element, repaired)? else {
                    let extent = Extent { first_element: element, ..part.place.extent };
                    repaired.lost.extend(self.ask(request::CostOfLosing(extent))?);
                    is_whole = false;
                    break;
                };
                element = end;
            }
        }
        // Parity that cannot give everything back is still all that there is of what was lost.
        let (mut element, mut data) = (first.place.extent.first_element, Vec::new());
        while is_whole
            && element < end
            && let Some(now) = look(element)?
        {
            element = now.data().last().map_or(end, |last| last.place.extent.end_element());
            data.extend(now.data().filter(|_| !now.is_sound()).copied());
        }
        if stripe.parity == 0 {
            return Ok(());
        }
        // New parity for a part takes the place of the old for the whole, so all must first be known to be good.
        if first_stripe(&data, stripe.width) < data.len() {
            self.verify(&mut data, &mut Repaired::default())?;
        }
        while !data.is_empty() && data.iter().all(|part| part.is_safe) {
            let count = first_stripe(&data, stripe.width);
            self.protect(&data.drain(..count).collect::<Vec<_>>(), stripe.parity, repaired)?;
        }
        Ok(())
    }

    /// Writes the chunk that has `element` to a safe place, and returns its end, unless it cannot be had.
    fn relocate(
        &self,
        stripe: &Stripe,
        element: u64,
        repaired: &mut Repaired,
    ) -> Result<Option<u64>> {
        let Some(part) = stripe.data().find(|part| element < part.place.extent.end_element())
        else {
            return Ok(None);
        };
        let avoid = stripe
            .chunks
            .iter()
            .filter(|other| other.is_safe && other.place.slot != part.place.slot)
            .map(|other| other.device)
            .collect();
        if part.is_readable {
            match self.fetch(part, self.wait_for_buffers(1)?.remove(0))? {
                Checked::Good(chunk, extent) => {
                    return self
                        .write(chunk, extent, avoid, repaired)
                        .map(|()| Some(extent.end_element()));
                }
                Checked::Moved => return Ok(Some(u64::MAX)),
                Checked::Bad => {}
            }
        }
        loop {
            match self.reconstruct(stripe, element, |has| {
                self.read_buffers.take(true).filter(|_| has == 0)
            })? {
                Reconstructed::Chunks(mut chunks) => {
                    let Whole { mut chunk, mut extent } = chunks.swap_remove(0);
                    bind_blocks(&mut chunk, &mut extent, self.pool, ChunkSeq(0));
                    return self
                        .write(chunk, extent, avoid, repaired)
                        .map(|()| Some(extent.end_element()));
                }
                Reconstructed::Moved => return Ok(Some(u64::MAX)),
                Reconstructed::Beyond => return Ok(None),
                Reconstructed::NoBuffers => drop(self.wait_for_buffers(2)?),
            }
        }
    }

    /// Makes a stripe of these chunks. One that turns out to be damaged leaves them as they were.
    fn protect(&self, data: &[StripeChunk], parity: usize, repaired: &mut Repaired) -> Result<()> {
        let mut buffers = self.wait_for_buffers(parity + 1)?;
        let (mut input, mut encoder) = (buffers.pop(), Encoder::new(buffers));
        for part in data {
            let place = part.place;
            match self.fetch(part, input.take().expect("it is put back"))? {
                Checked::Good(chunk, extent) => encoder.finish_chunk(input.insert(chunk), &extent),
                Checked::Bad => return self.tell(request::MarkDamaged(place)),
                Checked::Moved => return Ok(()),
            }
        }
        let mut rows = Vec::new();
        encoder.finish_stripe(|chunk, extent| rows.push((chunk, extent)));
        rows.into_iter()
            .try_for_each(|(chunk, extent)| self.write(chunk, extent, Vec::new(), repaired))
    }
}
