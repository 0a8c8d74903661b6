//! Dumps: writing a trigger's holds to files, and then releasing them.
//!
//! This file takes the requests. `scheduler` decides when each dump is written, and `write` writes it.
//! A dump's whole state is in its own `folder`, so it goes on after a restart.

mod folder;
mod manifest;
mod names;
mod scheduler;
#[cfg(test)]
mod tests;
mod write;

use std::path::{Path, PathBuf};

use forebay_config::Config;
use forebay_engine::{HoldStatus, Selection};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use self::{
    folder::Folder,
    manifest::Part,
    names::{file_name, hex},
};
use crate::{Failure, HoldTerms, Result, Service, Trigger, is_within_retry_window, lock};

pub use self::{
    manifest::{Dump, DumpState, DumpedFile},
    names::export_name,
    scheduler::DumpScheduler,
};

/// The config's `[dump] directory`, which has a folder for each dump.
#[derive(Clone, Serialize, Deserialize)]
pub struct DumpDirectory(PathBuf);

impl DumpDirectory {
    pub fn of(config: &Config) -> Result<Self> {
        config.dump_directory.clone().map(Self).ok_or_else(|| {
            Failure::usage(
                "the config has nowhere for dumps; add a [dump] table with its `directory`",
            )
        })
    }

    /// Where the dump with this name is written.
    pub fn folder(&self, name: &str) -> PathBuf {
        self.0.join(file_name(name))
    }
}

impl Service {
    /// The dump directory of the config that is in force.
    pub fn dump_directory(&self) -> Result<DumpDirectory> {
        DumpDirectory::of(&self.config())
    }

    pub fn find_dump(&self, name: &str, directory: &DumpDirectory) -> Option<Dump> {
        self.folder(&directory.folder(name)).load()
    }

    /// Every dump in the directory, by name.
    pub fn dumps(&self, directory: &DumpDirectory) -> Vec<Dump> {
        let mut all: Vec<_> = self.folders(directory).filter_map(|folder| folder.load()).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// Asks for the dump of an existing hold. If it has been asked for already, returns its state.
    pub fn dump(&self, name: &str, directory: &DumpDirectory) -> Result<Dump> {
        match self.holds(name) {
            Ok(holds) => self.begin_dump(name, &holds, None, directory),
            Err(failure) => self.find_dump(name, directory).ok_or(failure),
        }
    }

    /// Makes a trigger's holds and asks for their dump. A retry gets the first try's dump, and holds
    /// nothing anew, even if that dump has finished and released its holds.
    pub(crate) fn hold_and_dump(
        &self,
        trigger: &Trigger,
        directory: &DumpDirectory,
    ) -> Result<(Vec<HoldStatus>, Dump)> {
        let (name, digest) = (trigger.name(), digest(trigger));
        let is_first_try = |dump: &Dump| {
            dump.trigger_sha256.as_ref() == Some(&digest)
                && dump.state != DumpState::Failed
                && (!trigger.is_relative()
                    || is_within_retry_window(dump.asked, self.host.clock.now()))
        };
        if let Some(dump) = self.find_dump(name, directory).filter(is_first_try) {
            return Ok((self.holds(name).unwrap_or_default(), dump));
        }
        let holds =
            self.hold_all(trigger).map_err(|failure| failure.and("no dump has been begun"))?;
        let dump = self.begin_dump(name, &holds, Some(digest), directory)?;
        Ok((holds, dump))
    }

    /// Records durably that these holds are to be dumped.
    fn begin_dump(
        &self,
        name: &str,
        holds: &[HoldStatus],
        trigger_sha256: Option<String>,
        directory: &DumpDirectory,
    ) -> Result<Dump> {
        self.prepare_holds(name, holds)?;
        let _claim = lock(&self.dump_claim);
        let folder = self.folder(&directory.folder(name));
        match folder.load() {
            Some(dump) if dump.state == DumpState::Failed && dump.files.is_empty() => {
                folder.discard_manifest()
            }
            Some(dump) if holds.iter().all(|hold| dump.part_of(hold).is_some()) => return Ok(dump),
            Some(_) => {
                return Err(Failure::refused(format_args!(
                    "{} has a dump already; the hold stands, so move that away and dump it again",
                    folder.path().display()
                )));
            }
            None => {}
        }
        folder.create_in(&directory.0)?;
        let dump = Dump {
            name: name.into(),
            state: DumpState::Waiting,
            written_bytes: 0,
            asked: self.host.clock.now(),
            parts: holds.iter().map(Part::of).collect(),
            files: Vec::new(),
            error: None,
            trigger_sha256,
        };
        folder.save(&dump).map(|()| dump)
    }

    /// Checks that the holds can be read, and removes their lifetimes so that they outlast the dump.
    fn prepare_holds(&self, name: &str, holds: &[HoldStatus]) -> Result<()> {
        for hold in holds {
            // This fails, with the reason, if the stream's key is absent.
            let reader = self.reader(&whole_window(hold));
            reader
                .map_err(|why| why.and(format_args!("hold {name} stands, but cannot be dumped")))?;
        }
        for hold in holds.iter().filter(|hold| hold.expires.is_some()) {
            self.hold_exactly(&hold.name, &HoldTerms::of_hold(hold).selection(&hold.stream))?;
        }
        Ok(())
    }

    fn folder(&self, path: &Path) -> Folder<'_> {
        Folder::new(&*self.host.files, path.into())
    }

    fn folders(&self, directory: &DumpDirectory) -> impl Iterator<Item = Folder<'_>> {
        let paths = self.host.files.list(&directory.0).unwrap_or_default();
        paths.into_iter().map(|path| self.folder(&path))
    }
}

/// Everything in a hold's window, whether or not it matches the hold's query.
fn whole_window(hold: &HoldStatus) -> Selection {
    let mut window = HoldTerms::of_hold(hold).selection(&hold.stream);
    window.query = None;
    window
}

/// The manifest's record of a trigger's terms as they were asked, relative times included. Manifests
/// on disk have this digest, so its input must not change.
fn digest(trigger: &Trigger) -> String {
    hex(&Sha256::digest(serde_json::to_vec(trigger.parts()).expect("selections are plain data")))
}
