//! Numbers that no other process picks.

use std::hash::{BuildHasher, RandomState};

/// A number drawn from the kernel's randomness. `fastrand` will not do for this: it is seeded from
/// the clock, so two processes that start together can draw the same numbers.
pub fn unique() -> u64 {
    RandomState::new().hash_one(())
}
