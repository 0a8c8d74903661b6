//! Recording modes, written as `VDIF_8000-2048-16-2`: payload, Mb/s, channels and bits.

use super::syntax::{Outcome, Reply, done, refusal};

const MARK5B_PAYLOAD_BYTES: u64 = 10_000;

#[derive(Clone, Copy)]
pub struct Mode {
    /// `VDIF`, `VDIFL` for legacy headers, or `Mark5B`.
    pub family: &'static str,
    pub payload_bytes: u64,
    /// The payload rate of all threads together, in Mb/s.
    pub mbps: f64,
    pub channels: u64,
    pub bits: u64,
}

impl Mode {
    pub fn parse(text: &str) -> Outcome<Self> {
        Self::read(&text.to_ascii_lowercase()).ok_or_else(|| {
            refusal!(Parameter, "write the mode as VDIF_8000-2048-16-2 or Mark5B-512-8-2")
        })
    }

    fn read(text: &str) -> Option<Self> {
        let count = |text: &str| text.parse::<u32>().ok().filter(|&n| n > 0).map(u64::from);
        let [format, mbps, channels, bits] = text.split('-').collect::<Vec<_>>().try_into().ok()?;
        let (family, payload_bytes) = match format.split_once('_') {
            Some(("vdif", payload)) => ("VDIF", count(payload)?),
            Some(("vdifl", payload)) => ("VDIFL", count(payload)?),
            None if format == "mark5b" => ("Mark5B", MARK5B_PAYLOAD_BYTES),
            _ => return None,
        };
        Some(Self {
            family,
            payload_bytes,
            mbps: mbps.parse().ok().filter(|mbps| (1e-3..1e9).contains(mbps))?,
            channels: count(channels)?,
            bits: count(bits).filter(|&bits| bits <= 64)?,
        })
    }

    /// The name of the stream format that this mode's frames have.
    pub fn format(&self) -> &'static str {
        if self.family == "Mark5B" { "mark5b" } else { "vdif" }
    }

    pub fn tracks(&self) -> u64 {
        self.channels * self.bits
    }

    /// The mode's data rate, frame headers included.
    pub fn bytes_per_second(&self) -> f64 {
        let header_bytes = if self.family == "VDIF" { 32.0 } else { 16.0 };
        self.mbps * 1e6 / 8.0 * (1.0 + header_bytes / self.payload_bytes as f64)
    }

    /// The answer to `mode?`.
    pub fn reply(&self) -> Reply {
        let Self { family, payload_bytes, mbps, channels, bits } = self;
        let track_rate = format!("{:.3}", mbps * 1e6 / self.tracks() as f64);
        if self.format() == "mark5b" {
            let name = format!("{family}-{mbps}-{channels}-{bits}");
            return done![name, family, self.tracks(), track_rate];
        }
        let name = format!("{family}_{payload_bytes}-{mbps}-{channels}-{bits}");
        done![name, family, self.tracks(), track_rate, payload_bytes]
    }
}
