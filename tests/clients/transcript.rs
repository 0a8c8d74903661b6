//! Transcripts of what crossed the socket: their format, and how one is recorded.
//!
//! A line that starts with `$` has a command's arguments, `>` a line from the command, `<` a line from
//! the server, and `?` the command's exit status. `$SITE` stands for the pool's folder.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    sync::{Arc, Mutex},
    thread,
};

use forebay_client::wire;
use serde_json::Value;

use crate::support::{frames::SMALL, site::Site};

/// It has a stream with every option that a request can carry.
const CONFIG: &str = r#"
[dump]
directory = "dumps"

[[layout]]
name = "fpga"
size = 1024
tick_rate = 1000
epoch = "2025-01-01"
sync = { offset = 0, width = 4, value = 0xFEEDF00D }
time = { offset = 8, width = 4, shift = 1, bits = 30 }
seconds = { offset = 12, width = 4 }
sequence = { offset = 16, width = 4, per = ["antenna"] }
keys = [{ name = "antenna", offset = 4, width = 2 }]

[[stream]]
name = "s"
format = "vdif"
frame_rate = 1000
vtp = false
flush_after = "2 s"
rate = "100 kB/s"
read_rate = "100 kB/s"
retention = "2 s"
parity = 1
survives_failures = true
index = ["thread"]
index_memory = "1 MiB"
index_budget = "2%"

[[stream]]
name = "board"
format = "fpga"

[[stream]]
name = "heaps"
format = "spead"
time_item = 0x1600
tick_rate = 1000
epoch = "2025-01-01"
heap_step = 4

[[stream]]
name = "log"
format = "raw"
keys = ["kind"]
key_file = "key"
"#;

/// Every request, in an order in which each can be carried out. `$SINK` is a UDP socket.
pub const COMMANDS: &[&str] = &[
    "record s frames",
    "record board frames",
    "record heaps frames",
    "append log lines --lines",
    "export s --from 2025-01-01T00:16:40Z --to now -o out",
    "count s --where thread=0",
    "count s --where thread=0 --explain",
    "hold h --stream s --from now-10ms --to now --for 7d",
    "replay --hold h --send-to udp://$SINK --speed 2",
    "hold later --stream s --from now-10ms --to now+1h --dump",
    "dump later",
    "status --json",
    "release h",
    "release h",
    "plan --json",
    "profile --stored --json",
    "bench --json",
    "scavenge",
    "scrub",
    "reload",
    "device add spare.img --size 4MiB --spare",
    "device rest disk0.img",
    "device wake disk0.img",
    "device replace disk1.img new.img",
    "device remove spare.img",
    "stream remove log",
    "device replace disk2.img newer.img --accept-loss",
    "device remove disk3.img --force",
];

/// The pool and the input files that [`COMMANDS`] need. The frames are more than the ring keeps.
pub fn scene() -> Site {
    let site = Site::with("--devices 4 --size 4MiB --chunk 64KiB --parity 1");
    site.configure(CONFIG);
    fs::write(site.path("frames"), SMALL.frames(0..12_000)).unwrap();
    fs::write(site.path("lines"), "one\ntwo\n").unwrap();
    fs::write(site.path("key"), "5a".repeat(32)).unwrap();
    site
}

/// One command, and its connections to the server.
pub struct Step {
    pub arguments: String,
    pub exchanges: Vec<Exchange>,
    pub exit: i32,
}

/// One connection.
#[derive(Clone, Default)]
pub struct Exchange {
    /// The greeting, if the protocol has one, and the request.
    pub sent: Vec<Value>,
    pub events: Vec<Value>,
}

/// The request in the last line that a command sends.
pub fn request_in(line: &Value) -> &Value {
    if line[0] == wire::PROTOCOL_0_TAG { &line[1] } else { line }
}

fn path(protocol: u32) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("tests/clients/transcripts/protocol-{protocol}.txt"))
}

fn folder(site: &Site) -> String {
    site.path("").canonicalize().unwrap().display().to_string()
}

pub fn read(protocol: u32, site: &Site, sink: &str) -> Vec<Step> {
    let text = fs::read_to_string(path(protocol)).unwrap();
    let (mut steps, mut exchange) = (Vec::<Step>::new(), Exchange::default());
    for line in text.replace("$SITE", &folder(site)).replace("$SINK", sink).lines() {
        match line.split_once(' ').unwrap() {
            ("$", arguments) => {
                steps.push(Step { arguments: arguments.into(), exchanges: Vec::new(), exit: 0 })
            }
            ("?", exit) => steps.last_mut().unwrap().exit = exit.parse().unwrap(),
            (">", json) => exchange.sent.push(serde_json::from_str(json).unwrap()),
            (_, json) => exchange.events.push(serde_json::from_str(json).unwrap()),
        }
        if line.starts_with("< {\"End\"") {
            steps.last_mut().unwrap().exchanges.push(std::mem::take(&mut exchange));
        }
    }
    steps
}

/// Passes one connection on to the server, and notes it in `text` with only its first progress.
fn relay(command: &UnixStream, server: &UnixStream, text: &Mutex<String>) {
    let (mut from_command, mut noted) = (BufReader::new(command).lines(), String::new());
    let mut pass_line = |noted: &mut String| {
        let line = from_command.next().unwrap().unwrap();
        writeln!(&*server, "{line}").unwrap();
        *noted += &format!("> {line}\n");
    };
    pass_line(&mut noted);
    for event in BufReader::new(server).lines().map(Result::unwrap) {
        if !(event.starts_with("{\"Progress\"") && noted.contains("< {\"Progress\"")) {
            noted += &format!("< {event}\n");
        }
        if event.starts_with("{\"End\"") {
            *text.lock().unwrap() += &noted;
        }
        writeln!(&*command, "{event}").unwrap();
        if event.starts_with("{\"Hello\"") {
            pass_line(&mut noted);
        } else if event == "\"NeedData\"" {
            wire::send_file(server, &wire::receive_file(command).unwrap()).unwrap();
        }
    }
}

/// Runs [`COMMANDS`] on the site's server, and writes the transcript unless that exists.
pub fn record(protocol: u32, site: &Site) {
    if path(protocol).exists() {
        return;
    }
    let (_server, text) = (site.serve(), Arc::new(Mutex::new(String::new())));
    let (public, real) = (site.path("forebay.sock"), site.path("real.sock"));
    fs::rename(&public, &real).unwrap();
    let (listener, shared) = (UnixListener::bind(public).unwrap(), text.clone());
    thread::spawn(move || {
        for command in listener.incoming().map(Result::unwrap) {
            let (server, text) = (UnixStream::connect(&real).unwrap(), shared.clone());
            // A command may connect only to see whether there is a server, which ends this thread early.
            thread::spawn(move || relay(&command, &server, &text));
        }
    });
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let sink = socket.local_addr().unwrap().to_string();
    for arguments in COMMANDS {
        *text.lock().unwrap() += &format!("$ {arguments}\n");
        let exit = site.run(&arguments.replace("$SINK", &sink)).code.unwrap();
        *text.lock().unwrap() += &format!("? {exit}\n");
    }
    let text = text.lock().unwrap().replace(&folder(site), "$SITE").replace(&sink, "$SINK");
    fs::write(path(protocol), text).unwrap();
}
