//! A routes file in memory, and the checks that report its faults by line.

use anyhow::Result;
use indexmap::IndexSet;
use othello::CellBits;

use super::errors::LineErrors;
use crate::action::{Action, check_ports};
use crate::name::{Field, Match, NameList};
use crate::port::{PortList, PortName};
use crate::table;

/// The contents of a routes file. Each name occurs only once.
pub struct Routes {
    /// What to call the file in messages.
    pub source: String,
    pub fields: Match,
    /// The switch of each column of actions. The list is empty if the file has one column of
    /// actions, for any switch.
    pub switches: Vec<PortName>,
    /// The distinct actions, in the order of first use.
    pub actions: IndexSet<Action>,
    /// What the person who loads the file should know, such as columns that were not read.
    pub warnings: Vec<String>,
    pub(super) has_header: bool,
    pub(super) names: NameList,
    pub(super) rows: Vec<Row>,
    /// For each row of the file, an index into `actions` for each column.
    pub(super) cells: Vec<Option<ActionIndex>>,
}

#[derive(Clone, Copy)]
pub(super) struct Row {
    /// The row's index in `names` and `cells`, which also keep the rows that repeated a name.
    pub index: u32,
    pub line: u32,
}

/// An index into [`Routes::actions`] plus one, so that an `Option` of it takes no more room.
pub(super) type ActionIndex = std::num::NonZeroU32;

#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub name: &'a [u8],
    pub line: u32,
    cells: &'a [Option<ActionIndex>],
}

impl Route<'_> {
    /// The index in [`Routes::actions`] of the action in `column`, or `None` if that cell is empty.
    pub fn action(&self, column: usize) -> Option<usize> {
        self.cells[column].map(|index| index.get() as usize - 1)
    }
}

impl Routes {
    pub fn columns(&self) -> usize {
        self.switches.len().max(1)
    }

    pub fn iter(&self) -> impl Iterator<Item = Route<'_>> + Clone {
        self.rows.iter().map(|&row| self.route(row))
    }

    pub(super) fn route(&self, Row { index, line }: Row) -> Route<'_> {
        let cells = &self.cells[index as usize * self.columns()..][..self.columns()];
        Route { name: self.names.get(index as usize), line, cells }
    }

    /// Logs a warning about the file, and keeps it for whoever loads the file.
    pub fn warn(&mut self, warning: String) {
        log::warn!("{warning}");
        self.warnings.push(warning);
    }

    /// Whether the file had neither a header nor a route.
    pub fn is_blank(&self) -> bool {
        !self.has_header && self.rows.is_empty()
    }

    /// Refuses the file if a route in `column` does not suit `ports`. The error gives the lines.
    pub fn check_ports(&self, column: usize, ports: &PortList) -> Result<()> {
        self.check(column, |action| check_ports(action, ports))?;
        let mut errors = LineErrors::new(&self.source);
        if self.fields.fields().contains(&Field::InPort) {
            for route in self.iter().filter(|route| route.action(column).is_some()) {
                self.fields
                    .check_in_port(route.name, &ports.names)
                    .unwrap_or_else(|error| errors.add(route.line, error));
            }
        }
        errors.into_result()
    }

    /// Refuses the file if `column` has more distinct actions than cells of `bits` bits can tell
    /// apart. The error gives the line of the first action that does not fit.
    pub fn check_capacity(&self, column: usize, bits: CellBits) -> Result<()> {
        if self.actions.len() <= table::max_actions(bits) {
            return Ok(());
        }
        let all =
            self.iter().filter_map(|route| route.action(column)).collect::<IndexSet<_>>().len();
        let mut seen = 0;
        self.check(column, |_| {
            seen += 1;
            if seen == table::max_actions(bits) + 1 {
                table::check_capacity(all, bits)
            } else {
                Ok(())
            }
        })
    }

    /// Calls `check` on each distinct action of `column`, and reports each error at the line where
    /// that action first occurs.
    fn check(&self, column: usize, mut check: impl FnMut(&Action) -> Result<()>) -> Result<()> {
        let mut errors = LineErrors::new(&self.source);
        let mut seen = vec![false; self.actions.len()];
        for route in self.iter() {
            if let Some(action) = route.action(column)
                && !std::mem::replace(&mut seen[action], true)
                && let Err(error) = check(&self.actions[action])
            {
                errors.add(route.line, error);
            }
        }
        errors.into_result()
    }
}
