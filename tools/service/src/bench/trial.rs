//! Runs one trial: offers a pool a fixed rate, as a sender that cannot wait would, and says whether the
//! pool kept up.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use forebay_engine::{Item, Pool, Selection, StreamOptions};
use serde::{Deserialize, Serialize};

use super::frames::Frames;
use crate::{Failure, Result};

/// What a UDP listener's socket holds. A source that is further behind than this would have lost data.
const SOCKET_BYTES: f64 = (64 << 20) as f64;
/// Buffers can hide a shortfall for a while, so they must empty within this share of the trial's length.
const DRAIN_SHARE: f64 = 0.02;
const READ_SHARE: f64 = 0.95;
const TICK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The pool was offered as much as it would take.
    Unpaced,
    Lossless,
    /// A source fell further behind than a socket holds.
    Lost,
    /// The buffers were filling.
    Backlog,
    ReadsStarved,
}

/// One trial's result. Rates are in bytes a second, over the time until everything was durable.
#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub offered_rate: Option<u64>,
    pub taken_rate: u64,
    /// The rate at which the devices were written, with parity, indexes and padding.
    pub written_rate: u64,
    pub read_rate: u64,
    pub outcome: Outcome,
}

pub struct Rig<'a> {
    pub pool: &'a Pool,
    pub sources: Vec<(StreamOptions, Frames)>,
    pub length: Duration,
    /// How long the last chunks take to be durable, when nothing is waiting before them.
    pub settling: Duration,
}

struct Run {
    began: Instant,
    length: Duration,
    /// Set to make the sources stop early.
    is_over: AtomicBool,
    has_lost: AtomicBool,
}

impl Run {
    /// Sleeps until `bytes` are due at `rate`. If they are overdue, returns how many bytes late the
    /// source is.
    fn pace(&self, bytes: u64, rate: f64) -> f64 {
        let early = bytes as f64 / rate - self.began.elapsed().as_secs_f64();
        if early > 0.0 {
            thread::sleep(Duration::from_secs_f64(early).min(self.length));
        }
        -early * rate
    }

    fn write(
        &self,
        pool: &Pool,
        (stream, frames): &mut (StreamOptions, Frames),
        rate: Option<f64>,
    ) -> Result<u64> {
        let (mut writer, mut bytes) = (pool.writer(stream)?, 0);
        frames.preamble().iter().try_for_each(|bytes| writer.append(bytes))?;
        let is_done = |bytes: u64| match rate {
            Some(rate) => bytes as f64 >= rate * self.length.as_secs_f64(),
            None => self.began.elapsed() >= self.length,
        };
        while bytes == 0 || !(is_done(bytes) || self.is_over.load(Relaxed)) {
            for piece in frames.next() {
                writer.append(piece)?;
                bytes += piece.len() as u64;
            }
            if rate.is_some_and(|rate| self.pace(bytes, rate) > SOCKET_BYTES) {
                self.has_lost.store(true, Relaxed);
                self.is_over.store(true, Relaxed);
            }
        }
        match writer.finish()? {
            recorded if recorded.skipped_bytes == 0 => Ok(bytes),
            recorded => Err(Failure::new(format_args!(
                "the pool does not take these frames: {}",
                recorded.problem.unwrap_or_default()
            ))),
        }
    }

    /// Reads the stream repeatedly from its oldest element, as an export would.
    fn read(&self, pool: &Pool, stream: &str, rate: f64) -> Result<u64> {
        let mut bytes = 0;
        while !self.is_over.load(Relaxed) {
            let mut reader = pool.reader(&Selection::stream(stream))?;
            while let Some(item) = reader.next_item()?.filter(|_| !self.is_over.load(Relaxed)) {
                if let Item::Data(batch) = item {
                    bytes += batch.slices().map(|slice| slice.len() as u64).sum::<u64>();
                    self.pace(bytes, rate);
                }
            }
        }
        Ok(bytes)
    }
}

impl Rig<'_> {
    fn written_bytes(&self) -> Result<u64> {
        Ok(self.pool.status()?.devices.iter().map(|device| device.written_bytes).sum())
    }

    /// Runs one trial. Without a `rate`, the sources go as fast as the pool allows. `go_on` is told the
    /// share of the trial that is done, and can cancel it.
    pub fn trial(
        &mut self,
        rate: Option<u64>,
        read_rate: Option<u64>,
        go_on: &mut dyn FnMut(f64) -> bool,
    ) -> Result<Trial> {
        let (pool, before, first) =
            (self.pool, self.written_bytes()?, self.sources[0].0.name.clone());
        let each = rate.map(|rate| rate as f64 / self.sources.len() as f64);
        let run = &Run {
            began: Instant::now(),
            length: self.length,
            is_over: false.into(),
            has_lost: false.into(),
        };
        let (ends, read, is_wanted) = thread::scope(|scope| {
            let write = |source| {
                scope.spawn(move || Ok((run.write(pool, source, each)?, run.began.elapsed())))
            };
            let writers: Vec<_> = self.sources.iter_mut().map(write).collect();
            let reader =
                read_rate.map(|rate| scope.spawn(move || run.read(pool, &first, rate as f64)));
            let mut is_wanted = true;
            while !writers.iter().all(|writer| writer.is_finished()) {
                is_wanted &= go_on(run.began.elapsed().div_duration_f64(run.length).min(1.0));
                run.is_over.fetch_or(!is_wanted, Relaxed);
                thread::sleep(TICK);
            }
            run.is_over.store(true, Relaxed);
            let ends: Result<Vec<(u64, Duration)>> = writers
                .into_iter()
                .map(|writer| writer.join().expect("a panic ends the process"))
                .collect();
            (
                ends,
                reader.map_or(Ok(0), |reader| reader.join().expect("a panic ends the process")),
                is_wanted,
            )
        });
        let (ends, read) = (ends?, read?);
        if !is_wanted {
            return Err(Failure::new("the benchmark was interrupted"));
        }
        let took = ends.iter().map(|&(_, took)| took).max().unwrap_or_default();
        let per_second = |bytes: u64| (bytes as f64 / took.as_secs_f64()) as u64;
        let outcome = match rate {
            None => Outcome::Unpaced,
            _ if run.has_lost.load(Relaxed) => Outcome::Lost,
            _ if took > self.length.mul_f64(1.0 + DRAIN_SHARE) + self.settling => Outcome::Backlog,
            _ if (per_second(read) as f64) < READ_SHARE * read_rate.unwrap_or(0) as f64 => {
                Outcome::ReadsStarved
            }
            _ => Outcome::Lossless,
        };
        Ok(Trial {
            offered_rate: rate,
            taken_rate: per_second(ends.iter().map(|&(bytes, _)| bytes).sum()),
            written_rate: per_second(self.written_bytes()? - before),
            read_rate: per_second(read),
            outcome,
        })
    }
}
