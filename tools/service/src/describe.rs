//! Phrases that appear both in the server's log and in the command's output.

use bytesize::ByteSize;
use forebay_engine::{HoldStatus, Pages, Status};

/// Such as `256.0 MiB of buffers on transparent hugepages`.
pub fn buffers(status: &Status) -> String {
    let pages = match status.hugepages {
        Pages::Reserved => "reserved hugepages",
        Pages::Transparent => "transparent hugepages",
        _ => "small pages, since no hugepages were to be had",
    };
    format!("{} of buffers on {pages}", ByteSize(status.memory_bytes))
}

/// Such as `from T1 to T2 where thread = 3`.
pub fn window(hold: &HoldStatus) -> String {
    let times = match (hold.from, hold.to) {
        (Some(from), Some(to)) => format!("from {from} to {to}"),
        (Some(from), None) => format!("from {from} on"),
        (None, Some(to)) => format!("before {to}"),
        (None, None) => "at all times".into(),
    };
    hold.query.iter().fold(times, |times, query| format!("{times} where {}", one_line(query)))
}

/// A query with its control characters blanked, so that it fits a line of a log or table.
pub fn one_line(query: &str) -> String {
    query.replace(char::is_control, " ")
}
