//! The data plane: ports, the lcores that poll them, and the forwarder that runs the lcores.
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod forwarder;
pub mod lcore;
pub mod port;
