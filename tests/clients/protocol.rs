//! The command and the server each still play their part in the transcript of every protocol, and work
//! with the released binary.
//!
//! A transcript is never changed. If one of these tests fails, a new field needs `#[serde(default)]`,
//! or a request has changed its shape and needs a new name instead.

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    net::UdpSocket,
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    sync::{Arc, Mutex},
    thread,
};

use forebay_client::{open_files, wire};
use serde_json::{Value, json};

use crate::{
    as_program,
    support::{
        frames::SMALL,
        path_from_env,
        site::{FOREBAY, Site},
    },
    transcript::{self, Exchange, request_in, scene},
};

/// A socket for replays to be sent to, and its address.
fn sink() -> (UdpSocket, String) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

fn receive(socket: &mut BufReader<&UnixStream>) -> Option<Value> {
    socket.lines().next().map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

/// Fails unless `now` has every key of `then`, with the same type.
#[track_caller]
fn assert_has_shape(now: &Value, then: &Value, place: &str) {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => then.iter().for_each(|(key, then)| {
            let now = now.get(key).unwrap_or_else(|| panic!("{place} lacks {key}: {now:?}"));
            assert_has_shape(now, then, &format!("{place}.{key}"));
        }),
        (Value::Array(now), Value::Array(then)) => {
            now.iter().zip(then).for_each(|(now, then)| assert_has_shape(now, then, place))
        }
        (Value::Null, _) | (_, Value::Null) => {}
        _ => assert_eq!(std::mem::discriminant(now), std::mem::discriminant(then), "{place}"),
    }
}

fn the_server_plays_its_part(protocol: u32) {
    let (site, (_sink, address)) = (scene(), sink());
    let _server = site.serve();
    for step in transcript::read(protocol, &site, &address) {
        for Exchange { sent, events } in step.exchanges {
            let socket = UnixStream::connect(site.path("forebay.sock")).unwrap();
            let (mut answers, mut sent) = (BufReader::new(&socket), sent.iter());
            wire::send(&socket, sent.next().unwrap()).unwrap();
            let mut heard = Vec::new();
            while let Some(event) = receive(&mut answers) {
                if event.get("Hello").is_some() {
                    assert_eq!(event["Hello"]["protocol"], protocol);
                    wire::send(&socket, sent.next().unwrap()).unwrap();
                } else if event == "NeedData" {
                    let file = match step.arguments.split(' ').next().unwrap() {
                        "export" => File::create(site.path("out")),
                        "append" => File::open(site.path("lines")),
                        _ => File::open(site.path("frames")),
                    };
                    wire::send_file(&socket, &file.unwrap()).unwrap();
                }
                heard.push(event);
            }
            let kind =
                |event: &Value| event.as_object().and_then(|event| event.keys().next().cloned());
            for then in events.iter().filter(|event| event.get("Progress").is_none()) {
                let now = heard.iter().find(|now| kind(now) == kind(then));
                assert_has_shape(now.expect(&step.arguments), then, &step.arguments);
            }
            // The command of protocol 0 fails on any other event.
            let known = [None, Some("Progress"), Some("Gap"), Some("End")];
            assert!(
                protocol > 0 || heard.iter().all(|event| known.contains(&kind(event).as_deref()))
            );
        }
    }
}

/// A request without the options that are off, which a later command may add.
fn without_off(request: &Value) -> Value {
    let is_on = |value: &Value| ![json!(null), json!(false), json!([]), json!({})].contains(value);
    match request {
        Value::Object(fields) => {
            let on = fields.iter().filter(|(_, value)| is_on(value));
            on.map(|(key, value)| (key.clone(), without_off(value))).collect()
        }
        Value::Array(items) => items.iter().map(without_off).collect(),
        other => other.clone(),
    }
}

/// Answers one connection as the transcript's server did, and notes its request in `asked`.
fn act_as_server(
    socket: &UnixStream,
    protocol: u32,
    known: &[Exchange],
    asked: &Mutex<Vec<Value>>,
) {
    let mut lines = BufReader::new(socket);
    let Some(mut line) = receive(&mut lines) else { return };
    if protocol > 0 {
        let mut hello = known[0].events[0].clone();
        hello["Hello"]["open"] = json!(open_files(std::iter::empty()));
        wire::send(socket, &hello).unwrap();
        let Some(request) = receive(&mut lines) else { return };
        line = request;
    } else if line[0] != "0.1.0" {
        let message = "the server is version 0.1.0, and this command is protocol; use the same";
        let refusal =
            json!({ "End": { "Err": { "exit": "Failed", "kind": null, "message": message } } });
        return wire::send(socket, &refusal).unwrap();
    }
    let request = without_off(request_in(&line));
    asked.lock().unwrap().push(request.clone());
    let is_same = |each: &&Exchange| without_off(request_in(each.sent.last().unwrap())) == request;
    let exchange = known.iter().find(is_same).unwrap_or_else(|| panic!("{request} is new"));
    for event in exchange.events.iter().filter(|event| event.get("Hello").is_none()) {
        wire::send(socket, event).unwrap();
        if event == "NeedData" {
            wire::receive_file(socket).unwrap();
        }
    }
}

fn the_command_plays_its_part(protocol: u32) {
    let (site, (_sink, address)) = (scene(), sink());
    let disk = File::open(site.path("disk0.img")).unwrap();
    disk.lock().unwrap();
    let steps = transcript::read(protocol, &site, &address);
    let status = steps.iter().find(|step| step.arguments == "status --json").unwrap();
    let (known, asked) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(Vec::new())));
    let (listener, shared) =
        (UnixListener::bind(site.path("forebay.sock")).unwrap(), (known.clone(), asked.clone()));
    thread::spawn(move || {
        for socket in listener.incoming().map(Result::unwrap) {
            let (known, asked) = (shared.0.lock().unwrap().clone(), shared.1.clone());
            thread::spawn(move || act_as_server(&socket, protocol, &known, &asked));
        }
    });
    for step in &steps {
        // Any command may also ask for the status.
        *known.lock().unwrap() = [&step.exchanges[..], &status.exchanges].concat();
        let ran = site.run(&step.arguments);
        assert_eq!(ran.code, Some(step.exit), "{}: {}", step.arguments, ran.stderr);
        let request = without_off(request_in(step.exchanges.last().unwrap().sent.last().unwrap()));
        let asked = std::mem::take(&mut *asked.lock().unwrap());
        assert!(asked.contains(&request), "{} sent {asked:?}", step.arguments);
    }
}

#[test]
fn the_server_speaks_protocol_0() {
    the_server_plays_its_part(0);
}

#[test]
fn the_server_speaks_protocol_1() {
    the_server_plays_its_part(1);
}

#[test]
fn the_command_speaks_protocol_0() {
    the_command_plays_its_part(0);
}

#[test]
fn the_command_speaks_protocol_1() {
    the_command_plays_its_part(1);
}

/// Runs every command of one build on the server of another, and expects what the release did alone.
fn every_command_works(command: &Path, server: &Path) {
    let (mut site, (_sink, address)) = (scene(), sink());
    let _server = as_program(&mut site, server, Site::serve);
    as_program(&mut site, command, |site| {
        for step in transcript::read(0, site, &address) {
            let ran = site.run(&step.arguments);
            assert_eq!(ran.code, Some(step.exit), "{}: {}", step.arguments, ran.stderr);
        }
        assert!(site.ok("export s --from now-1s") == SMALL.frames(11_000..12_000));
    });
}

#[test]
fn the_present_command_works_with_the_released_server() {
    let Some(release) = path_from_env("FOREBAY_RELEASE_BINARY") else { return };
    every_command_works(Path::new(FOREBAY), &release);
}

#[test]
fn the_released_command_works_with_the_present_server() {
    let Some(release) = path_from_env("FOREBAY_RELEASE_BINARY") else { return };
    every_command_works(&release, Path::new(FOREBAY));
}

#[test]
fn a_later_command_is_served_as_far_as_it_is_understood_and_otherwise_told_why_not() {
    let site = Site::new();
    site.feed(crate::RECORD, &SMALL.frames(0..10)).exits(0);
    let _server = site.serve();
    let ask = |protocols: &[u32], request: Value| {
        let mut socket = UnixStream::connect(site.path("forebay.sock")).unwrap();
        let offer = json!(["protocol", { "protocols": protocols, "release": "9.0.0", "more": 1 }]);
        socket.write_all(format!("{offer}\n{request}\n").as_bytes()).unwrap();
        let mut events = BufReader::new(&socket);
        std::iter::from_fn(|| receive(&mut events))
            .find_map(|event| event.get("End").cloned())
            .unwrap()
    };
    let hold = |notes: Value| {
        let trigger = json!({ "name": "h", "parts": [{ "stream": "s" }], "notes": notes });
        json!({ "Hold": { "trigger": trigger, "is_alone": false } })
    };
    for (protocols, request, why) in [
        (&[1, 2][..], hold(json!({ "snr": 12 })), "it lacks `Hold.trigger.notes`"),
        (&[1, 2], json!({ "Coverage": { "stream": "s" } }), "`Coverage`"),
        (&[2, 3], hold(Value::Null), "speaks protocols [1]"),
    ] {
        let end = ask(protocols, request);
        assert!(end["Err"]["message"].as_str().unwrap().contains(why), "{end}");
    }
    assert_eq!(site.status()["holds"], json!([]));
    assert_eq!(ask(&[1, 2], hold(Value::Null))["Ok"]["Held"][0][0]["name"], "h");
}

#[test]
#[ignore = "it writes the transcript of a new protocol into the repository"]
fn write_missing_transcripts() {
    transcript::record(*wire::PROTOCOLS.last().unwrap(), &scene());
    let Some(release) = path_from_env("FOREBAY_RELEASE_BINARY") else { return };
    as_program(&mut scene(), &release, |site| transcript::record(0, site));
}
