//! Answers each VSI-S keyword. All connections share one recorder, as they would share a FlexBuff.

use std::{
    fs,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use forebay_config::Vsi;
use forebay_engine::{Selection, StreamStatus, When};
use forebay_service::{Failure, Result, Service, lock};

use super::{
    disk2file::Copier,
    faults::{Fault, Faults},
    mode::Mode,
    network::{self, Network},
    pointer::Pointer,
    scans::{self, Ending, Scans},
    survey::Head,
    syntax::{Outcome, Statement, done, known, refusal},
    vex::{self, SECOND},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// A scan that has had no frame after this long is reported.
const SILENCE_MAX: Duration = Duration::from_secs(2);
/// `mode?` reads this much of the stream's end.
const MODE_SAMPLE_NANOS: i64 = SECOND / 50;

const READY: u32 = 1;
const ERROR_PENDING: u32 = 1 << 1;
const RECORDING: u32 = 1 << 6;
const FULL: u32 = 1 << 7;
const COPYING: u32 = 1 << 12;

pub struct Recorder {
    service: Arc<Service>,
    stream: String,
    faults: Arc<Faults>,
    copier: Copier,
    network: Mutex<Network>,
    mode: Mutex<Option<Mode>>,
    pointer: Mutex<Pointer>,
    /// Locked for the whole of `record = on` and `record = off`, so that they run one at a time.
    watch: Mutex<Watch>,
}

/// The stream's counters when the latest scan began, or when the server started if no scan has.
struct Watch {
    since: Instant,
    stream: StreamStatus,
    /// The faults that have been raised for this scan.
    raised: Vec<Fault>,
}

impl Watch {
    fn new(scans: Scans) -> Self {
        Self { since: Instant::now(), stream: scans.stream, raised: Vec::new() }
    }

    /// Raises a fault if the open scan is silent, malformed or out of room, which would otherwise go
    /// unnoticed until correlation. Each fault is raised once per scan.
    fn look(&mut self, scans: &Scans, faults: &Faults) {
        let (Some(open), stream) = (&scans.open, &scans.stream) else { return };
        let is_silent =
            stream.received == self.stream.received && self.since.elapsed() > SILENCE_MAX;
        let problem = stream.problem.as_deref().unwrap_or("the stream is sent what it cannot read");
        for (is_so, fault, why) in [
            (is_silent, Fault::Silent, "no frame has arrived"),
            (stream.malformed > self.stream.malformed, Fault::Malformed, problem),
            (open.hold.cut, Fault::Incomplete, "it has halted, as holds have no more room"),
        ] {
            if is_so && !self.raised.contains(&fault) {
                self.raised.push(fault);
                faults.raise(fault, &format!("scan {}: {why}", open.label));
            }
        }
    }
}

impl Recorder {
    pub fn new(service: &Arc<Service>, config: &Vsi) -> Result<Self> {
        let faults = Arc::<Faults>::default();
        let scans = Scans::read(service, &config.stream)
            .and_then(|scans| scans.release_stale(service).map(|()| scans))
            .map_err(|refusal| Failure::new(refusal.fields.concat()))?;
        if let Some(open) = &scans.open {
            tracing::info!("scan {} is still being recorded", open.label);
        }
        Ok(Self {
            service: service.clone(),
            stream: config.stream.clone(),
            copier: Copier::new(service, config.directory.as_deref(), faults.clone())?,
            faults,
            network: Mutex::new(Network::new(config.vtp)),
            mode: Mutex::default(),
            pointer: Mutex::default(),
            watch: Mutex::new(Watch::new(scans)),
        })
    }

    fn scans(&self) -> Outcome<Scans> {
        Scans::read(&self.service, &self.stream)
    }

    /// A copy of the pointer, so that its lock is not held while the devices are read.
    fn pointer(&self) -> Pointer {
        lock(&self.pointer).clone()
    }

    /// Carries out one command or query.
    pub fn run(&self, statement: &Statement<'_>) -> Outcome {
        let action = statement.field(0).to_ascii_lowercase();
        match (&*statement.keyword, statement.is_query) {
            ("dts_id", true) => Ok(done!["Forebay", VERSION, 1, self.service.status()?.pool, 1, 0]),
            ("os_rev", true) => Ok(done![known(fs::read_to_string("/proc/version").ok())]),
            ("version", true) => Ok(done!["forebay", VERSION, format!("{}bit", usize::BITS)]),
            ("status", true) => self.status(),
            ("error", true) => Ok(self.faults.take()),
            ("evlbi", true) => self.counters(),
            ("rtime", true) => self.time_left(),
            ("mode", true) => self.mode(),
            ("mode", false) => self.set_mode(&action),
            ("mtu", _) => lock(&self.network).mtu(statement),
            ("net_protocol", _) => lock(&self.network).protocol(statement, self.scans()?.listen()?),
            ("net_port", _) => network::port(statement, self.scans()?.listen()?),
            ("datastream", _) => network::datastream(statement),
            ("record", true) if action.is_empty() => self.recording(),
            ("record", false) if action == "on" => self.begin(&scans::label(statement)?),
            ("record", false) if action == "off" => self.end(),
            // The number of writer threads has no effect on what is recorded.
            ("record", false) if action == "nthread" => Ok(done![]),
            ("record", false) if action.is_empty() => Err(refusal!(Parameter, "say on or off")),
            ("scan_set", true) => self.pointed_at(),
            ("scan_set", false) => self.point(statement),
            ("scan_check", true) => self.check(),
            ("disk2file", true) => Ok(self.copier.progress()),
            ("disk2file", false) => {
                self.copier.start(&self.service, &self.pointer().part(&self.scans()?)?, statement)
            }
            ("reset", false) if action == "abort" => self.copier.abort(),
            ("record" | "reset", _) => Err(refusal!(Unsupported, "Forebay has no such form of it")),
            (
                "dts_id" | "os_rev" | "version" | "status" | "error" | "evlbi" | "rtime"
                | "scan_check",
                false,
            ) => Err(refusal!(Unsupported, "this is only a query")),
            _ => Err(refusal!(NoSuchKeyword, "there is no such keyword")),
        }
    }

    fn begin(&self, wanted: &str) -> Outcome {
        let mut watch = lock(&self.watch);
        let scans = self.scans()?;
        let label = scans.begin(&self.service, wanted)?;
        *watch = Watch::new(scans);
        tracing::info!("scan {label} has begun");
        Ok(if label == wanted { done![] } else { done![label] })
    }

    fn end(&self) -> Outcome {
        let mut watch = lock(&self.watch);
        let scans = self.scans()?;
        let open = scans.open.as_ref().ok_or_else(|| refusal!(Conflict, "no scan is running"))?;
        watch.look(&scans, &self.faults);
        let (label, ending) = (&open.label, scans.end(&self.service, open)?);
        *lock(&self.pointer) = Pointer::at(label);
        let (fault, why) = match ending {
            Ending::Whole => {
                tracing::info!("scan {label} has ended");
                return Ok(done![]);
            }
            Ending::Partial(why) => (Fault::Incomplete, format!("is incomplete, {why}")),
            Ending::Empty if scans.stream.received > watch.stream.received => {
                (Fault::Incomplete, "is empty, though frames came; check their clock".into())
            }
            Ending::Empty => (Fault::Silent, "is empty, as no frame arrived".into()),
        };
        self.faults.raise(fault, &format!("scan {label} {why}"));
        Err(refusal!(Failed, "scan {label} {why}"))
    }

    fn recording(&self) -> Outcome {
        let scans = self.scans()?;
        let (state, scan) = match (&scans.open, scans.closed.last()) {
            (Some(open), _) => (if open.hold.cut { "halted" } else { "on" }, open),
            (None, Some(last)) => ("off", last),
            (None, None) => return Ok(done!["off"]),
        };
        Ok(done![state, scan.number, scan.label, scan.hold.bytes])
    }

    fn status(&self) -> Outcome {
        let mut watch = lock(&self.watch);
        let scans = self.scans()?;
        watch.look(&scans, &self.faults);
        let bits = [
            (scans.stream.listen.is_some(), READY),
            (scans.open.as_ref().is_some_and(|open| !open.hold.cut), RECORDING),
            (scans.free_bytes == 0, FULL),
            (self.copier.is_active(), COPYING),
            (self.faults.is_pending(), ERROR_PENDING),
        ];
        let word: u32 = bits.iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).sum();
        Ok(done![format!("{word:#010x}")])
    }

    fn counters(&self) -> Outcome {
        let (before, now) = (lock(&self.watch).stream.clone(), self.scans()?.stream);
        let total = now.received.saturating_sub(before.received);
        let lost = (now.missing + now.dropped).saturating_sub(before.missing + before.dropped);
        let loss = format!("{lost} ({:5.2}%)", 100.0 * lost as f64 / (total + lost).max(1) as f64);
        Ok(done!["total", total, "loss", loss, "out-of-order", "?", "extent", "?"])
    }

    fn time_left(&self) -> Outcome {
        let (scans, mode) = (self.scans()?, *lock(&self.mode));
        let rate = mode.map(|mode| mode.bytes_per_second());
        let rate = rate.or(scans.stream.rate.map(|rate| rate as f64));
        let free = scans.free_bytes as f64;
        Ok(done![
            known(rate.map(|rate| format!("{:.3}s", free / rate))),
            format!("{:.6}GB", free / 1e9),
            format!("{:.2}%", 100.0 * free / scans.held_bytes_max.max(1) as f64),
            scans.stream.format,
            known(mode.map(|mode| mode.tracks())),
            "0MHz",
            known(rate.map(|rate| format!("{:.3}Mbps", rate * 8.0 / 1e6))),
        ])
    }

    /// Answers `mode?` from the latest frames' headers, or else with the mode that the client set.
    fn mode(&self) -> Outcome {
        let mut latest = Selection::stream(&self.stream);
        (latest.from, latest.to) =
            (Some(When::FromNow(-MODE_SAMPLE_NANOS)), Some(When::FromNow(0)));
        let seen = Head::read(&self.service, &latest, self.scans()?.stream.format)?.mode();
        Ok(seen.or(*lock(&self.mode)).map_or_else(|| done!["none"], |mode| mode.reply()))
    }

    fn set_mode(&self, text: &str) -> Outcome {
        let mode = (text != "none").then(|| Mode::parse(text)).transpose()?;
        let StreamStatus { name, format, rate, .. } = self.scans()?.stream;
        if let Some(mode) = mode {
            if mode.format() != format.to_string() {
                return Err(refusal!(Conflict, "{name} takes only {format}; change its config"));
            }
            let needed = mode.bytes_per_second().round();
            if let Some(rate) = rate.filter(|&rate| needed > rate as f64) {
                let why = format!("mode {text} needs {needed} B/s, but {name} reserves {rate} B/s");
                self.faults.raise(Fault::OverRate, &why);
            }
        }
        *lock(&self.mode) = mode;
        Ok(done![])
    }

    fn point(&self, statement: &Statement<'_>) -> Outcome {
        let moved = self.pointer().moved(&self.service, &self.scans()?, statement)?;
        *lock(&self.pointer) = moved;
        Ok(done![])
    }

    fn pointed_at(&self) -> Outcome {
        let scans = self.scans()?;
        let Ok(part) = self.pointer().part(&scans) else { return Ok(done!["?"]) };
        Ok(done![part.scan.number, part.scan.label, vex::show(part.from), vex::show(part.to)])
    }

    fn check(&self) -> Outcome {
        let scans = self.scans()?;
        let part = self.pointer().part(&scans)?;
        let (service, selection) = (&self.service, part.selection());
        let head = Head::read(service, &selection, scans.stream.format)?;
        let mut reply = done![part.scan.number, part.scan.label];
        reply.fields.extend(head.check(service, &selection, part.to)?);
        Ok(reply)
    }
}
