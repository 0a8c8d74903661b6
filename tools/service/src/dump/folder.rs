//! The files in one dump's folder, and the order of writes that keeps them whole through a crash.

use std::{
    io::{self, Read},
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};

use super::names::hex;
use crate::{Doing, Dump, FileSystem, NewFile, Result};

/// The state of a dump that has not ended. It is renamed to `MANIFEST` when every file is durable.
const PENDING: &str = "pending.json";
const MANIFEST: &str = "manifest.json";
/// The next version of `PENDING`, while it is written.
const DRAFT: &str = "draft";
/// The data file that is being written, before it gets its name.
const PARTIAL: &str = "partial";

pub(super) struct Folder<'a> {
    files: &'a dyn FileSystem,
    path: PathBuf,
}

impl<'a> Folder<'a> {
    pub fn new(files: &'a dyn FileSystem, path: PathBuf) -> Self {
        Self { files, path }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Creates the folder durably. `parent` is the dump directory.
    pub fn create_in(&self, parent: &Path) -> Result<()> {
        let created =
            self.files.create_folder(&self.path).and_then(|()| self.files.sync_folder(parent));
        created.doing(format_args!("cannot make {}", self.path.display()))
    }

    pub fn is_pending(&self) -> bool {
        self.files.size(&self.path.join(PENDING)).is_ok()
    }

    /// Reads the dump's state, if the folder has one.
    pub fn load(&self) -> Option<Dump> {
        let read = |name| {
            let mut json = Vec::new();
            self.files.open(&self.path.join(name)).ok()?.read_to_end(&mut json).ok().map(|_| json)
        };
        // The manifest is tried again, since the dump may end between the first two tries.
        let json = [MANIFEST, PENDING, MANIFEST].into_iter().find_map(read)?;
        let mut dump: Dump = serde_json::from_slice(&json).ok()?;
        let partial_bytes = self.files.size(&self.path.join(PARTIAL)).unwrap_or(0);
        dump.written_bytes = partial_bytes + dump.file_bytes();
        Some(dump)
    }

    /// Replaces the pending state, atomically and durably.
    pub fn save(&self, dump: &Dump) -> Result<()> {
        let write_draft = || -> io::Result<()> {
            let mut draft = self.files.create(&self.path.join(DRAFT))?;
            draft.write_all(&serde_json::to_vec_pretty(dump)?)?;
            draft.sync()
        };
        write_draft().doing(self.unwritable())?;
        self.rename_durably(DRAFT, PENDING)
    }

    /// Ends the dump, by making its pending state the manifest.
    pub fn publish_manifest(&self) -> Result<()> {
        self.rename_durably(PENDING, MANIFEST)
    }

    pub fn discard_manifest(&self) {
        let _ = self.files.remove(&self.path.join(MANIFEST));
    }

    pub fn create_partial(&self) -> Result<Box<dyn NewFile>> {
        let path = self.path.join(PARTIAL);
        self.files.create(&path).doing(format_args!("cannot make {}", path.display()))
    }

    /// Syncs the partial file, renames it to `name` and returns its SHA-256. The next
    /// [`Folder::save`] makes the new name durable.
    pub fn keep_partial(&self, mut file: Box<dyn NewFile>, name: &str) -> Result<String> {
        let (partial, named) = (self.path.join(PARTIAL), self.path.join(name));
        let mut keep = || -> io::Result<String> {
            file.sync()?;
            let mut written = self.files.open(&partial)?;
            let (mut sum, mut buffer) = (Sha256::new(), vec![0; 1 << 20]);
            while let read @ 1.. = written.read(&mut buffer)? {
                sum.update(&buffer[..read]);
            }
            self.files.rename(&partial, &named).map(|()| hex(&sum.finalize()))
        };
        keep().doing(format_args!("cannot write {}", named.display()))
    }

    pub fn discard_partial(&self) {
        let _ = self.files.remove(&self.path.join(PARTIAL));
    }

    fn rename_durably(&self, from: &str, to: &str) -> Result<()> {
        let renamed = self.files.rename(&self.path.join(from), &self.path.join(to));
        renamed.and_then(|()| self.files.sync_folder(&self.path)).doing(self.unwritable())
    }

    fn unwritable(&self) -> String {
        format!("cannot write in {}", self.path.display())
    }
}
