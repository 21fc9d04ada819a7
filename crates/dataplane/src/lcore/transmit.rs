//! An lcore's means to transmit on one port.
//!
//! A transmit queue belongs to one lcore. If a port has fewer queues than there are lcores, each
//! lcore without a queue relays its frames through a ring to an lcore that owns one. No lcore takes
//! a lock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::queue::ArrayQueue;
use daemon::shutdown;
use dpdk::{Device, Mbuf};
use pipeline::{PortCounters, Sizes, Volume};

use super::context::Context;
use super::idle::Waker;
use crate::port::Transmit;

/// How long a full transmit queue is retried, for frames that can wait.
const TX_TIMEOUT: Duration = Duration::from_millis(200);

pub type Relay = Arc<ArrayQueue<Mbuf>>;

/// Whether frames wait for a full transmit queue, as those of a file do.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    No,
    ForRoom,
}

#[derive(Default)]
pub enum TxPath {
    /// There is no such port, or it is not open.
    #[default]
    Absent,
    /// This lcore owns a transmit queue. `stuck` is set when a wait for room has timed out, and
    /// prevents further waits until the queue takes a frame again.
    Own { queue: Box<dyn Transmit>, stuck: bool },
    /// Another lcore transmits the frames that this lcore puts in the ring.
    Relayed { ring: Relay, owner: Arc<Waker> },
}

/// One lcore's share of a port's transmit queues.
pub struct TxShare {
    pub(super) path: TxPath,
    /// The rings from the lcores that relay their frames to this one.
    pub(super) relays: Vec<Relay>,
    /// The sizes of the frames that the port brings, which any output may then be given.
    pub(super) brings: Sizes,
}

impl TxShare {
    /// Shares a port's transmit queues out among the lcores. The first lcore always owns one.
    pub fn of(queues: Vec<Box<dyn Transmit>>, brings: Sizes, context: &Context) -> Vec<TxShare> {
        let share = |path| TxShare { path, relays: Vec::new(), brings };
        let own = queues.into_iter().take(context.wakers.len());
        let mut shares: Vec<_> =
            own.map(|queue| share(TxPath::Own { queue, stuck: false })).collect();
        let owners = shares.len();
        for lcore in owners..context.wakers.len() {
            let ring = Arc::new(ArrayQueue::new(Device::RING));
            let owner = context.wakers[lcore % owners].clone();
            shares[lcore % owners].relays.push(ring.clone());
            shares.push(share(TxPath::Relayed { ring, owner }));
        }
        shares
    }
}

impl TxPath {
    /// Sends and counts `frames`, which have the volume `offered`. Those that find no room stay in
    /// the vector.
    #[inline(always)]
    pub fn send(
        &mut self,
        frames: &mut Vec<Mbuf>,
        offered: Volume,
        sizes: Sizes,
        wait: Wait,
        counters: &PortCounters,
    ) -> Result<()> {
        let count = frames.len();
        let (queue, stuck) = match self {
            TxPath::Absent => return Ok(()),
            TxPath::Own { queue, stuck } => (queue, stuck),
            TxPath::Relayed { ring, owner } => {
                // Only this lcore fills the ring, so the free room cannot shrink.
                let room = ring.capacity() - ring.len();
                for frame in frames.drain(..count.min(room)) {
                    assert!(ring.push(frame).is_ok());
                }
                owner.wake();
                counters.tx_dropped.add(Volume::of(frames, sizes).packets);
                return Ok(());
            }
        };
        queue.transmit(frames)?;
        if wait == Wait::ForRoom {
            let still_stuck = *stuck && frames.len() == count;
            if !frames.is_empty() && !still_stuck {
                retry(&mut **queue, frames)?;
            }
            *stuck = !frames.is_empty();
        }
        let mut unsent = Volume::default();
        if !frames.is_empty() {
            unsent = Volume::of(frames, sizes);
            counters.tx_dropped.add(unsent.packets);
        }
        counters.tx_packets.add(offered.packets - unsent.packets);
        counters.tx_bytes.add(offered.bytes - unsent.bytes);
        Ok(())
    }
}

#[cold]
fn retry(queue: &mut dyn Transmit, frames: &mut Vec<Mbuf>) -> Result<()> {
    let deadline = Instant::now() + TX_TIMEOUT;
    while !frames.is_empty() && Instant::now() < deadline && !shutdown::is_urgent() {
        std::thread::yield_now();
        queue.transmit(frames)?;
    }
    Ok(())
}
