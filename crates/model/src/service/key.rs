//! What tells one service from another: its address, its protocol and its port.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use crate::address::{is_link_local, parse_host};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Protocol {
    Tcp,
    Udp,
}

impl Protocol {
    pub fn of(number: u8) -> Option<Protocol> {
        [Protocol::Tcp, Protocol::Udp].into_iter().find(|own| own.number() == number)
    }

    pub fn number(self) -> u8 {
        match self {
            Protocol::Tcp => frame::TCP,
            Protocol::Udp => frame::UDP,
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Protocol::Tcp => "tcp",
            Protocol::Udp => "udp",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServiceKey {
    pub address: IpAddr,
    pub protocol: Protocol,
    /// 0 stands for all ports.
    pub port: u16,
}

impl ServiceKey {
    pub fn with_all_ports(self) -> ServiceKey {
        ServiceKey { port: 0, ..self }
    }

    /// Whether some packet is for both services.
    pub fn overlaps(self, other: ServiceKey) -> bool {
        self == other || self.with_all_ports() == other || other.with_all_ports() == self
    }

    /// The address, with any port.
    pub fn endpoint(self) -> String {
        match self.port {
            0 => self.address.to_string(),
            port => SocketAddr::new(self.address, port).to_string(),
        }
    }
}

impl fmt::Display for ServiceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.endpoint(), self.protocol.as_str())
    }
}

/// Splits off any port. An IPv6 address has one only if it stands in brackets.
fn split_port(endpoint: &str) -> (&str, Option<&str>) {
    if let Some((address, rest)) = endpoint.strip_prefix('[').and_then(|rest| rest.split_once(']'))
    {
        return (address, (!rest.is_empty()).then(|| rest.strip_prefix(':').unwrap_or("")));
    }
    match endpoint.split_once(':') {
        Some((address, port)) if !port.contains(':') => (address, Some(port)),
        _ => (endpoint, None),
    }
}

fn parse(text: &str) -> Result<ServiceKey> {
    let (endpoint, protocol) = text.rsplit_once('/').unwrap_or((text, ""));
    let protocol = match protocol.to_ascii_lowercase().as_str() {
        "tcp" => Protocol::Tcp,
        "udp" => Protocol::Udp,
        _ => {
            bail!("it must end in /tcp or /udp, as 192.0.2.80:80/tcp and [2001:db8::53]:53/udp do")
        }
    };
    let (address, port) = split_port(endpoint);
    let address = parse_host(address)?;
    ensure!(!is_link_local(address), "{address} is link-local, so it is never routed");
    let port = match port {
        None | Some("*") => 0,
        Some(port) => port.parse().ok().context("a port is a number up to 65535, or * for all")?,
    };
    Ok(ServiceKey { address, protocol, port })
}

impl FromStr for ServiceKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text.trim()).with_context(|| format!("`{}` is not a service", text.escape_debug()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(text: &str) -> ServiceKey {
        text.parse().unwrap()
    }

    #[test]
    fn each_spelling_of_a_service_has_one_printed_form() {
        for (text, printed) in [
            ("192.0.2.80:80/TCP", "192.0.2.80:80/tcp"),
            ("192.0.2.80:*/udp", "192.0.2.80/udp"),
            ("192.0.2.80:0/udp", "192.0.2.80/udp"),
            ("[2001:db8::80]:443/tcp", "[2001:db8::80]:443/tcp"),
            ("[2001:db8::80]/tcp", "2001:db8::80/tcp"),
            ("2001:db8::80:443/tcp", "2001:db8::80:443/tcp"),
        ] {
            assert_eq!(key(text).to_string(), printed);
            assert_eq!(key(printed), key(text));
        }
    }

    #[test]
    fn a_wrong_service_is_refused_with_the_cause() {
        for (text, cause) in [
            ("192.0.2.80:80", "must end in /tcp"),
            ("192.0.2.0/24", "must end in /tcp"),
            ("192.0.2.80:65536/tcp", "up to 65535"),
            ("[2001:db8::80]80/tcp", "up to 65535"),
            ("www.example.com:80/tcp", "not an IP address"),
            ("224.0.0.1:80/udp", "multicast"),
            ("[fe80::1]:80/tcp", "link-local"),
        ] {
            let error = format!("{:#}", text.parse::<ServiceKey>().unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn all_ports_overlap_each_port_of_their_address_and_protocol() {
        let web = key("192.0.2.80:80/tcp");
        assert!(web.overlaps(key("192.0.2.80/tcp")) && key("192.0.2.80/tcp").overlaps(web));
        for other in ["192.0.2.80:81/tcp", "192.0.2.80/udp", "192.0.2.81/tcp"] {
            assert!(!web.overlaps(key(other)), "{other}");
        }
    }
}
