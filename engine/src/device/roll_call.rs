//! Finds the devices that do not answer at all, with one wait for all of them.

use std::time::Duration;

use super::{Blocking, Device, HANG, PAGE_BYTES};
use crate::{
    error::{Result, error},
    time::Clock,
};

/// How long start-up waits for the first answer. Disks that spin up together are silent for this long.
const SPIN_UP: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(100);

/// Reads the first page of every device at once, and turns those that do not answer into errors. A device has
/// hung if it is silent for [`HANG`] after another has answered.
pub(crate) fn roll_call(
    devices: impl Iterator<Item = (String, Result<Device>)>,
    clock: &Clock,
) -> Vec<(String, Result<Device>)> {
    let begin = |device| {
        let mut io = Blocking::new(device, clock)?;
        let is_waiting = io.begin_read(0, PAGE_BYTES).is_ok();
        Ok((io, is_waiting))
    };
    let mut calls: Vec<(_, Result<_>)> =
        devices.map(|(path, device)| (path, device.and_then(begin))).collect();
    let mut limit = clock.now().tick + SPIN_UP;
    while clock.now().tick < limit && calls.iter().any(|(_, call)| matches!(call, Ok((_, true)))) {
        let until = limit.min(clock.now().tick + PAUSE);
        for (io, is_waiting) in calls.iter_mut().flat_map(|(_, call)| call) {
            if *is_waiting && io.has_finished_by(until) {
                *is_waiting = false;
                limit = limit.min(clock.now().tick + HANG);
            }
        }
    }
    let end = |(path, call): (String, Result<(Blocking, bool)>)| {
        let device = call.and_then(|(io, is_waiting)| match is_waiting {
            true => Err(error!(Io, "{path} has not answered for {HANG:?}")),
            false => Ok(io.into_device()),
        });
        (path, device)
    };
    calls.into_iter().map(end).collect()
}
