//! Safe wrappers over the parts of DPDK that Concise uses.
//!
//! This crate is internal to Concise, and its interface may change in any release.
#![allow(unsafe_code)]

mod dealer;
mod device;
mod eal;
mod hugepages;
mod logging;
mod mbuf;
mod options;
mod origin;
pub mod peers;
mod vhost;

pub use dealer::Dealer;
pub use device::{Device, Queues, RxQueue, TxQueue};
pub use eal::Eal;
pub use frame::BURST;
pub use hugepages::free_huge_megabytes;
pub use mbuf::{MAX_FRAME, Mbuf, Pool, free};
pub use options::EalOptions;
pub use origin::{Origin, OriginField};
