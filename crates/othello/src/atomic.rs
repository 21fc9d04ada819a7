//! The standard library's atomics, or loom's atomics when loom checks the reader and the writer.

#[cfg(loom)]
pub use loom::sync::atomic::*;
#[cfg(not(loom))]
pub use std::sync::atomic::*;
