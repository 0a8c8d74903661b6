//! Says which elements would be lost with a member, and which holds keep them.

use std::ops::Range;

use super::{Stripe, StripeChunk, Stripes};
use crate::{
    catalog::{Catalog, Stream},
    error::Result,
    layout::{DeviceId, Extent, Fate, HoldRecord, Role, StreamId},
    store::{
        Store,
        request::{HasJournalHole, Immediate},
    },
    time::{Now, Span},
};

/// A run of a stream's elements that would be lost.
pub(crate) struct Loss {
    pub stream: String,
    pub elements: Range<u64>,
    pub times: Span,
    /// An estimate, if the elements' own size is not known. `None` if there is nothing to go by.
    pub bytes: Option<u64>,
    /// The holds that keep any of them.
    pub holds: Vec<String>,
}

impl Loss {
    fn new(
        catalog: &Catalog,
        stream: &Stream,
        elements: Range<u64>,
        times: &[Span],
        bytes: Option<u64>,
    ) -> Self {
        let keeps = |hold: &&HoldRecord| {
            let matches = hold.search.as_ref().is_none_or(|search| {
                search.searched < elements.end || search.kept.overlaps(&elements)
            });
            matches
                && elements.start < hold.cut_at
                && times.iter().any(|&span| hold.window.overlaps(span))
        };
        let holds = catalog.holds().of(stream.record.id).map(|hold| &hold.record).filter(keeps);
        Self {
            stream: stream.record.name.to_string(),
            times: times.iter().fold(Span::EMPTY, |all, &span| all.join(span)),
            holds: holds.map(|hold| hold.name.to_string()).collect(),
            elements,
            bytes,
        }
    }

    /// What goes with a data chunk. A lost index only makes queries scan.
    pub(super) fn of_chunk(catalog: &Catalog, chunk: Extent) -> Vec<Self> {
        let own = catalog.streams().get(chunk.stream).filter(|_| !chunk.stream.is_index());
        let pieces = (chunk.stream == StreamId::SHARED)
            .then(|| catalog.streams().shared_pieces(chunk.element_range(), &|_| true));
        let pieces = pieces.into_iter().flatten();
        let pieces = pieces.map(|(stream, piece)| (stream, piece.run.extent(stream.record.id)));
        let loss = |(stream, extent): (&Stream, Extent)| {
            let (times, bytes) = (Vec::from_iter(extent.reach()), extent.payload_bytes.into());
            Self::new(catalog, stream, extent.element_range(), &times, Some(bytes))
        };
        own.map(|stream| (stream, chunk)).into_iter().chain(pieces).map(loss).collect()
    }

    /// A stream's runs among `elements` that count as lost now, and that a device may yet bring back.
    fn of_tombstones(catalog: &Catalog, stream: &Stream, elements: Range<u64>) -> Vec<Self> {
        let runs = stream.record.tombstones_among(elements).iter();
        let lost = runs.filter(|run| run.fate == Fate::Lost).map(|run| {
            let count = run.elements.end - run.elements.start;
            let bytes = stream.bytes().checked_div(stream.elements());
            let bytes = bytes.map(|each| each.saturating_mul(count));
            Self::new(
                catalog,
                stream,
                run.elements.clone(),
                &Vec::from_iter(run.times.iter()),
                bytes,
            )
        });
        lost.collect()
    }

    fn of_all_tombstones(catalog: &Catalog) -> Vec<Self> {
        let streams = catalog.streams().visible();
        streams.flat_map(|stream| Self::of_tombstones(catalog, stream, 0..u64::MAX)).collect()
    }
}

/// Asks what a stripe would lose with a member, given that its safe chunks are too few to give all its data.
pub(crate) struct CostOfStripe {
    pub stripe: Stripe,
    pub without: DeviceId,
}

impl Immediate for CostOfStripe {
    type Answer = Vec<Loss>;

    fn answer(self, Store { catalog, devices, .. }: &mut Store, _: Now) -> Result<Vec<Loss>> {
        let (Self { stripe, without }, stripes) = (self, Stripes { catalog, devices });
        let is_own = |chunk: &StripeChunk| stripes.may_be_on(chunk, without);
        let is_gone = |chunk: &&StripeChunk| {
            !chunk.is_absent && catalog.members()[chunk.device].role == Role::Removed
        };
        // The member's chunks are worth something to the rest of the stripe if that can ever be made whole.
        let (width, left) = (stripe.coded_width(), stripe.chunks.iter().filter(|it| !is_gone(it)));
        let is_any_away = devices.absent(catalog).any(|id| id != without);
        let has_hope = width > 0 && (left.count() >= width || is_any_away);
        let data = stripe.data().filter(|chunk| !chunk.is_safe && (has_hope || is_own(chunk)));
        let mut losses: Vec<_> =
            data.flat_map(|chunk| Loss::of_chunk(catalog, chunk.place.extent)).collect();
        if is_any_away && stripe.data().count() < width {
            let parity = &stripe.chunks[stripe.chunks.len() - 1].place.extent;
            losses.extend(match catalog.streams().get(parity.stream) {
                // Until a shared chunk has been read, nothing says whose pieces it has.
                _ if parity.stream == StreamId::SHARED => Loss::of_all_tombstones(catalog),
                Some(stream) if !parity.stream.is_index() => {
                    Loss::of_tombstones(catalog, stream, parity.element_range())
                }
                _ => Vec::new(),
            });
            losses.retain(|loss| !loss.holds.is_empty());
        }
        Ok(losses)
    }
}

/// Asks what a member may have if it has been missing since start-up: the held elements that count as
/// lost, and whether it may have the only copy of some of the journal.
pub(crate) struct CostOfAbsence(pub DeviceId);

impl Immediate for CostOfAbsence {
    type Answer = (Vec<Loss>, bool);

    fn answer(self, store: &mut Store, now: Now) -> Result<Self::Answer> {
        let has_hole = HasJournalHole.answer(store, now)?;
        let (Self(id), Store { catalog, devices, journal, .. }) = (self, store);
        if devices.find(id).is_some() {
            return Ok((Vec::new(), false));
        }
        let member = catalog.members()[id];
        // Records that were committed after the last checkpoint leave no trace on the other devices. The
        // next checkpoint voids them. A start-up that lacks a member skips one generation.
        let may_have_last_records = member.generation > 0
            && member.generation + 1 >= catalog.totals().generation
            && devices.absent(catalog).count() > devices.settings().parity.into();
        // Journals that have never been used are common, and should not stand in the way of a removal.
        let is_journal_used = catalog.totals().journal.run_start > 0
            || catalog.totals().is_leasing
            || catalog.streams().visible().any(|stream| stream.end_element() == 0);
        let is_copy_here = !journal.is_unused() || devices.iter().any(|it| it.duty().is_journal);
        let may_be_copy = member.role == Role::Journal || !is_copy_here;
        let loses_journal = has_hole || (may_have_last_records && is_journal_used && may_be_copy);
        let mut losses = Loss::of_all_tombstones(catalog);
        losses.retain(|loss| !loss.holds.is_empty() || has_hole);
        Ok((losses, loses_journal))
    }
}
