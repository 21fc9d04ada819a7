//! What the classifier needs to know of the switch that it runs in.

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

/// A forwarder's ports and default actions. Only the state of the links changes while it runs.
pub struct Switch {
    pub ports: Vec<PortInfo>,
    pub unknown: Action,
    pub no_name: Action,
    /// Whether a frame may leave by the port on which it arrived.
    pub hairpin: bool,
    all: PortSet,
    /// The bits of the ports whose links are down. The value publishes no other data, and an lcore
    /// may see a change late, so the load in `down` and the store in `set_down` are both `Relaxed`.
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
