//! Numbers and times as people read them.

use std::time::Instant;

use bytesize::ByteSize;
use forebay_engine::Timestamp;

pub use forebay_engine::shown_rate as rate;

/// `1 frame`, or `12,000 frames`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

/// Such as `12,000 elements, 91.9 MiB, at 80.3 MB/s`. The rate is left out for under a second of work.
pub fn amount(elements: u64, bytes: u64, started: Instant) -> String {
    let (amount, seconds) = (
        format!("{}, {}", count(elements, "element"), ByteSize(bytes)),
        started.elapsed().as_secs_f64(),
    );
    if seconds < 1.0 {
        amount
    } else {
        format!("{amount}, at {:.1} MB/s", bytes as f64 / 1e6 / seconds)
    }
}

/// A duration in a unit that suits its size, such as `3.5 hours` or `120 ms`.
pub fn time(seconds: f64) -> String {
    let units =
        [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes"), (1.0, "s"), (1e-3, "ms")];
    let (unit, name) =
        units.into_iter().find(|(unit, _)| seconds >= 2.0 * unit).unwrap_or((1e-6, "µs"));
    let number = seconds / unit;
    if number < 100.0 { format!("{number:.1} {name}") } else { format!("{number:.0} {name}") }
}

/// Drops the fraction of a second.
pub fn to_second(time: Timestamp) -> Timestamp {
    Timestamp::from_unix_nanos(time.unix_nanos() / 1_000_000_000 * 1_000_000_000)
}

/// A table's cell for a value that may be absent.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}
