//! What a tunnel port needs of its own settings, and of the routed ports that are its underlay.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};

use super::{Endpoint, MAX_ALL_VTEPS};
use crate::port::{PortId, PortList, PortName, PortSettings};

impl PortList {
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

    /// Refuses `new` settings for `port` if they take a tunnel's address away.
    pub fn check_keeps_tunnels(&self, port: PortId, new: &PortSettings) -> Result<()> {
        for tunnel in self.present().iter() {
            let Some(address) = self.tunnel(tunnel) else { continue };
            ensure!(
                !self.addressing(port).is_own(address) || new.addressing.is_own(address),
                "port {} has its tunnels at {address}; remove that port first",
                self.names[tunnel.index()]
            );
        }
        Ok(())
    }
}

impl PortSettings {
    pub(crate) fn check_overlay(&self) -> Result<()> {
        if self.endpoint.is_none() {
            ensure!(self.overlay.is_empty(), "it is no tunnel, so it takes no --vni or --vtep");
            return Ok(());
        }
        ensure!(!self.vlans.is_set(), "a tunnel port has no VLAN mode; --vni gives it its VLANs");
        ensure!(
            !self.addressing.is_routed(),
            "a tunnel port has no --address; give that to the port of the underlay"
        );
        ensure!(
            self.overlay.all_vteps().count() <= MAX_ALL_VTEPS,
            "its --vtep lists have over {MAX_ALL_VTEPS} addresses in all"
        );
        Ok(())
    }

    /// Refuses a tunnel port whose address is not the forwarder's, or that cannot reach an endpoint
    /// of its floods.
    pub fn check_underlay(&self, name: &PortName, ports: &PortList) -> Result<()> {
        let Some(Endpoint { address, .. }) = self.endpoint else { return Ok(()) };
        ensure!(
            ports.owner_of(address).is_some(),
            "port {name}: {address} is not an address of this forwarder; a tunnel ends at the \
             --address of a routed port"
        );
        for vtep in self.overlay.all_vteps().filter(|&vtep| vtep != address) {
            let way = ports.way_to(address, vtep);
            way.with_context(|| format!("--vtep: port {name} cannot reach {vtep}"))?;
        }
        Ok(())
    }
}
