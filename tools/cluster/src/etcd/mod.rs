//! A blocking client for the etcd calls that Forebay uses. Keys are text, under the cluster's prefix.

mod link;
mod messages;

use std::{fmt, sync::Arc, time::Duration};

use forebay_service::{Failure, Result};
use futures_util::{StreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::timeout;
use tonic::{Code, Status, Streaming};

use self::{
    link::{Connection, Link},
    messages::*,
};

const PAGE_KEYS: i64 = 2000;
/// The most changes in one transaction. etcd's default limit is 128.
const CHANGES_MAX: usize = 100;

/// A call to etcd that failed.
#[derive(Debug)]
pub struct Fault {
    /// Whether etcd answered with a refusal, so that retrying will not help.
    pub is_refusal: bool,
    /// Whether etcd refused because it is out of space.
    pub is_full: bool,
    /// Whether the request or its answer was over a limit of size, so that a smaller one may work.
    pub is_too_large: bool,
    message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::new(fault)
    }
}

/// A key and its value, from a read or from a watch event.
#[derive(Clone)]
pub struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    /// The revision at which the key was created, or 0 in an event that deletes the key.
    pub created: i64,
    /// The revision at which the key last changed.
    pub revision: i64,
}

impl Entry {
    pub fn is_deleted(&self) -> bool {
        self.created == 0
    }

    pub fn json<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(&self.value).ok()
    }
}

#[derive(Clone, Copy, Default)]
pub struct Lease(i64);

#[derive(Clone)]
pub enum Change {
    Put(String, Vec<u8>, Lease),
    Delete(String),
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("values are plain data")
}

impl Change {
    pub fn put(key: String, value: &impl Serialize) -> Self {
        Self::leased(key, value, Lease::default())
    }

    pub fn leased(key: String, value: &impl Serialize, lease: Lease) -> Self {
        Self::Put(key, json(value), lease)
    }
}

pub struct Etcd {
    link: Link,
    prefix: String,
}

impl Etcd {
    /// Makes a client, which connects on its first call.
    pub fn new(config: &Arc<forebay_config::Cluster>) -> Result<Self> {
        Ok(Self { link: Link::new(config)?, prefix: config.prefix.clone() })
    }

    fn whole(&self, key: &str) -> Vec<u8> {
        [self.prefix.as_bytes(), key.as_bytes()].concat()
    }

    /// The first key after all of those in a folder, whose name ends with a slash.
    fn end_of(&self, folder: &str) -> Vec<u8> {
        self.whole(&format!("{}0", folder.strip_suffix('/').expect("it is a folder")))
    }

    fn entry(&self, found: KeyValue) -> Entry {
        let key = String::from_utf8_lossy(found.key.get(self.prefix.len()..).unwrap_or_default());
        Entry {
            key: key.into(),
            value: found.value,
            created: found.created,
            revision: found.revision,
        }
    }

    fn call<Q: prost::Message + Clone + 'static, A: prost::Message + Default + 'static>(
        &self,
        method: &'static str,
        request: &Q,
    ) -> Result<A, Fault> {
        self.link.run(async |connection| connection.call(method, request.clone()).await)
    }

    /// Reads these keys at one revision.
    pub fn get<const N: usize>(&self, keys: [&str; N]) -> Result<[Option<Entry>; N], Fault> {
        let range = |key| Some(Range { key: self.whole(key), ..Range::default() });
        let success = keys.map(|key| Op { range: range(key), ..Op::default() }).into();
        let answer: Transacted =
            self.call("/etcdserverpb.KV/Txn", &Txn { compare: Vec::new(), success })?;
        let mut done = answer.done.into_iter();
        Ok(keys.map(|_| Some(self.entry(done.next()?.ranged?.found.pop()?))))
    }

    /// Lists the folders from `first` to `last` at one revision, and returns that revision too.
    pub fn list(&self, first: &str, last: &str) -> Result<(Vec<Entry>, i64), Fault> {
        self.pages(first, last, false)
    }

    /// Lists one folder's keys, without their values.
    pub fn list_keys(&self, folder: &str) -> Result<Vec<Entry>, Fault> {
        Ok(self.pages(folder, folder, true)?.0)
    }

    fn pages(&self, first: &str, last: &str, keys_only: bool) -> Result<(Vec<Entry>, i64), Fault> {
        let (key, end) = (self.whole(first), self.end_of(last));
        let mut whole = Range { key, end, limit: PAGE_KEYS, revision: 0, keys_only };
        let page = |range: &Range| {
            self.link.run(async |connection| {
                match connection.call("/etcdserverpb.KV/Range", range.clone()).await {
                    Err(status) if is_compacted(&status) && range.revision > 0 => Ok(None),
                    page => page.map(Some),
                }
            })
        };
        let (found, revision) = loop {
            match all_pages(&whole, page) {
                Err(fault) if fault.is_too_large && whole.limit > 1 => whole.limit /= 2,
                listed => break listed?,
            }
        };
        Ok((found.into_iter().map(|found| self.entry(found)).collect(), revision))
    }

    /// Makes the changes in one transaction, and returns its revision. Each guard gives the revision at
    /// which a key must last have changed, or 0 if the key must not exist. Returns `None` if a guard
    /// fails.
    pub fn change(
        &self,
        guards: &[(&str, i64)],
        changes: impl IntoIterator<Item = Change>,
    ) -> Result<Option<i64>, Fault> {
        let compare = guards.iter().map(|&(key, revision)| Compare {
            target: MOD_REVISION,
            key: self.whole(key),
            revision: Some(revision),
        });
        let op = |change| match change {
            Change::Put(key, value, Lease(lease)) => {
                Op { put: Some(Put { key: self.whole(&key), value, lease }), ..Op::default() }
            }
            Change::Delete(key) => {
                Op { delete: Some(Delete { key: self.whole(&key) }), ..Op::default() }
            }
        };
        let txn =
            Txn { compare: compare.collect(), success: changes.into_iter().map(op).collect() };
        let answer: Transacted = self.call("/etcdserverpb.KV/Txn", &txn)?;
        Ok(answer.header.filter(|_| answer.succeeded).map(|header| header.revision))
    }

    /// Writes one key, which costs etcd less than a transaction.
    pub fn put(&self, key: &str, value: &impl Serialize) -> Result<(), Fault> {
        self.call(
            "/etcdserverpb.KV/Put",
            &Put { key: self.whole(key), value: json(value), lease: 0 },
        )
    }

    /// Makes any number of changes in order, in as many transactions as it takes.
    pub fn change_in_turn(&self, mut changes: Vec<Change>) -> Result<(), Fault> {
        let mut count = CHANGES_MAX;
        while !changes.is_empty() {
            count = count.min(changes.len());
            match self.change(&[], changes[..count].iter().cloned()) {
                Err(fault) if fault.is_too_large && count > 1 => count /= 2,
                made => made.map(|_| drop(changes.drain(..count)))?,
            }
        }
        Ok(())
    }

    pub fn grant(&self, lifetime: Duration) -> Result<Lease, Fault> {
        let grant = Grant { seconds: lifetime.as_secs() as i64 };
        self.call("/etcdserverpb.Lease/LeaseGrant", &grant).map(|leased: Leased| Lease(leased.id))
    }

    /// Renews a lease. Returns false if the lease had already expired.
    pub fn renew(&self, Lease(id): Lease) -> Result<bool, Fault> {
        let renewed = self.call("/etcdserverpb.Lease/LeaseKeepAlive", &LeaseId { id });
        renewed.map(|leased: Leased| leased.seconds > 0)
    }

    /// Revokes a lease. Errors are ignored, since the lease then expires by itself.
    pub fn revoke(&self, Lease(id): Lease) {
        let _: Result<(), Fault> = self.call("/etcdserverpb.Lease/LeaseRevoke", &LeaseId { id });
    }

    /// Follows the folders from `first` to `last`, from just after `revision`.
    pub fn watch(&self, first: &str, last: &str, revision: i64) -> Result<Watch<'_>, Fault> {
        let range = WatchRange {
            key: self.whole(first),
            end: self.end_of(last),
            start_revision: revision + 1,
        };
        self.link.run(async |connection| {
            let requests = stream::iter([WatchRequest { create: Some(range.clone()) }])
                .chain(stream::pending());
            let answers = connection.stream("/etcdserverpb.Watch/Watch", requests).await?;
            Ok(Watch { etcd: self, connection: connection.clone(), answers })
        })
    }
}

/// The client's own refusal of a large answer has the same code.
fn is_compacted(status: &Status) -> bool {
    status.code() == Code::OutOfRange && !status.message().contains("too large")
}

/// Reads every page of a range at the first page's revision. `page_of` returns `None` if that revision
/// has been compacted meanwhile, and then the listing starts again.
fn all_pages(
    whole: &Range,
    mut page_of: impl FnMut(&Range) -> Result<Option<Ranged>, Fault>,
) -> Result<(Vec<KeyValue>, i64), Fault> {
    let (mut range, mut found) = (whole.clone(), Vec::new());
    loop {
        let Some(page) = page_of(&range)? else {
            (range, found) = (whole.clone(), Vec::new());
            continue;
        };
        if range.revision == 0 {
            range.revision = page.header.map_or(0, |header| header.revision);
        }
        let last = page.found.last().filter(|_| page.more);
        let next = last.map(|last| [&last.key[..], &[0]].concat());
        found.extend(page.found);
        let Some(next) = next else { return Ok((found, range.revision)) };
        range.key = next;
    }
}

pub struct Watch<'a> {
    etcd: &'a Etcd,
    connection: Arc<Connection>,
    answers: Streaming<Watched>,
}

impl Watch<'_> {
    /// Waits for the next changes, and returns none if the time runs out. After a fault, the caller
    /// must list the keys again to learn what it missed.
    pub fn next(&mut self, time_limit: Duration) -> Result<Vec<Entry>, Fault> {
        let Self { etcd, connection, answers } = self;
        let why =
            match etcd.link.runtime.wait(async { timeout(time_limit, answers.message()).await }) {
                // A dead connection looks like a quiet one, so rely on other calls to have noticed a
                // failure.
                Err(_) if etcd.link.is_sound(connection) => return Ok(Vec::new()),
                Err(_) | Ok(Ok(None)) => "the connection was lost".into(),
                Ok(Err(status)) => crate::dial::cause(&status),
                Ok(Ok(Some(answer))) if answer.compact_revision != 0 => {
                    "its history was compacted".into()
                }
                Ok(Ok(Some(answer))) if answer.canceled => answer.cancel_reason,
                Ok(Ok(Some(answer))) => {
                    let entry = |event: Event| {
                        let entry = etcd.entry(event.changed?);
                        Some(Entry {
                            created: if event.is_deletion { 0 } else { entry.created },
                            ..entry
                        })
                    };
                    return Ok(answer.events.into_iter().filter_map(entry).collect());
                }
            };
        Err(Fault {
            is_refusal: false,
            is_full: false,
            is_too_large: false,
            message: format!("etcd cannot be watched: {why}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_starts_again_if_its_revision_is_compacted_between_pages() {
        let page = |revision, key: &str, more| {
            let found = vec![KeyValue { key: key.into(), ..KeyValue::default() }];
            Some(Ranged { header: Some(Header { revision }), found, more })
        };
        let mut script = [
            (("", 0), page(5, "old", true)),
            (("old\0", 5), None),
            (("", 0), page(9, "a", true)),
            (("a\0", 9), page(12, "b", false)),
        ]
        .into_iter();
        let (found, revision) = all_pages(&Range::default(), |range| {
            let (asked, answer) = script.next().unwrap();
            assert_eq!((str::from_utf8(&range.key).unwrap(), range.revision), asked);
            Ok(answer)
        })
        .unwrap();
        let keys: Vec<_> = found.into_iter().map(|found| found.key).collect();
        assert_eq!((keys, revision), (vec![b"a".to_vec(), b"b".to_vec()], 9));
    }
}
