//! What a forwarding decision needs to know of the switch that it is made in.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::action::Action;
use crate::frame::Mac;
use crate::port::{MAX_PORTS, PortId, PortName, PortSet};

pub struct PortInfo {
    pub name: PortName,
    pub mac: Mac,
    pub mtu: usize,
}

/// A forwarder's ports and rules. Only the state of the links changes while it runs.
pub struct Switch {
    pub ports: Vec<PortInfo>,
    pub unknown: Action,
    pub no_name: Action,
    pub hairpin: bool,
    all: PortSet,
    /// No frame's fate rests on seeing a change at once, so this needs no ordering.
    down: AtomicU64,
}

impl Switch {
    pub fn new(ports: Vec<PortInfo>, unknown: Action, no_name: Action, hairpin: bool) -> Switch {
        let all = (0..ports.len()).map(PortId::new).collect();
        Switch { ports, unknown, no_name, hairpin, all, down: AtomicU64::new(0) }
    }

    pub fn find(&self, name: &PortName) -> Option<PortId> {
        self.ports.iter().position(|port| port.name == *name).map(PortId::new)
    }

    /// A controller can take routes while it does not know a switch's ports. Refusing its whole table
    /// for one of them would stop all the others.
    pub fn warn_of_missing_ports<'a>(&self, actions: impl Iterator<Item = &'a Action>) {
        let missing: BTreeSet<_> =
            actions.flat_map(Action::ports).filter(|port| self.find(port).is_none()).collect();
        for port in missing.into_iter().take(MAX_PORTS) {
            log::warn!(
                "some routes name port {port}, which this forwarder lacks; nothing is sent there"
            );
        }
    }

    pub fn all(&self) -> PortSet {
        self.all
    }

    /// The ports whose links are down.
    #[inline]
    pub fn down(&self) -> PortSet {
        PortSet::from_bits(self.down.load(Relaxed))
    }

    pub fn set_down(&self, down: PortSet) {
        self.down.store(down.to_bits(), Relaxed);
    }
}
