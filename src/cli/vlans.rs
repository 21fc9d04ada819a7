//! The flags that give ports their VLAN modes.

use anyhow::{Context, Result, bail};
use model::port::{PortName, SettingsChange, VlanMode};

use super::flags::UsageError;

/// A mode, and the port that it is for, if the flag names one.
type Given = (Option<PortName>, VlanMode);

#[derive(clap::Args)]
#[group(skip)]
pub struct VlanFlags {
    /// Make a port an access port, whose frames are untagged and belong to this VLAN. PORT= may be
    /// left out where there is one port
    #[arg(long, value_name = "[PORT=]VLAN", value_parser = |text: &str| given(text, VlanMode::access))]
    access: Vec<Given>,

    /// Make a port a trunk that carries these VLANs tagged, as in up=10,20-29. With native=VLAN in
    /// the list, that VLAN is untagged.
    #[arg(long, value_name = "[PORT=]VLANS", value_parser = |text: &str| given(text, VlanMode::trunk))]
    trunk: Vec<Given>,
}

fn given(text: &str, mode: fn(&str) -> Result<VlanMode>) -> Result<Given, String> {
    // A list alone has its first `=` in `native=`.
    let named = text.split_once('=').filter(|(port, _)| port.rsplit(',').next() != Some("native"));
    let (port, list) = named.map_or((None, text), |(port, list)| (Some(port), list));
    let parse = || anyhow::Ok((port.map(str::parse).transpose()?, mode(list)?));
    parse().map_err(|error| format!("{error:#}"))
}

impl VlanFlags {
    pub fn are_given(&self) -> bool {
        self.all().next().is_some()
    }

    fn all(&self) -> impl Iterator<Item = &Given> {
        self.access.iter().chain(&self.trunk)
    }

    /// The first port that a flag names.
    pub fn named(&self) -> Option<&PortName> {
        self.all().find_map(|(port, _)| port.as_ref())
    }

    /// The change that gives each of `ports` its mode. If there is only one port, a flag need not
    /// name it.
    pub fn changes(&self, ports: &[PortName]) -> Result<Vec<SettingsChange>> {
        let mut changes = vec![SettingsChange::default(); ports.len()];
        let usage = |error| UsageError(format!("{error:#}"));
        for (port, mode) in self.all() {
            let port = port.as_ref().or(ports.first().filter(|_| ports.len() == 1));
            let port = port
                .context("say which port a VLAN mode is for, as in --access left=10")
                .map_err(usage)?;
            let at = PortName::position(port.as_str(), ports, ["port", "ports"])
                .context("--access or --trunk")
                .map_err(usage)?;
            if let Some(first) = changes[at].vlans.replace(mode.clone()) {
                bail!(UsageError(format!(
                    "port {port} has two VLAN modes, {first} and {mode}; give it one"
                )));
            }
        }
        Ok(changes)
    }
}
