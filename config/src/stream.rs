//! A `[[stream]]` table: what the engine is told of a stream.

mod layout;
mod timebase;

use std::{ops::RangeInclusive, path::Path};

use forebay_engine::{Endpoint, StreamOptions};
pub use layout::layouts;

use crate::{
    table::{self, Mistake, Table},
    units,
};

/// The tables that stand beside `[[stream]]` and that it refers to.
pub const TOP_KEYS: &[&str] = &["layout"];

pub const KEYS: &[&str] = &[
    "name",
    "format",
    "listen",
    "band",
    "frame_rate",
    "leap_seconds",
    "reference_date",
    "time_item",
    "tick_rate",
    "epoch",
    "heap_step",
    "vtp",
    "flush_after",
    "rate",
    "element_size",
    "read_rate",
    "retention",
    "parity",
    "survives_failures",
    "keys",
    "index",
    "index_memory",
    "index_budget",
    "key_file",
];

pub fn options(
    top: &Table<'_>,
    table: &Table<'_>,
    folder: &Path,
) -> Result<StreamOptions, Mistake> {
    let name = table
        .value("name", table::string)?
        .ok_or_else(|| table.lacks("name", "add name = \"beam0\""))?;
    let layouts = layouts(top)?;
    let format = table
        .parsed("format", |name| layout::find(&layouts, name))?
        .ok_or_else(|| table.lacks("format", "add format = \"vdif\""))?;
    let mut stream = StreamOptions::new(name, format);
    // The engine has the rules. Checking after each key says which key broke one.
    let check = |stream: &StreamOptions, key| {
        stream.check().map_err(|error| table.wrong(key, error.to_string()))
    };
    check(&stream, "name")?;
    stream.frame_rate = table.value("frame_rate", table::integer)?;
    check(&stream, "frame_rate")?;
    stream.reference_date = table.parsed("reference_date", str::parse)?;
    check(&stream, "reference_date")?;
    let timebase = timebase::read(table, "time_item")?;
    stream.time_item = table.value("time_item", table::integer)?.map(|id| (id, timebase));
    check(&stream, "time_item")?;
    if stream.time_item.is_none() && table.value("epoch", |_| Ok(()))?.is_some() {
        let advice =
            "it is what SPEAD's `time_item` counts from; add that, or move it to a [[layout]]";
        return Err(table.wrong("epoch", advice));
    }
    stream.heap_step = table.value("heap_step", table::integer)?;
    check(&stream, "heap_step")?;
    stream.flush_after = table.parsed("flush_after", units::duration)?;
    check(&stream, "flush_after")?;
    stream.rate = table.parsed("rate", units::rate)?;
    check(&stream, "rate")?;
    stream.element_bytes = element_sizes(table)?;
    check(&stream, "element_size")?;
    stream.read_rate = table.parsed("read_rate", units::rate)?;
    check(&stream, "read_rate")?;
    stream.retention = table.parsed("retention", units::duration)?;
    check(&stream, "retention")?;
    stream.parity = table.value("parity", table::integer)?;
    check(&stream, "parity")?;
    stream.survives_failures = table.value("survives_failures", table::boolean)?.unwrap_or(false);
    check(&stream, "survives_failures")?;
    let names = |key| table.list(key, |name| table::string(name).map(String::from));
    stream.keys = names("keys")?.unwrap_or_default();
    check(&stream, "keys")?;
    stream.index = names("index")?.unwrap_or_default();
    check(&stream, "index")?;
    stream.index_memory =
        table.parsed("index_memory", units::bytes)?.unwrap_or(stream.index_memory);
    check(&stream, "index_memory")?;
    stream.index_budget = table.parsed("index_budget", units::share)?;
    stream.key_file = table.parsed("key_file", key_file)?.map(|path| folder.join(path));
    check(&stream, "key_file")?;
    stream.leap_seconds =
        table.value("leap_seconds", table::boolean)?.unwrap_or(stream.leap_seconds);
    stream.vtp = table.value("vtp", table::boolean)?;
    stream.expect_listener(table.parsed("listen", str::parse::<Endpoint>)?.as_ref());
    Ok(stream)
}

/// One size, or a list of the least average size and the largest.
fn element_sizes(table: &Table<'_>) -> Result<Option<RangeInclusive<usize>>, Mistake> {
    const KEY: &str = "element_size";
    let size = |text: &str| units::bytes(text).map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
    if table.value(KEY, |value| Ok(value.is_array()))? != Some(true) {
        return Ok(table.parsed(KEY, size)?.map(|bytes| bytes..=bytes));
    }
    match table.list(KEY, |value| table::string(value).and_then(size))?.as_deref() {
        Some(&[least, largest]) => Ok(Some(least..=largest)),
        _ => Err(table.wrong(KEY, "give one size, or two as in [\"64 B\", \"1500 B\"]")),
    }
}

/// A path is shown in errors and in the status, so the key itself must not pass for one.
fn key_file(path: &str) -> Result<String, &'static str> {
    match path.trim() {
        "" => Err("it is empty; name a file that `openssl rand -hex 32` has written"),
        key if key.len() == 64 && key.chars().all(|digit| digit.is_ascii_hexdigit()) => {
            Err("this looks like the key itself; put that in a file, and name the file here")
        }
        _ => Ok(path.into()),
    }
}
