//! Makes sure that a server never carries out a request while ignoring one of its options.
//!
//! An option is *off* when it is `null`, `false` or empty, and then means what its absence means. A
//! server may ignore an unknown option only while it is off.

use std::fmt::Display;

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value, json};

use crate::{Failure, Result, wire};

/// Reads a request in a server. Fails if the request, or an option in it that is on, is unknown.
pub fn parse_request<R: Serialize + DeserializeOwned>(sent: &Value) -> Result<R> {
    let unknown = |cause: serde_json::Error| not_understood(wire::RELEASE, cause);
    let request = R::deserialize(sent).map_err(unknown)?;
    // Whatever the parser skipped is absent when the request is written again.
    require_known(sent, &serde_json::to_value(&request).map_err(unknown)?, wire::RELEASE)?;
    Ok(request)
}

/// The same check in the client, because a server of protocol 0 ignores every option that it lacks.
pub(crate) fn require_protocol_0(request: &Value) -> Result<()> {
    require_known(request, &protocol_0(), wire::PROTOCOL_0_TAG)
}

pub(crate) fn not_understood(release: &str, cause: impl Display) -> Failure {
    Failure::new(format_args!(
        "the running server, of release {release}, does not know this request ({cause}), and has done nothing; restart the server to run the installed release"
    ))
}

fn require_known(sent: &Value, known: &Value, release: &str) -> Result<()> {
    unknown_option(sent, known)
        .map_or(Ok(()), |name| Err(not_understood(release, format_args!("it lacks `{name}`"))))
}

/// The path of the first key in `sent` that is on and that `known` lacks. The last item of a list in
/// `known` stands for all further items.
fn unknown_option(sent: &Value, known: &Value) -> Option<String> {
    match (sent, known) {
        (Value::Object(sent), Value::Object(known)) => {
            sent.iter().find_map(|(key, value)| match known.get(key) {
                Some(known) => unknown_option(value, known).map(|rest| format!("{key}.{rest}")),
                None => (!is_off(value)).then(|| key.clone()),
            })
        }
        (Value::Array(sent), Value::Array(known)) => {
            let known = known.iter().chain(known.last().into_iter().cycle());
            sent.iter().zip(known).find_map(|(sent, known)| unknown_option(sent, known))
        }
        _ => None,
    }
}

fn is_off(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => true,
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        _ => false,
    }
}

/// An object with the keys in `plain`, and with those of `nested`.
fn keys(plain: &str, nested: Value) -> Value {
    let mut all: Map<_, _> =
        plain.split_whitespace().map(|key| (key.into(), Value::Null)).collect();
    all.extend(nested.as_object().cloned().unwrap_or_default());
    all.into()
}

/// Every key that release 0.1.0 reads in a request. This never changes.
fn protocol_0() -> Value {
    let flat = |plain| keys(plain, Value::Null);
    let field = flat("offset width is_big_endian shift bits");
    let timebase = flat("ticks seconds epoch");
    let layout = keys(
        "name frame_bytes sync sync_offset sequence_per",
        json!({
            "time": field, "seconds": field, "timebase": timebase,
            "sequence": [field], "keys": [[field]],
        }),
    );
    let stream = keys(
        "name frame_rate leap_seconds reference_date heap_step vtp flush_after rate read_rate retention
        parity survives_failures keys index index_memory index_budget key_file",
        json!({ "format": layout, "time_item": [timebase] }),
    );
    let selection = flat("stream from to hold query");
    let trigger = keys("name lifetime", json!({ "parts": [selection] }));
    let device = flat("path file_bytes spare journal force");
    keys(
        "Release RemoveStream RemoveDevice RestDevice",
        json!({
            "Record": stream,
            "Append": flat("stream by_line key_file"),
            "Export": keys("follow", json!({ "selection": selection })),
            "Count": selection,
            "Explain": selection,
            "Replay": keys("to speed", json!({ "selection": selection })),
            "Hold": keys("dumps is_alone", json!({ "trigger": trigger })),
            "Dump": flat("name dumps is_alone"),
            "Profile": flat("effort share"),
            "Plan": keys("memory_bytes journal_rate", json!({ "streams": [stream] })),
            "Bench": keys("streams frame_bytes read_rate length may_overwrite", json!({ "stream": stream })),
            "AddDevice": device,
            "ReplaceDevice": [device],
        }),
    )
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Request {
        Hold { parts: Vec<Part> },
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Part {
        stream: String,
    }

    fn hold_with(option: Value) -> Value {
        json!({ "Hold": { "parts": [{ "stream": "a" }, { "stream": "b", "lanes": option }] } })
    }

    #[test]
    fn an_unknown_option_is_ignored_only_while_it_is_off() {
        for off in [json!(null), json!(false), json!([]), json!({})] {
            let Request::Hold { parts } = parse_request(&hold_with(off)).unwrap();
            assert_eq!(parts.len(), 2);
        }
        for on in [json!(true), json!(0), json!(""), json!([1]), json!({ "a": null })] {
            let failure = parse_request::<Request>(&hold_with(on)).unwrap_err().to_string();
            assert!(failure.contains("it lacks `Hold.parts.lanes`"), "{failure}");
        }
    }

    #[test]
    fn an_unknown_request_is_named() {
        let failure = parse_request::<Request>(&json!("Coverage")).unwrap_err().to_string();
        assert!(failure.contains("`Coverage`") && failure.contains("restart"), "{failure}");
    }

    #[test]
    fn an_option_that_protocol_0_would_ignore_is_not_sent() {
        let plan = |lanes| json!({ "Plan": { "streams": [{ "name": "a" }, { "lanes": lanes }] } });
        assert!(require_protocol_0(&plan(json!(null))).is_ok());
        let failure = require_protocol_0(&plan(json!(4))).unwrap_err().to_string();
        assert!(failure.contains("0.1.0") && failure.contains("`Plan.streams.lanes`"), "{failure}");
        // `force` is known elsewhere, which must not excuse it here.
        assert!(require_protocol_0(&json!({ "Export": { "force": true } })).is_err());
    }
}
