//! What a pass works on.

use model::name::Origin;
use model::port::PortId;

use crate::arrival::Arrival;
use crate::fib::contents::Fib;
use crate::notes::Notes;
use crate::port_info::PortInfo;

/// Frames that came in on one port, with their notes and the one FIB that all passes use for them.
pub struct Burst<'a, F> {
    pub fib: &'a Fib,
    pub from: PortId,
    pub frames: &'a mut [F],
    /// The VNI and the endpoint of each frame, if the port is a tunnel. Otherwise this is empty.
    pub arrivals: &'a [Arrival],
    pub notes: &'a mut Notes,
}

impl<'a, F> Burst<'a, F> {
    pub fn in_port(&self) -> &'a PortInfo {
        &self.fib.switch.ports[self.from.index()]
    }

    /// The origin of the frame at the position `at`, which must have been given its VLAN.
    #[inline(always)]
    pub fn origin(&self, at: usize) -> Origin<'a> {
        let has_vnis = !self.fib.switch.tunnels.ports.is_empty();
        let vni = if has_vnis { self.notes.vlans[at].vni } else { 0 };
        Origin { in_port: self.in_port().name.as_str(), vni }
    }
}
