//! The pass that punts and captures frames. It copies a large TCP frame as its segments.

use std::sync::Arc;

use frame::Frame;
use frame::offload::Offload;
use model::port::PortId;

use super::queue::CopyQueue;
use crate::arrival::Arrival;
use crate::burst::Burst;
use crate::counters::Counters;
use crate::queues::Queues;
use crate::verdict::{DropReason, Verdict};
use crate::vlan;

pub struct Taps {
    queues: Arc<Queues>,
    counters: Arc<Counters>,
    /// Room for any one segment.
    segment: Box<[u8]>,
}

impl Taps {
    pub fn new(queues: Arc<Queues>, counters: Arc<Counters>) -> Taps {
        Taps { queues, counters, segment: vec![0; 1 << 16].into() }
    }

    #[inline(always)]
    pub fn run<F: Frame>(&mut self, burst: &mut Burst<F>) {
        if !burst.notes.punted.is_empty() {
            self.punt(burst);
        }
        if self.queues.capture.is_open_for(burst.from) {
            self.capture(burst);
        }
    }

    #[inline(never)]
    fn punt<F: Frame>(&mut self, burst: &Burst<F>) {
        for &(at, reason) in &burst.notes.punted {
            let frame = &burst.frames[usize::from(at)];
            let verdict = Verdict::Punt(reason);
            let lost =
                copy(&self.queues.punt, (burst.from, None), frame, verdict, &mut self.segment);
            // A frame that is also sent is not dropped, even if its copy found no room.
            if burst.notes.verdict(at.into()) == verdict {
                self.counters.count_drops(DropReason::Controller, frame.on_the_wire().0 - lost);
                self.counters.count_drops(DropReason::ControllerFull, lost);
            }
        }
    }

    /// A parked frame is captured later, when it has its final verdict.
    #[cold]
    fn capture<F: Frame>(&mut self, burst: &mut Burst<F>) {
        for at in 0..burst.frames.len() {
            vlan::ingress::settle(burst, at);
        }
        let queue = &self.queues.capture;
        let mut missed = 0;
        for (at, frame) in burst.frames.iter().enumerate() {
            let verdict = burst.notes.verdict(at);
            if queue.selects(verdict) {
                let from = (burst.from, burst.arrivals.get(at).copied());
                missed += copy(queue, from, frame, verdict, &mut self.segment);
            }
        }
        queue.count_missed(missed);
    }
}

/// Puts a frame or its segments in `queue`, and returns how many found no room.
fn copy(
    queue: &CopyQueue,
    from: (PortId, Option<Arrival>),
    frame: &impl Frame,
    verdict: Verdict,
    segment: &mut [u8],
) -> usize {
    let Some(tso) = frame.tso() else {
        return usize::from(!queue.put(from, frame.bytes(), frame.len(), verdict));
    };
    let segments = tso.segments(frame.len());
    let is_queued = |&index: &usize| {
        let mut len = 0;
        Offload::from(tso).segment(frame.bytes(), index, |needed| {
            len = needed;
            &mut segment[..needed]
        });
        queue.put(from, &segment[..len], len, verdict)
    };
    segments - (0..segments).take_while(is_queued).count()
}
