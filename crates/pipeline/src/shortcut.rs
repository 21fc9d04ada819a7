//! The pass that finishes the plain frames whose first choice of output is usable. It resolves and
//! rewrites each as the later passes would, and leaves those passes only the other frames.

use frame::{Frame, Lifetime, flow_hash};
use model::port::{PortId, PortSet};
use othello::Answer;

use crate::burst::Burst;
use crate::fib::action::Target;
use crate::fib::contents::Fib;
use crate::next_hop::hop::NextHop;
use crate::next_hop::shortcut::{Shortcut, kind};
use crate::next_hop::tallies::TallyId;
use crate::notes::{Class, Notes};
use crate::vlan::members::Vlan;
use crate::{ipip, tunnel, vlan};

/// Each step is a short loop of its own, so that the cache misses of many frames overlap.
#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    let Burst { fib, from, .. } = *burst;
    let notes = &mut *burst.notes;
    let count = burst.frames.len();
    let unknown = &fib.misses.of(from).unknown;
    let for_routed = PortSet::ALL - fib.down() - fib.switch.tunnels.ports;
    let for_switched = for_routed - fib.switch.barred_from(from);
    notes.rest.clear();
    notes.has_members = false;

    let mut kinds = kind::SWITCHED;
    if notes.balanced < count {
        gather(fib, unknown.shortcut, notes, count);
        kinds = Shortcut::kinds(&notes.shortcuts[..count]);
        if kinds & kind::POOL != 0 {
            pick_members(fib, &unknown.target, burst.frames, notes);
        }
    }
    if notes.balanced > 0 {
        kinds |= take_servers(notes, count);
    }
    if fib.has_ipip && ipip::shortcuts(fib, for_routed, burst.frames, notes) {
        return;
    }
    if fib.switch.vlans.is_some() {
        let may_tunnel = kinds & (kind::TUNNEL | kind::LEARNED_REMOTE | kind::POOL) != 0;
        if !may_tunnel || !tunnel::encapsulate::shortcuts(burst) {
            finish::<F, true>(fib, [for_switched, for_routed], burst.frames, burst.notes);
        }
    } else if kinds != kind::SWITCHED
        || !are_finished(notes, count, fib.switch.every_index() - for_switched)
    {
        finish::<F, false>(fib, [for_switched, for_routed], burst.frames, notes);
    }
}

/// Notes the shortcut for each answer, and its port.
#[inline(never)]
fn gather(fib: &Fib, unknown: Shortcut, notes: &mut Notes, count: usize) {
    let table = fib.shortcuts.view();
    let slots = notes.shortcuts.iter_mut().zip(&mut notes.ports);
    for (&answer, (shortcut, port)) in notes.answers[..count].iter().zip(slots) {
        let missing = || if answer == Answer::UNKNOWN { unknown } else { Shortcut::NONE };
        *shortcut = table.get_or(answer.to_bits(), missing);
        *port = shortcut.port().to_byte();
    }
}

/// Whether all frames are plain and none is for a port that is `unusable`. The loops have no
/// branch, so they are vectorised.
#[inline(always)]
fn are_finished(notes: &Notes, count: usize, unusable: PortSet) -> bool {
    let is_used = |port: PortId| {
        notes.ports[..count].iter().fold(false, |any, &own| any | (own == port.to_byte()))
    };
    let classes = notes.classes[..count].iter();
    classes.fold(true, |all, class| all & matches!(class, Class::Plain))
        && !unusable.iter().any(is_used)
}

/// Replaces the shortcut of each frame for a pool with that of its member.
#[inline(never)]
fn pick_members(fib: &Fib, unknown: &Target, frames: &[impl Frame], notes: &mut Notes) {
    let seed = fib.switch.flags.hash_seed;
    let mut last = Answer::BUSY;
    let mut pool = None;
    assert!(frames.len() <= notes.answers.len());
    for (at, frame) in frames.iter().enumerate() {
        let answer = notes.answers[at];
        if answer != last {
            last = answer;
            let target = fib.action(answer).map_or(unknown, |action| &action.target);
            pool = fib.pool(target).filter(|_| notes.shortcuts[at].kind() == kind::POOL);
            notes.has_members |= matches!(target, Target::Pool(_));
        }
        let Some(pool) = pool else {
            notes.members[at] = TallyId::NONE;
            continue;
        };
        let member = pool.first_choice(flow_hash(frame.bytes(), seed));
        notes.shortcuts[at] = member.shortcut;
        notes.ports[at] = member.shortcut.port().to_byte();
        notes.members[at] = member.tally;
    }
}

/// Replaces the shortcut of each frame for a service with that of its server. Returns their kinds.
#[inline(never)]
fn take_servers(notes: &mut Notes, count: usize) -> u8 {
    if !notes.has_members {
        notes.has_members = true;
        notes.members[..count].fill(TallyId::NONE);
    }
    for (at, server) in notes.servers[..count].iter().enumerate() {
        if server.is_some() {
            notes.shortcuts[at] = server.shortcut;
            notes.ports[at] = server.shortcut.port().to_byte();
            notes.members[at] = server.member;
        }
    }
    Shortcut::kinds(&notes.shortcuts[..count])
}

/// Rewrites the routed frames, and lists those that cannot take their shortcut.
#[inline(never)]
fn finish<F: Frame, const HAS_VLANS: bool>(
    fib: &Fib,
    [for_switched, for_routed]: [PortSet; 2],
    frames: &mut [F],
    notes: &mut Notes,
) {
    let exits = &fib.switch.exits;
    let neighbors = fib.switch.neighbors.slots();
    assert!(frames.len() <= notes.shortcuts.len());
    for (at, frame) in frames.iter_mut().enumerate() {
        let shortcut = notes.shortcuts[at];
        let port = shortcut.port();
        let vlan = &mut notes.vlans[at];
        let carriers = if HAS_VLANS { vlan.members.all } else { PortSet::ALL };
        let is_finished = if notes.classes[at] != Class::Plain {
            false
        } else if shortcut.kind() == kind::ROUTED {
            let route = |bytes| frame::route_usual(bytes, shortcut.mac(), &exits[port.index()].mac);
            (for_routed & carriers).contains(port) && frame.bytes_mut().is_some_and(route)
        } else if shortcut.kind() == kind::NEIGHBOR {
            if let Some(mac) = neighbors.and_then(|slots| slots.mac(shortcut.slot()))
                && for_routed.contains(port)
                && let Some(bytes) = frame.bytes_mut()
            {
                frame::route_untagged(bytes, mac, &exits[port.index()].mac)
            } else {
                false
            }
        } else if shortcut.kind() == kind::SWITCHED {
            (for_switched & carriers).contains(port)
        } else if shortcut.kind() == kind::FINISHED {
            true
        } else {
            shortcut.kind() == kind::INTO_VLAN
                && for_routed.contains(port)
                && route_into_vlan(fib, fib.next_hop(shortcut.hop()), frame, vlan).is_some()
        };
        if !is_finished {
            leave(&mut notes.rest, at);
        }
    }
}

#[cold]
fn leave(rest: &mut impl Extend<u16>, at: usize) {
    rest.extend([at as u16]);
}

#[inline(never)]
fn route_into_vlan(
    fib: &Fib,
    hop: &NextHop,
    frame: &mut impl Frame,
    vlan: &mut Vlan,
) -> Option<()> {
    let id = hop.vlan?;
    let new = fib.switch.vlan(id);
    if !new.members.all.contains(hop.port) || fib.switch.vlans.is_some() && !new.takes(vlan.vni) {
        return None;
    }
    let mac = hop.mac()?;
    Lifetime::of_usual(frame.bytes())?;
    vlan::tags::move_to(&fib.switch, id, frame, vlan)?;
    frame::route_usual(frame.bytes_mut()?, mac.into(), &fib.switch.exits[hop.port.index()].mac)
        .then_some(())
}
