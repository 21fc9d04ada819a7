//! Receipts, by which a change is made once however often it is asked for.
//!
//! A receipt is stored in the same commit as its change, so the next controller has both or neither.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use hashbrown::HashMap;

use crate::counts::EditCounts;
use crate::edit::Committed;
use crate::error::{Cause, ChangeError};
use crate::store::{Keyspace, Store, Texts};
use crate::terms::IdempotencyKey;

/// How many of the latest receipts are kept.
const KEPT: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct Receipt {
    pub version: u64,
    pub counts: EditCounts,
    /// Release 0.2.0 kept no digest of the request.
    pub digest: Option<u32>,
}

pub struct Receipts {
    by_key: HashMap<Arc<str>, Receipt>,
    /// The keys, from the oldest.
    order: VecDeque<Arc<str>>,
}

impl Receipts {
    pub fn read(store: &dyn Store) -> Result<Receipts> {
        let mut by_key = HashMap::<Arc<str>, _>::new();
        store.read(Keyspace::Receipts, &mut |key, text| {
            let numbers: Result<Vec<usize>, _> = text.split(' ').map(str::parse).collect();
            let numbers = numbers.ok().and_then(|numbers| numbers.try_into().ok());
            let [version, added, changed, removed, unchanged] =
                numbers.context("a receipt is damaged")?;
            let counts = EditCounts { added, changed, removed, unchanged };
            let receipt = Receipt { version: version as u64, counts, digest: None };
            by_key.insert(str::from_utf8(key)?.into(), receipt);
            Ok(())
        })?;
        store.read(Keyspace::Requests, &mut |key, text| {
            if let Some(receipt) = by_key.get_mut(str::from_utf8(key)?) {
                receipt.digest = text.parse().ok();
            }
            Ok(())
        })?;
        let mut order = Vec::from_iter(by_key.keys().cloned());
        order.sort_by_cached_key(|key| by_key[key].version);
        Ok(Receipts { by_key, order: order.into() })
    }

    /// The answer for a key that has been used: the first outcome, unless the request is another.
    pub fn get(&self, key: &IdempotencyKey) -> Option<Result<Committed, ChangeError>> {
        let own = key.digest.seal();
        let &Receipt { version, counts, digest } = self.by_key.get(&key.name)?;
        if digest.is_some_and(|first| first != own) {
            let error = anyhow!(
                "the idempotency key `{}` was used for another request, at version {version}; \
                 give each change a key of its own",
                key.name
            );
            return Some(Err(ChangeError::Refused(Cause::KeyReused, error)));
        }
        Some(Ok(Committed { counts, version, at: Instant::now() }))
    }

    fn surplus(&self, new: usize) -> usize {
        (self.order.len() + new).saturating_sub(KEPT)
    }

    /// What a commit must write to add the receipts `new`.
    pub fn texts(&self, new: &[(Arc<str>, Receipt)]) -> [(Keyspace<'static>, Texts); 2] {
        let oldest = self.order.iter().take(self.surplus(new.len()));
        let mut outcomes = Texts::from_iter(oldest.map(|key| (key.to_string(), None)));
        let mut digests = outcomes.clone();
        for (key, Receipt { version, counts, digest }) in new {
            let EditCounts { added, changed, removed, unchanged } = counts;
            let text = format!("{version} {added} {changed} {removed} {unchanged}");
            outcomes.push((key.to_string(), Some(text)));
            digests.push((key.to_string(), digest.map(|digest| digest.to_string())));
        }
        [(Keyspace::Receipts, outcomes), (Keyspace::Requests, digests)]
    }

    pub fn add(&mut self, new: Vec<(Arc<str>, Receipt)>) {
        let surplus = self.surplus(new.len());
        for key in self.order.drain(..surplus) {
            self.by_key.remove(&key);
        }
        self.order.extend(new.iter().map(|(key, _)| key.clone()));
        self.by_key.extend(new);
    }
}
