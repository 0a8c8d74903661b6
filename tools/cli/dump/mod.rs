//! Writes holds out to files, and then releases them. All that it knows is in the dump's own folder, so
//! it goes on after a restart.

mod write;

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use forebay_engine::{Error, ErrorKind, Format, Gap, HoldStatus, Pool, Timestamp};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
pub use write::{Dumper, write};

use crate::{
    failure::{Doing, Failure, Result},
    part::Part,
    trigger::{self, Trigger},
};

/// The one becomes the other when every file is durable.
const PENDING: &str = "pending.json";
const MANIFEST: &str = "manifest.json";
const FILE_NAME_BYTES_MAX: usize = 200;

/// Two requests must not both find a folder free.
static REQUESTING: Mutex<()> = Mutex::new(());

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// For its turn, or for a stream to reach the end of its window.
    Waiting,
    Writing,
    Done,
    /// Its hold was released first.
    Failed,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Dumped {
    pub file: String,
    #[serde(flatten)]
    pub part: Part,
    pub format: Format,
    /// Whether the stream had yet to reach the window's end, so that the file will be written again.
    pub unfinished: bool,
    pub elements: u64,
    pub bytes: u64,
    pub sha256: String,
    pub gaps: Vec<Gap>,
}

/// This is also the manifest.
#[derive(Clone, Serialize, Deserialize)]
pub struct Dump {
    pub name: String,
    pub state: State,
    pub written_bytes: u64,
    asked: Timestamp,
    parts: Vec<Part>,
    pub files: Vec<Dumped>,
    /// Why the last try failed.
    pub error: Option<String>,
    /// Tells a retry from another trigger of the same name.
    trigger_sha256: Option<String>,
}

fn hex(digest: &[u8]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn fingerprint(trigger: &Trigger) -> String {
    hex(&Sha256::digest(serde_json::to_vec(&trigger.parts).expect("selections are plain data")))
}

/// Any name becomes one of its own, which is a single part of a path and neither hidden nor an option.
fn file_name(name: &str) -> String {
    let escape = |(at, byte): (usize, u8)| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'_' => char::from(byte).into(),
        b'.' | b'-' | b'+' if at > 0 => char::from(byte).into(),
        _ => format!("%{byte:02X}"),
    };
    let escaped: String = name.bytes().enumerate().map(escape).collect();
    match escaped.len() {
        1..=FILE_NAME_BYTES_MAX => escaped,
        _ => format!(
            "{}~{}",
            &escaped[..escaped.len().min(FILE_NAME_BYTES_MAX - 33)],
            &hex(&Sha256::digest(name))[..32]
        ),
    }
}

pub fn export_name(stream: &str, format: Format) -> String {
    let extension =
        if format == Format::Pcap { "pcapng".into() } else { file_name(&format.to_string()) };
    format!("{}.{extension}", file_name(stream))
}

impl Dump {
    fn part_of(&self, hold: &HoldStatus) -> Option<&Part> {
        self.parts.iter().find(|part| part.is_kept_by(hold))
    }

    fn load(folder: &Path) -> Option<Self> {
        let text = [MANIFEST, PENDING, MANIFEST]
            .into_iter()
            .find_map(|name| fs::read(folder.join(name)).ok())?;
        let mut dump: Self = serde_json::from_slice(&text).ok()?;
        let partial = folder.join("partial").metadata().map_or(0, |file| file.len());
        dump.written_bytes = partial + dump.files.iter().map(|file| file.bytes).sum::<u64>();
        Some(dump)
    }

    fn save(&self, folder: &Path) -> Result<()> {
        let save = || -> io::Result<()> {
            let mut draft = File::create(folder.join("draft"))?;
            draft.write_all(&serde_json::to_vec_pretty(self)?).and_then(|()| draft.sync_all())?;
            fs::rename(folder.join("draft"), folder.join(PENDING))?;
            File::open(folder)?.sync_all()
        };
        save().doing(format_args!("cannot write in {}", folder.display()))
    }
}

/// The directory that the config names for them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Dumps(pub PathBuf);

impl Dumps {
    pub fn of(config: &forebay_config::Config) -> Result<Self> {
        let directory = config.dump_directory.clone();
        directory.map(Self).ok_or_else(|| {
            Failure::usage(
                "the config has nowhere for dumps; add a [dump] table with its `directory`",
            )
        })
    }

    pub fn folder(&self, name: &str) -> PathBuf {
        self.0.join(file_name(name))
    }

    pub fn get(&self, name: &str) -> Option<Dump> {
        Dump::load(&self.folder(name))
    }

    fn folders(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(&self.0).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    pub fn all(&self) -> Vec<Dump> {
        let mut all: Vec<_> = self.folders().filter_map(|folder| Dump::load(&folder)).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// Makes the holds and asks for their dump, unless this is a retry of a trigger that has been dumped.
    pub fn trigger(&self, pool: &Pool, trigger: &Trigger) -> Result<(Vec<HoldStatus>, Dump)> {
        let own = fingerprint(trigger);
        let is_retry = |dump: &Dump| {
            dump.trigger_sha256.as_ref() == Some(&own)
                && dump.state != State::Failed
                && (!trigger.is_relative()
                    || trigger::is_recent(dump.asked, trigger::machine_time()))
        };
        if let Some(dump) = self.get(&trigger.name).filter(is_retry) {
            return Ok((trigger::parts(pool, &trigger.name).unwrap_or_default(), dump));
        }
        let holds = trigger.make(pool).map_err(|failure| failure.and("no dump has been begun"))?;
        let dump = self.begin(pool, &trigger.name, &holds, Some(own))?;
        Ok((holds, dump))
    }

    /// Asks for a hold's dump, or says how far it has got.
    pub fn request(&self, pool: &Pool, name: &str) -> Result<Dump> {
        match trigger::parts(pool, name) {
            Ok(holds) => self.begin(pool, name, &holds, None),
            Err(failure) => self.get(name).ok_or(failure),
        }
    }

    fn begin(
        &self,
        pool: &Pool,
        name: &str,
        holds: &[HoldStatus],
        trigger_sha256: Option<String>,
    ) -> Result<Dump> {
        // A reader is refused if the stream's key is absent, and says why.
        for hold in holds {
            pool.reader(&Part::of(hold).window()).map_err(|error| {
                Failure::from(error).and(format_args!("hold {name} stands, but cannot be dumped"))
            })?;
        }
        for hold in holds.iter().filter(|hold| hold.expires.is_some()) {
            pool.hold(&hold.name, &Part::of(hold).selection(), None)?;
        }
        let _only = REQUESTING.lock().unwrap_or_else(PoisonError::into_inner);
        let (folder, parts) = (self.folder(name), holds.iter().map(Part::of).collect::<Vec<_>>());
        match Dump::load(&folder) {
            Some(dump) if dump.state == State::Failed && dump.files.is_empty() => {
                _ = fs::remove_file(folder.join(MANIFEST))
            }
            Some(dump) if holds.iter().all(|hold| dump.part_of(hold).is_some()) => return Ok(dump),
            Some(_) => {
                let why = format!(
                    "{} has a dump already; the hold stands, so move that away and dump it again",
                    folder.display()
                );
                return Err(Error::new(ErrorKind::Refused, why).into());
            }
            None => {}
        }
        fs::create_dir_all(&folder)
            .and_then(|()| File::open(&self.0)?.sync_all())
            .doing(format_args!("cannot make {}", folder.display()))?;
        let dump = Dump {
            name: name.into(),
            state: State::Waiting,
            written_bytes: 0,
            asked: trigger::machine_time(),
            parts,
            files: Vec::new(),
            error: None,
            trigger_sha256,
        };
        dump.save(&folder).map(|()| dump)
    }
}
