//! The lcores. Each one receives frames, looks up their names in the FIB and transmits them.

mod context;
mod counters;
pub mod cpus;
mod dispatch;
mod idle;
mod learner;
mod outputs;
mod poll;
mod remote;

pub use context::Context;
pub use counters::{Counter, Counters};
pub use outputs::TxShare;
pub use poll::Lcore;
pub use remote::{Lcores, Mailbox};
