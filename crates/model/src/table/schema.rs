//! What a table's names and numbers mean.

use anyhow::{Result, ensure};
use othello::{CellBits, Table};

use super::multicast::MulticastRoutes;
use crate::action::Action;
use crate::name::Match;
use crate::text::count;

pub(super) const MAX_ACTIONS: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableSchema {
    pub fields: Match,
    pub multicast_routes: MulticastRoutes,
    /// What every frame without a route gets, in place of the forwarder's own rules.
    pub miss: Option<Action>,
    /// By id. An id that no name uses has none.
    pub actions: Vec<Option<Action>>,
}

/// The different actions that a table of such cells can have.
pub fn most_actions(bits: CellBits) -> usize {
    MAX_ACTIONS.min(bits.values() as usize)
}

/// Refuses more actions than the cells can number.
pub fn check_room(actions: usize, bits: CellBits) -> Result<()> {
    ensure!(
        actions <= MAX_ACTIONS,
        "there are {actions} different actions, and a table has at most {MAX_ACTIONS}"
    );
    let needed = (usize::BITS - actions.saturating_sub(1).leading_zeros()).next_power_of_two();
    let most = most_actions(bits);
    ensure!(
        actions <= most,
        "there are {actions} different actions, but {bits}-bit cells hold {most}; use --cell-bits {needed} or more"
    );
    Ok(())
}

impl TableSchema {
    pub fn define(&mut self, id: u32, action: Option<Action>) {
        self.actions.resize(self.actions.len().max(id as usize + 1), None);
        self.actions[id as usize] = action;
    }

    /// A line for the log.
    pub fn describe(&self, table: &Table) -> String {
        let (actions, bits) = (self.actions.iter().flatten().count(), table.cell_bits());
        let strangers = match 2f64.powi(bits.get() as i32) / actions as f64 {
            _ if actions == 0 => "every name is unknown".into(),
            odds if odds < 10.0 => format!("{:.0}% of unknown names pass for known", 100.0 / odds),
            odds => format!("1 unknown name in {odds:.0} passes for known"),
        };
        let miss = self
            .miss
            .as_ref()
            .map(|miss| format!("; OpenFlow gives frames without a route `{miss}`"))
            .unwrap_or_default();
        format!(
            "{} ({}) with {} in {}; {strangers}{miss}",
            count(table.len(), "name"),
            self.fields,
            count(actions, "action"),
            count(table.size(), "byte")
        )
    }
}
