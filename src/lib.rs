//! The `concise` program: its command line, and the tools that are part of it.
//!
//! docs/architecture.md says how the crates fit together. This is a library only so that the fuzz
//! targets can reach its parsers. It is internal to Concise, and has no public Rust interface.

// Without DPDK there is no `forward`, which alone uses some of the controller's set-up.
#![cfg_attr(not(feature = "dpdk"), allow(dead_code))]

#[cfg(feature = "dpdk")]
mod bench;
mod cli;
#[cfg(feature = "dpdk")]
mod doctor;
mod metrics;
#[cfg(feature = "dpdk")]
mod traffic;

#[doc(hidden)]
pub use cli::{main, parse_only};
