//! The payloads that list a forwarder's ports, and that ask it to change them.

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BufMut};
use model::codec::{put_text, take_text};
use model::port::{MAX_PORTS, PortList, PortName, PortSet, SettingsChange, VlanMode};
use model::router::Addressing;

use super::owner::{put_names, take_names};

#[derive(Clone, Debug, PartialEq)]
pub enum PortChange {
    /// Adds a port, with its SPEC as `--port` takes it.
    Add(PortName, String, SettingsChange),
    Remove(PortName),
    Set(PortName, SettingsChange),
}

impl PortChange {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        let (verb, name, spec, change) = match self {
            PortChange::Add(name, spec, change) => (1, name, spec.as_str(), change),
            PortChange::Remove(name) => (2, name, "", &SettingsChange::default()),
            PortChange::Set(name, change) => (3, name, "", change),
        };
        let SettingsChange { vlans, addresses, gateways, overlay } = change.clone();
        let parts = [vlans.is_some(), addresses.is_some(), gateways.is_some()];
        out.put_u8(verb);
        put_text(out, name.as_str());
        put_text(out, spec);
        put_text(out, &vlans.unwrap_or_default().to_string());
        out.put_u8(parts.iter().rev().fold(0, |bits, &is_set| bits << 1 | u8::from(is_set)));
        let addresses = addresses.unwrap_or_default();
        put_text(
            out,
            &Addressing { addresses, gateways: gateways.unwrap_or_default() }.to_string(),
        );
        out.put_u32_le(overlay.len() as u32);
        for edit in overlay {
            put_text(out, &edit.to_string());
        }
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<PortChange> {
        let verb = bytes.try_get_u8()?;
        let name = take_text(bytes)?.parse()?;
        let spec = take_text(bytes)?;
        let mut change =
            SettingsChange { vlans: Some(take_text(bytes)?.parse()?), ..SettingsChange::default() };
        if let Ok(parts) = bytes.try_get_u8() {
            let Addressing { addresses, gateways } = take_text(bytes)?.parse()?;
            change.vlans = change.vlans.filter(|_| parts & 1 != 0);
            change.addresses = (parts & 2 != 0).then_some(addresses);
            change.gateways = (parts & 4 != 0).then_some(gateways);
            let edits = (0..bytes.try_get_u32_le()?).map(|_| take_text(bytes)?.parse());
            change.overlay = edits.collect::<Result<_>>()?;
        }
        Ok(match verb {
            1 => PortChange::Add(name, spec.into(), change),
            2 => PortChange::Remove(name),
            3 => PortChange::Set(name, change),
            _ => bail!("a change of ports has the unknown verb {verb}"),
        })
    }
}

pub(super) fn put_list(out: &mut Vec<u8>, list: &PortList) {
    put_names(out, &list.names);
    put_marks(out, list);
}

/// Writes what a list has besides its names.
pub(super) fn put_marks(out: &mut Vec<u8>, list: &PortList) {
    out.put_u64_le(list.removed.to_bits());
    out.put_u16_le(list.given as u16);
    out.put_u8(list.addressings.len() as u8);
    for addressing in &*list.addressings {
        put_text(out, &addressing.to_string());
    }
    out.put_u8(list.tunnels.len() as u8);
    for tunnel in &*list.tunnels {
        put_text(out, &tunnel.map(|address| address.to_string()).unwrap_or_default());
    }
    out.put_u8(list.vlans.len() as u8);
    for mode in &*list.vlans {
        put_text(out, &mode.to_string());
    }
    out.put_u16_le(list.vnis.len() as u16);
    for &(vlan, vni) in &*list.vnis {
        out.put_u16_le(vlan);
        out.put_u32_le(vni);
    }
}

pub(super) fn take_list(bytes: &mut &[u8]) -> Result<PortList> {
    let names = take_names(bytes)?;
    ensure!(names.len() <= MAX_PORTS, "a forwarder has at most {MAX_PORTS} ports");
    take_marks(bytes, names)
}

pub(super) fn take_marks(bytes: &mut &[u8], names: Vec<PortName>) -> Result<PortList> {
    let (removed, given) = (PortSet::from_bits(bytes.try_get_u64_le()?), bytes.try_get_u16_le()?);
    let addressings = 0..bytes.try_get_u8().unwrap_or(0);
    let addressings = addressings.map(|_| take_text(bytes)?.parse()).collect::<Result<_>>()?;
    let tunnels = (0..bytes.try_get_u8().unwrap_or(0)).map(|_| {
        Ok(Some(take_text(bytes)?).filter(|text| !text.is_empty()).map(str::parse).transpose()?)
    });
    let tunnels = tunnels.collect::<Result<_>>()?;
    let vlans = (0..bytes.try_get_u8().unwrap_or(0)).map(|_| match take_text(bytes)? {
        // A tunnel port may carry no VLAN at all.
        "trunk:" => Ok(VlanMode::Trunk { vlans: Default::default(), native: None }),
        text => text.parse(),
    });
    let vlans = vlans.collect::<Result<_>>()?;
    let vnis = 0..bytes.try_get_u16_le().unwrap_or(0);
    let vnis = vnis.map(|_| Ok((bytes.try_get_u16_le()?, bytes.try_get_u32_le()?)));
    let vnis = vnis.collect::<Result<_>>()?;
    let given = names.len().min(given.into());
    Ok(PortList { removed, given, names: names.into(), addressings, tunnels, vlans, vnis })
}
