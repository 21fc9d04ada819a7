//! The pass that writes the headers of each frame's next hop. A frame whose buffer does not allow
//! that is dropped.

use frame::{Frame, Lifetime, ipip};

use crate::burst::Burst;
use crate::notes::Rewrite;
use crate::verdict::{DropReason, Verdict};
use crate::vlan;

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    for index in 0..burst.notes.rewrites.len() {
        let (at, rewrite) = burst.notes.rewrites[index];
        if let Err(reason) = apply(burst, at.into(), rewrite) {
            burst.notes.set_verdict(at.into(), Verdict::Drop(reason));
        }
    }
}

#[inline(never)]
fn apply<F: Frame>(burst: &mut Burst<F>, at: usize, rewrite: Rewrite) -> Result<(), DropReason> {
    let frame = &mut burst.frames[at];
    let mut lifetime = rewrite.lifetime;
    if let Some(id) = rewrite.vlan {
        let moved = vlan::tags::move_to(&burst.fib.switch, id, frame, &mut burst.notes.vlans[at]);
        moved.ok_or(DropReason::Vlan)?;
        // A change of the tag has moved the IP header.
        lifetime = Lifetime::of(frame.bytes())?;
    }
    frame::route(
        frame.bytes_mut().ok_or(DropReason::Malformed)?,
        rewrite.dst.into(),
        &rewrite.src,
        lifetime,
    );
    match rewrite.ipip {
        Some(ends) => ipip::encapsulate(frame, ends).ok_or(DropReason::TooBig),
        None => Ok(()),
    }
}
