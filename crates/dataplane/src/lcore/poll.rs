//! The poll loop: receive, classify, transmit. The loop never allocates, locks or logs.
//!
//! A frame is *parked* when its lookup meets an update that the writer has not finished. The frame
//! is held, and classified again at the front of its queue's next burst.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use dpdk::{BURST, Mbuf};
use model::classify::{Classifier, MAX_FRAMES, MacLookup, Othello, Verdict};
use model::port::PortId;
use model::table::Fib;
use othello::swap::Reader;

use super::context::Context;
use super::counters::{Counters, Volume};
use super::dispatch::{Dispatcher, MAX_PARKED, Source};
use super::idle::Idle;
use super::learner::SourceLearner;
use super::outputs::Outputs;
use crate::port::{Port, Receive};

struct Input {
    source: Source,
    queue: Box<dyn Receive>,
    /// The parked frames, followed by the latest burst.
    frames: Vec<Mbuf>,
}

pub struct Lcore<L = Othello> {
    index: usize,
    context: Arc<Context>,
    inputs: Vec<Input>,
    learner: SourceLearner,
    classifier: Classifier<L>,
    verdicts: Box<[Verdict; MAX_FRAMES]>,
    dispatcher: Dispatcher,
    counters: Arc<Counters>,
}

impl<L: MacLookup> Lcore<L> {
    /// Distributes the queues of `ports` among the lcores of `context`, and returns those lcores.
    pub fn distribute(
        ports: Vec<Port>,
        context: &Arc<Context>,
        fib: &Reader<Fib>,
        macs: &L,
    ) -> Vec<Self>
    where
        L: Clone,
    {
        let (rx, tx): (Vec<_>, Vec<_>) = ports.into_iter().map(|port| (port.rx, port.tx)).unzip();
        let new = |(index, outputs)| Lcore {
            index,
            context: context.clone(),
            inputs: Vec::new(),
            learner: SourceLearner::default(),
            classifier: Classifier::with_lookup(context.switch.clone(), fib.clone(), macs.clone()),
            verdicts: Box::new([Verdict::Park; MAX_FRAMES]),
            dispatcher: Dispatcher::new(outputs, context.clone()),
            counters: context.counters[index].clone(),
        };
        let mut lcores: Vec<_> =
            Outputs::distribute(tx, context).into_iter().enumerate().map(new).collect();
        let mut round_robin = (0..lcores.len()).cycle();
        for (port, queues) in rx.into_iter().enumerate() {
            for queue in queues {
                // Frames can wait only for a transmit queue that their own lcore owns. The first
                // lcore owns a queue of every port, so it gets the inputs that can wait.
                let source = Source { port: PortId::new(port), can_wait: queue.can_wait() };
                let lcore = if source.can_wait { 0 } else { round_robin.next().unwrap_or(0) };
                lcores[lcore].inputs.push(Input {
                    source,
                    queue,
                    frames: Vec::with_capacity(MAX_FRAMES),
                });
            }
        }
        lcores
    }

    /// Polls until `shutdown` is set. If `ends_with_input` is set, the loop also ends once every
    /// input has ended and holds no frames.
    pub fn run(
        &mut self,
        shutdown: &AtomicBool,
        ends_with_input: bool,
        may_sleep: bool,
    ) -> Result<()> {
        let descriptors = self.inputs.iter().map(|input| input.queue.notification_fd());
        let mut idle = Idle::new(
            may_sleep,
            self.context.wakers[self.index].clone(),
            descriptors,
            self.counters.clone(),
        )?;
        while !shutdown.load(Relaxed) {
            let mut busy = self.dispatcher.outputs.serve_relays()? | self.send_packet_out()?;
            for input in 0..self.inputs.len() {
                busy |= self.poll(input)?;
            }
            if busy {
                idle.end_busy_round(|on| self.set_notifications(on));
                continue;
            }
            self.classifier.refresh();
            self.dispatcher.outputs.flush()?;
            let holds_frames = self.inputs.iter().any(|input| !input.frames.is_empty());
            let has_ended = self.inputs.iter().all(|input| input.queue.has_ended());
            if ends_with_input && !self.inputs.is_empty() && has_ended && !holds_frames {
                break;
            }
            idle.end_idle_round(holds_frames, |on| self.set_notifications(on));
        }
        Ok(())
    }

    fn set_notifications(&mut self, on: bool) {
        self.inputs.iter_mut().for_each(|input| input.queue.set_notifications(on));
    }

    /// Sends one frame from the packet-out queue, and returns whether there was one.
    #[inline]
    fn send_packet_out(&mut self) -> Result<bool> {
        // `is_empty` is cheaper than a `pop` that finds nothing.
        let queue = &self.context.packet_outs;
        let has_frame = self.index == 0 && !queue.is_empty();
        let Some((frame, ports)) = has_frame.then(|| queue.pop()).flatten() else {
            return Ok(false);
        };
        self.dispatcher.outputs.stage(frame, ports);
        self.dispatcher.outputs.send(false).map(|()| true)
    }

    /// Receives one burst from an input and forwards it. Returns whether any frame arrived.
    #[inline]
    fn poll(&mut self, input: usize) -> Result<bool> {
        let Input { source, queue, frames } = &mut self.inputs[input];
        let parked = frames.len();
        let is_full = source.can_wait && parked + BURST > MAX_PARKED;
        let received = if is_full { Ok(()) } else { queue.receive(frames) };
        if frames.is_empty() {
            return received.map(|()| false);
        }
        let new = Volume::of(&frames[parked..], self.context.segment_pool.is_some());
        let counters = &self.counters.ports[source.port.index()];
        counters.rx_packets.add(new.packets);
        counters.rx_bytes.add(new.bytes);

        let volume = if parked == 0 { new } else { Volume::of(frames, true) };
        self.forward(input, volume).and(received).map(|()| new.packets > 0)
    }

    /// Classifies the frames of an input, and carries out their verdicts.
    #[inline]
    fn forward(&mut self, input: usize, volume: Volume) -> Result<()> {
        let Input { source, frames, .. } = &mut self.inputs[input];
        let (verdicts, learn) = (&mut self.verdicts[..frames.len()], &self.context.queues.learn);
        if learn.is_enabled() {
            self.learner.check_sources(self.classifier.refresh(), source.port, frames, learn);
        }
        self.classifier.classify(source.port, frames, verdicts);
        self.dispatcher.dispatch(*source, frames, volume, verdicts)
    }

    /// Forwards the frames that the lcores still hold. Every lcore and the table's writer must have
    /// stopped.
    pub fn finish(lcores: &mut [Self]) -> Result<()> {
        for lcore in &mut *lcores {
            while lcore.send_packet_out()? {}
            for input in 0..lcore.inputs.len() {
                while !lcore.inputs[input].frames.is_empty() {
                    lcore.forward(input, Volume::of(&lcore.inputs[input].frames, true))?;
                }
            }
        }
        for lcore in lcores {
            while lcore.dispatcher.outputs.serve_relays()? {}
            lcore.dispatcher.outputs.flush()?;
        }
        Ok(())
    }
}
