//! The ports as one lcore's pipeline sends to them. Frames are sorted by port, and sent in bursts.
//!
//! A frame counts as dropped only if every copy of it fails. So an mbuf's tag counts the copies that
//! have not failed. The tag guards no other data, so relaxed accesses are enough.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Error, Result};
use dpdk::{BURST, Dealer, Mbuf};
use frame::offload::Offload;
use frame::{Frame, Tso};
use model::port::{MAX_PORTS, PortId, PortSet};
use pipeline::{Counters, DropReason, Outputs, Role, Sizes, Volume};

use super::context::Context;
use super::transmit::{Relay, TxPath, TxShare, Wait};
use crate::port::Transmit;

pub struct PortOutputs {
    paths: Box<[TxPath; MAX_PORTS]>,
    attached: PortSet,
    staged: Box<[Vec<Mbuf>; MAX_PORTS]>,
    /// The ports that have staged frames.
    pending: PortSet,
    /// How many frames have been staged or discarded since the last `send`.
    held: usize,
    discarded: Vec<Mbuf>,
    /// Room for the frames of a burst that go to one port.
    dealt: Vec<Mbuf>,
    /// The rings through which other lcores relay frames to this lcore's transmit queues.
    relays: Vec<(PortId, Relay)>,
    /// The sizes of the frames that any port has been able to bring.
    sizes: Sizes,
    pub wait: Wait,
    /// The first error of a transmit queue, which ends the run.
    failure: Option<Error>,
    context: Arc<Context>,
    counters: Arc<Counters>,
}

impl PortOutputs {
    pub fn new(context: Arc<Context>, counters: Arc<Counters>) -> PortOutputs {
        PortOutputs {
            paths: Box::new(std::array::from_fn(|_| TxPath::Absent)),
            attached: PortSet::EMPTY,
            staged: Box::new(std::array::from_fn(|_| Vec::with_capacity(BURST))),
            pending: PortSet::EMPTY,
            held: 0,
            discarded: Vec::with_capacity(BURST),
            dealt: Vec::with_capacity(BURST),
            relays: Vec::new(),
            sizes: Sizes::Ordinary,
            wait: Wait::No,
            failure: None,
            context,
            counters,
        }
    }

    pub fn attach(&mut self, port: PortId, share: TxShare) {
        self.paths[port.index()] = share.path;
        self.relays.extend(share.relays.into_iter().map(|ring| (port, ring)));
        self.attached = self.attached | port.into();
        self.sizes = self.sizes.max(share.brings);
    }

    /// Stops relaying frames for `port` to another lcore, if this lcore does.
    pub fn stop_relaying(&mut self, port: PortId) {
        let path = &mut self.paths[port.index()];
        if let TxPath::Relayed { .. } = path {
            *path = TxPath::Absent;
        }
    }

    /// Sends what was relayed for `port`, and gives up its queue. Every lcore must have stopped
    /// relaying for that port.
    pub fn detach(&mut self, port: PortId) -> Option<Box<dyn Transmit>> {
        while self.relays.iter().any(|(to, ring)| *to == port && !ring.is_empty()) {
            self.serve_relays();
        }
        self.relays.retain(|(to, _)| *to != port);
        self.attached = self.attached - port.into();
        match std::mem::take(&mut self.paths[port.index()]) {
            TxPath::Own { queue, .. } => Some(queue),
            _ => None,
        }
    }

    /// Sends one burst from each relay ring, and returns whether any ring held a frame.
    #[inline]
    pub fn serve_relays(&mut self) -> bool {
        let mut any = false;
        for at in 0..self.relays.len() {
            let (port, relay) = &self.relays[at];
            let staged = &mut self.staged[port.index()];
            staged.extend(std::iter::from_fn(|| relay.pop()).take(BURST));
            if !staged.is_empty() {
                any = true;
                self.pending = (*port).into();
                self.wait = Wait::No;
                self.send();
            }
        }
        any
    }

    /// Fails if a transmit queue has failed.
    #[inline]
    pub fn check(&mut self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    pub fn flush(&mut self) -> Result<()> {
        for port in self.attached.iter() {
            if let TxPath::Own { queue, .. } = &mut self.paths[port.index()] {
                queue.flush()?;
            }
        }
        self.check()
    }

    /// Sends the frames that are staged for `port`. Those that find no room stay staged.
    #[inline(always)]
    fn transmit(&mut self, port: PortId) -> &mut Vec<Mbuf> {
        let frames = &mut self.staged[port.index()];
        let counters = &self.counters.ports[port.index()];
        let volume = Volume::of(frames, self.sizes);
        if let Err(error) =
            self.paths[port.index()].send(frames, volume, self.sizes, self.wait, counters)
        {
            self.failure.get_or_insert(error);
        }
        frames
    }

    #[inline(always)]
    fn make_room(&mut self) {
        if self.held == BURST {
            self.send();
        }
        self.held += 1;
    }
}

impl Outputs<Mbuf> for PortOutputs {
    #[inline(always)]
    fn scatter(&mut self, frames: &mut Vec<Mbuf>, ports: &[u8; BURST]) {
        let mut dealer = Dealer::new(frames, ports);
        while let Some((index, bytes)) = dealer.deal(&mut self.dealt) {
            let port = PortId::new(index.into());
            let path = &mut self.paths[port.index()];
            if let TxPath::Relayed { .. } = path {
                for frame in &self.dealt {
                    frame.tag().store(1, Relaxed);
                }
            }
            let volume = Volume { packets: self.dealt.len(), bytes };
            let counters = &self.counters.ports[port.index()];
            if let Err(error) =
                path.send(&mut self.dealt, volume, Sizes::Ordinary, self.wait, counters)
            {
                self.failure.get_or_insert(error);
            }
            if !self.dealt.is_empty() {
                self.counters.count_drops(DropReason::TxFull, self.dealt.len());
                dpdk::free(&mut self.dealt);
            }
        }
    }

    #[inline(always)]
    fn stage(&mut self, frame: Mbuf, mut ports: PortSet, role: Role) {
        self.make_room();
        self.pending = self.pending | ports;
        let Some(first) = ports.pop() else { return };
        // An extra form counts one copy that cannot fail.
        let mut copies = 1 + u32::from(role == Role::Extra);
        for port in ports.iter() {
            self.staged[port.index()].push(frame.share());
            copies += 1;
        }
        frame.tag().store(copies, Relaxed);
        self.staged[first.index()].push(frame);
    }

    #[inline(always)]
    fn discard(&mut self, frame: Mbuf) {
        self.make_room();
        self.discarded.push(frame);
    }

    fn send(&mut self) {
        self.held = 0;
        dpdk::free(&mut self.discarded);
        while let Some(port) = self.pending.pop() {
            let unsent = self.transmit(port);
            let failed = unsent.iter().filter(|frame| frame.tag().fetch_sub(1, Relaxed) == 1);
            let dropped = failed.map(|frame| frame.on_the_wire().0).sum();
            dpdk::free(unsent);
            self.counters.count_drops(DropReason::TxFull, dropped);
        }
    }

    fn take_large(&self) -> PortSet {
        self.context.tso_ports()
    }

    fn copy(&self, frame: &Mbuf) -> Option<Mbuf> {
        frame.duplicate()
    }

    fn make(&self, len: usize, write: impl FnOnce(&mut [u8])) -> Option<Mbuf> {
        let mut frame =
            self.context.segment_pool.as_ref().filter(|pool| pool.room() >= len)?.take()?;
        write(frame.resize(len));
        Some(frame)
    }

    fn segment(&self, frame: &Mbuf, tso: Tso, index: usize) -> Option<Mbuf> {
        let mut segment = self.context.segment_pool.as_ref()?.take()?;
        Offload::from(tso).segment(frame.bytes(), index, |len| segment.resize(len));
        Some(segment)
    }
}
