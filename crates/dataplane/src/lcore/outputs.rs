//! An lcore's way out of every port.
//!
//! A transmit queue belongs to one lcore. Where a port has fewer queues than there are lcores, the
//! others relay their frames to an owner through a ring, so that nobody takes a lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::queue::ArrayQueue;
use daemon::shutdown;
use dpdk::{BURST, Device, Mbuf};
use model::classify::DropReason;
use model::frame::Frame;
use model::port::{PortId, PortSet};

use super::counters::Counters;
use crate::port::Transmit;

/// How long frames that can wait do so for a port that takes none.
const PATIENCE: Duration = Duration::from_millis(200);

type Relay = Arc<ArrayQueue<Mbuf>>;

enum TxPath {
    Own { queue: Box<dyn Transmit>, stuck: bool },
    Relayed(Relay),
}

struct Output {
    path: TxPath,
    staged: Vec<Mbuf>,
}

pub struct Outputs {
    outputs: Vec<Output>,
    /// The ports with frames staged.
    pending: PortSet,
    /// The rings that others fill for this lcore's queues.
    relays: Vec<(PortId, Relay)>,
    dropped: Vec<Mbuf>,
    counters: Arc<Counters>,
}

impl Outputs {
    /// Shares out each port's queues, one `Outputs` for each of `counters`. The first owns a queue of
    /// every port.
    pub fn share(ports: Vec<Vec<Box<dyn Transmit>>>, counters: &[Arc<Counters>]) -> Vec<Outputs> {
        let new = |counters: &Arc<Counters>| Outputs {
            outputs: Vec::new(),
            pending: PortSet::default(),
            relays: Vec::new(),
            dropped: Vec::with_capacity(BURST),
            counters: counters.clone(),
        };
        let mut lcores: Vec<_> = counters.iter().map(new).collect();
        for (port, queues) in ports.into_iter().enumerate() {
            let owners = queues.len();
            let mut queues = queues.into_iter();
            for lcore in 0..lcores.len() {
                let path = queues
                    .next()
                    .map(|queue| TxPath::Own { queue, stuck: false })
                    .unwrap_or_else(|| {
                        let relay = Arc::new(ArrayQueue::new(Device::RING));
                        lcores[lcore % owners].relays.push((PortId::new(port), relay.clone()));
                        TxPath::Relayed(relay)
                    });
                lcores[lcore].outputs.push(Output { path, staged: Vec::with_capacity(BURST) });
            }
        }
        lcores
    }

    /// Stages a frame for each of `ports`. At most a burst may be staged or dropped between sends.
    #[inline(always)]
    pub fn stage(&mut self, frame: Mbuf, mut ports: PortSet) {
        self.pending = self.pending | ports;
        let Some(first) = ports.pop() else { return };
        // The tag counts the copies that have not failed. A frame is dropped only if all do.
        frame.tag().store(1, Relaxed);
        if !ports.is_empty() {
            frame.tag().store(1 + ports.len(), Relaxed);
            ports.iter().for_each(|port| self.outputs[port.index()].staged.push(frame.share()));
        }
        self.outputs[first.index()].staged.push(frame);
    }

    /// Stages a whole burst for one port.
    #[inline]
    pub fn stage_all(&mut self, frames: &mut Vec<Mbuf>, port: PortId) {
        frames.iter().for_each(|frame| frame.tag().store(1, Relaxed));
        self.outputs[port.index()].staged.append(frames);
        self.pending = self.pending | port.into();
    }

    #[inline]
    pub fn discard(&mut self, frame: Mbuf, reason: DropReason) {
        self.counters.count_drop(reason);
        self.dropped.push(frame);
    }

    /// Sends what is staged, and drops what finds no room. Frames that `can_wait` do so for a while.
    #[inline]
    pub fn send(&mut self, can_wait: bool) -> Result<()> {
        dpdk::free(&mut self.dropped);
        while let Some(port) = self.pending.pop() {
            let output = &mut self.outputs[port.index()];
            let sent = output.send(port, can_wait, &self.counters);
            for frame in &output.staged {
                if frame.tag().fetch_sub(1, Relaxed) == 1 {
                    self.counters.count_drop(DropReason::TxFull);
                }
            }
            dpdk::free(&mut output.staged);
            sent?;
        }
        Ok(())
    }

    /// Sends a burst from each relay, and says whether there was anything.
    #[inline]
    pub fn serve_relays(&mut self) -> Result<bool> {
        let mut any = false;
        for at in 0..self.relays.len() {
            let (port, relay) = &self.relays[at];
            let output = &mut self.outputs[port.index()];
            std::iter::from_fn(|| relay.pop())
                .take(BURST)
                .for_each(|frame| output.staged.push(frame));
            if !output.staged.is_empty() {
                (self.pending, any) = ((*port).into(), true);
                self.send(false)?;
            }
        }
        Ok(any)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.outputs.iter_mut().try_for_each(|output| match &mut output.path {
            TxPath::Own { queue, .. } => queue.flush(),
            TxPath::Relayed(_) => Ok(()),
        })
    }
}

impl Output {
    /// Leaves staged the frames that did not go.
    #[inline]
    fn send(&mut self, port: PortId, can_wait: bool, counters: &Counters) -> Result<()> {
        let (count, staged) = (self.staged.len(), &mut self.staged);
        let (queue, stuck) = match &mut self.path {
            TxPath::Own { queue, stuck } => (queue, stuck),
            TxPath::Relayed(relay) => {
                // The ring is this lcore's alone to fill, so the room it has cannot shrink.
                let room = relay.capacity() - relay.len();
                staged
                    .drain(..count.min(room))
                    .for_each(|frame| assert!(relay.push(frame).is_ok()));
                return Ok(());
            }
        };
        let bytes: usize = staged.iter().map(Frame::len).sum();
        queue.transmit(staged)?;
        if can_wait && !staged.is_empty() && !(*stuck && staged.len() == count) {
            let deadline = Instant::now() + PATIENCE;
            while !staged.is_empty() && Instant::now() < deadline && !shutdown::is_urgent() {
                std::thread::yield_now();
                queue.transmit(staged)?;
            }
        }
        if can_wait {
            *stuck = !staged.is_empty();
        }
        let counters = &counters.ports[port.index()];
        counters.tx_packets.add(count - staged.len());
        counters.tx_bytes.add(bytes - staged.iter().map(Frame::len).sum::<usize>());
        Ok(())
    }
}
