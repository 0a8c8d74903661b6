//! Finds where frames begin and end, and when each was taken. Payloads are never touched.

mod declared;
mod fixed;
mod format;
mod gaps;
mod keys;
mod lwa;
mod mark5b;
mod pcap;
mod rate;
mod sniff;
mod spead;
#[cfg(test)]
mod tests;
mod vdif;

use std::ops::Range;

pub use declared::{Layout, LayoutField};
pub use format::Format;
pub(crate) use format::by_name;
pub(crate) use gaps::Sequence;
pub(crate) use keys::{Domain, Field, Key, KeySet, Schema, Supplied, VALUES_MAX, read_keys};
pub(crate) use pcap::PREFIX_BYTES;
pub use pcap::Packet;
pub(crate) use rate::Estimate;
pub(crate) use sniff::Sample;

use crate::time::{Timebase, Timestamp};

/// What to do with the start of the bytes that are waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    Frame(usize),
    Skip(usize),
    /// Bytes that belong to the format, but to no element.
    Pass(usize),
    /// Part of a frame that is too large to keep, and how much of it is still to come.
    Oversized {
        bytes: usize,
        left: usize,
    },
    /// More bytes are needed to tell: never more than twice the largest frame and a header.
    Wait,
}

/// What lies on either side of the bytes that are waiting.
#[derive(Clone, Copy)]
pub(crate) struct Edges {
    /// They follow a frame, or start the input.
    pub aligned: bool,
    /// Nothing more will come.
    pub ended: bool,
}

impl Edges {
    fn wait_or_skip(self, bytes: usize) -> Cut {
        if self.ended { Cut::Skip(bytes) } else { Cut::Wait }
    }

    /// Decides on a frame of `len` bytes that no other is seen to follow. If the next starts at
    /// `inner`, inside it, it was cut short, and keeping it would lose that good frame. But a payload
    /// can look like a header by chance, so that waits until the `head` bytes of a follower could be seen.
    fn unfollowed(self, len: usize, head: usize, available: usize, inner: Option<usize>) -> Cut {
        match inner {
            Some(_) if self.ended && available == len => Cut::Frame(len),
            Some(_) if !self.ended && available < len + head => Cut::Wait,
            Some(inner) => Cut::Skip(inner),
            None if available >= len => Cut::Frame(len),
            None => self.wait_or_skip(available),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stamp {
    Exact(Timestamp),
    /// Somewhere in the second that starts at this time.
    Second(Timestamp),
    /// The frame has no valid time.
    Unknown,
}

pub(crate) trait Framing: Send {
    /// Divides a byte stream. `data` is not empty.
    fn cut(&mut self, data: &[u8], edges: Edges) -> Cut;

    /// Makes an element of the frame that `cut` has just found, in place, and says where in it that is.
    fn unwrap(&mut self, frame: &mut [u8]) -> Range<usize> {
        0..frame.len()
    }

    /// If `data` starts with a whole packet that needs no care: its length there, and its element in two parts.
    fn plain<'a>(&mut self, _data: &'a [u8]) -> Option<(usize, [u8; PREFIX_BYTES], &'a [u8])> {
        None
    }

    /// Says that one input has ended, and another may follow.
    fn restart(&mut self) {}

    /// Changes the largest frame, for an input that goes on in a stream whose chunks have other room.
    fn set_frame_bytes_max(&mut self, _bytes: usize) {}

    /// The length of the frame at the start of a datagram, if it is all there.
    fn measure(&self, datagram: &[u8]) -> Option<usize>;

    /// Times a frame. Each is given once, in order of arrival.
    fn stamp(&mut self, frame: &[u8], arrival: Timestamp) -> Stamp;

    /// Frames that the numbering of the others shows never came.
    fn missing(&self) -> u64;

    /// The frame rate, if it had to be worked out from the frames.
    fn learned_rate(&self) -> Estimate {
        Estimate::default()
    }

    /// A frame number that the configured frame rate cannot explain.
    fn beyond_rate(&self) -> Option<u32> {
        None
    }

    /// The item that should have the time, if it has become clear that none has it.
    fn absent_item(&self) -> Option<u64> {
        None
    }
}

/// What a format needs to be told.
#[derive(Clone, Copy)]
pub(crate) struct FrameOptions {
    pub frame_rate: Option<u32>,
    pub leap_seconds: bool,
    pub reference_date: Option<Timestamp>,
    pub time_item: Option<(u64, Timebase)>,
    pub heap_step: u64,
    pub frame_bytes_max: usize,
}

/// `None` for raw, which has no frames.
pub(crate) fn framing(format: Format, options: FrameOptions) -> Option<Box<dyn Framing>> {
    match format {
        Format::Raw => None,
        Format::Vdif => Some(Box::new(vdif::Vdif::new(options))),
        Format::Lwa => Some(Box::new(lwa::Lwa::new(options))),
        Format::Pcap => Some(Box::new(pcap::Pcap::new(options.frame_bytes_max))),
        Format::Mark5b => Some(Box::new(mark5b::Mark5b::new(options))),
        Format::Spead => Some(Box::new(spead::Spead::new(options))),
        Format::Layout(layout) => Some(Box::new(declared::Declared::new(layout))),
    }
}

/// The exact time of a frame that was stored before its rate was known, if it has one of its own.
pub(crate) fn refine_time(frame: &[u8], second: Timestamp, rate: u32) -> Option<Timestamp> {
    // To VDIF, Mark5B's sync word marks a frame as invalid, so no frame has a number in both.
    let number = vdif::number(frame).or_else(|| mark5b::number(frame))?;
    (number < rate).then(|| rate::frame_time(second, number, rate))
}
