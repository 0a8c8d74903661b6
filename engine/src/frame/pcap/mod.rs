//! Finds the packets in pcap and pcapng files, and rewrites each where it lies as an element.

mod packet;

use std::ops::Range;

pub(crate) use packet::PREFIX_BYTES;
pub use packet::Packet;
pub(super) use packet::read_keys;

use super::{Cut, Edges, Framing, Stamp};
use crate::time::{SECOND, Timestamp};

const FILE_HEADER_BYTES: usize = 24;
const RECORD_HEADER_BYTES: usize = 16;
const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACES_MAX: usize = 4096;
/// A longer record or block is taken for damage.
const RECORD_BYTES_MAX: usize = 128 << 20;
/// After damage, a record is believed only within this many seconds of the last good one.
const RESUME_SECONDS: u32 = 86_400;

/// Bytes in a file's own order.
#[derive(Clone, Copy)]
struct View<'a> {
    bytes: &'a [u8],
    is_big_endian: bool,
}

impl View<'_> {
    #[inline]
    fn u32(self, at: usize) -> Option<u32> {
        let bytes = *self.bytes.get(at..)?.first_chunk()?;
        Some(if self.is_big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    fn u16(self, at: usize) -> Option<u16> {
        let bytes = *self.bytes.get(at..)?.first_chunk()?;
        Some(if self.is_big_endian { u16::from_be_bytes(bytes) } else { u16::from_le_bytes(bytes) })
    }

    fn i64(self, at: usize) -> Option<i64> {
        let bytes = *self.bytes.get(at..)?.first_chunk()?;
        Some(if self.is_big_endian { i64::from_be_bytes(bytes) } else { i64::from_le_bytes(bytes) })
    }
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: u16,
    snap_bytes: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    /// Reads an interface description block.
    fn read(block: View<'_>) -> Option<Self> {
        let (link_type, snap_bytes) = (block.u16(8)?, block.u32(12)?);
        let mut found =
            Self { link_type, snap_bytes, ticks_per_second: 1_000_000, offset_seconds: 0 };
        let mut at = 16;
        while at + 8 <= block.bytes.len() {
            match (block.u16(at)?, *block.bytes.get(at + 4)?) {
                (0, _) => break,
                (9, power @ ..0x80) => found.ticks_per_second = 10u128.saturating_pow(power.into()),
                (9, power) => found.ticks_per_second = 1 << (power - 0x80),
                (14, _) => found.offset_seconds = block.i64(at + 4).unwrap_or(0),
                _ => {}
            }
            at += 4 + usize::from(block.u16(at + 2)?).next_multiple_of(4);
        }
        Some(found)
    }

    /// Tools that shift a capture to before 1970 let its microseconds or nanoseconds wrap round.
    #[inline]
    fn stamp(&self, ticks: u64) -> Stamp {
        let nanos = match self.ticks_per_second {
            1_000_000_000 => ticks.cast_signed().into(),
            1_000_000 => i128::from(ticks.cast_signed()) * 1000,
            rate => (u128::from(ticks) * SECOND as u128 / rate) as i128,
        };
        let nanos = nanos + i128::from(self.offset_seconds) * i128::from(SECOND);
        let time = nanos.try_into().ok().and_then(|nanos| Timestamp(nanos).known());
        time.map_or(Stamp::Unknown, Stamp::Exact)
    }
}

#[derive(Clone, Copy)]
enum Container {
    Unknown,
    Classic { interface: Interface, last_second: Option<u32> },
    Blocks,
}

/// What the bytes at the start are.
enum Record {
    /// Where its captured bytes are, and the length of it all.
    Packet {
        data: Range<usize>,
        len: usize,
        link_type: u16,
        length: u32,
        stamp: Stamp,
    },
    Other(usize),
    Incomplete,
    Damaged,
}

pub(super) struct Pcap {
    record_bytes_max: usize,
    container: Container,
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    /// What is left of a record that is not kept, and whether it was a packet.
    passing: (usize, bool),
    /// The packet that `cut` last found.
    found: (Range<usize>, [u8; PREFIX_BYTES]),
    stamp: Stamp,
}

impl Pcap {
    pub fn new(record_bytes_max: usize) -> Self {
        Self {
            record_bytes_max,
            container: Container::Unknown,
            is_big_endian: false,
            interfaces: Vec::with_capacity(INTERFACES_MAX),
            passing: (0, false),
            found: Default::default(),
            stamp: Stamp::Unknown,
        }
    }

    /// Files may follow one another, so a header is looked for before every record.
    #[inline]
    fn record(&mut self, bytes: &[u8], edges: Edges) -> Record {
        if matches!(bytes[0], 0x0a | 0x4d | 0xa1 | 0xd4)
            && let Some(header) = self.header(bytes, edges)
        {
            return header;
        }
        let view = View { bytes, is_big_endian: self.is_big_endian };
        let record = match self.container {
            Container::Unknown => Some(Record::Damaged),
            Container::Classic { .. } => self.classic(view, edges),
            Container::Blocks => self.block(view, edges),
        };
        record.unwrap_or(Record::Incomplete)
    }

    fn header(&mut self, bytes: &[u8], edges: Edges) -> Option<Record> {
        if bytes.len() < FILE_HEADER_BYTES && !edges.ended {
            return Some(Record::Incomplete);
        }
        for is_big_endian in [false, true] {
            let view = View { bytes, is_big_endian };
            let (container, len) = match (view.u32(0)?, view.u16(4)?, view.u32(8)?) {
                (SECTION, _, 0x1a2b_3c4d) if view.u16(12)? == 1 => {
                    (Container::Blocks, view.u32(4)? as usize)
                }
                // Another major version may lay its blocks out differently, so they are all garbage.
                (SECTION, _, 0x1a2b_3c4d) => (Container::Unknown, view.u32(4)? as usize),
                (magic @ (0xa1b2_c3d4 | 0xa1b2_3c4d), 2, _) if view.u16(6)? <= 4 => {
                    let interface = Interface {
                        link_type: view.u32(20)? as u16,
                        snap_bytes: view.u32(16)?,
                        ticks_per_second: if magic == 0xa1b2_c3d4 {
                            1_000_000
                        } else {
                            1_000_000_000
                        },
                        offset_seconds: 0,
                    };
                    (Container::Classic { interface, last_second: None }, FILE_HEADER_BYTES)
                }
                _ => continue,
            };
            (FILE_HEADER_BYTES..=RECORD_BYTES_MAX).contains(&len).then_some(())?;
            (self.container, self.is_big_endian) = (container, is_big_endian);
            self.interfaces.clear();
            return Some(Record::Other(len));
        }
        None
    }

    #[inline]
    fn classic(&mut self, view: View<'_>, edges: Edges) -> Option<Record> {
        let Container::Classic { interface, last_second } = &mut self.container else {
            return None;
        };
        let (second, fraction) = (view.u32(0)?, view.u32(4)?);
        let (captured, length) = (view.u32(8)?, view.u32(12)?);
        let len = RECORD_HEADER_BYTES + captured as usize;
        // A record has no mark of its own, so one that is unlike the last must be believable throughout.
        let is_near = last_second.is_none_or(|last| last.abs_diff(second) <= RESUME_SECONDS);
        let is_tidy = u128::from(fraction) < interface.ticks_per_second
            && (1..=length).contains(&captured)
            && length as usize <= RECORD_BYTES_MAX;
        let is_usual = captured <= interface.snap_bytes.max(1 << 18) && len <= RECORD_BYTES_MAX;
        let is_believed = match edges.aligned {
            true => is_usual && (is_near || is_tidy),
            false => is_usual && is_near && is_tidy && len <= self.record_bytes_max,
        };
        if !is_believed {
            return Some(Record::Damaged);
        }
        *last_second = Some(second);
        let ticks = u64::from(second) * interface.ticks_per_second as u64 + u64::from(fraction);
        let (link_type, stamp) = (interface.link_type, interface.stamp(ticks));
        Some(Record::Packet { data: RECORD_HEADER_BYTES..len, len, link_type, length, stamp })
    }

    fn block(&mut self, view: View<'_>, edges: Edges) -> Option<Record> {
        let (kind, len) = (view.u32(0)?, view.u32(4)? as usize);
        let fits = len <= self.record_bytes_max;
        if !(12..=RECORD_BYTES_MAX).contains(&len)
            || !len.is_multiple_of(4)
            || !(edges.aligned || (fits && kind == 6))
            || (fits && view.u32(len - 4)? as usize != len)
        {
            return Some(Record::Damaged);
        }
        let block = View { bytes: &view.bytes[..len.min(view.bytes.len())], ..view };
        if !fits {
            view.u32(24)?;
        }
        let record = match kind {
            1 if self.interfaces.len() < INTERFACES_MAX => Interface::read(block).map(|found| {
                self.interfaces.push(found);
                Record::Other(len)
            }),
            2 | 3 | 6 => self.packet_block(kind, block, len),
            _ => Some(Record::Other(len)),
        };
        Some(record.unwrap_or(Record::Damaged))
    }

    /// Reads an obsolete, a simple or an enhanced packet block.
    fn packet_block(&self, kind: u32, block: View<'_>, len: usize) -> Option<Record> {
        let number = match kind {
            2 => block.u16(8)?.into(),
            3 => 0,
            _ => block.u32(8)? as usize,
        };
        let interface = self.interfaces.get(number)?;
        let (start, captured, length, stamp) = if kind == 3 {
            let snap_bytes = Some(interface.snap_bytes).filter(|&bytes| bytes > 0);
            let length = block.u32(8)?;
            (12, length.min(snap_bytes.unwrap_or(length)), length, Stamp::Unknown)
        } else {
            let ticks = u64::from(block.u32(12)?) << 32 | u64::from(block.u32(16)?);
            (28, block.u32(20)?, block.u32(24)?, interface.stamp(ticks))
        };
        let (data, link_type) = (start..start + captured as usize, interface.link_type);
        (data.end + 4 <= len).then_some(Record::Packet { data, len, link_type, length, stamp })
    }

    fn pass(&mut self, available: usize) -> Cut {
        let (left, is_packet) = &mut self.passing;
        let bytes = available.min(*left);
        *left -= bytes;
        if *is_packet { Cut::Oversized { bytes, left: *left } } else { Cut::Pass(bytes) }
    }
}

impl Framing for Pcap {
    #[inline]
    fn cut(&mut self, data: &[u8], edges: Edges) -> Cut {
        if self.passing.0 > 0 {
            return self.pass(data.len());
        }
        self.passing = match self.record(data, edges) {
            Record::Packet { len, .. } if len > self.record_bytes_max => (len, true),
            Record::Packet { data: captured, len, link_type, length, stamp }
                if len <= data.len() =>
            {
                (self.found, self.stamp) = ((captured, Packet::prefix(link_type, length)), stamp);
                return Cut::Frame(len);
            }
            Record::Other(len) => (len, false),
            Record::Packet { .. } | Record::Incomplete if !edges.ended => return Cut::Wait,
            Record::Packet { .. } | Record::Incomplete | Record::Damaged => return Cut::Skip(1),
        };
        self.pass(data.len())
    }

    #[inline]
    fn unwrap(&mut self, frame: &mut [u8]) -> Range<usize> {
        let (captured, prefix) = &self.found;
        frame[captured.start - PREFIX_BYTES..captured.start].copy_from_slice(prefix);
        captured.start - PREFIX_BYTES..captured.end
    }

    #[inline]
    fn plain<'a>(&mut self, data: &'a [u8]) -> Option<(usize, [u8; PREFIX_BYTES], &'a [u8])> {
        let (view, edges) = (
            View { bytes: data, is_big_endian: self.is_big_endian },
            Edges { aligned: true, ended: false },
        );
        let may_be_header = matches!(
            data,
            [0x0a, 0x0d, ..] | [0x4d, 0x3c, ..] | [0xa1, 0xb2, ..] | [0xd4, 0xc3, ..]
        );
        let record = match self.container {
            _ if may_be_header || self.passing.0 > 0 => None,
            Container::Classic { .. } => self.classic(view, edges),
            Container::Blocks if view.u32(0) == Some(6) => self.block(view, edges),
            Container::Blocks | Container::Unknown => None,
        };
        let Record::Packet { data: captured, len, link_type, length, stamp } = record? else {
            return None;
        };
        self.stamp = stamp;
        (len <= self.record_bytes_max.min(data.len()))
            .then(|| (len, Packet::prefix(link_type, length), &data[captured]))
    }

    fn set_frame_bytes_max(&mut self, bytes: usize) {
        self.record_bytes_max = bytes;
    }

    fn restart(&mut self) {
        (self.container, self.passing) = (Container::Unknown, (0, false));
    }

    /// A capture file does not come in datagrams.
    fn measure(&self, _: &[u8]) -> Option<usize> {
        None
    }

    fn stamp(&mut self, _: &[u8], _arrival: Timestamp) -> Stamp {
        self.stamp
    }

    fn missing(&self) -> u64 {
        0
    }
}
