//! The ports that were added while a forwarder ran, as its state folder keeps them.
//! docs/formats.md describes the file.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::port::MAX_PORTS;
use serde::{Deserialize, Serialize};

use crate::port::PortSpec;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    #[serde(default)]
    ports: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    name: String,
    number: usize,
    spec: String,
}

/// The added ports, each with its index, in the order of the indexes.
#[derive(Default)]
pub struct AddedPorts(pub Vec<(usize, PortSpec)>);

impl AddedPorts {
    pub fn path(folder: &Path) -> PathBuf {
        folder.join("ports.json")
    }

    pub fn read(folder: &Path) -> Result<AddedPorts> {
        let read = || {
            let File { format, ports } = match std::fs::read(Self::path(folder)) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
                {
                    return Ok(AddedPorts::default());
                }
                bytes => serde_json::from_slice(&bytes?)
                    .context("it is damaged; remove it, and add its ports again")?,
            };
            ensure!(
                format <= FORMAT,
                "it has format {format}, which only a newer release can read"
            );
            let parse = |Entry { name, number, spec }| {
                ensure!((1..=MAX_PORTS).contains(&number), "port {name} has the number {number}");
                Ok((number - 1, PortSpec { name: name.parse()?, kind: spec.parse()? }))
            };
            let mut ports = ports.into_iter().map(parse).collect::<Result<Vec<_>>>()?;
            ports.sort_by_key(|&(index, _)| index);
            Ok(AddedPorts(ports))
        };
        read().with_context(|| format!("cannot read {}", Self::path(folder).display()))
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let entry = |(index, port): &(usize, PortSpec)| Entry {
            name: port.name.to_string(),
            number: index + 1,
            spec: port.kind.to_string(),
        };
        let text = serde_json::to_string_pretty(&File {
            format: FORMAT,
            ports: self.0.iter().map(entry).collect(),
        })?;
        daemon::file::replace(&Self::path(folder), (text + "\n").as_bytes())
    }
}
