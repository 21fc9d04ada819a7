//! Parsing `NAME=SPEC`, the value of `--port`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use model::port::{PortName, PortSettings};
use model::tunnel::Endpoint;

#[derive(Clone, Debug)]
pub struct PortSpec {
    pub name: PortName,
    pub kind: Kind,
    pub settings: PortSettings,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Pci(String),
    Iface(String),
    Xdp(String),
    Tap(String),
    Vhost(Socket),
    Memif(Socket),
    Pcap { input: Option<PathBuf>, output: Option<PathBuf> },
    Null,
    Vdev(String),
    Vxlan(Endpoint),
}

impl PortSpec {
    /// A port that has only the settings which its kind gives.
    pub fn new(name: PortName, kind: Kind) -> PortSpec {
        let endpoint =
            if let Kind::Vxlan(endpoint) = &kind { Some(endpoint.clone()) } else { None };
        PortSpec { name, kind, settings: PortSettings { endpoint, ..PortSettings::default() } }
    }
}

/// The path of a socket, and the options that follow it.
#[derive(Clone, Debug, PartialEq)]
pub struct Socket {
    pub path: PathBuf,
    pub options: Vec<String>,
}

impl Kind {
    /// Returns the address of a PCI device, without any options.
    pub fn pci_address(&self) -> Option<&str> {
        let Kind::Pci(arguments) = self else { return None };
        arguments.split(',').next()
    }

    /// Returns the path of the socket on which the port listens, if it does.
    pub fn listens_at(&self) -> Option<&Path> {
        let (Kind::Vhost(socket) | Kind::Memif(socket)) = self else { return None };
        (!socket.is_client() && !socket.is_abstract()).then_some(&socket.path)
    }

    /// Returns the DPDK driver that the port needs, if the kind of port determines it.
    pub fn driver(&self) -> Option<&'static str> {
        match self {
            Kind::Vhost(_) => Some("net_vhost"),
            Kind::Null => Some("net_null"),
            _ => None,
        }
    }

    /// Whether one of DPDK's drivers serves the port, as opposed to one of ours.
    pub fn is_ethdev(&self) -> bool {
        matches!(self, Kind::Pci(_) | Kind::Vdev(_) | Kind::Vhost(_) | Kind::Null)
    }

    /// The kernel interface that the port shares with the kernel, if it does.
    pub fn interface(&self) -> Option<&str> {
        let (Kind::Iface(name) | Kind::Xdp(name)) = self else { return None };
        Some(name)
    }

    /// Whether the two differ at most in their options.
    pub fn is_same_device(&self, other: &Kind) -> bool {
        let absolute = |kind: &Kind| kind.clone().with_absolute_paths().ok();
        absolute(self) == absolute(other) || self.clashes_with(other)
    }

    /// Whether two ports of these kinds would need one device.
    pub fn clashes_with(&self, other: &Kind) -> bool {
        let same =
            |key: fn(&Kind) -> Option<&str>| key(self).is_some_and(|own| Some(own) == key(other));
        let is_representor =
            [self, other].iter().any(|kind| kind.to_string().contains("representor="));
        match (self, other) {
            (Kind::Null | Kind::Pcap { .. }, _) => false,
            (Kind::Vxlan(own), Kind::Vxlan(other)) => {
                (own.address, own.udp_port) == (other.address, other.udp_port)
            }
            (Kind::Memif(own), Kind::Memif(other)) => {
                let id = |socket: &Socket| socket.option("id").unwrap_or("0").parse::<u32>().ok();
                own.is_same_end(other) && id(own) == id(other)
            }
            (Kind::Vhost(own) | Kind::Memif(own), Kind::Vhost(other) | Kind::Memif(other)) => {
                own.is_same_end(other)
            }
            (Kind::Vdev(own), Kind::Vdev(other)) => {
                own.split(',').next() == other.split(',').next()
            }
            _ => {
                self == other || same(Kind::interface) || same(Kind::pci_address) && !is_representor
            }
        }
    }

    pub fn with_absolute_paths(mut self) -> Result<Kind> {
        let paths = match &mut self {
            Kind::Vhost(socket) | Kind::Memif(socket) => vec![&mut socket.path],
            Kind::Pcap { input, output } => input.iter_mut().chain(output).collect(),
            _ => Vec::new(),
        };
        for path in paths {
            *path = std::path::absolute(&path)?;
        }
        Ok(self)
    }

    /// Whether a device or another process may read or write the port's mbufs.
    pub fn exposes_mbufs(&self) -> bool {
        const COPYING: [&str; 5] = ["net_af_packet", "net_null", "net_pcap", "net_ring", "net_tap"];
        match self {
            Kind::Pci(_) => true,
            Kind::Vdev(arguments) => !COPYING.iter().any(|driver| arguments.starts_with(driver)),
            _ => false,
        }
    }
}

impl Socket {
    /// The value of the option `key`.
    pub fn option(&self, key: &str) -> Option<&str> {
        self.options.iter().rev().find_map(|option| option.strip_prefix(key)?.strip_prefix('='))
    }

    fn is_client(&self) -> bool {
        self.option("client") == Some("1") || self.option("role") == Some("client")
    }

    fn is_abstract(&self) -> bool {
        self.option("socket-abstract") == Some("yes")
    }

    /// Whether both listen on one socket, or both connect to one.
    fn is_same_end(&self, other: &Socket) -> bool {
        let end = |socket: &Socket| {
            (std::path::absolute(&socket.path).ok(), socket.is_client(), socket.is_abstract())
        };
        end(self) == end(other)
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.options.iter().try_for_each(|option| write!(f, ",{option}"))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Kind::Pci(arguments) => write!(f, "pci:{arguments}"),
            Kind::Iface(name) => write!(f, "iface:{name}"),
            Kind::Xdp(name) => write!(f, "xdp:{name}"),
            Kind::Tap(name) => write!(f, "tap:{name}"),
            Kind::Vhost(socket) => write!(f, "vhost:{socket}"),
            Kind::Memif(socket) => write!(f, "memif:{socket}"),
            Kind::Pcap { input, output } => {
                let halves = [("in", input), ("out", output)].into_iter();
                let halves = halves
                    .filter_map(|(key, path)| Some(format!("{key}={}", path.as_ref()?.display())));
                write!(f, "pcap:{}", halves.collect::<Vec<_>>().join(","))
            }
            Kind::Null => f.write_str("null"),
            Kind::Vdev(arguments) => write!(f, "vdev:{arguments}"),
            Kind::Vxlan(endpoint) => write!(f, "vxlan:{endpoint}"),
        }
    }
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, spec) =
            text.split_once('=').context("write NAME=SPEC, such as left=iface:eth1")?;
        Ok(PortSpec::new(name.parse()?, spec.parse()?))
    }
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (kind, rest) = text.split_once(':').unwrap_or((text, ""));
        let argument = |example: &str| {
            ensure!(!rest.is_empty(), "`{kind}` needs an argument, such as {kind}:{example}");
            Ok(rest.to_owned())
        };
        let socket = || {
            let argument = argument("/run/port.sock")?;
            let mut parts = argument.split(',').map(String::from);
            anyhow::Ok(Socket {
                path: parts.next().unwrap_or_default().into(),
                options: parts.collect(),
            })
        };
        Ok(match kind {
            "pci" => Kind::Pci(pci_address(&argument("0000:03:00.0")?)?),
            "iface" => Kind::Iface(argument("eth1")?),
            "xdp" => Kind::Xdp(argument("eth1")?),
            "tap" => Kind::Tap(argument("tap0")?),
            "vhost" => Kind::Vhost(socket()?),
            "memif" => Kind::Memif(socket()?),
            "pcap" => pcap(rest)?,
            "null" if rest.is_empty() => Kind::Null,
            "vdev" => Kind::Vdev(argument("net_ring0")?),
            "vxlan" => Kind::Vxlan(argument("10.0.0.1")?.parse()?),
            _ => bail!(
                "`{text}` is no kind of port: use pci:, iface:, xdp:, tap:, vhost:, memif:, pcap:, \
                 vdev:, vxlan: or null"
            ),
        })
    }
}

/// Rewrites a PCI address in the form by which DPDK names the device, and keeps any options.
fn pci_address(text: &str) -> Result<String> {
    let (address, options) = text.split_at(text.find(',').unwrap_or(text.len()));
    let numbers: Result<Vec<_>, _> =
        address.split([':', '.']).map(|part| u32::from_str_radix(part, 16)).collect();
    let (domain, bus, slot, function) = match numbers.as_deref() {
        Ok(&[domain, bus, slot, function]) => (domain, bus, slot, function),
        Ok(&[bus, slot, function]) => (0, bus, slot, function),
        _ => bail!("`{address}` is not a PCI address; write one such as 0000:03:00.0"),
    };
    Ok(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function:x}{options}"))
}

/// Parses the argument of `pcap:`. A path may hold commas, so only `,in=` and `,out=` end a path.
fn pcap(text: &str) -> Result<Kind> {
    let split = text.find(",in=").or(text.find(",out="));
    let halves = split.map_or([text, ""], |at| [&text[..at], &text[at + 1..]]);
    let (mut input, mut output) = (None, None);
    for half in halves.into_iter().filter(|half| !half.is_empty()) {
        let is_repeated = half.contains(",in=") || half.contains(",out=");
        match half.split_once('=').filter(|_| !is_repeated) {
            Some(("in", path)) if input.is_none() && !path.is_empty() => input = Some(path.into()),
            Some(("out", path)) if output.is_none() && !path.is_empty() => {
                output = Some(path.into())
            }
            _ => bail!("write pcap:in=FILE, pcap:out=FILE or pcap:in=FILE,out=FILE"),
        }
    }
    Ok(Kind::Pcap { input, output })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Kind> {
        text.parse::<PortSpec>().map(|spec| spec.kind)
    }

    #[test]
    fn specs_are_read_as_users_write_them() {
        assert_eq!(parse("xe-0/0/51:0.0=pci:3B:00.1").unwrap(), Kind::Pci("0000:3b:00.1".into()));
        let (input, output) = (Some("b,c.pcap".into()), Some("a=1".into()));
        assert_eq!(parse("7=pcap:out=a=1,in=b,c.pcap").unwrap(), Kind::Pcap { input, output });
        assert_eq!(
            parse("a=vdev:net_null0,size=64").unwrap(),
            Kind::Vdev("net_null0,size=64".into())
        );
    }

    #[test]
    fn bad_specs_are_refused() {
        for text in [
            "null",
            "=null",
            "drop=null",
            "a=eth1",
            "a=iface:",
            "a=pci:x",
            "a=pcap:file",
            "a=pcap:in=x,in=y",
            "a=pcap:out=x,in=y,in=z",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
