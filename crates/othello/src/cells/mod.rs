//! The arrays A and B, end to end, at any of the six widths.

#[cfg_attr(loom, path = "model.rs")]
mod raw;

pub(crate) use raw::{Cells, View};
