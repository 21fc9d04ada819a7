//! What the passes need to know of the switch that they run in.

use std::array::from_fn;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Index;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use frame::{HashSeed, Mac};
use model::action::Action;
use model::address::IpNet;
use model::port::{MAX_PORTS, PortId, PortList, PortName, PortSet, PortSettings};
use model::service::Reports;

use crate::balancer::queue::ConnectionQueue;
use crate::flood_limit::FloodLimit;
use crate::next_hop::tallies::Tallies;
use crate::port_info::PortInfo;
use crate::router::inbox::Inbox;
use crate::router::neighbors::Neighbors;
use crate::router::subnets::Subnets;
use crate::tunnel::ports::Tunnels;
use crate::vlan::members::{Vlan, Vlans};

/// What a forwarder's flags say about forwarding.
pub struct Flags {
    /// The action for a frame whose name is not in the table.
    pub unknown: Action,
    /// The ports that have an action of their own in place of `unknown`.
    pub unknown_from: Vec<(PortName, Action)>,
    /// The action for a frame that lacks the fields of the match.
    pub no_name: Action,
    /// Whether a frame may leave by the port on which it arrived.
    pub hairpin: bool,
    pub flood_limit: Option<FloodLimit>,
    pub hash_seed: HashSeed,
    /// The neighbours whose MACs are given.
    pub neighbors: Vec<(IpAddr, Mac)>,
    /// How many lcores count frames.
    pub lcores: usize,
}

impl Default for Flags {
    fn default() -> Flags {
        Flags {
            unknown: Action::Drop,
            unknown_from: Vec::new(),
            no_name: Action::Flood,
            hairpin: false,
            flood_limit: None,
            hash_seed: HashSeed::default(),
            neighbors: Vec::new(),
            lcores: 0,
        }
    }
}

/// A forwarder's ports and flags. When a port is added, removed or changed, the lcores get a new
/// `Switch` with their next FIB. All of a forwarder's `Switch`es share the state of the links,
/// the neighbours, the counters of pools and the reports of connections.
#[derive(Default)]
pub struct Switch {
    /// The port at each index, including those that are removed.
    pub ports: Vec<PortInfo>,
    pub flags: Arc<Flags>,
    pub neighbors: Arc<Neighbors>,
    pub inbox: Arc<Inbox>,
    pub connections: Arc<ConnectionQueue>,
    pub(crate) tallies: Arc<Tallies>,
    /// `None` if no port is routed.
    subnets: Option<Subnets>,
    routed: PortSet,
    pub(crate) tunnels: Tunnels,
    /// `None` if no port has a VLAN mode or is a tunnel.
    pub(crate) vlans: Option<Vlans>,
    pub(crate) least_mtu: usize,
    pub(crate) exits: Exits,
    list: PortList,
    all: PortSet,
    /// The bits of the ports whose links are down. The value publishes no other data, and an lcore
    /// may see a change late, so every access is `Relaxed`.
    down: Arc<AtomicU64>,
}

/// What the headers of a routed frame take from its port.
#[derive(Clone, Copy)]
pub(crate) struct Exit {
    pub mac: Mac,
    pub mtu: u16,
    /// The port's first IPv4 address, if it has one.
    pub address: Ipv4Addr,
}

impl Exit {
    const NONE: Exit = Exit { mac: Mac([0; 6]), mtu: 0, address: Ipv4Addr::UNSPECIFIED };

    fn of(port: &PortInfo) -> Exit {
        let mut addresses = port.settings.addressing.addresses.iter();
        let address = addresses
            .find_map(|own| if let IpNet::V4(own) = own { Some(own.addr()) } else { None });
        let mtu = port.mtu.try_into().unwrap_or(u16::MAX);
        Exit { mac: port.mac, mtu, address: address.unwrap_or(Exit::NONE.address) }
    }
}

/// That of the port at each index.
pub(crate) struct Exits([Exit; MAX_PORTS]);

impl Default for Exits {
    fn default() -> Exits {
        Exits([Exit::NONE; MAX_PORTS])
    }
}

impl Index<usize> for Exits {
    type Output = Exit;

    #[inline(always)]
    fn index(&self, index: usize) -> &Exit {
        &self.0[index]
    }
}

impl Switch {
    pub fn new(ports: Vec<PortInfo>, flags: Flags) -> Switch {
        let list = PortList { given: ports.len(), ..PortList::default() };
        let empty = Switch {
            neighbors: Arc::new(Neighbors::new(&flags.neighbors)),
            tallies: Arc::new(Tallies::new(flags.lcores)),
            flags: Arc::new(flags),
            list,
            ..Switch::default()
        };
        empty.with_ports(ports, PortSet::EMPTY)
    }

    /// The same forwarder with other ports.
    pub fn with_ports(&self, ports: Vec<PortInfo>, removed: PortSet) -> Switch {
        let names = ports.iter().map(|port| port.name.clone()).collect();
        let list = PortList { names, removed, given: self.list.given, ..PortList::default() };
        let list = list.with_settings(ports.iter().map(|port| &port.settings));
        let all = list.present();
        let routed: PortSet =
            all.iter().filter(|&port| list.addressing(port).is_routed()).collect();
        let subnets = (!routed.is_empty()).then(|| {
            self.inbox.open();
            Subnets::new(routed.iter().map(|port| (port, list.addressing(port))))
        });
        // Frames for a removed port are dropped as for one that is down, whatever their VLAN.
        let unset = PortSettings::default();
        let mut settings = vec![&unset; ports.len()];
        for port in all.iter() {
            settings[port.index()] = &ports[port.index()].settings;
        }
        Switch {
            vlans: Vlans::new(&settings),
            tunnels: Tunnels::new(&ports, &list, &self.neighbors),
            least_mtu: all.iter().map(|port| ports[port.index()].mtu).min().unwrap_or(0),
            exits: Exits(from_fn(|index| ports.get(index).map_or(Exit::NONE, Exit::of))),
            all,
            list,
            ports,
            subnets,
            routed,
            flags: self.flags.clone(),
            neighbors: self.neighbors.clone(),
            inbox: self.inbox.clone(),
            connections: self.connections.clone(),
            tallies: self.tallies.clone(),
            down: self.down.clone(),
        }
    }

    /// The same forwarder with queues that nobody reads, and without its limit on floods.
    pub(crate) fn silenced(&self) -> Switch {
        let Flags { hairpin, hash_seed, .. } = *self.flags;
        let silent = Switch {
            flags: Arc::new(Flags { hairpin, hash_seed, ..Flags::default() }),
            neighbors: self.neighbors.clone(),
            tallies: self.tallies.clone(),
            list: self.list.clone(),
            down: self.down.clone(),
            ..Switch::default()
        };
        silent.with_ports(self.ports.clone(), self.list.removed)
    }

    pub fn list(&self) -> &PortList {
        &self.list
    }

    /// Takes what the lcores have reported of the connections of services.
    pub fn take_reports(&self) -> Reports {
        self.connections.take(&self.tallies)
    }

    pub fn find(&self, name: &PortName) -> Option<PortId> {
        self.ports.iter().position(|port| port.name == *name).map(PortId::new)
    }

    /// Warns of each port that `actions` name and this switch lacks. A controller can accept routes
    /// before it knows a switch's ports, and refusing its whole table for one such route would stop
    /// all the other routes.
    pub fn warn_of_missing_ports<'a>(&self, actions: impl Iterator<Item = &'a Action>) {
        // A program without ports only looks names up.
        if self.ports.is_empty() {
            return;
        }
        let missing: BTreeSet<_> =
            actions.flat_map(Action::ports).filter(|port| self.find(port).is_none()).collect();
        for port in missing.into_iter().take(MAX_PORTS) {
            log::warn!(
                "some routes name port {port}, which this forwarder lacks; nothing is sent there"
            );
        }
    }

    /// The VLAN `id`, or with 0 that of the frames which are in none.
    #[inline]
    pub(crate) fn vlan(&self, id: u16) -> Vlan {
        self.vlans.as_ref().map_or(Vlan::ANY, |vlans| vlans.get(id))
    }

    /// The ports that are not removed.
    pub fn all(&self) -> PortSet {
        self.all
    }

    /// The ports including those that are removed.
    #[inline]
    pub(crate) fn every_index(&self) -> PortSet {
        self.all | self.list.removed
    }

    /// The ports by which a frame from `port` may leave only if it is routed, or sent to one endpoint.
    #[inline]
    pub(crate) fn barred_from(&self, port: PortId) -> PortSet {
        if self.routed.contains(port) {
            self.routed
        } else if self.tunnels.ports.contains(port) {
            self.tunnels.ports
        } else if self.flags.hairpin {
            PortSet::EMPTY
        } else {
            port.into()
        }
    }

    /// The ports that have addresses, and are not removed.
    #[inline]
    pub fn routed(&self) -> PortSet {
        self.routed
    }

    /// The subnets of all routed ports, if `port` is one of them.
    #[inline]
    pub(crate) fn subnets_for(&self, port: PortId) -> Option<&Subnets> {
        self.subnets.as_ref().filter(|_| self.routed.contains(port))
    }

    /// Whether a packet for `address` that comes in on `port` is for the forwarder itself.
    pub(crate) fn is_own(&self, port: &PortInfo, address: IpAddr) -> bool {
        port.has_address(address) || self.subnets.iter().any(|subnets| subnets.is_own(address))
    }

    /// Whether every hop means the same in `other`.
    pub(crate) fn has_same_hops(&self, other: &Switch) -> bool {
        let has_addresses =
            |list: &PortList| !list.addressings.is_empty() || !list.tunnels.is_empty();
        let are_alike = |(own, other): (&PortInfo, &PortInfo)| {
            let (own, other) = (&own.settings, &other.settings);
            own.vlans == other.vlans
                && own.addressing == other.addressing
                && own.tunnel() == other.tunnel()
        };
        self.list.names == other.list.names
            && (!has_addresses(&self.list) && !has_addresses(&other.list)
                || self.all == other.all && self.ports.iter().zip(&other.ports).all(are_alike))
    }

    /// The ports that are removed or not open, or whose links are down.
    #[inline]
    pub fn down(&self) -> PortSet {
        PortSet::from_bits(self.down.load(Relaxed))
    }

    /// Notes that a frame has arrived on `port`. Its link is then up, even if the last poll of the
    /// links said otherwise, and the reply to that frame need not wait for the next poll.
    #[inline]
    pub fn heard_from(&self, port: PortId) {
        if self.down().contains(port) {
            self.down.fetch_and(!PortSet::from(port).to_bits(), Relaxed);
        }
    }

    pub fn set_down(&self, down: PortSet) {
        self.down.store(down.to_bits(), Relaxed);
    }
}
