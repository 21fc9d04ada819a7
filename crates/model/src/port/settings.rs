//! What users set on a port, apart from its name and its device.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};

use super::list::PortList;
use super::name::PortName;
use super::vlan_mode::VlanMode;
use crate::address::IpNet;
use crate::router::Addressing;
use crate::tunnel::{self, Endpoint, Overlay, OverlayEdit};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PortSettings {
    pub vlans: VlanMode,
    pub addressing: Addressing,
    /// A tunnel port has its endpoint from its SPEC, so no change sets this.
    pub endpoint: Option<Endpoint>,
    pub overlay: Overlay,
}

/// New values for some of a port's settings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SettingsChange {
    pub vlans: Option<VlanMode>,
    pub addresses: Option<Vec<IpNet>>,
    pub gateways: Option<Vec<IpAddr>>,
    pub overlay: Vec<OverlayEdit>,
}

impl PortList {
    /// This list with what it shows of each port's settings.
    pub fn with_settings<'a>(
        self,
        all: impl Iterator<Item = &'a PortSettings> + Clone,
    ) -> PortList {
        let is_any_routed = all.clone().any(|own| own.addressing.is_routed());
        let has_tunnels = all.clone().any(|own| own.endpoint.is_some());
        let has_vlans = has_tunnels || all.clone().any(|own| own.vlans.is_set());
        let addressings = all.clone().map(|own| own.addressing.clone());
        let vnis: BTreeMap<_, _> = all.clone().flat_map(|own| own.overlay.vnis.clone()).collect();
        PortList {
            addressings: addressings.filter(|_| is_any_routed).collect(),
            tunnels: all.clone().map(PortSettings::tunnel).filter(|_| has_tunnels).collect(),
            vlans: all.map(PortSettings::vlan_mode).filter(|_| has_vlans).collect(),
            vnis: vnis.into_iter().collect(),
            ..self
        }
    }
}

impl PortSettings {
    pub fn changed(&self, change: SettingsChange) -> PortSettings {
        let PortSettings { vlans, addressing, endpoint, overlay } = self.clone();
        let addressing = Addressing {
            addresses: change.addresses.unwrap_or(addressing.addresses),
            gateways: change.gateways.unwrap_or(addressing.gateways),
        };
        let overlay = overlay.edited(change.overlay);
        PortSettings { vlans: change.vlans.unwrap_or(vlans), addressing, endpoint, overlay }
    }

    /// The port's address, if it is a tunnel.
    pub fn tunnel(&self) -> Option<IpAddr> {
        self.endpoint.as_ref().map(|endpoint| endpoint.address)
    }

    /// The VLANs that the port carries.
    pub fn vlan_mode(&self) -> VlanMode {
        if self.endpoint.is_some() { self.overlay.vlan_mode() } else { self.vlans.clone() }
    }

    /// The VLAN of a routed port, or 0 if it is in none. Returns `None` if the port is not routed.
    pub fn routed_vlan(&self) -> Option<u16> {
        let vlan = match &self.vlans {
            VlanMode::None => 0,
            VlanMode::Access(id) => *id,
            VlanMode::Trunk { vlans, .. } => *vlans.first()?,
        };
        self.addressing.is_routed().then_some(vlan)
    }

    /// Refuses the settings of the port `name` if they do not go together, or with the `others`.
    pub fn check<'a>(
        &self,
        name: &PortName,
        others: impl Iterator<Item = (&'a PortName, &'a PortSettings)> + Clone,
    ) -> Result<()> {
        self.addressing.check().with_context(|| format!("port {name}"))?;
        self.check_overlay().with_context(|| format!("port {name}"))?;
        if let VlanMode::Trunk { vlans, .. } = &self.vlans {
            ensure!(
                vlans.len() == 1 || !self.addressing.is_routed(),
                "port {name} has an address, so it must be in one VLAN, and not a {}",
                self.vlans
            );
        }
        let others = others.filter(|(other, _)| *other != name);
        for (other, settings) in others.clone() {
            if let Some([own, theirs]) = self.addressing.overlap(&settings.addressing) {
                bail!("the subnet {own} of port {name} overlaps {theirs} of port {other}");
            }
        }
        tunnel::check_joins(others.map(|(_, other)| &other.overlay).chain([&self.overlay]))
    }
}
