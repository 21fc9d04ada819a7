//! The pass that finishes the plain frames whose shortcut is a next hop by IP-in-IP.

use frame::{Frame, HEADER, ipip};
use model::port::PortSet;

use crate::fib::contents::Fib;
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
    let exits = &fib.switch.exits;
    let Some(neighbors) = fib.switch.neighbors.slots() else { return false };
    let mut finished = 0;
    let slots = notes.shortcuts.iter_mut().zip(&notes.classes);
    for (frame, (shortcut, &class)) in frames.iter_mut().zip(slots) {
        let exit = &exits[shortcut.port().index()];
        let is_finished = if class != Class::Plain || !usable.contains(shortcut.port()) {
            false
        } else if shortcut.kind() == kind::IPIP_ENDPOINT
            && let Some((address, slot)) = shortcut.endpoint()
            && let Some(mac) = neighbors.mac(slot)
        {
            frame.len() + ipip::overhead(address.into()) <= HEADER + usize::from(exit.mtu)
                && ipip::route_untagged(
                    frame,
                    mac,
                    &exit.mac,
                    [exit.address.into(), address.into()],
                )
        } else {
            shortcut.kind() == kind::IPIP_HOP && by_hop(fib, *shortcut, frame)
        };
        if is_finished {
            *shortcut = Shortcut::FINISHED;
            finished += 1;
        }
    }
    finished == frames.len()
}

#[inline(never)]
fn by_hop(fib: &Fib, shortcut: Shortcut, frame: &mut impl Frame) -> bool {
    let hop = fib.next_hop(shortcut.hop());
    let (Some(mac), Some(ends)) = (hop.mac(), hop.ipip) else { return false };
    frame.len() <= HEADER + hop.mtu(&fib.switch)
        && ipip::route_untagged(frame, mac.into(), &fib.switch.exits[hop.port.index()].mac, ends)
}
