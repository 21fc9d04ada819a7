//! The control side: it holds the names, and works out what each update does to the tables.

mod batch;
mod forest;
mod generic;
#[doc(hidden)]
mod placement;
#[doc(hidden)]
mod rows;
mod state;
#[cfg(test)]
mod tests;

pub use batch::{Batch, Row};
pub use generic::ControlOf;
pub use placement::{NeedsRebuild, Placement};
pub use rows::{Column, Rows, unknown_value};
pub use state::Update;

/// A set of names, and one or more tables of those names that are kept up to date.
///
/// Each table has its own values and cell width. All tables share one graph, so the work on the
/// graph is done once. The tables grow, shrink and change their seed automatically: a background
/// thread builds new tables while updates continue, and a later update switches to them.
pub type Control = ControlOf<state::State>;
