//! The pass that gives each frame of a tunnel port the VLAN of its VNI.

use frame::{Frame, tag};

use crate::burst::Burst;
use crate::notes::Class;
use crate::verdict::DropReason;
use crate::vlan;
use crate::vlan::members::{Members, Tag, Vlan};

#[inline(never)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    let switch = &burst.fib.switch;
    let classes = &mut burst.notes.classes[..burst.frames.len()];
    let Some(tunnel) = switch.tunnels.get(burst.from) else {
        return classes.fill(Class::Dropped(DropReason::LinkDown));
    };
    let only_tunnels = Members { all: switch.tunnels.ports, ..Members::ANY };
    let notes = classes.iter_mut().zip(&mut burst.notes.vlans);
    for ((frame, arrival), (class, vlan)) in burst.frames.iter_mut().zip(burst.arrivals).zip(notes)
    {
        let Some(id) = tunnel.vlan_of(arrival.vni) else {
            *vlan = Vlan { members: only_tunnels, tag: Tag::Foreign, vni: arrival.vni };
            continue;
        };
        *vlan = switch.vlan(id);
        // A frame that has been here before has its VLAN's tag already.
        match (*class, tag::id(frame.bytes())) {
            (Class::Dropped(_), _) => {}
            _ if tag::is_cut_short(frame.bytes()) => *class = Class::Dropped(DropReason::Malformed),
            (_, Some(given)) if given != 0 && given != id => {
                *class = Class::Dropped(DropReason::Vlan)
            }
            (Class::Refused(_), _) => vlan.tag = Tag::Owed(id),
            _ if vlan::tags::set(frame, id, vlan).is_none() => {
                *class = Class::Dropped(DropReason::TooBig);
            }
            _ => {}
        }
    }
}
