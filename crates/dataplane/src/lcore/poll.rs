//! The poll loop: receive, classify, transmit. The loop never allocates, locks or logs.
//!
//! A frame is *parked* when its lookup meets an update that the writer has not finished. The frame
//! is held, and classified again at the front of its queue's next burst.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use crossbeam::queue::ArrayQueue;
use dpdk::{BURST, Mbuf};
use model::classify::{Classifier, DropReason, MAX_FRAMES, MacLookup, Othello, Verdict};
use model::frame::Frame;
use model::port::{PortId, PortSet};
use model::table::{Fib, Switch};
use othello::swap::Reader;
use protocol::management::LcoreQueues;

use super::counters::Counters;
use super::idle::Idle;
use super::learner::SourceLearner;
use super::outputs::Outputs;
use crate::port::{Port, Receive};

const MAX_PARKED: usize = MAX_FRAMES - BURST;

/// Frames that the controller sends, each with its output ports.
pub type PacketOutQueue = ArrayQueue<(Mbuf, PortSet)>;

struct Input {
    port: PortId,
    queue: Box<dyn Receive>,
    can_wait: bool,
    /// The parked frames, followed by the latest burst.
    frames: Vec<Mbuf>,
}

pub struct Lcore<L = Othello> {
    inputs: Vec<Input>,
    classifier: Classifier<L>,
    verdicts: Box<[Verdict; MAX_FRAMES]>,
    parked: Vec<Mbuf>,
    outputs: Outputs,
    counters: Arc<Counters>,
    queues: Arc<LcoreQueues>,
    learner: SourceLearner,
    packet_outs: Option<Arc<PacketOutQueue>>,
}

impl<L: MacLookup> Lcore<L> {
    /// Distributes the queues of `ports` among the lcores, and returns one lcore for each entry of
    /// `counters`.
    pub fn share(
        ports: Vec<Port>,
        counters: &[Arc<Counters>],
        switch: &Arc<Switch>,
        fib: &Reader<Fib>,
        queues: &Arc<LcoreQueues>,
        macs: &L,
    ) -> Vec<Self>
    where
        L: Clone,
    {
        let (rx, tx): (Vec<_>, Vec<_>) = ports.into_iter().map(|port| (port.rx, port.tx)).unzip();
        let new = |(outputs, counters)| Lcore {
            inputs: Vec::new(),
            classifier: Classifier::with_lookup(switch.clone(), fib.clone(), macs.clone()),
            verdicts: Box::new([Verdict::Park; MAX_FRAMES]),
            parked: Vec::with_capacity(MAX_FRAMES),
            outputs,
            counters,
            queues: queues.clone(),
            learner: SourceLearner::default(),
            packet_outs: None,
        };
        let mut lcores: Vec<_> =
            Outputs::share(tx, counters).into_iter().zip(counters.to_vec()).map(new).collect();
        let mut round_robin = (0..counters.len()).cycle();
        for (port, queues) in rx.into_iter().enumerate() {
            for queue in queues {
                // Frames can wait only for a transmit queue that their own lcore owns. The first
                // lcore owns a queue of every port, so it gets the inputs that can wait.
                let can_wait = queue.can_wait();
                let lcore = if can_wait { 0 } else { round_robin.next().unwrap_or(0) };
                let frames = Vec::with_capacity(MAX_FRAMES);
                lcores[lcore].inputs.push(Input {
                    port: PortId::new(port),
                    queue,
                    can_wait,
                    frames,
                });
            }
        }
        lcores
    }

    /// Makes this lcore transmit the frames that are put in `packet_outs`.
    pub fn set_packet_out_queue(&mut self, packet_outs: Arc<PacketOutQueue>) {
        self.packet_outs = Some(packet_outs);
    }

    /// Polls until `shutdown` is set. If `ends_with_input` is set, the loop also ends once every
    /// input has ended and holds no frames.
    pub fn run(
        &mut self,
        shutdown: &AtomicBool,
        ends_with_input: bool,
        mut idle: Idle,
    ) -> Result<()> {
        while !shutdown.load(Relaxed) {
            let mut busy = self.outputs.serve_relays()? | self.send_packet_out()?;
            for input in 0..self.inputs.len() {
                busy |= self.receive(input)?;
                self.forward(input)?;
            }
            if busy {
                self.counters.busy_nanoseconds.add(idle.end_busy_round().as_nanos() as usize);
                continue;
            }
            self.classifier.refresh();
            self.outputs.flush()?;
            let ended = |input: &Input| input.queue.has_ended() && input.frames.is_empty();
            if ends_with_input && !self.inputs.is_empty() && self.inputs.iter().all(ended) {
                break;
            }
            idle.end_idle_round();
        }
        Ok(())
    }

    /// Sends one frame from the packet-out queue, and returns whether there was one.
    #[inline]
    fn send_packet_out(&mut self) -> Result<bool> {
        // `is_empty` is cheaper than a `pop` that finds nothing.
        let packet_outs = self.packet_outs.as_ref().filter(|packet_outs| !packet_outs.is_empty());
        let Some((frame, ports)) = packet_outs.and_then(|packet_outs| packet_outs.pop()) else {
            return Ok(false);
        };
        self.outputs.stage(frame, ports);
        self.outputs.send(false).map(|()| true)
    }

    /// Receives one burst from an input, and returns whether any frame arrived.
    #[inline]
    fn receive(&mut self, input: usize) -> Result<bool> {
        let Input { port, queue, can_wait, frames } = &mut self.inputs[input];
        let parked = frames.len();
        if *can_wait && parked + BURST > MAX_PARKED {
            return Ok(false);
        }
        let received = queue.receive(frames);
        let new = &frames[parked..];
        if !new.is_empty() {
            let counters = &self.counters.ports[port.index()];
            counters.rx_packets.add(new.len());
            counters.rx_bytes.add(new.iter().map(Frame::len).sum());
        }
        received.map(|()| !new.is_empty())
    }

    /// Classifies the frames of an input, and sends, drops, punts or parks each one.
    #[inline]
    fn forward(&mut self, input: usize) -> Result<()> {
        let Input { port, can_wait, frames, .. } = &mut self.inputs[input];
        if frames.is_empty() {
            return Ok(());
        }
        let verdicts = &mut self.verdicts[..frames.len()];
        if self.queues.learn.is_enabled() {
            self.learner.check_sources(
                self.classifier.refresh(),
                *port,
                frames,
                &self.queues.learn,
            );
        }
        self.classifier.classify(*port, frames, verdicts);
        self.queues.capture.offer(*port, frames, verdicts);

        // With two ports, nearly every burst goes whole to one output port.
        if let [first @ Verdict::Send(ports), rest @ ..] = &*verdicts
            && rest.len() < BURST
            && rest.iter().all(|verdict| verdict == first)
            && let Some(port) = ports.only()
        {
            self.outputs.stage_all(frames, port);
            return self.outputs.send(*can_wait);
        }
        let mut classified = frames.drain(..);
        for burst in verdicts.chunks(BURST) {
            for (&verdict, frame) in burst.iter().zip(&mut classified) {
                match verdict {
                    Verdict::Send(ports) => self.outputs.stage(frame, ports),
                    Verdict::Drop(reason) => self.outputs.discard(frame, reason),
                    Verdict::Punt(_) => {
                        let reason = match self.queues.punt.put(*port, &frame, verdict) {
                            true => DropReason::Controller,
                            false => DropReason::ControllerFull,
                        };
                        self.outputs.discard(frame, reason);
                    }
                    Verdict::Park if self.parked.len() < MAX_PARKED => self.parked.push(frame),
                    Verdict::Park => self.outputs.discard(frame, DropReason::ParkFull),
                }
            }
            self.outputs.send(*can_wait)?;
        }
        drop(classified);
        frames.append(&mut self.parked);
        Ok(())
    }

    /// Forwards the frames that the lcores still hold. Every lcore and the table's writer must have
    /// stopped.
    pub fn finish(lcores: &mut [Self]) -> Result<()> {
        for lcore in &mut *lcores {
            while lcore.send_packet_out()? {}
            for input in 0..lcore.inputs.len() {
                while !lcore.inputs[input].frames.is_empty() {
                    lcore.forward(input)?;
                }
            }
        }
        for lcore in lcores {
            while lcore.outputs.serve_relays()? {}
            lcore.outputs.flush()?;
        }
        Ok(())
    }
}
