//! One next hop.

use std::net::IpAddr;

use frame::{Mac, ipip};
use model::action::{self, Hop};
use model::port::{PortId, PortSet};

use crate::router::neighbor::{HeldNeighbor, NeighborKey, Reach};
use crate::switch::Switch;
use crate::tunnel::remote::Remote;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HopId(pub(crate) u32);

#[derive(Clone, Default)]
pub struct NextHop {
    pub port: PortId,
    pub via: Via,
    /// The VLAN in which a routed frame leaves, if it changes its VLAN.
    pub vlan: Option<u16>,
    /// The endpoint, if the port is a tunnel.
    pub remote: Option<Remote>,
    /// The source and the destination of the outer header, if the packet goes by IP-in-IP.
    pub ipip: Option<[IpAddr; 2]>,
}

/// Where the destination MAC of a routed frame comes from.
#[derive(Clone, Default)]
pub enum Via {
    /// The frame is not routed.
    None,
    Mac(Mac),
    Neighbor(HeldNeighbor),
    /// The switch lacks the port.
    NoPort,
    /// The port cannot reach the address.
    #[default]
    Unreachable,
}

impl NextHop {
    pub(super) fn of(hop: &Hop, switch: &Switch) -> NextHop {
        let Some(port) = switch.find(&hop.port) else {
            return NextHop { via: Via::NoPort, ..NextHop::default() };
        };
        let settings = &switch.ports[port.index()].settings;
        let remote = match (&settings.endpoint, hop.to) {
            _ if hop.is_plain() => None,
            (None, None) => None,
            (Some(own), Some(to)) => {
                let remote = Remote::new(own.address, to, switch.list(), &switch.neighbors);
                switch.inbox.wake();
                Some(remote)
            }
            _ => return NextHop::default(),
        };
        let ipip = match hop.via {
            Some(action::Via::Ipip(to)) => match settings.addressing.source_for(to) {
                Some(own) => Some([own, to]),
                None => return NextHop::default(),
            },
            _ => None,
        };
        let via = match hop.via {
            None => return NextHop { port, via: Via::None, vlan: None, remote, ipip },
            Some(action::Via::Mac(mac)) => Via::Mac(mac),
            Some(action::Via::Ip(address) | action::Via::Ipip(address)) => {
                let neighbor = settings.addressing.neighbor_for(address).ok();
                let held = neighbor
                    .and_then(|address| switch.neighbors.hold(NeighborKey { port, address }));
                switch.inbox.wake();
                held.map_or(Via::Unreachable, Via::Neighbor)
            }
        };
        NextHop { port, via, vlan: hop.vlan.or(settings.routed_vlan()), remote, ipip }
    }

    /// The longest packet that fits the port, with any outer header of IP-in-IP.
    #[inline]
    pub fn mtu(&self, switch: &Switch) -> usize {
        let overhead = self.ipip.map_or(0, |[_, to]| ipip::overhead(to));
        switch.ports[self.port.index()].mtu.saturating_sub(overhead)
    }

    /// The port, and that of the underlay if it is a tunnel.
    #[inline]
    pub fn ports(&self) -> PortSet {
        let way = self.remote.as_ref().and_then(|remote| remote.way.as_ref());
        PortSet::from(self.port) | way.map_or(PortSet::EMPTY, |way| way.port.into())
    }

    pub fn is_routed(&self) -> bool {
        !matches!(self.via, Via::None)
    }

    pub fn mac(&self) -> Option<Mac> {
        match &self.via {
            Via::Mac(mac) => Some(*mac),
            Via::Neighbor(neighbor) => neighbor.mac(),
            Via::None | Via::NoPort | Via::Unreachable => None,
        }
    }

    /// Whether a pool skips this next hop. One that is still being resolved keeps its flows, or a
    /// forwarder that has just started would send them to the wrong member.
    pub fn has_failed(&self) -> bool {
        match &self.via {
            _ if self.remote.as_ref().is_some_and(Remote::has_failed) => true,
            Via::Neighbor(neighbor) => neighbor.reach() == Reach::Failed,
            via => matches!(via, Via::NoPort | Via::Unreachable),
        }
    }
}
