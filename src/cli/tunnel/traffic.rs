//! The flags with which `concise traffic` stands in for the far ends of a tunnel port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, bail, ensure};
use dataplane::port::Options;
use model::address::parse_end;
use model::tunnel::{Overlay, OverlayEdit};

use crate::cli::flags::UsageError;
use crate::traffic::Tunnel;

/// These are from the ranges for benchmarks (RFC 2544, RFC 5180).
const IPV4_SOURCE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const IPV6_SOURCE: Ipv6Addr = Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1);

#[derive(clap::Args)]
#[group(skip)]
pub struct TunnelFlags {
    /// The address from which frames are sent, if the first port is a vxlan: one [default:
    /// 198.18.0.1 or 2001:2::1]
    #[arg(long, value_name = "ADDRESS", value_parser = |text: &str| parse_end(text).map_err(|error| error.to_string()))]
    tunnel_source: Option<IpAddr>,

    /// The forwarder's own --vni, for names that have no VNI. May be repeated
    #[arg(long = "vni", value_name = "VLAN=VNI", value_parser = |text: &str| OverlayEdit::vni(text).map_err(|error| error.to_string()))]
    vnis: Vec<OverlayEdit>,
}

impl TunnelFlags {
    /// Takes the tunnel port out of `options`, if there is one.
    pub fn take(&self, options: &mut Options) -> Result<Option<Tunnel>> {
        let is_first = options.ports.first().is_some_and(|port| port.settings.endpoint.is_some());
        let tunnels = options.ports.extract_if(.., |port| port.settings.endpoint.is_some());
        let mut tunnels =
            Vec::from_iter(tunnels.filter_map(|port| Some((port.name, port.settings.endpoint?))));
        if tunnels.len() > 1 {
            bail!(UsageError("give at most one vxlan: port".into()));
        }
        let Some((name, endpoint)) = tunnels.pop() else {
            if self.tunnel_source.is_some() || !self.vnis.is_empty() {
                bail!(UsageError("--tunnel-source and --vni need a vxlan: port".into()));
            }
            return Ok(None);
        };
        let address = endpoint.address;
        let usual = if address.is_ipv4() { IPV4_SOURCE.into() } else { IPV6_SOURCE.into() };
        let source = self.tunnel_source.unwrap_or(usual);
        ensure!(
            source.is_ipv4() == address.is_ipv4(),
            "{source} and {address} are of different IP versions"
        );
        let overlay = Overlay::default().edited(self.vnis.iter().cloned());
        Ok(Some(Tunnel::new(name, endpoint, overlay, is_first.then_some(source))))
    }
}
