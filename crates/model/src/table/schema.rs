//! A table's schema: the match that makes its names, and the actions that its ids stand for.

use anyhow::{Result, ensure};
use othello::CellBits;

use super::multicast::MulticastRoutes;
use super::width::false_match_chance;
use crate::action::Action;
use crate::layout::{Layout, TableRef};
use crate::name::Match;
use crate::policy::Policy;
use crate::pool::Pools;
use crate::service::Services;
use crate::text::count;

pub(super) const MAX_ACTIONS: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableSchema {
    pub fields: Match,
    pub multicast_routes: MulticastRoutes,
    /// The table-miss action. If it is set, every frame without a route gets it, in place of the
    /// forwarder's own defaults such as `--unknown` and `--no-name`.
    pub miss: Option<Action>,
    pub defaults: Defaults,
    pub policy: Policy,
    pub pools: Pools,
    pub services: Services,
    /// The actions, indexed by id. An id that no name uses holds `None`.
    pub actions: Vec<Option<Action>>,
}

/// The actions that a controller has set in place of a forwarder's `--unknown` and `--no-name`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Defaults {
    pub unknown: Option<Action>,
    pub no_name: Option<Action>,
}

impl Defaults {
    pub fn is_set(&self) -> bool {
        self.unknown.is_some() || self.no_name.is_some()
    }
}

/// The most distinct actions that a table with cells of `bits` bits can have.
pub fn max_actions(bits: CellBits) -> usize {
    MAX_ACTIONS.min(bits.values() as usize)
}

/// Refuses a number of actions that cells of `bits` bits cannot tell apart.
pub fn check_capacity(actions: usize, bits: CellBits) -> Result<()> {
    ensure!(
        actions <= MAX_ACTIONS,
        "there are {actions} different actions, and a table has at most {MAX_ACTIONS}"
    );
    let needed = (usize::BITS - actions.saturating_sub(1).leading_zeros()).next_power_of_two();
    let most = max_actions(bits);
    ensure!(
        actions <= most,
        "there are {actions} different actions, but {bits}-bit cells hold {most}; \
         use --cell-bits {needed} or more"
    );
    Ok(())
}

impl TableSchema {
    /// Every action that the schema holds.
    pub fn all_actions(&self) -> impl Iterator<Item = &Action> {
        self.actions.iter().flatten().chain(self.other_actions())
    }

    /// The actions that are not those of routes.
    pub(super) fn other_actions(&self) -> impl Iterator<Item = &Action> {
        let Defaults { unknown, no_name } = &self.defaults;
        let rules = self.policy.rules.iter().map(|rule| &rule.action);
        [&self.miss, unknown, no_name].into_iter().flatten().chain(rules)
    }

    /// Gives `id` an action or none, and returns the one that it had.
    pub fn define(&mut self, id: u32, action: Option<Action>) -> Option<Action> {
        self.actions.resize(self.actions.len().max(id as usize + 1), None);
        std::mem::replace(&mut self.actions[id as usize], action)
    }

    /// Describes `table` and this schema in one line, for the log.
    pub fn describe(&self, table: TableRef) -> String {
        let (actions, bits) = (self.actions.iter().flatten().count(), table.cell_bits());
        let false_matches = match 1.0 / false_match_chance(actions, bits) {
            _ if actions == 0 => "every name is unknown".into(),
            odds if odds < 10.0 => {
                format!("{:.0}% of unknown names pass for known ones", 100.0 / odds)
            }
            odds => format!("1 unknown name in {odds:.0} passes for a known one"),
        };
        let overrides = [
            ("OpenFlow gives frames without a route", &self.miss),
            ("the controller overrides --unknown with", &self.defaults.unknown),
            ("the controller overrides --no-name with", &self.defaults.no_name),
        ];
        let overrides: String = overrides
            .iter()
            .filter_map(|(what, action)| Some(format!("; {what} `{}`", action.as_ref()?)))
            .collect();
        format!(
            "{} ({}) with {} in {}{}; {false_matches}{overrides}",
            count(table.len(), "name"),
            self.fields,
            count(actions, "action"),
            count(table.size(), "byte"),
            if table.layout() == Layout::Compact { " of the compact layout" } else { "" }
        )
    }
}
