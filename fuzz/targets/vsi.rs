//! VSI-S lines, with each field also read as a VEX time, a duration, a mode and a network setting.

#![cfg_attr(fuzzing, no_main)]

/// The server's parsers are private, so they are compiled here too.
#[path = "../../tools/server/src/vsi"]
#[allow(dead_code)]
mod vsi {
    pub mod mode;
    pub mod network;
    pub mod syntax;
    pub mod vex;
}

use forebay_engine::Timestamp;
use vsi::{
    mode::Mode,
    network::{self, Network},
    syntax::{self, Code, Outcome, Reply, Statement},
    vex,
};

forebay_fuzz::target!(check, seeds);

const LISTEN: &str = "udp://127.0.0.1:2630";

/// The first 8 bytes are the time at which the scan starts.
fn check(input: &[u8]) {
    let Some((start, line)) = input.split_first_chunk() else { return };
    let start = i64::from_le_bytes(*start);
    let replies = syntax::answer(line, |statement| run(statement, start));
    let statements = line.split(|&byte| byte == b';').filter(|one| !one.trim_ascii().is_empty());
    assert_eq!(replies.matches(';').count(), statements.count(), "{replies:?}");
    assert!(!replies.trim_end().contains(char::is_control), "{replies:?} is not one line");
}

fn run(statement: &Statement<'_>, start: i64) -> Outcome {
    for field in &statement.fields {
        check_time(field, start);
        if let Ok(mode) = Mode::parse(field) {
            let shown = mode.reply().fields;
            assert_eq!(Mode::parse(&shown[0]).unwrap().reply().fields, shown);
            assert!(mode.bytes_per_second().is_normal());
        }
    }
    match &*statement.keyword {
        "mtu" => Network::new(None).mtu(statement),
        "net_protocol" => Network::new(Some(true)).protocol(statement, LISTEN),
        "net_port" => network::port(statement, LISTEN),
        "datastream" => network::datastream(statement),
        _ => Ok(Reply { code: Code::Done, fields: vec![statement.fields.join(";:\n")] }),
    }
}

fn check_time(text: &str, start: i64) {
    if let Some(nanos) = vex::duration(text).filter(|&nanos| nanos < 1_000_000 * vex::SECOND) {
        assert_eq!(vex::duration(&vex::show_seconds(nanos)), Some(nanos), "{text}");
    }
    let Some(time) = vex::time(text, start) else { return };
    assert!(text.contains('y') || time >= start, "{text} is before its scan");
    let shown = vex::show(time);
    if shown != "?" {
        assert_eq!(vex::time(&shown, start), Some(time), "{text} is shown as {shown}");
    }
    // The engine has a parser of its own for the long form.
    for long in [text, &shown].into_iter().filter(|text| text.contains('y')) {
        let theirs = long.parse().map(Timestamp::unix_nanos);
        assert!(theirs.as_ref().ok().is_none_or(|&theirs| theirs == time), "{long}: {theirs:?}");
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let lines = [
        "mode = VDIF_8000-2048-16-2 ; mode=Mark5B-512.5-8-2:vdifl_1000-1e3-1-1;mode?;\r\n",
        "scan_set = 1 : 2025y001d00h16m40.0625s : 366d23h59m55s : 13h02m10s : 0m5.25s;\n",
        "net_protocol = udpsnor : 32M; net_protocol?; mtu = 9000; mtu?;",
        "net_port = 127.0.0.1@2630 : 2631; net_port?; datastream = add : a : *; datastream = clear",
    ];
    let start = (1_735_689_590 * vex::SECOND).to_le_bytes();
    lines.map(|line| [&start, line.as_bytes()].concat()).into()
}
