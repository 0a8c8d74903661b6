//! The keys that the store has been given, and the one rule for when a stream may be read or written.

use std::{collections::BTreeMap, sync::Arc};

use super::Store;
use crate::{
    cipher::{Decryptor, Encryptor, KeyFile, StreamKey},
    error::{Result, bail, error},
    layout::{HoldRecord, StreamId},
    name::Name,
};

pub(super) struct Given {
    /// One that could not be read is kept too, so that an append does not make the stream in the clear.
    file: KeyFile,
    /// For its appends, once there has been one.
    encryptor: Option<Box<Encryptor>>,
}

/// By the name of a stream, which need not exist yet.
pub(super) type Keyring = BTreeMap<Name, Given>;

impl Store {
    /// The key that a stream is or would be encrypted with, if it had this key file or none.
    fn judge(&self, name: &str, file: Option<&KeyFile>) -> Result<Option<Arc<StreamKey>>> {
        let stored = self.catalog.streams().named(name).map(|stream| stream.record.key_check);
        match (stored, file) {
            (None | Some(None), None) => Ok(None),
            (Some(Some(_)), None) => bail!(
                Refused,
                "{name} is encrypted, and no key has been given; set its `key_file`, and reload any server"
            ),
            (Some(None), Some(_)) => bail!(
                Refused,
                "{name} is stored unencrypted, but has a `key_file`; take that out, use another name, or remove the stream first"
            ),
            (Some(Some(check)), Some(KeyFile { path, key: Ok(key) })) if key.check != check => {
                bail!(
                    Refused,
                    "{} is not the key that {name} was encrypted with; correct its `key_file`",
                    path.display()
                )
            }
            (_, Some(file)) => file.key.clone().map(Some),
        }
    }

    /// `None` for a stream in the clear.
    pub(super) fn key_named(&self, name: &str) -> Result<Option<Arc<StreamKey>>> {
        self.judge(name, self.keys.get(name).map(|given| &given.file))
    }

    /// The same. The blocks of a hidden stream are in the clear, since its elements are encrypted already.
    pub(super) fn key_of(&self, stream: StreamId) -> Result<Option<Arc<StreamKey>>> {
        let found = self.catalog.streams().get(stream).filter(|_| !stream.is_index());
        found.map_or(Ok(None), |found| self.key_named(found.record.name.as_str()))
    }

    /// A key stays loaded if its file is taken away.
    fn or_loaded(&self, name: &Name, file: KeyFile) -> KeyFile {
        let loaded = self.keys.get(name).map(|given| &given.file);
        let stands =
            |loaded: &&KeyFile| file.key.is_err() && loaded.key.is_ok() && loaded.path == file.path;
        loaded.filter(stands).cloned().unwrap_or(file)
    }

    /// Takes a stream's key file or forgets it, and says why the stream cannot be used with that file.
    pub fn set_key(&mut self, name: Name, file: Option<KeyFile>) -> Result<()> {
        let Some(file) = file.map(|file| self.or_loaded(&name, file)) else {
            self.keys.remove(&name);
            return Ok(());
        };
        let verdict = self.judge(name.as_str(), Some(&file));
        let is_in_use = self.catalog.streams().named(name.as_str()).is_some()
            && matches!(self.key_named(name.as_str()), Ok(Some(_)));
        if !is_in_use || verdict.is_ok() {
            self.keys.insert(name, Given { file, encryptor: None });
        }
        verdict.map(drop)
    }

    /// The key for a source that brings this key file or none. One that is refused changes nothing.
    pub(super) fn key_for_source(
        &mut self,
        name: &Name,
        file: Option<KeyFile>,
    ) -> Result<Option<Arc<StreamKey>>> {
        let file = file.map(|file| self.or_loaded(name, file));
        let key = self.judge(name.as_str(), file.as_ref())?;
        if file.is_none() && self.keys.contains_key(name) {
            self.key_named(name.as_str())?;
            bail!(
                Refused,
                "{name} is to be encrypted, but this source has no `key_file`; give it that"
            );
        }
        self.set_key(name.clone(), file).map(|()| key)
    }

    /// For an append to a stream that `key_named` has passed.
    pub(super) fn encryptor(&mut self, name: &Name) -> Option<&mut Encryptor> {
        let Given { file, encryptor } = self.keys.get_mut(name)?;
        let new = || Box::new(Encryptor::new(file.key.clone().expect("it has passed")));
        Some(encryptor.get_or_insert_with(new))
    }

    /// For people, who may lack the key.
    pub(super) fn shown_query(&self, hold: &HoldRecord) -> Option<String> {
        self.query_of(hold).unwrap_or_else(|_| Some("(encrypted)".into()))
    }

    /// `None` for a hold by time.
    pub(super) fn query_of(&self, hold: &HoldRecord) -> Result<Option<String>> {
        let Some(search) = &hold.search else { return Ok(None) };
        let text = search.text(hold, self.key_of(hold.stream)?.map(Decryptor::new));
        text.map(Some).ok_or_else(|| {
            error!(
                BadData,
                "the query of hold {} has been altered; release it, and make it again", hold.name
            )
        })
    }
}
