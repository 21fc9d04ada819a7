//! The arrays A and B, end to end, at any of the six widths.

#[cfg_attr(loom, path = "model.rs")]
mod raw;

pub use raw::{Cells, View};

use crate::hash::scramble;

/// Gives the bytes of new cells random values, which depend only on `seed`.
pub fn fill_with_noise(bytes: &mut [u8], seed: u64) {
    for (bytes, at) in bytes.chunks_mut(8).zip(0..) {
        bytes.copy_from_slice(&scramble(seed ^ at).to_le_bytes()[..bytes.len()]);
    }
}
