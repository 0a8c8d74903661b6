//! The store's part in mending: it says which stripes need it, and writes the chunks that mend them.
//!
//! A mended chunk's header is written only once the rest is durable, and the chunk that it replaces
//! goes only once the header is. So at every moment a crash finds one good copy.

use std::io;

use super::{
    Reply, Store,
    drive::Flight,
    placement::{Haste, Placement},
};
use crate::{
    catalog::{DeviceSet, Guard, SlotId},
    device::{Buf, Loan, Op},
    error::error,
    layout::{ChunkSeq, DeviceId, Extent, Fate, HEADER_BYTES, StreamId, bind_blocks},
    parity::{WIDTH_MAX, width_max},
    query::Place,
    time::Now,
};

/// How many chunks one request looks through.
const SEARCH_MAX: usize = 512;

/// One chunk of a stripe.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub place: Place,
    pub device: DeviceId,
    /// Whether its device is online.
    pub is_present: bool,
    pub is_leaving: bool,
    /// Whether a read of it may work, and whether it is staying where it is.
    pub is_readable: bool,
    pub is_safe: bool,
}

/// A stripe, or a run of chunks with no parity, in the stream's order and then by row.
#[derive(Clone)]
pub(crate) struct Stripe {
    pub parts: Vec<Part>,
    /// The parity that it should have, and the most data chunks, with the devices that there are.
    pub parity: usize,
    pub width: usize,
    pub is_held: bool,
    /// Whether elements are lost in or near it while a device is away. New parity would then replace
    /// the old, which may give them back when that device returns.
    pub is_waiting: bool,
}

impl Stripe {
    pub fn data(&self) -> impl Iterator<Item = &Part> {
        self.parts.iter().filter(|part| part.place.extent.row().is_none())
    }

    /// Whether a device that is leaving has a chunk of it that can be read.
    pub fn is_leaving(&self) -> bool {
        self.parts.iter().any(|part| part.is_leaving && part.is_readable)
    }

    /// Whether its safe chunks are enough to give all of its data.
    pub fn can_be_had(&self) -> bool {
        let width =
            self.parts.iter().map(|part| usize::from(part.place.extent.width)).max().unwrap_or(0);
        self.data().all(|part| part.is_safe) && self.data().count() >= width
            || (width > 0 && self.parts.iter().filter(|part| part.is_safe).count() >= width)
    }

    /// Whether it has all its parity, and every chunk safe on a device of its own.
    pub fn is_sound(&self) -> bool {
        let (data, width) =
            (self.data().count(), self.parts.iter().map(|part| part.place.extent.width).max());
        let is_apart = |(at, part): (usize, &Part)| {
            self.parts[..at].iter().all(|other| other.device != part.device)
        };
        self.parts.iter().all(|part| part.is_safe)
            && (self.parity == 0
                || (self.parts.len() >= data + self.parity
                    && width == Some(data as u8)
                    && self.parts.iter().enumerate().all(is_apart)))
    }
}

/// Which stripes a walk visits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    All,
    /// Held ones that are not sound, and any that a leaving device has a chunk of.
    Needy,
}

/// A place in a walk over every stream.
pub(crate) type Cursor = (StreamId, u64, Option<SlotId>);

pub(crate) struct Repair {
    pub loan: Option<Loan>,
    /// With the directory unbound.
    pub extent: Extent,
    /// The devices that it should keep off.
    pub avoid: Vec<DeviceId>,
    pub reply: Reply<()>,
}

pub(super) struct Repairing {
    repair: Repair,
    target: Option<(usize, SlotId, ChunkSeq)>,
    /// Of: the body, a flush, the header, a flush.
    steps_done: u8,
    is_waiting: bool,
}

impl Store {
    /// Whether a read of a chunk may work. A device that failed for writes may still give it.
    pub(super) fn is_readable(&self, id: SlotId) -> bool {
        let drive = self.drive_of(self.catalog.ring().slot(id).device).map(|at| &self.drives[at]);
        self.catalog.ring().is_sound(id) && drive.is_some_and(|drive| drive.can_be_read())
    }

    fn part(&self, id: SlotId) -> Part {
        let (record, device) = (&self.catalog.ring()[id], self.catalog.ring().slot(id).device);
        let drive =
            self.drive_of(device).map(|at| &self.drives[at]).filter(|drive| drive.is_online());
        let is_leaving = self.drive_of(device).is_some_and(|at| self.drives[at].is_leaving);
        let is_staying = drive.is_some_and(|drive| !drive.is_leaving);
        let place = Place { slot: id, seq: record.seq, extent: record.extent };
        Part {
            place,
            device,
            is_present: drive.is_some(),
            is_leaving,
            is_readable: self.is_readable(id),
            is_safe: is_staying && self.catalog.ring().is_sound(id),
        }
    }

    pub fn stripe_at(&self, stream: StreamId, element: u64) -> Option<Stripe> {
        let id = self.catalog.contents(stream).chunks_from(element, None).next();
        id.filter(|&id| self.catalog.ring()[id].extent.first_element <= element)
            .map(|id| self.stripe_of(id))
    }

    fn stripe_of(&self, id: SlotId) -> Stripe {
        let (ring, devices) =
            (self.catalog.ring(), self.drives.iter().filter(|drive| drive.takes_chunks()).count());
        let mut parts: Vec<_> = ring.stripe(id).map(|member| self.part(member)).collect();
        parts.sort_by_key(|part| (part.place.extent.row(), part.place.extent.first_element));
        let wanted = self
            .catalog
            .streams()
            .get(ring[id].extent.stream)
            .map_or(0, |stream| stream.record.parity);
        let extent = &ring[id].extent;
        let reach = 2 * WIDTH_MAX as u64 * u64::from(extent.elements);
        let near = extent.first_element.saturating_sub(reach)..extent.end_element() + reach;
        let is_near_loss = self.catalog.streams().get(extent.stream).is_some_and(|s| {
            s.record.tombstones_among(near).iter().any(|run| run.fate == Fate::Lost)
        });
        let is_waiting = is_near_loss && self.lacks_device();
        let parity = usize::from(wanted).min(devices.saturating_sub(1));
        Stripe {
            parts,
            parity,
            width: (devices - parity).clamp(1, width_max(self.chunk_bytes)),
            is_held: ring[id].guard == Guard::Held,
            is_waiting,
        }
    }

    /// Walks on from `cursor`, through stripes that are complete and durable. Returns the next that is
    /// wanted, if there is one nearby, and where to go on from unless the walk is over.
    pub fn next_stripe(
        &self,
        (stream, element, hint): Cursor,
        wanted: Wanted,
    ) -> (Option<Stripe>, Option<Cursor>) {
        let Some(found) = self.catalog.streams().first_with_chunks(stream) else {
            return (None, None);
        };
        let (id, ring) = (found.record.id, self.catalog.ring());
        let mut from = if id == stream { element } else { 0 };
        let end = if self.source(id).is_some() { found.record.acknowledged } else { u64::MAX };
        let is_any_leaving = self.drives.iter().any(|drive| drive.is_leaving && !drive.is_gone());
        let only_held = wanted == Wanted::Needy && !is_any_leaving;
        let may_hold = only_held.then(|| self.catalog.holds().may_hold(id));
        let mut chunks = self
            .catalog
            .contents(id)
            .skim(from, hint, move |span| may_hold.as_ref().is_none_or(|may_hold| may_hold(span)))
            .take_while(|&slot| ring[slot].extent.end_element() <= end)
            .peekable();
        for _ in 0..SEARCH_MAX {
            let Some(slot) = chunks.find(|&slot| ring[slot].extent.end_element() > from) else {
                return (None, Some((StreamId(id.0 + 1), 0, None)));
            };
            if only_held && ring[slot].guard != Guard::Held {
                from = ring[slot].extent.end_element();
                continue;
            }
            let mut stripe = self.stripe_of(slot);
            // Held chunks that have lost all their parity are taken together, to get new parity together.
            while stripe.is_held
                && stripe.parts.len() < stripe.width
                && stripe.parity > 0
                && stripe.data().count() == stripe.parts.len()
            {
                let end = stripe.parts[stripe.parts.len() - 1].place.extent.end_element();
                let is_alone = |&next: &SlotId| {
                    ring.stripe(next).count() == 1
                        && ring[next].guard == Guard::Held
                        && ring[next].extent.first_element == end
                };
                let Some(next) = chunks.next_if(is_alone) else { break };
                stripe.parts.push(self.part(next));
            }
            from = stripe
                .parts
                .iter()
                .map(|part| part.place.extent.end_element())
                .fold(from, u64::max);
            if wanted == Wanted::All
                || stripe.is_leaving()
                || (stripe.is_held && !stripe.is_sound())
            {
                return (Some(stripe), Some((id, from, Some(slot))));
            }
        }
        (
            None,
            Some((id, from, chunks.peek().and_then(|&next| self.catalog.streams().previous(next)))),
        )
    }

    /// About how many chunks a walk will visit.
    pub fn chunks_to_walk(&self, wanted: Wanted) -> u64 {
        let used = |drive: &super::Drive| {
            self.catalog.ring().slots_in_use(drive.member())
                - self.catalog.ring().free_slots(drive.member())
        };
        let drives = self
            .drives
            .iter()
            .filter(|drive| wanted == Wanted::All || (drive.is_leaving && !drive.is_gone()));
        u64::from(
            drives.map(used).sum::<u32>()
                + if wanted == Wanted::All { 0 } else { self.catalog.ring().held_slots() },
        )
    }

    /// The stripe that has an element, and whether more of it is still to be written.
    pub fn stripe_to_mend(&self, stream: StreamId, element: u64) -> Option<(Stripe, bool)> {
        let stripe = self.stripe_at(stream, element)?;
        let is_pending = self.is_awaiting_parity(&stripe.parts[0].place.extent);
        self.source(stream)
            .filter(|_| is_pending)
            .inspect(|source| source.seal_before(element + 1));
        Some((stripe, is_pending))
    }

    /// Notes a chunk that was read and found wrong.
    pub fn mark_damaged(&mut self, place: &Place) {
        let record = &self.catalog.ring()[place.slot];
        if record.seq == place.seq && !record.extent.is_empty() && !record.is_damaged {
            self.needs_rebuild |= record.guard == Guard::Held;
            self.catalog.ring_mut().set_damaged(place.slot);
        }
    }

    /// Gets the pool ready for a rebuild, and says whether anything has happened that calls for one.
    pub fn begin_rebuild(&mut self) -> bool {
        self.call_up_spares();
        self.rebook();
        self.replicate();
        std::mem::take(&mut self.needs_rebuild)
    }

    pub fn repair(&mut self, repair: Repair) {
        assert!(self.repairing.is_none(), "mending is done under a lock");
        self.repairing = Some(Repairing { repair, target: None, steps_done: 0, is_waiting: false });
    }

    /// Starts the next step of the repair, if there is spare time for it.
    pub(super) fn spare_repair(
        &mut self,
        mut has_spare: impl FnMut(&mut Self, usize) -> bool,
        now: Now,
    ) -> bool {
        let Some(repairing) = self.repairing.as_ref().filter(|repairing| !repairing.is_waiting)
        else {
            return false;
        };
        if repairing.target.is_none() {
            let Repair { extent, avoid, .. } = &repairing.repair;
            self.stripe_peers = match extent.row() {
                Some(_) => self.catalog.stripes().peer_devices(extent),
                None => DeviceSet::default(),
            };
            avoid.iter().for_each(|&device| self.stripe_peers.insert(device));
            match if self.has_room_to_repair() {
                self.place(Haste::default(), |_| true)
            } else {
                Placement::Nowhere
            } {
                Placement::At(at, slot) if has_spare(self, at) => self.claim(at, slot),
                Placement::At(..) | Placement::Later => return false,
                Placement::Nowhere => {
                    let why = error!(
                        Refused,
                        "holds leave no room to rebuild in; release some, or add a device"
                    );
                    self.repairing.take().expect("it was just found").repair.reply.send(Err(why));
                    return true;
                }
            }
        }
        let Repairing { repair, target: Some((at, slot, _)), steps_done, is_waiting } =
            self.repairing.as_mut().expect("it was just found")
        else {
            unreachable!("the slot has been claimed")
        };
        let drive = &mut self.drives[*at];
        if !drive.is_here() {
            return false;
        }
        let offset = drive.superblock.slot_offset(self.catalog.ring().slot(*slot).index);
        let mut write = |range: std::ops::Range<usize>| {
            Op::write(
                offset + range.start as u64,
                repair.loan.take().expect("it is put back").into_buf(),
                range,
                0,
            )
        };
        let op = match *steps_done {
            0 => write(HEADER_BYTES..repair.extent.chunk_bytes()),
            2 => write(0..HEADER_BYTES),
            _ => Op::flush(0),
        };
        *is_waiting = true;
        drive.submit(op, Flight::Repair, now.tick);
        true
    }

    /// Rebuilding may take half of the room that holds must leave for capture.
    fn has_room_to_repair(&self) -> bool {
        let (booking, writable) =
            (&self.reservations.booking, self.drives.iter().filter(|drive| drive.takes_chunks()));
        writable.map(|drive| self.catalog.ring().reusable_slots(drive.member())).sum::<u32>()
            > (booking.ring_slots - booking.keepable_slots) / 2
    }

    fn claim(&mut self, at: usize, slot: SlotId) {
        let mut repairing = self.repairing.take().expect("there is a repair");
        let Repair { loan: Some(chunk), extent, .. } = &mut repairing.repair else {
            unreachable!("it has not begun")
        };
        let seq = self.take_slot(at, slot);
        self.catalog.ring_mut().claim(slot);
        bind_blocks(chunk, extent, self.pool, seq);
        self.write_header(chunk, slot, seq, *extent);
        self.repairing = Some(Repairing { target: Some((at, slot, seq)), ..repairing });
    }

    pub(super) fn repaired(
        &mut self,
        at: usize,
        buf: Option<Buf>,
        result: io::Result<()>,
        now: Now,
    ) {
        let repairing = self.repairing.as_mut().expect("its step was under way");
        if let Some(buf) = buf {
            repairing.repair.loan = Some(self.lender.lend(buf));
        }
        (repairing.steps_done, repairing.is_waiting) = (repairing.steps_done + 1, false);
        let is_done = repairing.steps_done == 4;
        if let Err(cause) = result {
            self.fail(at, cause, now);
            self.settle();
        }
        if !self.drives[at].is_online() {
            self.repair_failed(at);
        } else if let Some(Repairing { repair, target: Some((_, slot, seq)), .. }) =
            self.repairing.take_if(|_| is_done)
        {
            self.catalog.ring_mut().unclaim(slot, seq);
            self.catalog.replace(slot, seq, repair.extent);
            self.drives[at].written_bytes += repair.extent.chunk_bytes() as u64;
            self.checkpointer.want_soon(now);
            repair.reply.send(Ok(()));
        }
    }

    pub(super) fn repair_failed(&mut self, at: usize) {
        let Some(Repairing { repair, target: Some((_, slot, seq)), .. }) = self.repairing.take()
        else {
            return;
        };
        self.catalog.ring_mut().unclaim(slot, seq);
        repair.reply.send(Err(error!(
            Io,
            "{} failed while a chunk was being rebuilt on it", self.drives[at].path
        )));
    }
}
