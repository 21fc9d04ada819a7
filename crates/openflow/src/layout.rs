//! The facts of a switch that are needed to read and write its OpenFlow messages.

use model::name::Match;
use model::port::{MAX_PORTS, PortId, PortList, PortName};

/// A switch's match and its ports. OpenFlow numbers the ports from 1.
#[derive(Clone)]
pub struct SwitchLayout {
    pub fields: Match,
    pub ports: PortList,
}

impl SwitchLayout {
    pub fn port(&self, number: u32) -> Option<PortId> {
        let index = (number as usize).checked_sub(1)?;
        (index < MAX_PORTS)
            .then(|| PortId::new(index))
            .filter(|&port| self.ports.present().contains(port))
    }

    /// The name of the port that has this number, or had it until it was removed.
    pub fn name(&self, number: u32) -> Option<&PortName> {
        self.ports.names.get((number as usize).checked_sub(1)?)
    }

    pub fn number(&self, name: &[u8]) -> Option<u32> {
        self.ports
            .names
            .iter()
            .zip(1..)
            .find(|(port, _)| port.as_str().as_bytes() == name)
            .map(|(_, number)| number)
    }
}
