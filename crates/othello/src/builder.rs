//! Building a table from a fixed set of names and values.

use crate::atomic::Ordering::Relaxed;
use crate::cell_bits::CellBits;
use crate::error::Error;
use crate::hash::{Hash, Hasher, random_seed, scramble};
use crate::kernel::Kernel;
use crate::limits::{CELLS_PER_NAME, MAX_NAMES};
use crate::peel::Plan;
use crate::table::Table;

/// How many seeds are tried. At worst one seed in a hundred fails, so they never all fail by
/// chance.
const ATTEMPTS: usize = 16;

/// The settings from which tables are built.
#[derive(Clone, Copy, Debug)]
pub struct Builder {
    bits: CellBits,
    cells_per_name: f64,
    seed: Option<u64>,
}

impl Default for Builder {
    fn default() -> Self {
        Builder { bits: CellBits::default(), cells_per_name: 2.34, seed: None }
    }
}

impl Builder {
    /// Returns the default settings: 16-bit cells, 2.34 cells for each name, and a random seed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the width of the cells.
    pub fn cell_bits(self, bits: CellBits) -> Self {
        Builder { bits, ..self }
    }

    /// Sets the size of the table, from 2.08 to 8 cells for each name. Fewer cells make updates
    /// slower.
    pub fn cells_per_name(self, cells_per_name: f64) -> Result<Self, Error> {
        match CELLS_PER_NAME.contains(&cells_per_name) {
            true => Ok(Builder { cells_per_name, ..self }),
            false => Err(Error::CellsPerName),
        }
    }

    /// Fixes the seed, so that the same entries give the same table, bit for bit.
    pub fn seed(self, seed: u64) -> Self {
        Builder { seed: Some(seed), ..self }
    }

    /// Builds the table of `entries`, each a name and its value. An entry may be repeated.
    pub fn build<N, I>(&self, entries: I) -> Result<Table, Error>
    where
        N: AsRef<[u8]>,
        I: IntoIterator<Item = (N, u32), IntoIter: Clone>,
    {
        let entries = Entries::new(self, entries.into_iter())?;
        let half = self.half(entries.values.len());
        for (hasher, hashes) in entries.attempts() {
            if let Some(plan) = Plan::new(&hashes, half)
                && entries.are_repeats(&plan.duplicates)?
            {
                let table = plan.table(hasher, self.bits, &entries.values);
                table.bound.store(entries.bound, Relaxed);
                return Ok(table);
            }
        }
        Err(Error::Collision)
    }

    /// Returns the number of cells in each array of a table for `names` names.
    pub(crate) fn half(&self, names: usize) -> u32 {
        ((names as f64 * self.cells_per_name / 2.0).ceil() as u32).max(1).next_multiple_of(8)
    }

    /// Returns the settings for the table that replaces a table with `seed`.
    pub(crate) fn after(self, seed: u64) -> Self {
        Builder { seed: self.seed.map(|_| scramble(seed)), ..self }
    }

    /// Returns the hashers to try, in order.
    pub(crate) fn hashers(&self) -> impl Iterator<Item = Hasher> + use<> {
        let first = self.seed.unwrap_or_else(random_seed);
        let seeds = std::iter::successors(Some(first), |&seed| Some(scramble(!seed)));
        seeds.take(ATTEMPTS).map(Hasher::new)
    }
}

/// The checked entries of a table that is to be built.
#[doc(hidden)]
pub struct Entries<I> {
    builder: Builder,
    entries: I,
    pub bits: CellBits,
    pub values: Vec<u32>,
    /// One more than the greatest value.
    pub bound: u32,
}

impl<N: AsRef<[u8]>, I: Iterator<Item = (N, u32)> + Clone> Entries<I> {
    pub fn new(builder: &Builder, entries: I) -> Result<Self, Error> {
        let values: Vec<u32> = entries.clone().map(|(_, value)| value).collect();
        let greatest = values.iter().copied().max();
        greatest.map_or(Ok(()), |value| builder.bits.check(value))?;
        if values.len() > MAX_NAMES {
            return Err(Error::TooManyNames);
        }
        let bound = greatest.map_or(0, |value| value + 1);
        Ok(Entries { builder: *builder, entries, bits: builder.bits, values, bound })
    }

    /// The hashers to try, each with the hashes that it gives the names.
    pub fn attempts(&self) -> impl Iterator<Item = (Hasher, Vec<Hash>)> {
        let kernel = Kernel::detect();
        self.builder.hashers().map(move |hasher| {
            (
                hasher,
                self.entries.clone().map(|(name, _)| kernel.hash(&hasher, name.as_ref())).collect(),
            )
        })
    }

    /// Whether the two entries of each pair, which share a hash, can share their value too. It is
    /// an error if one name has two values.
    pub fn are_repeats(&self, pairs: &[[u32; 2]]) -> Result<bool, Error> {
        let mut pairs = pairs.iter().map(|pair| pair.map(|entry| entry as usize));
        let name = |at| self.entries.clone().nth(at).map(|(name, _)| name.as_ref().to_vec());
        match pairs.find(|&[x, y]| self.values[x] != self.values[y]) {
            Some([first, second]) if name(first) == name(second) => {
                Err(Error::Conflict { first, second })
            }
            differing => Ok(differing.is_none()),
        }
    }
}
