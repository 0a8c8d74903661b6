use std::{sync::Arc, time::Duration};

use super::requests::{Append, QueuedBytes};
use crate::{
    catalog::Home,
    name::Name,
    store::{
        Answer,
        testing::{Fixture, Io, Mode, refusal},
    },
};

fn append(fixture: &mut Fixture, bytes: usize) -> Answer<u64> {
    let (name, _queued) = (Name::new("log").unwrap(), QueuedBytes::add(&Arc::default(), bytes));
    fixture.submit(Append { name, bytes: vec![7; bytes], _queued })
}

fn blocks(fixture: &Fixture, number: usize) -> usize {
    fixture.take_log(number).iter().filter(|&&io| io == Io::Journal).count()
}

#[test]
fn an_append_is_answered_with_its_offset_when_one_copy_more_than_the_parity_has_flushed_it() {
    let mut fixture = Fixture::new(3, 1);
    assert_eq!(append(&mut fixture, 100).try_recv().unwrap().unwrap(), 0);
    assert_eq!([0, 1, 2].map(|number| blocks(&fixture, number)), [1, 1, 0]);
    fixture.set_mode(1, Mode::KeepsFlushes);
    let answer = append(&mut fixture, 100);
    assert!(answer.is_empty());
    fixture.set_mode(1, Mode::Works);
    assert_eq!(answer.try_recv().unwrap().unwrap(), 100);
}

#[test]
fn appends_that_arrive_during_a_commit_share_the_next() {
    let mut fixture = Fixture::new(1, 0);
    append(&mut fixture, 100).try_recv().unwrap().unwrap();
    fixture.take_log(0);
    fixture.set_mode(0, Mode::KeepsFlushes);
    let answers: Vec<_> = (0..10).map(|_| append(&mut fixture, 100)).collect();
    fixture.set_mode(0, Mode::Works);
    let offsets = answers.iter().map(|answer| answer.try_recv().unwrap().unwrap());
    assert!(offsets.eq((1..=10).map(|number| number * 100)));
    assert_eq!(blocks(&fixture, 0), 2);
}

#[test]
fn another_drive_takes_over_a_copy_that_fails() {
    let mut fixture = Fixture::new(3, 1);
    append(&mut fixture, 100).try_recv().unwrap().unwrap();
    fixture.set_mode(0, Mode::Fails);
    append(&mut fixture, 100).try_recv().unwrap().unwrap();
    let journal = &fixture.store.journal;
    assert_eq!(journal.status(&fixture.store.devices).devices, ["disk1", "disk2"]);
    assert!(journal.copies.logs().all(|log| log.durable() == journal.backlog.end));
}

#[test]
fn an_append_fails_with_the_cause_when_no_drive_is_left() {
    let mut fixture = Fixture::new(1, 0);
    append(&mut fixture, 100).try_recv().unwrap().unwrap();
    fixture.set_mode(0, Mode::Fails);
    for _ in 0..2 {
        assert!(
            refusal(append(&mut fixture, 100).try_recv().unwrap()).contains("disk0 has failed")
        );
    }
}

#[test]
fn drains_move_pieces_to_shared_chunks_so_that_more_is_appended_than_the_journal_holds() {
    let mut fixture = Fixture::new(1, 0);
    for number in 0..100 {
        let answer = append(&mut fixture, 4000);
        fixture.wait(Duration::from_millis(10));
        assert_eq!(answer.try_recv().unwrap().unwrap(), number * 4000);
    }
    let status = fixture.store.journal.status(&fixture.store.devices);
    assert!(status.capacity_bytes < 400_000 && status.checkpoints > 0);
    let stream = fixture.store.catalog.streams().find("log").unwrap();
    assert_eq!(stream.bytes(), 400_000);
    assert!(matches!(stream.pieces().starting_at(0).unwrap().home, Home::Shared(_)));
}

#[test]
fn a_slow_sources_short_chunk_takes_no_slot() {
    let mut fixture = Fixture::new(1, 0);
    let mut writer = fixture.writer("s");
    fixture.take_log(0);
    assert!(writer.append(&[1; 100], fixture.now));
    writer.tend(fixture.now);
    fixture.wait(Duration::from_secs(60));
    writer.tend(fixture.now);
    fixture.run();
    assert_eq!(fixture.take_log(0), [Io::Journal, Io::Flush]);
    assert_eq!(fixture.store.catalog.streams().find("s").unwrap().record.acknowledged, 1);
}
