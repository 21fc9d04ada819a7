//! The checks of whether a host is ready to run a forwarder, each with the command that fixes it.
//!
//! `concise doctor` prints every finding. A forwarder that fails to start prints only the problems,
//! because DPDK's own errors seldom name the cause.

mod examine;
mod finding;
mod host;
mod machine;
mod nic;
#[cfg(test)]
mod tests;
mod vendors;

pub use finding::{Finding, Grade};
pub use host::Host;
