//! The poll loop, which runs the pipeline on each burst. The loop never allocates, locks or logs.
//!
//! A frame is *parked* when its lookup meets an update that the writer has not finished. The frame
//! is held, and goes through the pipeline again at the front of its queue's next burst.
//!
//! With a large table the loop works *ahead*: a full burst waits while its cells load, until the
//! next frames have been received or its own queue has been found empty.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use agent::Injection;
use anyhow::Result;
use dpdk::{BURST, Mbuf};
use model::port::PortId;
use othello::swap::Reader;
use pipeline::{Classifier, Counters, Fib, Input, MAX_PARKED, MacLookup, OwnTable, Pipeline};

use super::context::Context;
use super::idle::Idle;
use super::outputs::PortOutputs;
use super::transmit::{TxShare, Wait};
use crate::port::{Receive, Transmit};

struct Source {
    queue: Box<dyn Receive>,
    wait: Wait,
    input: Input<Mbuf>,
}

pub struct Lcore<L = OwnTable> {
    index: usize,
    context: Arc<Context>,
    sources: Vec<Source>,
    pipeline: Pipeline<Mbuf, L>,
    outputs: PortOutputs,
    /// The source whose burst is waiting for its cells.
    ahead: Option<usize>,
    /// Room for the next burst of that source, or for the one frame of a packet-out.
    spare: Vec<Mbuf>,
    counters: Arc<Counters>,
}

impl<L: MacLookup> Lcore<L> {
    /// Makes the lcore with the index `index` in `context`, which has no ports yet.
    pub fn new(index: usize, context: &Arc<Context>, fib: Reader<Fib>, macs: L) -> Self {
        let counters = context.counters[index].clone();
        let classifier = Classifier::new(fib, context.queues.clone(), macs);
        Lcore {
            index,
            context: context.clone(),
            sources: Vec::new(),
            pipeline: Pipeline::new(classifier, counters.clone(), index),
            outputs: PortOutputs::new(context.clone(), counters.clone()),
            ahead: None,
            spare: Vec::with_capacity(BURST),
            counters,
        }
    }

    pub fn attach_input(&mut self, port: PortId, queue: Box<dyn Receive>) {
        let wait = if queue.can_wait() { Wait::ForRoom } else { Wait::No };
        let input = Input::new(port, queue.sizes());
        self.sources.push(Source { queue, wait, input });
    }

    pub fn attach_output(&mut self, port: PortId, share: TxShare) {
        self.outputs.attach(port, share);
    }

    /// Gives up the receive queues of `port`, and stops relaying frames for it.
    pub fn detach_inputs(&mut self, port: PortId) -> Vec<Box<dyn Receive>> {
        self.outputs.stop_relaying(port);
        let mut queues = Vec::new();
        while let Some(at) = self.sources.iter().position(|source| source.input.port == port) {
            self.forward_parked(at);
            queues.push(self.sources.remove(at).queue);
        }
        queues
    }

    /// Gives up the transmit queue of `port`. Every lcore must have detached that port's inputs.
    pub fn detach_output(&mut self, port: PortId) -> Option<Box<dyn Transmit>> {
        self.outputs.detach(port)
    }

    pub fn clear_counters(&self, port: PortId) {
        self.counters.ports[port.index()].clear();
    }

    /// Polls until `interrupt` is set. If `ends_with_input` is set, the loop also ends once every
    /// input has ended and holds no frames.
    pub fn run(
        &mut self,
        interrupt: &AtomicBool,
        ends_with_input: bool,
        may_sleep: bool,
    ) -> Result<()> {
        let descriptors = self.sources.iter().map(|source| source.queue.notification_fds());
        let waker = self.context.wakers[self.index].clone();
        let mut idle = Idle::new(may_sleep, waker, descriptors, self.counters.clone())?;
        while !interrupt.load(Relaxed) {
            let mut busy = self.outputs.serve_relays() | self.send_packet_out();
            for at in 0..self.sources.len() {
                busy |= self.poll(at)?;
            }
            self.outputs.check()?;
            if busy {
                if idle.end_busy_round(|on| self.set_notifications(on)) {
                    self.outputs.flush()?;
                }
                continue;
            }
            self.pipeline.classifier.refresh();
            self.outputs.flush()?;
            let holds_frames = self.sources.iter().any(|source| !source.input.frames.is_empty());
            let has_ended = self.sources.iter().all(|source| source.queue.has_ended());
            if ends_with_input && !self.sources.is_empty() && has_ended && !holds_frames {
                break;
            }
            idle.end_idle_round(holds_frames, |on| self.set_notifications(on));
        }
        self.forward_ahead();
        Ok(())
    }

    fn set_notifications(&mut self, on: bool) {
        for source in &mut self.sources {
            source.queue.set_notifications(on);
        }
    }

    /// Sends one frame from the packet-out queue, and returns whether there was one.
    #[inline]
    fn send_packet_out(&mut self) -> bool {
        // `is_empty` is cheaper than a `pop` that finds nothing.
        let queue = &self.context.packet_outs;
        if self.index != 0 || queue.is_empty() {
            return false;
        }
        let Some((frame, injection)) = queue.pop() else { return false };
        self.forward_ahead();
        self.spare.push(frame);
        self.outputs.wait = Wait::No;
        match injection {
            Injection::To(ports) => self.pipeline.inject(&mut self.spare, ports, &mut self.outputs),
            Injection::From(port) => self.pipeline.replay(&mut self.spare, port, &mut self.outputs),
        }
        true
    }

    /// Receives one burst from a source and forwards it. Returns whether any frame arrived.
    #[inline]
    fn poll(&mut self, at: usize) -> Result<bool> {
        if self.ahead == Some(at) {
            return self.poll_again(at);
        }
        let Source { queue, wait, input } = &mut self.sources[at];
        let parked = input.frames.len();
        let is_full = *wait == Wait::ForRoom && parked + BURST > MAX_PARKED;
        // The frames that came before an error are still forwarded.
        let received = if is_full { Ok(()) } else { queue.receive(&mut input.frames) };
        let has_new = input.frames.len() > parked;
        if !input.frames.is_empty() {
            self.forward_ahead();
            self.start(at);
        }
        received?;
        Ok(has_new)
    }

    /// Polls the source whose last burst is still waiting.
    fn poll_again(&mut self, at: usize) -> Result<bool> {
        let received = self.sources[at].queue.receive(&mut self.spare);
        self.forward_ahead();
        if !self.spare.is_empty() {
            self.sources[at].input.frames.append(&mut self.spare);
            self.start(at);
        }
        received?;
        Ok(true)
    }

    #[inline]
    fn start(&mut self, at: usize) {
        if self.pipeline.work_ahead(&mut self.sources[at].input) {
            self.ahead = Some(at);
        } else {
            self.forward(at);
        }
    }

    #[inline]
    fn forward_ahead(&mut self) {
        if let Some(at) = self.ahead.take() {
            self.forward(at);
        }
    }

    #[inline(never)]
    fn forward(&mut self, at: usize) {
        let source = &mut self.sources[at];
        self.outputs.wait = source.wait;
        self.pipeline.forward(&mut source.input, &mut self.outputs);
    }

    /// Forwards the parked frames of a source, which takes until the table's writer lets them go.
    fn forward_parked(&mut self, at: usize) {
        while !self.sources[at].input.frames.is_empty() {
            self.forward(at);
        }
    }

    /// Forwards the frames that the lcores still hold. Every lcore and the table's writer must have
    /// stopped.
    pub fn finish(lcores: &mut [Self]) -> Result<()> {
        for lcore in &mut *lcores {
            lcore.forward_ahead();
            while lcore.send_packet_out() {}
            for at in 0..lcore.sources.len() {
                lcore.forward_parked(at);
            }
        }
        for lcore in lcores {
            while lcore.outputs.serve_relays() {}
            lcore.outputs.flush()?;
        }
        Ok(())
    }
}
