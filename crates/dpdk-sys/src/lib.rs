//! Bindings to the system's DPDK and to `shim.h`, which stands in for whatever is inline in DPDK's
//! headers or moves between its releases. They are for Concise alone, and change with it.
//!
//! This crate is internal to Concise, and its interface may change in any release.
#![allow(non_camel_case_types, non_upper_case_globals, clippy::all)]

include!(concat!(env!("OUT_DIR"), "/dpdk.rs"));
