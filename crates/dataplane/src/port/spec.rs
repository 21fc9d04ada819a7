//! Parsing `NAME=SPEC`, the value of `--port`.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use model::port::PortName;

#[derive(Clone, Debug)]
pub struct PortSpec {
    pub name: PortName,
    pub kind: Kind,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Pci(String),
    Iface(String),
    Tap(String),
    Vhost(Socket),
    Memif(Socket),
    Pcap { input: Option<PathBuf>, output: Option<PathBuf> },
    Null,
    Vdev(String),
}

/// The path of a socket, and any options for DPDK's driver.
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
        let is_client =
            socket.options.iter().any(|option| ["client=1", "role=client"].contains(&&**option));
        (!is_client).then_some(&socket.path)
    }

    /// Returns the DPDK driver that the port needs, if the kind of port determines it.
    pub fn driver(&self) -> Option<&'static str> {
        match self {
            Kind::Vhost(_) => Some("net_vhost"),
            Kind::Memif(_) => Some("net_memif"),
            Kind::Null => Some("net_null"),
            _ => None,
        }
    }

    /// Whether a device or another process may read or write the port's mbufs.
    pub fn exposes_mbufs(&self) -> bool {
        const COPYING: [&str; 5] = ["net_af_packet", "net_null", "net_pcap", "net_ring", "net_tap"];
        match self {
            Kind::Pci(_) => true,
            Kind::Vdev(arguments) => !COPYING.iter().any(|driver| arguments.starts_with(driver)),
            Kind::Memif(socket) => socket.options.iter().any(|option| option == "zero-copy=yes"),
            Kind::Iface(_) | Kind::Tap(_) | Kind::Vhost(_) | Kind::Pcap { .. } | Kind::Null => {
                false
            }
        }
    }
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, spec) =
            text.split_once('=').context("write NAME=SPEC, such as left=iface:eth1")?;
        Ok(PortSpec { name: name.parse()?, kind: spec.parse()? })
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
            "tap" => Kind::Tap(argument("tap0")?),
            "vhost" => Kind::Vhost(socket()?),
            "memif" => Kind::Memif(socket()?),
            "pcap" => pcap(rest)?,
            "null" if rest.is_empty() => Kind::Null,
            "vdev" => Kind::Vdev(argument("net_ring0")?),
            _ => bail!(
                "`{text}` is no kind of port: use pci:, iface:, tap:, vhost:, memif:, pcap:, \
                 vdev: or null"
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
        match half.split_once('=') {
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
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
