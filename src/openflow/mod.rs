//! OpenFlow 1.3: each switch as a datapath with one exact-match table. docs/openflow.md is its manual.
//!
//! All but `connection` is free of sockets. `request` and `reply` are the codec, over `oxm` and
//! `actions`; `session` is the state machine; `table` turns flow-mods into edits of routes.

mod actions;
mod connection;
#[cfg(any(test, fuzz))]
pub mod fuzz;
mod oxm;
mod reply;
mod request;
mod session;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

pub use connection::Datapath;
pub use oxm::check;

use crate::action::PortName;
use crate::name::Match;
use crate::net::{Addr, Listener, Security};
use crate::table::PortId;

/// One switch's.
pub struct Settings {
    pub listeners: Vec<Listener>,
    pub controllers: Vec<(Addr, Security)>,
    pub id: Option<u64>,
}

/// What gives a message its meaning: the switch's match, and its ports, which are numbered from 1.
#[derive(Clone)]
struct Shape {
    fields: Match,
    ports: Arc<[PortName]>,
}

impl Shape {
    fn port(&self, number: u32) -> Option<PortId> {
        let index = (number as usize).checked_sub(1)?;
        (index < self.ports.len().min(crate::table::MAX_PORTS)).then(|| PortId::new(index))
    }

    fn number(&self, name: &[u8]) -> Option<u32> {
        self.ports
            .iter()
            .zip(1..)
            .find(|(port, _)| port.as_str().as_bytes() == name)
            .map(|(_, number)| number)
    }
}
