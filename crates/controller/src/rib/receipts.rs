//! Receipts, by which a cluster makes a change once however often it is asked for.
//!
//! A receipt is stored in the same commit as its change, so the next leader has both or neither.

use std::collections::VecDeque;
use std::time::Instant;

use anyhow::{Context, Result};
use hashbrown::HashMap;

use crate::edit::{Committed, EditCounts, IdempotencyKey};
use crate::error::ChangeError;
use crate::store::{Header, Keyspace, Store, Writes};

/// How many of the latest receipts are kept.
const KEPT: usize = 1 << 16;

pub struct Receipts {
    /// The version that each change made, and its counts.
    by_key: HashMap<IdempotencyKey, (u64, EditCounts)>,
    /// The keys, from the oldest.
    order: VecDeque<IdempotencyKey>,
    /// The requests that the next commit answers.
    pub expected: Vec<(Option<IdempotencyKey>, EditCounts)>,
}

impl Receipts {
    pub fn read(store: &dyn Store) -> Result<Receipts> {
        let mut by_key = HashMap::new();
        store.read(Keyspace::Receipts, &mut |key, text| {
            let numbers: Result<Vec<usize>, _> = text.split(' ').map(str::parse).collect();
            let numbers = numbers.ok().and_then(|numbers| numbers.try_into().ok());
            let [version, added, changed, removed, unchanged] =
                numbers.context("a receipt is damaged")?;
            by_key.insert(
                str::from_utf8(key)?.into(),
                (version as u64, EditCounts { added, changed, removed, unchanged }),
            );
            Ok(())
        })?;
        let mut order: Vec<IdempotencyKey> = by_key.keys().cloned().collect();
        order.sort_by_cached_key(|key| by_key[key].0);
        Ok(Receipts { by_key, order: order.into(), expected: Vec::new() })
    }

    pub fn get(&self, key: &str) -> Option<Committed> {
        self.by_key.get(key).map(|&(version, counts)| Committed {
            counts,
            version,
            at: Instant::now(),
        })
    }

    /// Commits `writes`, together with the receipts of the expected requests.
    ///
    /// A request that changes nothing is committed too. Only a commit proves that this controller
    /// still leads, and so that the routes which it compared the request with are current.
    pub fn commit(
        &mut self,
        store: &mut dyn Store,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError> {
        let expected = std::mem::take(&mut self.expected);
        if writes.is_empty() && expected.is_empty() {
            return Ok(());
        }
        let new: Vec<_> =
            expected.into_iter().filter_map(|(key, counts)| Some((key?, counts))).collect();
        let text = |&(_, EditCounts { added, changed, removed, unchanged }): &_| {
            format!("{} {added} {changed} {removed} {unchanged}", header.version)
        };
        let texts = Vec::from_iter(new.iter().map(text));
        let surplus = (self.order.len() + new.len()).saturating_sub(KEPT);
        let oldest = self.order.iter().take(surplus).map(|key| (key.as_bytes(), None));
        let receipts =
            new.iter().zip(&texts).map(|((key, _), text)| (key.as_bytes(), Some(&**text)));
        let mut writes: Vec<(Keyspace, Writes)> =
            writes.into_iter().map(|(keyspace, writes)| (keyspace, writes.borrowed())).collect();
        if !new.is_empty() {
            writes.push((Keyspace::Receipts, Writes::Set(Box::new(oldest.chain(receipts)))));
        }
        store.commit(header, writes)?;
        for key in self.order.drain(..surplus) {
            self.by_key.remove(&key);
        }
        self.order.extend(new.iter().map(|(key, _)| key.clone()));
        self.by_key.extend(new.into_iter().map(|(key, counts)| (key, (header.version, counts))));
        Ok(())
    }
}
