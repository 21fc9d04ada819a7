//! Bindings to the system's DPDK, to `shim.h` and to `peers.h`. The shim wraps whatever is inline
//! in DPDK's headers or moves between its releases. `peers.h` sets up DPDK's tables for benchmarks.
//!
//! This crate is internal to Concise, and its interface may change in any release.
#![allow(non_camel_case_types, non_upper_case_globals, clippy::all)]

include!(concat!(env!("OUT_DIR"), "/dpdk.rs"));
