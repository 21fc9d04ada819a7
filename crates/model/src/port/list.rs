//! A forwarder's ports by their indexes, which stay the same while ports come and go.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::name::PortName;
use super::set::{MAX_PORTS, PortId, PortSet};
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
}

impl PortList {
    /// The list of a forwarder whose ports are just those of its flags.
    pub fn of(names: impl Into<Arc<[PortName]>>) -> PortList {
        let names = names.into();
        PortList { given: names.len(), names, ..PortList::default() }
    }

    /// This list with the addressing and the tunnel of each port.
    pub fn with_settings<'a>(
        self,
        all: impl Iterator<Item = (&'a Addressing, Option<IpAddr>)> + Clone,
    ) -> PortList {
        let is_any_routed = all.clone().any(|(addressing, _)| addressing.is_routed());
        let has_tunnels = all.clone().any(|(_, tunnel)| tunnel.is_some());
        let addressings = all.clone().map(|(addressing, _)| addressing.clone());
        PortList {
            addressings: addressings.filter(|_| is_any_routed).collect(),
            tunnels: all.map(|(_, tunnel)| tunnel).filter(|_| has_tunnels).collect(),
            ..self
        }
    }

    /// The address of `port`, if that is a tunnel.
    pub fn tunnel(&self, port: PortId) -> Option<IpAddr> {
        *self.tunnels.get(port.index())?
    }

    pub fn owner_of(&self, address: IpAddr) -> Option<PortId> {
        self.present().iter().find(|&port| self.addressing(port).is_own(address))
    }

    /// The port and the neighbour by which a tunnel from `local` reaches `remote`. That is the
    /// remote end itself if it is on a link, and otherwise a gateway, by choice of the port that
    /// has `local`.
    pub fn way_to(&self, local: IpAddr, remote: IpAddr) -> Result<(PortId, IpAddr)> {
        ensure!(
            local.is_ipv4() == remote.is_ipv4(),
            "its own address {local} is of the other IP version"
        );
        ensure!(self.owner_of(remote).is_none(), "that is the forwarder's own address");
        let present = self.present();
        let on_link = present.iter().find(|&port| self.addressing(port).is_on_link(remote));
        let mut ports = on_link.into_iter().chain(self.owner_of(local)).chain(present.iter());
        ports.find_map(|port| Some((port, self.addressing(port).find_neighbor(remote)?))).context(
            "it is no host in the subnet of any --address, and no port has a --gateway for it",
        )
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
