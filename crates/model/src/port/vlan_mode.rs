//! The VLANs that a port carries, and their text form.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum VlanMode {
    /// The port carries every VLAN tagged, and also frames that are in no VLAN.
    #[default]
    None,
    Access(u16),
    /// `vlans` includes the native one.
    Trunk {
        vlans: BTreeSet<u16>,
        native: Option<u16>,
    },
}

pub fn vlan_id(text: &str) -> Result<u16> {
    let id = text.trim().parse().ok().filter(|id| (1..=4094).contains(id));
    id.with_context(|| {
        format!("`{}` is not a VLAN id, which is a number from 1 to 4094", text.escape_debug())
    })
}

impl VlanMode {
    /// Parses the value of `--access`.
    pub fn access(text: &str) -> Result<VlanMode> {
        ensure!(!text.contains(','), "an access port has one VLAN; use --trunk for several");
        vlan_id(text).map(VlanMode::Access)
    }

    /// Parses the value of `--trunk`, such as `10,20-29,native=10`.
    pub fn trunk(text: &str) -> Result<VlanMode> {
        // Marking a range is cheap however often a long text repeats it.
        let (mut is_carried, mut native) = ([false; 4096], None);
        for item in text.split(',').map(str::trim) {
            let (first, last) = match (item.strip_prefix("native="), item.split_once('-')) {
                (Some(id), _) => {
                    ensure!(
                        native.replace(vlan_id(id)?).is_none(),
                        "a trunk has only one native VLAN"
                    );
                    (id, id)
                }
                (None, range) => range.unwrap_or((item, item)),
            };
            let (first, last) = (vlan_id(first)?, vlan_id(last)?);
            ensure!(first <= last, "the range {item} runs backwards");
            is_carried[first.into()..=last.into()].fill(true);
        }
        Ok(VlanMode::Trunk {
            vlans: (0..).zip(is_carried).filter(|&(_, is)| is).map(|(id, _)| id).collect(),
            native,
        })
    }

    pub fn is_set(&self) -> bool {
        *self != VlanMode::None
    }

    /// The VLAN whose frames are untagged on the port.
    pub fn native(&self) -> Option<u16> {
        match *self {
            VlanMode::None => None,
            VlanMode::Access(id) => Some(id),
            VlanMode::Trunk { native, .. } => native,
        }
    }

    pub fn carries(&self, vlan: u16) -> bool {
        match self {
            VlanMode::None => true,
            VlanMode::Access(id) => vlan == *id,
            VlanMode::Trunk { vlans, .. } => vlans.contains(&vlan),
        }
    }
}

impl fmt::Display for VlanMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (vlans, native) = match self {
            VlanMode::None => return f.write_str("none"),
            VlanMode::Access(id) => return write!(f, "access:{id}"),
            VlanMode::Trunk { vlans, native } => (Vec::from_iter(vlans), native),
        };
        let runs = vlans.chunk_by(|&&id, &&next| id + 1 == next).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        write!(
            f,
            "trunk:{}",
            Vec::from_iter(runs.chain(native.map(|id| format!("native={id}")))).join(",")
        )
    }
}

impl FromStr for VlanMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once(':') {
            None if text == "none" => Ok(VlanMode::None),
            Some(("access", id)) => VlanMode::access(id),
            Some(("trunk", list)) => VlanMode::trunk(list),
            _ => bail!("`{}` is not a port's VLAN mode", text.escape_debug()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trunk_prints_in_one_spelling_which_reads_back() {
        for (text, printed) in [
            ("20, 29,21-28,10", "trunk:10,20-29"),
            ("20,native=10", "trunk:10,20,native=10"),
            ("1-4094", "trunk:1-4094"),
        ] {
            let mode = VlanMode::trunk(text).unwrap();
            assert_eq!((mode.to_string(), printed.parse().unwrap()), (printed.into(), mode));
        }
    }
}
