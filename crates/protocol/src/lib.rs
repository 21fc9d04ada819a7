//! The control protocol, which is where the controller and the data plane meet. docs/protocol.md
//! specifies it.
//!
//! `wire` has the messages and `net` has their transport. `management` is the forwarder's end of a
//! connection, and `client` is the controller's end. `stats` has the counters that both ends show.
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod client;
pub mod management;
pub mod net;
pub mod stats;
pub mod wire;
