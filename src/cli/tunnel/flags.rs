//! The flags that join VLANs to the VNIs of a tunnel port.

use anyhow::{Result, bail};
use model::port::{PortName, SettingsChange};
use model::tunnel::{OverlayEdit, check_vteps};

use crate::cli::flags::UsageError;

/// An edit, and the port that it is for, if the flag names one.
type Given = (Option<PortName>, OverlayEdit);

#[derive(clap::Args)]
#[group(skip)]
pub struct OverlayFlags {
    /// Join a VLAN to a VNI, so that a vxlan: port carries that VLAN, as in 10=5010. The VNI `none`
    /// undoes that. May be repeated. PORT= may be left out where there is one vxlan: port
    #[arg(long = "vni", value_name = "[PORT=]VLAN=VNI", value_parser = |text: &str| given(text, OverlayEdit::vni))]
    vnis: Vec<Given>,

    /// The endpoints that get the floods of a VNI, as in 5010=10.0.0.11,10.0.0.12, or `none`. May
    /// be repeated
    #[arg(long = "vtep", value_name = "[PORT=]VNI=ADDRESSES", value_parser = |text: &str| given(text, OverlayEdit::vteps))]
    vteps: Vec<Given>,
}

fn given(text: &str, parse: fn(&str) -> Result<OverlayEdit>) -> Result<Given, String> {
    let named = text.split_once('=').filter(|(_, rest)| rest.contains('='));
    let (port, edit) = named.map_or((None, text), |(port, edit)| (Some(port), edit));
    let read = || anyhow::Ok((port.map(str::parse).transpose()?, parse(edit)?));
    read().map_err(|error| format!("{error:#}"))
}

impl OverlayFlags {
    pub fn joins_vlans(&self) -> bool {
        !self.vnis.is_empty()
    }

    /// The first port that a flag names.
    pub fn named(&self) -> Option<&PortName> {
        self.vnis.iter().chain(&self.vteps).find_map(|(port, _)| port.as_ref())
    }

    /// Adds what the flags give each of `ports` to its change. A flag that names no port is for
    /// the one port among `tunnels`.
    pub fn add_to(
        &self,
        (ports, tunnels): (&[PortName], &[PortName]),
        changes: &mut [SettingsChange],
    ) -> Result<()> {
        for (port, edit) in self.vnis.iter().chain(&self.vteps) {
            let port = match (port, tunnels) {
                (Some(port), _) | (None, [port]) => port,
                (None, []) => bail!(UsageError("--vni and --vtep need a vxlan: port".into())),
                (None, [first, ..]) => bail!(UsageError(format!(
                    "say which port --vni or --vtep is for, as in --vni {first}=10=5010"
                ))),
            };
            let at = PortName::position(port.as_str(), ports, ["port", "ports"])
                .map_err(|error| UsageError(format!("--vni or --vtep: {error}")))?;
            merge(&mut changes[at].overlay, edit).map_err(|error| UsageError(error.to_string()))?;
        }
        Ok(())
    }
}

/// The lists that one command gives for a VNI add up.
fn merge(edits: &mut Vec<OverlayEdit>, new: &OverlayEdit) -> Result<()> {
    for old in edits.iter_mut() {
        match (old, new) {
            (OverlayEdit::Vni(vlan, first), OverlayEdit::Vni(other, second))
                if vlan == other && first != second =>
            {
                let [first, second] =
                    [*first, *second].map(|vni| vni.map_or("none".into(), |vni| vni.to_string()));
                bail!("VLAN {vlan} is given two VNIs, {first} and {second}");
            }
            (OverlayEdit::Vteps(vni, all), OverlayEdit::Vteps(other, more)) if vni == other => {
                all.extend(more);
                return check_vteps(*vni, all);
            }
            _ => {}
        }
    }
    edits.push(new.clone());
    Ok(())
}
