//! A switch's ports as OpenFlow describes them.

use std::collections::BTreeMap;

use frame::Mac;
use model::policy::PortConfig;
use model::port::{PortId, PortName};
use protocol::client::PortStates;
use protocol::stats::Stats;

use crate::wire::port::LOCAL;

#[derive(Clone, PartialEq)]
pub struct Port {
    pub number: u32,
    pub name: PortName,
    pub mac: Mac,
    pub config: PortConfig,
    pub is_up: bool,
}

pub fn describe(
    states: &PortStates,
    stats: &Stats,
    configs: &BTreeMap<PortName, PortConfig>,
) -> Vec<Port> {
    let describe = |id: PortId| {
        let name = states.ports.names[id.index()].clone();
        Port {
            number: id.index() as u32 + 1,
            mac: stats
                .ports
                .get(name.as_str())
                .and_then(|port| Mac::read(&port.mac))
                .unwrap_or_default(),
            config: configs.get(&name).copied().unwrap_or_default(),
            is_up: !states.down.contains(id),
            name,
        }
    };
    states.ports.present().iter().map(describe).collect()
}

/// The reserved port LOCAL. It carries no frames, and only gives the switch a MAC.
pub fn local(switch: &PortName, others: &[Port]) -> Port {
    let mac = others.first().map(|port| port.mac).unwrap_or_default();
    Port { number: LOCAL, name: switch.clone(), mac, config: PortConfig::default(), is_up: false }
}

/// Each port that was removed, added or changed, with the reason for its port status.
pub fn changes<'a>(before: &'a [Port], now: &'a [Port]) -> impl Iterator<Item = (u8, &'a Port)> {
    const ADDED: u8 = 0;
    const DELETED: u8 = 1;
    const MODIFIED: u8 = 2;
    let is_among = |port: &Port, ports: &[Port]| {
        ports.iter().any(|other| (other.number, &other.name) == (port.number, &port.name))
    };
    let deleted =
        before.iter().filter(move |port| !is_among(port, now)).map(|port| (DELETED, port));
    let others = now.iter().filter(|port| !before.contains(port));
    deleted.chain(
        others.map(move |port| (if is_among(port, before) { MODIFIED } else { ADDED }, port)),
    )
}
