//! The IP addresses that make a port routed, and their text form.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use crate::address::{IpNet, is_broadcast, is_link_local, parse_host};

/// The most addresses of one port.
pub const MAX_ADDRESSES: usize = 32;

/// A port's own addresses, each with its subnet, and its gateways.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Addressing {
    pub addresses: Vec<IpNet>,
    /// The routers that serve next hops which are off the link. Each IP version has at most one.
    pub gateways: Vec<IpAddr>,
}

/// Parses a port's own address, with the length of its subnet's prefix.
pub fn parse_address(text: &str) -> Result<IpNet> {
    let (address, len) = text.split_once('/').unwrap_or((text, ""));
    let address = parse_host(address)?;
    let [usual, most] = if address.is_ipv4() { [24, 32] } else { [64, 128] };
    ensure!(!len.is_empty(), "{address} lacks the length of its prefix, as in {address}/{usual}");
    let own = len.trim().parse().ok().filter(|&len| len > 0);
    let own = own.and_then(|len| IpNet::new(address, len).ok()).with_context(|| {
        format!("`{}` is not the length of a prefix, from 1 to {most}", len.escape_debug())
    })?;
    ensure!(!is_broadcast(&own, address), "{address} is the broadcast address of {}", own.trunc());
    ensure!(
        address != own.network() || own.prefix_len() >= most - 1,
        "{own} is a subnet; give the port's own address in it"
    );
    Ok(own)
}

impl Addressing {
    pub fn is_routed(&self) -> bool {
        !self.addresses.is_empty()
    }

    pub fn has_ipv6(&self) -> bool {
        self.addresses.iter().any(|own| own.addr().is_ipv6())
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }

    /// Whether a neighbour on the port's link can have `address`.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        let holds = |own: &IpNet| own.contains(&address) && !is_broadcast(own, address);
        let is_ipv6_link_local = address.is_ipv6() && is_link_local(address) && self.has_ipv6();
        (is_ipv6_link_local || self.addresses.iter().any(holds)) && !self.is_own(address)
    }

    /// The neighbour that gets the frames for the next hop `address`.
    pub fn neighbor_for(&self, address: IpAddr) -> Result<IpAddr> {
        ensure!(self.is_routed(), "the port has no address; give it one with --address");
        ensure!(!self.is_own(address), "that is the port's own address");
        self.find_neighbor(address).with_context(|| {
            format!("it is no host in {}, and the port has no --gateway for it", self.subnets())
        })
    }

    /// `address` itself if it is on the link, or else any gateway for it.
    pub fn find_neighbor(&self, address: IpAddr) -> Option<IpAddr> {
        if self.is_on_link(address) {
            return Some(address);
        }
        self.gateways.iter().copied().find(|gateway| gateway.is_ipv4() == address.is_ipv4())
    }

    /// The port's address for packets to `address`: the one in its subnet, or else its gateway's.
    pub fn source_for(&self, address: IpAddr) -> Option<IpAddr> {
        let neighbor = self.find_neighbor(address)?;
        let is_usable =
            |own: &&IpNet| own.addr().is_ipv4() == address.is_ipv4() && !is_link_local(own.addr());
        let usable = self.addresses.iter().filter(is_usable);
        usable.min_by_key(|own| !own.contains(&neighbor)).map(IpNet::addr)
    }

    fn subnets(&self) -> String {
        Vec::from_iter(self.addresses.iter().map(|own| own.trunc().to_string())).join(" or ")
    }

    /// Refuses addresses and gateways that do not go together.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.addresses.len() <= MAX_ADDRESSES,
            "a port has at most {MAX_ADDRESSES} addresses"
        );
        for (at, own) in self.addresses.iter().enumerate() {
            let is_repeated = self.addresses[..at].iter().any(|other| other.addr() == own.addr());
            ensure!(!is_repeated, "the address {} is given twice", own.addr());
        }
        for (at, &gateway) in self.gateways.iter().enumerate() {
            ensure!(self.is_routed(), "the gateway {gateway} is for a port that has no --address");
            ensure!(!self.is_own(gateway), "the gateway {gateway} is the port's own address");
            ensure!(
                self.is_on_link(gateway),
                "the gateway {gateway} is no host in {}",
                self.subnets()
            );
            let is_rival = |other: &&IpAddr| other.is_ipv4() == gateway.is_ipv4();
            if let Some(other) = self.gateways[..at].iter().find(is_rival) {
                bail!("there are two gateways for one IP version, {other} and {gateway}");
            }
        }
        Ok(())
    }

    /// A subnet of this port and one of another port that overlap. Each link has link-local
    /// addresses of its own.
    pub fn overlap(&self, other: &Addressing) -> Option<[IpNet; 2]> {
        let mut subnets = self.addresses.iter().filter(|own| !is_link_local(own.addr()));
        subnets.find_map(|own| {
            let overlaps = |other: &&IpNet| own.contains(*other) || other.contains(own);
            Some([own.trunc(), other.addresses.iter().find(overlaps)?.trunc()])
        })
    }
}

/// The form is `10.1.0.1/24,fd00::1/64,gateway=10.1.0.254`.
impl fmt::Display for Addressing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = self.addresses.iter().map(IpNet::to_string);
        let gateways = self.gateways.iter().map(|gateway| format!("gateway={gateway}"));
        f.write_str(&Vec::from_iter(addresses.chain(gateways)).join(","))
    }
}

impl FromStr for Addressing {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut addressing = Addressing::default();
        for item in text.split_terminator(',') {
            match item.strip_prefix("gateway=") {
                Some(gateway) => addressing.gateways.push(parse_host(gateway)?),
                None => addressing.addresses.push(parse_address(item)?),
            }
        }
        Ok(addressing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(text: &str) -> String {
        text.parse::<Addressing>().and_then(|parsed| parsed.check()).unwrap_err().to_string()
    }

    #[test]
    fn a_bad_address_or_gateway_is_refused_with_its_cause() {
        for (text, cause) in [
            ("10.1.0.1", "lacks the length"),
            ("10.1.0.256/24", "not an IP address"),
            ("10.1.0.1/33", "from 1 to 32"),
            ("fd00::1/0", "from 1 to 128"),
            ("10.1.0.0/24", "is a subnet"),
            ("10.1.0.255/24", "broadcast"),
            ("224.0.0.1/24", "multicast"),
            ("::1/64", "loopback"),
            ("10.1.0.1/24,10.1.0.1/16", "twice"),
            ("gateway=10.1.0.2", "no --address"),
            ("10.1.0.1/24,gateway=10.2.0.1", "no host in 10.1.0.0/24"),
            ("10.1.0.1/24,gateway=10.1.0.2,gateway=10.1.0.3", "two gateways"),
        ] {
            assert!(refusal(text).contains(cause), "{text}: {}", refusal(text));
        }
    }

    #[test]
    fn a_next_hop_is_its_own_neighbor_on_the_link_and_otherwise_has_the_gateway() {
        let text = "10.1.0.0/31,10.2.0.1/24,fd00::1/64,gateway=10.2.0.254";
        let addressing: Addressing = text.parse().unwrap();
        assert_eq!(addressing.to_string(), text);
        let neighbor =
            |hop: &str| Some(addressing.neighbor_for(hop.parse().unwrap()).ok()?.to_string());
        for hop in ["10.1.0.1", "10.2.0.9", "fd00::9", "fe80::9"] {
            assert_eq!(neighbor(hop).unwrap(), hop);
        }
        assert_eq!(neighbor("10.9.0.1").unwrap(), "10.2.0.254");
        assert_eq!([neighbor("fd09::1"), neighbor("10.2.0.1")], [None, None]);
    }
}
