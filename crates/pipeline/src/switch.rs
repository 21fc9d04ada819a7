//! What the classifier needs to know of the switch that it runs in.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::flood_limit::FloodLimit;
use super::vlans::Vlans;
use crate::usage::Usage;
use frame::Mac;
use model::action::Action;
use model::port::{MAX_PORTS, PortId, PortList, PortName, PortSet};

#[derive(Clone, PartialEq)]
pub struct PortInfo {
    pub name: PortName,
    pub mac: Mac,
    pub mtu: usize,
}

/// A forwarder's ports and default actions. When a port is added, removed or changed, the lcores
/// get a new `Switch` with their next FIB. All of a forwarder's `Switch`es share the state of the
/// links.
pub struct Switch {
    /// The port at each index, including those that are removed.
    pub ports: Vec<PortInfo>,
    pub unknown: Action,
    /// The ports that have an action of their own in place of `unknown`.
    pub unknown_from: Vec<(PortName, Action)>,
    pub no_name: Action,
    /// Whether a frame may leave by the port on which it arrived.
    pub hairpin: bool,
    /// `None` if no port has a VLAN mode.
    pub vlans: Option<Vlans>,
    pub flood_limit: Option<Arc<FloodLimit>>,
    pub usage: Arc<Usage>,
    list: PortList,
    all: PortSet,
    /// A frame of up to this length fits the MTU of every port.
    pub always_fits: usize,
    /// The bits of the ports whose links are down. The value publishes no other data, and an lcore
    /// may see a change late, so every access is `Relaxed`.
    down: Arc<AtomicU64>,
}

impl Switch {
    pub fn new(ports: Vec<PortInfo>, unknown: Action, no_name: Action, hairpin: bool) -> Switch {
        let (list, all) =
            (PortList { given: ports.len(), ..PortList::default() }, PortSet::default());
        let empty = Switch {
            ports: Vec::new(),
            unknown,
            unknown_from: Vec::new(),
            no_name,
            hairpin,
            vlans: None,
            flood_limit: None,
            usage: Arc::default(),
            list,
            all,
            always_fits: 0,
            down: Arc::default(),
        };
        empty.with_ports(ports, PortSet::default())
    }

    /// The same forwarder with other ports, none of which has a VLAN mode yet.
    pub fn with_ports(&self, ports: Vec<PortInfo>, removed: PortSet) -> Switch {
        let names = ports.iter().map(|port| port.name.clone()).collect();
        let list = PortList { names, removed, given: self.list.given };
        let least_mtu = list.present().iter().map(|port| ports[port.index()].mtu).min();
        Switch {
            always_fits: least_mtu.unwrap_or(0) + frame::HEADER,
            all: list.present(),
            list,
            ports,
            unknown: self.unknown.clone(),
            unknown_from: self.unknown_from.clone(),
            no_name: self.no_name.clone(),
            hairpin: self.hairpin,
            vlans: None,
            flood_limit: self.flood_limit.clone(),
            usage: self.usage.clone(),
            down: self.down.clone(),
        }
    }

    /// The actions that the forwarder's flags give.
    pub fn default_actions(&self) -> impl Iterator<Item = &Action> {
        self.unknown_from.iter().map(|(_, action)| action).chain([&self.unknown, &self.no_name])
    }

    pub fn list(&self) -> &PortList {
        &self.list
    }

    pub fn find(&self, name: &PortName) -> Option<PortId> {
        self.ports.iter().position(|port| port.name == *name).map(PortId::new)
    }

    /// Warns of each port that `actions` name and this switch lacks. A controller can accept routes
    /// before it knows a switch's ports, and refusing its whole table for one such route would stop
    /// all the other routes.
    pub fn warn_of_missing_ports<'a>(&self, actions: impl Iterator<Item = &'a Action>) {
        // A program without ports only looks names up.
        if self.ports.is_empty() {
            return;
        }
        let missing: BTreeSet<_> =
            actions.flat_map(Action::ports).filter(|port| self.find(port).is_none()).collect();
        for port in missing.into_iter().take(MAX_PORTS) {
            log::warn!(
                "some routes name port {port}, which this forwarder lacks; nothing is sent there"
            );
        }
    }

    /// The ports that carry the VLAN of `frame`.
    #[inline]
    pub fn carrying(&self, frame: &[u8]) -> PortSet {
        self.vlans.as_ref().map_or(self.all | self.list.removed, |vlans| vlans.of(frame).all)
    }

    /// The ports that are not removed.
    pub fn all(&self) -> PortSet {
        self.all
    }

    /// The ports that are removed or not open, or whose links are down.
    #[inline]
    pub fn down(&self) -> PortSet {
        PortSet::from_bits(self.down.load(Relaxed))
    }

    /// Notes that a frame has arrived on `port`. Its link is then up, even if the last poll of the
    /// links said otherwise, and the reply to that frame need not wait for the next poll.
    #[inline]
    pub fn heard_from(&self, port: PortId) {
        if self.down().contains(port) {
            self.down.fetch_and(!PortSet::from(port).to_bits(), Relaxed);
        }
    }

    pub fn set_down(&self, down: PortSet) {
        self.down.store(down.to_bits(), Relaxed);
    }
}
