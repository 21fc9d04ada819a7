//! `memif:` ports, which share rings of buffers with another process.
//!
//! DPDK's memif driver connects only once, and unmaps a departing peer's memory while the lcores
//! may still be reading it. Our driver speaks the same protocol, version 2.0. A thread of each port
//! connects and reconnects, and a connection's memory is unmapped only once no queue holds it.

mod control;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod handshake;
mod listener;
mod message;
mod queues;
mod ring;
mod settings;
mod thread;

pub use listener::Listeners;
pub use queues::open;
