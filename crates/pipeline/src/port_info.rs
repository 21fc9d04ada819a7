//! What the passes know of one port.

use std::net::IpAddr;

use frame::Mac;
use frame::discovery::{ALL_NODES, ALL_ROUTERS, solicited_node};
use model::address::is_link_local;
use model::port::{PortName, PortSettings};

use crate::router::subnets::link_local_address;

#[derive(Clone, PartialEq)]
pub struct PortInfo {
    pub name: PortName,
    pub mac: Mac,
    pub mtu: usize,
    pub settings: PortSettings,
}

impl PortInfo {
    /// A port with the usual MTU, no MAC and no settings.
    pub fn named(name: PortName) -> PortInfo {
        PortInfo { name, mac: Mac::default(), mtu: 1500, settings: PortSettings::default() }
    }

    /// The addresses that the port was given, and then its link-local one if it has IPv6.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        let addressing = &self.settings.addressing;
        let link_local = addressing.has_ipv6().then(|| link_local_address(self.mac));
        addressing.addresses.iter().map(|own| own.addr()).chain(link_local)
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses().any(|own| own == address)
    }

    /// The address from which the port speaks to `peer`, if it has one of that version.
    pub fn source_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let mut given = self.settings.addressing.addresses.iter();
        let in_subnet = given.find(|own| own.contains(&peer)).map(|own| own.addr());
        let of_version = || self.addresses().filter(|own| own.is_ipv4() == peer.is_ipv4());
        let in_scope = || of_version().find(|&own| is_link_local(own) == is_link_local(peer));
        in_subnet.or_else(in_scope).or_else(|| of_version().next())
    }

    /// Whether `group` is that of all nodes, of all routers, or of a solicitation of the port.
    pub(crate) fn listens_to(&self, group: IpAddr) -> bool {
        let IpAddr::V6(group) = group else { return false };
        self.addresses().any(|own| {
            let IpAddr::V6(own) = own else { return false };
            [ALL_NODES, ALL_ROUTERS, solicited_node(own)].contains(&group)
        })
    }
}
