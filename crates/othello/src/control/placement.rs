//! What a control needs from a layout.

use super::batch::Batch;
use super::rows::Rows;
use crate::builder::Builder;
use crate::cell_bits::CellBits;
use crate::hash::{Hash, Hasher};
use crate::lookup::Readable;

/// The tables need another seed or size. Part of the batch may already have been applied.
pub struct NeedsRebuild;

/// Where a set of names lies in tables of one seed and size, and the updates that keep both.
pub trait Placement: Sized + Send + 'static {
    type Builder: Into<Builder>;
    type Table: Readable + std::fmt::Debug;
    type Delta;
    type Update;

    /// Places `rows`, whose names have `hashes`, in tables with room for `capacity` names. Gives
    /// the rows back if they need another seed.
    fn build(
        rows: Rows,
        hashed: (Hasher, Vec<Hash>),
        widths: &[CellBits],
        capacity: usize,
        builder: Builder,
    ) -> Result<Self, Rows>;

    fn rows(&self) -> &Rows;

    fn tables(&self) -> &[Self::Table];

    /// The index of the row whose name has `hash`.
    fn find(&self, hash: Hash) -> Option<u32>;

    /// The most names that these tables take.
    fn limit(&self) -> usize;

    /// Whether the tables are so near a limit that it is time to prepare the next ones.
    fn is_crowded(&self) -> bool;

    /// Applies `batch`, whose greatest values are below `bounds`, and returns each table's delta.
    fn apply(&mut self, batch: &Batch, bounds: &[u32]) -> Result<Vec<Self::Delta>, NeedsRebuild>;

    /// Wraps the outcome of an update, which is `None` if there are new tables.
    fn update(deltas: Option<Vec<Self::Delta>>) -> Self::Update;
}
