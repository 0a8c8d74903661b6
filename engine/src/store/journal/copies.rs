//! Chooses the drives that hold the journal, and keeps each drive's log.

use std::cmp::Reverse;

use crate::{
    device::Buf,
    journal::Log,
    layout::Superblock,
    store::devices::{Devices, DriveIndex, PerDrive},
    time::Tick,
};

/// One drive's journal area. A drive that is not chosen keeps its log, and catches up if it is chosen later.
pub(super) struct Area {
    pub log: Log,
    /// The buffer for commit blocks. `None` while one is being written.
    pub buffer: Option<Buf>,
    /// When the journal's reservation next allows a commit on this drive.
    pub reserved_at: Tick,
}

pub(super) struct Copies {
    areas: PerDrive<Area>,
    /// The drives that are written, best first.
    chosen: Vec<DriveIndex>,
}

impl Copies {
    pub fn new() -> Self {
        Self { areas: PerDrive::new(), chosen: Vec::with_capacity(Superblock::MEMBERS_MAX) }
    }

    pub fn add_drive(&mut self, log: Log, buffer: Buf) {
        self.areas.push(Area { log, buffer: Some(buffer), reserved_at: Tick::ZERO });
    }

    pub fn area(&self, at: DriveIndex) -> &Area {
        &self.areas[at]
    }

    pub fn area_mut(&mut self, at: DriveIndex) -> &mut Area {
        &mut self.areas[at]
    }

    pub fn chosen(&self) -> &[DriveIndex] {
        &self.chosen
    }

    /// The logs of the drives that are written.
    pub fn logs(&self) -> impl Iterator<Item = &Log> {
        self.chosen.iter().map(|&at| &self.areas[at].log)
    }

    /// The logs of all drives, chosen or not.
    pub fn all_logs_mut(&mut self) -> impl Iterator<Item = &mut Log> {
        self.areas.iter_mut().map(|area| &mut area.log)
    }

    /// Chooses one drive more than the pool has parity. A drive that takes over is first given all that
    /// the journal has, so what was acknowledged gets its redundancy back.
    pub fn choose(&mut self, devices: &Devices) {
        let rank = |&at: &DriveIndex| {
            let (drive, duty) = (&devices[at], devices[at].duty());
            // The worst drawback comes first.
            let drawbacks = [
                duty.is_leaving,
                drive.is_stalled(),
                !duty.is_journal,
                duty.is_spare || duty.is_resting,
            ];
            let latency_class = drive.superblock().profile.overhead_ns_max.max(1).ilog10();
            (drawbacks, Reverse(self.areas[at].log.durable()), latency_class, at)
        };
        self.chosen.clear();
        self.chosen.extend(devices.online().map(|(at, _)| at));
        self.chosen.sort_unstable_by_key(rank);
        self.chosen.truncate(usize::from(devices.settings().parity) + 1);
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, devices: &Devices) {
        use crate::store::devices::{BufferOwner, Operation};

        assert_eq!(self.areas.len(), devices.len(), "the journal has missed a drive");
        let wanted = devices.online().count().min(usize::from(devices.settings().parity) + 1);
        assert_eq!(self.chosen.len(), wanted, "the journal has the wrong number of copies");
        assert!(self.chosen.iter().all(|&at| devices[at].is_online()), "a journal copy is offline");
        for (area, drive) in self.areas.iter().zip(devices.iter()) {
            let writes = drive.queue().operations().filter(|operation| {
                matches!(
                    operation,
                    Operation::CommitBlock | Operation::Abandoned(BufferOwner::Journal)
                )
            });
            let buffers = writes.count() + area.buffer.iter().len();
            assert_eq!(buffers, 1, "{} has lost its journal buffer", drive.path());
        }
    }
}
