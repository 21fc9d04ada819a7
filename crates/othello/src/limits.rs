//! The sizes that a table can have.

use std::ops::RangeInclusive;

/// The most names that a table holds. This limit keeps the index of every cell within 32 bits.
pub const MAX_NAMES: usize = 500_000_000;

/// The allowed number of cells for each name. At two cells for each name, the graph grows a giant
/// component that is full of cycles.
pub(crate) const CELLS_PER_NAME: RangeInclusive<f64> = 2.08..=8.0;
