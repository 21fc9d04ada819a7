//! Giving one frame the outer headers for a remote endpoint.

use std::net::IpAddr;

use frame::{Frame, MacWord, TAG, tag, vxlan};
use model::port::PortId;

use super::ports::{Link, Tunnel};
use crate::arrival::Arrival;
use crate::router::neighbor::NeighborKey;
use crate::switch::Switch;
use crate::vlan;
use crate::vlan::members::{Tag, Vlan};

/// Whether a frame has the tag of its VLAN, which does not go into a tunnel.
#[inline(always)]
fn has_own_tag(frame: &impl Frame, vlan: &Vlan) -> bool {
    vlan.tag != Tag::Foreign && tag::id(frame.bytes()).is_some()
}

/// Returns the MTU that the frame's packet would have to fit, if it is too big for `link`.
#[inline(always)]
pub fn check_size(frame: &impl Frame, vlan: &Vlan, to: IpAddr, link: &Link) -> Result<(), usize> {
    let room = link.mtu.saturating_sub(vxlan::overhead(to));
    if frame.len() <= room {
        return Ok(());
    }
    let longest = frame.tso().map_or(frame.len(), |tso| tso.longest());
    match (longest - TAG * usize::from(has_own_tag(frame, vlan))).checked_sub(room) {
        Some(excess @ 1..) => Err(frame.mtu_needed().saturating_sub(excess)),
        _ => Ok(()),
    }
}

/// Returns `None` if the frame's buffer does not allow the change.
#[inline(always)]
pub fn untag(frame: &mut impl Frame, vlan: &Vlan) -> Option<()> {
    if has_own_tag(frame, vlan) {
        vlan::tags::remove(frame, vlan)?;
    }
    Some(())
}

/// Returns `None` if the frame's buffer does not allow the change.
#[inline(always)]
pub fn wrap(
    switch: &Switch,
    tunnel: &Tunnel,
    (to, link, mac): (IpAddr, &Link, MacWord),
    frame: &mut impl Frame,
    vlan: &Vlan,
) -> Option<()> {
    untag(frame, vlan)?;
    let outer = link.outer(mac, tunnel.endpoint.address, to);
    vxlan::encapsulate(frame, &outer, tunnel.endpoint.udp_port, vlan.vni, switch.flags.hash_seed)
}

/// Wraps the answer to a frame that came by `arrival`, but for the MAC of the neighbour.
pub fn answer(switch: &Switch, arrival: Arrival, frame: &mut Vec<u8>) -> Option<NeighborKey> {
    let Arrival { port, vni, endpoint } = arrival;
    let tunnel = switch.tunnels.get(port)?;
    let (port, address): (PortId, _) =
        switch.list().way_to(tunnel.endpoint.address, endpoint).ok()?;
    let tag = if tunnel.vlan_of(vni).is_some() { Tag::Added } else { Tag::Foreign };
    let vlan = Vlan { tag, vni, ..Vlan::NOWHERE };
    wrap(switch, tunnel, (endpoint, switch.tunnels.link(port), MacWord(0)), frame, &vlan)?;
    Some(NeighborKey { port, address })
}
