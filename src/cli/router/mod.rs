//! The flags and the command for routed ports.

#[cfg(feature = "dpdk")]
pub mod flags;
pub mod neighbor;
