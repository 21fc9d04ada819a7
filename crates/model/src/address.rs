//! The kinds of IP address, and the parsing of those that users give.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
pub use ipnet::IpNet;

pub fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

/// Whether one host on a link can have `address`.
pub fn is_host(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            !matches!(address.octets(), [0 | 127 | 224..=239, ..] | [255, 255, 255, 255])
        }
        IpAddr::V6(address) => {
            let is_special = address.is_unspecified() || address.is_loopback();
            !is_special && !address.is_multicast() && address.to_ipv4_mapped().is_none()
        }
    }
}

/// Whether a packet from or to `address` may leave its link.
pub fn is_routable(address: IpAddr) -> bool {
    is_host(address) && !is_link_local(address)
}

/// Whether `address` stands for all of an IPv4 `subnet`, and not for a host in it.
pub fn is_broadcast(subnet: &IpNet, address: IpAddr) -> bool {
    address.is_ipv4() && subnet.prefix_len() < 31 && address == subnet.broadcast()
}

/// Parses the address of a host.
pub fn parse_host(text: &str) -> Result<IpAddr> {
    let address = text.trim().parse().ok();
    let address =
        address.with_context(|| format!("`{}` is not an IP address", text.escape_debug()))?;
    ensure!(
        is_host(address),
        "{address} is a multicast, loopback or other address that no host has"
    );
    Ok(address)
}

/// Parses the address of either end of a tunnel, by VXLAN or by IP-in-IP.
pub fn parse_end(text: &str) -> Result<IpAddr> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let address = parse_host(bare.unwrap_or(text))?;
    ensure!(!is_link_local(address), "{address} is link-local, so it cannot be a tunnel's end");
    Ok(address)
}
