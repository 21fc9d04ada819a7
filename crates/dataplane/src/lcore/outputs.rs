//! The transmit side of an lcore: it sorts frames by output port and sends them.
//!
//! A transmit queue belongs to one lcore. If a port has fewer queues than there are lcores, each
//! lcore without a queue relays its frames through a ring to an lcore that owns one. No lcore takes
//! a lock.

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

/// How long a full transmit queue is retried, for frames that can wait, such as those of a file.
const TX_TIMEOUT: Duration = Duration::from_millis(200);

type Relay = Arc<ArrayQueue<Mbuf>>;

enum TxPath {
    /// This lcore owns a transmit queue. `stuck` is set when a wait for room has timed out, and
    /// prevents further waits until the queue takes a frame again.
    Own { queue: Box<dyn Transmit>, stuck: bool },
    /// Another lcore transmits the frames that this lcore puts in the ring.
    Relayed(Relay),
}

struct Output {
    path: TxPath,
    staged: Vec<Mbuf>,
}

pub struct Outputs {
    outputs: Vec<Output>,
    /// The ports that have staged frames.
    pending: PortSet,
    /// The rings through which other lcores relay frames to this lcore's transmit queues.
    relays: Vec<(PortId, Relay)>,
    dropped: Vec<Mbuf>,
    counters: Arc<Counters>,
}

impl Outputs {
    /// Distributes each port's transmit queues among the lcores, and returns one `Outputs` for each
    /// entry of `counters`. The first lcore owns a queue of every port.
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

    /// Stages `frame` for each of `ports`. The caller may stage or discard at most one burst
    /// between calls to `send`.
    #[inline(always)]
    pub fn stage(&mut self, frame: Mbuf, mut ports: PortSet) {
        self.pending = self.pending | ports;
        let Some(first) = ports.pop() else { return };
        // The tag counts the copies that have not failed. The frame counts as dropped only if every
        // copy fails. The tag guards no other data, so relaxed accesses are enough.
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

    /// Sends the staged frames, and drops those that find no room. If `can_wait` is set, a full
    /// queue is first retried for up to `TX_TIMEOUT`.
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

    /// Sends one burst from each relay ring, and returns whether any ring held a frame.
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
    /// Sends the staged frames. Frames that find no room stay staged.
    #[inline]
    fn send(&mut self, port: PortId, can_wait: bool, counters: &Counters) -> Result<()> {
        let (count, staged) = (self.staged.len(), &mut self.staged);
        let (queue, stuck) = match &mut self.path {
            TxPath::Own { queue, stuck } => (queue, stuck),
            TxPath::Relayed(relay) => {
                // Only this lcore fills the ring, so the free room cannot shrink.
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
            let deadline = Instant::now() + TX_TIMEOUT;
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
