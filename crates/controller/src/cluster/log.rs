//! The log in etcd: following it, and appending to it as the leader.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, anyhow};
use bytes::Bytes;
use daemon::failpoint;
use parking_lot::Mutex;
use prost::Message;

use super::keys::Keys;
use super::record::{self, Record};
use crate::error::{Cause, ChangeError};
use crate::etcd::messages::{Compare, Op, Txn, TxnResponse};
use crate::etcd::{Etcd, Settings, Written};
use crate::store::{Header, Memory, Patch};

type Result<T> = std::result::Result<T, ChangeError>;

/// A commit of more bytes than this is stored in chunks. etcd takes 1.5 MiB in a request.
const MAX_INLINE: usize = 16 << 10;
const CHUNK: usize = 512 << 10;

/// The least and the most records that one request reads. The least are no larger than a chunk.
const MIN_PAGE: usize = 16;
const MAX_PAGE: usize = 1000;

/// A checkpoint replaces the log when that has this many records, or when it is larger than both
/// `MIN_LOG_LIMIT` and twice the state.
const MAX_RECORDS: u64 = 50_000;
const MIN_LOG_LIMIT: usize = 16 << 20;

pub const DEPOSED: &str = "this controller no longer leads";

pub struct Log {
    pub etcd: Etcd,
    pub keys: Keys,
    /// The state after the record `last`.
    pub state: Memory,
    /// The number and the token of the last record that was read or written.
    pub last: Option<(u64, u64)>,
    /// The number of the last checkpoint, and the bytes of the commits from it on.
    checkpoint: u64,
    bytes: usize,
    /// How many records the next request reads.
    page: usize,
    /// Why etcd refused the last compaction, if it did.
    pub compaction_error: Arc<Mutex<Option<String>>>,
}

impl Log {
    pub fn new(settings: &Arc<Settings>) -> anyhow::Result<Log> {
        let etcd = Etcd::new(settings.clone())?;
        let keys = Keys { prefix: settings.prefix.clone() };
        Ok(Log {
            etcd,
            keys,
            state: Memory::default(),
            last: None,
            checkpoint: 0,
            bytes: 0,
            page: MIN_PAGE,
            compaction_error: Arc::default(),
        })
    }

    /// Reads the log to its end, and returns the name of the leader if there is one.
    ///
    /// Each request names the last record that was read. So unlike a watch, it cannot be passed by
    /// a compaction, and it notices when etcd has been restored.
    pub fn follow(&mut self) -> Result<Option<String>> {
        'pages: loop {
            let first = self.last.map_or(0, |(number, _)| number);
            let most = self.page;
            let page = self.read_page(first)?;
            let records = page.entries(1).iter().map(|entry| Record::from_bytes(&entry.value));
            let records: Vec<_> =
                records.collect::<anyhow::Result<_>>().with_context(|| self.unreadable())?;
            let known = usize::from(self.last.is_some());
            if known > 0 && records.first().map(|record| (record.number, record.token)) != self.last
            {
                self.last = None;
                continue;
            }
            if records.is_empty() {
                self.state = Memory::default();
            }
            for record in &records[known..] {
                let Some(commit) = self.fetch(record)? else { continue 'pages };
                let follows = self
                    .last
                    .is_some_and(|(number, _)| record.number.checked_sub(number) == Some(1));
                if !follows && !record.is_checkpoint {
                    return Err(anyhow!("{}: records are missing", self.unreadable()).into());
                }
                let (header, patches) = record.open(&commit).with_context(|| self.unreadable())?;
                self.advance(record, commit.len(), header, patches);
            }
            if records.len() < most {
                return Ok(page
                    .entries(0)
                    .first()
                    .map(|key| String::from_utf8_lossy(&key.value).into()));
            }
        }
    }

    /// Reads the leader's key, and the records from the number `first` on. An answer must come within
    /// a third of the lease, so the pages grow only while they come much sooner than that.
    fn read_page(&mut self, first: u64) -> Result<TxnResponse> {
        let most = std::mem::replace(&mut self.page, MIN_PAGE);
        let records = Op::list(self.keys.records(first..u64::MAX), most);
        let start = Instant::now();
        let page = self.etcd.txn(&Txn::of([Op::get(self.keys.leader()), records]))?;
        if page.entries(1).len() == most {
            let is_quick = start.elapsed() < self.etcd.settings.lease / 12;
            self.page = (if is_quick { 2 * most } else { most / 2 }).clamp(MIN_PAGE, MAX_PAGE);
        }
        Ok(page)
    }

    fn unreadable(&self) -> String {
        format!("cannot read the state under {} in etcd", self.keys.prefix)
    }

    /// Returns the bytes of a record's commit, or `None` if a checkpoint has just replaced it.
    fn fetch(&mut self, record: &Record) -> Result<Option<Vec<u8>>> {
        let mut commit = record.inline.to_vec();
        for index in 0..record.chunks {
            let keys = [
                self.keys.chunk(record.number, record.token, index),
                self.keys.record(record.number),
            ];
            let found = self.etcd.txn(&Txn::of(keys.map(Op::get)))?;
            match (found.entries(0), found.entries(1)) {
                (_, []) => return Ok(None),
                ([], _) => return Err(anyhow!("{}: a chunk is missing", self.unreadable()).into()),
                ([chunk, ..], _) => commit.extend_from_slice(&chunk.value),
            }
        }
        Ok(Some(commit))
    }

    fn advance(&mut self, record: &Record, bytes: usize, header: Header, patches: Vec<Patch>) {
        if record.is_checkpoint {
            self.state = Memory::default();
            self.checkpoint = record.number;
            self.bytes = 0;
        }
        self.state.apply(header, patches);
        self.last = Some((record.number, record.token));
        self.bytes += bytes;
    }

    fn next_number(&self) -> u64 {
        self.last.map_or(1, |(number, _)| number + 1)
    }

    /// Appends a commit as the leader of `epoch`. If the log is long, the commit is a checkpoint.
    pub fn commit(&mut self, epoch: i64, header: &Header, patches: Vec<Patch>) -> Result<()> {
        let max_records = if failpoint::is_set("checkpoints") { 20 } else { MAX_RECORDS };
        let is_long = self.next_number() - self.checkpoint > max_records
            || self.bytes > MIN_LOG_LIMIT && self.bytes > 2 * self.state.size();
        if self.last.is_some() && !is_long {
            return self.append(epoch, false, header, patches);
        }
        let mut state = self.state.clone();
        state.apply(header.clone(), patches);
        self.replace(epoch, header, &state)
    }

    /// Appends `state` as a checkpoint, and deletes what came before it.
    pub fn replace(&mut self, epoch: i64, header: &Header, state: &Memory) -> Result<()> {
        self.append(epoch, true, header, state.to_patches())?;
        // What is left now goes with the next checkpoint.
        let compacted = self.trim().and_then(|revision| self.etcd.compact(revision));
        if let Err(error) = &compacted {
            log::warn!("cannot compact the log in etcd, so its file will grow: {error:#}");
        }
        *self.compaction_error.lock() = compacted.err().map(|error| error.to_string());
        Ok(())
    }

    /// Deletes the records that the last checkpoint covers, and returns etcd's revision.
    fn trim(&mut self) -> Result<i64> {
        let old = 0..self.checkpoint;
        let deletions = [self.keys.records(old.clone()), self.keys.chunks(old)].map(Op::delete);
        let compare = vec![Compare::exists(self.keys.record(self.checkpoint))];
        Ok(self.etcd.patient_txn(&Txn { compare, ..Txn::of(deletions) })?.revision())
    }

    /// Frees what space can be freed, after etcd has reached its quota. `epoch` is zero if no
    /// controller leads. The chunks of a commit that failed are among what is deleted.
    pub fn reclaim_space(&mut self, epoch: i64) -> Result<()> {
        let unrecorded = Op::delete(self.keys.chunks(self.next_number()..u64::MAX));
        self.etcd.patient_txn(&self.fenced(epoch, unrecorded))?;
        let revision = self.trim()?;
        self.etcd.reclaim_space(revision)
    }

    /// A transaction that does `operation` only while `epoch` leads, and the log ends with `last`.
    /// Otherwise it reads the record after `last`.
    fn fenced(&self, epoch: i64, operation: Op) -> Txn {
        let later = self.keys.records(self.next_number()..u64::MAX);
        let mut compare =
            vec![Compare::created_at(self.keys.leader(), epoch), Compare::none_in(later.clone())];
        compare.extend(self.last.map(|(number, _)| Compare::exists(self.keys.record(number))));
        Txn { compare, success: vec![operation], failure: vec![Op::list(later, 1)] }
    }

    fn append(
        &mut self,
        epoch: i64,
        is_checkpoint: bool,
        header: &Header,
        patches: Vec<Patch>,
    ) -> Result<()> {
        let commit = record::encode_commit(header, &patches);
        let format = record::format_for(header, &patches);
        let mut record = Record::new(format, self.next_number(), is_checkpoint, &commit);
        if commit.len() <= MAX_INLINE {
            record.inline = commit.clone();
        } else {
            for chunk in commit.chunks(CHUNK) {
                let key = self.keys.chunk(record.number, record.token, record.chunks);
                let put = self.fenced(epoch, Op::put(key, commit.slice_ref(chunk), 0));
                if !self.etcd.patient_txn(&put)?.succeeded {
                    return Err(ChangeError::unavailable(DEPOSED));
                }
                record.chunks += 1;
            }
        }
        self.put_record(epoch, &record)?;
        self.advance(&record, commit.len(), header.clone(), patches);
        Ok(())
    }

    /// Writes a record. After a refusal, the record is not there and never will be.
    fn put_record(&mut self, epoch: i64, record: &Record) -> Result<()> {
        let key = self.keys.record(record.number);
        let value = Bytes::from(record.encode_to_vec());
        let put = self.fenced(epoch, Op::put(key.clone(), value.clone(), 0));
        let is_ours =
            |found: &TxnResponse| found.entries(0).iter().any(|entry| entry.value == value);
        match self.etcd.write(&put) {
            Ok(Written::Once(answer) | Written::Again(answer))
                if answer.succeeded || is_ours(&answer) =>
            {
                Ok(())
            }
            // A later leader's checkpoint may have replaced the record of an earlier attempt.
            Ok(Written::Again(answer))
                if answer.entries(0).iter().any(|entry| entry.key != key) =>
            {
                Err(ChangeError::InDoubt(anyhow!(DEPOSED)))
            }
            Ok(_) => Err(ChangeError::unavailable(DEPOSED)),
            Err(
                error @ (ChangeError::Refused(Cause::Unavailable, _) | ChangeError::InDoubt(_)),
            ) => Err(error),
            // etcd applies the write that takes it over its quota, and then reports an error.
            Err(refusal) => match self.etcd.txn(&Txn::of(put.failure)) {
                Ok(found) if is_ours(&found) => Ok(()),
                Ok(found) if found.entries(0).is_empty() => Err(refusal),
                _ => Err(ChangeError::InDoubt(refusal.into_error())),
            },
        }
    }
}
