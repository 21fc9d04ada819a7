//! What OpenFlow gives a switch beyond its routes: their priorities and cookies, and the action for
//! frames without a route. Routes that have the usual priority and no cookie cost nothing here.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};
use othello::Batch;

use super::edit::{Edit, Origin, RouteEdit, SwitchId};
use crate::action::Action;

/// The name that stands for all frames without a route. No frame's name is empty.
pub const MISS: &[u8] = &[];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub priority: u16,
    pub cookie: u64,
}

impl Default for Mark {
    fn default() -> Self {
        Mark { priority: 0x8000, cookie: 0 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Remark {
    pub mark: Mark,
    /// For [`MISS`] alone.
    pub action: Option<Box<Action>>,
}

/// By switch, then name.
pub struct Remarks(pub Vec<HashMap<Vec<u8>, Remark>>);

pub type Changes<'a> = HashMap<(SwitchId, &'a [u8]), Option<Remark>>;

impl Remarks {
    pub fn miss(&self, switch: SwitchId) -> Option<&Action> {
        self.0[switch].get(MISS)?.action.as_deref()
    }

    /// What `edits` change here, given the `rows` that they change. A mark goes with its route.
    pub fn changes<'a>(&self, edits: &[&'a Edit], rows: &'a Batch) -> Changes<'a> {
        let mut changes = Changes::new();
        for (switch, remarks) in self.0.iter().enumerate() {
            let mut note = |name: &'a [u8], remark: Option<Remark>| {
                if remarks.get(name) == remark.as_ref() {
                    changes.remove(&(switch, name));
                } else {
                    changes.insert((switch, name), remark);
                }
            };
            for edit in edits {
                let Edit::Routes(edits) = edit else {
                    let removed = rows
                        .iter()
                        .filter(|row| !remarks.is_empty() && row.value(switch).is_none());
                    removed.for_each(|row| note(row.name(), None));
                    continue;
                };
                for edit @ RouteEdit { name, action, origin, .. } in edits {
                    match (origin, action) {
                        _ if !edit.is_for(switch) => {}
                        (Origin::Learning, _) | (Origin::User, Some(_)) => {}
                        (_, None) => note(name, None),
                        (&Origin::Flow(mark), Some(action)) => {
                            let action = (name == MISS).then(|| Box::new(action.clone()));
                            note(
                                name,
                                (mark != Mark::default()).then_some(Remark { mark, action }),
                            );
                        }
                    }
                }
            }
        }
        changes
    }

    pub fn apply(&mut self, changes: Changes) {
        for ((switch, name), remark) in changes {
            match remark {
                Some(remark) => self.0[switch].insert(name.into(), remark),
                None => self.0[switch].remove(name),
            };
        }
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.mark.priority, self.mark.cookie)?;
        self.action.iter().try_for_each(|action| write!(f, " {action}"))
    }
}

impl FromStr for Remark {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut words = text.splitn(3, ' ');
        let mut word = || words.next().context("a flow's record is cut short");
        let mark = Mark { priority: word()?.parse()?, cookie: word()?.parse()? };
        Ok(Remark { mark, action: words.next().map(str::parse).transpose()?.map(Box::new) })
    }
}
