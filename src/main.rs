//! Concise: a packet forwarder that looks flat names up in an Othello table.
//!
//! docs/architecture.md says how the folders fit together.

// The code that frames pass through has no caller without DPDK, but is still built and tested.
#![cfg_attr(not(feature = "dpdk"), allow(dead_code, unused_imports))]

mod action;
mod api;
mod cli;
mod codec;
mod controller;
#[cfg(feature = "dpdk")]
mod dpdk;
mod file;
#[cfg(feature = "dpdk")]
mod forwarder;
mod frame;
mod lcore;
mod management;
mod name;
mod net;
#[cfg(feature = "dpdk")]
mod port;
mod protocol;
mod routes;
mod stats;
mod stop;
mod table;
mod traffic;

fn main() -> std::process::ExitCode {
    cli::main()
}
