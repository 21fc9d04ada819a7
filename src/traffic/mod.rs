//! A generator and checker of traffic, for trying a forwarder.

mod compose;
pub mod generate;
mod latency;
#[cfg(feature = "dpdk")]
mod run;
mod script;

#[cfg(test)]
pub use compose::Composer;
pub use latency::Latency;
#[cfg(feature = "dpdk")]
pub use run::{Pace, Report, Run};
pub use script::{Fate, Script};
