//! Every frame format, through the splitter and as a datagram.
//!
//! An input is a byte that picks the stream, two that say where to cut, and then the data.

#![cfg_attr(fuzzing, no_main)]

mod seeds;

use std::sync::LazyLock;

use forebay_engine::{
    Format, Packet, StreamOptions, Timebase, Timestamp,
    fuzzing::frames::{Split, datagram, split},
};
use forebay_fuzz::layout;
use forebay_service::pcapng;

forebay_fuzz::target!(check, seeds::all);

/// This and a count stand for that many times 8 zeros, so that a short input can have long frames.
const ZEROS: [u8; 2] = [0xf5, 0x5f];
const DATA_BYTES_MAX: usize = 80 << 10;

static STREAMS: LazyLock<Vec<StreamOptions>> = LazyLock::new(|| {
    use Format::*;
    let layouts = [layout(b"SYNC", 8), layout(b"S", 48), layout(b"", 64)];
    let formats = [Vdif, Vdif, Mark5b, Mark5b, Lwa, Spead, Spead, Pcap].into_iter().chain(layouts);
    let mut all: Vec<_> = formats.map(|format| StreamOptions::new("s", format)).collect();
    (all[1].frame_rate, all[1].leap_seconds) = (Some(4), false);
    (all[3].frame_rate, all[3].reference_date) = (Some(25), "2261-01-01".parse().ok());
    all[6].time_item = Some((0x1600, Timebase { ticks: 1_712_000_000, ..Timebase::default() }));
    all[6].heap_step = Some(2);
    all
});

fn check(input: &[u8]) {
    let Some((&[stream, first, step], packed)) = input.split_first_chunk() else { return };
    let (stream, data) = (&STREAMS[usize::from(stream) % STREAMS.len()], unpack(packed));
    datagram(stream, &data);

    let (head, tail) = data.split_at(data.len().min(first.into()));
    let pieces = [head].into_iter().chain(tail.chunks(usize::from(step) + 1 + data.len() / 64));
    let (whole, cut) = (split(stream, [&data[..]].into_iter()), split(stream, pieces));
    if stream.format == Format::Pcap {
        export_reads_back(stream, &whole);
    } else {
        [&whole, &cut].into_iter().for_each(|split| accounts_for(split, &data));
    }
    // Among garbage, a frame is taken as soon as it is whole, though later bytes might tell against it.
    if whole.skipped_bytes == 0 {
        assert!(cut.elements == whole.elements, "a clean input depends on where it is cut");
    }
}

fn unpack(mut packed: &[u8]) -> Vec<u8> {
    let mut data = Vec::new();
    while data.len() < DATA_BYTES_MAX {
        packed = match *packed {
            [a, b, low, high, ref rest @ ..] if [a, b] == ZEROS => {
                data.extend(vec![0; 8 * usize::from(u16::from_le_bytes([low, high & 7]))]);
                rest
            }
            [byte, ref rest @ ..] => {
                data.push(byte);
                rest
            }
            [] => break,
        };
    }
    data
}

/// Each byte is either stored, unchanged and in order, or counted as skipped.
fn accounts_for(split: &Split, data: &[u8]) {
    let (mut rest, mut skipped) = (data, 0);
    for (_, element) in &split.elements {
        let at = rest.windows(element.len()).position(|bytes| bytes == element);
        let at = at.expect("an element is part of the input");
        (rest, skipped) = (&rest[at + element.len()..], skipped + at);
    }
    assert_eq!((skipped + rest.len()) as u64, split.skipped_bytes);
}

fn export_reads_back(stream: &StreamOptions, stored: &Split) {
    // A block has more around its packet than a record, so the very largest may not fit again.
    let packets = || stored.elements.iter().filter(|(_, element)| element.len() < 8 << 10);
    let (mut writer, mut file) = (pcapng::Pcapng::default(), Vec::new());
    for (time, element) in packets() {
        writer.packet(*time, Packet::from_element(element).unwrap(), &mut file);
    }
    writer.finish(&mut file);
    let again = split(stream, [&file[..]].into_iter());
    let dated = packets()
        .map(|(time, element)| (time.or(Some(Timestamp::from_unix_nanos(0))), element.clone()));
    assert!(again.skipped_bytes == 0 && dated.eq(again.elements), "an export reads back changed");
}
