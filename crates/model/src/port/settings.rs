//! What users set on a port, apart from its name and its device.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};

use super::name::PortName;
use super::vlan_mode::VlanMode;
use crate::router::{Addressing, IpNet};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PortSettings {
    pub vlans: VlanMode,
    pub addressing: Addressing,
}

/// New values for some of a port's settings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SettingsChange {
    pub vlans: Option<VlanMode>,
    pub addresses: Option<Vec<IpNet>>,
    pub gateways: Option<Vec<IpAddr>>,
}

impl PortSettings {
    pub fn changed(&self, change: SettingsChange) -> PortSettings {
        let PortSettings { vlans, addressing: Addressing { addresses, gateways } } = self.clone();
        let addressing = Addressing {
            addresses: change.addresses.unwrap_or(addresses),
            gateways: change.gateways.unwrap_or(gateways),
        };
        PortSettings { vlans: change.vlans.unwrap_or(vlans), addressing }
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
        others: impl Iterator<Item = (&'a PortName, &'a PortSettings)>,
    ) -> Result<()> {
        self.addressing.check().with_context(|| format!("port {name}"))?;
        if let VlanMode::Trunk { vlans, .. } = &self.vlans {
            ensure!(
                vlans.len() == 1 || !self.addressing.is_routed(),
                "port {name} has an address, so it must be in one VLAN, and not a {}",
                self.vlans
            );
        }
        for (other, settings) in others.filter(|(other, _)| *other != name) {
            if let Some([own, theirs]) = self.addressing.overlap(&settings.addressing) {
                bail!("the subnet {own} of port {name} overlaps {theirs} of port {other}");
            }
        }
        Ok(())
    }
}
