//! `forebay status`: a pool as tables for people, or as JSON.

use std::{
    fmt,
    io::{self, ErrorKind, IsTerminal, Write},
    thread,
    time::Duration,
};

use bytesize::ByteSize;
use forebay_engine::{DeviceStatus, Gap, HoldStatus, Pages, Status, StreamStatus, Timestamp};
use indicatif::HumanCount;
use serde::Serialize;

use crate::{
    commands::ask,
    console::{Data, Terminal},
    failure::{Doing, Exit, Result},
    job::{Answer, Job},
    site::Site,
    table::Table,
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
/// The table shows the latest gaps of a stream or hold. The JSON has them all.
const GAPS_SHOWN: usize = 3;

pub fn run(site: &Site, json: bool, watch: bool) -> Result<Exit> {
    let terminal = &mut Terminal::new(Data::None);
    let look = || Ok(ask!(site, Job::Status, terminal => Answer::Status));
    show(look, tables, json, watch).map(|()| Exit::Done)
}

pub fn show<T: Serialize>(
    mut look: impl FnMut() -> Result<T>,
    tables: impl Fn(&T) -> String,
    json: bool,
    watch: bool,
) -> Result<()> {
    loop {
        let status = look()?;
        let text = match (json, watch) {
            (true, true) => serde_json::to_string(&status).doing("cannot write JSON")? + "\n",
            (true, false) => {
                serde_json::to_string_pretty(&status).doing("cannot write JSON")? + "\n"
            }
            (false, true) if io::stdout().is_terminal() => {
                format!("{CLEAR_SCREEN}{}", tables(&status))
            }
            (false, _) => tables(&status),
        };
        if !print(&text)? || !watch {
            return Ok(());
        }
        thread::sleep(WATCH_INTERVAL);
    }
}

/// Writes to standard output, and returns false if nobody reads it any more.
pub fn print(text: &str) -> Result<bool> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(cause) if cause.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).doing("cannot write to standard output"),
    }
}

pub fn buffers(status: &Status) -> String {
    let pages = match status.hugepages {
        Pages::Reserved => "reserved hugepages",
        Pages::Transparent => "transparent hugepages",
        _ => "small pages, since no hugepages were to be had",
    };
    format!("{} of buffers on {pages}", ByteSize(status.memory_bytes))
}

pub fn window(hold: &HoldStatus) -> String {
    let times = match (hold.from, hold.to) {
        (Some(from), Some(to)) => format!("from {from} to {to}"),
        (Some(from), None) => format!("from {from} on"),
        (None, Some(to)) => format!("before {to}"),
        (None, None) => "at all times".into(),
    };
    hold.query.iter().fold(times, |times, query| format!("{times} where {}", one_line(query)))
}

fn one_line(query: &str) -> String {
    query.replace(char::is_control, " ")
}

pub fn to_second(time: Timestamp) -> Timestamp {
    Timestamp::from_unix_nanos(time.unix_nanos() / 1_000_000_000 * 1_000_000_000)
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn tables(status: &Status) -> String {
    let mut listing = Listing::new();
    if status.reserved_share > 1.0 {
        listing.warnings.push(format!("reservations need {:.0}% of the devices' time, and can no longer be kept; see `forebay plan`", 100.0 * status.reserved_share));
    }
    status.streams.iter().for_each(|stream| listing.stream(None, stream));
    status.holds.iter().for_each(|hold| listing.hold(None, hold));
    status.devices.iter().for_each(|device| listing.device(None, device));
    let [ring, chunk, held, held_max] =
        [status.capacity_bytes, status.chunk_bytes, status.held_bytes, status.held_bytes_max]
            .map(ByteSize);
    format!(
        "a ring of {ring} in chunks of {chunk}, with {} parity; holds keep {held} of at most {held_max}\n{}\nthe journal has {} of {}\n{listing}",
        status.parity,
        buffers(status),
        ByteSize(status.journal.used_bytes),
        ByteSize(status.journal.capacity_bytes),
    )
}

/// Streams, holds and devices, and what is wrong with them. In a cluster, each has its node.
pub struct Listing {
    streams: Table,
    holds: Table,
    devices: Table,
    pub warnings: Vec<String>,
}

impl Listing {
    pub fn new() -> Self {
        let streams = [
            "NODE",
            "STREAM",
            "FORMAT",
            ">ELEMENTS",
            ">SIZE",
            "OLDEST",
            "NEWEST",
            ">DROPPED",
            ">MISSING",
            ">MALFORMED",
            ">RESERVED",
            "KEY",
            "INDEX",
            "LISTEN",
        ];
        Self {
            streams: Table::new(&streams),
            holds: Table::new(&[
                "NODE", "HOLD", "STREAM", ">SIZE", "FROM", "TO", "EXPIRES", "WHERE",
            ]),
            devices: Table::new(&["NODE", ">#", "DEVICE", "STATE", ">SIZE", ">USED", "DRIVER"]),
            warnings: Vec::new(),
        }
    }

    fn warn(
        &mut self,
        node: Option<&str>,
        subject: &str,
        texts: impl IntoIterator<Item = String>,
        gaps: &[Gap],
    ) {
        let node = node.map_or(String::new(), |node| format!("{node}: "));
        let gaps = gaps[gaps.len().saturating_sub(GAPS_SHOWN)..].iter().map(ToString::to_string);
        self.warnings
            .extend(texts.into_iter().chain(gaps).map(|text| format!("{node}{subject}: {text}")));
    }

    pub fn stream(&mut self, node: Option<&str>, s: &StreamStatus) {
        let keys = [&s.index[..], &s.predicted].concat().join(",");
        self.streams.row(&[
            &node.unwrap_or_default(),
            &s.name,
            &s.format,
            &HumanCount(s.elements),
            &ByteSize(s.bytes),
            &or_dash(s.oldest),
            &or_dash(s.newest),
            &HumanCount(s.dropped),
            &HumanCount(s.missing),
            &HumanCount(s.malformed),
            &or_dash(s.rate.map(crate::plan::rate)),
            &or_dash(s.encrypted.then_some(if s.key_loaded { "loaded" } else { "absent" })),
            &or_dash(Some(keys).filter(|keys| !keys.is_empty())),
            &or_dash(s.listen.as_ref()),
        ]);
        let late = (s.late > 0)
            .then(|| format!("{} written after the deadline", crate::log::count(s.late, "chunk")));
        self.warn(node, &s.name, late.into_iter().chain(s.problem.clone()), &s.gaps);
    }

    pub fn hold(&mut self, node: Option<&str>, h: &HoldStatus) {
        self.holds.row(&[
            &node.unwrap_or_default(),
            &h.name,
            &h.stream,
            &ByteSize(h.bytes),
            &or_dash(h.from),
            &or_dash(h.to),
            &or_dash(h.expires.map(to_second)),
            &or_dash(h.query.as_deref().map(one_line)),
        ]);
        let cut =
            h.cut.then(|| "it has stopped growing, because holds had all the room they may".into());
        self.warn(node, &format!("hold {}", h.name), cut, &h.gaps);
    }

    pub fn device(&mut self, node: Option<&str>, d: &DeviceStatus) {
        let path = or_dash(Some(&d.path).filter(|path| !path.is_empty()));
        self.devices.row(&[
            &node.unwrap_or_default(),
            &or_dash(d.number),
            &path,
            &d.state,
            &ByteSize(d.capacity_bytes),
            &ByteSize(d.used_bytes),
            &d.driver,
        ]);
        self.warn(node, &path, d.warnings.clone(), &[]);
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.streams, self.holds, self.devices)?;
        self.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))?;
        f.write_str(if self.warnings.is_empty() { "" } else { "\n" })
    }
}
