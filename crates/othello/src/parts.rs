//! The parts that do not depend on how a table lays its cells out. The `compact` crate builds its
//! own layout from them. They are not a public interface, and may change in any release.

/// The atomics of the standard library, or those of loom in a build for loom.
pub mod atomic {
    pub use crate::atomic::*;
}

pub use crate::builder::Entries;
pub use crate::cells::{Cells, View, fill_with_noise};
pub use crate::control::{Column, ControlOf, NeedsRebuild, Placement, Rows, unknown_value};
pub use crate::guard::{Counters, Guard};
pub use crate::hash::{Hash, Hasher, ID as HASH_ID, scramble};
#[cfg(target_arch = "x86_64")]
pub use crate::kernel::scale_avx2;
pub use crate::kernel::{BATCH, GROUP, GROUPS, Hashed, Kernel, Probes, Results};
pub use crate::lookup::{Figures, Readable};
pub use crate::pages::Pages;
pub use crate::prefetch::prefetch;
