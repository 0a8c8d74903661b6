//! The tables of streams, holds and devices that `status` shows, for one pool or a cluster.

use std::fmt;

use bytesize::ByteSize;
use forebay_engine::{DeviceStatus, Gap, HoldStatus, StreamStatus};
use forebay_service::describe::one_line;
use indicatif::HumanCount;

use super::{rate, to_second};
use crate::output::{Table, count, or_dash};

/// The table shows the latest gaps of a stream or hold. The JSON has them all.
const GAPS_SHOWN: usize = 3;

/// Streams, holds and devices, and what is wrong with them. In a cluster, each has its node.
pub struct Listing {
    streams: Table,
    holds: Table,
    devices: Table,
    warnings: Vec<String>,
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

    pub fn add_warning(&mut self, warning: String) {
        self.warnings.push(warning);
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
            &or_dash(s.rate.map(rate)),
            &or_dash(s.encrypted.then_some(if s.key_loaded { "loaded" } else { "absent" })),
            &or_dash(Some(keys).filter(|keys| !keys.is_empty())),
            &or_dash(s.listen.as_ref()),
        ]);
        let late =
            (s.late > 0).then(|| format!("{} written after the deadline", count(s.late, "chunk")));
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
