//! Dumps from trigger to manifest, on a fake clock and in-memory files.

use std::time::Duration;

use forebay_engine::ErrorKind;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{
    Dump, DumpScheduler, DumpState,
    testing::{FRAME_BYTES, Rig, frames, second},
};

const FILE: &str = "/dumps/frb/high.vdif";
const MANIFEST: &str = "/dumps/frb/manifest.json";

/// A trigger for frames 10 to 29 of `high`.
fn trigger() -> Value {
    json!({"name": "frb", "stream": "high", "from": second(1), "to": second(3), "dump": true})
}

/// A rig with `frames` frames recorded, and a dump of `trigger` waiting.
fn triggered(frames: u32) -> (Rig, DumpScheduler) {
    let rig = Rig::new();
    rig.record("high", 0..frames);
    rig.hold(trigger()).unwrap();
    (rig, DumpScheduler::default())
}

/// Polls the scheduler every 250 ms of fake time, as the server does.
fn run_for(rig: &Rig, scheduler: &mut DumpScheduler, seconds: u32) {
    for _ in 0..4 * seconds {
        scheduler.poll(&rig.service);
        rig.clock.advance(Duration::from_millis(250));
    }
}

fn dump(rig: &Rig) -> Dump {
    rig.service.find_dump("frb", &rig.service.dump_directory().unwrap()).unwrap()
}

fn assert_saved_and_released(rig: &Rig) {
    assert_eq!(dump(rig).state, DumpState::Done);
    assert_eq!(rig.files.paths(), [FILE, MANIFEST]);
    assert!(rig.files.contents(FILE) == Some(frames(10..30)));
    assert_eq!(rig.hold_names(), [""; 0]);
}

#[test]
fn a_closed_window_is_written_after_a_grace_period_and_then_released() {
    let (rig, mut scheduler) = triggered(50);
    scheduler.poll(&rig.service);
    rig.clock.advance(Duration::from_millis(249));
    scheduler.poll(&rig.service);
    assert_eq!(rig.files.paths(), ["/dumps/frb/pending.json"]);
    assert_eq!(rig.hold_names(), ["frb"]);

    rig.clock.advance(Duration::from_millis(1));
    scheduler.poll(&rig.service);
    assert_saved_and_released(&rig);
    let manifest: Value = serde_json::from_slice(&rig.files.contents(MANIFEST).unwrap()).unwrap();
    let sha256: String =
        Sha256::digest(frames(10..30)).iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(manifest["asked"], "2030-01-01T00:00:00Z");
    assert_eq!(
        manifest["files"],
        json!([{
            "file": "high.vdif", "stream": "high", "from": second(1), "to": second(3), "query": null,
            "format": "vdif", "unfinished": false, "elements": 20, "bytes": 20 * FRAME_BYTES,
            "sha256": sha256, "gaps": [],
        }])
    );
}

#[test]
fn an_open_window_is_written_after_ten_silent_seconds_and_again_when_it_closes() {
    let (rig, mut scheduler) = triggered(20);
    run_for(&rig, &mut scheduler, 10);
    assert_eq!(rig.files.contents(FILE), None);

    run_for(&rig, &mut scheduler, 1);
    assert!(rig.files.contents(FILE) == Some(frames(10..20)));
    assert_eq!((dump(&rig).state, dump(&rig).files[0].unfinished), (DumpState::Waiting, true));
    assert_eq!(rig.hold_names(), ["frb"]);

    rig.record("high", 20..50);
    run_for(&rig, &mut scheduler, 1);
    assert_saved_and_released(&rig);
}

#[test]
fn a_full_disk_keeps_the_hold_and_the_dump_is_tried_again_after_ten_seconds() {
    let (rig, mut scheduler) = triggered(50);
    rig.files.set_capacity(Some(10 * FRAME_BYTES));
    run_for(&rig, &mut scheduler, 1);
    let Dump { state, error, .. } = dump(&rig);
    assert_eq!(state, DumpState::Waiting);
    assert!(error.as_ref().is_some_and(|why| why.contains("cannot be written")), "{error:?}");
    assert_eq!(rig.files.paths(), ["/dumps/frb/pending.json"]);
    assert_eq!(rig.hold_names(), ["frb"]);

    rig.files.set_capacity(None);
    run_for(&rig, &mut scheduler, 9);
    assert_eq!(rig.files.contents(FILE), None);
    run_for(&rig, &mut scheduler, 1);
    assert_saved_and_released(&rig);
}

#[test]
fn whichever_file_operation_fails_the_window_is_held_or_saved_and_the_dump_ends() {
    for fault_at in 0.. {
        let (rig, mut scheduler) = triggered(50);
        rig.files.fail_after(fault_at);
        run_for(&rig, &mut scheduler, 1);
        let is_saved = rig.files.contents(FILE) == Some(frames(10..30));
        assert!(is_saved || rig.hold_names() == ["frb"], "lost after a fault at {fault_at}");
        if rig.files.is_fault_pending() {
            // Two saves of five operations each, a data file of at least four, and the manifest's two.
            assert!(fault_at >= 16, "only {fault_at} operations were tried");
            break;
        }
        // A new scheduler stands for a restarted server.
        run_for(&rig, &mut DumpScheduler::default(), 1);
        assert_eq!(dump(&rig).state, DumpState::Done, "after a fault at {fault_at}");
        assert!(rig.files.contents(FILE) == Some(frames(10..30)));
        assert_eq!(rig.hold_names(), [""; 0]);
    }
}

#[test]
fn a_trigger_whose_dump_cannot_be_recorded_fails_and_leaves_its_hold() {
    let rig = Rig::new();
    rig.record("high", 0..50);
    rig.files.set_capacity(Some(0));
    let failure = rig.hold(trigger()).err().unwrap();
    assert!(failure.to_string().starts_with("cannot write in /dumps/frb"), "{failure}");
    assert_eq!(rig.hold_names(), ["frb"]);
}

#[test]
fn a_dump_fails_if_its_hold_is_released_first() {
    let (rig, mut scheduler) = triggered(20);
    rig.service.release("frb").unwrap();
    run_for(&rig, &mut scheduler, 1);
    assert_eq!(dump(&rig).state, DumpState::Failed);
    assert_eq!(rig.files.paths(), [MANIFEST]);
}

#[test]
fn a_relative_trigger_is_a_retry_for_a_minute_of_the_host_s_clock() {
    let rig = Rig::new();
    let trigger =
        json!({"name": "frb", "stream": "high", "from": "now-2s", "to": "now-1s", "dump": true});
    rig.record("high", 0..50);
    rig.hold(trigger.clone()).unwrap();
    rig.record("high", 50..100);
    run_for(&rig, &mut DumpScheduler::default(), 60);

    let (holds, dump) = rig.hold(trigger.clone()).unwrap();
    assert_eq!((holds.len(), dump.unwrap().state), (0, DumpState::Done));

    rig.clock.advance(Duration::from_millis(1));
    assert_eq!(rig.hold(trigger).err().unwrap().kind(), Some(ErrorKind::Refused));
    assert_eq!(rig.hold_names(), ["frb"]);
}
