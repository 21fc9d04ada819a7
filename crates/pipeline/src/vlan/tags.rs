//! Keeps a frame's tag in step with its VLAN and with its outputs. The functions that return `None`
//! do so if the frame's buffer does not allow the change, and then change nothing.

use frame::{Frame, tag};
use model::port::PortSet;

use super::members::{Tag, Vlan};
use crate::notes::Notes;
use crate::switch::Switch;
use crate::verdict::{DropReason, Verdict};

#[inline(always)]
pub fn set(frame: &mut impl Frame, id: u16, vlan: &mut Vlan) -> Option<()> {
    let had_tag = tag::id(frame.bytes()).is_some();
    tag::set(frame, id)?;
    if !had_tag {
        vlan.tag = Tag::Added;
    } else if let Tag::Owed(_) = vlan.tag {
        vlan.tag = Tag::Own;
    }
    Some(())
}

/// Removes the tag. A frame that came with Ethernet's least length or more keeps that length.
#[inline(always)]
pub fn remove(frame: &mut impl Frame, vlan: &Vlan) -> Option<()> {
    if vlan.tag == Tag::Added { tag::remove(frame) } else { tag::remove_and_pad(frame) }
}

/// Moves a routed frame into the VLAN `id`, or with 0 out of any.
pub fn move_to(switch: &Switch, id: u16, frame: &mut impl Frame, vlan: &mut Vlan) -> Option<()> {
    if switch.vlans.is_none() {
        vlan.tag = Tag::Own;
    }
    if id != 0 {
        set(frame, id, vlan)?;
    } else {
        if tag::id(frame.bytes()).is_some() {
            remove(frame, vlan)?;
        }
        vlan.tag = Tag::Own;
    }
    *vlan = Vlan { tag: vlan.tag, ..switch.vlan(id) };
    Some(())
}

/// Leaves each frame with its tag if any of its outputs wants that, and otherwise without.
#[inline(always)]
pub fn fit_to_outputs(switch: &Switch, frames: &mut [impl Frame], notes: &mut Notes) {
    if switch.vlans.is_none() {
        return;
    }
    for (at, frame) in frames.iter_mut().enumerate() {
        let Verdict::Send(ports) = notes.verdict(at) else { continue };
        if fit(frame, &mut notes.vlans[at], ports).is_none() {
            notes.set_verdict(at, Verdict::Drop(DropReason::Vlan));
        }
    }
}

/// The same for one frame, which has not yet lost its tag.
#[inline(always)]
pub fn fit(frame: &mut impl Frame, vlan: &mut Vlan, ports: PortSet) -> Option<()> {
    let needs_tag = !(ports - vlan.members.untagged).is_empty();
    match vlan.tag {
        Tag::Deferred(_) if !needs_tag => return Some(()),
        Tag::Deferred(id) | Tag::Owed(id) => set(frame, id, vlan)?,
        _ => {}
    }
    if needs_tag { Some(()) } else { remove(frame, vlan) }
}

/// Those of a frame's `ports` that need a copy without the tag, which the frame keeps for others.
#[inline(always)]
pub fn needing_a_copy(switch: &Switch, vlan: &Vlan, ports: PortSet) -> PortSet {
    let untagged = ports & vlan.members.untagged;
    if switch.vlans.is_none() || untagged == ports { PortSet::EMPTY } else { untagged }
}
