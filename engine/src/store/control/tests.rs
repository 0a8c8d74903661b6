use std::{sync::Arc, time::Duration};

use super::{StateRoom, holds::*, streams::*};
use crate::{
    cipher::{KeyFile, StreamKey},
    error::error,
    frame::Format,
    layout::{Coding, State},
    name::Name,
    query::Selection,
    store::{
        SourceKind,
        testing::{ELEMENT_BYTES, Fixture, Mode, raw, refusal},
    },
};

fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

fn hold(stream: &str, lifetime: Option<Duration>) -> MakeHold {
    MakeHold { name: name("h"), selection: Selection::stream(stream), lifetime }
}

/// A pool whose streams `s` and `t` have two chunks each, and no source.
fn two_streams() -> Fixture {
    let mut fixture = Fixture::new(1, 0);
    for stream in ["s", "t"] {
        let mut writer = fixture.writer(stream);
        fixture.write(&mut writer, 2);
    }
    fixture.run();
    fixture
}

fn key_file(path: &str, byte: u8) -> KeyFile {
    KeyFile { path: path.into(), key: Ok(Arc::new(StreamKey::new(&[byte; 32], 1, "secret"))) }
}

#[test]
fn a_hold_is_in_force_at_once_and_answered_when_it_is_durable() {
    let mut fixture = two_streams();
    fixture.set_mode(0, Mode::KeepsFlushes);
    let answer = fixture.submit(hold("s", None));
    assert!(answer.is_empty());
    assert_eq!(fixture.store.catalog.ring().held_slots(), 2);
    fixture.set_mode(0, Mode::Works);
    assert_eq!(answer.try_recv().unwrap().unwrap().bytes, 2 * ELEMENT_BYTES as u64);
}

#[test]
fn a_new_hold_that_cannot_be_made_durable_is_taken_back() {
    let mut fixture = two_streams();
    fixture.set_mode(0, Mode::Fails);
    assert!(refusal(fixture.ask(hold("s", None))).contains("disk0 has failed"));
    assert_eq!(fixture.store.catalog.ring().held_slots(), 0);
}

#[test]
fn a_repeated_hold_is_renewed_and_its_name_is_refused_for_other_data() {
    let (mut fixture, lifetime) = (two_streams(), Some(Duration::from_secs(5)));
    fixture.ask(hold("s", lifetime)).unwrap();
    fixture.wait(Duration::from_secs(4));
    fixture.ask(hold("s", lifetime)).unwrap();
    assert!(refusal(fixture.ask(hold("t", None))).contains("hold h already keeps s"));
    fixture.wait(Duration::from_millis(4900));
    assert!(fixture.store.catalog.holds().get("h").is_some());
    fixture.wait(Duration::from_millis(100));
    assert!(fixture.store.catalog.holds().get("h").is_none());
}

#[test]
fn a_stream_is_removed_only_after_its_hold_is_released() {
    let mut fixture = two_streams();
    fixture.ask(hold("s", None)).unwrap();
    assert!(refusal(fixture.ask(RemoveStream("s".into()))).contains("kept by hold h"));
    fixture.ask(ReleaseHold("h".into())).unwrap();
    fixture.ask(RemoveStream("s".into())).unwrap();
    assert!(fixture.store.catalog.streams().named("s").is_none());
}

#[test]
fn a_source_cannot_change_a_streams_format() {
    let (mut fixture, mut options) = (two_streams(), raw("s"));
    options.format = Format::Vdif;
    assert!(refusal(fixture.attach(&options, SourceKind::Writer)).contains("s is raw, not vdif"));
}

#[test]
fn a_working_key_is_not_replaced_by_a_wrong_one_or_by_a_file_that_has_gone() {
    let mut fixture = Fixture::new(1, 0);
    let check = key_file("a.key", 1).key.unwrap().check;
    let coding = Coding { format: Format::Raw, key_check: Some(check) };
    fixture.store.catalog.add_stream(name("secret"), coding);
    let loaded =
        |fixture: &Fixture| fixture.store.keyring.key_named(&fixture.store.catalog, "secret");
    let set = |file| SetKey { name: name("secret"), file: Some(file) };
    assert!(refusal(loaded(&fixture)).contains("no key has been given"));

    fixture.ask(set(key_file("a.key", 1))).unwrap();
    assert!(refusal(fixture.ask(set(key_file("b.key", 2)))).contains("b.key is not the key"));
    fixture.ask(set(KeyFile { path: "a.key".into(), key: Err(error!(Io, "gone")) })).unwrap();
    assert_eq!(loaded(&fixture).unwrap().unwrap().check, check);
}

#[test]
fn a_stream_that_has_a_key_refuses_a_source_without_one() {
    let mut fixture = Fixture::new(1, 0);
    fixture.ask(SetKey { name: name("secret"), file: Some(key_file("a.key", 1)) }).unwrap();
    assert!(
        refusal(fixture.attach(&raw("secret"), SourceKind::Writer)).contains("is to be encrypted")
    );
}

#[test]
fn streams_that_appends_make_leave_room_in_the_state_for_holds() {
    const STATE_BYTES: usize = 256 << 10;
    let (mut fixture, mut room) = (Fixture::new(1, 0), StateRoom::new(STATE_BYTES));
    let catalog = &mut fixture.store.catalog;
    let mut streams = 0;
    while room.claim_for_append(catalog, &name(&format!("s{streams:04}"))).is_ok() {
        let coding = Coding { format: Format::Raw, key_check: None };
        catalog.add_stream(name(&format!("s{streams:04}")), coding);
        streams += 1;
        assert!(streams * 5 < STATE_BYTES, "more names are accepted than the state has bytes for");
    }
    assert!(streams * (State::STREAM_BYTES + 5) > STATE_BYTES / 2, "only {streams} streams fit");
    room.claim(catalog, STATE_BYTES / 16).unwrap();
    assert!(refusal(room.claim(catalog, STATE_BYTES / 4)).contains("fill its record"));
}
