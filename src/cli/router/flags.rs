//! The flags that make ports routed.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use frame::Mac;
use model::address::{IpNet, parse_host};
use model::port::{PortName, SettingsChange};
use model::router::parse_address;

use crate::cli::flags::UsageError;

/// Some values, and the port that they are for, if the flag names one.
type Given<T> = (Option<PortName>, Vec<T>);

#[derive(clap::Args)]
#[group(skip)]
pub struct AddressFlags {
    /// Make a port routed, with this IPv4 or IPv6 address and subnet, as in up=10.1.0.1/24. May be
    /// repeated. PORT= may be left out where there is one port
    #[arg(long = "address", value_name = "[PORT=]ADDRESS/LENGTH", value_parser = |text: &str| given(text, parse_address))]
    addresses: Vec<Given<IpNet>>,

    /// The router that serves a routed port's next hops which are not on its link. Each IP version
    /// may have one. For a default route, use --unknown
    #[arg(long = "gateway", value_name = "[PORT=]ADDRESS", value_parser = |text: &str| given(text, parse_host))]
    gateways: Vec<Given<IpAddr>>,
}

fn given<T>(text: &str, parse: fn(&str) -> Result<T>) -> Result<Given<T>, String> {
    let (port, list) = text.split_once('=').map_or((None, text), |(port, list)| (Some(port), list));
    let read = || {
        let values = list.split(',').map(parse).collect::<Result<_>>()?;
        anyhow::Ok((port.map(str::parse).transpose()?, values))
    };
    read().map_err(|error| format!("{error:#}"))
}

/// Parses the value of `--neighbor`.
pub fn static_neighbor(text: &str) -> Result<(IpAddr, Mac), String> {
    let read = || {
        let (address, mac) = text.split_once('=').context("write ADDRESS=MAC")?;
        let mac: Mac = mac.trim().parse()?;
        ensure!(!mac.is_group(), "{mac} is a multicast MAC");
        Ok((parse_host(address)?, mac))
    };
    read().map_err(|error| format!("{error:#}"))
}

impl AddressFlags {
    pub fn are_given(&self) -> bool {
        !self.addresses.is_empty()
    }

    /// The first port that a flag names.
    pub fn named(&self) -> Option<&PortName> {
        let of_gateways = self.gateways.iter().map(|(port, _)| port);
        self.addresses.iter().map(|(port, _)| port).chain(of_gateways).flatten().next()
    }

    /// Adds what the flags give each of `ports` to its change.
    pub fn add_to(&self, ports: &[PortName], changes: &mut [SettingsChange]) -> Result<()> {
        for (port, addresses) in &self.addresses {
            let change = &mut changes[position(port, ports, "--address")?];
            change.addresses.get_or_insert_default().extend(addresses);
        }
        for (port, gateways) in &self.gateways {
            let change = &mut changes[position(port, ports, "--gateway")?];
            change.gateways.get_or_insert_default().extend(gateways);
        }
        Ok(())
    }
}

/// If there is only one port, a flag need not name it.
fn position(port: &Option<PortName>, ports: &[PortName], flag: &str) -> Result<usize, UsageError> {
    let port = port.as_ref().or(ports.first().filter(|_| ports.len() == 1));
    let port =
        port.ok_or_else(|| UsageError(format!("say which port {flag} is for, as in {flag} up=…")))?;
    PortName::position(port.as_str(), ports, ["port", "ports"])
        .map_err(|error| UsageError(format!("{flag}: {error}")))
}
