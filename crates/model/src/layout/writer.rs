//! The deltas of either layout, and the writer that applies them.

use othello::Error;

use super::choice::Layout;
use super::table::{SharedTable, Table, TableRef};

pub enum Delta {
    Othello(othello::Delta),
    Compact(compact::Delta),
}

pub enum Writer {
    Othello(othello::Writer),
    Compact(compact::Writer),
}

const OTHER_LAYOUT: Error = Error::Damaged("it is for the other layout");

impl Delta {
    /// The bytes of a delta do not say which layout they are for.
    pub fn from_bytes(layout: Layout, bytes: &[u8]) -> Result<Delta, Error> {
        match layout {
            Layout::Othello => othello::Delta::from_bytes(bytes).map(Delta::Othello),
            Layout::Compact => compact::Delta::from_bytes(bytes).map(Delta::Compact),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        either!(self, delta => delta.to_bytes())
    }

    /// Adds the steps of `later`, which the same control made next from the same version number.
    pub fn append(&mut self, later: Delta) {
        match (self, later) {
            (Delta::Othello(delta), Delta::Othello(later)) => delta.append(later),
            (Delta::Compact(delta), Delta::Compact(later)) => delta.append(later),
            _ => unreachable!("a control keeps its layout"),
        }
    }
}

impl Writer {
    pub fn new(table: Table) -> Writer {
        match table {
            Table::Othello(table) => Writer::Othello(othello::Writer::new(table)),
            Table::Compact(table) => Writer::Compact(compact::Writer::new(table)),
        }
    }

    pub fn table(&self) -> TableRef<'_> {
        match self {
            Writer::Othello(writer) => Table::Othello(writer.table()),
            Writer::Compact(writer) => Table::Compact(writer.table()),
        }
    }

    /// The table, for other threads to read.
    pub fn share(&self) -> SharedTable {
        match self {
            Writer::Othello(writer) => Table::Othello(writer.table().clone()),
            Writer::Compact(writer) => Table::Compact(writer.table().clone()),
        }
    }

    pub fn check(&self, delta: &Delta) -> Result<(), Error> {
        match (self, delta) {
            (Writer::Othello(writer), Delta::Othello(delta)) => writer.check(delta),
            (Writer::Compact(writer), Delta::Compact(delta)) => writer.check(delta),
            _ => Err(OTHER_LAYOUT),
        }
    }

    pub fn apply(&mut self, delta: &Delta) -> Result<(), Error> {
        match (self, delta) {
            (Writer::Othello(writer), Delta::Othello(delta)) => writer.apply(delta),
            (Writer::Compact(writer), Delta::Compact(delta)) => writer.apply(delta),
            _ => Err(OTHER_LAYOUT),
        }
    }

    #[cfg(feature = "stall")]
    pub fn stall<T>(&mut self, name: &[u8], while_stalled: impl FnOnce() -> T) -> T {
        either!(self, writer => writer.stall(name, while_stalled))
    }
}
