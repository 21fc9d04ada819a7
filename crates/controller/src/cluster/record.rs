//! The encoding of the log's records, and of the commits that they stand for.

use anyhow::{Result, ensure};
use bytes::Bytes;
use prost::Message;
use protocol::wire::StateId;

use crate::store::{Format, Header, Patch, Run};

/// The latest format of the log.
const FORMAT: u32 = 2;

/// The latest format of a state that log format 1 may hold.
const STATE_OF_FORMAT_1: u8 = 2;

/// The value of one key of the log. A commit exists once its record does.
#[derive(Message)]
pub struct Record {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(uint64, tag = "2")]
    pub number: u64,
    /// A random number, by which a leader knows its own record.
    #[prost(fixed64, tag = "3")]
    pub token: u64,
    /// Whether the commit holds the whole state, so that no earlier one is needed.
    #[prost(bool, tag = "4")]
    pub is_checkpoint: bool,
    #[prost(fixed32, tag = "5")]
    checksum: u32,
    /// The encoded commit, unless that is in `chunks` keys of its own.
    #[prost(bytes = "bytes", tag = "6")]
    pub inline: Bytes,
    #[prost(uint32, tag = "7")]
    pub chunks: u32,
}

#[derive(Message)]
struct Commit {
    #[prost(string, tag = "1")]
    fields: String,
    #[prost(string, tag = "2")]
    layout: String,
    #[prost(uint64, tag = "3")]
    version: u64,
    #[prost(fixed64, optional, tag = "4")]
    id: Option<u64>,
    #[prost(message, repeated, tag = "5")]
    patches: Vec<EncodedPatch>,
}

#[derive(Message)]
struct EncodedPatch {
    #[prost(string, tag = "1")]
    keyspace: String,
    #[prost(bytes = "bytes", optional, tag = "2")]
    run: Option<Bytes>,
}

pub fn encode_commit(header: &Header, patches: &[Patch]) -> Bytes {
    let encode = |(keyspace, run): &Patch| EncodedPatch {
        keyspace: keyspace.clone(),
        run: run.as_ref().map(|run| run.bytes().clone()),
    };
    let commit = Commit {
        fields: header.fields.to_string(),
        layout: header.layout.to_string(),
        version: header.version,
        id: header.id.map(|id| id.0),
        patches: patches.iter().map(encode).collect(),
    };
    commit.encode_to_vec().into()
}

pub fn decode_commit(bytes: &[u8]) -> Result<(Header, Vec<Patch>)> {
    let Commit { fields, layout, version, id, patches } = Commit::decode(bytes)?;
    let decode =
        |EncodedPatch { keyspace, run }| Ok((keyspace, run.map(Run::from_bytes).transpose()?));
    let header =
        Header { fields: fields.parse()?, layout: layout.parse()?, version, id: id.map(StateId) };
    Ok((header, patches.into_iter().map(decode).collect::<Result<_>>()?))
}

/// The oldest format of the log that can hold a commit. An older standby must stop at a commit that
/// it could not restore, before it is elected.
pub fn format_for(header: &Header, patches: &[Patch]) -> u32 {
    let mut format = Format::at_least(header.fields.format());
    for (keyspace, run) in patches {
        run.iter().flat_map(Run::texts).for_each(|text| format.admit(keyspace, text));
    }
    if format.number <= STATE_OF_FORMAT_1 { 1 } else { FORMAT }
}

impl Record {
    /// A record for `commit`, which has yet to be put inline or in chunks.
    pub fn new(format: u32, number: u64, is_checkpoint: bool, commit: &[u8]) -> Record {
        let (token, checksum) = (daemon::random::unique(), crc32c::crc32c(commit));
        Record { format, number, token, is_checkpoint, checksum, ..Record::default() }
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Record> {
        let record = Record::decode(bytes)?;
        ensure!(
            record.format <= FORMAT,
            "it has log format {}, which only a newer release can read",
            record.format
        );
        Ok(record)
    }

    /// Checks and decodes the bytes of this record's commit.
    pub fn open(&self, commit: &[u8]) -> Result<(Header, Vec<Patch>)> {
        ensure!(crc32c::crc32c(commit) == self.checksum, "its checksum is wrong");
        decode_commit(commit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_commit_that_an_older_release_cannot_restore_has_the_later_format() {
        for (fields, keyspace, text, expected) in [
            ("ip_dst", "routes/s", "b via 02:00:00:00:00:01 vlan 20", 1),
            ("ip_dst", "history", "0 1", 1),
            ("ip_dst", "routes/s", "@web", 2),
            ("ip_dst", "pools", "a*1", 2),
            ("vni,ip_target", "routes/s", "b", 2),
        ] {
            let fields = fields.parse().unwrap();
            let header = Header { fields, layout: Default::default(), version: 1, id: None };
            let run = Run::of([(&b"a"[..], None), (b"b", Some(text))].into_iter());
            assert_eq!(format_for(&header, &[(keyspace.into(), Some(run))]), expected, "{text}");
        }
    }
}
