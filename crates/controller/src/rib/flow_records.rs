//! Flow records, which hold what OpenFlow adds to a switch's routes: their priorities, cookies and
//! lifetimes, and the table-miss action. A route with the default attributes needs no record.

use std::collections::HashMap;
use std::sync::Arc;

use model::action::Action;

use crate::flow::{FlowRecord, MISS};

/// The number of parts into which one switch's records are split.
const SHARDS: usize = 256;

/// One switch's flow records, by name. A clone shares each shard until that shard changes, so a
/// scan can take its own copy of a million records at once.
#[derive(Clone, Default)]
pub struct FlowRecords(Vec<Arc<HashMap<Vec<u8>, FlowRecord>>>);

/// The new record for each name of one switch that changes. `None` removes the record.
pub type FlowChanges = HashMap<Vec<u8>, Option<FlowRecord>>;

fn shard(name: &[u8]) -> usize {
    crc32c::crc32c(name) as usize % SHARDS
}

impl FlowRecords {
    pub fn get(&self, name: &[u8]) -> Option<&FlowRecord> {
        self.0.first().and_then(|_| self.0[shard(name)].get(name))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &FlowRecord)> {
        self.0.iter().flat_map(|shard| shard.iter().map(|(name, record)| (&name[..], record)))
    }

    pub fn miss(&self) -> Option<&Action> {
        self.get(MISS)?.action.as_deref()
    }

    /// Notes in `changes` that `name` is to have `record`, if that is a change.
    pub fn propose(&self, changes: &mut FlowChanges, name: &[u8], record: Option<FlowRecord>) {
        if self.get(name) != record.as_ref() {
            changes.insert(name.into(), record);
        } else if !changes.is_empty() {
            changes.remove(name);
        }
    }

    pub fn set(&mut self, name: Vec<u8>, record: Option<FlowRecord>) {
        self.0.resize_with(SHARDS, Arc::default);
        let shard = Arc::make_mut(&mut self.0[shard(&name)]);
        match record {
            Some(record) => shard.insert(name, record),
            None => shard.remove(&name),
        };
    }
}
