//! Exports whose client is stuck or slow give their buffers back, and still send exact bytes.

use std::{io::Read, os::fd::OwnedFd};

use forebay_engine::Selection;

use super::*;
use crate::{
    Service,
    testing::{Rig, frames},
};

/// More than the rig has read buffers.
const CLIENTS: usize = 24;
const FRAMES: u32 = 2000;

fn recorded() -> Service {
    let rig = Rig::new();
    rig.record("high", 0..FRAMES);
    rig.service
}

/// Opens a reader, and takes its first batch so that it has buffers.
fn begun(service: &Service) -> Option<Reader> {
    let mut reader = service.reader(&Selection::stream("high")).unwrap();
    let has_data = (0..100).any(|_| matches!(reader.next_item().unwrap(), Some(Item::Data(_))));
    has_data.then_some(reader)
}

/// A client that reads nothing until its export has stalled and `meanwhile` has run.
struct Stuck<'a> {
    pipe: (Option<io::PipeReader>, Option<io::PipeWriter>),
    meanwhile: Option<&'a dyn Fn()>,
    reading: Option<thread::JoinHandle<Vec<u8>>>,
}

impl Console for Stuck<'_> {
    fn data(&mut self) -> Result<File> {
        let output = self.pipe.1.take().unwrap();
        rustix::io::ioctl_fionbio(&output, true).unwrap();
        Ok(OwnedFd::from(output).into())
    }
}

impl Progress for Stuck<'_> {
    fn progress(&mut self, _: u64, _: Option<u64>) -> bool {
        if let Some(meanwhile) = self.meanwhile.take() {
            meanwhile();
            let (mut input, mut bytes) = (self.pipe.0.take().unwrap(), Vec::new());
            let read = move || input.read_to_end(&mut bytes).map(|_| bytes).unwrap();
            self.reading = Some(thread::spawn(read));
        }
        true
    }

    fn gap(&mut self, gap: Gap) {
        panic!("nothing is absent, but got {gap}");
    }
}

/// Starts `count` exports, each while all the earlier ones are stuck.
fn export_while_stuck(service: &Service, count: usize) {
    assert!(begun(service).is_some(), "stuck exports have kept the buffers");
    let Some(others) = count.checked_sub(1) else { return };
    let ((input, output), meanwhile) =
        (io::pipe().unwrap(), || export_while_stuck(service, others));
    let mut client =
        Stuck { pipe: (Some(input), Some(output)), meanwhile: Some(&meanwhile), reading: None };
    export(service.reader(&Selection::stream("high")).unwrap(), false, &mut client).unwrap();
    assert!(client.reading.unwrap().join().unwrap() == frames(0..FRAMES));
}

#[test]
fn more_stuck_exports_than_buffers_all_end_with_exact_bytes() {
    export_while_stuck(&recorded(), CLIENTS);
}

/// A user who may keep a gap's report waiting.
struct Deaf;

impl Progress for Deaf {
    fn progress(&mut self, _: u64, _: Option<u64>) -> bool {
        true
    }

    fn gap(&mut self, _: Gap) {}

    fn may_block(&mut self) -> bool {
        true
    }
}

#[test]
fn a_reader_keeps_no_buffer_while_its_gap_waits_for_the_user() {
    let service = recorded();
    let gap: Gap = serde_json::from_str(r#"{"kind": "lost"}"#).unwrap();
    let mut waiting = Vec::new();
    for _ in 0..CLIENTS {
        waiting.push(begun(&service).expect("waiting readers have kept the buffers"));
        report_gap(gap, waiting.last_mut().unwrap(), &mut Deaf);
    }
}

/// An output that takes one byte at a time, and never waits long enough to count as stuck.
struct Trickle {
    is_full: bool,
}

impl Write for Trickle {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        self.is_full = !self.is_full;
        if self.is_full { Ok(1) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Trickle {
    fn has_room(&self) -> bool {
        thread::sleep(TIMEOUT / 4);
        true
    }
}

#[test]
fn a_slow_export_gives_way_only_when_another_reader_lacks_a_buffer() {
    let service = recorded();
    let reader = begun(&service).unwrap();
    let mut output = Output::new(Trickle { is_full: false }, Encoding::Bytes, &reader);
    assert_eq!((output.write(&[0; 10]).unwrap(), output.is_stalled), (10, false));

    let others: Vec<_> = (0..CLIENTS).map_while(|_| begun(&service)).collect();
    assert!(others.len() < CLIENTS, "the last reader was meant to find no buffer");
    assert!(output.write(&[0; 10]).unwrap() < 10 && output.is_stalled);
}
