//! Lets a simulation add and replace devices, with the pool running meanwhile as it would on its own threads.

use std::sync::Arc;

use super::{NewDevice, leaving::OnLoss};
use crate::{
    device::{Completion, Device, Op, Queue, simulated::Disk},
    error::Result,
    poller::Wait,
    pool::{Gateway, Pool, Repaired, simulation::Simulation},
    time::{Clock, Now, Tick},
};

impl Simulation {
    /// A disk's path in `status`, with every other option at its default.
    pub fn new_device(&self, disk: &Disk) -> NewDevice {
        NewDevice::new(disk.device().path.into())
    }

    /// As [`Pool::add_device`].
    pub fn add_device(&self, pool: &Pool, disk: &Disk, new: &NewDevice) -> Result<()> {
        pool.add(new, &|| Ok(disk.device()))
    }

    /// As [`Pool::replace_device`], or with `is_forced` as [`Pool::force_replace_device`].
    pub fn replace_device(
        &self,
        pool: &Pool,
        old: &std::path::Path,
        (disk, new): (&Disk, &NewDevice),
        is_forced: bool,
    ) -> Result<Repaired> {
        let on_loss = if is_forced { OnLoss::Accept } else { OnLoss::REFUSE_REPLACEMENT };
        pool.replace(old, new, &|| Ok(disk.device()), on_loss, &mut |_, _| true)
    }
}

/// A simulated pool has no thread. This has it run whenever the caller waits for the device.
pub(super) fn keep_pool_running(device: Device, gateway: &Arc<Gateway>) -> Device {
    if !matches!(gateway.driver.clock, Clock::Simulated(_)) {
        return device;
    }
    let queue = Box::new(SteppingQueue { queue: device.queue, gateway: Some(gateway.clone()) });
    Device { queue, ..device }
}

struct SteppingQueue {
    queue: Box<dyn Queue>,
    /// `None` once the caller has handed the device to the store.
    gateway: Option<Arc<Gateway>>,
}

impl Queue for SteppingQueue {
    fn submit(&mut self, op: Op, now: Tick) {
        self.queue.submit(op, now);
    }

    fn complete(&mut self, now: Tick) -> Option<Completion> {
        self.queue.complete(now)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        self.queue.wait(now, wait);
        if let Some(gateway) = &self.gateway {
            let deadline = wait.take_deadline();
            gateway.driver.sleep(deadline.since(now.tick));
            wait.until(deadline);
        }
    }

    fn unwatch(&mut self) {
        self.gateway = None;
        self.queue.unwatch();
    }
}
