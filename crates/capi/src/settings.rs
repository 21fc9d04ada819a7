//! Reads a caller's `concise_settings`.

use std::ffi::c_char;

use anyhow::{Context, Result, ensure};
use model::action::{Action, check_ports};
use model::frame::Mac;
use model::port::{MAX_PORTS, PortName};
use model::table::{PortInfo, Switch};
use protocol::net::SecurityOptions;

use crate::boundary::{given, items, path, text};
use crate::types::concise_settings;

pub unsafe fn read(settings: *const concise_settings) -> Result<(Switch, SecurityOptions)> {
    // SAFETY: the caller's. `size` comes first, and is checked before the rest is read. Zero is a value
    // of every field.
    unsafe {
        let size = settings.cast::<usize>().as_ref().copied();
        ensure!(
            size.is_none_or(|size| size == size_of::<concise_settings>()),
            "settings.size is not this release's sizeof(concise_settings)"
        );
        let zeroed = std::mem::zeroed();
        let settings = settings.as_ref().unwrap_or(&zeroed);
        let port = |&name: &*const c_char| given(text(name)?, "a port's name")?.parse();
        let ports = items(settings.ports, settings.port_count, "ports")?
            .iter()
            .map(port)
            .collect::<Result<_>>()?;
        let action = |pointer, usual| text(pointer)?.map_or(Ok(usual), str::parse);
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
    check_ports(&unknown, &ports).context("unknown")?;
    check_ports(&no_name, &ports).context("no_name")?;
    let facts = |(index, name)| PortInfo { name, mac: Mac::generated(index), mtu: u16::MAX.into() };
    Ok(Switch::new(ports.into_iter().enumerate().map(facts).collect(), unknown, no_name, hairpin))
}
