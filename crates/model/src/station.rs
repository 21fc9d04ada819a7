//! Stations, which are the source addresses that a switch learns.

use std::net::IpAddr;

use frame::{Mac, MacWord, big_endian};

use crate::port::PortId;

/// A report that a source address was seen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LearnEvent {
    pub station: Station,
    pub place: Place,
}

/// Where a station is: on a port, and behind an endpoint if that port is a tunnel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub port: PortId,
    pub endpoint: Option<IpAddr>,
}

impl From<PortId> for Place {
    #[inline(always)]
    fn from(port: PortId) -> Place {
        Place { port, endpoint: None }
    }
}

/// A source MAC address in a VLAN. The VLAN is 0 unless the match has the `vlan` field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Station {
    pub vlan: u16,
    pub mac: Mac,
}

impl Station {
    /// Returns the station's name under the match `vlan,eth_dst`. The last six bytes are its name
    /// under the match `eth_dst`.
    #[inline(always)]
    pub fn to_bytes(self) -> [u8; 8] {
        (MacWord::from(self.mac).0 << 16 | u64::from(self.vlan.swap_bytes())).to_le_bytes()
    }

    #[inline(always)]
    pub fn from_bytes([high, low, mac @ ..]: [u8; 8]) -> Station {
        Station { vlan: u16::from_be_bytes([high, low]), mac: Mac(mac) }
    }

    /// Reads a station from its name under the match `vlan,eth_dst` or `eth_dst`.
    #[inline]
    pub fn from_name(name: &[u8]) -> Station {
        let (vlan, mac) = name.split_last_chunk().expect("a station's name ends in a MAC");
        Station { vlan: big_endian(vlan) as u16, mac: Mac(*mac) }
    }

    /// Whether the address is unicast and not zero.
    #[inline]
    pub fn is_learnable(self) -> bool {
        !self.mac.is_group() && self.mac != Mac::default()
    }
}

/// Which source addresses the controller wants learn events for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LearnMode {
    Off = 0,
    /// Only stations that the table has are reported, because the controller has no room for more.
    KnownOnly = 1,
    All = 2,
}
