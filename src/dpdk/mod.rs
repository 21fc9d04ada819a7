//! Safe wrappers over DPDK, and over the two kinds of kernel device that we drive ourselves.
#![allow(unsafe_code)]

mod device;
mod eal;
pub mod kernel;
mod log;
mod mbuf;
mod options;
pub mod peers;

pub use device::{Device, Queues, RxQueue, TxQueue};
pub use eal::Eal;
pub use mbuf::{MAX_FRAME, Mbuf, Pool, free};
pub use options::Needs;

/// The most frames received or sent at once. Lookups overlap their cache misses within a burst, so
/// a backlog is cleared faster in long ones; without a backlog bursts are short anyway.
pub const BURST: usize = 128;

/// Turns DPDK's 0 or negative errno into a result, with what it logged about the failure.
fn check(code: std::ffi::c_int) -> anyhow::Result<()> {
    if code < 0 { Err(log::failure(-code)) } else { Ok(()) }
}
