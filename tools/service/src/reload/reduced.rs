//! Starts capture on a pool that lacks a device, when the config's reservations need that device.
//!
//! Frames that are captured on spare time are better than none. So the streams that do not fit start without
//! their reservations, and get them when the pool has its devices back.

use forebay_config::Config;
use forebay_engine::{DeviceState, StreamOptions, lineup::Lineup};

use super::{Unbound, require_admitted};
use crate::{Result, Service, lock};

/// Takes away all that admission could refuse a stream for. Returns whether there was anything.
fn unreserve(stream: &mut StreamOptions) -> bool {
    let before = stream.clone();
    (stream.rate, stream.read_rate, stream.retention, stream.parity) = (None, None, None, None);
    stream.survives_failures = false;
    *stream != before
}

impl Service {
    /// The config without the reservations that do not fit. `None` if all fit, or no device is down.
    pub(super) fn reduced(&self, config: &Config) -> Result<Option<Config>> {
        let is_down = |state| matches!(state, DeviceState::Missing | DeviceState::Failed);
        let devices = self.pool.status()?.devices;
        if !devices.iter().any(|device| device.number.is_some() && is_down(device.state)) {
            return Ok(None);
        }
        let (mut reduced, mut is_reduced) = (config.clone(), false);
        for refused in self.pool.plan(&config.pool)?.streams.iter().filter(|it| !it.admitted) {
            let stream = reduced.pool.streams.iter_mut().find(|it| it.name == refused.name);
            if stream.is_some_and(unreserve) {
                tracing::error!(
                    "{} runs on spare time, with no guarantee, until the pool has its devices back: {}",
                    refused.name,
                    refused.reason
                );
                is_reduced = true;
            }
        }
        Ok(is_reduced.then_some(reduced))
    }

    /// Puts the whole config in force, if the server started with a reduced one and the whole now fits.
    pub(super) fn restore_reservations(&self, lineup: &mut Lineup) -> Result<()> {
        let Some(whole) = lock(&self.config.withheld).clone() else { return Ok(()) };
        require_admitted(&self.pool.plan(&whole.pool)?)?;
        let accepted = self.accept(lineup, Config::clone(&whole), Unbound::Retry)?;
        self.apply(lineup, accepted).map(drop)
    }
}
