//! A forwarder's ports by their indexes, which stay the same while ports come and go.

use std::net::IpAddr;
use std::sync::Arc;

use super::name::PortName;
use super::set::{MAX_PORTS, PortId, PortSet};
use super::vlan_mode::VlanMode;
use crate::router::Addressing;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PortList {
    /// The name at each index. A port that is removed keeps its index, for when it returns.
    pub names: Arc<[PortName]>,
    pub removed: PortSet,
    /// How many of the first ports the forwarder's flags gave.
    pub given: usize,
    /// The addressing at each index. The list is empty if no port is routed.
    pub addressings: Arc<[Addressing]>,
    /// The address of the tunnel port at each index. The list is empty if no port is a tunnel.
    pub tunnels: Arc<[Option<IpAddr>]>,
    /// The VLANs of the port at each index. The list is empty if no port has a VLAN mode.
    pub vlans: Arc<[VlanMode]>,
    /// The VNI of each VLAN that a tunnel carries, in the order of the VLANs.
    pub vnis: Arc<[(u16, u32)]>,
}

impl PortList {
    /// The list of a forwarder whose ports are just those of its flags.
    pub fn of(names: impl Into<Arc<[PortName]>>) -> PortList {
        let names = names.into();
        PortList { given: names.len(), names, ..PortList::default() }
    }

    /// Whether a station that was learned on `port` under the list `before` can still be there. A
    /// station without a `vlan` may have been in any.
    pub fn keeps_station(&self, before: &PortList, port: PortId, vlan: Option<u16>) -> bool {
        let keeps_vlan = match vlan {
            Some(vlan) if self.tunnel(port).is_some() && self.vni(vlan) != before.vni(vlan) => {
                false
            }
            Some(vlan) => self.vlan_mode(port).carries(vlan),
            None if self.tunnel(port).is_some() => self.vnis == before.vnis,
            None => self.vlan_mode(port) == before.vlan_mode(port),
        };
        keeps_vlan && !self.addressing(port).is_routed()
    }

    /// Whether the ports in `ports` are in the same VLANs and subnets in `other`.
    pub fn has_same_settings(&self, other: &PortList, ports: PortSet) -> bool {
        let is_same = |port| {
            self.vlan_mode(port) == other.vlan_mode(port)
                && self.addressing(port) == other.addressing(port)
        };
        self.vnis == other.vnis && ports.iter().all(is_same)
    }

    fn vlan_mode(&self, port: PortId) -> &VlanMode {
        self.vlans.get(port.index()).unwrap_or(&VlanMode::None)
    }

    fn vni(&self, vlan: u16) -> Option<u32> {
        let at = self.vnis.binary_search_by_key(&vlan, |&(vlan, _)| vlan).ok()?;
        Some(self.vnis[at].1)
    }

    /// The address of `port`, if that is a tunnel.
    pub fn tunnel(&self, port: PortId) -> Option<IpAddr> {
        *self.tunnels.get(port.index())?
    }

    pub fn owner_of(&self, address: IpAddr) -> Option<PortId> {
        self.present().iter().find(|&port| self.addressing(port).is_own(address))
    }

    pub fn addressing(&self, port: PortId) -> &Addressing {
        static NONE: Addressing = Addressing { addresses: Vec::new(), gateways: Vec::new() };
        self.addressings.get(port.index()).unwrap_or(&NONE)
    }

    /// The ports that are not removed.
    pub fn present(&self) -> PortSet {
        (0..self.names.len().min(MAX_PORTS)).map(PortId::new).collect::<PortSet>() - self.removed
    }

    /// The ports of this list that are also present in `other`, under the same index and name.
    pub fn shared_with(&self, other: &PortList) -> PortSet {
        let both = self.present() & other.present();
        both.iter().filter(|port| self.names[port.index()] == other.names[port.index()]).collect()
    }
}
