//! What each lcore does: receive, names, hash, cells, action, transmit.

mod counters;
pub mod cpus;
mod idle;
mod learner;
mod outputs;
mod poll;

pub use counters::{Counter, Counters};
pub use idle::Idle;
pub use poll::{Lcore, PacketOutQueue};
