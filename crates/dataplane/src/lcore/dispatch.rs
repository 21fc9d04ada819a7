//! Carries out the verdicts of a burst: each frame is sent, dropped, punted or parked.

use std::cell::Cell;
use std::slice::from_ref;
use std::sync::Arc;

use anyhow::Result;
use dpdk::{BURST, Mbuf, Pool};
use frame::offload::Offload;
use frame::{Frame, Tso, tag};
use model::port::{PortId, PortSet};
use pipeline::Vlans;
use pipeline::{DropReason, MAX_FRAMES, Verdict};

use super::context::Context;
use super::counters::Volume;
use super::outputs::Outputs;

/// The most frames that one input may have parked.
pub const MAX_PARKED: usize = MAX_FRAMES - BURST;

/// Where a burst came from.
#[derive(Clone, Copy)]
pub struct Source {
    pub port: PortId,
    /// Whether its frames wait for a full output.
    pub can_wait: bool,
}

pub struct Dispatcher {
    pub outputs: Outputs,
    context: Arc<Context>,
    parked: Vec<Mbuf>,
}

impl Dispatcher {
    pub fn new(outputs: Outputs, context: Arc<Context>) -> Dispatcher {
        Dispatcher { outputs, context, parked: Vec::with_capacity(MAX_FRAMES) }
    }

    /// Gives each of `frames`, which have this `volume`, its verdict, and leaves the parked ones in
    /// the vector.
    #[inline]
    pub fn dispatch(
        &mut self,
        from: Source,
        frames: &mut Vec<Mbuf>,
        volume: Volume,
        verdicts: &[Verdict],
    ) -> Result<()> {
        // A large frame counts as two segments or more.
        if volume.packets > frames.len() {
            return self.dispatch_singly(from, frames, verdicts, None);
        }
        self.context.queues.capture.offer(from.port, frames, verdicts);

        // With two ports, nearly every burst goes whole to one output port.
        if let [first @ Verdict::Send(ports), rest @ ..] = verdicts
            && rest.len() < BURST
            && rest.iter().all(|verdict| verdict == first)
            && let Some(port) = ports.only()
        {
            return self.outputs.send_burst(frames, volume, port, from.can_wait);
        }
        let mut classified = frames.drain(..);
        for burst in verdicts.chunks(BURST) {
            for (&verdict, frame) in burst.iter().zip(&mut classified) {
                self.stage(from.port, frame, verdict);
            }
            self.outputs.send(from.can_wait)?;
        }
        drop(classified);
        frames.append(&mut self.parked);
        Ok(())
    }

    /// Punts a copy of each frame that is both sent and punted, and leaves it a verdict that only
    /// sends. Such a frame is not counted as dropped, even if its copy finds no room.
    #[inline(never)]
    pub fn punt_copies(&self, from: PortId, frames: &[Mbuf], verdicts: &mut [Verdict]) {
        for (frame, verdict) in frames.iter().zip(verdicts) {
            let Some([send, punt]) = verdict.split() else { continue };
            let put = |copy: &Mbuf| self.context.queues.punt.put(from, copy, punt);
            match frame.tso().zip(self.context.copy_pool.as_deref()) {
                Some((tso, pool)) => (0..tso.segments(frame.len()))
                    .all(|index| segment(pool, frame, tso, index).as_ref().is_some_and(put)),
                None => put(frame),
            };
            *verdict = send;
        }
    }

    /// Puts each frame from the position `first` on in its VLAN, or drops it.
    #[inline]
    pub fn admit(&mut self, from: PortId, frames: &mut Vec<Mbuf>, first: usize, vlans: &Vlans) {
        let Some(mode) = vlans.modes.get(from.index()).filter(|mode| mode.is_set()) else { return };
        let (native, reason) = (mode.native(), Cell::new(DropReason::Vlan));
        let is_barred = |frame: &mut Mbuf| {
            vlans.admit(from, native, frame).map_err(|why| reason.set(why.into())).is_err()
        };
        for frame in frames.extract_if(first.., is_barred) {
            self.context.queues.capture.offer(
                from,
                from_ref(&frame),
                &[Verdict::Drop(reason.get())],
            );
            self.outputs.discard(frame, reason.get());
        }
        self.outputs.free_discarded();
    }

    /// Dispatches frames whose tags may have changed, and removes each tag that its outputs do not
    /// want.
    #[inline]
    pub fn dispatch_tagged(
        &mut self,
        from: Source,
        frames: &mut Vec<Mbuf>,
        verdicts: &[Verdict],
        has_large: bool,
        vlans: Option<&Vlans>,
    ) -> Result<()> {
        if let Some(vlans) = vlans {
            let untagged = |frame: &Mbuf, ports| ports & vlans.of(frame.bytes()).untagged;
            let is_mixed = |(frame, &verdict): (&Mbuf, &Verdict)| {
                matches!(verdict, Verdict::Send(ports) if ports.only().is_none()
                    && ![PortSet::default(), ports].contains(&untagged(frame, ports)))
            };
            // Most bursts are settled by the ports that they go to, with no look at the frames.
            let outputs = verdicts.iter().fold(PortSet::default(), |all, verdict| match verdict {
                Verdict::Send(ports) => all | *ports,
                _ => all,
            });
            let may_untag = !(outputs & vlans.untagging).is_empty();
            if has_large
                || self.context.queues.capture.is_open_for(from.port)
                || may_untag
                    && outputs.only().is_none()
                    && frames.iter().zip(verdicts).any(is_mixed)
            {
                return self.dispatch_singly(from, frames, verdicts, Some(vlans));
            }
            if may_untag {
                for (frame, &verdict) in frames.iter_mut().zip(verdicts) {
                    if matches!(verdict, Verdict::Send(ports) if !untagged(frame, ports).is_empty())
                    {
                        tag::remove(frame);
                    }
                }
            }
        }
        self.dispatch(from, frames, Volume::of(frames, has_large), verdicts)
    }

    /// Stages `frame` for `ports`, without its tag for those that are `untagged`. If it `is_extra`,
    /// its failure does not count as a drop.
    pub fn stage_both_ways(
        &mut self,
        mut frame: Mbuf,
        ports: PortSet,
        untagged: PortSet,
        is_extra: bool,
    ) {
        let (mut tagged, untagged) = (ports - untagged, ports & untagged);
        if tagged.is_empty() && !untagged.is_empty() {
            tag::remove(&mut frame);
            tagged = untagged;
        } else if !untagged.is_empty() {
            let pool = self.context.copy_pool.as_deref().filter(|pool| pool.room() >= frame.len());
            match pool.and_then(Pool::take) {
                Some(mut copy) => {
                    copy.fill(frame.bytes());
                    tag::remove(&mut copy);
                    self.outputs.stage_extra(copy, untagged);
                }
                None => self.outputs.count_lost_copies(untagged),
            }
        }
        if is_extra {
            self.outputs.stage_extra(frame, tagged)
        } else {
            self.outputs.stage(frame, tagged)
        }
    }

    #[inline(always)]
    fn stage(&mut self, from: PortId, frame: Mbuf, verdict: Verdict) {
        match verdict {
            // `punt_copies` has dealt with any copy for the controller.
            Verdict::Send(ports)
            | Verdict::SendAndPunt(ports)
            | Verdict::SendAndPuntUnknown(ports) => self.outputs.stage(frame, ports),
            Verdict::Drop(reason) => self.outputs.discard(frame, reason),
            Verdict::Punt(_) => {
                let reason = match self.context.queues.punt.put(from, &frame, verdict) {
                    true => DropReason::Controller,
                    false => DropReason::ControllerFull,
                };
                self.outputs.discard(frame, reason);
            }
            Verdict::Park if self.parked.len() < MAX_PARKED => self.parked.push(frame),
            Verdict::Park => self.outputs.discard(frame, DropReason::ParkFull),
        }
    }

    /// Dispatches a burst in which some frames are large TCP frames, or leave both with and without
    /// a tag.
    #[inline(never)]
    fn dispatch_singly(
        &mut self,
        from: Source,
        frames: &mut Vec<Mbuf>,
        verdicts: &[Verdict],
        vlans: Option<&Vlans>,
    ) -> Result<()> {
        let mut classified = frames.drain(..);
        for burst in verdicts.chunks(BURST) {
            for (&verdict, frame) in burst.iter().zip(&mut classified) {
                let untagged =
                    vlans.map(|vlans| vlans.of(frame.bytes()).untagged).unwrap_or_default();
                if let Some(tso) = frame.tso().filter(|_| verdict != Verdict::Park) {
                    self.stage_large(from, frame, tso, verdict, untagged)?;
                    continue;
                }
                self.context.queues.capture.offer(from.port, from_ref(&frame), &[verdict]);
                match verdict {
                    Verdict::Send(ports) => self.stage_both_ways(frame, ports, untagged, false),
                    _ => self.stage(from.port, frame, verdict),
                }
            }
            self.outputs.send(from.can_wait)?;
        }
        drop(classified);
        frames.append(&mut self.parked);
        Ok(())
    }

    /// Stages a large frame whole for the ports that take it, either all with its tag or all
    /// without. Its other ports, the controller and a capture get its segments.
    fn stage_large(
        &mut self,
        from: Source,
        frame: Mbuf,
        tso: Tso,
        verdict: Verdict,
        untagged: PortSet,
    ) -> Result<()> {
        let (whole, for_segments) = match verdict {
            Verdict::Send(ports) => {
                let able = ports & self.context.tso_ports();
                let whole = if (able - untagged).is_empty() { able } else { able - untagged };
                (whole, (whole != ports).then_some(Verdict::Send(ports - whole)))
            }
            _ => (PortSet::default(), matches!(verdict, Verdict::Punt(_)).then_some(verdict)),
        };
        if for_segments.is_some() || self.context.queues.capture.is_open_for(from.port) {
            for index in 0..tso.segments(frame.len()) {
                if index % BURST == 0 {
                    self.outputs.send(from.can_wait)?;
                }
                let pool = self.context.copy_pool.as_deref();
                let Some(segment) = pool.and_then(|pool| segment(pool, &frame, tso, index)) else {
                    if for_segments.is_some() && whole.is_empty() {
                        self.outputs.count_drop(DropReason::TxFull);
                    }
                    continue;
                };
                self.context.queues.capture.offer(from.port, from_ref(&segment), &[verdict]);
                match for_segments {
                    // If some copies go whole, they tell whether the frame was dropped.
                    Some(Verdict::Send(ports)) => {
                        self.stage_both_ways(segment, ports, untagged, !whole.is_empty())
                    }
                    Some(verdict) => self.stage(from.port, segment, verdict),
                    None => {}
                }
            }
            self.outputs.send(from.can_wait)?;
        }
        match verdict {
            Verdict::Drop(reason) => self.outputs.discard(frame, reason),
            _ => self.stage_both_ways(frame, whole, untagged, false),
        }
        Ok(())
    }
}

/// Segment `index` of a large frame, unless the pool is empty.
fn segment(pool: &Pool, frame: &Mbuf, tso: Tso, index: usize) -> Option<Mbuf> {
    let mut segment = pool.take()?;
    Offload::from(tso).segment(frame.bytes(), index, |len| segment.resize(len));
    Some(segment)
}
