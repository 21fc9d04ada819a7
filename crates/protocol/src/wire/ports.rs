//! The payloads that list a forwarder's ports, and that ask it to change them.

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BufMut};
use model::codec::{put_text, take_text};
use model::port::{MAX_PORTS, PortList, PortName, PortSet, VlanMode};

use super::owner::{put_names, take_names};

#[derive(Clone, Debug, PartialEq)]
pub enum PortChange {
    /// Adds a port, with its SPEC as `--port` takes it.
    Add(PortName, String, VlanMode),
    Remove(PortName),
    Set(PortName, VlanMode),
}

impl PortChange {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        let (verb, name, spec, mode) = match self {
            PortChange::Add(name, spec, mode) => (1, name, spec.as_str(), mode),
            PortChange::Remove(name) => (2, name, "", &VlanMode::None),
            PortChange::Set(name, mode) => (3, name, "", mode),
        };
        out.put_u8(verb);
        [name.as_str(), spec, &mode.to_string()].into_iter().for_each(|text| put_text(out, text));
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<PortChange> {
        let (verb, name) = (bytes.try_get_u8()?, take_text(bytes)?.parse()?);
        let (spec, mode) = (take_text(bytes)?, take_text(bytes)?.parse()?);
        Ok(match verb {
            1 => PortChange::Add(name, spec.into(), mode),
            2 => PortChange::Remove(name),
            3 => PortChange::Set(name, mode),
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
}

pub(super) fn take_list(bytes: &mut &[u8]) -> Result<PortList> {
    let names = take_names(bytes)?;
    ensure!(names.len() <= MAX_PORTS, "a forwarder has at most {MAX_PORTS} ports");
    take_marks(bytes, names)
}

pub(super) fn take_marks(bytes: &mut &[u8], names: Vec<PortName>) -> Result<PortList> {
    let (removed, given) = (PortSet::from_bits(bytes.try_get_u64_le()?), bytes.try_get_u16_le()?);
    Ok(PortList { removed, given: names.len().min(given.into()), names: names.into() })
}
