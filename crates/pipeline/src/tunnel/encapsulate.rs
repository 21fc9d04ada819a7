//! The passes that put a frame for one endpoint into its tunnel. From then on it is a frame for the
//! port of the underlay, and has the tag that it needs there.

use frame::{Frame, MacWord};
use model::port::PortId;

use super::arrival::Arrival;
use super::ports::Tunnel;
use super::remote::Remote;
use super::wrap::{check_size, wrap};
use crate::burst::Burst;
use crate::counters::Volume;
use crate::fib::contents::Fib;
use crate::next_hop::shortcut::{Shortcut, kind};
use crate::notes::Class;
use crate::router::inbox::{Failure, Lane, Topic};
use crate::verdict::{DropReason, Verdict};
use crate::vlan::members::Vlan;

/// Finishes the plain frames whose shortcut is a usable endpoint. Returns whether all frames are.
#[inline(never)]
pub fn shortcuts<F: Frame>(burst: &mut Burst<F>) -> bool {
    let fib = burst.fib;
    let mut finished = 0;
    for tunnel in fib.switch.tunnels.iter().filter(|tunnel| !fib.down().contains(tunnel.port)) {
        let sent = through(tunnel, burst);
        burst.notes.count_tunnelled(tunnel.port, sent);
        finished += sent.packets;
    }
    finished == burst.frames.len()
}

#[inline(always)]
fn through<F: Frame>(tunnel: &Tunnel, burst: &mut Burst<F>) -> Volume {
    let Burst { fib, arrivals, .. } = *burst;
    let switch = &*fib.switch;
    let notes = &mut *burst.notes;
    let down = fib.down();
    let kinds = kind::TUNNEL | if arrivals.is_empty() { kind::LEARNED_REMOTE } else { 0 };
    let mut sent = Volume::default();
    let Some(neighbors) = switch.neighbors.slots() else { return sent };
    assert!(burst.frames.len() <= notes.shortcuts.len());
    for (at, frame) in burst.frames.iter_mut().enumerate() {
        let shortcut = notes.shortcuts[at];
        let vlan = &mut notes.vlans[at];
        if shortcut.kind() & kinds != 0
            && shortcut.port() == tunnel.port
            && notes.classes[at] == Class::Plain
            && vlan.members.all.contains(tunnel.port)
            && let Some(Remote { address, way: Some(way) }) = &fib.next_hop(shortcut.hop()).remote
            && arrivals.get(at).is_none_or(|arrival| arrival.endpoint != *address)
            && !down.contains(way.port)
            && let Some(mac) = neighbors.mac(way.slot)
            && let link = switch.tunnels.link(way.port)
            && frame.tso().is_none()
            && check_size(frame, vlan, *address, link).is_ok()
            && let len = frame.len()
            && wrap(switch, tunnel, (*address, link, mac), frame, vlan).is_some()
        {
            sent.packets += 1;
            sent.bytes += len;
            *vlan = Vlan::ANY;
            notes.shortcuts[at] = Shortcut::FINISHED;
            notes.ports[at] = way.port.to_byte();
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
    if mac.is_none() && (frame.tso().is_some() || frame.len() > Lane::MAX_HELD) {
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
