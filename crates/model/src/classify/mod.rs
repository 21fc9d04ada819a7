//! The classifier: a burst of frames goes in, and a verdict for each frame comes out.
//!
//! The classifier is plain Rust over slices, so the lcores and the C library share it, and its
//! tests need no DPDK.

mod classifier;
mod slow_path;
#[cfg(test)]
mod tests;
mod verdict;

pub use classifier::{Classifier, MAX_FRAMES, MacLookup, OwnTable};
pub use slow_path::is_refused;
pub use verdict::{DropReason, Verdict};
