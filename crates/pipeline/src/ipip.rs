//! The pass that finishes the plain frames whose shortcut is a next hop by IP-in-IP.

use frame::{Frame, HEADER, ipip};
use model::port::PortSet;

use crate::fib::contents::Fib;
use crate::next_hop::hop::{NextHop, Via};
use crate::next_hop::shortcut::{Shortcut, kind};
use crate::notes::{Class, Notes};

/// `usable` has the ports by which routed frames can leave. Returns whether all frames are finished.
#[inline(never)]
pub fn shortcuts<F: Frame>(
    fib: &Fib,
    usable: PortSet,
    frames: &mut [F],
    notes: &mut Notes,
) -> bool {
    let switch = &*fib.switch;
    let Some(neighbors) = switch.neighbors.slots() else { return false };
    let mut finished = 0;
    let slots = notes.shortcuts.iter_mut().zip(&notes.classes);
    for (frame, (shortcut, &class)) in frames.iter_mut().zip(slots) {
        let port = shortcut.port();
        if shortcut.kind() == kind::IPIP
            && class == Class::Plain
            && usable.contains(port)
            && let hop @ NextHop { via: Via::Neighbor(neighbor), ipip: Some(ends), .. } =
                fib.next_hop(shortcut.hop())
            && let Some(mac) = neighbors.mac(neighbor.slot)
            && frame.len() <= HEADER + hop.mtu(switch)
            && ipip::route_untagged(frame, mac, &switch.macs[port.index()], *ends).is_some()
        {
            *shortcut = Shortcut::FINISHED;
            finished += 1;
        }
    }
    finished == frames.len()
}
