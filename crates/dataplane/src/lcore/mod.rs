//! The lcores. Each one receives frames, looks up their names in the FIB and transmits them.

mod counters;
pub mod cpus;
mod idle;
mod learner;
mod outputs;
mod poll;

pub use counters::{Counter, Counters};
pub use idle::Idle;
pub use poll::{Lcore, PacketOutQueue};
