//! The control of either layout, which holds the names and computes the deltas.

use either::Either::{Left, Right};
use othello::{Batch, CellBits, Error, Row};

use super::choice::Layout;
use super::table::{Table, TableRef};
use super::writer::Delta;

pub enum Control {
    Othello(Box<othello::Control>),
    Compact(Box<compact::Control>),
}

impl Control {
    /// The rows must have distinct names, and each must have a value that fits its table.
    /// `expects_more` leaves room for more names.
    pub fn with_rows(
        layout: Layout,
        widths: &[CellBits],
        rows: Batch,
        expects_more: bool,
    ) -> Control {
        match layout {
            Layout::Othello => {
                Control::Othello(othello::Control::with_rows(widths, rows, expects_more).into())
            }
            Layout::Compact => {
                Control::Compact(compact::Control::with_rows(widths, rows, expects_more).into())
            }
        }
    }

    pub fn table(&self, index: usize) -> TableRef<'_> {
        match self {
            Control::Othello(control) => Table::Othello(control.table(index)),
            Control::Compact(control) => Table::Compact(control.table(index)),
        }
    }

    /// Returns a delta for each table, or `None` if the tables were replaced.
    pub fn update(&mut self, batch: &Batch) -> Result<Option<Vec<Delta>>, Error> {
        Ok(match self {
            Control::Othello(control) => match control.update(batch)? {
                othello::Update::Deltas(deltas) => {
                    Some(deltas.into_iter().map(Delta::Othello).collect())
                }
                othello::Update::Tables => None,
            },
            Control::Compact(control) => match control.update(batch)? {
                compact::Update::Deltas(deltas) => {
                    Some(deltas.into_iter().map(Delta::Compact).collect())
                }
                compact::Update::Tables => None,
            },
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        match self {
            Control::Othello(control) => Left(control.iter()),
            Control::Compact(control) => Right(control.iter()),
        }
    }

    /// Every name that is not among `names`.
    pub fn except<'a>(
        &self,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> impl Iterator<Item = Row<'_>> {
        match self {
            Control::Othello(control) => Left(control.except(names)),
            Control::Compact(control) => Right(control.except(names)),
        }
    }

    pub fn get(&self, name: &[u8]) -> Option<Row<'_>> {
        either!(self, control => control.get(name))
    }

    pub fn len(&self) -> usize {
        either!(self, control => control.len())
    }

    pub fn to_batch(&self) -> Batch {
        either!(self, control => control.to_batch())
    }

    pub fn has_room(&self, batch: &Batch) -> bool {
        either!(self, control => control.has_room(batch))
    }

    pub fn set_version(&mut self, version: u64) {
        either!(self, control => control.set_version(version))
    }

    pub fn is_rebuilding(&self) -> bool {
        either!(self, control => control.is_rebuilding())
    }

    pub fn is_rebuilt(&self) -> bool {
        either!(self, control => control.is_rebuilt())
    }
}
