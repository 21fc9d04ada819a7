//! The names that a control holds, each in a row that keeps its index for as long as the name
//! stays.

use super::batch::{Batch, Row};
use crate::cell_bits::CellBits;
use crate::hash::scramble;

pub struct Rows {
    /// A row that has no value in any table is free.
    pub(super) all: Batch,
    free: Vec<u32>,
}

/// The values that the rows have in one table, with an unknown value for each row that has none.
pub struct Column {
    pub values: Vec<u32>,
    pub bound: u32,
    pub names: u32,
}

impl Rows {
    /// The rows must have distinct names, and each must have a value in some table.
    pub(super) fn new(all: Batch) -> Rows {
        Rows { all, free: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.all.len() - self.free.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, index: u32) -> Row<'_> {
        self.all.row(index as usize)
    }

    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        self.all.iter().filter(|row| !row.is_absent())
    }

    /// Stores a new name, and returns its index.
    pub fn insert(&mut self, row: Row) -> u32 {
        let Some(index) = self.free.pop() else {
            self.all.append(row);
            return self.all.len() as u32 - 1;
        };
        self.all.replace(index as usize, row);
        index
    }

    /// Gives the name at `index` the values of `row`. If it has none, the index becomes free.
    pub fn update(&mut self, index: u32, row: Row) {
        self.all.set_values(index as usize, row.values);
        self.free.extend(row.is_absent().then_some(index));
    }

    #[inline]
    pub fn prefetch(&self, index: u32) {
        self.all.prefetch(index as usize);
    }

    pub fn column(&self, table: usize, bits: CellBits, rng_state: &mut u64) -> Column {
        // The values of one table lie far apart in the rows, so they are gathered in one pass.
        let mut values: Vec<_> =
            self.all.iter().map(|row| row.value(table).unwrap_or(u32::MAX)).collect();
        let present = || values.iter().filter(|&&value| value != u32::MAX);
        let (bound, names) =
            (present().max().map_or(0, |greatest| greatest + 1), present().count() as u32);
        for absent in values.iter_mut().filter(|value| **value == u32::MAX) {
            *absent = unknown_value(bound, bits, rng_state);
        }
        Column { values, bound, names }
    }
}

/// Returns a random value that means "unknown", if the cells have a value to spare.
///
/// The value must differ each time. Later updates XOR their masks into the value of a removed name.
/// If all removed names had the same value, the mask of one removal could give another removed name
/// a valid value again.
pub fn unknown_value(bound: u32, bits: CellBits, rng_state: &mut u64) -> u32 {
    *rng_state = scramble(*rng_state);
    let spare = u64::from(bits.values() - bound);
    (bound + (((*rng_state >> 32) * spare) >> 32) as u32) & bits.mask()
}
