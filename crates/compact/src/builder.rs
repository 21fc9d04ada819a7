//! Building a table from a fixed set of names and values.

use othello::parts::atomic::Ordering::Relaxed;
use othello::parts::{Entries, Readable};
use othello::{CellBits, Error};

use crate::build;
use crate::shape::Shape;
use crate::table::Table;

/// The settings from which tables are built. The defaults are 16-bit cells and a random seed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Builder(othello::Builder);

impl Builder {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn cell_bits(self, bits: CellBits) -> Self {
        Builder(self.0.cell_bits(bits))
    }

    /// Fixes the seed, so that the same entries give the same table, bit for bit.
    pub fn seed(self, seed: u64) -> Self {
        Builder(self.0.seed(seed))
    }

    /// Builds the table of `entries`, each a name and its value. An entry may be repeated.
    pub fn build<N, I>(&self, entries: I) -> Result<Table, Error>
    where
        N: AsRef<[u8]>,
        I: IntoIterator<Item = (N, u32), IntoIter: Clone>,
    {
        let entries = Entries::new(&self.0, entries.into_iter())?;
        for (hasher, hashes) in entries.attempts() {
            if let Some((occupancy, duplicates)) =
                build::place(hashes, Shape::for_names(entries.values.len()))
                && entries.are_repeats(&duplicates)?
            {
                let table = build::table(&occupancy, hasher, entries.bits, &entries.values);
                table.bound.store(entries.bound, Relaxed);
                table
                    .figures()
                    .names
                    .store((entries.values.len() - duplicates.len()) as u32, Relaxed);
                return Ok(table);
            }
        }
        Err(Error::Collision)
    }
}

/// Takes the width and the seed.
impl From<othello::Builder> for Builder {
    fn from(builder: othello::Builder) -> Self {
        Builder(builder)
    }
}

impl From<Builder> for othello::Builder {
    fn from(builder: Builder) -> Self {
        builder.0
    }
}
