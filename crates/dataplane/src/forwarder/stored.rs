//! The changes that were made to the ports while a forwarder ran, as its state folder keeps them.
//! docs/formats.md describes the file.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::port::{MAX_PORTS, PortName, PortSettings};
use model::tunnel::Overlay;
use serde::{Deserialize, Serialize};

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

/// The settings that were set on a port of the flags.
pub struct Override {
    pub name: PortName,
    pub settings: PortSettings,
    /// The settings that the flags gave then.
    pub flag: PortSettings,
}

impl Override {
    /// The port's settings, if the flags now give `given`. Where they have changed, theirs is the
    /// later word.
    pub fn over(&self, given: &PortSettings) -> PortSettings {
        let mut settings = given.clone();
        if given.vlans == self.flag.vlans {
            settings.vlans = self.settings.vlans.clone();
        }
        if given.addressing == self.flag.addressing {
            settings.addressing = self.settings.addressing.clone();
        }
        if given.overlay == self.flag.overlay && given.endpoint.is_some() {
            settings.overlay = self.settings.overlay.clone();
        }
        settings
    }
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

    /// The names and the settings that the ports will have, if `flags` are those of the flags.
    pub fn with_flags(&self, flags: &[PortSpec]) -> Vec<(PortName, PortSettings)> {
        let mut all: Vec<_> =
            flags.iter().map(|port| (port.name.clone(), port.settings.clone())).collect();
        for (name, settings) in &mut all {
            if let Some(own) = self.overrides.iter().find(|own| own.name == *name) {
                *settings = own.over(settings);
            }
        }
        let added =
            self.added.iter().filter(|(_, port)| flags.iter().all(|flag| flag.name != port.name));
        all.extend(added.map(|(_, port)| (port.name.clone(), port.settings.clone())));
        all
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
            ensure!((1..=MAX_PORTS).contains(&number), "port {name} has the number {number}");
            let mut port = PortSpec::new(name.parse()?, spec.parse()?);
            let endpoint = port.settings.endpoint;
            port.settings = PortSettings { endpoint, ..settings(vlans, addresses, overlay)? };
            Ok((number - 1, port))
        };
        let mode = |mode: Mode| {
            Ok(Override {
                name: mode.name.parse()?,
                settings: settings(mode.vlans, mode.addresses, mode.overlay)?,
                flag: settings(mode.flag, mode.flag_addresses, mode.flag_overlay)?,
            })
        };
        let mut added = ports.into_iter().map(port).collect::<Result<Vec<_>>>()?;
        added.sort_by_key(|&(index, _)| index);
        Ok(StoredPorts { added, overrides: modes.into_iter().map(mode).collect::<Result<_>>()? })
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let texts = |overlay: &Overlay| overlay.edits().map(|edit| edit.to_string()).collect();
        let entry = |(index, port): &(usize, PortSpec)| Entry {
            name: port.name.to_string(),
            number: index + 1,
            spec: port.kind.to_string(),
            vlans: port.settings.vlans.to_string(),
            addresses: port.settings.addressing.to_string(),
            overlay: texts(&port.settings.overlay),
        };
        let mode = |Override { name, settings, flag }: &Override| Mode {
            name: name.to_string(),
            vlans: settings.vlans.to_string(),
            flag: flag.vlans.to_string(),
            addresses: settings.addressing.to_string(),
            flag_addresses: flag.addressing.to_string(),
            overlay: texts(&settings.overlay),
            flag_overlay: texts(&flag.overlay),
        };
        let is_new = |own: &PortSettings| own.addressing.is_routed() || own.endpoint.is_some();
        let differs = |Override { settings, flag, .. }: &Override| {
            settings.addressing != flag.addressing || settings.overlay != flag.overlay
        };
        let has_addresses = self.added.iter().any(|(_, port)| is_new(&port.settings))
            || self.overrides.iter().any(differs);
        let text = serde_json::to_string_pretty(&File {
            format: if has_addresses { FORMAT } else { 1 },
            ports: self.added.iter().map(entry).collect(),
            modes: self.overrides.iter().map(mode).collect(),
        })?;
        ensure!(
            (text.len() as u64) < MAX_BYTES,
            "the settings of the ports would take over {MAX_BYTES} bytes in the state"
        );
        daemon::file::replace(&Self::path(folder), (text + "\n").as_bytes())
    }
}
