//! The settings of a tunnel port, and their text forms.

mod ports;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use frame::vxlan::MAX_VNI;

use crate::address::{IpNet, parse_end};
use crate::port::vlan_mode::{VlanMode, vlan_id};

const MAX_SUBNETS: usize = 64;

/// The most endpoints that get the floods of one VNI, and the most in all the lists of a port.
pub const MAX_VTEPS: usize = 1024;
pub const MAX_ALL_VTEPS: usize = 65_536;

/// The forwarder's own end of its tunnels, as `vxlan:` gives it.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub address: IpAddr,
    pub udp_port: u16,
    /// The subnets from which tunnels are accepted. If there are none, all are.
    pub from: Vec<IpNet>,
}

pub fn parse_vni(text: &str) -> Result<u32> {
    let vni = text.trim().parse().ok().filter(|vni| (1..=MAX_VNI).contains(vni));
    vni.with_context(|| {
        format!("`{}` is not a VNI, which is a number from 1 to {MAX_VNI}", text.escape_debug())
    })
}

fn parse_subnet(text: &str) -> Result<IpNet> {
    let subnet = text.parse().ok().or(text.parse::<IpAddr>().ok().map(IpNet::from));
    let subnet: IpNet = subnet.with_context(|| {
        format!("`{}` is not a subnet, such as 10.0.0.0/16", text.escape_debug())
    })?;
    Ok(subnet.trunc())
}

/// The form is `10.0.0.1,port=8472,from=10.0.0.0/16,from=10.7.0.0/16`.
impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut items = text.split(',');
        let address = parse_end(items.next().unwrap_or_default())?;
        let mut endpoint = Endpoint { address, udp_port: frame::VXLAN, from: Vec::new() };
        for item in items {
            match item.split_once('=') {
                Some(("port", number)) => {
                    let port = number.parse().ok().filter(|&port| port > 0);
                    endpoint.udp_port = port.with_context(|| {
                        format!("`{}` is not a UDP port, from 1 to 65535", number.escape_debug())
                    })?;
                }
                Some(("from", subnet)) => {
                    let subnet = parse_subnet(subnet)?;
                    ensure!(
                        subnet.addr().is_ipv4() == address.is_ipv4(),
                        "no tunnel to {address} can come from {subnet}, which is of the other IP version"
                    );
                    endpoint.from.push(subnet);
                }
                _ => bail!(
                    "`{}` is no option of a tunnel port; the options are port=NUMBER and from=SUBNET",
                    item.escape_debug()
                ),
            }
        }
        ensure!(
            endpoint.from.len() <= MAX_SUBNETS,
            "a tunnel port has at most {MAX_SUBNETS} from="
        );
        Ok(endpoint)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        if self.udp_port != frame::VXLAN {
            write!(f, ",port={}", self.udp_port)?;
        }
        self.from.iter().try_for_each(|subnet| write!(f, ",from={subnet}"))
    }
}

/// What a tunnel port carries for the local ports.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overlay {
    /// The VNI that each VLAN is joined to.
    pub vnis: BTreeMap<u16, u32>,
    /// The endpoints that get the floods of each VNI.
    pub vteps: BTreeMap<u32, BTreeSet<IpAddr>>,
}

/// One `--vni` or `--vtep`. The word `none` gives `None`, or an empty set.
#[derive(Clone, Debug, PartialEq)]
pub enum OverlayEdit {
    Vni(u16, Option<u32>),
    Vteps(u32, BTreeSet<IpAddr>),
}

impl OverlayEdit {
    /// Parses `VLAN=VNI`.
    pub fn vni(text: &str) -> Result<OverlayEdit> {
        let (vlan, vni) = text.split_once('=').context("write VLAN=VNI, such as 10=5010")?;
        let vni = (vni.trim() != "none").then(|| parse_vni(vni)).transpose()?;
        Ok(OverlayEdit::Vni(vlan_id(vlan)?, vni))
    }

    /// Parses `VNI=ADDRESS,ADDRESS`.
    pub fn vteps(text: &str) -> Result<OverlayEdit> {
        let (vni, list) = text
            .split_once('=')
            .context("write VNI=ADDRESSES, such as 5010=10.0.0.11,10.0.0.12")?;
        let vni = parse_vni(vni)?;
        let items = list.split(',').filter(|_| list.trim() != "none");
        let vteps: BTreeSet<_> = items.map(parse_end).collect::<Result<_>>()?;
        check_vteps(vni, &vteps)?;
        Ok(OverlayEdit::Vteps(vni, vteps))
    }
}

pub fn check_vteps(vni: u32, vteps: &BTreeSet<IpAddr>) -> Result<()> {
    ensure!(vteps.len() <= MAX_VTEPS, "VNI {vni} has over {MAX_VTEPS} endpoints for its floods");
    Ok(())
}

/// The forms are `vni:10=5010` and `vtep:5010=10.0.0.11,10.0.0.12`.
impl fmt::Display for OverlayEdit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            OverlayEdit::Vni(vlan, None) => write!(f, "vni:{vlan}=none"),
            OverlayEdit::Vni(vlan, Some(vni)) => write!(f, "vni:{vlan}={vni}"),
            OverlayEdit::Vteps(vni, vteps) if vteps.is_empty() => write!(f, "vtep:{vni}=none"),
            OverlayEdit::Vteps(vni, vteps) => {
                let vteps = Vec::from_iter(vteps.iter().map(IpAddr::to_string));
                write!(f, "vtep:{vni}={}", vteps.join(","))
            }
        }
    }
}

impl FromStr for OverlayEdit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once(':') {
            Some(("vni", rest)) => OverlayEdit::vni(rest),
            Some(("vtep", rest)) => OverlayEdit::vteps(rest),
            _ => bail!("`{}` is not a setting of a tunnel port", text.escape_debug()),
        }
    }
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.vnis.is_empty() && self.vteps.is_empty()
    }

    pub fn edited(mut self, edits: impl IntoIterator<Item = OverlayEdit>) -> Overlay {
        for edit in edits {
            match edit {
                OverlayEdit::Vni(vlan, None) => drop(self.vnis.remove(&vlan)),
                OverlayEdit::Vni(vlan, Some(vni)) => drop(self.vnis.insert(vlan, vni)),
                OverlayEdit::Vteps(vni, vteps) if vteps.is_empty() => drop(self.vteps.remove(&vni)),
                OverlayEdit::Vteps(vni, vteps) => drop(self.vteps.insert(vni, vteps)),
            }
        }
        self
    }

    /// The edits that make this overlay from an empty one.
    pub fn edits(&self) -> impl Iterator<Item = OverlayEdit> {
        let vnis = self.vnis.iter().map(|(&vlan, &vni)| OverlayEdit::Vni(vlan, Some(vni)));
        vnis.chain(self.vteps.iter().map(|(&vni, vteps)| OverlayEdit::Vteps(vni, vteps.clone())))
    }

    /// To the VLANs, a tunnel port is a trunk of those that are joined.
    pub fn vlan_mode(&self) -> VlanMode {
        VlanMode::Trunk { vlans: self.vnis.keys().copied().collect(), native: None }
    }

    pub fn all_vteps(&self) -> impl Iterator<Item = IpAddr> {
        self.vteps.values().flatten().copied()
    }
}

/// Refuses `overlays` unless each VLAN has one VNI in all of them, and each VNI one VLAN.
pub fn check_joins<'a>(overlays: impl Iterator<Item = &'a Overlay>) -> Result<()> {
    let mut vnis = BTreeMap::new();
    let mut vlans = BTreeMap::new();
    for (&vlan, &vni) in overlays.flat_map(|overlay| &overlay.vnis) {
        let other = *vnis.entry(vlan).or_insert(vni);
        ensure!(other == vni, "VLAN {vlan} is given two VNIs, {other} and {vni}");
        let other = *vlans.entry(vni).or_insert(vlan);
        ensure!(other == vlan, "VNI {vni} is given two VLANs, {other} and {vlan}");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_read_as_they_are_printed() {
        for text in ["10.0.0.1", "fd00::1,port=8472,from=fd00::/48,from=fd07::7/128"] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
        }
        for text in ["vni:10=5010", "vni:10=none", "vtep:1=10.0.0.2,fd00::2", "vtep:16777215=none"]
        {
            assert_eq!(text.parse::<OverlayEdit>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn bad_settings_are_refused_with_the_cause() {
        for (text, cause) in [
            ("eth0", "not an IP address"),
            ("239.1.1.1", "multicast"),
            ("fe80::1", "link-local"),
            ("10.0.0.1,port=0", "not a UDP port"),
            ("10.0.0.1,dstport=1", "port=NUMBER"),
            ("10.0.0.1,from=fd00::/8", "other IP version"),
        ] {
            assert!(text.parse::<Endpoint>().unwrap_err().to_string().contains(cause), "{text}");
        }
        for (text, cause) in [
            ("vni:10=0", "not a VNI"),
            ("vni:10=16777216", "not a VNI"),
            ("vni:5010=10", "not a VLAN"),
            ("vtep:5010=", "not an IP address"),
        ] {
            assert!(text.parse::<OverlayEdit>().unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
