//! The tunnel ports of a switch, in the form that the lcores search.

use std::net::IpAddr;

use frame::vxlan::Headers;
use frame::{Mac, MacWord, Outer};
use hashbrown::HashMap;
use model::port::{PortId, PortList, PortSet};
use model::tunnel::Endpoint;

use super::remote::Remote;
use crate::port_info::PortInfo;
use crate::router::neighbors::Neighbors;

#[derive(Default)]
pub struct Tunnels {
    /// The tunnel ports that are not removed.
    pub ports: PortSet,
    all: Vec<Tunnel>,
    /// The link of the port at each index. The list is empty if there is no tunnel.
    links: Vec<Link>,
}

pub struct Tunnel {
    pub port: PortId,
    pub endpoint: Endpoint,
    /// Whether a routed port has the endpoint's address.
    is_owned: bool,
    /// The VLAN that each VNI is joined to, and the endpoints for its floods.
    vlans: HashMap<u32, u16>,
    vteps: HashMap<u32, Vec<Remote>>,
}

/// What an outer frame takes from its port.
#[derive(Clone, Copy)]
pub struct Link {
    pub mac: Mac,
    /// The id of the frame's tag, or 0 if it has none.
    pub tag: u16,
    pub mtu: usize,
}

impl Link {
    #[inline(always)]
    pub fn outer(&self, dst_mac: MacWord, src: IpAddr, dst: IpAddr) -> Outer {
        Outer { dst_mac, src_mac: self.mac, vlan: self.tag, src, dst }
    }
}

impl Tunnels {
    pub fn new(infos: &[PortInfo], list: &PortList, neighbors: &Neighbors) -> Tunnels {
        let tunnel = |port: PortId| Tunnel::new(port, &infos[port.index()], list, neighbors);
        let all: Vec<_> = list.present().iter().filter_map(tunnel).collect();
        let link = |info: &PortInfo| {
            let is_tagged = info.settings.vlans.native().is_none();
            let tag = info.settings.routed_vlan().filter(|_| is_tagged).unwrap_or(0);
            Link { mac: info.mac, tag, mtu: info.mtu }
        };
        Tunnels {
            ports: all.iter().map(|tunnel| tunnel.port).collect(),
            links: infos.iter().filter(|_| !all.is_empty()).map(link).collect(),
            all,
        }
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = &Tunnel> {
        self.all.iter()
    }

    #[inline]
    pub fn get(&self, port: PortId) -> Option<&Tunnel> {
        self.iter().find(|tunnel| tunnel.port == port)
    }

    /// The tunnel port that has this address and UDP port.
    #[inline(always)]
    pub fn at(&self, address: IpAddr, udp_port: u16) -> Option<&Tunnel> {
        self.iter().find(|Tunnel { endpoint, is_owned, .. }| {
            endpoint.address == address && endpoint.udp_port == udp_port && *is_owned
        })
    }

    #[inline(always)]
    pub fn link(&self, port: PortId) -> &Link {
        &self.links[port.index()]
    }
}

impl Tunnel {
    fn new(
        port: PortId,
        info: &PortInfo,
        list: &PortList,
        neighbors: &Neighbors,
    ) -> Option<Tunnel> {
        let endpoint = info.settings.endpoint.clone()?;
        let overlay = &info.settings.overlay;
        let mut vteps = HashMap::new();
        for (&vni, addresses) in &overlay.vteps {
            // Every endpoint of an overlay may be given the same list, which then has its own.
            let others = addresses.iter().filter(|&&address| address != endpoint.address);
            let remote = |&address| Remote::new(endpoint.address, address, list, neighbors);
            vteps.insert(vni, others.map(remote).collect());
        }
        let vlans = overlay.vnis.iter().map(|(&vlan, &vni)| (vni, vlan)).collect();
        let is_owned = list.owner_of(endpoint.address).is_some();
        Some(Tunnel { port, endpoint, is_owned, vlans, vteps })
    }

    #[inline(always)]
    pub fn accepts(&self, headers: &Headers) -> bool {
        let is_listed = match headers.src {
            _ if self.endpoint.from.is_empty() => true,
            IpAddr::V4(src) => self.lists(src.into()),
            IpAddr::V6(src) => self.lists(src.into()),
        };
        headers.vni != 0 && headers.src != headers.dst && is_listed
    }

    /// The address comes as a copy, so that the caller can keep its headers in registers.
    #[inline(never)]
    fn lists(&self, src: IpAddr) -> bool {
        self.endpoint.from.iter().any(|subnet| subnet.contains(&src))
    }

    #[inline(always)]
    pub fn vlan_of(&self, vni: u32) -> Option<u16> {
        if self.vlans.is_empty() { None } else { self.vlans.get(&vni).copied() }
    }

    pub fn vteps(&self, vni: u32) -> &[Remote] {
        self.vteps.get(&vni).map_or(&[], Vec::as_slice)
    }
}
