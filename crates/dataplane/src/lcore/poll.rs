//! The poll loop: receive, classify, transmit. The loop never allocates, locks or logs.
//!
//! A frame is *parked* when its lookup meets an update that the writer has not finished. The frame
//! is held, and classified again at the front of its queue's next burst.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use dpdk::{BURST, Mbuf};
use frame::{Frame, tag};
use model::port::PortId;
use othello::swap::Reader;
use pipeline::Fib;
use pipeline::{Classifier, MAX_FRAMES, MacLookup, OwnTable, Verdict};

use super::context::Context;
use super::counters::{Counters, Volume};
use super::dispatch::{Dispatcher, MAX_PARKED, Source};
use super::idle::Idle;
use super::learner::check_sources;
use super::outputs::{Outputs, TxShare};
use crate::port::{Receive, Transmit};

struct Input {
    source: Source,
    queue: Box<dyn Receive>,
    may_be_large: bool,
    /// The parked frames, followed by the latest burst.
    frames: Vec<Mbuf>,
}

pub struct Lcore<L = OwnTable> {
    index: usize,
    context: Arc<Context>,
    inputs: Vec<Input>,
    classifier: Classifier<L>,
    verdicts: Box<[Verdict; MAX_FRAMES]>,
    dispatcher: Dispatcher,
    counters: Arc<Counters>,
}

impl<L: MacLookup> Lcore<L> {
    /// Makes the lcore with the index `index` in `context`, which has no ports yet.
    pub fn new(index: usize, context: &Arc<Context>, fib: Reader<Fib>, macs: L) -> Self {
        let counters = context.counters[index].clone();
        Lcore {
            index,
            context: context.clone(),
            inputs: Vec::new(),
            classifier: Classifier::with_lookup(fib, macs),
            verdicts: Box::new([Verdict::Park; MAX_FRAMES]),
            dispatcher: Dispatcher::new(Outputs::new(counters.clone()), context.clone()),
            counters,
        }
    }

    pub fn attach_input(&mut self, port: PortId, queue: Box<dyn Receive>) {
        let (source, may_be_large) =
            (Source { port, can_wait: queue.can_wait() }, queue.may_be_large());
        self.inputs.push(Input {
            source,
            queue,
            may_be_large,
            frames: Vec::with_capacity(MAX_FRAMES),
        });
    }

    pub fn attach_output(&mut self, port: PortId, share: TxShare) {
        self.dispatcher.outputs.attach(port, share);
    }

    /// Gives up the receive queues of `port`, and stops relaying frames for it.
    pub fn detach_inputs(&mut self, port: PortId) -> Result<Vec<Box<dyn Receive>>> {
        self.dispatcher.outputs.stop_relaying(port);
        let mut queues = Vec::new();
        while let Some(input) = self.inputs.iter().position(|input| input.source.port == port) {
            self.forward_parked(input)?;
            queues.push(self.inputs.remove(input).queue);
        }
        Ok(queues)
    }

    /// Gives up the transmit queue of `port`. Every lcore must have detached that port's inputs.
    pub fn detach_output(&mut self, port: PortId) -> Result<Option<Box<dyn Transmit>>> {
        self.dispatcher.outputs.detach(port)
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
        let descriptors = self.inputs.iter().map(|input| input.queue.notification_fds());
        let mut idle = Idle::new(
            may_sleep,
            self.context.wakers[self.index].clone(),
            descriptors,
            self.counters.clone(),
        )?;
        while !interrupt.load(Relaxed) {
            let mut busy = self.dispatcher.outputs.serve_relays()? | self.send_packet_out()?;
            for input in 0..self.inputs.len() {
                busy |= self.poll(input)?;
            }
            if busy {
                if idle.end_busy_round(|on| self.set_notifications(on)) {
                    self.dispatcher.outputs.flush()?;
                }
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
        let ports = ports - self.classifier.refresh().blocked;
        // A frame without a tag leaves as it is, so that a controller can speak on any link.
        match self.classifier.refresh().switch.vlans.as_ref().zip(tag::id(frame.bytes())) {
            Some((vlans, vlan @ 1..)) => match vlans.members(vlan) {
                members if (ports & members.all).is_empty() => {}
                members => self.dispatcher.stage_both_ways(
                    frame,
                    ports & members.all,
                    members.untagged,
                    false,
                ),
            },
            _ => self.dispatcher.outputs.stage(frame, ports),
        }
        self.dispatcher.outputs.send(false).map(|()| true)
    }

    /// Receives one burst from an input and forwards it. Returns whether any frame arrived.
    #[inline]
    fn poll(&mut self, input: usize) -> Result<bool> {
        let Input { source, queue, may_be_large, frames } = &mut self.inputs[input];
        let parked = frames.len();
        let is_full = source.can_wait && parked + BURST > MAX_PARKED;
        let received = if is_full { Ok(()) } else { queue.receive(frames) };
        if frames.is_empty() {
            return received.map(|()| false);
        }
        let new = Volume::of(&frames[parked..], *may_be_large);
        let counters = &self.counters.ports[source.port.index()];
        counters.rx_packets.add(new.packets);
        counters.rx_bytes.add(new.bytes);

        let vlans = self.classifier.refresh().switch.vlans.as_ref();
        vlans
            .into_iter()
            .for_each(|vlans| self.dispatcher.admit(source.port, frames, parked, vlans));
        let volume = (vlans.is_none() && parked == 0).then_some(new);
        self.forward(input, volume).and(received).map(|()| new.packets > 0)
    }

    /// Classifies the frames of an input, and carries out their verdicts. The caller gives the
    /// frames' `volume` if it knows it.
    #[inline]
    fn forward(&mut self, input: usize, volume: Option<Volume>) -> Result<()> {
        let Input { source, frames, may_be_large, .. } = &mut self.inputs[input];
        let (verdicts, learn) = (&mut self.verdicts[..frames.len()], &self.context.queues.learn);
        self.classifier.reader().held().switch.heard_from(source.port);
        if learn.is_enabled() {
            check_sources(self.classifier.refresh(), source.port, frames, learn);
        }
        self.classifier.classify(source.port, frames, verdicts);
        let fib = self.classifier.reader().held();
        if fib.punts_copies {
            self.dispatcher.punt_copies(source.port, frames, verdicts);
        }
        if fib.changes_tags {
            let has_large = *may_be_large && frames.iter().any(|frame| frame.tso().is_some());
            let vlans = fib.switch.vlans.as_ref();
            return self.dispatcher.dispatch_tagged(*source, frames, verdicts, has_large, vlans);
        }
        let volume = volume.unwrap_or_else(|| Volume::of(frames, *may_be_large));
        self.dispatcher.dispatch(*source, frames, volume, verdicts)
    }

    /// Forwards the parked frames of an input, which takes until the table's writer lets them go.
    fn forward_parked(&mut self, input: usize) -> Result<()> {
        while !self.inputs[input].frames.is_empty() {
            self.forward(input, None)?;
        }
        Ok(())
    }

    /// Forwards the frames that the lcores still hold. Every lcore and the table's writer must have
    /// stopped.
    pub fn finish(lcores: &mut [Self]) -> Result<()> {
        for lcore in &mut *lcores {
            while lcore.send_packet_out()? {}
            for input in 0..lcore.inputs.len() {
                lcore.forward_parked(input)?;
            }
        }
        for lcore in lcores {
            while lcore.dispatcher.outputs.serve_relays()? {}
            lcore.dispatcher.outputs.flush()?;
        }
        Ok(())
    }
}
