//! The pass that counts the frames which are sent to the members of named pools, and for services.

use frame::Frame;

use crate::burst::Burst;
use crate::counters::Sizes;

#[inline(always)]
pub fn run<F: Frame>(burst: &Burst<F>, sizes: Sizes, lcore: usize) {
    let notes = &*burst.notes;
    if !notes.has_members {
        return;
    }
    let Some(tallies) = burst.fib.switch.tallies.of_lcore(lcore) else { return };
    for (at, (frame, member)) in burst.frames.iter().zip(&notes.members).enumerate() {
        if notes.has_single_port(at) {
            let (packets, bytes) =
                if sizes == Sizes::Ordinary { (1, frame.len()) } else { frame.on_the_wire() };
            tallies[member.index()].add(packets, bytes);
            if let Some(server) = notes.server(at) {
                tallies[burst.fib.services.get(server.service).tally.index()].add(packets, bytes);
            }
        }
    }
}
