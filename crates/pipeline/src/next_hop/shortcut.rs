//! A target in one word, which is all that the shortcut pass reads for most frames.

use frame::Mac;
use model::port::PortId;

use super::hop::{HopId, NextHop};

/// The kinds of shortcut. Each is one bit, so that a burst's kinds can be gathered.
pub mod kind {
    /// The frame leaves by a port as it is.
    pub const SWITCHED: u8 = 0;
    /// The frame is routed to a MAC on a port.
    pub const ROUTED: u8 = 1;
    /// The frame is routed to a next hop that changes its VLAN.
    pub const INTO_VLAN: u8 = 2;
    /// The action's pool has the shortcut.
    pub const POOL: u8 = 4;
    pub const NONE: u8 = 8;
}

#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct Shortcut {
    /// A MAC, or the id of a next hop.
    payload: [u8; 6],
    pub port: PortId,
    pub kind: u8,
}

impl Shortcut {
    pub const NONE: Shortcut = Shortcut { payload: [0; 6], port: PortId::FIRST, kind: kind::NONE };
    pub const POOL: Shortcut = Shortcut { kind: kind::POOL, ..Shortcut::NONE };

    pub fn switched(port: PortId) -> Shortcut {
        Shortcut { port, kind: kind::SWITCHED, ..Shortcut::NONE }
    }

    pub fn to(HopId(id): HopId, hop: &NextHop) -> Shortcut {
        let [a, b, c, d] = id.to_le_bytes();
        let (payload, kind) = match (hop.via, hop.vlan) {
            (None, _) => return Shortcut::switched(hop.port),
            (Some(mac), None) => (mac.0, kind::ROUTED),
            (Some(_), Some(_)) => ([a, b, c, d, 0, 0], kind::INTO_VLAN),
        };
        Shortcut { payload, port: hop.port, kind }
    }

    #[inline(always)]
    pub fn mac(&self) -> Mac {
        Mac(self.payload)
    }

    #[inline(always)]
    pub fn hop(&self) -> HopId {
        let [a, b, c, d, ..] = self.payload;
        HopId(u32::from_le_bytes([a, b, c, d]))
    }
}

impl Default for Shortcut {
    fn default() -> Self {
        Shortcut::NONE
    }
}
