//! Finds the highest rate that a pool takes without loss, and leaves nothing of its own behind.

use std::time::Duration;

use forebay_engine::{DeviceProfile, Effort, Pool, PoolOptions, StreamOptions};
use serde::{Deserialize, Serialize};

use super::{
    frames::Frames,
    trial::{Outcome, Rig, Trial},
};
use crate::{Failure, Progress, Result};

/// The prefix of the names of the benchmark's streams.
const PREFIX: &str = "(bench) ";
/// The shares of the unpaced rate that are tried, until one is lossless.
const LADDER: [f64; 9] = [1.0, 0.96, 0.9, 0.8, 0.65, 0.5, 0.3, 0.1, 0.02];
const PRECISION: f64 = 0.04;
const LENGTH_MIN: Duration = Duration::from_secs(4);
/// How many trials a search usually takes, for the progress bar.
const TRIALS_USUAL: usize = 7;

#[derive(Serialize, Deserialize)]
pub struct Load {
    /// The options that every stream of the benchmark has.
    pub stream: StreamOptions,
    pub streams: usize,
    pub frame_bytes: usize,
    pub read_rate: Option<u64>,
    pub length: Option<Duration>,
    pub may_overwrite: bool,
}

#[derive(Serialize, Deserialize)]
pub struct RawRates {
    pub path: String,
    pub write_rate: u64,
    pub read_rate: u64,
}

/// A benchmark's result, which is also the JSON of `bench --json`. Rates are in bytes a second.
#[derive(Serialize, Deserialize)]
pub struct Benched {
    pub format: String,
    pub frame_bytes: usize,
    pub streams: usize,
    pub parity: u8,
    pub read_rate: u64,
    pub trial_seconds: f64,
    /// The highest rate that was taken without loss, or 0 if every trial failed.
    pub lossless_rate: u64,
    /// The rate at which the devices were written during that trial.
    pub written_rate: u64,
    pub raw_write_rate: u64,
    pub raw_read_rate: u64,
    /// The rate that admission would still promise, which assumes the worst case.
    pub reservable_rate: u64,
    pub devices: Vec<RawRates>,
    pub trials: Vec<Trial>,
}

pub fn search(pool: &Pool, load: Load, progress: &mut dyn Progress) -> Result<Benched> {
    let status = pool.status()?;
    let mut others = status.streams.iter().filter(|stream| !stream.name.starts_with(PREFIX));
    if let Some(stream) = others
        .find(|stream| stream.elements > 0 || stream.listen.is_some())
        .filter(|_| !load.may_overwrite)
    {
        return Err(Failure::usage(format_args!(
            "the benchmark fills the ring, and would overwrite whatever is not held or retained of {}; use an empty pool, or --force",
            stream.name
        )));
    }
    // Remove any streams that a killed benchmark left behind.
    clear(pool)?;
    let slowest = pool.profiles()?.iter().map(|device| settling(device, status.chunk_bytes)).max();
    let settling = slowest.unwrap_or_default();
    let source = |number| {
        let mut stream = load.stream.clone();
        stream.name = format!("{PREFIX}{number}");
        (stream, Frames::new(load.stream.format, load.frame_bytes))
    };
    let length = load.length.unwrap_or(LENGTH_MIN.max(25 * settling));
    let mut rig = Rig { pool, sources: (0..load.streams).map(source).collect(), length, settling };
    let (trials, cleared) = (climb(&mut rig, load.read_rate, progress), clear(pool));
    let trials = cleared.and(trials)?;

    let devices: Vec<_> = pool
        .measure(Effort::Quick, |_, _| progress.progress(990, Some(1000)))?
        .iter()
        .map(raw_rates)
        .collect();
    let best = trials
        .iter()
        .filter(|trial| trial.outcome == Outcome::Lossless)
        .max_by_key(|trial| trial.offered_rate);
    Ok(Benched {
        format: load.stream.format.to_string(),
        frame_bytes: load.frame_bytes,
        streams: load.streams,
        parity: load.stream.parity.unwrap_or(status.parity),
        read_rate: load.read_rate.unwrap_or(0),
        trial_seconds: length.as_secs_f64(),
        lossless_rate: best.and_then(|trial| trial.offered_rate).unwrap_or(0),
        written_rate: best.map_or(0, |trial| trial.written_rate),
        raw_write_rate: devices.iter().map(|device| device.write_rate).sum(),
        raw_read_rate: devices.iter().map(|device| device.read_rate).sum(),
        reservable_rate: pool.plan(&PoolOptions::new(Vec::new()))?.unreserved_rate,
        devices,
        trials,
    })
}

fn clear(pool: &Pool) -> Result<()> {
    let mut own =
        pool.status()?.streams.into_iter().filter(|stream| stream.name.starts_with(PREFIX));
    Ok(own.try_for_each(|stream| pool.remove_stream(&stream.name))?)
}

/// How long a device takes to make the last data durable: the chunk in flight, the final chunk, and a
/// flush.
fn settling(DeviceProfile { profile, .. }: &DeviceProfile, chunk_bytes: u64) -> Duration {
    let transfer =
        Duration::from_secs_f64(chunk_bytes as f64 / profile.slowest_write_rate().max(1) as f64);
    2 * (transfer + Duration::from_nanos(profile.overhead_ns_max))
        + Duration::from_nanos(profile.flush_ns)
}

fn raw_rates(DeviceProfile { path, profile, .. }: &DeviceProfile) -> RawRates {
    let mut reads: Vec<_> = profile.zones.iter().map(|zone| zone.read_rate).collect();
    reads.sort_unstable();
    RawRates {
        path: path.clone(),
        write_rate: profile.sustained_write_rate,
        read_rate: reads[reads.len() / 2],
    }
}

/// Tries rates downwards from the unpaced rate until one is lossless, and then bisects the step above
/// that rate.
fn climb(
    rig: &mut Rig<'_>,
    read_rate: Option<u64>,
    progress: &mut dyn Progress,
) -> Result<Vec<Trial>> {
    let mut trials = Vec::new();
    let mut run = |rate: Option<u64>| -> Result<Trial> {
        let (done, all) = (trials.len() as f64, TRIALS_USUAL.max(trials.len() + 2) as f64);
        let go_on =
            &mut |share: f64| progress.progress((1e3 * (done + share) / all) as u64, Some(1000));
        rig.trial(rate, rate.and(read_rate), go_on).inspect(|trial| trials.push(trial.clone()))
    };
    // The first pass over a new file also pays for allocating it.
    let most = run(None)?.taken_rate.max(run(None)?.taken_rate) as f64;
    let mut passes = |share: f64| {
        run(Some((share * most).max(1.0) as u64)).map(|trial| trial.outcome == Outcome::Lossless)
    };
    let (mut low, mut high) = (None, 1.0);
    for share in LADDER {
        if passes(share)? {
            low = Some(share);
            break;
        }
        high = share;
    }
    while let Some(middle) =
        low.filter(|low| high - low > 1.01 * PRECISION).map(|low| (low + high) / 2.0)
    {
        if passes(middle)? { low = Some(middle) } else { high = middle }
    }
    Ok(trials)
}
