//! Dispersion: a pulse arrives later at lower frequencies, so each stream's window is shifted by its band.

use forebay_config::Config;

use crate::{Failure, Result};

/// The delay is `DISPERSION * dm / f²` seconds, for `dm` in pc/cm³ and `f` in MHz.
const DISPERSION: f64 = 4148.808;
const DELAY_SECONDS_MAX: f64 = 30.0 * 86_400.0;

/// A trigger's dispersion measure. The default shifts nothing.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Dispersion {
    /// In pc/cm³.
    pub measure: Option<f64>,
    /// The uncertainty of `measure`, which widens the window.
    pub error: Option<f64>,
    /// The frequency at which the window is given. By default it is the highest that any of the streams has.
    pub reference_mhz: Option<f64>,
}

impl Dispersion {
    /// Refuses values that make no sense for any stream.
    pub fn check(self) -> Result<()> {
        let is_sound = [self.measure, self.error].into_iter().flatten().all(|dm| dm >= 0.0)
            && self.reference_mhz.is_none_or(|reference| reference > 0.0);
        if self.measure.is_none() && self.error.or(self.reference_mhz).is_some() {
            return Err(Failure::usage(
                "an error and a reference frequency belong to a dispersion measure; give that too",
            ));
        } else if !is_sound {
            return Err(Failure::usage(
                "a dispersion measure and its error are not negative, and a frequency is above zero",
            ));
        }
        Ok(())
    }

    /// The least and the greatest delay of each stream, in nanoseconds.
    pub(super) fn delays(self, streams: &[String], config: &Config) -> Result<Vec<[i64; 2]>> {
        self.check()?;
        let Some(measure) = self.measure else { return Ok(vec![[0; 2]; streams.len()]) };
        let error = self.error.unwrap_or(0.0);
        let band = |name: &String| {
            config.bands.get(name).ok_or_else(|| {
                Failure::usage(format_args!("a dispersion measure needs the frequencies of {name}; give its [[stream]] a `band`"))
            })
        };
        let bands = streams.iter().map(band).collect::<Result<Vec<_>>>()?;
        let reference = self
            .reference_mhz
            .unwrap_or(bands.iter().map(|band| band.high_mhz).fold(0.0, f64::max));
        let delays = |band: &forebay_config::Band| {
            let at = |mhz: f64| {
                [(measure - error).max(0.0), measure + error]
                    .map(|dm| DISPERSION * dm * (mhz.powi(-2) - reference.powi(-2)))
            };
            let ([a, b], [c, d]) = (at(band.high_mhz), at(band.low_mhz));
            match [a, b, c, d].iter().all(|seconds| seconds.abs() <= DELAY_SECONDS_MAX) {
                true => Ok([(a.min(b) * 1e9).floor() as i64, (c.max(d) * 1e9).ceil() as i64]),
                false => Err(Failure::usage(
                    "that is a delay of over 30 days; check the dispersion measure and the frequencies",
                )),
            }
        };
        bands.into_iter().map(delays).collect()
    }
}
