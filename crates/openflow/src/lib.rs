//! OpenFlow 1.3, which presents each switch as a datapath with one exact-match table and a few
//! rules. docs/openflow.md is the manual.
//!
//! Only `connection` uses sockets. `request` and `reply` are the codec, which is built on `oxm` and
//! `actions`. `session` is the state machine. `table` turns flow-mods into edits of routes, and
//! `flows` takes those to the controller. `timeouts` removes the flows that have expired.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod actions;
mod attributes;
mod connection;
mod errors;
mod flow;
mod flows;
mod form;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod layout;
mod oxm;
mod packet_out;
mod ports;
mod refusals;
mod reply;
mod request;
mod roles;
mod select;
mod session;
mod table;
#[cfg(test)]
mod tests;
mod timeouts;
mod wire;

pub use attributes::read_attributes;
pub use connection::{Datapath, Settings};
pub use oxm::check;
