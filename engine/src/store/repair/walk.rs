//! Walks every stream's stripes, a bounded stretch at a time, to find those that need repair.

use std::iter::Peekable;

use super::{Stripe, StripeChunk};
use crate::{
    catalog::{Catalog, Guard, SlotId},
    layout::{DeviceId, Fate, StreamId},
    parity::{WIDTH_MAX, width_max},
    query::Place,
    store::{
        devices::{Devices, Drive},
        sources::Sources,
    },
};

/// How many chunks one request looks through, so that a walk never holds up capture.
const STEPS_MAX: usize = 512;

/// Which stripes a walk visits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    All,
    /// Held stripes that are not sound, and any stripe with a chunk on a device that is being removed.
    Needy,
    /// Stripes that have a chunk on this member, or may have if it is missing.
    On(DeviceId),
}

/// Where a walk goes on.
#[derive(Clone, Copy)]
pub(crate) struct WalkCursor {
    stream: StreamId,
    element: u64,
    /// A chunk at or before `element`, which saves a search if it is still there.
    hint: Option<SlotId>,
}

impl WalkCursor {
    pub const START: Self = Self { stream: StreamId(0), element: 0, hint: None };

    pub fn after(stream: StreamId) -> Self {
        Self { stream: StreamId(stream.0 + 1), ..Self::START }
    }
}

/// Describes the catalog's stripes, given the state of the devices.
pub(super) struct Stripes<'a> {
    pub catalog: &'a Catalog,
    pub devices: &'a Devices,
}

fn is_being_emptied(drive: &Drive) -> bool {
    drive.duty().is_leaving && !drive.queue().is_removed()
}

impl Stripes<'_> {
    /// The stripe that has an element.
    pub fn at(&self, stream: StreamId, element: u64) -> Option<Stripe> {
        let slot = self.catalog.contents(stream).chunks_from(element, None).next()?;
        (self.catalog.ring()[slot].extent.first_element <= element).then(|| self.of(slot))
    }

    fn chunk(&self, slot: SlotId) -> StripeChunk {
        let drive = self.devices.drive_of(self.catalog, slot);
        let is_present = drive.is_some_and(Drive::is_online);
        let is_leaving = drive.is_some_and(|drive| drive.duty().is_leaving);
        StripeChunk {
            place: Place::of(self.catalog, slot),
            device: self.catalog.ring().slot(slot).device,
            is_absent: self.catalog.ring().is_absent(slot),
            is_present,
            is_leaving,
            is_readable: self.devices.can_read(self.catalog, slot),
            is_safe: is_present && !is_leaving && self.catalog.ring().is_sound(slot),
        }
    }

    /// Whether a member has a chunk, or is missing and may have it.
    pub fn may_be_on(&self, chunk: &StripeChunk, member: DeviceId) -> bool {
        chunk.device == member || (chunk.is_absent && self.devices.find(member).is_none())
    }

    fn of(&self, slot: SlotId) -> Stripe {
        let (ring, drives) = (self.catalog.ring(), self.devices.writable().count());
        let mut chunks: Vec<_> = ring.stripe(slot).map(|peer| self.chunk(peer)).collect();
        chunks.sort_by_key(|chunk| (chunk.place.extent.row(), chunk.place.extent.first_element));
        let extent = &ring[slot].extent;
        let record = self.catalog.streams().get(extent.stream).map(|stream| &stream.record);
        let reach = 2 * WIDTH_MAX as u64 * u64::from(extent.elements);
        let near = extent.first_element.saturating_sub(reach)..extent.end_element() + reach;
        let is_near_loss = record.is_some_and(|record| {
            record.tombstones_among(near).iter().any(|run| run.fate == Fate::Lost)
        });
        let parity = record.map_or(0, |record| record.parity.into()).min(drives.saturating_sub(1));
        Stripe {
            chunks,
            parity,
            width: (drives - parity).clamp(1, width_max(self.devices.settings().chunk_bytes())),
            is_held: ring[slot].guard == Guard::Held,
            is_waiting: is_near_loss && self.devices.lacks_member(self.catalog),
        }
    }

    /// About how many chunks a walk will visit.
    pub fn chunks_to_walk(&self, wanted: Wanted) -> u64 {
        let ring = self.catalog.ring();
        let used = |drive: &Drive| ring.slots_in_use(drive.id()) - ring.free_slots(drive.id());
        u64::from(match wanted {
            Wanted::All => self.devices.iter().map(used).sum(),
            Wanted::On(id) => self.devices.find(id).map_or(0, |at| used(&self.devices[at])),
            Wanted::Needy => {
                let leaving = self.devices.iter().filter(|drive| is_being_emptied(drive));
                leaving.map(used).sum::<u32>() + ring.held_slots()
            }
        })
    }

    /// Walks on through stripes that are complete and durable. Returns the next that is wanted, if there is
    /// one nearby, and where to go on from, unless the walk is over.
    pub fn next(
        &self,
        cursor: WalkCursor,
        wanted: Wanted,
        sources: &Sources,
    ) -> (Option<Stripe>, Option<WalkCursor>) {
        let Some(found) = self.catalog.streams().first_with_chunks(cursor.stream) else {
            return (None, None);
        };
        let (stream, ring) = (found.record.id, self.catalog.ring());
        let mut element = if stream == cursor.stream { cursor.element } else { 0 };
        let end = if sources.of(stream).is_some() { found.record.acknowledged } else { u64::MAX };
        let only_held = wanted == Wanted::Needy && !self.devices.iter().any(is_being_emptied);
        let may_hold = only_held.then(|| self.catalog.holds().may_hold(stream));
        let may_be_wanted = move |span| may_hold.as_ref().is_none_or(|may_hold| may_hold(span));
        let slots = self.catalog.contents(stream).skim(element, cursor.hint, may_be_wanted);
        let mut slots = slots.take_while(|&slot| ring[slot].extent.end_element() <= end).peekable();
        for _ in 0..STEPS_MAX {
            let Some(slot) = slots.find(|&slot| ring[slot].extent.end_element() > element) else {
                return (None, Some(WalkCursor::after(stream)));
            };
            if only_held && ring[slot].guard != Guard::Held {
                element = ring[slot].extent.end_element();
                continue;
            }
            let mut stripe = self.of(slot);
            if !matches!(wanted, Wanted::On(_)) {
                self.gather_unprotected(&mut stripe, &mut slots);
            }
            let ends = stripe.chunks.iter().map(|chunk| chunk.place.extent.end_element());
            element = ends.fold(element, u64::max);
            let is_wanted = match wanted {
                Wanted::All => true,
                Wanted::Needy => stripe.is_leaving() || (stripe.is_held && !stripe.is_sound()),
                Wanted::On(id) => stripe.chunks.iter().any(|chunk| self.may_be_on(chunk, id)),
            };
            if is_wanted {
                return (Some(stripe), Some(WalkCursor { stream, element, hint: Some(slot) }));
            }
        }
        let hint = slots.peek().and_then(|&next| self.catalog.streams().previous(next));
        (None, Some(WalkCursor { stream, element, hint }))
    }

    /// Joins held chunks that have lost all of their parity into one run, so that they get new parity together.
    fn gather_unprotected(
        &self,
        stripe: &mut Stripe,
        following: &mut Peekable<impl Iterator<Item = SlotId>>,
    ) {
        if !stripe.is_held || stripe.parity == 0 || stripe.data().count() < stripe.chunks.len() {
            return;
        }
        let ring = self.catalog.ring();
        while stripe.chunks.len() < stripe.width {
            let end = stripe.chunks[stripe.chunks.len() - 1].place.extent.end_element();
            let joins = |&next: &SlotId| {
                ring.stripe(next).count() == 1
                    && ring[next].guard == Guard::Held
                    && ring[next].extent.first_element == end
            };
            let Some(next) = following.next_if(joins) else { return };
            stripe.chunks.push(self.chunk(next));
        }
    }
}
