//! Changes a config's devices or adds a stream to it, and leaves the rest as it was written.

use std::{
    fs,
    io::Write,
    os::unix::fs::{MetadataExt, fchown},
    path::Path,
};

use crate::{Config, Error, table, text};

/// The keys and values of one `[[stream]]`.
pub type StreamTable = toml::Table;

/// A value as the config would have it. What is not TOML is text that lacks its quotes.
pub fn stream_value(text: &str) -> toml::Value {
    text.parse().unwrap_or_else(|_| text.into())
}

/// The list as `init` writes it.
pub fn list(devices: &[String]) -> String {
    let lines: String = devices
        .iter()
        .map(|device| format!("    {},\n", toml::Value::from(device.as_str())))
        .collect();
    format!("[\n{lines}]")
}

/// Lets `change` edit the devices as they are written, and replaces the file at a stroke. The file is
/// replaced even if the list stays the same, so such a call finds out whether it can be.
pub fn change_devices(path: &Path, change: impl FnOnce(&mut Vec<String>)) -> Result<(), Error> {
    let _turn = take_turn(path);
    let mut text = text::read(path)?;
    let document = table::parse(&text).map_err(|mistake| mistake.locate(path, &text))?;
    let value = document.get_ref().get("pool").and_then(|pool| pool.get_ref().get("devices"));
    let found = value.and_then(|value| Some((value.span(), value.get_ref().as_array()?)));
    let (span, items) =
        found.ok_or_else(|| Error(format!("{} has no list of devices", path.display())))?;
    let before: Vec<_> =
        items.iter().filter_map(|item| Some(item.get_ref().as_str()?.to_owned())).collect();
    let mut devices = before.clone();
    change(&mut devices);
    drop(document);
    if devices != before {
        text.replace_range(span, &list(&devices));
    }
    replace(path, &text)
}

/// Appends a `[[stream]]` table, if `accept` likes the config as it is and as it would be. One that is
/// there already, key for key, changes nothing.
pub fn add_stream<E>(
    path: &Path,
    stream: &StreamTable,
    accept: impl FnOnce(Config, Config) -> Result<(), E>,
) -> Result<Result<(), E>, Error> {
    let _turn = take_turn(path);
    let (old, folder) = (text::read(path)?, Config::folder(path));
    let before =
        Config::parse(&old, &folder, true).map_err(|mistake| mistake.locate(path, &old))?;
    let there = old.parse::<toml::Table>().ok().and_then(|mut all| all.remove("stream"));
    if there
        .as_ref()
        .and_then(toml::Value::as_array)
        .is_some_and(|all| all.iter().any(|one| one.as_table() == Some(stream)))
    {
        return Ok(accept(before.clone(), before));
    }
    let tables = toml::Table::from_iter([("stream".into(), vec![stream.clone()].into())]);
    let new = format!("{}\n\n{tables}", old.trim_end());
    let after = Config::parse(&new, &folder, true).map_err(table::Mistake::unlocated)?;
    match accept(before, after) {
        Ok(()) => replace(path, &new).map(Ok),
        refused => Ok(refused),
    }
}

/// The file is replaced, so it is its folder that two commands take turns on.
fn take_turn(path: &Path) -> Option<fs::File> {
    fs::File::open(Config::folder(path)).inspect(|folder| drop(folder.lock())).ok()
}

fn replace(path: &Path, text: &str) -> Result<(), Error> {
    let replace = || {
        let real = path.canonicalize()?;
        let draft = real.with_extension("toml.new");
        let write = || {
            let (mut file, old) = (fs::File::create(&draft)?, fs::metadata(&real)?);
            // Only root may give a file away, and only root's would lock the server's user out.
            _ = fchown(&file, Some(old.uid()), Some(old.gid()));
            file.set_permissions(old.permissions())?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &real)
        };
        write().inspect_err(|_| _ = fs::remove_file(&draft))?;
        real.parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())
    };
    replace().map_err(|cause| Error(format!("cannot rewrite {}: {cause}", path.display())))
}
