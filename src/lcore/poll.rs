//! The poll loop: receive, decide, transmit. It never allocates, locks or logs.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use crossbeam::queue::ArrayQueue;
use othello::swap::Reader;

use super::decide::{Decider, MAX_FRAMES, Rival};
use super::idle::Idle;
use super::outputs::Outputs;
use super::sources::Spotter;
use super::{Counters, Reason, Trays, Verdict};
use crate::dpdk::{BURST, Mbuf};
use crate::frame::Frame;
use crate::port::{Port, Receive};
use crate::table::{PortId, PortSet, Switch, View};

const MAX_PARKED: usize = MAX_FRAMES - BURST;

/// The controller's own frames, and the ports that they are for.
pub type Outbox = ArrayQueue<(Mbuf, PortSet)>;

struct Input {
    port: PortId,
    queue: Box<dyn Receive>,
    can_wait: bool,
    /// Frames that are parked, and behind them the latest burst.
    frames: Vec<Mbuf>,
}

pub struct Lcore {
    inputs: Vec<Input>,
    decider: Decider,
    verdicts: Box<[Verdict; MAX_FRAMES]>,
    parked: Vec<Mbuf>,
    outputs: Outputs,
    counters: Arc<Counters>,
    trays: Arc<Trays>,
    spotter: Spotter,
    outbox: Option<Arc<Outbox>>,
}

impl Lcore {
    /// Shares the queues of `ports` out among lcores, one for each of `counters`.
    pub fn share(
        ports: Vec<Port>,
        counters: &[Arc<Counters>],
        switch: &Arc<Switch>,
        view: &Reader<View>,
        trays: &Arc<Trays>,
    ) -> Vec<Lcore> {
        let (rx, tx): (Vec<_>, Vec<_>) = ports.into_iter().map(|port| (port.rx, port.tx)).unzip();
        let new = |(outputs, counters)| Lcore {
            inputs: Vec::new(),
            decider: Decider::new(switch.clone(), view.clone()),
            verdicts: Box::new([Verdict::Park; MAX_FRAMES]),
            parked: Vec::with_capacity(MAX_FRAMES),
            outputs,
            counters,
            trays: trays.clone(),
            spotter: Spotter::default(),
            outbox: None,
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

    pub fn send_from(&mut self, outbox: Arc<Outbox>) {
        self.outbox = Some(outbox);
    }

    pub fn look_macs_up_with(&mut self, rival: Rival) {
        self.decider.look_macs_up_with(rival);
    }

    /// Polls until `stop` is set or, if the run `ends_with_input`, until nothing more can come.
    pub fn run(&mut self, stop: &AtomicBool, ends_with_input: bool, mut idle: Idle) -> Result<()> {
        while !stop.load(Relaxed) {
            let mut busy = self.outputs.serve_relays()? | self.serve_outbox()?;
            for input in 0..self.inputs.len() {
                busy |= self.receive(input)?;
                self.forward(input)?;
            }
            if busy {
                self.counters.busy_nanoseconds.add(idle.worked().as_nanos() as usize);
                continue;
            }
            self.decider.refresh();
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
    fn serve_outbox(&mut self) -> Result<bool> {
        // Looking costs less than popping.
        let outbox = self.outbox.as_ref().filter(|outbox| !outbox.is_empty());
        let Some((frame, ports)) = outbox.and_then(|outbox| outbox.pop()) else { return Ok(false) };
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
        crate::stop::rehearse_panic("lcore");
        let verdicts = &mut self.verdicts[..frames.len()];
        if self.trays.reports.are_wanted() {
            self.spotter.watch(self.decider.refresh(), *port, frames, &self.trays.reports);
        }
        self.decider.decide(*port, frames, verdicts);
        self.trays.capture.offer(*port, frames, verdicts);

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
                    Verdict::Refer(_) => {
                        let reason = match self.trays.for_controller.put(*port, &frame, verdict) {
                            true => Reason::Controller,
                            false => Reason::ControllerFull,
                        };
                        self.outputs.discard(frame, reason);
                    }
                    Verdict::Park if self.parked.len() < MAX_PARKED => self.parked.push(frame),
                    Verdict::Park => self.outputs.discard(frame, Reason::ParkFull),
                }
            }
            self.outputs.send(*can_wait)?;
        }
        drop(decided);
        frames.append(&mut self.parked);
        Ok(())
    }

    /// Settles the frames still held, once every lcore has stopped and so has the writer.
    pub fn finish(lcores: &mut [Lcore]) -> Result<()> {
        for lcore in &mut *lcores {
            while lcore.serve_outbox()? {}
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
