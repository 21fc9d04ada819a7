//! The messages of etcd's API, with only the fields that are used. The tags are those of etcd's
//! `rpc.proto`. A `oneof` is written as optional fields, which have the same encoding.

use std::ops::Range;

use bytes::Bytes;
use prost::Message;

/// Does `success` if every comparison holds, and otherwise `failure`, in one step.
#[derive(Clone, PartialEq, Message)]
pub struct Txn {
    #[prost(message, repeated, tag = "1")]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    pub success: Vec<Op>,
    #[prost(message, repeated, tag = "3")]
    pub failure: Vec<Op>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Compare {
    #[prost(int32, tag = "1")]
    pub result: i32,
    #[prost(int32, tag = "2")]
    pub target: i32,
    #[prost(bytes = "bytes", tag = "3")]
    pub key: Bytes,
    #[prost(int64, optional, tag = "5")]
    pub create_revision: Option<i64>,
    #[prost(bytes = "bytes", tag = "64")]
    pub range_end: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub struct Op {
    #[prost(message, optional, tag = "1")]
    pub get: Option<Keys>,
    #[prost(message, optional, tag = "2")]
    pub put: Option<Put>,
    #[prost(message, optional, tag = "3")]
    pub delete: Option<Keys>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Keys {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub range_end: Bytes,
    /// In a deletion this must be zero.
    #[prost(int64, tag = "3")]
    pub limit: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Put {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
    #[prost(int64, tag = "3")]
    pub lease: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct TxnResponse {
    #[prost(message, optional, tag = "1")]
    pub header: Option<Revision>,
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    pub responses: Vec<OpResponse>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Revision {
    #[prost(int64, tag = "3")]
    pub revision: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct OpResponse {
    #[prost(message, optional, tag = "1")]
    pub got: Option<Got>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Got {
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(int64, tag = "2")]
    pub create_revision: i64,
    #[prost(bytes = "bytes", tag = "5")]
    pub value: Bytes,
    #[prost(int64, tag = "6")]
    pub lease: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Compaction {
    #[prost(int64, tag = "1")]
    pub revision: i64,
    /// Whether to answer only when the space is free.
    #[prost(bool, tag = "2")]
    pub physical: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct LeaseGrant {
    #[prost(int64, tag = "1")]
    pub seconds: i64,
}

/// The request to renew or to revoke a lease.
#[derive(Clone, PartialEq, Message)]
pub struct LeaseId {
    #[prost(int64, tag = "1")]
    pub id: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Lease {
    #[prost(int64, tag = "2")]
    pub id: i64,
    /// Zero if the lease has expired.
    #[prost(int64, tag = "3")]
    pub seconds: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct AlarmRequest {
    #[prost(int32, tag = "1")]
    pub action: i32,
    #[prost(int64, tag = "2")]
    pub member: i64,
    #[prost(int32, tag = "3")]
    pub kind: i32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Alarms {
    #[prost(message, repeated, tag = "2")]
    pub alarms: Vec<Alarm>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Alarm {
    #[prost(int64, tag = "1")]
    pub member: i64,
    #[prost(int32, tag = "2")]
    pub kind: i32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Login {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct Token {
    #[prost(string, tag = "2")]
    pub token: String,
}

impl Compare {
    const EQUAL: i32 = 0;
    const GREATER: i32 = 1;
    const CREATE_REVISION: i32 = 1;

    /// Holds if `key` was created at `revision`. The revision of a missing key is zero.
    pub fn created_at(key: String, revision: i64) -> Compare {
        Compare {
            result: Self::EQUAL,
            target: Self::CREATE_REVISION,
            key: key.into(),
            create_revision: Some(revision),
            range_end: Bytes::new(),
        }
    }

    pub fn exists(key: String) -> Compare {
        Compare { result: Self::GREATER, ..Self::created_at(key, 0) }
    }

    pub fn none_in(keys: Range<String>) -> Compare {
        Compare { range_end: keys.end.into(), ..Self::created_at(keys.start, 0) }
    }
}

impl Keys {
    fn new(keys: Range<String>, limit: usize) -> Keys {
        Keys { key: keys.start.into(), range_end: keys.end.into(), limit: limit as i64 }
    }
}

impl Op {
    pub fn get(key: String) -> Op {
        Op::list(key..String::new(), 0)
    }

    pub fn list(keys: Range<String>, limit: usize) -> Op {
        Op { get: Some(Keys::new(keys, limit)), ..Op::default() }
    }

    /// The key is deleted when `lease` expires, unless that is zero.
    pub fn put(key: String, value: Bytes, lease: i64) -> Op {
        Op { put: Some(Put { key: key.into(), value, lease }), ..Op::default() }
    }

    pub fn delete(keys: Range<String>) -> Op {
        Op { delete: Some(Keys::new(keys, 0)), ..Op::default() }
    }
}

impl Txn {
    pub fn of(operations: impl Into<Vec<Op>>) -> Txn {
        Txn { success: operations.into(), ..Txn::default() }
    }
}

impl TxnResponse {
    /// The entries that the operation at `index` read.
    pub fn entries(&self, index: usize) -> &[Entry] {
        self.responses.get(index).and_then(|op| op.got.as_ref()).map_or(&[], |got| &got.entries)
    }

    pub fn revision(&self) -> i64 {
        self.header.as_ref().map_or(0, |header| header.revision)
    }
}
