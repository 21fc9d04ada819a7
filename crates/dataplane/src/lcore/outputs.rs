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
use frame::Frame;
use model::port::{MAX_PORTS, PortId, PortSet};
use pipeline::DropReason;

use super::context::Context;
use super::counters::{Counters, PortCounters, Volume};
use super::idle::Waker;
use crate::port::Transmit;

/// How long a full transmit queue is retried, for frames that can wait, such as those of a file.
const TX_TIMEOUT: Duration = Duration::from_millis(200);

type Relay = Arc<ArrayQueue<Mbuf>>;

enum TxPath {
    /// There is no such port, or it is not open.
    Absent,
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
    outputs: Box<[Output; MAX_PORTS]>,
    attached: PortSet,
    /// The ports that have staged frames.
    pending: PortSet,
    /// The rings through which other lcores relay frames to this lcore's transmit queues.
    relays: Vec<(PortId, Relay)>,
    dropped: Vec<Mbuf>,
    counters: Arc<Counters>,
    /// Whether any port has been able to bring large TCP frames.
    has_large_frames: bool,
}

/// One lcore's means to transmit on one port.
pub struct TxShare {
    path: TxPath,
    /// The rings from the lcores that relay their frames to this one.
    relays: Vec<Relay>,
    /// Whether the port can bring large TCP frames, which any output may then be given.
    brings_large: bool,
}

impl TxShare {
    /// Shares a port's transmit queues out among the lcores. The first lcore always owns one.
    pub fn of(
        queues: Vec<Box<dyn Transmit>>,
        brings_large: bool,
        context: &Context,
    ) -> Vec<TxShare> {
        let share = |path| TxShare { path, relays: Vec::new(), brings_large };
        let own = queues
            .into_iter()
            .take(context.wakers.len())
            .map(|queue| share(TxPath::Own { queue, stuck: false }));
        let mut shares: Vec<_> = own.collect();
        let owners = shares.len();
        for lcore in owners..context.wakers.len() {
            let ring = Arc::new(ArrayQueue::new(Device::RING));
            shares[lcore % owners].relays.push(ring.clone());
            shares.push(share(TxPath::Relayed {
                ring,
                owner: context.wakers[lcore % owners].clone(),
            }));
        }
        shares
    }
}

impl Outputs {
    pub fn new(counters: Arc<Counters>) -> Outputs {
        let absent = |_| Output { path: TxPath::Absent, staged: Vec::with_capacity(BURST) };
        Outputs {
            outputs: Box::new(std::array::from_fn(absent)),
            attached: PortSet::default(),
            pending: PortSet::default(),
            relays: Vec::new(),
            dropped: Vec::with_capacity(BURST),
            counters,
            has_large_frames: false,
        }
    }

    pub fn attach(&mut self, port: PortId, share: TxShare) {
        self.outputs[port.index()].path = share.path;
        self.relays.extend(share.relays.into_iter().map(|ring| (port, ring)));
        self.attached = self.attached | port.into();
        self.has_large_frames |= share.brings_large;
    }

    /// Stops relaying frames for `port` to another lcore, if this lcore does.
    pub fn stop_relaying(&mut self, port: PortId) {
        let path = &mut self.outputs[port.index()].path;
        if let TxPath::Relayed { .. } = path {
            *path = TxPath::Absent;
        }
    }

    /// Sends what was relayed for `port`, and gives up its queue. Every lcore must have stopped
    /// relaying for that port.
    pub fn detach(&mut self, port: PortId) -> Result<Option<Box<dyn Transmit>>> {
        while self.relays.iter().any(|(to, ring)| *to == port && !ring.is_empty()) {
            self.serve_relays()?;
        }
        self.relays.retain(|(to, _)| *to != port);
        self.attached = self.attached - port.into();
        match std::mem::replace(&mut self.outputs[port.index()].path, TxPath::Absent) {
            TxPath::Own { queue, .. } => Ok(Some(queue)),
            _ => Ok(None),
        }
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

    #[inline]
    pub fn free_discarded(&mut self) {
        dpdk::free(&mut self.dropped);
    }

    /// Counts a copy for each of `ports` that could not be made.
    pub fn count_lost_copies(&self, ports: PortSet) {
        ports.iter().for_each(|port| self.counters.ports[port.index()].tx_dropped.add(1));
    }

    /// Counts the drop of a frame that never had an mbuf.
    pub fn count_drop(&self, reason: DropReason) {
        self.counters.count_drops(reason, 1);
    }

    /// Sends the staged frames, and drops those that find no room. If `can_wait` is set, a full
    /// queue is first retried for up to `TX_TIMEOUT`.
    #[inline]
    pub fn send(&mut self, can_wait: bool) -> Result<()> {
        self.free_discarded();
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
        self.attached.iter().try_for_each(|port| match &mut self.outputs[port.index()].path {
            TxPath::Own { queue, .. } => queue.flush(),
            TxPath::Relayed { .. } | TxPath::Absent => Ok(()),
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
            TxPath::Absent => return Ok(()),
            TxPath::Own { queue, stuck } => (queue, stuck),
            TxPath::Relayed { ring, owner } => {
                // Only this lcore fills the ring, so the free room cannot shrink.
                let room = ring.capacity() - ring.len();
                frames.drain(..count.min(room)).for_each(|frame| assert!(ring.push(frame).is_ok()));
                owner.wake();
                counters.tx_dropped.add(Volume::of(frames, true).packets);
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
        counters.tx_dropped.add(unsent.packets);
        counters.tx_bytes.add(offered.bytes - unsent.bytes);
        Ok(())
    }
}
