//! Drives that fail or hang. The reactor never waits for one.

use std::io;

use crate::{
    store::{
        Store, Urgency,
        devices::{Alarm, DriveIndex, Operation},
        durability::Losses,
    },
    time::Now,
};

impl Store {
    /// Runs each drive's watchdog.
    pub(in crate::store) fn watch_drives(&mut self, now: Now) -> bool {
        let mut busy = false;
        for at in self.devices.indexes() {
            let Some(alarm) = self.devices[at].watch(now.tick) else { continue };
            match alarm {
                Alarm::StallChanged => self.choose_drives(),
                Alarm::Hung if !self.devices.forgive_common_stall(now.tick) => {
                    self.abandon(at, now)
                }
                Alarm::Hung | Alarm::Probing => {}
            }
            busy = true;
        }
        busy
    }

    /// Stops writing a drive. What it had not flushed can no longer be counted on. The caller settles the
    /// watermarks afterwards, when it has dealt with the operation that failed.
    pub(in crate::store) fn fail(&mut self, at: DriveIndex, cause: io::Error, now: Now) {
        if !self.devices.fail(at, cause, now.tick) {
            return;
        }
        self.journal.forget_unflushed(at);
        self.checkpointer.drop_out(at);
        let Self { catalog, devices, sources, effects, .. } = self;
        if let Some(oldest) = self.watermarks.give_up(at) {
            Losses::new(catalog, devices, sources).doubt_unflushed(devices[at].id(), oldest);
        }
        devices.call_up_spares(catalog, effects);
        effects.want_checkpoint(Urgency::Now);
        (effects.rebuild, effects.replan) = (true, true);
        self.apply_effects(now);
    }

    /// Fails a hung drive, and stops waiting for its operations. Its buffers come back if it ever answers.
    fn abandon(&mut self, at: DriveIndex, now: Now) {
        self.fail(at, self.devices[at].hang_error(), now);
        self.reads.cancel(at);
        while let Some(operation) = self.devices[at].abandon_next() {
            let Self { catalog, devices, sources, .. } = self;
            match operation {
                Operation::Write(write) => {
                    catalog.ring_mut().set_writing(write.slot, false);
                    let source = sources.find(write.extent.stream);
                    sources.strand_buffer(source.expect("a source outlives its buffers"));
                    Losses::new(catalog, devices, sources).doubt(write.slot);
                }
                Operation::Repair => self.repairer.abort(&devices[at], catalog),
                Operation::Flush => self.watermarks.end_flush(at),
                _ => {}
            }
        }
        self.settle();
    }
}
