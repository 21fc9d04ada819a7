//! What each lcore does: receive, names, hash, cells, action, transmit.

mod counters;
pub mod cpus;
mod decide;
mod idle;
#[cfg(feature = "dpdk")]
mod outputs;
#[cfg(feature = "dpdk")]
mod poll;
mod rules;
mod sources;
#[cfg(test)]
mod tests;
mod tray;
mod verdict;

pub use counters::{Counter, Counters};
pub use decide::Decider;
pub use idle::Idle;
#[cfg(feature = "dpdk")]
pub use poll::{Lcore, Outbox};
pub use sources::{Interest, Reports, Sighting, Station};
pub use tray::{Filter, Sample, Tray, Trays};
pub use verdict::{Reason, Verdict};
