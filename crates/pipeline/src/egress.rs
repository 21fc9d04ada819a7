//! The last pass, which gives each output the frame in the form that it needs: with or without a
//! tag, and whole or in parts. This is the one place that copies a frame for a port.

use std::sync::Arc;

use frame::fragment::Fragmentable;
use frame::{BURST, Frame};
use model::port::PortSet;

use crate::counters::{Counters, Sizes, Volume};
use crate::fib::contents::Fib;
use crate::notes::{MAX_FRAMES, MAX_PARKED, Notes};
use crate::outputs::{Outputs, Role};
use crate::verdict::{DropReason, Verdict};
use crate::vlan::members::Vlan;
use crate::{tunnel, vlan};

pub struct Egress<F> {
    counters: Arc<Counters>,
    parked: Vec<F>,
}

impl<F: Frame> Egress<F> {
    pub fn new(counters: Arc<Counters>) -> Self {
        Egress { counters, parked: Vec::with_capacity(MAX_FRAMES) }
    }

    /// Carries out the verdict on each of `frames`, and leaves the parked ones in the vector.
    #[inline(always)]
    pub fn run(
        &mut self,
        fib: &Fib,
        frames: &mut Vec<F>,
        sizes: Sizes,
        notes: &mut Notes,
        outputs: &mut impl Outputs<F>,
    ) {
        vlan::tags::fit_to_outputs(&fib.switch, frames, notes);
        let count = frames.len();
        if sizes == Sizes::Ordinary
            && count <= BURST
            && notes.have_single_ports(count)
            && !notes.are_any_too_big
            && !notes.floods_tunnels
        {
            outputs.scatter(frames, notes.ports.first_chunk().expect("the notes hold a burst"));
        } else {
            self.one_by_one(fib, frames, notes, outputs);
        }
    }

    #[inline(never)]
    fn one_by_one(
        &mut self,
        fib: &Fib,
        frames: &mut Vec<F>,
        notes: &Notes,
        outputs: &mut impl Outputs<F>,
    ) {
        let mtu = |ports: PortSet| fib.switch.ports[ports.first().index()].mtu;
        for (at, frame) in frames.drain(..).enumerate() {
            match notes.verdict(at) {
                Verdict::Send(ports)
                    if notes.are_any_too_big && frame.mtu_needed() > mtu(ports) =>
                {
                    self.stage_fragments(frame, ports, mtu(ports), outputs);
                }
                Verdict::Send(ports) if !(ports & fib.switch.tunnels.ports).is_empty() => {
                    self.stage_for_tunnels(fib, frame, notes.vlans[at], ports, outputs);
                }
                Verdict::Send(ports) => {
                    self.stage_forms(fib, frame, &notes.vlans[at], ports, outputs)
                }
                Verdict::Drop(reason) => self.discard(frame, reason, outputs),
                // Such a frame was counted as it was punted, or is counted when its copy is let go.
                Verdict::Punt(_) | Verdict::Held => outputs.discard(frame),
                Verdict::Park if self.parked.len() < MAX_PARKED => self.parked.push(frame),
                Verdict::Park => self.discard(frame, DropReason::ParkFull, outputs),
            }
        }
        outputs.send();
        frames.append(&mut self.parked);
    }

    /// Stages a frame with its tag and without, as `ports` need it.
    #[inline(always)]
    fn stage_forms(
        &self,
        fib: &Fib,
        frame: F,
        vlan: &Vlan,
        ports: PortSet,
        outputs: &mut impl Outputs<F>,
    ) {
        let untagged = vlan::tags::needing_a_copy(&fib.switch, vlan, ports);
        if !untagged.is_empty() {
            self.stage_untagged_copy(&frame, vlan, untagged, outputs);
        }
        self.stage(frame, ports - untagged, Role::Main, outputs);
    }

    /// Stages a copy for each endpoint of the tunnels among `ports`, and the frame for the others.
    #[cold]
    fn stage_for_tunnels(
        &self,
        fib: &Fib,
        mut frame: F,
        mut vlan: Vlan,
        ports: PortSet,
        outputs: &mut impl Outputs<F>,
    ) {
        let local = ports - fib.switch.tunnels.ports;
        let volume = Volume::from_iter([&frame]);
        let mut role = if local.is_empty() { Role::Main } else { Role::Extra };
        let mut failure = DropReason::NoNeighbor;
        for (tunnel, remote) in tunnel::flood::endpoints(fib, ports, vlan.vni) {
            let copy = || with_buffer(outputs, |outputs| outputs.copy(&frame));
            match tunnel::flood::copy_for(fib, (tunnel, remote), (&frame, &vlan), copy) {
                Ok((copy, underlay)) => {
                    self.counters.ports[tunnel.port.index()].count_sent(volume);
                    self.stage(copy, underlay.into(), role, outputs);
                    role = Role::Extra;
                }
                Err(reason) => {
                    self.count_lost(tunnel.port.into(), volume.packets);
                    failure = reason;
                }
            }
        }
        if role == Role::Main {
            self.discard(frame, failure, outputs);
        } else if local.is_empty() {
            outputs.discard(frame);
        } else if vlan::tags::fit(&mut frame, &mut vlan, local).is_some() {
            self.stage_forms(fib, frame, &vlan, local, outputs);
        } else {
            self.discard(frame, DropReason::Vlan, outputs);
        }
    }

    fn stage_untagged_copy(
        &self,
        frame: &F,
        vlan: &Vlan,
        ports: PortSet,
        outputs: &mut impl Outputs<F>,
    ) {
        if let Some(mut copy) = with_buffer(outputs, |outputs| outputs.copy(frame))
            && vlan::tags::remove(&mut copy, vlan).is_some()
        {
            self.stage(copy, ports, Role::Extra, outputs);
        } else {
            self.count_lost(ports, frame.on_the_wire().0);
        }
    }

    /// Stages one form of a frame. If it is large, the ports that cannot take it get its segments.
    #[inline(always)]
    fn stage(&self, frame: F, ports: PortSet, role: Role, outputs: &mut impl Outputs<F>) {
        let Some(tso) = frame.tso() else { return outputs.stage(frame, ports, role) };
        let whole = if tso.is_in_tunnel() { PortSet::EMPTY } else { ports & outputs.take_large() };
        if whole == ports {
            return outputs.stage(frame, ports, role);
        }
        let segment_role = if whole.is_empty() { role } else { Role::Extra };
        for index in 0..tso.segments(frame.len()) {
            match with_buffer(outputs, |outputs| outputs.segment(&frame, tso, index)) {
                Some(segment) => outputs.stage(segment, ports - whole, segment_role),
                None => self.count_unmade(ports - whole, segment_role),
            }
        }
        if whole.is_empty() { outputs.discard(frame) } else { outputs.stage(frame, whole, role) }
    }

    /// Stages the fragments of a frame, or those of its segments if it is large.
    #[cold]
    fn stage_fragments(&self, frame: F, port: PortSet, mtu: usize, outputs: &mut impl Outputs<F>) {
        let Some(tso) = frame.tso() else {
            let packet =
                Fragmentable::of(frame.bytes()).expect("no other frame is sent though too big");
            for index in 0..packet.count(mtu) {
                let write = |bytes: &mut [u8]| packet.write(mtu, index, bytes);
                let role = if index == 0 { Role::Main } else { Role::Extra };
                match with_buffer(outputs, |outputs| outputs.make(packet.len(mtu, index), write)) {
                    Some(fragment) => outputs.stage(fragment, port, role),
                    None => self.count_unmade(port, role),
                }
            }
            return outputs.discard(frame);
        };
        for index in 0..tso.segments(frame.len()) {
            match with_buffer(outputs, |outputs| outputs.segment(&frame, tso, index)) {
                Some(segment) => self.stage_fragments(segment, port, mtu, outputs),
                None => self.count_unmade(port, Role::Main),
            }
        }
        outputs.discard(frame);
    }

    /// Counts a segment or a fragment for which there was no buffer.
    fn count_unmade(&self, ports: PortSet, role: Role) {
        self.count_lost(ports, 1);
        if role == Role::Main {
            self.counters.count_drops(DropReason::TxFull, 1);
        }
    }

    #[inline(always)]
    fn discard(&self, frame: F, reason: DropReason, outputs: &mut impl Outputs<F>) {
        self.counters.count_drops(reason, frame.on_the_wire().0);
        outputs.discard(frame);
    }

    /// Counts frames that could not be made for each of `ports`.
    fn count_lost(&self, ports: PortSet, frames: usize) {
        for port in ports.iter() {
            self.counters.ports[port.index()].tx_dropped.add(frames);
        }
    }
}

/// Runs `make`, and if it finds no buffer, runs it again after the staged frames have freed theirs.
fn with_buffer<F, O: Outputs<F>>(outputs: &mut O, make: impl Fn(&O) -> Option<F>) -> Option<F> {
    make(outputs).or_else(|| {
        outputs.send();
        make(outputs)
    })
}
