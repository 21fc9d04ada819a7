//! The passes that put a frame for one endpoint into its tunnel. From then on it is a frame for the
//! port of the underlay, and has the tag that it needs there.

use std::net::{IpAddr, Ipv4Addr};

use frame::{Frame, MacWord, vxlan};
use model::port::PortId;
use model::tunnel::Endpoint;

use super::ports::Tunnel;
use super::remote::{Reached, Remote};
use super::wrap::{check_size, untag, wrap};
use crate::arrival::Arrival;
use crate::burst::Burst;
use crate::counters::Volume;
use crate::fib::contents::Fib;
use crate::next_hop::shortcut::{Shortcut, kind};
use crate::notes::{Class, Notes};
use crate::router::inbox::{Failure, Lane, Topic};
use crate::switch::Switch;
use crate::verdict::{DropReason, Verdict};
use crate::vlan::members::Vlan;

/// Finishes the plain frames whose shortcut is a usable endpoint. Returns whether all frames are.
#[inline(never)]
pub fn shortcuts<F: Frame>(burst: &mut Burst<F>) -> bool {
    let fib = burst.fib;
    let mut finished = 0;
    for tunnel in fib.switch.tunnels.iter().filter(|tunnel| !fib.down().contains(tunnel.port)) {
        let IpAddr::V4(own) = tunnel.endpoint.address else { continue };
        reach(fib, tunnel.port, burst.arrivals, burst.notes, burst.frames.len());
        let sent = wrap_reached(&fib.switch, (tunnel, own), burst.frames, burst.notes);
        burst.notes.count_tunnelled(tunnel.port, sent);
        finished += sent.packets;
    }
    finished == burst.frames.len()
}

/// Notes where each frame for `tunnel` goes. The loop is short, so that its cache misses overlap.
#[inline(never)]
fn reach(fib: &Fib, tunnel: PortId, arrivals: &[Arrival], notes: &mut Notes, count: usize) {
    let kinds = kind::TUNNEL | if arrivals.is_empty() { kind::LEARNED_REMOTE } else { 0 };
    let Some(neighbors) = fib.switch.neighbors.slots() else {
        return notes.reached[..count].fill(None);
    };
    let down = fib.down();
    for (at, (shortcut, reached)) in
        notes.shortcuts[..count].iter().zip(&mut notes.reached).enumerate()
    {
        *reached = if shortcut.kind() & kinds != 0
            && shortcut.port() == tunnel
            && let Some((address, slot)) = shortcut.endpoint()
            && arrivals.get(at).is_none_or(|arrival| arrival.endpoint != address)
            && let Some((mac, port)) = neighbors.mac_and_port(slot)
            && !down.contains(port)
        {
            Some(Reached { mac, address, port })
        } else {
            None
        };
    }
}

#[inline(never)]
fn wrap_reached<F: Frame>(
    switch: &Switch,
    (tunnel, own): (&Tunnel, Ipv4Addr),
    frames: &mut [F],
    notes: &mut Notes,
) -> Volume {
    let &Tunnel { port: tunnel, endpoint: Endpoint { udp_port, .. }, .. } = tunnel;
    let seed = switch.flags.hash_seed;
    let mut sent = Volume::default();
    assert!(frames.len() <= notes.reached.len());
    for (at, frame) in frames.iter_mut().enumerate() {
        let vlan = &mut notes.vlans[at];
        if let Some(Reached { mac, address, port }) = notes.reached[at]
            && notes.classes[at] == Class::Plain
            && vlan.members.all.contains(tunnel)
            && let link = switch.tunnels.link(port)
            && let len = frame.len()
            && len + vxlan::overhead(own.into()) <= link.mtu
            && frame.tso().is_none()
            && untag(frame, vlan).is_some()
            && let outer = link.outer(mac, own.into(), address.into())
            && vxlan::encapsulate(frame, &outer, udp_port, vlan.vni, seed).is_some()
        {
            sent.packets += 1;
            sent.bytes += len;
            *vlan = Vlan::ANY;
            notes.shortcuts[at] = Shortcut::FINISHED;
            notes.ports[at] = port.to_byte();
        }
    }
    sent
}

/// Refuses a frame that is too big for the way to `remote`, and has its sender told.
pub fn admit(
    fib: &Fib,
    (from, arrival): (PortId, Option<Arrival>),
    (frame, vlan): (&impl Frame, &Vlan),
    remote: &Remote,
) -> Result<(), DropReason> {
    let switch = &fib.switch;
    let way = remote.way.as_ref().ok_or(DropReason::NoNeighbor)?;
    check_size(frame, vlan, remote.address, switch.tunnels.link(way.port)).map_err(|mtu| {
        let topic = if switch.routed().contains(from) {
            Topic::Failed(Failure::TooBig { mtu })
        } else {
            Topic::TooBigForTunnel { mtu, arrival }
        };
        switch.inbox.put(Lane::TooBig, from, topic, frame.bytes());
        DropReason::TooBig
    })
}

/// Wraps the frames that have taken no shortcut.
#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    for index in 0..burst.notes.wraps.len() {
        let (at, hop) = burst.notes.wraps[index];
        let at = usize::from(at);
        let hop = burst.fib.next_hop(hop);
        if let (Verdict::Send(_), Some(remote)) = (burst.notes.verdict(at), &hop.remote) {
            let verdict = send(burst, at, hop.port, remote);
            burst.notes.set_verdict(at, verdict.unwrap_or(Verdict::Drop(DropReason::TooBig)));
        }
    }
}

/// Returns `None` if the frame's buffer has no room for the headers.
#[inline(never)]
fn send<F: Frame>(
    burst: &mut Burst<F>,
    at: usize,
    port: PortId,
    remote: &Remote,
) -> Option<Verdict> {
    let switch = &burst.fib.switch;
    let way = remote.way.as_ref()?;
    let frame = &mut burst.frames[at];
    let mac = way.neighbor.mac();
    if mac.is_none() && way.neighbor.is_full.get() {
        return Some(Verdict::Drop(DropReason::NoNeighbor));
    }
    if mac.is_none() && !Lane::can_hold(frame) {
        let topic = Topic::Unresolved { neighbor: way.neighbor.key, is_held: false };
        switch.inbox.put(Lane::Unresolved, burst.from, topic, &[]);
        return Some(Verdict::Drop(DropReason::NoNeighbor));
    }
    let volume = Volume::from_iter([&*frame]);
    let to = (remote.address, switch.tunnels.link(way.port), mac.map_or(MacWord(0), MacWord::from));
    wrap(switch, switch.tunnels.get(port)?, to, frame, &burst.notes.vlans[at])?;
    burst.notes.vlans[at] = Vlan::ANY;
    let topic = Topic::Wrapped { neighbor: way.neighbor.key };
    let verdict = match mac {
        Some(_) => Verdict::Send(way.port.into()),
        None if switch.inbox.put(Lane::Unresolved, burst.from, topic, frame.bytes()) => {
            Verdict::Held
        }
        None => return Some(Verdict::Drop(DropReason::NoNeighbor)),
    };
    burst.notes.count_tunnelled(port, volume);
    Some(verdict)
}
