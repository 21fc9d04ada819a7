//! Concise: a packet forwarder that looks flat names up in an Othello table.
//!
//! docs/architecture.md says how the folders fit together.

// The code that frames pass through has no caller without DPDK, but is still built and tested.
#![cfg_attr(not(feature = "dpdk"), allow(dead_code, unused_imports))]

mod action;
mod api;
#[cfg(feature = "dpdk")]
mod bench;
mod cli;
mod codec;
mod controller;
#[cfg(feature = "dpdk")]
mod dpdk;
mod file;
#[cfg(feature = "dpdk")]
mod forwarder;
mod frame;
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

fn main() -> std::process::ExitCode {
    return_large_blocks();
    cli::main()
}

/// Left to itself, glibc learns from a load of routes to keep blocks of up to 32 MB when they are
/// freed, which doubles a controller's memory for good.
#[allow(unsafe_code)]
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a parameter of the allocator, and no other thread runs yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}
