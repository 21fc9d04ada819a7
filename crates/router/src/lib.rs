//! What routed ports do beside the lcores: they resolve neighbours, answer ARP, neighbour discovery
//! and pings, and tell senders of packets that could not be routed.
//!
//! [`Router`] is a state machine with no sockets and no clock. It takes what the lcores have left
//! in the switch's inbox, and gives frames to send.
//!
//! This crate is internal to Concise, and its interface may change in any release.

#[cfg(any(test, feature = "fuzz"))]
mod bed;
pub mod discovery;
mod errors;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod local;
mod mld;
mod packet;
mod resolver;
mod router;
#[cfg(test)]
mod tests;

pub use resolver::MAX_HOSTS;
pub use router::{Output, Router};
