//! The pass that puts each frame in its VLAN, or drops it.

use frame::{Frame, tag};

use super::members::{Tag, Vlan};
use crate::burst::Burst;
use crate::names::Names;
use crate::notes::Class;
use crate::switch::Switch;
use crate::verdict::DropReason;

/// Puts the frames in their port's native VLAN and names them, if all are plain and have no tag.
/// Returns whether it has. Most such frames leave without a tag, so they are not given one yet.
#[inline(always)]
pub fn defer<F: Frame>(burst: &mut Burst<F>, names: &mut Names) -> bool {
    let Burst { fib, from, .. } = *burst;
    let Some(id) = burst.in_port().settings.vlans.native() else { return false };
    if fib.switch.routed().contains(from) || !fib.rules(from).is_empty() || fib.watches_flows {
        return false;
    }
    let vlan = Vlan { tag: Tag::Deferred(id), ..fib.switch.vlan(id) };
    burst.notes.vlans[..burst.frames.len()].fill(vlan);
    burst.notes.deferred_vlan = id;
    let are_named = names.of_plain(burst, tag::is_absent);
    if !are_named {
        burst.notes.deferred_vlan = 0;
    }
    are_named
}

/// Gives the frame at the position `at` its tag, if that has been deferred.
#[inline]
pub fn settle<F: Frame>(burst: &mut Burst<F>, at: usize) -> Option<()> {
    let vlan = &mut burst.notes.vlans[at];
    match vlan.tag {
        Tag::Deferred(id) if burst.notes.deferred_vlan != 0 => {
            super::tags::set(&mut burst.frames[at], id, vlan)
        }
        _ => Some(()),
    }
}

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    let Some(vlans) = &burst.fib.switch.vlans else { return };
    let mode = &burst.in_port().settings.vlans;
    let native = mode.native();
    let notes = burst.notes.classes.iter_mut().zip(&mut burst.notes.vlans);
    for (frame, (class, vlan)) in burst.frames.iter_mut().zip(notes) {
        let given = tag::id(frame.bytes()).unwrap_or(0);
        let implied = native.filter(|_| given == 0);
        *vlan = vlans.get(implied.unwrap_or(given));
        let is_carried = vlan.members.all.contains(burst.from);
        let is_cut_short = mode.is_set() && tag::is_cut_short(frame.bytes());
        match *class {
            Class::Dropped(_) => {}
            // A frame to a reserved address belongs to its link. A rule may punt it as it came,
            // whatever the port's mode, but can send it on only as the port would admit it.
            Class::Refused(_) if !is_carried || is_cut_short => *vlan = Vlan::NOWHERE,
            Class::Refused(_) => vlan.tag = implied.map_or(Tag::Own, Tag::Owed),
            _ if is_cut_short => *class = Class::Dropped(DropReason::Malformed),
            _ if !is_carried => *class = Class::Dropped(DropReason::Vlan),
            _ => {
                if let Some(id) = implied
                    && super::tags::set(frame, id, vlan).is_none()
                {
                    *class = Class::Dropped(DropReason::TooBig);
                }
            }
        }
    }
}

/// The VLAN of a frame that the controller sends. One without a tag leaves as it is, so that a
/// controller can speak on any link.
pub fn of_injected(switch: &Switch, frame: &[u8]) -> Vlan {
    match tag::id(frame) {
        Some(id @ 1..) => switch.vlan(id),
        _ => Vlan::ANY,
    }
}
