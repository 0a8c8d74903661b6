//! Runs the real splitter with no pool behind it.

use std::sync::{Arc, LazyLock};

use crossbeam::queue::SegQueue;

use crate::{
    device::{Arena, Buf},
    frame::{Format, Sample, VALUES_MAX, framing, read_keys, refine_time},
    ingest::{Gauges, Message, Packer, SourceLink, SourceLinks, StreamOptions},
    layout::{PoolId, StreamId, elements_of},
    poller::Doorbell,
    time::{Now, SECOND, Tick, Timestamp},
};

const BUFFER_BYTES: usize = 64 << 10;
const BUFFERS: usize = 4;
const NOW: Now = Now { tick: Tick::ZERO, utc: Timestamp(1_735_689_600 * SECOND) };

/// They outlast each input, since mapping memory takes longer than splitting.
static SPARE: LazyLock<SegQueue<Buf>> = LazyLock::new(|| {
    let (_, buffers) = Arena::untouched(&[BUFFER_BYTES; BUFFERS]).unwrap();
    let spare = SegQueue::new();
    buffers.into_iter().for_each(|buffer| spare.push(buffer));
    spare
});
static BELL: LazyLock<Arc<Doorbell>> = LazyLock::new(|| Doorbell::new().unwrap().into());

/// What became of an input.
#[derive(Default)]
pub struct Split {
    /// In order, each with its time if it has one.
    pub elements: Vec<(Option<Timestamp>, Vec<u8>)>,
    /// What was taken for garbage.
    pub skipped_bytes: u64,
}

impl Split {
    /// Stands in for the store. Buffers come one at a time, so the splitter often has to wait.
    fn collect(&mut self, link: &SourceLink, format: Format) {
        while let Some(message) = link.outbox.pop() {
            match message {
                Message::Chunk(sealed) => {
                    for element in elements_of(&sealed.buf, &sealed.extent) {
                        check_element(format, element.payload, element.mark.time);
                        self.elements.push((element.mark.time.known(), element.payload.into()));
                    }
                    SPARE.push(sealed.buf);
                }
                Message::Unused(buffer) => SPARE.push(buffer),
                Message::Problem(problem) => drop(problem.to_string()),
                _ => {}
            }
        }
    }

    fn supply(&mut self, link: &SourceLink, format: Format) {
        self.collect(link, format);
        assert!(link.supply.is_empty(), "the splitter waits, though it has a buffer");
        assert!(link.supply.push(SPARE.pop().expect("no buffer is lost")).is_ok());
    }
}

/// Chunks are as small as the format allows, so that a short input crosses several.
fn chunk_bytes(format: Format) -> usize {
    if matches!(format, Format::Mark5b | Format::Lwa) { BUFFER_BYTES } else { 16 << 10 }
}

fn check_element(format: Format, element: &[u8], time: Timestamp) {
    let mut values = 0;
    read_keys(format, element, &[], |_, _| values += 1);
    assert!(values <= VALUES_MAX, "an element has {values} values");
    refine_time(element, time, 1000);
}

/// Appends the pieces of one input in turn, as a writer does.
pub fn split<'a>(stream: &StreamOptions, pieces: impl Iterator<Item = &'a [u8]>) -> Split {
    let (format, mut split) = (stream.format, Split::default());
    let (bells, gauges) = ([BELL.clone(), BELL.clone()], Gauges::at_start(0, 0, None));
    let link =
        SourceLink::new(PoolId(1), StreamId(1), None, chunk_bytes(format), BUFFERS, bells, gauges);
    let (link, schema) = (Arc::new(link), stream.schema(Vec::new()).unwrap().0);
    let mut packer = Packer::new(SourceLinks { data: link.clone(), index: None, schema }, stream);
    for mut piece in pieces {
        while !piece.is_empty() {
            if packer.pour_from(&mut piece, NOW).is_none() {
                split.supply(&link, format);
            }
        }
    }
    while !packer.end_input(NOW) {
        split.supply(&link, format);
    }
    split.skipped_bytes = packer.counters.skipped_bytes;
    drop(packer);
    split.collect(&link, format);
    split
}

/// Takes the frames of a datagram, as the UDP source does.
pub fn datagram(stream: &StreamOptions, mut rest: &[u8]) {
    let options = stream.frame_options(chunk_bytes(stream.format));
    let mut framing = framing(stream.format, options).expect("it is not raw");
    while let Some(len) = framing.measure(rest) {
        assert!(len > 0, "a frame of no bytes would be taken for ever");
        let frame = rest.split_off(..len).expect("a frame lies within its datagram");
        framing.stamp(frame, NOW.utc);
        check_element(stream.format, frame, NOW.utc);
    }
    Sample::of(rest).to_string();
}
