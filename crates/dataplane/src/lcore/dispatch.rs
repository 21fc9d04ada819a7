//! Carries out the verdicts of a burst: each frame is sent, dropped, punted or parked.

use std::slice::from_ref;
use std::sync::Arc;

use anyhow::Result;
use dpdk::{BURST, Mbuf, Pool};
use model::classify::{DropReason, MAX_FRAMES, Verdict};
use model::frame::offload::Offload;
use model::frame::{Frame, Tso};
use model::port::{PortId, PortSet};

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
            return self.dispatch_with_large(from, frames, verdicts);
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

    #[inline(always)]
    fn stage(&mut self, from: PortId, frame: Mbuf, verdict: Verdict) {
        match verdict {
            Verdict::Send(ports) => self.outputs.stage(frame, ports),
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

    /// Dispatches a burst in which some frames are large TCP frames.
    #[inline(never)]
    fn dispatch_with_large(
        &mut self,
        from: Source,
        frames: &mut Vec<Mbuf>,
        verdicts: &[Verdict],
    ) -> Result<()> {
        let mut classified = frames.drain(..);
        for burst in verdicts.chunks(BURST) {
            for (&verdict, frame) in burst.iter().zip(&mut classified) {
                match frame.tso() {
                    Some(tso) if verdict != Verdict::Park => {
                        self.stage_large(from, frame, tso, verdict)?
                    }
                    _ => {
                        self.context.queues.capture.offer(from.port, from_ref(&frame), &[verdict]);
                        self.stage(from.port, frame, verdict);
                    }
                }
            }
            self.outputs.send(from.can_wait)?;
        }
        drop(classified);
        frames.append(&mut self.parked);
        Ok(())
    }

    /// Stages a large frame whole for the ports that take it. Its other ports, the controller and a
    /// capture get its segments.
    fn stage_large(&mut self, from: Source, frame: Mbuf, tso: Tso, verdict: Verdict) -> Result<()> {
        let (whole, for_segments) = match verdict {
            Verdict::Send(ports) => {
                let whole = ports & self.context.tso_ports();
                (whole, (whole != ports).then_some(Verdict::Send(ports - whole)))
            }
            _ => (PortSet::default(), matches!(verdict, Verdict::Punt(_)).then_some(verdict)),
        };
        if for_segments.is_some() || self.context.queues.capture.is_open_for(from.port) {
            for index in 0..tso.segments(frame.len()) {
                if index % BURST == 0 {
                    self.outputs.send(from.can_wait)?;
                }
                let pool = self.context.segment_pool.as_deref();
                let Some(segment) = pool.and_then(|pool| segment(pool, &frame, tso, index)) else {
                    if for_segments.is_some() && whole.is_empty() {
                        self.outputs.count_drop(DropReason::TxFull);
                    }
                    continue;
                };
                self.context.queues.capture.offer(from.port, from_ref(&segment), &[verdict]);
                match for_segments {
                    // Whether the frame was dropped is then told by the copies that go whole.
                    Some(Verdict::Send(ports)) if !whole.is_empty() => {
                        self.outputs.stage_extra(segment, ports)
                    }
                    Some(verdict) => self.stage(from.port, segment, verdict),
                    None => {}
                }
            }
            self.outputs.send(from.can_wait)?;
        }
        match verdict {
            Verdict::Drop(reason) => self.outputs.discard(frame, reason),
            _ => self.outputs.stage(frame, whole),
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
