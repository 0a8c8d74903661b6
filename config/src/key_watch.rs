//! Tells whether the config file, as it is on the disk now, gives a stream a key.
//!
//! A process that loaded the config earlier asks this before it writes a stream in the clear. The answer must
//! not depend on the rest of the file being right, since a mistake is the usual reason for a refused reload.

use std::{
    collections::BTreeSet,
    fs::{self, File, Metadata},
    io::ErrorKind,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::{Duration, SystemTime},
};

use crate::text;

/// A file that changed less than this ago can change again without its times showing it.
const SETTLING: Duration = Duration::from_secs(2);

/// The streams to which a config's text gives a `key_file`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyedStreams {
    Named(BTreeSet<String>),
    /// The text may have a `key_file`, but is too broken to say whose.
    Unknown,
}

impl KeyedStreams {
    pub fn of_text(text: &str) -> Self {
        if !text.contains("key_file") {
            return Self::Named(BTreeSet::new());
        }
        let Ok(top) = text.parse::<toml::Table>() else { return Self::Unknown };
        let streams = match top.get("stream") {
            Some(toml::Value::Array(streams)) => streams.as_slice(),
            one => one.map_or(&[][..], std::slice::from_ref),
        };
        let keyed = streams.iter().filter(|stream| stream.get("key_file").is_some());
        let names = keyed.map(|stream| Some(stream.get("name")?.as_str()?.to_owned()));
        names.collect::<Option<_>>().map_or(Self::Unknown, Self::Named)
    }

    /// Whether the stream has a key. `None` if that cannot be told.
    pub fn has(&self, stream: &str) -> Option<bool> {
        match self {
            Self::Named(names) => Some(names.contains(stream)),
            Self::Unknown => None,
        }
    }
}

/// Says why a stream must not be written by a process that has no key for it, if it must not.
///
/// `is_keyed` is the config file's answer. `is_stored_encrypted` is called only if needed, and returns `None`
/// for a stream that does not exist. A stream that is stored encrypted is never written without its key anyway.
pub fn objection_to_clear<E>(
    stream: &str,
    is_keyed: Option<bool>,
    is_stored_encrypted: impl FnOnce() -> Result<Option<bool>, E>,
) -> Result<Option<String>, E> {
    if is_keyed == Some(false) {
        return Ok(None);
    }
    Ok(match (is_keyed, is_stored_encrypted()?) {
        (_, Some(true)) | (None, Some(false)) => None,
        (None, None) => Some(format!(
            "the config file cannot be read well enough to tell whether it gives {stream} a `key_file`; correct the file"
        )),
        (Some(_), Some(false)) => Some(format!(
            "{stream} is stored unencrypted, but has a `key_file`; take that out, use another name, or remove the stream first"
        )),
        (Some(_), None) => Some(format!(
            "the config file gives {stream} a `key_file` that has not been loaded; reload the server, or open the pool again"
        )),
    })
}

/// What tells one version of a file from another.
#[derive(PartialEq, Eq)]
struct Version {
    inode: (u64, u64),
    bytes: u64,
    changed: SystemTime,
}

impl Version {
    fn of(file: &Metadata) -> Self {
        let changed = Duration::new(file.ctime().max(0).cast_unsigned(), file.ctime_nsec() as u32);
        let changed = SystemTime::UNIX_EPOCH + changed;
        Self { inode: (file.dev(), file.ino()), bytes: file.len(), changed }
    }

    fn is_settled(&self) -> bool {
        self.changed.elapsed().unwrap_or_else(|ahead| ahead.duration()) > SETTLING
    }
}

/// Answers from a config file, which it reads again only after a change.
pub struct KeyWatch {
    path: PathBuf,
    /// The last answer, and the version that it came from if that had settled.
    last: Mutex<(KeyedStreams, Option<Version>)>,
}

impl KeyWatch {
    pub fn new(path: &Path) -> Self {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        Self { path, last: Mutex::new((KeyedStreams::Named(BTreeSet::new()), None)) }
    }

    /// Whether the file gives the stream a key. `None` if that cannot be told. If the file has been taken
    /// away or is forbidden to this process, the last answer stands.
    pub fn has_key(&self, stream: &str) -> Option<bool> {
        let file = fs::metadata(&self.path).ok();
        let version = file.as_ref().map(Version::of).filter(Version::is_settled);
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        // A config that came through a pipe cannot be read again.
        let is_stream = file.is_some_and(|file| !file.is_file());
        if !is_stream && (version.is_none() || version != last.1) {
            match text::read(&self.path) {
                Ok(text) => *last = (KeyedStreams::of_text(&text), version),
                Err(_) if self.is_out_of_reach() => {}
                Err(_) => return None,
            }
        }
        last.0.has(stream)
    }

    fn is_out_of_reach(&self) -> bool {
        File::open(&self.path).is_err_and(|cause| {
            matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_found_whatever_else_is_wrong_with_the_config() {
        for (text, expected) in [
            ("[[stream]]\nname = 'a'", Some(false)),
            ("[[stream]]\nname = 'a'\n# key_file = 'k'", Some(false)),
            ("[[stream]]\nname = 'a'\n[[stream]]\nname = 'b'\nkey_file = 'k'", Some(false)),
            ("[[stream]\nname = 'a'", Some(false)),
            ("[[stream]]\nname = 'a'\nkey_file = 'k'\nfromat = 1\n[pol]", Some(true)),
            ("[stream]\nname = 'a'\nkey_file = 7", Some(true)),
            ("[[stream]]\nnmae = 'a'\nkey_file = 'k'", None),
            ("[[stream]]\nname = 'a'\nkey_file = k", None),
        ] {
            assert_eq!(KeyedStreams::of_text(text).has("a"), expected, "{text}");
        }
    }
}
