//! Where a switch is, and how its session is doing.

use std::os::unix::net::UnixStream;

use model::port::PortName;

use crate::net::{Addr, Security};

/// Where a switch is.
pub enum Endpoint {
    Dial(Addr, Security),
    /// The management thread of this process.
    Own(UnixStream),
}

#[derive(Clone, Default)]
pub struct SwitchStatus {
    pub connected: bool,
    /// Why it is not keeping up, if it is not.
    pub error: Option<String>,
    /// The version that it has acknowledged on this connection.
    pub applied: Option<u64>,
    /// As of its last welcome.
    pub ports: Option<Vec<PortName>>,
}
