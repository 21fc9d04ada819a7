//! Switch records, which hold the settings that were changed while a controller ran. They override
//! the flags, so that a restart never undoes a change.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use model::action::Action;
use model::port::PortName;
use model::table::{Defaults, Width};
use othello::CellBits;
use serde::{Deserialize, Serialize};

use crate::fleet::{Switch, SwitchSettings};
use crate::store::{Keyspace, Store};

pub type SwitchRecords = BTreeMap<PortName, SwitchRecord>;

/// docs/formats.md describes the JSON of a record.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SwitchRecord {
    pub added: Option<Added>,
    /// Whether the switch was removed although `--switch` names it.
    pub removed: bool,
    pub unknown: Option<String>,
    pub no_name: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Added {
    address: String,
    cell_bits: u32,
    /// Whether no width was given, so that the table may widen.
    #[serde(default)]
    widens: bool,
    number: usize,
}

impl Added {
    pub fn of(switch: &Switch) -> Option<Added> {
        let SwitchSettings { addr, width, .. } = &switch.settings;
        Some(Added {
            address: addr.as_ref()?.to_string(),
            cell_bits: width.for_actions(0).get(),
            widens: width.0.is_none(),
            number: switch.number,
        })
    }

    fn settings(&self, name: &PortName) -> Result<SwitchSettings> {
        let width = Width(Some(CellBits::new(self.cell_bits)?).filter(|_| !self.widens));
        Ok(SwitchSettings { name: name.clone(), addr: Some(self.address.parse()?), width })
    }
}

impl SwitchRecord {
    pub fn defaults(&self) -> Result<Defaults> {
        let parse = |text: &Option<String>| text.as_deref().map(str::parse::<Action>).transpose();
        Ok(Defaults { unknown: parse(&self.unknown)?, no_name: parse(&self.no_name)? })
    }

    /// The text to store, or `None` if the record says nothing.
    pub fn to_text(&self) -> Option<String> {
        (*self != SwitchRecord::default())
            .then(|| serde_json::to_string(self).expect("a record has no map"))
    }
}

pub fn read(store: &dyn Store) -> Result<SwitchRecords> {
    let mut records = SwitchRecords::new();
    store.read(Keyspace::Switches, &mut |name, text| {
        records.insert(
            str::from_utf8(name)?.parse()?,
            serde_json::from_str(text).context("a switch's record")?,
        );
        Ok(())
    })?;
    Ok(records)
}

/// The lowest number from `least` on that is not `taken`.
pub fn free_number(least: usize, taken: &BTreeSet<usize>) -> usize {
    (least..).find(|number| !taken.contains(number)).expect("there are few switches")
}

/// The switches that `flags` and `records` give together.
pub fn fleet(flags: &[SwitchSettings], records: &SwitchRecords) -> Result<Vec<Arc<Switch>>> {
    let mut fleet = Vec::new();
    for (number, flag) in flags.iter().enumerate() {
        let name = &flag.name;
        match records.get(name) {
            // A forwarder's built-in controller has one switch, whatever the state says.
            _ if flag.addr.is_none() => return Ok(vec![Switch::new(flag.clone(), 0)]),
            Some(SwitchRecord { removed: true, .. }) => log::warn!(
                "--switch {name} is ignored, because that switch was removed; take the flag out, \
                 or bring the switch back with `concise switch add`"
            ),
            Some(SwitchRecord { added: Some(added), .. }) => {
                log::warn!(
                    "--switch {name} is ignored, because `concise switch add` put it at {}",
                    added.address
                );
            }
            _ => fleet.push(Switch::new(flag.clone(), number)),
        }
    }
    let mut added: Vec<_> =
        records.iter().filter_map(|(name, record)| Some((name, record.added.as_ref()?))).collect();
    added.sort_by_key(|(_, added)| added.number);
    let mut taken: BTreeSet<_> = fleet.iter().map(|switch| switch.number).collect();
    for (name, added) in added {
        let number = free_number(added.number, &taken);
        taken.insert(number);
        fleet.push(Switch::new(added.settings(name)?, number));
    }
    Ok(fleet)
}
