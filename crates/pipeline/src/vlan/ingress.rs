//! The pass that puts each frame in its VLAN, or drops it.

use frame::{Frame, tag};

use super::members::{Members, Tag, Vlan};
use crate::burst::Burst;
use crate::notes::Class;
use crate::switch::Switch;
use crate::verdict::DropReason;

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    let Some(vlans) = &burst.fib.switch.vlans else { return };
    let mode = &burst.in_port().settings.vlans;
    let native = mode.native();
    let notes = burst.notes.classes.iter_mut().zip(&mut burst.notes.vlans);
    for (frame, (class, vlan)) in burst.frames.iter_mut().zip(notes) {
        let given = tag::id(frame.bytes()).unwrap_or(0);
        let implied = native.filter(|_| given == 0);
        *vlan = Vlan { members: vlans.members(implied.unwrap_or(given)), tag: Tag::Own };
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
    let members = match tag::id(frame) {
        Some(id @ 1..) => switch.vlan(id),
        _ => Members::ANY,
    };
    Vlan { members, tag: Tag::Own }
}
