use std::time::Duration;

use super::requests::*;
use crate::{
    layout::{DeviceId, Features, Superblock},
    store::{
        request::Commit,
        testing::{Fixture, Io, Mode, refusal},
    },
};

fn is_online(fixture: &Fixture, number: usize) -> bool {
    fixture.store.devices[fixture.drive(number)].is_online()
}

#[test]
fn a_drive_whose_write_fails_is_no_longer_written_until_a_probe_finds_it_back() {
    let mut fixture = Fixture::new(2, 0);
    fixture.set_mode(1, Mode::Fails);
    fixture.ask(Commit).unwrap();
    assert_eq!(fixture.store.devices.first_failure(), Some(("disk1", "the test broke it")));

    fixture.take_log(1);
    fixture.ask(Commit).unwrap();
    fixture.wait(Duration::from_secs(2));
    assert_eq!(fixture.take_log(1), [Io::Read]);
    assert!(!is_online(&fixture, 1));

    fixture.set_mode(1, Mode::Works);
    fixture.wait(Duration::from_secs(2));
    assert!(is_online(&fixture, 1));
    assert!(fixture.take_log(1).contains(&Io::State), "it has been given no checkpoint");
}

#[test]
fn a_probe_that_finds_another_members_superblock_does_not_bring_the_drive_back() {
    let mut fixture = Fixture::new(2, 0);
    fixture.set_mode(1, Mode::Fails);
    fixture.ask(Commit).unwrap();
    let other = fixture.disk(0).bytes[..Superblock::BYTES].to_vec();
    fixture.disk(1).bytes[..Superblock::BYTES].copy_from_slice(&other);
    fixture.set_mode(1, Mode::Works);
    fixture.take_log(1);
    fixture.wait(Duration::from_secs(3));
    assert_eq!(fixture.take_log(1), [Io::Read]);
    assert!(!is_online(&fixture, 1));
}

#[test]
fn a_hung_drive_holds_a_checkpoint_up_for_about_ten_seconds() {
    let mut fixture = Fixture::new(2, 0);
    fixture.set_mode(1, Mode::Hangs);
    let answer = fixture.submit(Commit);
    fixture.wait(Duration::from_secs(9));
    assert!(answer.is_empty() && is_online(&fixture, 1));
    fixture.wait(Duration::from_secs(3));
    answer.try_recv().unwrap().unwrap();
    let failure = ("disk1", "it has not answered for 10s");
    assert_eq!(fixture.store.devices.first_failure(), Some(failure));
}

#[test]
fn drives_that_all_stall_together_are_waited_for() {
    let mut fixture = Fixture::new(2, 0);
    (0..2).for_each(|number| fixture.set_mode(number, Mode::Hangs));
    let answer = fixture.submit(Commit);
    fixture.wait(Duration::from_secs(60));
    (0..2).for_each(|number| fixture.set_mode(number, Mode::Works));
    answer.try_recv().unwrap().unwrap();
    assert_eq!(fixture.store.devices.first_failure(), None);
}

#[test]
fn a_drive_that_the_parity_needs_cannot_rest() {
    let mut fixture = Fixture::new(3, 1);
    let rest = |number| SetResting { device: DeviceId(number), is_resting: true };
    fixture.ask(rest(0)).unwrap();
    assert!(refusal(fixture.ask(rest(1))).contains("would have 1 without disk1"));
    assert_eq!(fixture.store.devices.writable().count(), 2);
}

#[test]
fn a_lent_device_is_given_no_work_until_it_is_returned() {
    let mut fixture = Fixture::new(1, 0);
    let borrow = BorrowDevice { drive: fixture.drive(0), near: 0..u64::MAX / 2, bytes: 4096 };
    let lent = fixture.ask(borrow).unwrap();
    assert_eq!(lent.free.map(|free| free.end - free.start), Some(4096));
    let answer = fixture.submit(Commit);
    assert!(answer.is_empty() && fixture.take_log(0).is_empty());
    assert!(lent.home.send(lent.device).is_ok());
    fixture.run();
    answer.try_recv().unwrap().unwrap();
}

#[test]
fn marking_writes_both_superblocks_of_every_drive_once() {
    let mut fixture = Fixture::new(2, 0);
    fixture.ask(MarkFeatures(Features::TRIAL)).unwrap();
    for number in 0..2 {
        let bytes = fixture.disk(number).bytes.clone();
        for offset in Superblock::offsets(bytes.len() as u64) {
            let copy = Superblock::decode(&bytes[offset as usize..][..Superblock::BYTES]);
            assert_eq!(copy.unwrap().features, Features::TRIAL);
        }
        fixture.take_log(number);
    }
    fixture.ask(MarkFeatures(Features::TRIAL)).unwrap();
    assert_eq!(fixture.take_log(0), []);
}

#[test]
fn marking_fails_if_a_drive_fails_during_it_or_has_failed() {
    let mut fixture = Fixture::new(2, 0);
    fixture.set_mode(1, Mode::Fails);
    assert!(refusal(fixture.ask(MarkFeatures(Features::TRIAL))).contains("disk1"));
    assert!(refusal(fixture.ask(MarkFeatures(Features::TRIAL))).contains("missing or has failed"));
}
