//! The store of a cluster's leader. It writes to the log in etcd, and reads the copy in memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;

use super::leadership::Term;
use super::log::Log;
use crate::error::{Cause, ChangeError};
use crate::etcd::messages::{Op, Txn};
use crate::store::{self, Header, Keyspace, Store, Writes};

/// A commit that comes this soon after another does not first ask whether etcd has a quorum.
const QUORUM_TRUST: Duration = Duration::from_millis(10);

/// The least time between two attempts to free space, each of which pauses etcd's members.
pub const RECLAIM_PAUSE: Duration = Duration::from_secs(5);

pub struct LeaderStore {
    log: Arc<Mutex<Log>>,
    term: Term,
    committed: Option<Instant>,
    reclaimed: Option<Instant>,
}

impl LeaderStore {
    pub fn new(log: Arc<Mutex<Log>>, term: Term) -> LeaderStore {
        LeaderStore { log, term, committed: None, reclaimed: None }
    }

    fn write(
        &mut self,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError> {
        self.term.check()?;
        let mut log = self.log.lock();
        let epoch = self.term.epoch;
        let patches = store::patches(writes);
        // A write that gets no answer leaves a doubt. A read that gets none is a plain refusal.
        if self.committed.is_none_or(|at| at.elapsed() > QUORUM_TRUST) {
            let read = Txn::of([Op::get(log.keys.leader())]);
            log.etcd.txn(&read)?;
        }
        match log.commit(epoch, header, patches.clone()) {
            Err(ChangeError::Refused(Cause::OutOfSpace, error))
                if self.reclaimed.is_none_or(|at| at.elapsed() > RECLAIM_PAUSE) =>
            {
                log::warn!("{error}; compacting and defragmenting it");
                let reclaimed = log.reclaim_space(epoch);
                self.reclaimed = Some(Instant::now());
                if let Err(ChangeError::Refused(cause, failure)) = reclaimed {
                    return Err(ChangeError::Refused(cause, failure.context(error.to_string())));
                }
                log.commit(epoch, header, patches)
            }
            committed => committed,
        }
    }
}

impl Store for LeaderStore {
    fn header(&self) -> Result<Option<Header>> {
        self.log.lock().state.header()
    }

    fn keyspaces(&self) -> Result<Vec<String>> {
        self.log.lock().state.keyspaces()
    }

    fn epoch(&self) -> Option<u64> {
        Some(self.term.epoch as u64)
    }

    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()> {
        self.log.lock().state.read(keyspace, each)
    }

    fn commit(
        &mut self,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError> {
        let written = self.write(header, writes);
        self.committed = written.is_ok().then(Instant::now);
        if let Err(
            error @ (ChangeError::Refused(Cause::Unavailable, _) | ChangeError::InDoubt(_)),
        ) = &written
        {
            self.term.finish(&error.to_string());
        }
        written
    }
}
