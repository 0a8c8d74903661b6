//! The `[[layout]]` tables, each of which declares a format.

use forebay_engine::{Format, Layout, LayoutField};

use super::timebase;
use crate::{
    Config,
    table::{self, Mistake, Table},
};

const KEYS: &[&str] = &[
    "name",
    "size",
    "byte_order",
    "sync",
    "time",
    "seconds",
    "tick_rate",
    "epoch",
    "sequence",
    "keys",
];
const WORD_KEYS: &[&str] = &["offset", "width", "byte_order"];

pub fn layouts(top: &Table<'_>) -> Result<Vec<Format>, Mistake> {
    let mut all = Vec::new();
    for table in top.tables("layout", KEYS)? {
        let format = layout(&table)?;
        if find(&all, &format.to_string()).is_ok() {
            return Err(
                table.wrong("name", format!("another layout is named {format}; rename one"))
            );
        }
        all.push(format);
    }
    Ok(all)
}

pub fn find(layouts: &[Format], name: &str) -> Result<Format, String> {
    let names: Vec<_> = layouts.iter().map(Format::to_string).collect();
    match names.iter().position(|known| known.eq_ignore_ascii_case(name.trim())) {
        Some(place) => Ok(layouts[place]),
        None => name.parse().map_err(|error| match layouts {
            [] => format!("{error}, or declare it in a [[layout]] table"),
            _ => format!("{error}, {}", names.join(", ")),
        }),
    }
}

impl Config {
    /// The format of this name, built in or declared.
    pub fn format(&self, name: &str) -> Result<Format, String> {
        find(&self.layouts, name)
    }
}

fn layout(table: &Table<'_>) -> Result<Format, Mistake> {
    let mut layout = Layout::default();
    // The engine has the rules. Checking after each key says which key broke one.
    let check = |layout: &Layout, key| layout.check().map_err(|error| table.wrong(key, error));
    let name = table.value("name", table::string)?;
    layout.name = name.ok_or_else(|| table.lacks("name", "add name = \"fpga\""))?.into();
    layout.frame_bytes = 1;
    check(&layout, "name")?;
    layout.frame_bytes = number(table, "size", "give a frame's bytes, header included")?;
    check(&layout, "size")?;

    let is_big_endian = table.parsed("byte_order", is_big_endian)?.unwrap_or(true);
    let field = |table: &Table<'_>| field(table, is_big_endian);
    let keys = |more: &[&'static str]| [WORD_KEYS, &["shift", "bits"], more].concat();
    if let Some(sync) = table.table("sync", &[WORD_KEYS, &["value"]].concat())? {
        let word = field(&sync)?;
        (layout.sync, layout.sync_offset) = (sync_bytes(&sync, word)?, word.offset);
        check(&layout, "sync")?;
    }
    layout.time = table.table("time", &keys(&[]))?.as_ref().map(field).transpose()?;
    check(&layout, "time")?;
    layout.seconds = table.table("seconds", &keys(&[]))?.as_ref().map(field).transpose()?;
    check(&layout, "seconds")?;
    layout.timebase = timebase::read(table, "time")?;
    if layout.time.or(layout.seconds).is_none() && table.value("epoch", |_| Ok(()))?.is_some() {
        return Err(table.wrong("epoch", "it is what `time` or `seconds` counts from; add one"));
    }
    for key in table.tables("keys", &keys(&["name"]))? {
        let name = key.value("name", table::string)?;
        let name = name.ok_or_else(|| key.lacks("name", "add name = \"antenna\""))?;
        layout.keys.push((name.into(), field(&key)?));
        layout.check().map_err(|error| key.wrong("keys", error))?;
    }
    if let Some(sequence) = table.table("sequence", &keys(&["step", "per"]))? {
        let step = sequence.value("step", table::integer)?.unwrap_or(1);
        layout.sequence = Some((field(&sequence)?, step));
        let per = sequence.list("per", |name| table::string(name).map(String::from))?;
        layout.sequence_per = per.unwrap_or_default();
    }
    layout.try_into().map_err(|error| table.wrong("sequence", error))
}

fn field(table: &Table<'_>, is_usually_big_endian: bool) -> Result<LayoutField, Mistake> {
    let offset = number(table, "offset", "say at which byte of the frame this starts, from 0")?;
    let width: u8 = number(table, "width", "say how many bytes this has")?;
    if !(1..=8).contains(&width) {
        return Err(table.wrong("width", format!("it is from 1 to 8 bytes, not {width}")));
    }
    let shift = table.value("shift", table::integer)?.unwrap_or(0);
    Ok(LayoutField {
        offset,
        width,
        is_big_endian: table.parsed("byte_order", is_big_endian)?.unwrap_or(is_usually_big_endian),
        shift,
        bits: table.value("bits", table::integer)?.unwrap_or((8 * width).saturating_sub(shift)),
    })
}

fn sync_bytes(table: &Table<'_>, word: LayoutField) -> Result<Vec<u8>, Mistake> {
    let value: u64 = number(table, "value", "add value = 0xABADDEED, or what every frame has")?;
    if u128::from(value) >> word.bits != 0 {
        return Err(table.wrong("value", format!("{value:#x} does not fit; raise the width")));
    }
    let mut bytes = value.to_le_bytes()[..word.width.into()].to_vec();
    if word.is_big_endian {
        bytes.reverse();
    }
    Ok(bytes)
}

fn number<T: TryFrom<u64>>(table: &Table<'_>, key: &str, advice: &str) -> Result<T, Mistake> {
    table.value(key, table::integer)?.ok_or_else(|| table.lacks(key, advice))
}

fn is_big_endian(order: &str) -> Result<bool, String> {
    match &*order.trim().to_ascii_lowercase() {
        "big" => Ok(true),
        "little" => Ok(false),
        _ => Err(format!("{order:?} is not a byte order; use \"big\" or \"little\"")),
    }
}
