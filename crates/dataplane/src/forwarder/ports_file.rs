//! `ports.json`, which docs/formats.md describes.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::port::{MAX_PORTS, PortName, PortSettings};
use model::tunnel::Overlay;
use serde::{Deserialize, Serialize};

use super::stored::{Override, StoredPorts};
use crate::port::PortSpec;

/// The latest format. A file without addresses or tunnels is written in format 1.
const FORMAT: u32 = 2;

/// Only several tunnel ports with the longest lists of endpoints take more.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    #[serde(default)]
    ports: Vec<Entry>,
    #[serde(default)]
    modes: Vec<Mode>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    removed: Vec<Removed>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    name: String,
    number: usize,
    spec: String,
    vlans: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    addresses: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    overlay: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Mode {
    name: String,
    #[serde(default)]
    spec: Option<String>,
    vlans: String,
    flag: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    addresses: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    flag_addresses: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    overlay: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    flag_overlay: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Removed {
    name: String,
    number: usize,
}

fn index_of(name: &str, number: usize) -> Result<usize> {
    ensure!((1..=MAX_PORTS).contains(&number), "port {name} has the number {number}");
    Ok(number - 1)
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
        let File { format, ports, modes, removed } = serde_json::from_slice(bytes)
            .context("it is damaged; remove it, and add its ports again")?;
        ensure!(format <= FORMAT, "it has format {format}, which only a newer release can read");
        ensure!(ports.len().max(modes.len()) <= MAX_PORTS, "it has over {MAX_PORTS} ports");
        let settings = |vlans: String, addresses: String, overlay: Vec<String>| {
            let edits = overlay.iter().map(|edit| edit.parse()).collect::<Result<Vec<_>>>()?;
            let overlay = Overlay::default().edited(edits);
            let vlans = vlans.parse()?;
            anyhow::Ok(PortSettings {
                vlans,
                addressing: addresses.parse()?,
                endpoint: None,
                overlay,
            })
        };
        let port = |Entry { name, number, spec, vlans, addresses, overlay }| {
            let index = index_of(&name, number)?;
            let mut port = PortSpec::new(name.parse()?, spec.parse()?);
            let endpoint = port.settings.endpoint;
            port.settings = PortSettings { endpoint, ..settings(vlans, addresses, overlay)? };
            Ok((index, port))
        };
        let mode = |mode: Mode| {
            Ok(Override {
                name: mode.name.parse()?,
                device: mode.spec.map(|spec| spec.parse()).transpose()?,
                settings: settings(mode.vlans, mode.addresses, mode.overlay)?,
                flag: settings(mode.flag, mode.flag_addresses, mode.flag_overlay)?,
            })
        };
        let place = |Removed { name, number }| Ok((index_of(&name, number)?, name.parse()?));
        Ok(StoredPorts {
            added: ports.into_iter().map(port).collect::<Result<_>>()?,
            removed: removed.into_iter().map(place).collect::<Result<_>>()?,
            overrides: modes.into_iter().map(mode).collect::<Result<_>>()?,
        })
    }

    pub(super) fn write(&self, folder: &Path) -> Result<()> {
        let texts = |overlay: &Overlay| overlay.edits().map(|edit| edit.to_string()).collect();
        let entry = |(index, port): (&usize, &PortSpec)| Entry {
            name: port.name.to_string(),
            number: index + 1,
            spec: port.kind.to_string(),
            vlans: port.settings.vlans.to_string(),
            addresses: port.settings.addressing.to_string(),
            overlay: texts(&port.settings.overlay),
        };
        let mode = |Override { name, device, settings, flag }: &Override| Mode {
            name: name.to_string(),
            spec: device.as_ref().map(ToString::to_string),
            vlans: settings.vlans.to_string(),
            flag: flag.vlans.to_string(),
            addresses: settings.addressing.to_string(),
            flag_addresses: flag.addressing.to_string(),
            overlay: texts(&settings.overlay),
            flag_overlay: texts(&flag.overlay),
        };
        let place = |(index, name): (&usize, &PortName)| Removed {
            name: name.to_string(),
            number: index + 1,
        };
        let is_new = |own: &PortSettings| own.addressing.is_routed() || own.endpoint.is_some();
        let differs = |Override { settings, flag, .. }: &Override| {
            settings.addressing != flag.addressing || settings.overlay != flag.overlay
        };
        let has_addresses = self.added.values().any(|port| is_new(&port.settings))
            || self.overrides.iter().any(differs);
        let text = serde_json::to_string_pretty(&File {
            format: if has_addresses { FORMAT } else { 1 },
            ports: self.added.iter().map(entry).collect(),
            modes: self.overrides.iter().map(mode).collect(),
            removed: self.removed.iter().map(place).collect(),
        })?;
        ensure!(
            (text.len() as u64) < MAX_BYTES,
            "the settings of the ports would take over {MAX_BYTES} bytes in the state"
        );
        daemon::file::replace(&Self::path(folder), (text + "\n").as_bytes())
    }
}
