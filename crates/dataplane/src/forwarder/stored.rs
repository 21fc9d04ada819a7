//! The changes that were made to the ports while a forwarder ran, as its state folder keeps them.
//! docs/formats.md describes the file.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::port::{MAX_PORTS, PortName, VlanMode};
use serde::{Deserialize, Serialize};

use crate::port::PortSpec;

const FORMAT: u32 = 1;

/// More than the longest SPECs and VLAN modes of all ports take.
const MAX_BYTES: u64 = 4 << 20;

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    #[serde(default)]
    ports: Vec<Entry>,
    #[serde(default)]
    modes: Vec<Mode>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    name: String,
    number: usize,
    spec: String,
    vlans: String,
}

#[derive(Serialize, Deserialize)]
struct Mode {
    name: String,
    vlans: String,
    flag: String,
}

/// A mode that was set on a port of the flags.
pub struct Override {
    pub name: PortName,
    pub vlans: VlanMode,
    /// The mode that the flags gave then. If they give another now, theirs is the later word.
    pub flag: VlanMode,
}

#[derive(Default)]
pub struct StoredPorts {
    /// The added ports, each with its index, in the order of the indexes.
    pub added: Vec<(usize, PortSpec)>,
    pub overrides: Vec<Override>,
}

impl StoredPorts {
    pub fn path(folder: &Path) -> PathBuf {
        folder.join("ports.json")
    }

    pub fn read(folder: &Path) -> Result<StoredPorts> {
        let path = Self::path(folder);
        if let Err(ErrorKind::NotFound | ErrorKind::NotADirectory) =
            path.metadata().map_err(|error| error.kind())
        {
            return Ok(StoredPorts::default());
        }
        Self::parse(&daemon::file::read_small(&path, MAX_BYTES)?)
            .with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn parse(bytes: &[u8]) -> Result<StoredPorts> {
        let File { format, ports, modes } = serde_json::from_slice(bytes)
            .context("it is damaged; remove it, and add its ports again")?;
        ensure!(format <= FORMAT, "it has format {format}, which only a newer release can read");
        ensure!(ports.len().max(modes.len()) <= MAX_PORTS, "it has over {MAX_PORTS} ports");
        let port = |Entry { name, number, spec, vlans }| {
            ensure!((1..=MAX_PORTS).contains(&number), "port {name} has the number {number}");
            Ok((
                number - 1,
                PortSpec { name: name.parse()?, kind: spec.parse()?, vlans: vlans.parse()? },
            ))
        };
        let mode = |Mode { name, vlans, flag }| {
            Ok(Override { name: name.parse()?, vlans: vlans.parse()?, flag: flag.parse()? })
        };
        let mut added = ports.into_iter().map(port).collect::<Result<Vec<_>>>()?;
        added.sort_by_key(|&(index, _)| index);
        Ok(StoredPorts { added, overrides: modes.into_iter().map(mode).collect::<Result<_>>()? })
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let entry = |(index, port): &(usize, PortSpec)| Entry {
            name: port.name.to_string(),
            number: index + 1,
            spec: port.kind.to_string(),
            vlans: port.vlans.to_string(),
        };
        let mode = |Override { name, vlans, flag }: &Override| Mode {
            name: name.to_string(),
            vlans: vlans.to_string(),
            flag: flag.to_string(),
        };
        let text = serde_json::to_string_pretty(&File {
            format: FORMAT,
            ports: self.added.iter().map(entry).collect(),
            modes: self.overrides.iter().map(mode).collect(),
        })?;
        daemon::file::replace(&Self::path(folder), (text + "\n").as_bytes())
    }
}
