//! One next hop.

use frame::Mac;
use model::action::Hop;
use model::port::PortId;

use crate::switch::Switch;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HopId(pub(crate) u32);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct NextHop {
    pub port: PortId,
    /// The destination MAC to write, if the frame is routed.
    pub via: Option<Mac>,
    /// The VLAN in which a routed frame leaves, if it changes its VLAN.
    pub vlan: Option<u16>,
}

impl NextHop {
    /// Returns `None` if the switch lacks the hop's port.
    pub(super) fn of(hop: &Hop, switch: &Switch) -> Option<NextHop> {
        Some(NextHop { port: switch.find(&hop.port)?, via: hop.via, vlan: hop.vlan })
    }
}
