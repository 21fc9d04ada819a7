//! Works out, from the history, what the routes and the defaults were.
//!
//! Each thing gets what the first of the later changes found. The switches stay as they are, so the
//! routes of a switch that is gone are passed over.

use anyhow::Result;

use super::contents::Rib;
use crate::counts::EditCounts;
use crate::history::{Kind, Page, Row};
use crate::policy::SwitchPolicy;

/// What one thing was. `column` is that of its switch, if it has one.
pub struct Former<'a> {
    pub name: &'a [u8],
    pub column: usize,
    pub text: Option<&'a str>,
}

impl Rib {
    /// What each thing of one kind was before `pages`, which start with the oldest. The result is
    /// sorted by name, and then by column.
    pub(super) fn former<'a>(&self, pages: &'a [Page], kind: Kind) -> Vec<Former<'a>> {
        let mut all = Vec::new();
        for page in pages.iter().filter(|page| page.kind() == kind) {
            let mut switches = self.columns.iter().map(|column| column.switch.name().as_str());
            let column = switches.position(|name| name == page.switch || page.switch.is_empty());
            let Some(column) = column else { continue };
            all.extend(page.rows().map(|Row { name, before, .. }| Former {
                name,
                column,
                text: before,
            }));
        }
        all.sort_by_key(|former| (former.name, former.column));
        all.dedup_by_key(|former| (former.name, former.column));
        all
    }

    /// The policy of each column whose defaults were others.
    pub(super) fn former_policies(
        &self,
        pages: &[Page],
        counts: &mut EditCounts,
    ) -> Result<Vec<Option<SwitchPolicy>>> {
        let mut policies = vec![None; self.columns.len()];
        for Former { name, column, text } in self.former(pages, Kind::Default) {
            let present = &*self.columns[column].policy;
            let defaults = &mut policies[column].get_or_insert_with(|| present.clone()).defaults;
            let own =
                if name == b"unknown" { &mut defaults.unknown } else { &mut defaults.no_name };
            let former = text.map(str::parse).transpose()?;
            counts.count(own.as_ref(), former.as_ref());
            *own = former;
        }
        for (policy, column) in policies.iter_mut().zip(&self.columns) {
            policy.take_if(|policy| *policy == *column.policy);
        }
        Ok(policies)
    }
}
