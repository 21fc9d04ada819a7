//! The pass that writes the headers of each frame's next hop. A frame is rewritten whole, or else
//! it is dropped as it was.

use frame::{Frame, Unroutable};

use crate::burst::Burst;
use crate::verdict::{DropReason, Verdict};
use crate::vlan;

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    for index in 0..burst.notes.routed.len() {
        let (at, id) = burst.notes.routed[index];
        let at = usize::from(at);
        let hop = burst.fib.next_hop(id);
        let Some(macs) = &hop.macs else { continue };
        let moved = hop.vlan.map_or(Ok(()), |vlan| change_vlan(burst, at, vlan));
        if let Err(reason) = moved.and_then(|()| route(&mut burst.frames[at], macs)) {
            burst.notes.set_verdict(at, Verdict::Drop(reason));
        }
    }
}

#[inline(always)]
fn route(frame: &mut impl Frame, macs: &[u8; 12]) -> Result<(), DropReason> {
    let bytes = frame.bytes_mut().ok_or(DropReason::Malformed)?;
    frame::route(bytes, macs).map_err(reason)
}

fn change_vlan<F: Frame>(burst: &mut Burst<F>, at: usize, id: u16) -> Result<(), DropReason> {
    let frame = &mut burst.frames[at];
    frame::check_route(frame.bytes()).map_err(reason)?;
    let moved = vlan::tags::move_to(&burst.fib.switch, id, frame, &mut burst.notes.vlans[at]);
    moved.ok_or(DropReason::Vlan)
}

fn reason(why: Unroutable) -> DropReason {
    match why {
        Unroutable::Malformed => DropReason::Malformed,
        Unroutable::Expired => DropReason::Ttl,
    }
}
