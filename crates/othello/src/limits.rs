//! The sizes that a table can have.

use std::ops::RangeInclusive;

/// The most names in a table, which keeps the index of every cell within 32 bits.
pub const MAX_NAMES: usize = 500_000_000;

/// At two cells a name the graph grows a giant component, full of cycles.
pub(crate) const CELLS_PER_NAME: RangeInclusive<f64> = 2.08..=8.0;
