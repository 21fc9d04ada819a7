//! The pass that checks each frame's size and destination address.

use frame::{Ethernet, Frame, HEADER, TAG, tag};
use model::name::Field;

use crate::burst::Burst;
use crate::fib::contents::Fib;
use crate::notes::Class;
use crate::verdict::DropReason;

/// Whether the frames have not come out of a tunnel, and their port is not removed.
#[inline(always)]
pub fn is_direct<F>(burst: &Burst<F>) -> bool {
    burst.arrivals.is_empty() && burst.fib.switch.all().contains(burst.from)
}

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    let switch = &burst.fib.switch;
    let in_port = burst.in_port();
    let classes = &mut burst.notes.classes[..burst.frames.len()];
    // A removed port has no settings any more, so none can be applied to its frames.
    if !switch.all().contains(burst.from) {
        return classes.fill(Class::Dropped(DropReason::LinkDown));
    }
    classes.fill(Class::Plain);
    for (frame, class) in burst.frames.iter().zip(classes) {
        if !is_plain(frame, switch.least_mtu) {
            *class = examine(burst.fib, in_port.mtu, frame);
        }
    }
}

/// Whether a frame is unicast, whole and of a size that suits every port.
#[inline(always)]
pub fn is_plain(frame: &impl Frame, least_mtu: usize) -> bool {
    let always_fits = least_mtu + HEADER;
    let bytes = frame.bytes();
    let fits_with_tag = || bytes.len() <= always_fits + TAG && tag::id(bytes).is_some();
    bytes.len() >= HEADER
        && bytes.len() == frame.len()
        && bytes[0] & 1 == 0
        && (bytes.len() <= always_fits || fits_with_tag())
}

#[cold]
fn examine(fib: &Fib, mtu: usize, frame: &impl Frame) -> Class {
    if frame.len() > frame.bytes().len() || frame.mtu_needed() > mtu {
        return Class::Dropped(DropReason::TooBig);
    }
    let Ok(dst) = Ethernet::outermost(frame.bytes()).map(Ethernet::dst) else {
        return Class::Dropped(DropReason::Malformed);
    };
    if dst.is_reserved() {
        Class::Refused(DropReason::Reserved)
    } else if !fib.multicast_routes.admit(dst) && fib.fields.fields().contains(&Field::EthDst) {
        Class::UnroutedMulticast
    } else {
        Class::Unusual
    }
}
