//! The `concise` binary, driven as users drive it.
#![cfg_attr(not(feature = "dpdk"), allow(dead_code, unused_imports, unused_macros))]

#[macro_use]
mod support;

#[cfg(feature = "dpdk")]
mod captures;
#[cfg(feature = "dpdk")]
mod hosts;
mod offline;
#[cfg(feature = "dpdk")]
mod peers;
