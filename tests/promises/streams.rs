//! The streams that a seed has, and what each asks of the pool.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use forebay_engine::{Format, PoolOptions, Selection, StreamOptions, Timestamp, Writer};

use crate::{
    elements::{FRAME_RATE, Maker},
    machine::{Blank, CHUNK_BYTES, Machine},
    model::{Choice, Element},
};

const REAL_LEASE_SLOTS: usize = 1024;
/// A tiny size, a jumbo datagram, just over a third and a half of a chunk, and nearly a whole one.
const AWKWARD_BYTES: [usize; 5] = [100, 9000, 20_500, 30_700, 61_200];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// VDIF from a writer, timed by its own clock.
    Frames,
    /// Raw elements with a key, from a writer.
    Keyed,
    /// Synced appends.
    Log,
    /// A sender that cannot wait, within its reservation.
    Reserved,
    /// One with no reservation, which comes in bursts that the disks cannot take.
    Flood,
}

/// When each element came from a sender that cannot wait, and whether it found a buffer.
pub type Arrivals = Arc<Mutex<Vec<(i64, bool)>>>;

pub struct Stream {
    pub kind: Kind,
    pub options: StreamOptions,
    pub maker: Maker,
    /// Of every element, or of the largest where sizes vary.
    pub element_bytes: usize,
    pub parity: usize,
    /// As it was given or planned.
    pub flush_after: Duration,
    /// By ordinal. One that a crash cuts off is not used again.
    pub elements: Vec<Element>,
    /// The last life in which it was removed.
    pub removed_in: u32,
    pub writer: Option<Writer>,
    /// The first element of the present writer.
    pub writer_start: usize,
    pub arrivals: Arrivals,
}

impl Stream {
    fn new(kind: Kind, number: usize, blank: &Blank, key: &Path, rng: &mut Rng) -> Self {
        let is_vdif = kind == Kind::Frames;
        let format = if is_vdif { Format::Vdif } else { Format::Raw };
        let mut options = StreamOptions::new(format!("{kind:?}{number}"), format);
        options.frame_rate = is_vdif.then_some(FRAME_RATE as u32);
        options.key_file = (rng.u8(..4) == 0).then(|| key.into());
        options.keys = Vec::from_iter((kind == Kind::Keyed).then(|| "tag".into()));
        if kind == Kind::Log {
            options.expect_listener(None);
        }
        if matches!(kind, Kind::Frames | Kind::Keyed) {
            options.index_memory = 256 << 10;
            options.index = Vec::from_iter(rng.bool().then(|| key_name(kind).into()));
            options.flush_after = Some(Duration::from_millis(rng.u64(400..2000)));
            let most = blank.shape.slots.len().min(4) as u8;
            options.parity = (rng.u8(..6) == 0).then(|| rng.u8(..most));
        }
        Self {
            kind,
            maker: Maker { salt: rng.u64(..), is_vdif },
            element_bytes: [2056, 4032, 8032, 12_000][rng.usize(..4)],
            parity: options.parity.unwrap_or(blank.shape.parity).into(),
            flush_after: options.flush_after.unwrap_or(Duration::MAX),
            options,
            elements: Vec::new(),
            removed_in: 0,
            writer: None,
            writer_start: 0,
            arrivals: Arrivals::default(),
        }
    }

    /// Reserves all that slow disks can take, or a part of that, for elements that may pack badly.
    fn reserve(&mut self, blank: &Blank, rng: &mut Rng) {
        if rng.bool() {
            self.element_bytes = AWKWARD_BYTES[rng.usize(..AWKWARD_BYTES.len())];
        }
        let (bytes, options) = (self.element_bytes, &mut self.options);
        options.element_bytes = (bytes < 1024 || rng.bool()).then_some(bytes..=bytes);
        options.survives_failures = self.parity > 0 && rng.bool();
        options.retention = rng.bool().then(|| Duration::from_millis(rng.u64(500..3000)));
        let wanted = match blank.shape.is_slow {
            true if rng.bool() => u64::MAX,
            true => rng.u64(30_000..600_000),
            false => rng.u64(30_000..200_000),
        };
        let plan = |options: &StreamOptions| {
            blank.planner.plan(&pool_options([options], 0)).unwrap().streams.remove(0)
        };
        // The model keeps every element, so tiny ones come no faster than this.
        let rates: Vec<_> = (1..=wanted.min(800_000).min(500 * bytes as u64) / 1000).collect();
        // The rate comes first, and retention is then cut to the room that is left.
        let retention = options.retention;
        options.retention = retention.map(|_| Duration::from_millis(1));
        let most = loop {
            let fits = |kilobytes: &u64| {
                let mut trial = options.clone();
                trial.rate = Some(kilobytes * 1000);
                plan(&trial).admitted
            };
            match rates.partition_point(fits) as u64 {
                ..30 if options.survives_failures => options.survives_failures = false,
                ..30 if options.retention.is_some() => options.retention = None,
                kilobytes => break kilobytes * 1000,
            }
        };
        (options.rate, options.retention) = (Some(most), options.retention.and(retention));
        while !plan(options).admitted {
            let half = options.retention.expect("the rate is admitted") / 2;
            options.retention = Some(half).filter(|time| time.as_millis() >= 300);
        }
        self.flush_after = Duration::from_secs_f64(plan(options).flush_after_seconds);
    }

    pub fn name(&self) -> &str {
        &self.options.name
    }

    pub fn has_tags(&self) -> bool {
        matches!(self.kind, Kind::Frames | Kind::Keyed)
    }

    pub fn selection(&self, choice: &Choice) -> Selection {
        let mut selection = Selection::stream(self.name());
        let when = |nanos| Timestamp::from_unix_nanos(nanos).into();
        selection.from = choice.window.as_ref().map(|window| when(window.start));
        selection.to = choice.window.as_ref().map(|window| when(window.end));
        selection.query = choice.query.map(|query| query.text(key_name(self.kind)));
        selection
    }
}

fn key_name(kind: Kind) -> &'static str {
    if kind == Kind::Frames { "thread" } else { "tag" }
}

fn pool_options<'a>(
    streams: impl IntoIterator<Item = &'a StreamOptions>,
    memory_bytes: u64,
) -> PoolOptions {
    let mut options = PoolOptions::new(Vec::new());
    options.streams = streams.into_iter().cloned().collect();
    options.memory_bytes = Some(memory_bytes);
    options
}

/// Some streams, and the options of a pool with little more memory than they need.
pub fn choose(blank: &Blank, key: &Path, rng: &mut Rng) -> (Vec<Stream>, PoolOptions) {
    let any = |rng: &mut Rng| [Kind::Frames, Kind::Keyed, Kind::Log][rng.usize(..3)];
    let mut kinds: Vec<_> = (0..rng.usize(1..=3)).map(|_| any(rng)).collect();
    if rng.u8(..8) < if blank.shape.is_slow { 5 } else { 1 } {
        kinds.push(Kind::Reserved);
    }
    if blank.shape.is_slow && rng.bool() {
        // Against one flood, a reserved stream would mostly get by on its turns at the spare time.
        let is_outnumbered = kinds.contains(&Kind::Reserved) && rng.bool();
        kinds.extend(std::iter::repeat_n(Kind::Flood, if is_outnumbered { 3 } else { 1 }));
    }
    let new = |(number, kind)| Stream::new(kind, number, blank, key, rng);
    let mut streams: Vec<_> = kinds.into_iter().enumerate().map(new).collect();
    if let Some(reserved) = streams.iter_mut().find(|stream| stream.kind == Kind::Reserved) {
        reserved.reserve(blank, rng);
    }
    let mut options = pool_options(streams.iter().map(|stream| &stream.options), 0);
    let plan = blank.planner.plan(&options).unwrap();
    options.memory_bytes = Some(plan.memory_bytes_min + rng.u64(..10) * CHUNK_BYTES);
    // The machine, which is drawn next, may have far shorter leases than any real one. Their checkpoints
    // take time that no plan counts, so disks that are nearly or fully booked get a machine with real leases.
    let lease_slots = |rng: &Rng| Machine::new(blank, &mut rng.clone()).simulation.lease_slots;
    while plan.time_share > 0.8 && lease_slots(rng) != REAL_LEASE_SLOTS {
        rng.u64(..);
    }
    (streams, options)
}
