//! Works out what would be lost if a member left the pool now, and puts that into words.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, iter,
};

use bytesize::ByteSize;

use super::leaving::Progress;
use crate::{
    error::{Result, bail},
    layout::DeviceId,
    pool::{Gateway, Repaired, reconstruct::Checked},
    query::{Gap, GapKind},
    store::{
        Stripe, StripeChunk, WalkCursor, Wanted,
        request::{self, Loss},
    },
    time::{Span, Window},
};

/// The most streams that a refusal lists, and the most holds of each.
const LISTED_MAX: usize = 16;

/// How a stripe's chunks are known to be good.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Check {
    /// Before anything is moved, held stripes are read. What they give counts as saved. A read that
    /// fails is not recorded in the catalog.
    Read,
    /// Afterwards only those chunks count that the catalog has on the working devices that stay.
    Catalog,
}

#[derive(Default)]
pub(super) struct Cost {
    /// By stream and first element.
    losses: BTreeMap<(String, u64), Loss>,
    /// Whether the member may have the only copy of some of the journal.
    pub loses_journal: bool,
    /// Whether it has a chunk that could not be read.
    pub has_unread: bool,
    /// Whether it has a readable chunk that the others cannot do without.
    pub needs_member: bool,
}

impl Cost {
    fn add(&mut self, losses: Vec<Loss>) {
        let keyed =
            losses.into_iter().map(|loss| ((loss.stream.clone(), loss.elements.start), loss));
        self.losses.extend(keyed);
    }

    pub fn is_nothing(&self) -> bool {
        self.losses.is_empty() && !self.loses_journal
    }

    pub fn has_promised_data(&self) -> bool {
        self.loses_journal || self.promised().next().is_some()
    }

    /// It is not known which lost elements were in the journal, so with the journal all of them count.
    fn promised(&self) -> impl Iterator<Item = &Loss> {
        self.losses.values().filter(|loss| self.loses_journal || !loss.holds.is_empty())
    }

    /// Adds the losses to those of the rebuild, and logs any that break a promise.
    pub fn name_in(&self, repaired: &mut Repaired, member: &str) {
        if self.has_promised_data() {
            tracing::warn!("{member} was removed by force, which gave up:{self}");
        }
        let named: BTreeSet<_> = repaired
            .lost
            .iter()
            .map(|(stream, gap)| (stream.clone(), gap.first, gap.last))
            .collect();
        let gaps = self.losses.values().map(|loss| (loss.stream.clone(), lost(loss.times)));
        repaired.lost.extend(
            gaps.filter(|(stream, gap)| !named.contains(&(stream.clone(), gap.first, gap.last))),
        );
        repaired.lost.extend(self.loses_journal.then(|| ("(journal)".into(), lost(Span::EMPTY))));
    }
}

fn lost(times: Span) -> Gap {
    let unknown = Gap { kind: GapKind::Lost, first: None, last: None, elements: None };
    Gap::within(Window::ALL, GapKind::Lost, [times], 0).unwrap_or(unknown)
}

/// Starts a new line for each stream, and for the journal.
impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let promised: Vec<_> = self.promised().collect();
        let mut streams = promised.chunk_by(|a, b| a.stream == b.stream);
        for losses in streams.by_ref().take(LISTED_MAX) {
            let elements: u64 = losses.iter().map(|it| it.elements.end - it.elements.start).sum();
            write!(f, "\n  {}: up to {elements} elements", losses[0].stream)?;
            if let Some(bytes) = losses.iter().map(|loss| loss.bytes).sum() {
                write!(f, " (about {})", ByteSize(bytes))?;
            }
            let gap = lost(losses.iter().fold(Span::EMPTY, |all, loss| all.join(loss.times)));
            gap.first.map_or(Ok(()), |first| write!(f, " from {first}"))?;
            gap.last.map_or(Ok(()), |last| write!(f, " to {last}"))?;
            let holds: BTreeSet<_> = losses.iter().flat_map(|loss| &loss.holds).collect();
            for (at, hold) in holds.iter().take(LISTED_MAX).enumerate() {
                write!(f, "{} {hold}", if at == 0 { ", held by" } else { "," })?;
            }
            if let more @ 1.. = holds.len().saturating_sub(LISTED_MAX) {
                write!(f, " and {more} more")?;
            }
        }
        if let more @ 1.. = streams.count() {
            write!(f, "\n  data of {more} more streams")?;
        }
        match self.loses_journal {
            true => f.write_str("\n  the journal: any acknowledged elements that only it has"),
            false => Ok(()),
        }
    }
}

impl Gateway {
    /// What a member's leaving would cost even after all that can be read had been moved.
    pub(super) fn cost_of_leaving(&self, member: DeviceId, progress: Progress<'_>) -> Result<Cost> {
        let mut cost = self.cost_of_absence(member)?;
        self.add_cost_of_stripes(member, Check::Read, &mut cost, progress).map(|()| cost)
    }

    /// What a missing member may have that the catalog has no chunk for.
    pub(super) fn cost_of_absence(&self, member: DeviceId) -> Result<Cost> {
        let (losses, loses_journal) = self.ask(request::CostOfAbsence(member))?;
        let mut cost = Cost { loses_journal, ..Cost::default() };
        cost.add(losses);
        Ok(cost)
    }

    /// Adds what the others still cannot do without, once all that could be moved has been.
    pub(super) fn add_what_is_left(
        &self,
        member: DeviceId,
        cost: &mut Cost,
        progress: Progress<'_>,
    ) -> Result<()> {
        self.add_cost_of_stripes(member, Check::Catalog, cost, progress)?;
        cost.loses_journal |= self.ask(request::HasOnlyJournalCopy(member))?;
        Ok(())
    }

    fn add_cost_of_stripes(
        &self,
        member: DeviceId,
        check: Check,
        cost: &mut Cost,
        progress: Progress<'_>,
    ) -> Result<()> {
        let wanted = Wanted::On(member);
        let (total, _) = self.ask(request::SurveyWalk(wanted))?;
        let (mut cursor, mut done) = (Some(WalkCursor::START), 0);
        while let Some(from) = cursor {
            let stripe;
            (stripe, cursor) = self.ask(request::NextStripe { cursor: from, wanted })?;
            if let Some(stripe) = stripe {
                self.add_cost_of(stripe, member, check, cost)?;
                done += 1;
            }
            if !progress(done, total.max(done)) {
                bail!(Closed, "interrupted before the device had left; run it again to finish");
            }
        }
        Ok(())
    }

    fn add_cost_of(
        &self,
        mut stripe: Stripe,
        member: DeviceId,
        check: Check,
        cost: &mut Cost,
    ) -> Result<()> {
        let is_unread = |chunk: &StripeChunk| chunk.device == member && !chunk.is_readable;
        let is_read =
            check == Check::Read && (stripe.is_held || stripe.chunks.iter().any(is_unread));
        if is_read && !self.read_afresh(&mut stripe.chunks)? {
            return Ok(());
        }
        cost.has_unread |= stripe.chunks.iter().any(is_unread);
        stripe.chunks.iter_mut().for_each(|chunk| chunk.is_safe &= chunk.device != member);
        if stripe.is_recoverable() {
            return Ok(());
        }
        cost.needs_member |= stripe.chunks.iter().any(|it| it.device == member && it.is_readable);
        if check == Check::Read {
            stripe.chunks.iter_mut().for_each(|chunk| chunk.is_safe = chunk.is_readable);
            // Moving takes data to safety, but no parity.
            let mut own = stripe.chunks.iter().filter(|chunk| chunk.device == member).peekable();
            let is_emptied = own.peek().is_some()
                && own.all(|chunk| chunk.is_readable && chunk.place.extent.row().is_none());
            if stripe.is_recoverable() || is_emptied {
                return Ok(());
            }
        }
        self.ask(request::CostOfStripe { stripe, without: member }).map(|losses| cost.add(losses))
    }

    /// Reads chunks whatever earlier reads have found, and sets their flags to match. Returns false if
    /// one has moved or expired meanwhile.
    fn read_afresh(&self, chunks: &mut [StripeChunk]) -> Result<bool> {
        let mut chunks = chunks.iter_mut().filter(|chunk| !chunk.is_absent).peekable();
        while chunks.peek().is_some() {
            let buffers = self.wait_for_buffers(1)?.into_iter();
            let buffers = buffers.chain(iter::from_fn(|| self.read_buffers.take(false)));
            let reads = buffers.zip(chunks.by_ref());
            let reads =
                reads.map(|(buffer, chunk)| Ok((self.read_whole(&chunk.place, buffer)?, chunk)));
            for (fetched, chunk) in reads.collect::<Result<Vec<_>>>()? {
                let is_good = match self.check(&chunk.place, &fetched)? {
                    Checked::Good(..) => true,
                    Checked::Bad => false,
                    Checked::Moved => return Ok(false),
                };
                if is_good && !chunk.is_readable {
                    self.tell(request::MarkSound(chunk.place))?;
                }
                chunk.is_readable = is_good;
                chunk.is_safe = is_good && chunk.is_present && !chunk.is_leaving;
            }
        }
        Ok(true)
    }
}
