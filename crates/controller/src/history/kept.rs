//! The entries that are kept: in memory for readers, and in the store for the next controller.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::sync::watch;

use super::entry::Entry;
use super::page::Kind;
use crate::error::{Cause, ChangeError};
use crate::store::{Keyspace, Store, Texts};

/// How many rows are kept beside those of the largest entry, unless a flag says otherwise.
pub const DEFAULT_LIMIT: u64 = 1_000_000;

/// The key of the oldest version, and of the version of the last commit that kept the history. A
/// release without a history leaves that text behind, which shows that changes are missing.
const HEAD: &str = "head";

#[derive(Default)]
struct Entries {
    /// Every change after this version is in the list.
    oldest: u64,
    list: VecDeque<Arc<Entry>>,
}

impl Entries {
    fn latest(&self) -> u64 {
        self.list.back().map_or(self.oldest, |entry| entry.version)
    }

    fn after(&self, version: u64) -> Result<impl Iterator<Item = &Arc<Entry>>, ChangeError> {
        let oldest = self.oldest;
        if version < oldest {
            let error = anyhow!(
                "the history goes back to version {oldest}, and not to {version}; --history sets how much is kept"
            );
            return Err(ChangeError::Refused(Cause::Forgotten, error));
        }
        Ok(self.list.range(self.list.partition_point(|entry| entry.version <= version)..))
    }
}

/// A reader of the history. It holds nothing back, however slowly it reads.
#[derive(Clone)]
pub struct History(watch::Receiver<Entries>);

impl History {
    /// The version of the last change that was recorded.
    pub fn latest(&self) -> u64 {
        self.0.borrow().latest()
    }

    /// The oldest version from which the history is whole.
    pub fn oldest(&self) -> u64 {
        self.0.borrow().oldest
    }

    /// The last `most` entries, from the newest.
    pub fn newest(&self, most: usize) -> Vec<Arc<Entry>> {
        self.0.borrow().list.iter().rev().take(most).cloned().collect()
    }

    pub fn after(&self, version: u64) -> Result<Vec<Arc<Entry>>, ChangeError> {
        Ok(self.0.borrow().after(version)?.cloned().collect())
    }

    pub fn first_after(&self, version: u64) -> Result<Option<Arc<Entry>>, ChangeError> {
        Ok(self.0.borrow().after(version)?.next().cloned())
    }

    /// Waits for a change after `version`. Returns `false` if the controller ends first.
    pub async fn wait_past(&mut self, version: u64) -> bool {
        self.0.wait_for(|entries| entries.latest() > version).await.is_ok()
    }

    /// Whether the route of `name` is known to be as it was at `version`, on one switch or on all.
    pub fn has_kept(&self, name: &[u8], switch: Option<&str>, version: u64) -> bool {
        let Ok(entries) = self.after(version) else { return false };
        let mut pages = entries.iter().flat_map(|entry| entry.pages());
        pages.all(|page| {
            page.kind() != Kind::Route
                || switch.is_some_and(|switch| switch != page.switch)
                || page.rows().all(|row| row.name != name)
        })
    }
}

/// The history's only writer.
pub struct Historian {
    /// How many rows are kept beside those of the largest entry. With 0, nothing is kept.
    pub limit: u64,
    entries: watch::Sender<Entries>,
    /// How many entries have each weight, and the sum of all weights.
    weights: BTreeMap<u64, usize>,
    total: u64,
    /// The keys in the store that belong to no entry.
    orphans: Vec<String>,
}

/// What one commit does to the history.
pub struct Turn {
    entry: Option<Entry>,
    /// How many of the oldest entries go, and the oldest version after that.
    surplus: usize,
    oldest: u64,
}

impl Historian {
    /// Reads the history of a state that has this `version`. The routes do not depend on it, so one
    /// that is damaged or has a gap is given up.
    pub fn read(store: &dyn Store, version: u64) -> Historian {
        let mut orphans = Vec::new();
        let entries = read_entries(store, version).unwrap_or_else(|error| {
            log::warn!("the history starts again at version {version}, because {error:#}");
            let _ = store.read(Keyspace::History, &mut |key, _| {
                orphans.push(String::from_utf8_lossy(key).into());
                Ok(())
            });
            Entries { oldest: version, list: VecDeque::new() }
        });
        let mut weights = BTreeMap::new();
        for entry in &entries.list {
            *weights.entry(entry.weight()).or_default() += 1;
        }
        Historian {
            limit: DEFAULT_LIMIT,
            total: entries.list.iter().map(|entry| entry.weight()).sum(),
            entries: watch::Sender::new(entries),
            weights,
            orphans,
        }
    }

    pub fn reader(&self) -> History {
        History(self.entries.subscribe())
    }

    pub fn keeps_any(&self) -> bool {
        self.limit > 0
    }

    /// Plans to add `entry`, and to drop the oldest entries that are then over the limit.
    pub fn plan(&self, entry: Option<Entry>) -> Turn {
        let entries = self.entries.borrow();
        let Some(entry) = entry else {
            return Turn { entry: None, surplus: 0, oldest: entries.oldest };
        };
        if self.limit == 0 {
            return self.plan_to_forget(entry.version);
        }
        let mut turn = Turn { entry: None, surplus: 0, oldest: entries.oldest };
        let mut total = self.total + entry.weight();
        let mut dropped = BTreeMap::new();
        for old in &entries.list {
            let mut weights = self.weights.iter().rev();
            let largest = weights.find(|&(weight, count)| dropped.get(weight) != Some(count));
            let largest = largest.map_or(0, |(&weight, _)| weight).max(entry.weight());
            if total - largest <= self.limit {
                break;
            }
            *dropped.entry(old.weight()).or_insert(0) += 1;
            total -= old.weight();
            turn.surplus += 1;
            turn.oldest = old.version;
        }
        Turn { entry: Some(entry), ..turn }
    }

    /// Plans a change that makes `version` and is not recorded.
    pub fn plan_to_forget(&self, version: u64) -> Turn {
        Turn { entry: None, surplus: self.entries.borrow().list.len(), oldest: version }
    }

    /// What the commit of `version` must write for `turn`.
    pub fn texts(&self, turn: &Turn, version: u64) -> Texts {
        let entries = self.entries.borrow();
        let surplus = entries.list.iter().take(turn.surplus).flat_map(|entry| entry.keys());
        let gone = self.orphans.iter().cloned().chain(surplus);
        let mut texts = Texts::from_iter(gone.map(|key| (key, None)));
        drop(entries);
        if let Some(entry) = &turn.entry {
            texts.extend(entry.keys().zip(entry.texts().into_iter().map(Some)));
        }
        texts.push((HEAD.into(), Some(format!("{} {version}", turn.oldest))));
        texts
    }

    /// Shows readers a turn that is durable.
    pub fn publish(&mut self, Turn { entry, surplus, oldest }: Turn) {
        self.orphans = Vec::new();
        self.entries.send_if_modified(|entries| {
            let latest = entries.latest();
            for old in entries.list.drain(..surplus) {
                self.total -= old.weight();
                match self.weights.get_mut(&old.weight()) {
                    Some(count @ 2..) => *count -= 1,
                    _ => drop(self.weights.remove(&old.weight())),
                }
            }
            if let Some(entry) = entry {
                self.total += entry.weight();
                *self.weights.entry(entry.weight()).or_default() += 1;
                entries.list.push_back(Arc::new(entry));
            }
            entries.oldest = oldest;
            entries.latest() != latest
        });
    }
}

fn read_entries(store: &dyn Store, version: u64) -> Result<Entries> {
    let mut encoded: Vec<Vec<u8>> = Vec::new();
    let mut head = None;
    store.read(Keyspace::History, &mut |key, text| {
        if key == HEAD.as_bytes() {
            head = Some(text.to_owned());
            return Ok(());
        }
        if key.ends_with(b" 00000000") {
            encoded.push(Vec::new());
        }
        Entry::read_text(text, encoded.last_mut().context("a change has no start")?)
    })?;
    if head.is_none() && encoded.is_empty() {
        return Ok(Entries { oldest: version, list: VecDeque::new() });
    }
    let (oldest, last) = head.as_deref().and_then(|head| head.split_once(' ')).unwrap_or_default();
    ensure!(last == version.to_string(), "an older release has changed the state");
    let mut entries = Entries { oldest: oldest.parse()?, list: VecDeque::new() };
    for bytes in encoded {
        let entry = Entry::from_bytes(bytes)?;
        ensure!(entry.version > entries.latest(), "its changes are out of order");
        entries.list.push_back(Arc::new(entry));
    }
    ensure!(entries.latest() <= version, "it is ahead of the routes");
    Ok(entries)
}
