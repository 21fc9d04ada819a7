//! What OpenFlow gives a switch beyond its routes: their priorities and cookies, and the action for
//! frames without a route. Routes that have the usual priority and no cookie cost nothing here.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};
use model::action::Action;
use othello::Batch;

use crate::edit::{Edit, FlowAttributes, MISS, Origin, RouteEdit, SwitchId};

#[derive(Clone, Debug, PartialEq)]
pub struct FlowRecord {
    pub attributes: FlowAttributes,
    /// For [`MISS`] alone.
    pub action: Option<Box<Action>>,
}

/// By switch, then name.
pub struct FlowRecords(pub Vec<HashMap<Vec<u8>, FlowRecord>>);

pub type FlowChanges<'a> = HashMap<(SwitchId, &'a [u8]), Option<FlowRecord>>;

impl FlowRecords {
    pub fn miss(&self, switch: SwitchId) -> Option<&Action> {
        self.0[switch].get(MISS)?.action.as_deref()
    }

    /// What `edits` change here, given the `rows` that they change. A mark goes with its route.
    pub fn changes<'a>(&self, edits: &[&'a Edit], rows: &'a Batch) -> FlowChanges<'a> {
        let mut changes = FlowChanges::new();
        for (switch, flow_records) in self.0.iter().enumerate() {
            let mut note = |name: &'a [u8], record: Option<FlowRecord>| {
                if flow_records.get(name) == record.as_ref() {
                    changes.remove(&(switch, name));
                } else {
                    changes.insert((switch, name), record);
                }
            };
            for edit in edits {
                let Edit::Routes(edits) = edit else {
                    let removed = rows
                        .iter()
                        .filter(|row| !flow_records.is_empty() && row.value(switch).is_none());
                    removed.for_each(|row| note(row.name(), None));
                    continue;
                };
                for edit @ RouteEdit { name, action, origin, .. } in edits {
                    match (origin, action) {
                        _ if !edit.is_for(switch) => {}
                        (Origin::Learning, _) | (Origin::User, Some(_)) => {}
                        (_, None) => note(name, None),
                        (&Origin::Flow(attributes), Some(action)) => {
                            let action = (name == MISS).then(|| Box::new(action.clone()));
                            note(
                                name,
                                (attributes != FlowAttributes::default())
                                    .then_some(FlowRecord { attributes, action }),
                            );
                        }
                    }
                }
            }
        }
        changes
    }

    pub fn apply(&mut self, changes: FlowChanges) {
        for ((switch, name), record) in changes {
            match record {
                Some(record) => self.0[switch].insert(name.into(), record),
                None => self.0[switch].remove(name),
            };
        }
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
