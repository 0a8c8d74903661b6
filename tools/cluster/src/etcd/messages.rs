//! The fields of etcd's v3 messages that Forebay uses. Declaring them here keeps protoc out of the build.
//!
//! A member of a `oneof` is an `Option`, which is the same on the wire.

use prost::Message;

#[derive(Clone, PartialEq, Message)]
pub struct Header {
    #[prost(int64, tag = 3)]
    pub revision: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct KeyValue {
    #[prost(bytes, tag = 1)]
    pub key: Vec<u8>,
    #[prost(int64, tag = 2)]
    pub created: i64,
    #[prost(int64, tag = 3)]
    pub revision: i64,
    #[prost(bytes, tag = 5)]
    pub value: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Range {
    #[prost(bytes, tag = 1)]
    pub key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    pub end: Vec<u8>,
    #[prost(int64, tag = 3)]
    pub limit: i64,
    #[prost(int64, tag = 4)]
    pub revision: i64,
    #[prost(bool, tag = 8)]
    pub keys_only: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct Ranged {
    #[prost(message, optional, tag = 1)]
    pub header: Option<Header>,
    #[prost(message, repeated, tag = 2)]
    pub found: Vec<KeyValue>,
    #[prost(bool, tag = 3)]
    pub more: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct Put {
    #[prost(bytes, tag = 1)]
    pub key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    pub value: Vec<u8>,
    #[prost(int64, tag = 3)]
    pub lease: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Delete {
    #[prost(bytes, tag = 1)]
    pub key: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Op {
    #[prost(message, optional, tag = 1)]
    pub range: Option<Range>,
    #[prost(message, optional, tag = 2)]
    pub put: Option<Put>,
    #[prost(message, optional, tag = 3)]
    pub delete: Option<Delete>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Done {
    #[prost(message, optional, tag = 1)]
    pub ranged: Option<Ranged>,
}

/// The `target` of a comparison with the revision at which a key last changed.
pub const MOD_REVISION: i32 = 2;

/// A transaction's guard. The operator field is left out, which means equality.
#[derive(Clone, PartialEq, Message)]
pub struct Compare {
    #[prost(int32, tag = 2)]
    pub target: i32,
    #[prost(bytes, tag = 3)]
    pub key: Vec<u8>,
    #[prost(int64, optional, tag = 6)]
    pub revision: Option<i64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Txn {
    #[prost(message, repeated, tag = 1)]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = 2)]
    pub success: Vec<Op>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Transacted {
    #[prost(message, optional, tag = 1)]
    pub header: Option<Header>,
    #[prost(bool, tag = 2)]
    pub succeeded: bool,
    #[prost(message, repeated, tag = 3)]
    pub done: Vec<Done>,
}

#[derive(Clone, PartialEq, Message)]
pub struct WatchRange {
    #[prost(bytes, tag = 1)]
    pub key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    pub end: Vec<u8>,
    #[prost(int64, tag = 3)]
    pub start_revision: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct WatchRequest {
    #[prost(message, optional, tag = 1)]
    pub create: Option<WatchRange>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Event {
    /// In etcd this is an enumeration: 0 for a put, and 1 for a deletion.
    #[prost(bool, tag = 1)]
    pub is_deletion: bool,
    #[prost(message, optional, tag = 2)]
    pub changed: Option<KeyValue>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Watched {
    #[prost(bool, tag = 4)]
    pub canceled: bool,
    #[prost(int64, tag = 5)]
    pub compact_revision: i64,
    #[prost(string, tag = 6)]
    pub cancel_reason: String,
    #[prost(message, repeated, tag = 11)]
    pub events: Vec<Event>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Grant {
    #[prost(int64, tag = 1)]
    pub seconds: i64,
}

/// Asks for a lease to be renewed or revoked.
#[derive(Clone, PartialEq, Message)]
pub struct LeaseId {
    #[prost(int64, tag = 1)]
    pub id: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Leased {
    #[prost(int64, tag = 2)]
    pub id: i64,
    #[prost(int64, tag = 3)]
    pub seconds: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Authenticate {
    #[prost(string, tag = 1)]
    pub user: String,
    #[prost(string, tag = 2)]
    pub password: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct Authenticated {
    #[prost(string, tag = 2)]
    pub token: String,
}
