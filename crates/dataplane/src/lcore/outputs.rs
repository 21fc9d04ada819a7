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

use super::context::Context;
use super::counters::{Counters, PortCounters, Volume};
use super::idle::Waker;
use crate::port::Transmit;

/// How long a full transmit queue is retried, for frames that can wait, such as those of a file.
const TX_TIMEOUT: Duration = Duration::from_millis(200);

type Relay = Arc<ArrayQueue<Mbuf>>;

enum TxPath {
    /// This lcore owns a transmit queue. `stuck` is set when a wait for room has timed out, and
    /// prevents further waits until the queue takes a frame again.
    Own { queue: Box<dyn Transmit>, stuck: bool },
    /// Another lcore transmits the frames that this lcore puts in the ring.
    Relayed { ring: Relay, owner: Arc<Waker> },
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
    /// Whether the forwarder keeps large TCP frames whole.
    has_large_frames: bool,
}

impl Outputs {
    /// Distributes each port's transmit queues among the lcores, and returns one `Outputs` for each
    /// lcore. The first lcore owns a queue of every port.
    pub fn distribute(ports: Vec<Vec<Box<dyn Transmit>>>, context: &Context) -> Vec<Outputs> {
        let new = |counters: &Arc<Counters>| Outputs {
            outputs: Vec::new(),
            pending: PortSet::default(),
            relays: Vec::new(),
            dropped: Vec::with_capacity(BURST),
            counters: counters.clone(),
            has_large_frames: context.segment_pool.is_some(),
        };
        let mut lcores: Vec<_> = context.counters.iter().map(new).collect();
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
                        TxPath::Relayed {
                            ring: relay,
                            owner: context.wakers[lcore % owners].clone(),
                        }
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

    /// Stages a further copy of a frame that is also sent in another form. If this copy fails, the
    /// frame does not count as dropped.
    pub fn stage_extra(&mut self, frame: Mbuf, ports: PortSet) {
        self.stage(frame.share(), ports);
        frame.tag().fetch_add(1, Relaxed);
    }

    /// Sends a whole burst of this `volume` to one port, while no other frames are staged.
    #[inline]
    pub fn send_burst(
        &mut self,
        frames: &mut Vec<Mbuf>,
        volume: Volume,
        port: PortId,
        can_wait: bool,
    ) -> Result<()> {
        let path = &mut self.outputs[port.index()].path;
        if let TxPath::Relayed { .. } = path {
            frames.iter().for_each(|frame| frame.tag().store(1, Relaxed));
        }
        let sent = path.send(frames, volume, can_wait, &self.counters.ports[port.index()]);
        if !frames.is_empty() {
            self.counters.count_drops(DropReason::TxFull, Volume::of(frames, true).packets);
            dpdk::free(frames);
        }
        sent
    }

    #[inline]
    pub fn discard(&mut self, frame: Mbuf, reason: DropReason) {
        self.counters.count_drops(reason, frame.on_the_wire().0);
        self.dropped.push(frame);
    }

    /// Counts the drop of a frame that never had an mbuf.
    pub fn count_drop(&self, reason: DropReason) {
        self.counters.count_drops(reason, 1);
    }

    /// Sends the staged frames, and drops those that find no room. If `can_wait` is set, a full
    /// queue is first retried for up to `TX_TIMEOUT`.
    #[inline]
    pub fn send(&mut self, can_wait: bool) -> Result<()> {
        dpdk::free(&mut self.dropped);
        while let Some(port) = self.pending.pop() {
            let output = &mut self.outputs[port.index()];
            let volume = Volume::of(&output.staged, self.has_large_frames);
            let counters = &self.counters.ports[port.index()];
            let sent = output.path.send(&mut output.staged, volume, can_wait, counters);
            for frame in &output.staged {
                if frame.tag().fetch_sub(1, Relaxed) == 1 {
                    self.counters.count_drops(DropReason::TxFull, frame.on_the_wire().0);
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
            TxPath::Relayed { .. } => Ok(()),
        })
    }
}

impl TxPath {
    /// Sends `frames`, whose volume is `offered`. Frames that find no room stay in the vector.
    #[inline]
    fn send(
        &mut self,
        frames: &mut Vec<Mbuf>,
        offered: Volume,
        can_wait: bool,
        counters: &PortCounters,
    ) -> Result<()> {
        let count = frames.len();
        let (queue, stuck) = match self {
            TxPath::Own { queue, stuck } => (queue, stuck),
            TxPath::Relayed { ring, owner } => {
                // Only this lcore fills the ring, so the free room cannot shrink.
                let room = ring.capacity() - ring.len();
                frames.drain(..count.min(room)).for_each(|frame| assert!(ring.push(frame).is_ok()));
                owner.wake();
                return Ok(());
            }
        };
        queue.transmit(frames)?;
        if can_wait && !frames.is_empty() && !(*stuck && frames.len() == count) {
            let deadline = Instant::now() + TX_TIMEOUT;
            while !frames.is_empty() && Instant::now() < deadline && !shutdown::is_urgent() {
                std::thread::yield_now();
                queue.transmit(frames)?;
            }
        }
        if can_wait {
            *stuck = !frames.is_empty();
        }
        let unsent = Volume::of(frames, true);
        counters.tx_packets.add(offered.packets - unsent.packets);
        counters.tx_bytes.add(offered.bytes - unsent.bytes);
        Ok(())
    }
}
