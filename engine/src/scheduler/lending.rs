//! Lends a whole device to the profiler, a moment at a time, as spare work.

use std::{ops::Range, time::Duration};

use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded};

use super::{Reply, Store, pace::Pace};
use crate::{
    device::Device,
    error::{Result, bail},
    layout::{Profile, Slot, SlotIndex, Superblock},
};

/// A profiler's wish for a turn.
pub(crate) struct Borrower {
    pub near: Range<u64>,
    pub bytes: u64,
    pub reply: Reply<Lent>,
}

pub(crate) struct Lent {
    pub device: Device,
    /// Free slots, which nothing else writes until the device is back.
    pub free: Option<Range<u64>>,
    pub home: Sender<Device>,
}

pub(super) enum Whereabouts {
    Here(Device),
    Lent(Receiver<Device>),
    /// It has left the pool.
    Gone,
}

/// A device that can be profiled.
pub(crate) struct Subject {
    pub drive: usize,
    pub path: String,
    pub area: Range<u64>,
    pub profile: Profile,
}

impl Store {
    pub fn subjects(&self) -> Vec<Subject> {
        let online = self.drives.iter().enumerate().filter(|(_, drive)| drive.is_online());
        let subjects = online.map(|(at, drive)| {
            let Superblock { map, profile, .. } = &drive.superblock;
            Subject {
                drive: at,
                path: drive.path.to_string(),
                area: map.area.clone(),
                profile: profile.clone(),
            }
        });
        subjects.collect()
    }

    /// How long capture can do without a device.
    pub fn turn_max(&self) -> Duration {
        if self.sources.is_empty() { Duration::MAX } else { self.reservations.booking.period / 2 }
    }

    pub fn borrow_device(&mut self, at: usize, borrower: Borrower) {
        self.drives[at].borrowers.push_back(borrower);
    }

    pub(super) fn lend(&mut self, at: usize) -> bool {
        let Some(Borrower { near, bytes, reply }) = self.drives[at].borrowers.pop_front() else {
            return false;
        };
        let (free, (home, back)) = (self.free_stretch(at, near, bytes), bounded(1));
        let drive = &mut self.drives[at];
        let Whereabouts::Here(mut device) =
            std::mem::replace(&mut drive.device, Whereabouts::Lent(back))
        else {
            unreachable!("only a device that is here has spare work")
        };
        device.queue.unwatch();
        drive.wrote_last = false;
        reply.send(Ok(Lent { device, free, home }));
        true
    }

    /// The first stretch of free slots in `near`, cut to `bytes`.
    fn free_stretch(&self, at: usize, near: Range<u64>, bytes: u64) -> Option<Range<u64>> {
        let (ring, Superblock { map, device, .. }) =
            (self.catalog.ring(), &self.drives[at].superblock);
        let reach = u64::from(map.chunk_bytes) - 1;
        let is_free = |&index: &SlotIndex| ring[ring.id(Slot { device: *device, index })].is_free();
        let stretches = map.upward(near.start.saturating_sub(reach)..near.end + reach).filter_map(
            |mut slots| {
                let first = map.place(slots.find(is_free)?)?;
                let start = first.start.max(near.start);
                let wanted =
                    (start + bytes).saturating_sub(first.end).div_ceil(map.chunk_bytes.into());
                let end = first.end
                    + slots.take(wanted as usize).take_while(is_free).count() as u64
                        * u64::from(map.chunk_bytes);
                Some(start..end.min(start + bytes))
            },
        );
        stretches
            .filter(|free| !free.is_empty() && ring.free_slots(*device) > 0)
            .min_by_key(|free| free.start)
    }

    pub(super) fn take_back_devices(&mut self) -> bool {
        let mut busy = false;
        for drive in &mut self.drives {
            let Whereabouts::Lent(back) = &drive.device else { continue };
            match back.try_recv() {
                Ok(device) => (drive.device, busy) = (Whereabouts::Here(device), true),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => panic!("the profiler has lost {}", drive.path),
            }
        }
        busy
    }

    /// Refuses to use the devices as these profiles have it, if that leaves too little room or time.
    pub fn check_profiles(&self, subjects: &[Subject]) -> Result<()> {
        let mut resources = self.resources();
        for Subject { drive, path, profile, .. } in subjects {
            let room = self.drives[*drive].superblock.map.room(profile) as u32;
            if room < Superblock::SLOTS_MIN {
                bail!(
                    Invalid,
                    "that leaves {path} fewer than {} slots; use more of it",
                    Superblock::SLOTS_MIN
                );
            }
            let disks = resources.disks.iter_mut().filter(|disk| disk.path == *path);
            disks.for_each(|disk| (disk.slots, disk.profile) = (room, profile.clone()));
        }
        let (held, now) = (resources.held_slots, self.resources());
        if resources.disks.iter().map(|disk| disk.slots).sum::<u32>() < held + 2 {
            bail!(
                Refused,
                "holds keep {held} slots, and that would leave no room beside them; release some, or use more"
            );
        }
        match self.reservations.check_fit(&resources) {
            Err(why) if self.reservations.check_fit(&now).is_ok() => {
                bail!(Invalid, "with so little in use, {why}")
            }
            _ => Ok(()),
        }
    }

    pub fn set_profile(&mut self, at: usize, profile: Profile) {
        let drive = &mut self.drives[at];
        if (&profile.slow, profile.used_bytes)
            != (&drive.superblock.profile.slow, drive.superblock.profile.used_bytes)
        {
            drive.superblock.map.stop_moving();
        }
        drive.pace.restart(Pace::new(&profile, self.chunk_bytes));
        drive.superblock.profile = profile;
        self.reprofiled(at);
    }
}
