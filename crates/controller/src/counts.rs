//! The counts of what a change did.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How many names an edit added, changed, removed and left unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct EditCounts {
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
    pub unchanged: usize,
}

impl EditCounts {
    /// Counts one thing that was `old` and is `new`.
    pub(crate) fn count<T: PartialEq>(&mut self, old: Option<T>, new: Option<T>) {
        match (old, new) {
            (None, None) => {}
            (None, Some(_)) => self.added += 1,
            (Some(_), None) => self.removed += 1,
            (old, new) if old == new => self.unchanged += 1,
            _ => self.changed += 1,
        }
    }
}

impl std::fmt::Display for EditCounts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let EditCounts { added, changed, removed, unchanged } = self;
        write!(f, "{added} added, {changed} changed, {removed} removed, {unchanged} unchanged")
    }
}
