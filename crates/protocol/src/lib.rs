//! The control protocol, which is where the controller and the data plane meet. docs/protocol.md
//! specifies it.
//!
//! `wire` has the messages and `net` has their transport. `client` is the controller's end of a
//! connection, and the crate `agent` is the forwarder's. `stats` has the counters that both show.
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod client;
pub mod net;
pub mod stats;
pub mod wire;
