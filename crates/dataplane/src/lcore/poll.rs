//! The poll loop: receive, decide, transmit. It never allocates, locks or logs.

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

/// The controller's own frames, and the ports that they are for.
pub type PacketOutQueue = ArrayQueue<(Mbuf, PortSet)>;

struct Input {
    port: PortId,
    queue: Box<dyn Receive>,
    can_wait: bool,
    /// Frames that are parked, and behind them the latest burst.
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
    /// Shares the queues of `ports` out among lcores, one for each of `counters`.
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
        let mut turns = (0..counters.len()).cycle();
        for (port, queues) in rx.into_iter().enumerate() {
            for queue in queues {
                // Frames can wait only for a queue of their lcore's own, and the first has them all.
                let can_wait = queue.can_wait();
                let lcore = if can_wait { 0 } else { turns.next().unwrap_or(0) };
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

    pub fn send_from(&mut self, packet_outs: Arc<PacketOutQueue>) {
        self.packet_outs = Some(packet_outs);
    }

    /// Polls until `shutdown` is set or, if the run `ends_with_input`, until nothing more can come.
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
                self.counters.busy_nanoseconds.add(idle.worked().as_nanos() as usize);
                continue;
            }
            self.classifier.refresh();
            self.outputs.flush()?;
            let ended = |input: &Input| input.queue.has_ended() && input.frames.is_empty();
            if ends_with_input && !self.inputs.is_empty() && self.inputs.iter().all(ended) {
                break;
            }
            idle.wait();
        }
        Ok(())
    }

    /// Says whether there was a frame.
    #[inline]
    fn send_packet_out(&mut self) -> Result<bool> {
        // Looking costs less than popping.
        let packet_outs = self.packet_outs.as_ref().filter(|packet_outs| !packet_outs.is_empty());
        let Some((frame, ports)) = packet_outs.and_then(|packet_outs| packet_outs.pop()) else {
            return Ok(false);
        };
        self.outputs.stage(frame, ports);
        self.outputs.send(false).map(|()| true)
    }

    /// Says whether anything came.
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

    #[inline]
    fn forward(&mut self, input: usize) -> Result<()> {
        let Input { port, can_wait, frames, .. } = &mut self.inputs[input];
        if frames.is_empty() {
            return Ok(());
        }
        let verdicts = &mut self.verdicts[..frames.len()];
        if self.queues.learn.are_wanted() {
            self.learner.watch(self.classifier.refresh(), *port, frames, &self.queues.learn);
        }
        self.classifier.classify(*port, frames, verdicts);
        self.queues.capture.offer(*port, frames, verdicts);

        // Between two ports, nearly every burst goes one way.
        if let [first @ Verdict::Send(ports), rest @ ..] = &*verdicts
            && rest.len() < BURST
            && rest.iter().all(|verdict| verdict == first)
            && let Some(port) = ports.only()
        {
            self.outputs.stage_all(frames, port);
            return self.outputs.send(*can_wait);
        }
        let mut decided = frames.drain(..);
        for burst in verdicts.chunks(BURST) {
            for (&verdict, frame) in burst.iter().zip(&mut decided) {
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
        drop(decided);
        frames.append(&mut self.parked);
        Ok(())
    }

    /// Settles the frames still held, once every lcore has stopped and so has the writer.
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
