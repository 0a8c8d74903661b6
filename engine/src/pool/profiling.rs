//! Profiles the devices of an open pool, in the turns that the store lends them for.

use std::{
    io,
    ops::Range,
    panic::resume_unwind,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Gateway, Pool};
use crate::{
    device::Blocking,
    error::{Error, Result, bail},
    layout::Profile,
    profile::{Access, Effort, Turn, measure},
    store::{
        DriveIndex, Lent,
        request::{self, DriveProfile},
    },
    time::Clock,
};

/// Devices are measured side by side, as they will be used, so that a bottleneck they share shows.
const SIDE_BY_SIDE: usize = 64;

/// A device and its profile.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceProfile {
    /// As it was given.
    pub path: String,
    /// As it is stored on the device.
    #[serde(flatten)]
    pub profile: Profile,
}

struct Borrowing<'a> {
    gateway: &'a Gateway,
    drive: DriveIndex,
    turn_max: Duration,
}

impl Access for Borrowing<'_> {
    fn turn_max(&self) -> Duration {
        self.turn_max
    }

    fn turn<T>(
        &mut self,
        near: Range<u64>,
        bytes: u64,
        work: impl FnOnce(Turn<'_>) -> io::Result<T>,
    ) -> Result<T> {
        let (gateway, drive) = (self.gateway, self.drive);
        let wait = Blocking::new_wait()?;
        let Lent { device, free, home } =
            gateway.ask(request::BorrowDevice { drive, near, bytes })?;
        let mut io = Blocking::with_wait(device, &gateway.driver.clock, wait);
        let worked = work(Turn { io: &mut io, free })
            .map_err(|cause| Error::io(format_args!("cannot profile {}", io.device.path), cause));
        let _ = home.try_send(io.into_device());
        self.turn_max = gateway.ask(request::LongestTurn)?;
        worked
    }
}

/// Runs `work` on every item, which tells its second argument the thousandths that it has done.
pub(super) fn side_by_side<I: Send, T: Send>(
    items: &mut [I],
    clock: &Clock,
    progress: &mut dyn FnMut(u64, u64) -> bool,
    work: impl Fn(&mut I, &mut dyn FnMut(u64) -> bool) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let (total, done, go_on) =
        (1000 * items.len() as u64, AtomicU64::new(0), AtomicBool::new(true));
    let one = |item: &mut I| {
        let mut last = 0;
        work(item, &mut |now| {
            done.fetch_add(now.saturating_sub(last), Relaxed);
            last = last.max(now);
            go_on.load(Relaxed)
        })
    };
    if matches!(clock, Clock::Simulated(_)) {
        return items.iter_mut().map(one).collect();
    }
    let mut results = Vec::new();
    for batch in items.chunks_mut(SIDE_BY_SIDE) {
        thread::scope(|scope| {
            let threads: Vec<_> = batch.iter_mut().map(|item| scope.spawn(|| one(item))).collect();
            while !threads.iter().all(|thread| thread.is_finished()) {
                go_on.fetch_and(progress(done.load(Relaxed), total), Relaxed);
                thread::sleep(Duration::from_millis(10));
            }
            results.extend(
                threads
                    .into_iter()
                    .map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic))),
            );
        });
    }
    results.into_iter().collect()
}

fn shown(drives: Vec<DriveProfile>) -> Vec<DeviceProfile> {
    drives
        .into_iter()
        .map(|DriveProfile { path, profile, .. }| DeviceProfile { path, profile })
        .collect()
}

impl Pool {
    /// For the server's page. No stable interface.
    #[doc(hidden)]
    pub fn pictures(&self) -> Result<Vec<crate::store::RingPicture>> {
        self.gateway.ask(request::RingPictures)
    }

    /// The profiles that the devices carry.
    pub fn profiles(&self) -> Result<Vec<DeviceProfile>> {
        self.gateway.ask(request::Profiles).map(shown)
    }

    /// Measures every device, writing only to free slots, and stores the results on them. While
    /// streams run, it has only their spare time. `progress` is told how much is done and of how
    /// much, and returns false to give up.
    pub fn profile(&self, effort: Effort, progress: impl FnMut(u64, u64) -> bool) -> Result<()> {
        self.gateway.ask(request::SetProfiles(self.measured(effort, progress)?))
    }

    /// The same, storing nothing. For `forebay bench`; no stable interface.
    #[doc(hidden)]
    pub fn measure(
        &self,
        effort: Effort,
        progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Vec<DeviceProfile>> {
        self.measured(effort, progress).map(shown)
    }

    fn measured(
        &self,
        effort: Effort,
        mut progress: impl FnMut(u64, u64) -> bool,
    ) -> Result<Vec<DriveProfile>> {
        let gateway = &*self.gateway;
        let (mut drives, turn_max) =
            (gateway.ask(request::Profiles)?, gateway.ask(request::LongestTurn)?);
        side_by_side(&mut drives, &gateway.driver.clock, &mut progress, |each, progress| {
            let mut access = Borrowing { gateway, drive: each.drive, turn_max };
            measure(&mut access, each.area.clone(), &each.profile, effort, progress)
                .map(|profile| each.profile = profile)
        })?;
        Ok(drives)
    }

    /// Uses only the first `share` of each device, which on a disk is the fastest. Chunks that are
    /// beyond it stay until the ring reaches them.
    pub fn use_share(&self, share: f64) -> Result<()> {
        if !(0.01..=1.0).contains(&share) {
            bail!(Invalid, "a device is used from 1% to 100%, not {}%", share * 100.0);
        }
        let mut drives = self.gateway.ask(request::Profiles)?;
        drives.iter_mut().for_each(|each| {
            each.profile.used_bytes = (each.profile.device_bytes as f64 * share) as u64
        });
        let drives = self.gateway.ask(request::CheckProfiles(drives))?;
        self.gateway.ask(request::SetProfiles(drives))
    }
}
