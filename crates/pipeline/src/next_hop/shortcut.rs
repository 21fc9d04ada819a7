//! A target in one word, which is all that the shortcut pass reads for most frames.

use std::net::{IpAddr, Ipv4Addr};

use frame::MacWord;
use model::port::PortId;

use super::hop::{HopId, NextHop, Via};
use super::tallies::TallyId;
use crate::switch::Switch;

/// The kinds of shortcut. They are bits, so that a burst's kinds can be gathered.
pub mod kind {
    /// The frame leaves by a port as it is.
    pub const SWITCHED: u8 = 0;
    /// The frame is routed to a MAC on a port.
    pub const ROUTED: u8 = 1;
    /// The frame is routed to a next hop that sets its VLAN.
    pub const INTO_VLAN: u8 = 2;
    /// The frame is routed by IP-in-IP, to an IPv4 endpoint or to any next hop.
    pub const IPIP_ENDPOINT: u8 = ROUTED | INTO_VLAN;
    pub const IPIP_HOP: u8 = ROUTED | NEIGHBOR;
    /// The action's pool has the shortcut.
    pub const POOL: u8 = 4;
    /// A frame without a tag is routed to the neighbour in a slot.
    pub const NEIGHBOR: u8 = 8;
    pub const NONE: u8 = 16;
    /// The frame goes as it is into a tunnel, to any IPv4 endpoint that the shortcut has.
    pub const TUNNEL: u8 = 32;
    /// The same, unless the frame has come out of a tunnel.
    pub const LEARNED_REMOTE: u8 = 64;
    /// The frame has taken its shortcut.
    pub const FINISHED: u8 = 128;
}

/// A pin's member, and whether the pin is watched.
#[derive(Clone, Copy)]
pub struct Pin {
    pub member: TallyId,
    pub is_watched: bool,
}

const IS_PIN: u64 = 1 << 16;
const IS_WATCHED: u64 = 1 << 17;

/// The low six bytes are a MAC, a next hop's id, a neighbour's slot, an endpoint or a pin. The port
/// and the kind follow.
#[derive(Clone, Copy)]
pub struct Shortcut(u64);

impl Shortcut {
    pub const NONE: Shortcut = Shortcut((kind::NONE as u64) << 56);
    pub const FINISHED: Shortcut = Shortcut((kind::FINISHED as u64) << 56);
    pub const POOL: Shortcut = Shortcut((kind::POOL as u64) << 56);

    fn new(port: PortId, kind: u8, payload: u64) -> Shortcut {
        Shortcut(u64::from(kind) << 56 | (port.index() as u64) << 48 | payload)
    }

    pub fn switched(port: PortId) -> Shortcut {
        Shortcut::new(port, kind::SWITCHED, 0)
    }

    /// Only the balancer's pass can use a pin, so to the other passes this is no shortcut.
    pub fn pin(Pin { member, is_watched }: Pin) -> Shortcut {
        let watched = if is_watched { IS_WATCHED } else { 0 };
        Shortcut(Shortcut::NONE.0 | IS_PIN | watched | u64::from(member.0))
    }

    #[inline(always)]
    pub fn as_pin(self) -> Option<Pin> {
        let pin = Pin { member: TallyId(self.0 as u16), is_watched: self.0 & IS_WATCHED != 0 };
        (self.kind() == kind::NONE && self.0 & IS_PIN != 0).then_some(pin)
    }

    pub fn learned_remote(self) -> Shortcut {
        Shortcut::new(self.port(), kind::LEARNED_REMOTE, self.0 << 16 >> 16)
    }

    /// An endpoint's address and its neighbour's slot as a payload, if they fit.
    fn pack_endpoint(address: IpAddr, slot: u32) -> Option<u64> {
        let IpAddr::V4(address) = address else { return None };
        Some(u64::from(u16::try_from(slot).ok()?) << 32 | u64::from(address.to_bits()))
    }

    /// The endpoint's address and its neighbour's slot, if the shortcut has them.
    #[inline(always)]
    pub fn endpoint(self) -> Option<(Ipv4Addr, u32)> {
        let slot = (self.0 >> 32) as u16;
        (self.0 as u32 != 0).then_some((Ipv4Addr::from_bits(self.0 as u32), slot.into()))
    }

    pub fn to(id: HopId, hop: &NextHop, switch: &Switch) -> Shortcut {
        let has_vlans = switch.vlans.is_some();
        match (&hop.via, hop.vlan) {
            (Via::None, _) if hop.remote.is_some() => {
                let endpoint = hop.remote.as_ref().and_then(|remote| {
                    Shortcut::pack_endpoint(remote.address, remote.way.as_ref()?.neighbor.slot)
                });
                Shortcut::new(hop.port, kind::TUNNEL, endpoint.unwrap_or(0))
            }
            (Via::None, _) => Shortcut::switched(hop.port),
            _ if hop.remote.is_some() => Shortcut::NONE,
            (Via::NoPort | Via::Unreachable, _) => Shortcut::NONE,
            (Via::Neighbor(neighbor), Some(0)) if hop.ipip.is_some() && !has_vlans => {
                let own = IpAddr::from(switch.exits[hop.port.index()].address);
                let from_own = hop.ipip.filter(|&[src, _]| src == own);
                match from_own.and_then(|[_, dst]| Shortcut::pack_endpoint(dst, neighbor.slot)) {
                    Some(endpoint) => Shortcut::new(hop.port, kind::IPIP_ENDPOINT, endpoint),
                    None => Shortcut::new(hop.port, kind::IPIP_HOP, id.0.into()),
                }
            }
            _ if hop.ipip.is_some() => Shortcut::NONE,
            (&Via::Mac(mac), None) => Shortcut::new(hop.port, kind::ROUTED, MacWord::from(mac).0),
            (Via::Neighbor(neighbor), Some(0)) if !has_vlans => {
                Shortcut::new(hop.port, kind::NEIGHBOR, neighbor.slot.into())
            }
            _ => Shortcut::new(hop.port, kind::INTO_VLAN, id.0.into()),
        }
    }

    /// Whether the frame keeps its MACs.
    pub fn is_bridged(self) -> bool {
        matches!(self.kind(), kind::SWITCHED | kind::TUNNEL)
    }

    /// The kinds of all of `shortcuts` together.
    #[inline(always)]
    pub fn kinds(shortcuts: &[Shortcut]) -> u8 {
        Shortcut(shortcuts.iter().fold(0, |all, shortcut| all | shortcut.0)).kind()
    }

    #[inline(always)]
    pub fn port(self) -> PortId {
        PortId::from_byte((self.0 >> 48) as u8)
    }

    #[inline(always)]
    pub fn kind(self) -> u8 {
        (self.0 >> 56) as u8
    }

    #[inline(always)]
    pub fn mac(self) -> MacWord {
        MacWord(self.0)
    }

    #[inline(always)]
    pub fn slot(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub fn hop(self) -> HopId {
        HopId(self.0 as u32)
    }
}

impl Default for Shortcut {
    fn default() -> Self {
        Shortcut::NONE
    }
}
