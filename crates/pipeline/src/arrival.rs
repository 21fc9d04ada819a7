//! How each frame of an input has come.

use std::net::{IpAddr, Ipv4Addr};

use model::port::{PortId, PortSet};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Arrival {
    pub port: PortId,
    /// These two mean something only if `port` is a tunnel.
    pub vni: u32,
    pub endpoint: IpAddr,
}

impl Arrival {
    /// The arrival of a frame that has not come out of a tunnel.
    pub fn direct(port: PortId) -> Arrival {
        Arrival { port, vni: 0, endpoint: Ipv4Addr::UNSPECIFIED.into() }
    }
}

/// The arrival of each frame of an input, at the frame's position. The list is empty if no frame
/// has come out of a tunnel.
pub struct Arrivals {
    pub list: Vec<Arrival>,
    /// The ports in the list.
    pub ports: PortSet,
}

impl Arrivals {
    pub fn with_capacity(frames: usize) -> Arrivals {
        Arrivals { list: Vec::with_capacity(frames), ports: PortSet::EMPTY }
    }

    /// The one port that all frames are from, if there is one. `own` is the port of the input.
    #[inline(always)]
    pub fn sole_port(&self, own: PortId) -> Option<PortId> {
        if self.list.is_empty() { Some(own) } else { self.ports.only() }
    }

    /// Makes `ports` true of the list again, after frames have been added or taken.
    pub fn recount(&mut self, own: PortId) {
        self.ports = self.list.iter().map(|arrival| arrival.port).collect();
        if self.ports == own.into() {
            self.list.clear();
        }
    }
}
