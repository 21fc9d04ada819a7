//! OpenFlow 1.3, which presents each switch as a datapath with one exact-match table.
//! docs/openflow.md is the manual.
//!
//! Only `connection` uses sockets. `request` and `reply` are the codec, which is built on `oxm` and
//! `actions`. `session` is the state machine. `table` turns flow-mods into edits of routes, and
//! `flows` takes those to the controller.

mod actions;
mod connection;
mod flows;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod layout;
mod oxm;
mod reply;
mod request;
mod session;
mod table;
#[cfg(test)]
mod tests;
mod wire;

pub use connection::{Datapath, Settings};
pub use oxm::check;
