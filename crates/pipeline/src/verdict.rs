//! The verdicts on frames, and the reasons for which a frame is dropped.

use frame::Unroutable;
use model::port::PortSet;

/// Why a frame was not sent on any port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    /// The frame's name is unknown, and `--unknown` is `drop`.
    Unknown,
    /// The frame's action is `drop`, or it has no name and `--no-name` is `drop`, or OpenFlow has
    /// told its port not to receive.
    Action,
    /// The frame's only output port is the port on which it arrived.
    SamePort,
    /// The destination is a reserved MAC, which no bridge may forward.
    Reserved,
    /// A header that had to be read is truncated or contradicts itself.
    Malformed,
    /// The frame exceeds its buffer, the MTU of its input port, or that of every output port.
    TooBig,
    /// None of the frame's output ports had room for it.
    TxFull,
    /// `via` would take the frame's TTL or hop limit down to zero.
    Ttl,
    /// Every output port of the frame is removed, is down, or has been told by OpenFlow not to
    /// forward. Or its input port is removed.
    LinkDown,
    /// The frame had to be parked (see [`Verdict::Park`]), but too many frames already were.
    ParkFull,
    /// The frame was punted to the controller.
    Controller,
    /// The frame was to be punted, but the punt queue was full or no controller listens.
    ControllerFull,
    /// The frame's input port, or each of its output ports, does not carry its VLAN.
    Vlan,
    /// The frame was to be flooded, and its input port has reached `--flood-limit`.
    FloodLimit,
    /// The frame is for a routed port itself, as ARP and pings are.
    Local,
    /// A routed port does not take the frame, which is for another MAC or is not IP.
    NotForUs,
    /// The packet must not be routed: it is neighbour discovery, or has a link-local address or one
    /// that no host has.
    Martian,
    /// The next hop or the host does not answer, or cannot be reached. Or the pool does not exist.
    NoNeighbor,
    /// The packet is for a tunnel port, which does not accept it: its source is not allowed, it is
    /// a fragment, a header or checksum is wrong, or it has met congestion and cannot say so.
    Tunnel,
}

impl DropReason {
    /// The name of each reason's counter, in the order of the variants.
    pub const NAMES: [&str; 19] = [
        "unknown",
        "action",
        "same_port",
        "reserved",
        "malformed",
        "too_big",
        "tx_full",
        "ttl",
        "link_down",
        "park_full",
        "controller",
        "controller_full",
        "vlan",
        "flood_limit",
        "local",
        "not_for_us",
        "martian",
        "no_neighbor",
        "tunnel",
    ];
}

impl From<Unroutable> for DropReason {
    fn from(why: Unroutable) -> DropReason {
        match why {
            Unroutable::Malformed => DropReason::Malformed,
            Unroutable::Expired => DropReason::Ttl,
            Unroutable::Confined => DropReason::Martian,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// Send the frame on each of these ports. The set is never empty.
    Send(PortSet),
    Drop(DropReason),
    /// Punt the frame to the controller. The reason is `Unknown` if the frame has no route, and
    /// `Action` if its route says `controller`.
    Punt(DropReason),
    /// The frame cannot be classified yet, because the writer is changing its cells or its name did
    /// not fit the buffer. *Park* the frame: keep it, and put it first in the next burst.
    Park,
    /// The router's thread has a copy of the frame, which goes through the passes again once its
    /// neighbour's MAC is known.
    Held,
}
