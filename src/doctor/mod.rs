//! What stands between this host and a good run, and the command that fixes each thing.
//!
//! `concise doctor` prints all of it. A forwarder that fails to start prints the problems, since DPDK's
//! own account seldom names the cause.

mod examine;
mod finding;
mod host;
mod machine;
mod nic;
#[cfg(test)]
mod tests;

pub use finding::{Finding, Grade};
pub use host::Host;
