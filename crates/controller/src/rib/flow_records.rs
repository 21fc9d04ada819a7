//! Flow records, which hold what OpenFlow adds to a switch's routes: their priorities and cookies,
//! and the table-miss action. A route with the default priority and no cookie needs no record.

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
    /// The table-miss action. Only the record for [`MISS`] has one.
    pub action: Option<Box<Action>>,
}

/// The flow records, indexed by switch and then by name.
pub struct FlowRecords(pub Vec<HashMap<Vec<u8>, FlowRecord>>);

/// The new record for each switch and name that changes. `None` removes the record.
pub type FlowChanges<'a> = HashMap<(SwitchId, &'a [u8]), Option<FlowRecord>>;

impl FlowRecords {
    pub fn miss(&self, switch: SwitchId) -> Option<&Action> {
        self.0[switch].get(MISS)?.action.as_deref()
    }

    /// The changes that `edits` make to the flow records, given the `rows` that the edits change.
    /// Removing a route also removes its record.
    pub fn changes<'a>(&self, edits: &[&'a Edit], rows: &'a Batch) -> FlowChanges<'a> {
        let mut changes = FlowChanges::new();
        for (switch, flow_records) in self.0.iter().enumerate() {
            let mut set = |name: &'a [u8], record: Option<FlowRecord>| {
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
                    removed.for_each(|row| set(row.name(), None));
                    continue;
                };
                for edit @ RouteEdit { name, action, origin, .. } in edits {
                    match (origin, action) {
                        _ if !edit.is_for(switch) => {}
                        (Origin::Learning, _) | (Origin::User, Some(_)) => {}
                        (_, None) => set(name, None),
                        (&Origin::Flow(attributes), Some(action)) => {
                            let action = (name == MISS).then(|| Box::new(action.clone()));
                            set(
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
