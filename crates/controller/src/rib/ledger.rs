//! The ledger, which makes a change durable in one commit with its receipts and its history.

use std::collections::BTreeSet;

use super::receipts::{Receipt, Receipts};
use crate::counts::EditCounts;
use crate::error::ChangeError;
use crate::history::{Historian, Recording, Turn};
use crate::store::{Header, Keyspace, Store, Texts, Writes};
use crate::terms::Terms;

/// The most clients that the history names for one commit.
const MAX_NAMED: usize = 8;

pub struct Ledger {
    pub store: Option<Box<dyn Store>>,
    pub receipts: Receipts,
    pub historian: Historian,
    /// The requests that the next commit answers.
    pub expected: Vec<(Terms, EditCounts)>,
}

impl Ledger {
    pub fn epoch(&self) -> Option<u64> {
        self.store.as_ref()?.epoch()
    }

    /// Plans to record the change that makes `version`, under the names of those who expect it.
    pub fn plan(&self, version: u64, recording: Recording) -> Turn {
        let is_idle = |&EditCounts { added, changed, removed, unchanged }: &EditCounts| {
            added + changed + removed == 0 && unchanged > 0
        };
        let authors = self.expected.iter().filter(|(_, counts)| !is_idle(counts));
        let names = BTreeSet::from_iter(authors.filter_map(|(terms, _)| terms.who.as_deref()));
        let mut who = Vec::from_iter(names.iter().copied().take(MAX_NAMED)).join(", ");
        if names.is_empty() {
            who += "the controller";
        } else if names.len() > MAX_NAMED {
            who += " and others";
        }
        self.historian.plan(recording.into_entry(version, who))
    }

    /// Commits `writes` and `texts`, with the receipts of the expected requests and with `turn`.
    /// Returns `turn` if it is to be published, once the change can be read.
    ///
    /// In a cluster, a request that changes nothing is committed too. Only a commit proves that this
    /// controller still leads, and so that the routes which it compared the request with are current.
    pub fn commit(
        &mut self,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
        mut texts: Vec<(Keyspace<'static>, Texts)>,
        turn: Turn,
    ) -> Result<Option<Turn>, ChangeError> {
        let expected = std::mem::take(&mut self.expected);
        let needs_proof = self.epoch().is_some() && !expected.is_empty();
        let receipt = |(terms, counts): (Terms, _)| {
            let key = terms.key?;
            let digest = Some(key.digest.seal());
            Some((key.name, Receipt { version: header.version, counts, digest }))
        };
        let receipts = Vec::from_iter(expected.into_iter().filter_map(receipt));
        // A state that has had no change stays new, so that `--routes` still fills it.
        let keeps_receipts = !receipts.is_empty() && header.version > 0;
        if let Some(store) = &mut self.store {
            if writes.is_empty() && texts.is_empty() && !needs_proof && !keeps_receipts {
                self.receipts.add(receipts);
                return Ok(None);
            }
            if !receipts.is_empty() {
                texts.extend(self.receipts.texts(&receipts));
            }
            texts.push((Keyspace::History, self.historian.texts(&turn, header.version)));
            let writes = writes.into_iter().map(|(keyspace, writes)| (keyspace, writes.borrowed()));
            let more = texts.iter().map(|(keyspace, texts)| (*keyspace, Writes::of(texts)));
            store.commit(header, writes.chain(more).collect())?;
        }
        self.receipts.add(receipts);
        Ok(Some(turn))
    }
}
