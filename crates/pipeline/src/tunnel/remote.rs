//! The far end of a tunnel.

use std::net::{IpAddr, Ipv4Addr};

use frame::MacWord;
use model::port::{PortId, PortList};

use crate::router::neighbor::{HeldNeighbor, NeighborKey, Reach};
use crate::router::neighbors::Neighbors;

#[derive(Clone)]
pub struct Remote {
    pub address: IpAddr,
    /// `None` if no routed port reaches the address.
    pub way: Option<Way>,
}

/// The port of the underlay, and the endpoint or the gateway on its link.
#[derive(Clone)]
pub struct Way {
    pub port: PortId,
    pub neighbor: HeldNeighbor,
}

/// An IPv4 endpoint, with the port and the MAC of the neighbour that reaches it.
#[derive(Clone, Copy)]
pub struct Reached {
    pub mac: MacWord,
    pub address: Ipv4Addr,
    pub port: PortId,
}

impl Remote {
    pub fn new(local: IpAddr, address: IpAddr, ports: &PortList, neighbors: &Neighbors) -> Remote {
        let way = ports.way_to(local, address).ok().and_then(|(port, address)| {
            Some(Way { port, neighbor: neighbors.hold(NeighborKey { port, address })? })
        });
        Remote { address, way }
    }

    pub fn has_failed(&self) -> bool {
        self.way.as_ref().is_none_or(|way| way.neighbor.reach() == Reach::Failed)
    }
}
