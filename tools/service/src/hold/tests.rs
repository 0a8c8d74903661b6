//! Triggers on a simulated pool, and the comparison of terms.

use forebay_engine::{ErrorKind, Timestamp};
use serde_json::json;

use crate::{
    HoldRequest, HoldTerms,
    testing::{Rig, second},
};

fn terms(json: serde_json::Value) -> HoldTerms {
    serde_json::from_value::<HoldRequest>(json).unwrap().terms().unwrap()
}

#[test]
fn terms_are_the_same_whatever_the_name_lifetime_or_spelling() {
    let first =
        terms(json!({"name": "a", "stream": "s", "from": "2025-01-01T00:00:00Z", "to": "now+60s"}));
    let again = terms(
        json!({"name": "b", "streams": ["s"], "from": 1735689600, "to": "now+1min", "for": "1h"}),
    );
    assert!(first.is_same_as(&again));
}

#[test]
fn terms_differ_if_any_one_of_them_does() {
    let base =
        json!({"name": "a", "stream": "s", "from": 100, "to": 200, "where": "thread = 1", "dm": 5});
    for (key, other) in [
        ("stream", json!("t")),
        ("from", json!(101)),
        ("to", json!("now")),
        ("where", json!("(encrypted)")),
        ("where", json!(null)),
        ("dm", json!(6)),
    ] {
        let mut changed = base.clone();
        changed[key] = other;
        assert!(!terms(base.clone()).is_same_as(&terms(changed)), "{key}");
    }
}

#[test]
fn a_query_that_the_pool_hides_matches_any_query_but_not_none() {
    let shown = |query| HoldTerms::as_shown("s", None, None, query);
    let hidden = shown(Some("(encrypted)"));
    assert!(hidden.is_same_as(&shown(Some("thread = 1"))));
    assert!(shown(Some("thread = 1")).is_same_as(&hidden));
    assert!(!hidden.is_same_as(&shown(None)));
}

#[test]
fn each_stream_s_window_is_shifted_by_the_delay_across_its_band() {
    let rig = Rig::new();
    rig.record("high", 0..200);
    rig.record("low", 0..200);
    let request = json!({"name": "frb", "streams": ["high", "low"], "from": second(1), "to": second(2), "dm": 500});
    let (holds, _) = rig.hold(request).unwrap();

    // With DM 500, 1000 MHz is 1.555803 s behind 2000 MHz, and 500 MHz is 7.779015 s behind.
    let millis =
        |time: Option<Timestamp>| time.unwrap().unix_nanos() / 1_000_000 - 1_735_689_600_000;
    let windows: Vec<_> =
        holds.iter().map(|hold| (hold.name.as_str(), millis(hold.from), millis(hold.to))).collect();
    assert_eq!(windows, [("frb/high", 1000, 3555), ("frb/low", 2555, 9779)]);
}

#[test]
fn a_relative_retry_keeps_its_first_window_for_a_minute_of_the_stream_s_time() {
    let rig = Rig::new();
    let request = json!({"name": "frb", "stream": "high", "from": "now-1s", "to": "now"});
    rig.record("high", 0..50);
    let first = rig.hold(request.clone()).unwrap().0.remove(0);

    rig.record("high", 50..640);
    let retry = rig.hold(request.clone()).unwrap().0.remove(0);
    assert_eq!((retry.from, retry.to), (first.from, first.to));

    rig.record("high", 640..660);
    assert_eq!(rig.hold(request).err().unwrap().kind(), Some(ErrorKind::Refused));
}

#[test]
fn one_refused_stream_leaves_the_others_held() {
    let rig = Rig::new();
    rig.record("high", 0..50);
    let failure = rig.hold(json!({"name": "frb", "streams": ["high", "absent"]})).err().unwrap();
    assert!(failure.to_string().contains("1 of the 2 streams are held"), "{failure}");
    assert_eq!(rig.hold_names(), ["frb/high"]);
}
