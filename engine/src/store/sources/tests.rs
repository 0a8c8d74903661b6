use std::time::Duration;

use crate::{
    ingest::Packer,
    store::{
        SourceKind,
        request::StatusOfStream,
        testing::{CAPTURE_BUFFERS, ELEMENT_BYTES, Fixture, Mode, raw, refusal, udp_listener},
    },
};

/// Appends chunks until the source is given no more buffers, and returns how many it has taken.
fn fill(fixture: &mut Fixture, packer: &mut Packer) -> usize {
    let mut append = || {
        fixture.run();
        packer.append(&[0; ELEMENT_BYTES], fixture.now)
    };
    (0..).take_while(|_| append() || append()).count()
}

#[test]
fn a_stream_has_one_source_at_a_time_and_the_next_continues_its_numbers() {
    let mut fixture = Fixture::new(1, 0);
    let mut first = fixture.writer("s");
    fixture.write(&mut first, 3);
    assert!(refusal(fixture.attach(&raw("s"), SourceKind::Writer)).contains("is being recorded"));
    drop(first);
    assert_eq!(fixture.writer("s").elements(), 3..3);
}

#[test]
fn a_source_is_refused_if_its_buffers_are_promised_to_others() {
    let mut fixture = Fixture::new(1, 0);
    // A writer without parity needs two.
    let mut writers: Vec<_> =
        (0..CAPTURE_BUFFERS / 2).map(|number| fixture.writer(&format!("s{number}"))).collect();
    assert!(refusal(fixture.attach(&raw("late"), SourceKind::Writer)).contains("raise `memory`"));
    writers.pop();
    fixture.run();
    fixture.writer("late");
}

#[test]
fn a_sender_that_can_wait_leaves_half_of_the_buffers_to_one_that_cannot() {
    let mut fixture = Fixture::new(1, 0);
    let mut live = fixture.attach(&raw("live"), udp_listener()).unwrap();
    let mut patient = fixture.writer("patient");
    fixture.set_mode(0, Mode::Hangs);
    let taken = fill(&mut fixture, &mut patient);
    assert!((2..=CAPTURE_BUFFERS / 2).contains(&taken), "{taken}");
    assert_eq!(fill(&mut fixture, &mut live), CAPTURE_BUFFERS - taken);
}

#[test]
fn a_hung_drives_buffers_come_back_when_it_answers() {
    let mut fixture = Fixture::new(2, 0);
    let mut live = fixture.attach(&raw("live"), udp_listener()).unwrap();
    fixture.set_mode(1, Mode::Hangs);
    fixture.write(&mut live, 2);
    fixture.wait(Duration::from_secs(12));
    assert!(fixture.store.devices[fixture.drive(1)].queue().has_hung());
    fixture.set_mode(1, Mode::Works);
    fixture.set_mode(0, Mode::Hangs);
    assert_eq!(fill(&mut fixture, &mut live), CAPTURE_BUFFERS);
}

#[test]
fn a_stream_made_for_a_writer_that_brings_nothing_is_removed() {
    let mut fixture = Fixture::new(1, 0);
    drop(fixture.writer("empty"));
    drop(fixture.attach(&raw("silent"), udp_listener()).unwrap());
    fixture.run();
    assert!(fixture.store.sources.is_empty());
    let names = fixture.store.catalog.streams().visible().map(|stream| stream.record.name.as_str());
    assert_eq!(names.collect::<Vec<_>>(), ["silent"]);
}

#[test]
fn a_streams_status_counts_its_open_chunk() {
    let mut fixture = Fixture::new(1, 0);
    let mut writer = fixture.writer("s");
    fixture.write(&mut writer, 2);
    assert!(writer.append(&[0; 100], fixture.now));
    writer.tend(fixture.now);
    let status = fixture.ask(StatusOfStream("s".into())).unwrap().unwrap();
    assert_eq!((status.elements, status.bytes), (3, 2 * ELEMENT_BYTES as u64 + 100));
}
