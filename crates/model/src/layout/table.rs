//! A table of either layout.

use std::borrow::Borrow;
use std::sync::Arc;

use othello::parts::{Probes, Readable};
use othello::{Answer, Builder, CellBits, Error};

use super::choice::Layout;

/// A table that is owned. The parameters let it be borrowed or shared instead.
#[derive(Clone, Copy)]
pub enum Table<O = othello::Table, C = compact::Table> {
    Othello(O),
    Compact(C),
}

pub type TableRef<'a> = Table<&'a othello::Table, &'a compact::Table>;
pub type SharedTable = Table<Arc<othello::Table>, Arc<compact::Table>>;

impl Table {
    pub fn build<N: AsRef<[u8]>>(
        layout: Layout,
        builder: Builder,
        entries: impl Iterator<Item = (N, u32)> + Clone,
    ) -> Result<Table, Error> {
        match layout {
            Layout::Othello => builder.build(entries).map(Table::Othello),
            Layout::Compact => compact::Builder::from(builder).build(entries).map(Table::Compact),
        }
    }

    pub fn from_bytes(image: &[u8]) -> Result<Table, Error> {
        match image.starts_with(compact::MAGIC) {
            false => othello::Table::from_bytes(image).map(Table::Othello),
            true => compact::Table::from_bytes(image).map(Table::Compact),
        }
    }
}

impl<O: Borrow<othello::Table>, C: Borrow<compact::Table>> Table<O, C> {
    pub fn borrowed(&self) -> TableRef<'_> {
        match self {
            Table::Othello(table) => Table::Othello(table.borrow()),
            Table::Compact(table) => Table::Compact(table.borrow()),
        }
    }

    pub fn layout(&self) -> Layout {
        if let Table::Othello(_) = self { Layout::Othello } else { Layout::Compact }
    }

    /// The layout is chosen once for the whole batch.
    #[inline(always)]
    pub fn get_batch<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
        either!(self, table => table.borrow().get_batch(names, answers))
    }

    /// Starts loading the cells of one burst of names.
    #[inline(always)]
    pub fn probe<N: AsRef<[u8]>>(&self, names: &[N], probes: &mut Probes) {
        either!(self, table => table.borrow().probe(names, probes))
    }

    /// Answers the names that this table has probed, unless that meets an update.
    #[inline(always)]
    pub fn answer_probed(&self, probes: &Probes, answers: &mut [Answer]) -> bool {
        either!(self, table => table.borrow().answer_probed(probes, answers))
    }

    #[inline(always)]
    pub fn answer(&self, name: &[u8]) -> Answer {
        either!(self, table => table.borrow().answer(name))
    }

    pub fn get(&self, name: &[u8]) -> Option<u32> {
        either!(self, table => table.borrow().get(name))
    }

    pub fn len(&self) -> usize {
        either!(self, table => table.borrow().len())
    }

    pub fn size(&self) -> usize {
        either!(self, table => table.borrow().size())
    }

    pub fn cell_bits(&self) -> CellBits {
        either!(self, table => table.borrow().cell_bits())
    }

    pub fn seed(&self) -> u64 {
        either!(self, table => table.borrow().seed())
    }

    pub fn version(&self) -> u64 {
        either!(self, table => table.borrow().version())
    }

    pub fn describe_kernel(&self) -> String {
        either!(self, table => table.borrow().describe_kernel())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        either!(self, table => table.borrow().to_bytes())
    }
}
