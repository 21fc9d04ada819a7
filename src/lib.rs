//! Concise: a packet forwarder that looks flat names up in an Othello table.
//!
//! docs/architecture.md says how the folders fit together. This is a library so that the binary and the
//! C interface can share it, and has no Rust interface.

// The code that frames pass through has no caller without DPDK, but is still built and tested.
#![cfg_attr(not(feature = "dpdk"), allow(dead_code, unused_imports))]

mod action;
mod api;
#[cfg(feature = "dpdk")]
mod bench;
mod c;
mod cli;
mod codec;
mod controller;
#[cfg(feature = "dpdk")]
mod dpdk;
mod file;
#[cfg(feature = "dpdk")]
mod forwarder;
mod frame;
#[cfg(any(test, fuzz))]
pub mod fuzz;
#[cfg(feature = "dpdk")]
mod host;
mod lcore;
mod learning;
mod management;
mod metrics;
mod name;
mod net;
mod openflow;
#[cfg(feature = "dpdk")]
mod port;
mod protocol;
mod routes;
mod stats;
mod stop;
mod table;
mod traffic;

#[doc(hidden)]
pub use cli::main;
