//! The lcores. Each one receives frames, looks up their names in the FIB and transmits them.

mod context;
mod counters;
pub mod cpus;
mod dispatch;
mod idle;
mod learner;
mod outputs;
mod poll;

pub use context::Context;
pub use counters::{Counter, Counters};
pub use poll::Lcore;
