//! The address of a switch, and the status of the session with it.

use std::os::unix::net::UnixStream;

use model::port::PortList;

use crate::net::{Addr, Security};
use crate::wire::Features;

/// How the controller reaches a switch.
pub enum Endpoint {
    /// A forwarder in another process, which the controller dials.
    Dial(Addr, Security),
    /// A connected socket to the management thread of this process.
    Own(UnixStream),
}

#[derive(Clone, Default)]
pub struct SwitchStatus {
    pub connected: bool,
    /// Why the switch is not keeping up with the routes, or `None` if it is keeping up.
    pub error: Option<String>,
    /// The table version that the switch has acknowledged on the current connection.
    pub applied: Option<u64>,
    /// The switch's ports, as it last listed them.
    pub ports: Option<PortList>,
    /// What the switch can do, by its last welcome message.
    pub features: Option<Features>,
    /// Whether the switch refuses this controller, in order to keep another owner's table.
    pub is_held_back: bool,
    /// Whether an operator has said that our table is to replace whichever the switch holds.
    pub adopts: bool,
    /// The latest values of `error` and of `applied`, which outlast a connection.
    pub last_error: Option<String>,
    pub last_applied: Option<u64>,
}

impl SwitchStatus {
    pub fn set_error(&mut self, error: String) {
        (self.error, self.last_error) = (Some(error.clone()), Some(error));
    }
}
