//! Devices that fail, hang, or come back. None of it makes the reactor wait.

use std::{io, time::Duration};

use super::{Drive, Store, checkpoint::Step, drive::Flight};
use crate::{
    admission::OVERDUE,
    catalog::SlotId,
    device::{Buf, Op},
    layout::Extent,
    layout::{ChunkSeq, Superblock},
    notice::Notice,
    time::{Now, Tick},
};

/// A device that stays overdue for this long, while others work, has failed.
const HANG: Duration = Duration::from_secs(10);
/// A failed device is tried again after the first of these, and each time it fails after twice as long.
const RETRY: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(600)];

#[derive(Default)]
pub(super) struct Vigil {
    pub stalled_since: Option<Tick>,
    /// Whether its stall holds up a checkpoint, without which the other devices cannot be written.
    is_in_the_way: bool,
    failures: u32,
    retry_at: Tick,
}

impl Drive {
    fn overdue_at(&self) -> Tick {
        self.pace.due() + OVERDUE + Duration::from_nanos(self.superblock.profile.stall_ns_max)
    }

    /// When `watch_devices` next has something to do about it.
    pub(super) fn vigil_due(&self) -> Tick {
        match self.vigil.stalled_since {
            _ if !self.is_online() => {
                if self.may_be_tried() {
                    self.vigil.retry_at
                } else {
                    Tick::NEVER
                }
            }
            Some(since) if self.vigil.is_in_the_way => since,
            Some(since) => since + HANG,
            None => self.overdue_at(),
        }
    }

    /// One that was unfit when the pool was opened is not.
    fn may_be_tried(&self) -> bool {
        self.vigil.failures > 0 && self.in_flight() == 0 && self.is_here()
    }
}

impl Store {
    pub(super) fn watch_devices(&mut self, now: Now) -> bool {
        let mut busy = false;
        for at in 0..self.drives.len() {
            let drive = &mut self.drives[at];
            let is_stalled = drive.is_online() && now.tick >= drive.overdue_at();
            if is_stalled != drive.vigil.stalled_since.is_some() {
                drive.vigil.stalled_since = is_stalled.then_some(now.tick);
                drive.vigil.is_in_the_way = false;
                self.reshape_stripes();
            } else if now.tick < drive.vigil_due() {
                continue;
            } else if is_stalled {
                self.time_out(at, now);
            } else {
                drive.vigil.retry_at = now.tick + drive.retry_after();
                let buf = drive.meta.take().expect("nothing is under way");
                drive.submit(Op::read(0, buf, 0..Superblock::BYTES, 0), Flight::Probe, now.tick);
            }
            busy = true;
        }
        busy
    }

    /// A sender that cannot wait needs the checkpoint that is under way. If parity can stand in for what a
    /// stalled device has not flushed, it is not waited for.
    pub(super) fn hurry_checkpoint(&mut self) {
        let stalled =
            self.drives.iter().filter(|drive| drive.vigil.stalled_since.is_some()).count();
        let failed =
            self.drives.iter().filter(|drive| !drive.is_online() && !drive.is_gone()).count();
        let away = stalled + failed + self.absent().count();
        if self.sources.iter().all(|source| source.parity >= away) {
            for drive in self.drives.iter_mut().filter(|drive| !drive.step.is_idle()) {
                drive.vigil.is_in_the_way = drive.vigil.stalled_since.is_some();
            }
        }
    }

    /// If every device has stalled, the machine has, and giving up on them would lose everything.
    fn time_out(&mut self, at: usize, now: Now) {
        if self.drives.iter().any(|drive| drive.is_online() && drive.vigil.stalled_since.is_none())
        {
            let why = match self.drives[at].vigil.is_in_the_way {
                true => "it has stalled, and capture cannot go on while it does".into(),
                false => format!("it has not answered for {HANG:?}"),
            };
            self.fail(at, io::Error::new(io::ErrorKind::TimedOut, why), now);
            self.abandon(at);
            return self.settle();
        }
        for Drive { vigil, .. } in &mut self.drives {
            (vigil.stalled_since, vigil.is_in_the_way) =
                (vigil.stalled_since.and(Some(now.tick)), false);
        }
    }

    /// Stops waiting for what a hung device has. Its buffers come back if it ever answers.
    fn abandon(&mut self, at: usize) {
        let drive = &mut self.drives[at];
        (drive.waiting_reads, drive.borrowers, drive.health) =
            (Default::default(), Default::default(), super::health::Health::new());
        while let Some(flight) = self.drives[at].abandon() {
            match flight {
                Flight::Write(write) => {
                    self.catalog.ring_mut().set_writing(write.slot, false);
                    let source =
                        self.source_at(write.extent.stream).expect("a source outlives its buffers");
                    self.sources[source].buffers -= 1;
                    self.doubt(write.slot);
                }
                Flight::Repair => self.repair_failed(at),
                Flight::Flush => self.drives[at].flushing = None,
                _ => {}
            }
        }
    }

    /// Stops writing a device. What it had not flushed can no longer be counted on.
    pub(super) fn fail(&mut self, at: usize, cause: io::Error, now: Now) {
        let drive = &mut self.drives[at];
        if !drive.is_online() {
            return;
        }
        drive.failure = Some(cause.to_string());
        drive.vigil.failures += 1;
        (drive.vigil.stalled_since, drive.vigil.retry_at) = (None, now.tick + drive.retry_after());
        self.notices.post(Notice::DeviceFailed { path: drive.path.clone(), cause });
        drive.log.doubt();
        let oldest = drive.oldest_unflushed().unwrap_or(ChunkSeq(u64::MAX));
        (drive.unflushed, drive.flushing, drive.step) =
            (None, drive.flushing.map(|_| None), Step::Idle);
        for id in self.catalog.ring().slots(drive.member()) {
            let record = &self.catalog.ring()[id];
            if record.seq >= oldest && !record.writing && !record.extent.is_empty() {
                self.doubt(id);
            }
        }
        self.drives.iter_mut().for_each(|drive| drive.is_resting = false);
        self.call_up_spares();
        self.needs_rebuild = true;
        self.checkpointer.want();
        self.rebook();
    }

    /// Gives up on a chunk that may not have reached its device, unless its stripe can stand in for it.
    fn doubt(&mut self, id: SlotId) {
        self.catalog.ring_mut().set_damaged(id);
        let extent = self.catalog.ring()[id].extent;
        if extent.row().is_some() && self.catalog.ring().stripe(id).count() == 1 {
            self.catalog.remove(id);
        } else if !self.is_awaiting_parity(&extent) {
            self.write_off(id);
        }
    }

    /// Whether some of the stripe that has these elements is still to be written.
    pub(super) fn is_awaiting_parity(&self, extent: &Extent) -> bool {
        let covers =
            |other: &Extent| other.row().is_some() && other.first_element <= extent.first_element;
        self.source(extent.stream).is_some_and(|source| {
            source.open_stripe.is_some_and(|first| first <= extent.first_element)
                || source.queue.iter().any(|sealed| covers(&sealed.extent))
        })
    }

    /// The files whose deletion would go unnoticed, by their places among the drives.
    pub fn witnesses(&self) -> Vec<(usize, crate::device::Witness)> {
        let online = self.drives.iter().enumerate().filter(|(_, drive)| drive.is_online());
        online.filter_map(|(at, drive)| Some((at, drive.witness.clone()?))).collect()
    }

    /// Gives up on a device for good.
    pub fn condemn(&mut self, at: usize, why: &str, now: Now) {
        self.fail(at, io::Error::other(why), now);
        self.drives[at].vigil.failures = 0;
        self.settle();
    }

    /// Takes a stripe's damaged chunks out of the catalog, if what is left of it cannot give them back.
    pub(super) fn write_off(&mut self, id: SlotId) {
        let is_harmed =
            self.catalog.ring().stripe(id).any(|member| !self.catalog.ring().is_sound(member));
        if is_harmed && !self.catalog.ring().is_recoverable(id, |member| self.is_readable(member)) {
            self.catalog.lose_damaged(id);
        }
    }

    /// A failed device that shows its own superblock again is back. Its catalog is the store's.
    pub(super) fn probed(&mut self, at: usize, buf: Buf, result: io::Result<()>) {
        let drive = &mut self.drives[at];
        let found = result.ok().and_then(|()| Superblock::decode(&buf[..Superblock::BYTES]).ok());
        drive.meta = Some(buf);
        if found
            .is_some_and(|found| (found.pool, found.device) == (self.pool, drive.superblock.device))
            && !drive.is_leaving
        {
            (drive.failure, drive.may_move_slots, drive.stale_bases) = (None, false, 2);
            drive.reshape();
            self.catalog.ring_mut().distrust(drive.member());
            self.notices.post(Notice::DeviceBack { path: drive.path.clone() });
            self.needs_rebuild = true;
            self.checkpointer.want_both_copies();
            self.rebook();
        }
    }
}

impl Drive {
    fn retry_after(&self) -> Duration {
        RETRY[1].min(RETRY[0] * (1 << (self.vigil.failures.clamp(1, 16) - 1)))
    }
}
