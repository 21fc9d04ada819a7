//! The payloads that list a forwarder's ports, and that ask it to change them.

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BufMut};
use model::codec::{put_text, take_text};
use model::port::{MAX_PORTS, PortList, PortName, PortSet};

use super::owner::{put_names, take_names};

#[derive(Clone, Debug, PartialEq)]
pub enum PortChange {
    /// Adds a port, with its SPEC as `--port` takes it.
    Add(PortName, String),
    Remove(PortName),
}

impl PortChange {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        let (verb, name, argument) = match self {
            PortChange::Add(name, spec) => (1, name, spec.as_str()),
            PortChange::Remove(name) => (2, name, ""),
        };
        out.put_u8(verb);
        put_text(out, name.as_str());
        put_text(out, argument);
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<PortChange> {
        let (verb, name, argument) =
            (bytes.try_get_u8()?, take_text(bytes)?.parse()?, take_text(bytes)?);
        Ok(match verb {
            1 => PortChange::Add(name, argument.into()),
            2 => PortChange::Remove(name),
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
