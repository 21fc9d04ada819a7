//! The checks of one frame that is to be routed, for a frame that takes no shortcut.

use std::net::IpAddr;

use frame::fragment::Fragmentable;
use frame::{Frame, Lifetime, Mac};
use model::port::PortId;

use crate::fib::contents::Fib;
use crate::notes::{Notes, Rewrite};
use crate::verdict::DropReason;

pub struct Destination {
    pub port: PortId,
    /// `None` if the neighbour's MAC is not known.
    pub mac: Option<Mac>,
    /// The VLAN in which the frame leaves, if it changes its VLAN.
    pub vlan: Option<u16>,
    pub mtu: usize,
    /// The ends of the outer header, if the packet goes by IP-in-IP. It is then never fragmented.
    pub ipip: Option<[IpAddr; 2]>,
}

/// Notes how the frame at the position `at`, which came in on `from`, is to be rewritten.
pub fn plan(
    fib: &Fib,
    from: PortId,
    frame: &impl Frame,
    to: Destination,
    notes: &mut Notes,
    at: usize,
) -> Result<(), DropReason> {
    let output = &fib.switch.ports[to.port.index()];
    let keeps_vni =
        |id| fib.switch.vlans.is_none() || fib.switch.vlan(id).takes(notes.vlans[at].vni);
    if !to.vlan.is_none_or(keeps_vni) {
        return Err(DropReason::Vlan);
    }
    let is_router = fib.switch.routed().contains(from);
    let lifetime =
        Lifetime::of_usual(frame.bytes()).map_or_else(|| Lifetime::of(frame.bytes()), Ok);
    let is_too_big = frame.mtu_needed() > to.mtu;
    let may_fragment = || to.ipip.is_none() && Fragmentable::of(frame.bytes()).is_some();
    // A router tells the sender of an expired packet just that, even if the packet is too big.
    if is_too_big && !(is_router && (lifetime.is_err() || may_fragment())) {
        return Err(DropReason::TooBig);
    }
    let lifetime = lifetime?;
    if lifetime == Lifetime::None && to.ipip.is_some() {
        return Err(DropReason::Martian);
    }
    let dst = to.mac.ok_or(DropReason::NoNeighbor)?;
    let rewrite = Rewrite { dst, src: output.mac, lifetime, vlan: to.vlan, ipip: to.ipip };
    notes.rewrites.push((at as u16, rewrite));
    notes.are_any_too_big |= is_too_big;
    Ok(())
}
