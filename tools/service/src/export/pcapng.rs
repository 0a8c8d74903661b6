//! Writes packets as a pcapng file, which unlike pcap can mix link types.

use forebay_engine::{Packet, Timestamp};

const ETHERNET: u16 = 1;
/// The snapshot length. 0 means no limit, since the largest packet is not known until the end.
const SNAP_BYTES: u32 = 0;

/// A pcapng encoder. It declares an interface for each link type, just before the first packet of that
/// type.
#[derive(Default)]
pub struct Pcapng {
    /// Each declared interface's link type, and the decimal places of its timestamps.
    interfaces: Vec<(u16, u32)>,
}

fn block(out: &mut Vec<u8>, kind: u32, words: &[u32], bytes: &[u8]) {
    let len = 12 + 4 * words.len() + bytes.len().next_multiple_of(4);
    let end = out.len() + len - 4;
    [kind, len as u32].iter().chain(words).for_each(|word| out.extend(word.to_le_bytes()));
    out.extend_from_slice(bytes);
    out.resize(end, 0);
    out.extend((len as u32).to_le_bytes());
}

impl Pcapng {
    fn interface(&mut self, link_type: u16, places: u32, out: &mut Vec<u8>) -> u32 {
        if let Some(number) = self.interfaces.iter().position(|&known| known == (link_type, places))
        {
            return number as u32;
        } else if self.interfaces.is_empty() {
            // The byte order, version 1.0, and a section of unknown length.
            block(out, 0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]);
        }
        // The interface block's only option is the resolution of its timestamps.
        block(out, 1, &[link_type.into(), SNAP_BYTES, 1 << 16 | 9, places, 0], &[]);
        self.interfaces.push((link_type, places));
        self.interfaces.len() as u32 - 1
    }

    /// Encodes one packet. A packet without a time is dated 1970. A time before 1970 wraps round as it
    /// did in its source file, so it is written in that file's unit.
    pub fn packet(&mut self, time: Option<Timestamp>, packet: Packet<'_>, out: &mut Vec<u8>) {
        let (ticks, places) = match time.map_or(0, Timestamp::unix_nanos) {
            nanos if nanos < 0 && nanos % 1000 == 0 => (nanos / 1000, 6),
            nanos => (nanos, 9),
        };
        let interface = self.interface(packet.link_type, places, out);
        let words = [
            interface,
            (ticks >> 32) as u32,
            ticks as u32,
            packet.bytes.len() as u32,
            packet.length,
        ];
        block(out, 6, &words, packet.bytes);
    }

    /// Ends the file. Even a file without packets needs its header and an interface.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        if self.interfaces.is_empty() {
            self.interface(ETHERNET, 9, out);
        }
    }
}
