//! The examples that a dry run shows.

use super::contents::Rib;
use super::transaction::{Changes, count_for};
use crate::outcome::{Example, Examples};

/// The most examples of each kind.
const SHOWN: usize = 5;

impl Rib {
    /// The first few routes that `changes` would add, change and remove.
    pub fn examples(&self, changes: &Changes) -> Examples {
        let mut examples = Examples::default();
        for new in changes.rows.iter() {
            let old = self.control.get(new.name());
            let ids = (0..self.columns.len())
                .map(|at| (old.and_then(|old| old.value(at)), new.value(at)));
            let (Examples { added, changed, removed }, unchanged) =
                (&mut examples, &mut Vec::new());
            let shown = count_for(ids.clone(), [unchanged, added, changed, removed]);
            if shown.len() < SHOWN
                && let Some((at, (before, after))) =
                    ids.enumerate().find(|(_, (old, new))| old != new)
            {
                let column = &self.columns[at];
                let text = |id| changes.columns[at].actions.get(&column.actions, id).1.into();
                shown.push(Example {
                    name: self.fields.print(new.name()),
                    switch: column.switch.name().to_string(),
                    before: before.map(text),
                    after: after.map(text),
                });
            }
        }
        examples
    }
}
