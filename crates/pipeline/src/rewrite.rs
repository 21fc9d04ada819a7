//! The pass that writes the headers of each frame's next hop. A frame is rewritten whole, or else
//! it is dropped as it was.

use frame::{Frame, Lifetime};

use crate::burst::Burst;
use crate::notes::Rewrite;
use crate::verdict::{DropReason, Verdict};
use crate::vlan;

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    if !burst.notes.are_any_routed {
        return;
    }
    for at in 0..burst.frames.len() {
        let Some(rewrite) = &burst.notes.rewrites[at] else { continue };
        if rewrite.vlan.is_none()
            && let Some(bytes) = burst.frames[at].bytes_mut()
        {
            frame::route(bytes, &rewrite.macs, rewrite.lifetime);
        } else if let Err(reason) = rewrite_any(burst, at, *rewrite) {
            burst.notes.set_verdict(at, Verdict::Drop(reason));
        }
    }
}

#[inline(never)]
fn rewrite_any<F: Frame>(
    burst: &mut Burst<F>,
    at: usize,
    rewrite: Rewrite,
) -> Result<(), DropReason> {
    let frame = &mut burst.frames[at];
    if let Some(id) = rewrite.vlan {
        let moved = vlan::tags::move_to(&burst.fib.switch, id, frame, &mut burst.notes.vlans[at]);
        moved.ok_or(DropReason::Vlan)?;
    }
    // A change of the tag has moved the IP header.
    let lifetime =
        Lifetime::of_usual(frame.bytes()).map_or_else(|| Lifetime::of(frame.bytes()), Ok)?;
    frame::route(frame.bytes_mut().ok_or(DropReason::Malformed)?, &rewrite.macs, lifetime);
    Ok(())
}
