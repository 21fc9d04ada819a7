//! Several controllers that share one state in etcd. docs/cluster.md describes what users see, and
//! docs/formats.md describes the keys.
//!
//! The state is a log of commits. One controller holds the leader's key and appends to the log.
//! The others read the log into memory, so that each is ready to lead.

mod backup;
mod candidate;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod keys;
mod leadership;
mod log;
mod member;
mod record;
mod store;

pub use backup::{export, import};
pub use candidate::Candidate;
pub use member::Member;

#[cfg(test)]
mod tests;
