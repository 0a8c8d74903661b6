//! The keys that the store has been given, and the one rule for when a stream may be read or written.
//!
//! The rule: an encrypted stream needs its own key, an unencrypted one must have no key file, and a key
//! file that could not be read blocks the stream. A key that works is never replaced by one that does not.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    catalog::Catalog,
    cipher::{Decryptor, Encryptor, KeyFile, StreamKey},
    error::{Result, bail, error},
    layout::{HoldRecord, StreamId},
    name::Name,
};

/// `None` for a stream that is stored unencrypted.
pub(crate) type MaybeKey = Option<Arc<StreamKey>>;

struct Entry {
    /// A file that could not be read is kept too, so that an append does not make the stream unencrypted.
    file: KeyFile,
    /// Encrypts the stream's appends. It is made for the first.
    encryptor: Option<Box<Encryptor>>,
}

/// Keys by the name of their stream, which need not exist yet.
#[derive(Default)]
pub(in crate::store) struct Keyring(BTreeMap<Name, Entry>);

/// The key that a stream is or would be encrypted with, given this key file or none.
fn judge(catalog: &Catalog, name: &str, file: Option<&KeyFile>) -> Result<MaybeKey> {
    let stored_check = catalog.streams().named(name).map(|stream| stream.record.key_check);
    match (stored_check, file) {
        (None | Some(None), None) => Ok(None),
        (Some(Some(_)), None) => bail!(
            Refused,
            "{name} is encrypted, and no key has been given; set its `key_file`, and reload any server"
        ),
        (Some(None), Some(_)) => bail!(
            Refused,
            "{name} is stored unencrypted, but has a `key_file`; take that out, use another name, or remove the stream first"
        ),
        (Some(Some(check)), Some(KeyFile { path, key: Ok(key) })) if key.check != check => bail!(
            Refused,
            "{} is not the key that {name} was encrypted with; correct its `key_file`",
            path.display()
        ),
        (_, Some(file)) => file.key.clone().map(Some),
    }
}

impl Keyring {
    pub fn has_key_file(&self, name: &Name) -> bool {
        self.0.contains_key(name)
    }

    /// The key for the stream of this name, or why the stream cannot be used.
    pub fn key_named(&self, catalog: &Catalog, name: &str) -> Result<MaybeKey> {
        judge(catalog, name, self.0.get(name).map(|entry| &entry.file))
    }

    /// The key for a stream's blocks. A hidden stream has none, since its elements are encrypted already.
    pub(super) fn key_of(&self, catalog: &Catalog, stream: StreamId) -> Result<MaybeKey> {
        let found = catalog.streams().get(stream).filter(|_| !stream.is_index());
        found.map_or(Ok(None), |found| self.key_named(catalog, found.record.name.as_str()))
    }

    /// Returns `file`, unless it could not be read and the same path has been loaded before. A key thus stays
    /// loaded when its file is taken away.
    fn or_loaded(&self, name: &Name, file: KeyFile) -> KeyFile {
        let loaded = self.0.get(name).map(|entry| &entry.file);
        let stands =
            |loaded: &&KeyFile| file.key.is_err() && loaded.key.is_ok() && loaded.path == file.path;
        loaded.filter(stands).cloned().unwrap_or(file)
    }

    /// Takes a stream's key file, or with `None` forgets it. Fails if the stream cannot be used with the file.
    pub(super) fn set(
        &mut self,
        catalog: &Catalog,
        name: Name,
        file: Option<KeyFile>,
    ) -> Result<()> {
        let Some(file) = file.map(|file| self.or_loaded(&name, file)) else {
            self.0.remove(&name);
            return Ok(());
        };
        let verdict = judge(catalog, name.as_str(), Some(&file));
        let has_working_key = catalog.streams().named(name.as_str()).is_some()
            && matches!(self.key_named(catalog, name.as_str()), Ok(Some(_)));
        if !has_working_key || verdict.is_ok() {
            self.0.insert(name, Entry { file, encryptor: None });
        }
        verdict.map(drop)
    }

    /// The key that a stream would have with this key file or none, in place of what is loaded.
    pub(super) fn key_with(
        &self,
        catalog: &Catalog,
        name: &Name,
        file: Option<KeyFile>,
    ) -> Result<MaybeKey> {
        judge(catalog, name.as_str(), file.map(|file| self.or_loaded(name, file)).as_ref())
    }

    /// The key for a new source that brings this key file or none. A refusal changes nothing.
    pub(super) fn key_for_source(
        &mut self,
        catalog: &Catalog,
        name: &Name,
        file: Option<KeyFile>,
    ) -> Result<MaybeKey> {
        let key = self.key_with(catalog, name, file.clone())?;
        if file.is_none() && self.has_key_file(name) {
            self.key_named(catalog, name.as_str())?;
            bail!(
                Refused,
                "{name} is to be encrypted, but this source has no `key_file`; give it that"
            );
        }
        self.set(catalog, name.clone(), file).map(|()| key)
    }

    /// The encryptor for an append to a stream that `key_named` has accepted.
    pub fn encryptor(&mut self, name: &Name) -> Option<&mut Encryptor> {
        let Entry { file, encryptor } = self.0.get_mut(name)?;
        let new = || Box::new(Encryptor::new(file.key.clone().expect("the key was accepted")));
        Some(encryptor.get_or_insert_with(new))
    }

    /// A hold's query, decrypted if need be. `None` for a hold by time alone.
    pub(super) fn query_of(&self, catalog: &Catalog, hold: &HoldRecord) -> Result<Option<String>> {
        let Some(search) = &hold.search else { return Ok(None) };
        let text = search.text(hold, self.key_of(catalog, hold.stream)?.map(Decryptor::new));
        text.map(Some).ok_or_else(|| {
            error!(
                BadData,
                "the query of hold {} has been altered; release it, and make it again", hold.name
            )
        })
    }

    /// A hold's query as it is shown to people, who may lack the key.
    pub(super) fn shown_query(&self, catalog: &Catalog, hold: &HoldRecord) -> Option<String> {
        self.query_of(catalog, hold).unwrap_or_else(|_| Some("(encrypted)".into()))
    }
}
