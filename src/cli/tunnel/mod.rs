//! The flags for tunnel ports, and for test traffic in a tunnel.

pub mod flags;
pub mod traffic;
