//! A forwarder's ports by their indexes, which stay the same while ports come and go.

use std::sync::Arc;

use super::name::PortName;
use super::set::{MAX_PORTS, PortId, PortSet};
use crate::router::Addressing;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PortList {
    /// The name at each index. A port that is removed keeps its index, for when it returns.
    pub names: Arc<[PortName]>,
    pub removed: PortSet,
    /// How many of the first ports the forwarder's flags gave.
    pub given: usize,
    /// The addressing at each index. The list is empty if no port is routed.
    pub addressings: Arc<[Addressing]>,
}

impl PortList {
    /// The list of a forwarder whose ports are just those of its flags.
    pub fn of(names: impl Into<Arc<[PortName]>>) -> PortList {
        let names = names.into();
        PortList { given: names.len(), names, ..PortList::default() }
    }

    /// This list with the addressing of each port.
    pub fn with_addressings<'a>(
        self,
        all: impl Iterator<Item = &'a Addressing> + Clone,
    ) -> PortList {
        let is_any_routed = all.clone().any(Addressing::is_routed);
        PortList { addressings: all.filter(|_| is_any_routed).cloned().collect(), ..self }
    }

    pub fn addressing(&self, port: PortId) -> &Addressing {
        static NONE: Addressing = Addressing { addresses: Vec::new(), gateways: Vec::new() };
        self.addressings.get(port.index()).unwrap_or(&NONE)
    }

    /// The ports that are not removed.
    pub fn present(&self) -> PortSet {
        (0..self.names.len().min(MAX_PORTS)).map(PortId::new).collect::<PortSet>() - self.removed
    }

    /// The ports of this list that are also present in `other`, under the same index and name.
    pub fn shared_with(&self, other: &PortList) -> PortSet {
        let both = self.present() & other.present();
        both.iter().filter(|port| self.names[port.index()] == other.names[port.index()]).collect()
    }
}
