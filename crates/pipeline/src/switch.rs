//! What the passes need to know of the switch that they run in.

use std::array::from_fn;
use std::collections::BTreeSet;
use std::ops::Index;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use frame::Mac;
use model::action::Action;
use model::port::{MAX_PORTS, PortId, PortList, PortName, PortSet, VlanMode};

use crate::flood_limit::FloodLimit;
use crate::vlan::members::{Members, Vlans};

#[derive(Clone, PartialEq)]
pub struct PortInfo {
    pub name: PortName,
    pub mac: Mac,
    pub mtu: usize,
    pub vlans: VlanMode,
}

impl PortInfo {
    /// A port with the usual MTU, no MAC and no VLAN mode.
    pub fn named(name: PortName) -> PortInfo {
        PortInfo { name, mac: Mac::default(), mtu: 1500, vlans: VlanMode::None }
    }
}

/// What a forwarder's flags say about forwarding.
pub struct Flags {
    /// The action for a frame whose name is not in the table.
    pub unknown: Action,
    /// The ports that have an action of their own in place of `unknown`.
    pub unknown_from: Vec<(PortName, Action)>,
    /// The action for a frame that lacks the fields of the match.
    pub no_name: Action,
    /// Whether a frame may leave by the port on which it arrived.
    pub hairpin: bool,
    pub flood_limit: Option<FloodLimit>,
}

impl Default for Flags {
    fn default() -> Flags {
        Flags {
            unknown: Action::Drop,
            unknown_from: Vec::new(),
            no_name: Action::Flood,
            hairpin: false,
            flood_limit: None,
        }
    }
}

/// A forwarder's ports and flags. When a port is added, removed or changed, the lcores get a new
/// `Switch` with their next FIB. All of a forwarder's `Switch`es share the state of the links.
#[derive(Default)]
pub struct Switch {
    /// The port at each index, including those that are removed.
    pub ports: Vec<PortInfo>,
    pub flags: Arc<Flags>,
    /// `None` if no port has a VLAN mode.
    pub(crate) vlans: Option<Vlans>,
    pub(crate) least_mtu: usize,
    pub(crate) macs: Macs,
    list: PortList,
    all: PortSet,
    /// The bits of the ports whose links are down. The value publishes no other data, and an lcore
    /// may see a change late, so every access is `Relaxed`.
    down: Arc<AtomicU64>,
}

/// The MAC of the port at each index.
pub(crate) struct Macs([Mac; MAX_PORTS]);

impl Default for Macs {
    fn default() -> Macs {
        Macs([Mac::default(); MAX_PORTS])
    }
}

impl Index<usize> for Macs {
    type Output = Mac;

    #[inline(always)]
    fn index(&self, index: usize) -> &Mac {
        &self.0[index]
    }
}

impl Switch {
    pub fn new(ports: Vec<PortInfo>, flags: Flags) -> Switch {
        let list = PortList { given: ports.len(), ..PortList::default() };
        let empty = Switch { flags: Arc::new(flags), list, ..Switch::default() };
        empty.with_ports(ports, PortSet::EMPTY)
    }

    /// The same forwarder with other ports.
    pub fn with_ports(&self, ports: Vec<PortInfo>, removed: PortSet) -> Switch {
        let names = ports.iter().map(|port| port.name.clone()).collect();
        let list = PortList { names, removed, given: self.list.given };
        let all = list.present();
        // Frames for a removed port are dropped as for one that is down, whatever their VLAN.
        let mut modes = vec![&VlanMode::None; ports.len()];
        for port in all.iter() {
            modes[port.index()] = &ports[port.index()].vlans;
        }
        Switch {
            vlans: Vlans::new(&modes),
            least_mtu: all.iter().map(|port| ports[port.index()].mtu).min().unwrap_or(0),
            macs: Macs(from_fn(|index| ports.get(index).map_or(Mac::default(), |port| port.mac))),
            all,
            list,
            ports,
            flags: self.flags.clone(),
            down: self.down.clone(),
        }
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

    /// The ports of the VLAN `id`, or with 0 those that carry frames of no VLAN.
    #[inline]
    pub(crate) fn vlan(&self, id: u16) -> Members {
        self.vlans.as_ref().map_or(Members::ANY, |vlans| vlans.members(id))
    }

    /// The ports that are not removed.
    pub fn all(&self) -> PortSet {
        self.all
    }

    /// The ports including those that are removed.
    #[inline]
    pub(crate) fn every_index(&self) -> PortSet {
        self.all | self.list.removed
    }

    /// The ports by which a frame from `port` may leave only if it is routed.
    #[inline]
    pub(crate) fn barred_from(&self, port: PortId) -> PortSet {
        if self.flags.hairpin { PortSet::EMPTY } else { port.into() }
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
