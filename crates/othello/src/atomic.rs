//! The atomics of the standard library, or those of loom when it checks the reader and the writer.

#[cfg(loom)]
pub use loom::sync::atomic::*;
#[cfg(not(loom))]
pub use std::sync::atomic::*;
