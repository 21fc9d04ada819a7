//! Flow records, which hold what OpenFlow adds to a switch's routes: their priorities and cookies,
//! and the table-miss action. A route with the default priority and no cookie needs no record.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Error, Result};
use model::action::Action;

use crate::edit::{FlowAttributes, MISS};

#[derive(Clone, Debug, PartialEq)]
pub struct FlowRecord {
    pub attributes: FlowAttributes,
    /// The table-miss action. Only the record for [`MISS`] has one.
    pub action: Option<Box<Action>>,
}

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

impl FlowRecord {
    /// The record for a flow, unless it needs none.
    pub fn of(name: &[u8], action: &Action, attributes: FlowAttributes) -> Option<FlowRecord> {
        let action = (name == MISS).then(|| Box::new(action.clone()));
        (attributes != FlowAttributes::default()).then_some(FlowRecord { attributes, action })
    }
}

impl fmt::Display for FlowRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.attributes.priority, self.attributes.cookie)?;
        self.action.iter().try_for_each(|action| write!(f, " {action}"))
    }
}

impl FromStr for FlowRecord {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut words = text.splitn(3, ' ');
        let mut word = || words.next().context("a flow's record is cut short");
        let attributes = FlowAttributes { priority: word()?.parse()?, cookie: word()?.parse()? };
        Ok(FlowRecord {
            attributes,
            action: words.next().map(str::parse).transpose()?.map(Box::new),
        })
    }
}
