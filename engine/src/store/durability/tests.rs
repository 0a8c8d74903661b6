use std::time::Duration;

use super::WriterSync;
use crate::name::Name;
use crate::store::{
    Answer, SourceKind,
    request::{Append, Commit, QueuedBytes},
    testing::{Fixture, Io, Mode, raw, refusal},
};

fn sync(fixture: &mut Fixture, end: u64) -> Answer<()> {
    fixture.submit(WriterSync { stream: fixture.stream("s"), elements: 0..end, is_final: false })
}

fn acknowledged(fixture: &Fixture) -> u64 {
    fixture.store.catalog.streams().find("s").unwrap().record.acknowledged
}

#[test]
fn a_pool_that_is_only_opened_writes_nothing() {
    let mut fixture = Fixture::new(2, 0);
    fixture.wait(Duration::from_secs(60));
    assert_eq!([0, 1].map(|number| fixture.take_log(number)), [[], []]);
}

#[test]
fn a_commit_writes_each_copy_of_the_state_in_a_checkpoint_of_its_own() {
    let mut fixture = Fixture::new(1, 0);
    fixture.ask(Commit).unwrap();
    assert_eq!(fixture.take_log(0), [Io::Superblock, Io::State, Io::Flush, Io::State, Io::Flush]);
}

#[test]
fn no_data_is_written_until_the_second_checkpoint_of_a_run_has_been_flushed() {
    let mut fixture = Fixture::new(1, 0);
    let (name, _queued) = (Name::new("log").unwrap(), QueuedBytes::add(&Default::default(), 0));
    fixture.ask(Append { name, bytes: vec![1; 100], _queued }).unwrap();
    let checkpoints = [Io::Superblock, Io::State, Io::Flush, Io::State, Io::Flush];
    assert_eq!(fixture.take_log(0), [&checkpoints[..], &[Io::Journal, Io::Flush]].concat());
}

#[test]
fn a_commit_is_answered_only_when_every_drive_has_flushed_it() {
    let mut fixture = Fixture::new(2, 0);
    fixture.set_mode(1, Mode::KeepsFlushes);
    let answer = fixture.submit(Commit);
    assert!(answer.is_empty());
    fixture.set_mode(1, Mode::Works);
    answer.try_recv().unwrap().unwrap();
}

#[test]
fn a_commit_that_reaches_no_drive_fails_with_the_cause() {
    let mut fixture = Fixture::new(1, 0);
    fixture.set_mode(0, Mode::Fails);
    assert!(refusal(fixture.ask(Commit)).contains("disk0 has failed: the test broke it"));
}

#[test]
fn a_flush_does_not_cover_a_chunk_that_was_written_after_it_began() {
    let mut fixture = Fixture::new(1, 0);
    let mut writer = fixture.writer("s");
    fixture.write(&mut writer, 1);
    fixture.set_mode(0, Mode::KeepsFlushes);
    let answer = sync(&mut fixture, 1);
    fixture.write(&mut writer, 1);
    assert!(answer.is_empty() && acknowledged(&fixture) == 0);
    fixture.set_mode(0, Mode::Works);
    answer.try_recv().unwrap().unwrap();
    assert_eq!(acknowledged(&fixture), 1);
}

#[test]
fn a_chunk_that_nobody_waits_for_is_flushed_within_flush_after() {
    let (mut fixture, mut options) = (Fixture::new(1, 0), raw("s"));
    options.flush_after = Some(Duration::from_secs(4));
    let mut writer = fixture.attach(&options, SourceKind::Writer).unwrap();
    fixture.write(&mut writer, 1);
    fixture.wait(Duration::from_secs(1));
    assert_eq!(acknowledged(&fixture), 0);
    fixture.wait(Duration::from_secs(3));
    assert_eq!(acknowledged(&fixture), 1);
}

#[test]
fn a_failed_flush_loses_its_chunks_unless_parity_stands_in() {
    for parity in [0, 1] {
        let mut fixture = Fixture::new(3, parity);
        let mut writer = fixture.writer("s");
        fixture.write(&mut writer, 2);
        fixture.set_mode(fixture.device_of(fixture.slots("s")[0]), Mode::Fails);
        let result = sync(&mut fixture, 2).try_recv().unwrap();
        match parity {
            0 => assert!(refusal(result).contains("has failed: the test broke it")),
            _ => result.unwrap(),
        }
    }
}

#[test]
fn a_chunk_whose_write_fails_goes_to_another_drive() {
    let mut fixture = Fixture::new(2, 0);
    let mut writer = fixture.writer("s");
    fixture.set_mode(0, Mode::Fails);
    fixture.write(&mut writer, 2);
    sync(&mut fixture, 2).try_recv().unwrap().unwrap();
    let devices = fixture.slots("s").into_iter().map(|slot| fixture.device_of(slot));
    assert_eq!(devices.collect::<Vec<_>>(), [1, 1]);
}
