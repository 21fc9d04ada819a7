//! Reads a caller's `concise_settings`.

use std::ffi::c_char;

use anyhow::{Context, Result, ensure};
use frame::Mac;
use model::action::{Action, check_ports};
use model::port::{MAX_PORTS, PortList, PortName};
use pipeline::{Flags, PortInfo, Switch};
use protocol::net::SecurityOptions;

use crate::boundary::{items, non_null, path, text};
use crate::types::concise_settings;

/// Reads the switch and the TLS options from `settings`. A null pointer gives the defaults.
///
/// # Safety
/// `settings` must be null, or point to a structure that is as large as its `size` field says. Its
/// `ports` must be null or point to `port_count` pointers, and each of its strings must be null or
/// NUL-terminated.
pub unsafe fn read(settings: *const concise_settings) -> Result<(Switch, SecurityOptions)> {
    // SAFETY: the caller promises that `settings` is null or as large as its `size` says, and that
    // its array and strings are valid. `size` is the first field, and is checked before the others
    // are read. Zero is a valid value of every field.
    unsafe {
        let size = settings.cast::<usize>().as_ref().copied();
        ensure!(
            size.is_none_or(|size| size == size_of::<concise_settings>()),
            "settings.size is not this release's sizeof(concise_settings)"
        );
        let zeroed = std::mem::zeroed();
        let settings = settings.as_ref().unwrap_or(&zeroed);
        let port = |&name: &*const c_char| non_null(text(name)?, "a port's name")?.parse();
        let ports = items(settings.ports, settings.port_count, "ports")?
            .iter()
            .map(port)
            .collect::<Result<_>>()?;
        let action = |pointer, default| text(pointer)?.map_or(Ok(default), str::parse);
        let (unknown, no_name) =
            (action(settings.unknown, Action::Drop)?, action(settings.no_name, Action::Flood)?);
        let files = [settings.tls_cert, settings.tls_key, settings.tls_ca].map(|file| path(file));
        Ok((
            switch(ports, unknown, no_name, settings.hairpin)?,
            SecurityOptions::new(files, settings.insecure)?,
        ))
    }
}

fn switch(ports: Vec<PortName>, unknown: Action, no_name: Action, hairpin: bool) -> Result<Switch> {
    ensure!(ports.len() <= MAX_PORTS, "there can be at most {MAX_PORTS} ports");
    for (at, port) in ports.iter().enumerate() {
        ensure!(!ports[..at].contains(port), "two ports are named `{port}`");
    }
    let list = PortList::of(ports.clone());
    check_ports(&unknown, &list).context("settings.unknown")?;
    check_ports(&no_name, &list).context("settings.no_name")?;
    let port_info = |(index, name)| PortInfo {
        mac: Mac::generated(index),
        mtu: u16::MAX.into(),
        ..PortInfo::named(name)
    };
    let flags = Flags { unknown, no_name, hairpin, ..Flags::default() };
    Ok(Switch::new(ports.into_iter().enumerate().map(port_info).collect(), flags))
}
