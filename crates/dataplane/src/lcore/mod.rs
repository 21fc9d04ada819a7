//! The lcores. Each one receives frames, runs the pipeline on them and transmits them.

mod context;
pub mod cpus;
mod idle;
mod outputs;
mod poll;
mod remote;
mod transmit;

pub use context::Context;
pub use poll::Lcore;
pub use remote::{Lcores, Mailbox};
pub use transmit::TxShare;
