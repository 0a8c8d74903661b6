//! Starts capture on a pool that cannot grant every reservation now, as when a device is missing.
//!
//! Frames that are captured on spare time are better than none. So the streams that do not fit start without
//! their retention, or without any reservation, and get the rest when the pool has room for it.

use forebay_config::Config;
use forebay_engine::{DeviceState, StreamOptions, lineup::Lineup};

use super::{Unbound, require_admitted};
use crate::{Result, Service, lock};

/// Takes away a stream's retention, or else all that admission could refuse it for. Returns how it then
/// runs, unless there was nothing to take.
fn reduce(stream: &mut StreamOptions) -> Option<&'static str> {
    if stream.retention.take().is_some() {
        return Some("with no retention");
    }
    let before = stream.clone();
    (stream.rate, stream.read_rate, stream.parity) = (None, None, None);
    stream.survives_failures = false;
    (*stream != before).then_some("on spare time, with no guarantee")
}

impl Service {
    /// The config without the reservations that do not fit, or `None` if it stays as it is. Unless the server
    /// is to start with whatever it can, only a device that is down excuses a config that does not fit.
    pub(super) fn reduced(&self, config: &Config, unbound: Unbound) -> Result<Option<Config>> {
        let is_down = |state| matches!(state, DeviceState::Missing | DeviceState::Failed);
        let devices = self.pool.status()?.devices;
        let lacks_device =
            devices.iter().any(|device| device.number.is_some() && is_down(device.state));
        if !lacks_device && unbound == Unbound::Refuse {
            return Ok(None);
        }
        let (mut reduced, mut is_reduced) = (config.clone(), false);
        loop {
            let plan = self.pool.plan(&reduced.pool)?;
            let step = plan.streams.iter().filter(|it| !it.admitted).find_map(|refused| {
                let stream = reduced.pool.streams.iter_mut().find(|it| it.name == refused.name)?;
                Some((refused, reduce(stream)?))
            });
            let Some((refused, how)) = step else { return Ok(is_reduced.then_some(reduced)) };
            tracing::error!(
                "{} runs {how}, until this is mended: {}",
                refused.name,
                refused.reason
            );
            is_reduced = true;
        }
    }

    /// Puts the whole config in force, if the server started with a reduced one and the whole now fits.
    pub(super) fn restore_reservations(&self, lineup: &mut Lineup) -> Result<()> {
        let Some(whole) = lock(&self.config.withheld).clone() else { return Ok(()) };
        require_admitted(&self.pool.plan(&whole.pool)?)?;
        let accepted = self.accept(lineup, Config::clone(&whole), Unbound::Retry)?;
        self.apply(lineup, accepted).map(drop)
    }
}
